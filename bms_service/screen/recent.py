"""The last half minute of a pack, for comparing the time before a jump with the time since."""

from collections import deque
from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats
from bms_service.screen.frame import Frame, deviations_v, typical

SPAN_S = 30.0
LEAST_FRAMES = 3
MOST_FRAMES = 300


class Mean(NamedTuple):
    """The means over the recent frames. A cell that missed any of them is NaN."""

    cell_v: Floats
    apart_v: Floats
    level_v: float
    current_a: float
    counted_soc: float


class Recent:
    """Keeps the frames, and averages them only when asked."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_as = 3600 * capacity_ah
        self._frames: deque[Frame] = deque()
        self._span_s = self._counted_soc = 0.0
        self._mean: Mean | None = None

    def add(self, frame: Frame) -> None:
        """Take in the next frame."""
        frames = self._frames
        frames.append(frame)
        self._span_s += frame.dt_s
        self._counted_soc += (frame.current_a or 0.0) * frame.dt_s / self._capacity_as
        while len(frames) > (LEAST_FRAMES if self._span_s > SPAN_S else MOST_FRAMES):
            self._span_s -= frames.popleft().dt_s
        self._mean = None

    def is_within(self, samples: int) -> bool:
        """Whether all the frames came within this many samples."""
        return samples >= len(self._frames)

    def mean(self) -> Mean | None:
        """The means; None without a current."""
        if self._mean is None and (amps := [frame.current_a for frame in self._frames if frame.current_a is not None]):
            cell_v = np.mean([frame.cell_v for frame in self._frames], axis=0)
            level_v = typical(cell_v).item()
            self._mean = Mean(cell_v, deviations_v(cell_v), level_v, sum(amps) / len(amps), self._counted_soc)
        return self._mean
