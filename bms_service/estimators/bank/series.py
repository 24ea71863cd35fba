"""What cells in series can tell each other: they share one current, one sensor for it, and most model error."""

from collections import deque

import numpy as np

from bms_service.arrays import Flags, Floats
from bms_service.estimators.bank.challengers import LOW_SOC, OTHER_OFFSET
from bms_service.estimators.bank.filters import Filters
from bms_service.estimators.bank.mixture import DEAD
from bms_service.estimators.bank.model import BIAS, OFFSET, SOC, confine
from bms_service.estimators.bank.window import Window

_AGREE_S = 6 * 3600.0
"""The time in which the cells' ideas of the current offset are drawn together."""
_LEAP, _SENSOR_ERROR_V, _STRAY_SCORE = 0.03, 0.04, -4.5
"""A hypothesis this far from the leader in SOC, yet this near in voltage, rises no higher than this on its own."""
_MARK_S, _MARKS = 600.0, 144
"""How often each cell's corrections are noted, and how many notes are kept: a day's."""


class Series:
    """Ties the filters of one pack together."""

    def __init__(self, filters: Filters) -> None:
        self._filters = filters
        self.errors = np.array(_median(filters.sensor_errors()))
        """The current sensor's offset and hidden current, in C: the median over the cells that can be read."""
        self._own = np.zeros_like(filters.doubt)
        self._marks: deque[tuple[float, Floats]] = deque([(filters.age_s, self._own)], maxlen=_MARKS)

    def update(self, window: Window) -> None:
        """Run the filters over a window, and share what they found."""
        filters, measured = self._filters, window.measured[:, 0]
        was_started = filters.started.copy()
        counted = filters.update(window, self.errors)
        if not measured.any():
            return
        readable = np.count_nonzero(measured)
        if readable > 1:
            self._hold_offsets(measured)
        if readable > 2:
            self._hold_strays(measured)
        moved = (filters.mixture.mean[SOC] * filters.mixture.weights()).sum(axis=1) - counted
        errors = filters.sensor_errors()
        offset, hidden, shared = _median(np.vstack((errors, moved * was_started))[:, measured])
        self.errors = np.array([offset, hidden])
        if readable < measured.size:
            # What corrects all the readable cells, such as a drifted count, is true of the others too.
            filters.mixture.mean[SOC, ~measured] += shared
        if readable > 1:
            self._agree(measured * (offset - errors[0]) * min(window.dt_s / _AGREE_S, 1.0))
        confine(filters.mixture.mean)

        self._own = self._own + measured * was_started * (moved - (shared if readable > 2 else 0.0))
        if filters.age_s - self._marks[-1][0] >= _MARK_S:
            self._marks.append((filters.age_s, self._own))

    def recall(self, back_s: Floats) -> None:
        """These cells' sensors have been wrong for so long: take back what they alone were corrected by."""
        filters, mixture = self._filters, self._filters.mixture
        undone = np.zeros_like(self._own)
        for cell in np.flatnonzero(back_s > 0):
            earlier = [own for age_s, own in self._marks if age_s <= filters.age_s - back_s[cell]]
            undone[cell] = self._own[cell] - (earlier[-1] if earlier else self._marks[0][1])[cell]
        self._own = self._own - undone
        mixture.mean[SOC] -= undone[:, None]
        mixture.covariance[SOC, SOC] += (undone[:, None] / 2) ** 2
        recalled: Flags = np.broadcast_to((back_s > 0)[:, None], mixture.score.shape)
        mixture.forget(
            BIAS, recalled, float(np.median(mixture.of_leader(mixture.mean[BIAS]))), filters.model.prior_sigma[BIAS]
        )
        confine(mixture.mean)

    def _hold_offsets(self, measured: Flags) -> None:
        """There is one current sensor, so no cell may doubt it much more than the typical cell does."""
        mixture = self._filters.mixture
        apart = np.abs(mixture.mean[OFFSET] - self.errors[0])
        further = apart[:, OTHER_OFFSET] > mixture.of_leader(apart)[:, None]
        scores = mixture.score[:, OTHER_OFFSET]
        np.minimum(scores, np.array(_median(scores[measured].T)) + 0.5, out=scores, where=further)

    def _hold_strays(self, measured: Flags) -> None:
        """Keep a cell on the plateau from leaving the others on evidence that a sensor's error would give too."""
        mixture, model = self._filters.mixture, self._filters.model
        soc = mixture.mean[SOC]
        leading = mixture.of_leader(soc)[:, None]
        leap = soc - leading
        strays = (mixture.score > _STRAY_SCORE) & (np.abs(leap) > _LEAP) & (np.minimum(soc, leading) > LOW_SOC)
        if not strays.any():
            return
        upward = np.where(leap > _LEAP / 2, mixture.score, DEAD).max(axis=1)
        downward = np.where(leap < -_LEAP / 2, mixture.score, DEAD).max(axis=1)
        typical, up, down = _median(np.array((leading[:, 0], upward, downward))[:, measured])
        strays &= np.abs(soc - typical) > np.abs(leading - typical)
        strays &= np.abs(model.rest_v(soc) - model.rest_v(leading)) < _SENSOR_ERROR_V
        mixture.hold(strays, np.maximum(np.where(leap > 0, up, down) + 1, _STRAY_SCORE))

    def _agree(self, change: Floats) -> None:
        """Change each leader's offset, and with it whatever was inferred along with that.

        The cells' evidence is mostly the same evidence, so agreeing makes none of them surer.
        """
        mixture = self._filters.mixture
        ties = mixture.of_leader(mixture.covariance[OFFSET])
        mixture.mean[:, np.arange(change.size), mixture.score.argmax(axis=1)] += ties * (change / ties[OFFSET])


def _median(values: Floats) -> list[float]:
    """Of each row. `np.median` takes five times as long on arrays this small."""
    ordered, count = np.sort(values, axis=1), values.shape[1]
    middle: list[float] = ((ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2).tolist()
    return middle
