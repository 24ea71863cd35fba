"""Least squares for R0 and the RC pairs: linear in the resistances, searched over the time constants."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from bms_service.arrays import Floats
from bms_service.identify.windows import TAUS_S, TERMS

_LEAST_TAU_RATIO = 4.0
_R0_FREEDOM = 2.5
"""Every step shows R0 plainly, so it needs less guidance than the pairs do."""
_LEAST_SHARE = 0.02
"""No resistance is taken as less than this share of the R0 expected."""

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Fit:
    """One circuit."""

    ohms: Floats
    """R0, then each pair's resistance."""
    taus_s: Floats


@dataclass(frozen=True)
class Search:
    """The time constants to try. Each fit is drawn towards a broader one, which decides what the data cannot."""

    choices: Indices
    """Rows of indices into `TAUS_S`."""

    @classmethod
    def of(cls, pairs: int, interval_s: float) -> "Search":
        """A pair much faster than the sampling could not be told from R0."""
        usable = np.flatnonzero(np.minimum(2 * interval_s, 100.0) <= TAUS_S).tolist()
        choices = np.array(list(combinations(usable, pairs)))
        return cls(choices[(np.diff(np.log(TAUS_S[choices])) >= np.log(_LEAST_TAU_RATIO)).all(axis=1)])

    def both_ways(self, sums: Floats, prior: Fit, doubt: float) -> Fit:
        """One circuit for charge and discharge. `doubt` is the share by which it may be expected to leave `prior`."""
        join = np.zeros((2 * TERMS + 1, TERMS + 1))
        join[:-1, :-1], join[-1, -1] = np.tile(np.eye(TERMS), (2, 1)), 1.0
        return self._best(join.T @ sums @ join, _terms(self.choices), prior, prior.ohms, doubt)

    def one_way(self, sums: Floats, way: int, prior: Fit, other: Fit, doubt: float) -> Fit:
        """The circuit of discharge (`way` 0) or charge (1), while the other direction keeps its time constants."""
        held = _terms(np.abs(np.log(TAUS_S / other.taus_s[:, None])).argmin(axis=1)[None, :]) + (1 - way) * TERMS
        terms = np.hstack((_terms(self.choices) + way * TERMS, held.repeat(len(self.choices), axis=0)))
        return self._best(sums, terms, prior, np.concatenate((prior.ohms, other.ohms)), doubt)

    def _best(self, sums: Floats, terms: Indices, prior: Fit, expected_ohms: Floats, doubt: float) -> Fit:
        gram, moment = sums[terms[:, :, None], terms[:, None, :]], sums[terms, -1]
        freedom = np.where(terms[0] % TERMS == 0, _R0_FREEDOM, 1.0)
        pull = (doubt * freedom * np.maximum(expected_ohms, 0.3 * prior.ohms[0])) ** -2
        ohms = np.linalg.solve(gram + np.diag(pull), (moment + pull * expected_ohms)[..., None])[..., 0]
        ohms = np.maximum(ohms, _LEAST_SHARE * prior.ohms[0])
        cost = np.einsum("ci,cij,cj->c", ohms, gram, ohms) - 2 * (ohms * moment).sum(axis=1)
        cost += (ohms - expected_ohms) ** 2 @ pull
        cost += ((np.log(TAUS_S[self.choices] / prior.taus_s) / min(doubt, 1.0)) ** 2).sum(axis=1)
        best = int(cost.argmin())
        return Fit(ohms[best, : prior.ohms.size], TAUS_S[self.choices[best]])


def _terms(choices: Indices) -> Indices:
    """The columns of R0 and of the chosen pairs."""
    return np.pad(choices + 1, ((0, 0), (1, 0)))
