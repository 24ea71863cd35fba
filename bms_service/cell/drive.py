"""What a cell goes through from one sample to the next: the input of every model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.circuit import ROOM_C

REST_C = 0.005
"""A smaller current, in C, is rest."""
REVERSAL_SOC = 0.1
"""The charge that takes a cell from one OCV branch to the other. A braking pulse or a noisy sensor moves far less."""
_LAG_S = 20.0


class Drive(NamedTuple):
    """One step of many cells, or many steps of one cell. Currents are positive on discharge."""

    dt_s: Floats | float
    before_a: Floats | float
    now_a: Floats | float
    mean_a: Floats | float
    lately_a: Floats | float
    """The last current that was not rest. It chooses the circuit, which so holds while the cell relaxes."""
    lagged_a: Floats | float
    """The current of the last seconds, whose sign is the way that the cell is polarised."""
    branch: Floats | float
    """From -1 on the discharge branch of the OCV to 1 on the charge branch."""
    temperature_c: Floats | float


@dataclass
class DriveTracker:
    """Remembers as much of the current's history as the models need."""

    capacity_ah: float
    reversal_soc: float = REVERSAL_SOC
    before_a: float = 0.0
    lately_a: float = 0.0
    lagged_a: float = 0.0
    branch: float = 0.0
    temperature_c: float = ROOM_C

    def follow(self, dt_s: float, now_a: float, mean_a: float, temperature_c: float | None) -> Drive:
        """The next step. A missing temperature is taken as unchanged."""
        if abs(now_a) > REST_C * self.capacity_ah:
            self.lately_a = now_a
        self.lagged_a += (self.lagged_a - mean_a) * math.expm1(-dt_s / _LAG_S)
        if self.reversal_soc:
            moved = mean_a * dt_s / 3600 / self.capacity_ah
            self.branch = min(1.0, max(-1.0, self.branch - 2 * moved / self.reversal_soc))
        else:
            self.branch = (self.lately_a < 0) - (self.lately_a > 0)
        if temperature_c is not None:
            self.temperature_c = temperature_c
        before_a, self.before_a = self.before_a, now_a
        return Drive(dt_s, before_a, now_a, mean_a, self.lately_a, self.lagged_a, self.branch, self.temperature_c)

    def follow_log(self, dt_s: Floats, current_a: Floats, temperature_c: Floats) -> Drive:
        """All the steps of a log."""
        mean_a = (current_a + np.concatenate((current_a[:1], current_a[:-1]))) / 2
        steps = map(self.follow, dt_s.tolist(), current_a.tolist(), mean_a.tolist(), temperature_c.tolist())
        return Drive(*np.fromiter(steps, np.dtype((np.float64, len(Drive._fields))), dt_s.size).T)
