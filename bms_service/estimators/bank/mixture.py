"""Weighted Gaussian hypotheses for many cells at once. It knows nothing of batteries."""

import numpy as np

from bms_service.arrays import Flags, Floats

DEAD = -99.0
"""The score of a hypothesis that has no weight left."""

OUTLIER = 9.0
"""A squared miss, in variances, beyond which a reading moves the state less and less."""
_REMOTE_ODDS = 5e-4


def variances(covariance: Floats) -> Floats:
    """The diagonal, [state, cell, hypothesis], as a view that can be written to."""
    diagonal: Floats = np.einsum("aa...->a...", covariance)
    return diagonal


class Mixture:
    """Means [state, cell, hypothesis], covariances [state, state, cell, hypothesis] and log weights."""

    def __init__(self, mean: Floats, sigma: Floats, hypotheses: int) -> None:
        """Start each cell with one live hypothesis. `mean` and `sigma` are [state, cell, 1]."""
        self.mean = np.repeat(mean, hypotheses, axis=2)
        self.covariance = np.eye(len(mean))[:, :, None, None] * np.repeat(sigma**2, hypotheses, axis=2)
        self.score = np.full(self.mean.shape[1:], DEAD)
        self.score[:, 0] = 0.0
        self._before = self.score
        self._cells = np.arange(len(self.score))

    def weights(self) -> Floats:
        """Each hypothesis's probability. Remote ones get none, or new challengers would make the interval twitch."""
        odds = np.maximum(np.exp(self.score) - _REMOTE_ODDS, 0.0)
        weights: Floats = odds / odds.sum(axis=1, keepdims=True)
        return weights

    def of_leader(self, values: Floats) -> Floats:
        """From values [..., cell, hypothesis], those of each cell's best hypothesis."""
        return values[..., self._cells, self.score.argmax(axis=1)]

    def moments(self, states: slice) -> tuple[Floats, Floats]:
        """The mean and variance of some states over all hypotheses, each [state, cell]."""
        weights, means = self.weights(), self.mean[states]
        mean = (means * weights).sum(axis=2)
        spread = variances(self.covariance)[states] + (means - mean[..., None]) ** 2
        return mean, np.abs((spread * weights).sum(axis=2))

    def collapsed(self) -> tuple[Floats, Floats]:
        """The one Gaussian nearest to each cell's mixture: [state, cell] and [state, state, cell]."""
        weights = self.weights()
        mean = (self.mean * weights).sum(axis=2)
        apart = self.mean - mean[..., None]
        within = np.einsum("abch,ch->abc", self.covariance, weights)
        return mean, within + np.einsum("ach,bch->abc", apart * weights, apart)

    def correct(self, miss: Floats, slopes: Floats, noise: Floats, measured: Flags) -> tuple[Floats, Floats]:
        """The Kalman update of the `measured` cells. Returns the misses' variances, and their squares over those."""
        cross = np.einsum("ab...,b...->a...", self.covariance, slopes)
        total = np.abs((cross * slopes).sum(axis=0)) + noise
        surprise = measured * miss**2 / total
        gain = cross * (measured / (total * np.maximum(surprise / OUTLIER, 1.0)))
        self.mean += gain * miss
        for row, factor in zip(self.covariance, gain, strict=True):  # by rows, so that a large pack stays in cache
            row -= factor * cross
        return total, surprise

    def reweigh(self, evidence: Floats, most: Floats | float) -> None:
        """Add log likelihoods to the scores. No hypothesis gains more than `most` on the leader."""
        self._before = self.score
        self.score = self.score + np.minimum(evidence - self.of_leader(evidence)[:, None], most)
        self.normalise()

    def hold(self, chosen: Flags, most: Floats | float) -> None:
        """Take back what the last `reweigh` lifted the chosen hypotheses by beyond a score of `most`."""
        np.minimum(self.score, np.maximum(most, self._before), out=self.score, where=chosen & (self.score < 0))

    def normalise(self) -> None:
        """Bring each cell's best score back to 0."""
        self.score = np.maximum(self.score - self.score.max(axis=1, keepdims=True), DEAD)

    def lead(self, cells: Flags) -> None:
        """In these cells, swap the best hypothesis into the first place."""
        best = self.score.argmax(axis=1)
        rows = np.flatnonzero(cells & (best > 0))
        for values in (self.mean, self.covariance, self.score):
            values[..., rows, 0], values[..., rows, best[rows]] = values[..., rows, best[rows]], values[..., rows, 0]

    def forget(self, state: int, chosen: Flags, mean: Floats | float, sigma: Floats | float) -> None:
        """In the chosen hypotheses, start a state afresh, with no tie to the others."""
        self.covariance[state] *= ~chosen
        self.covariance[:, state] *= ~chosen
        self.covariance[state, state] += chosen * sigma**2
        np.copyto(self.mean[state], mean, where=chosen)

    def clone_first(self, chosen: Flags) -> None:
        """Overwrite the chosen hypotheses with each cell's first."""
        for values in (self.mean, self.covariance):
            np.copyto(values, values[..., :1].copy(), where=chosen)
