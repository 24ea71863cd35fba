"""Splits each change in the cell voltages into what all cells share and what one did alone."""

import math

import numpy as np

from bms_service.arrays import Floats
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame

LEAST_JUMP_V = 0.012
SWING_FADE_S = 10.0
"""Cells may answer a load step this much apart from each other."""
RELAX_S = 300.0
UNLEARNED_V_PER_C = 0.3
"""The most that one C drops across a cell whose resistance is not yet known."""
MOST_SCATTER = 1.5
LONE_SCATTER = 1.0
LONGEST_STEP_SOC = 0.02
"""With more charge than this between two samples, a cell can leave the plateau unannounced."""
BLOCK = 32
FIRST_BLOCK = 8
REMEMBERED_V2 = 0.03
"""The sum of squared load steps that the gains are averaged over."""


class Motion:
    """Series cells carry the same current, so each is the others' reference. One or two go by the current."""

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.change_v: Floats = np.full(pack.cells, np.nan)
        """Each cell's change since the previous sample."""
        self.common_v = 0.0
        """The typical cell's change."""
        self.level_v = 0.0
        """The running sum of the cells' mean change, without the jumps of single cells."""
        self.gain = np.ones(pack.cells)
        """Each cell's answer to a load step, over the typical cell's."""
        self.jumped: dict[int, float] = {}
        """The cells whose change nothing explains, and by how much."""
        self.noise_v = 0.0
        """The noise of the typical channel."""
        self.floor_v = LEAST_JUMP_V
        """The smallest jump that counts while the load is steady."""
        self.step_a = 0.0
        """The largest recent step in the current, with its sign."""
        self.busy = False
        """Whether the load has just moved the cells."""
        self._plateau = plateau
        self._capacity_ah = pack.capacity_ah
        self._last_v = self.change_v
        self._ordered_v: Floats = self.change_v
        self._last_a: float | None = None
        self._level_before_v = self._swing_v = self._recent_a = 0.0
        self._excused_v: Floats | None = None
        self._scatter = MOST_SCATTER
        self._rows: list[tuple[Floats, float, float]] = []
        self._blocks = 0
        self._sums = np.zeros((2, pack.cells))
        self._unexplained_v2 = np.zeros(pack.cells)
        self._swings_v2 = 0.0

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
        rise_a = self._follow_current(frame)
        self.jumped = {}
        ordered_v, known = self._ordered_v, self._ordered_v.size
        if not known or (known == 1 and frame.current_a is None):
            self.common_v = 0.0
            return
        lowest_v, highest_v, expected_v = ordered_v.item(0), ordered_v.item(-1), -rise_a * (ohm or 0.0)
        if known > 2:
            self.common_v = common_v = ordered_v.item(known // 2)
        else:
            self.common_v = common_v = expected_v if known == 1 else min(max(expected_v, lowest_v), highest_v)
        load_v = abs(self.step_a) * (ohm or UNLEARNED_V_PER_C / self._capacity_ah)
        self._swing_v = max(abs(common_v), load_v, self._swing_v * _fade(frame.dt_s, SWING_FADE_S))
        self.floor_v = max(LEAST_JUMP_V, 8.5 * self.noise_v, 2.2 * frame.step_v)
        self.busy = self._swing_v > self.floor_v / 3
        excused_v, self._excused_v = self._excused_v, None
        if self._blocks and max(highest_v - common_v, common_v - lowest_v) > self.floor_v:
            self._find_jumps(frame, excused_v)
        self._rows.append((self.change_v, common_v, self._swing_v if known > 2 else load_v))
        if len(self._rows) >= (BLOCK if self._blocks else FIRST_BLOCK):
            self._learn()

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._last_v = np.full_like(self._last_v, np.nan)
        self._last_a = None

    def _follow_current(self, frame: Frame) -> float:
        current_a, last_a = frame.current_a, self._last_a
        rise_a = 0.0 if current_a is None or last_a is None else current_a - last_a
        self._last_a = last_a if current_a is None else current_a
        self.step_a = max(rise_a, self.step_a * _fade(frame.dt_s, SWING_FADE_S), key=abs)
        flowing_a = self._capacity_ah if current_a is None else abs(current_a)
        self._recent_a = max(flowing_a, self._recent_a * _fade(frame.dt_s, RELAX_S))
        return rise_a

    def _find_jumps(self, frame: Frame, excused_v: Floats | None) -> None:
        moved_soc = self._recent_a * frame.dt_s / 3600 / self._capacity_ah
        if moved_soc > LONGEST_STEP_SOC and frame.current_a is not None:
            return
        lone = self._ordered_v.size == 1
        self._excused_v = alone_v = self.change_v - self.common_v * self.gain
        least_v = self.floor_v + (max(self._scatter, LONE_SCATTER) if lone else self._scatter) * self._swing_v
        typical_slope_v = self._plateau.steepest_v(_middle(frame.cell_v))
        for index in (abs(alone_v) > least_v).nonzero()[0].tolist():
            jump_v, change_v = alone_v.item(index), self.change_v.item(index)
            slope_v = max(self._plateau.steepest_v(frame.cell_v.item(index) - change_v), typical_slope_v * (not lone))
            returns = excused_v is not None and abs(jump_v + excused_v[index]) < abs(jump_v) / 2
            if abs(jump_v) > least_v + slope_v * moved_soc and change_v and not returns:
                self.jumped[index] = jump_v
        self._add_neighbours(alone_v, least_v)
        alone_v[list(self.jumped)] = np.nan
        if self.jumped and not lone:
            steady_v = self.change_v[~np.isnan(alone_v)]
            self.level_v = self._level_before_v + (float(steady_v.mean()) if steady_v.size else self.common_v)

    def _add_neighbours(self, alone_v: Floats, least_v: float) -> None:
        """What happens on a shared wire shows on the next cell too, perhaps too faintly to count by itself."""
        for index, jump_v in list(self.jumped.items()):
            for other in (index - 1, index + 1):
                if 0 <= other < alone_v.size and alone_v[other] / -jump_v > 0.35 and abs(alone_v[other]) > least_v / 2:
                    self.jumped[other] = alone_v.item(other)

    def _learn(self) -> None:
        changes_v, commons_v, swings_v = map(np.array, zip(*self._rows, strict=True))
        self._rows.clear()
        self._blocks += 1
        busy = swings_v > self.floor_v / 3
        if busy.any():
            self._learn_gains(changes_v[busy], commons_v[busy, None], swings_v[busy])
        if self._ordered_v.size > 2:
            self._learn_noise(changes_v - commons_v[:, None] * self.gain)
        elif not busy.any():
            self._learn_noise(changes_v)

    def _learn_gains(self, changes_v: Floats, commons_v: Floats, swings_v: Floats) -> None:
        known = ~np.isnan(changes_v)
        changes_v, commons_v = np.where(known, changes_v, 0.0), known * commons_v
        new_v2 = float(swings_v @ swings_v)
        kept = math.exp(-new_v2 / REMEMBERED_V2)
        self._sums = kept * self._sums + [(changes_v * commons_v).sum(axis=0), (commons_v**2).sum(axis=0)]
        prior_v2 = self.floor_v**2
        self.gain = ((self._sums[0] + prior_v2) / (self._sums[1] + prior_v2)).clip(0.3, 20)
        self._unexplained_v2 = kept * self._unexplained_v2 + ((changes_v - commons_v * self.gain) ** 2).sum(axis=0)
        self._swings_v2 = kept * self._swings_v2 + new_v2
        # The second worst cell, so that one faulty sensor cannot teach the pack to excuse it.
        unexplained_v2 = float(np.sort(self._unexplained_v2)[-min(2, self.gain.size)])
        self._scatter = min(0.1 + 6 * math.sqrt((unexplained_v2 + prior_v2 / 4) / self._swings_v2), MOST_SCATTER)

    def _learn_noise(self, changes_v: Floats) -> None:
        """From the median second difference, which neither a ramp, a step nor a spike moves."""
        bends_v = abs(changes_v[1:] - changes_v[:-1])
        bends_v.sort(axis=0)
        medians_v = bends_v[len(bends_v) // 2]
        medians_v = np.sort(medians_v[~np.isnan(medians_v)])
        if medians_v.size:
            noise_v = medians_v.item((medians_v.size - 1) // 2) / (0.6745 * math.sqrt(6))
            self.noise_v += (noise_v - self.noise_v) * max(1 / self._blocks, 0.25)


def _fade(dt_s: float, fade_s: float) -> float:
    """What is left of a peak after one sample: at least half, since a late answer takes a whole sample."""
    return max(math.exp(-dt_s / fade_s), 0.5)


def _middle(cell_v: Floats) -> float:
    return float(np.sort(cell_v)[np.count_nonzero(~np.isnan(cell_v)) // 2])
