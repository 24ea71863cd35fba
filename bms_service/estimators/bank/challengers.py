"""The hypotheses that stand ready to replace the leading one.

On the plateau one Gaussian locks onto a wrong SOC and stays sure of it, and a fixed bank loses its hypotheses one
by one. Here the leader holds the first place, and every other place belongs to a challenger that doubts one thing
about it. A challenger that has lost, or has come to agree with the leader, is cloned from it anew at the odds of
that doubt. So there is always a hypothesis near the truth, after a year as on the first day.
"""

import numpy as np

from bms_service.arrays import Flags, Floats
from bms_service.estimators.bank.mixture import DEAD, OUTLIER, Mixture, variances
from bms_service.estimators.bank.model import BIAS, GAIN, LEVEL, OFFSET, RELAX, SOC, confine
from bms_service.estimators.bank.tuning import Tuning

SEEDS = np.array([0.01, 0.07, 0.15, 0.25, 0.36, 0.47, 0.58, 0.69, 0.79, 0.88, 0.96, 1.0])
"""Where the challengers that doubt the SOC start. Those at the ends are how full and empty are recognised."""
ELSEWHERE = slice(1, 1 + SEEDS.size)
POOR_OFFSET, BAD_OFFSET, RESTING, WRONG_CAPACITY, WRONG_BIAS, PLACES = range(ELSEWHERE.stop, ELSEWHERE.stop + 6)
OTHER_OFFSET = slice(POOR_OFFSET, RESTING + 1)

_PLACES = np.arange(PLACES)
_SEED_AT = np.pad(SEEDS, (1, PLACES - ELSEWHERE.stop))
_END_SIGMA = 0.015
_RESTING_SIGMA_C = 0.003
_WRONG_CAPACITY_SHARE = 0.15
_WRONG_BIAS_V = 0.02
_LOST = 3.0
"""A challenger has lost once its score is this far below the one it would start with."""
_YOUNG_H = 10.0
"""A sensor is far more often wrong from the start than it turns wrong, so after this age doubting it costs more."""
_MOST_COST = 25.0
"""Also the cost of a leap to the middle of the curve. A real one is soon proved; a weak sign is model error."""
LOW_SOC = 0.3
"""Below this every cell's curve slopes enough to tell charge from a voltage error."""
_HELD_SCORE = -3.5


def hold_capacity(mixture: Mixture) -> None:
    """Let another capacity gain ground only near empty. Higher up, a generic curve's shape would decide."""
    high = mixture.mean[SOC, :, [0, WRONG_CAPACITY]].min(axis=0) > LOW_SOC
    mixture.hold(high[:, None] & (_PLACES == WRONG_CAPACITY), _HELD_SCORE)


class Challengers:
    """Renews the challengers of a mixture."""

    def __init__(self, tuning: Tuning, prior_sigma: Floats) -> None:
        self._tuning = t = tuning
        self._prior_sigma = prior_sigma
        self._doubted = np.full(PLACES, SOC)
        self._sigma, self._cost = np.zeros((2, prior_sigma.shape[1], PLACES))
        self._sigma[:, ELSEWHERE] = np.where(np.isin(SEEDS, SEEDS[[0, -1]]), _END_SIGMA, t.seed_soc)
        self._cost[:, ELSEWHERE] = np.where((SEEDS > 0.2) & (SEEDS < 0.9), _MOST_COST, t.jump_cost)
        for place, state, sigma, cost in (
            (POOR_OFFSET, OFFSET, t.poor_offset_c, t.poor_offset_cost),
            (BAD_OFFSET, OFFSET, t.bad_offset_c, t.bad_offset_cost),
            (RESTING, OFFSET, _RESTING_SIGMA_C, t.resting_cost),
            (WRONG_CAPACITY, GAIN, _WRONG_CAPACITY_SHARE, t.wrong_capacity_cost),
            (WRONG_BIAS, BIAS, _WRONG_BIAS_V, t.wrong_bias_cost),
        ):
            self._doubted[place], self._sigma[:, [place]], self._cost[:, [place]] = state, sigma, cost
        self._ageing = np.select([self._doubted == SOC, self._doubted == GAIN], [0, 1], 2)

    def renew(self, mixture: Mixture, cells: Flags, age_s: float, resting_c: float | None) -> None:
        """Replace the spent challengers of these cells. `resting_c` is a reading that may really be no current."""
        mixture.lead(cells)
        self._merge_twins(mixture, cells)
        score = mixture.score[:, :1] - np.minimum(
            self._cost + self._ageing * np.log1p(age_s / 3600 / _YOUNG_H), _MOST_COST
        )
        spent = cells[:, None] & (mixture.score < score - _LOST)
        spent[:, RESTING] &= resting_c is not None
        mixture.clone_first(spent)
        # A leap that the leader's own doubt could explain is blamed on its likely causes, such as the current offset.
        leap = (spent & (self._doubted == SOC)) * (_SEED_AT - mixture.mean[SOC])
        mixture.mean += mixture.covariance[SOC] * (leap / np.maximum(mixture.covariance[SOC, SOC], leap**2 / OUTLIER))
        self._seed(mixture, spent, score)
        mixture.mean[OFFSET, spent[:, RESTING], RESTING] = resting_c or 0.0
        confine(mixture.mean)

    def scatter(self, mixture: Mixture, cells: Flags, sigma: Floats, leader_score: Floats) -> None:
        """These cells' SOC is in doubt by `sigma`: spread the challengers around the leader's, and drop the rest."""
        mixture.lead(cells)
        distance = (SEEDS - mixture.mean[SOC, :, :1]) / np.maximum(sigma, 1e-6)[:, None]
        score = np.full_like(mixture.score, DEAD)
        score[:, 0] = leader_score
        score[:, ELSEWHERE] = -np.minimum(distance**2 / 2, self._tuning.jump_cost)
        mixture.score[cells] = score[cells]
        chosen = cells[:, None] & (score > DEAD) & (_PLACES > 0)
        mixture.clone_first(chosen)
        self._seed(mixture, chosen, score)

    def _merge_twins(self, mixture: Mixture, cells: Flags) -> None:
        """Give the leader the weight of each challenger that now agrees with it."""
        variance = np.abs(variances(mixture.covariance))
        near = (mixture.mean - mixture.mean[..., :1]) ** 2 < variance[..., :1] / 4
        alike = near & (variance < 2 * variance[..., :1])
        twins = cells[:, None] & near[SOC] & alike[self._doubted, :, _PLACES].T
        twins[:, 0] = False
        mixture.score[:, 0] = np.log(np.exp(mixture.score[:, 0]) + (twins * np.exp(mixture.score)).sum(axis=1))
        mixture.score[twins] = DEAD

    def _seed(self, mixture: Mixture, chosen: Flags, score: Floats) -> None:
        """Turn fresh clones of the leader into challengers."""
        moved = chosen & (self._doubted == SOC)
        mixture.forget(SOC, moved, _SEED_AT, 0.0)
        for state in range(LEVEL, RELAX + 1):
            mixture.forget(state, moved, 0.0, self._prior_sigma[state])
        # A sensor is doubted afresh, not from the leader's belief, so that a wrong belief can be dropped again.
        for state in (OFFSET, BIAS):
            mixture.forget(state, chosen & (self._doubted == state), 0.0, 0.0)
        variances(mixture.covariance)[self._doubted, :, _PLACES] += (chosen * self._sigma**2).T
        np.copyto(mixture.score, score, where=chosen)
        mixture.normalise()
