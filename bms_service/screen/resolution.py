"""The resolution that the cell voltages really have. A log does not state its own."""

import numpy as np

from bms_service.arrays import Floats

ROUND_STEPS_V = (0.1, 0.05, 0.02, 0.01, 0.005, 0.002)
ODD_STEP_V = 0.005
"""The coarsest step that is not a round number: 10 bits over 5 V."""


class Resolution:
    """Takes the readings to be as coarse as all of them so far allow. It costs nothing once they prove fine."""

    def __init__(self) -> None:
        self._round_v = list(ROUND_STEPS_V)
        self._least_change_v = np.inf
        self._last_v: Floats | None = None

    def step(self, cell_v: Floats, stated_v: float) -> float:
        """Take in the next voltages, and give the resolution."""
        while self._round_v and self._round_v[0] > stated_v:
            counts = cell_v / self._round_v[0]
            if not np.count_nonzero(abs(counts - counts.round()) > 1e-3):
                return self._round_v[0]
            del self._round_v[0]
        if self._least_change_v < 1.5 * max(stated_v, 0.001):
            return stated_v
        if self._last_v is not None:
            change_v = abs(cell_v - self._last_v)
            self._least_change_v = float(change_v.min(initial=self._least_change_v, where=change_v > 0))
        self._last_v = cell_v
        return stated_v if self._least_change_v == np.inf else max(min(self._least_change_v, ODD_STEP_V), stated_v)
