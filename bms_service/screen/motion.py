"""Splits each change in the cell voltages into what all cells share and what one did alone."""

import math

import numpy as np

from bms_service.arrays import Floats
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame, typical
from bms_service.screen.habits import Habits

LEAST_JUMP_V = 0.012
SWING_FADE_S = 20.0
"""Cells may answer a load step this much apart from each other."""
RELAX_S = 300.0
UNLEARNED_V_PER_C = 0.3
"""The most that one C drops across a cell whose resistance is not yet known."""
LONE_SCATTER = 2.0
"""The current alone foretells a cell's voltage no better than this."""
LONGEST_STEP_SOC = 0.02
"""With more charge than this between two samples, a cell can leave the plateau unannounced."""


class Motion:
    """Series cells carry the same current, so each is the others' reference. One or two go by the current."""

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.change_v: Floats = np.full(pack.cells, np.nan)
        """Each cell's change since the previous sample."""
        self.common_v = 0.0
        """The typical cell's change."""
        self.level_v = 0.0
        """The running sum of the cells' mean change, without the jumps of single cells."""
        self.habits = Habits(pack.cells)
        self.jumped: dict[int, float] = {}
        """The cells whose change nothing explains, and by how much."""
        self.floor_v = LEAST_JUMP_V
        """The smallest jump that counts while the load is steady."""
        self.busy = False
        """Whether the load has just moved the cells."""
        self._plateau = plateau
        self._capacity_ah = pack.capacity_ah
        self._last_v = self.change_v
        self._ordered_v: Floats = self.change_v
        self._last_a: float | None = None
        self._level_before_v = self._swing_v = self._recent_a = 0.0
        self._excused_v: Floats | None = None
        self._current_swing, self._common_swing = _Swing(), _Swing()

    def observe(self, frame: Frame) -> float:
        """Take in the voltages. Returns the level that they bring the pack to, or NaN if none can be compared."""
        self.change_v = frame.cell_v - self._last_v
        self._last_v = frame.cell_v
        ordered_v = self.change_v.copy()
        ordered_v.sort()
        if math.isnan(ordered_v.item(-1)):
            ordered_v = ordered_v[: ordered_v.searchsorted(np.nan)]
        self._ordered_v = ordered_v
        self._level_before_v = self.level_v
        if not ordered_v.size:
            return math.nan if math.isnan(frame.lowest_v) else self.level_v
        self.level_v += float(np.add.reduce(ordered_v)) / ordered_v.size
        return self.level_v

    def explain(self, frame: Frame, ohm: float | None) -> None:
        """With the frame's current now known, find the cells that jumped."""
        kept = _fade(frame.dt_s, SWING_FADE_S)
        rise_a = self._follow_current(frame)
        swing_a = self._current_swing.step(rise_a, kept)
        self.jumped = {}
        ordered_v, known = self._ordered_v, self._ordered_v.size
        if not known or (known == 1 and frame.current_a is None):
            self.common_v = 0.0
            return
        lowest_v, highest_v, expected_v = ordered_v.item(0), ordered_v.item(-1), -rise_a * (ohm or 0.0)
        if known > 2:
            self.common_v = common_v = (ordered_v.item((known - 1) // 2) + ordered_v.item(known // 2)) / 2
        else:
            self.common_v = common_v = expected_v if known == 1 else min(max(expected_v, lowest_v), highest_v)
        load_v = swing_a * (ohm or UNLEARNED_V_PER_C / self._capacity_ah)
        self._swing_v = max(load_v, self._common_swing.step(common_v, kept))
        self.floor_v = max(LEAST_JUMP_V, 8.5 * self.habits.noise_v, 2.2 * frame.step_v)
        self.busy = self._swing_v > self.floor_v / 3
        excused_v, self._excused_v = self._excused_v, None
        if self.habits.known and max(highest_v - common_v, common_v - lowest_v) > self.floor_v:
            self._find_jumps(frame, excused_v)
        self.habits.add(self.change_v, common_v, self._swing_v if known > 2 else load_v, load_v, self.floor_v)

    @property
    def compared(self) -> int:
        """How many cells had a reading on both this sample and the previous one."""
        return self._ordered_v.size

    def alone_v(self, index: int) -> float:
        """The part of this cell's change that the others do not share."""
        return self.change_v.item(index) - self.common_v * self.habits.gain.item(index)

    def allowance_v(self, index: int) -> float:
        """How far this cell may stray from the others while the load moves as it now does."""
        return float(self.floor_v + self.habits.scatter[index] * self._swing_v)

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._last_v = np.full_like(self._last_v, np.nan)
        self._last_a = None

    def _follow_current(self, frame: Frame) -> float:
        current_a, last_a = frame.current_a, self._last_a
        rise_a = 0.0 if current_a is None or last_a is None else current_a - last_a
        self._last_a = last_a if current_a is None else current_a
        flowing_a = self._capacity_ah if current_a is None else abs(current_a)
        self._recent_a = max(flowing_a, self._recent_a * _fade(frame.dt_s, RELAX_S))
        return rise_a

    def _find_jumps(self, frame: Frame, excused_v: Floats | None) -> None:
        moved_soc = self._recent_a * frame.dt_s / 3600 / self._capacity_ah
        if moved_soc > LONGEST_STEP_SOC and frame.current_a is not None:
            return
        lone = self._ordered_v.size == 1
        self._excused_v = alone_v = self.change_v - self.common_v * self.habits.gain
        least_v = self.floor_v + np.maximum(self.habits.scatter, LONE_SCATTER * lone) * self._swing_v
        indices = (abs(alone_v) > least_v).nonzero()[0].tolist()
        if not indices:
            return
        typical_slope_v = self._plateau.steepest_v(typical(frame.cell_v - self.change_v).item())
        for index in indices:
            jump_v, change_v = alone_v.item(index), self.change_v.item(index)
            slope_v = max(self._plateau.steepest_v(frame.cell_v.item(index) - change_v), typical_slope_v)
            returns = excused_v is not None and abs(jump_v + excused_v[index]) < abs(jump_v) / 2
            if abs(jump_v) > least_v[index] + slope_v * moved_soc and change_v and not returns:
                self.jumped[index] = jump_v
        self._add_neighbours(alone_v, least_v)
        alone_v[list(self.jumped)] = np.nan
        if self.jumped and not lone:
            steady_v = self.change_v[~np.isnan(alone_v)]
            self.level_v = self._level_before_v + (float(steady_v.mean()) if steady_v.size else self.common_v)

    def _add_neighbours(self, alone_v: Floats, least_v: Floats) -> None:
        """What happens on a shared wire shows on the next cell too, perhaps too faintly to count by itself."""
        for index, jump_v in list(self.jumped.items()):
            for other in (index - 1, index + 1):
                if 0 <= other < alone_v.size and alone_v[other] / -jump_v > max(0.35, least_v[other] / 2 / abs(jump_v)):
                    self.jumped[other] = alone_v.item(other)


class _Swing:
    """The range that a value has covered lately."""

    def __init__(self) -> None:
        self._above = self._below = 0.0

    def step(self, change: float, kept: float) -> float:
        self._above = max(self._above * kept - change, 0.0)
        self._below = max(self._below * kept + change, 0.0)
        return self._above + self._below


def _fade(dt_s: float, fade_s: float) -> float:
    """What is left of a peak after one sample: at least half, since a late answer takes a whole sample."""
    return max(math.exp(-dt_s / fade_s), 0.5)
