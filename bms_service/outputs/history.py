"""A pack's recent SOC and current, in fixed memory, for the page's chart."""

import math

import numpy as np

from bms_service.arrays import Floats

SPANS_S = (600, 7200, 86400)
POINTS = 600
COLUMNS = ("age_s", "soc", "soc_low", "soc_high", "current_a")


class Trace:
    """One span of history. Each point holds the last SOC and the mean current of its time slot."""

    def __init__(self, span_s: int) -> None:
        self._span_s = span_s
        self.step_s = span_s / POINTS
        self._rows = np.full((POINTS, len(COLUMNS)), np.nan)
        self._slot = -1
        self._sum_a = 0.0
        self._count = 0

    def add(self, now_s: float, soc: tuple[float, float, float], current_a: float | None) -> None:
        """Record SOC, its two bounds and the current at the monotonic time `now_s`."""
        slot = int(now_s / self.step_s)
        if slot != self._slot:
            self._slot, self._sum_a, self._count = slot, 0.0, 0
        if current_a is not None:
            self._sum_a += current_a
            self._count += 1
        self._rows[slot % POINTS] = (now_s, *soc, self._sum_a / self._count if self._count else math.nan)

    def rows(self, now_s: float) -> Floats:
        """The points within the span, oldest first, in the order of `COLUMNS`."""
        rows = self._rows[self._rows[:, 0] > now_s - self._span_s]
        rows[:, 0] = now_s - rows[:, 0]
        return rows[np.argsort(-rows[:, 0])]
