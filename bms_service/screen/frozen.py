"""Finds the voltage readings that have stopped following their cell."""

import math
from collections import deque

import numpy as np

from bms_service.arrays import Flags, State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame
from bms_service.screen.motion import Motion
from bms_service.screen.spikes import USUAL_V_PER_C

LEAST_ANSWER_V = 0.006
MISSED_S = 15.0
MISSED_SAMPLES = 3
"""A cell that is merely sampled late has answered a load step after both of these."""
CHECK_SAMPLES = 32
FLICKER_RULES = ((3, 0.55, 2), (6, 0.42, 4), (8, 0.3, 14))
"""With this many cells, changing on this share of samples, no healthy one is still for this many checks.

Rounding alone can make a quiet channel change on half of its samples, but not many channels at once.
"""
STEADY_V = 0.01
FLATTEST_SLOPE_V = 0.005
"""Volts per unit of SOC: a third of the flattest stretch of LFP."""
FLATTEST_KNEE_V = 0.1
KNEE_V = 0.1
"""The same for a reading this far above the plateau, or twice as far below it, where a load may have put it."""
HOLDING_C = 0.02
WINDOW_S = 10.0
ALL_MISSED_S = 90.0
"""With no cell moving there is only the current to go by, and some sources refresh their cells once a minute."""


class Frozen:
    """A quiet reading at rest is no fault. One that ignores a load step, the charge or its own noise is."""

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.suspects: set[int] = set()
        self.confirmed: dict[int, float] = {}
        """The cells that are frozen, and what they read."""
        self.recall_s: dict[int, float] = {}
        """The cells that became suspects on this sample, and how long they have been still."""
        self._plateau = plateau
        self._capacity_ah = pack.capacity_ah
        self._clock_s = self._counted_soc = 0.0
        self._samples = 0
        self._flicker = 0.0
        # The clock, current, level and count when each cell's reading last changed.
        self._then_s, self._then_a, self._then_v, self._then_soc = np.zeros((4, pack.cells))
        self._checks: deque[tuple[float, float]] = deque(maxlen=FLICKER_RULES[-1][-1])
        self._checked_s = 0.0
        self._missed: dict[int, tuple[int, float]] = {}
        self._stillness: _Stillness | None = None

    def step(self, frame: Frame, motion: Motion, ohm: float | None) -> None:
        """Take in the next frame."""
        self._clock_s += frame.dt_s
        self._counted_soc += (frame.current_a or 0.0) * frame.dt_s / 3600 / self._capacity_ah
        changed = motion.change_v.astype(np.bool_)
        changes = int(np.count_nonzero(changed)) - (changed.size - motion.compared)
        self._note_changes(changed, frame, motion)
        self._flicker += changes / max(motion.compared - 1, 1) / CHECK_SAMPLES
        self._samples += 1
        if self.confirmed:
            self.confirmed = {i: v for i, v in self.confirmed.items() if not abs(frame.cell_v[i] - v) > 0}
        if self._missed:
            self._missed = {index: missed for index, missed in self._missed.items() if not changed[index]}
        missing = self._find_missing(frame, motion, changes, ohm or USUAL_V_PER_C / self._capacity_ah)
        if self._samples == CHECK_SAMPLES:
            self._check_slowly(frame, motion)
        if missing or self.confirmed or self.suspects:
            suspects = self.confirmed.keys() | missing
            self.recall_s = {index: self.still_s(index) for index in suspects - self.suspects}
            self.suspects = suspects

    def still_s(self, index: int) -> float:
        """How long this cell has read the same."""
        return self._clock_s - self._then_s.item(index)

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"frozen_at_v": sorted(map(list, self.confirmed.items()))}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self.confirmed = {range(self._then_s.size).index(i): float(volts) for i, volts in state["frozen_at_v"]}

    def _note_changes(self, changed: Flags, frame: Frame, motion: Motion) -> None:
        self._then_s[changed] = self._clock_s
        self._then_a[changed] = math.nan if frame.current_a is None else frame.current_a
        self._then_v[changed] = motion.level_v
        self._then_soc[changed] = self._counted_soc

    def _find_missing(self, frame: Frame, motion: Motion, changes: int, ohm: float) -> list[int]:
        """The cells that are not answering a change in the load."""
        if changes or frame.current_a is None or not motion.compared:
            self._stillness = None
        if frame.current_a is None or changes == motion.compared:
            return []
        least_v = max(LEAST_ANSWER_V, 3 * frame.step_v)
        if not changes:
            self._stillness = stillness = self._stillness or _Stillness()
            stillness.add(frame.current_a, frame.dt_s, 2 * least_v / ohm)
            if stillness.missed_s >= ALL_MISSED_S and stillness.missed_windows >= MISSED_SAMPLES:
                self._confirm(self._is_free(frame), frame)
        moved_v = motion.level_v - self._then_v
        if moved_v.dot(moved_v) < least_v**2:
            return []
        # The level is a mean that a frozen cell holds back, and the resistance may be a guess.
        expected_v = (self._then_a - frame.current_a) * ohm
        missing = (abs(moved_v) >= least_v) & (expected_v * np.sign(moved_v) >= np.maximum(least_v, abs(moved_v)) / 2)
        indices = [i for i in missing.nonzero()[0].tolist() if not self._may_be_held(i, frame, expected_v.item(i))]
        for index in indices:
            samples, missed_s = self._missed.get(index, (0, 0.0))
            self._missed[index] = samples + 1, missed_s + frame.dt_s
            if samples + 1 >= MISSED_SAMPLES and missed_s + frame.dt_s >= MISSED_S:
                self.confirmed[index] = frame.cell_v.item(index)
        return indices

    def _may_be_held(self, index: int, frame: Frame, expected_v: float) -> bool:
        """Whether the charge moved can have made up for the change in load, as it does under constant voltage."""
        charged_soc = self._then_soc.item(index) - self._counted_soc
        return charged_soc * self._plateau.steepest_v(frame.cell_v.item(index)) / -expected_v > 0.5

    def _check_slowly(self, frame: Frame, motion: Motion) -> None:
        """Find the cells that stay put while charge passes, or while all others flicker."""
        self._checks.appendleft((self._checked_s, self._flicker))
        still = self._then_s < self._checked_s
        self._checked_s, self._samples, self._flicker = self._clock_s, 0, 0.0
        if not still.any():
            return
        in_knee = (frame.cell_v > self._plateau.high_v + KNEE_V) | (frame.cell_v < self._plateau.low_v - 2 * KNEE_V)
        slope_v = np.where(in_knee, FLATTEST_KNEE_V, FLATTEST_SLOPE_V)
        unmoved = abs(self._counted_soc - self._then_soc) * slope_v > max(frame.step_v, 0.001)
        self._confirm(unmoved & self._is_free(frame), frame)
        # In a knee, the others may be changing on every sample without any noise.
        on_plateau = self._plateau.holds(frame.lowest_v) and self._plateau.holds(frame.highest_v)
        comparable = on_plateau | (abs(motion.level_v - self._then_v) < STEADY_V)
        for cells, share, count in FLICKER_RULES:
            checks = list(self._checks)[:count]
            if motion.compared >= cells and len(checks) == count and sum(c[1] for c in checks) > share * count:
                self._confirm(comparable & (self._then_s < checks[-1][0]), frame)

    def _is_free(self, frame: Frame) -> Flags:
        """The cells that no charger or load can be holding at one voltage, as they do beyond the plateau."""
        cell_v, load_c = frame.cell_v, (frame.current_a or 0.0) / self._capacity_ah
        held_low = (cell_v < self._plateau.low_v) & (load_c > -HOLDING_C)
        return ~(held_low | (cell_v > self._plateau.high_v) & (load_c < HOLDING_C) | np.isnan(cell_v))

    def _confirm(self, cells: Flags, frame: Frame) -> None:
        self.confirmed.update((index, frame.cell_v.item(index)) for index in cells.nonzero()[0].tolist())


class _Stillness:
    """The current since any cell last moved, averaged over windows so that its noise does not count as a load."""

    def __init__(self) -> None:
        self.missed_s = 0.0
        self.missed_windows = 0
        self._first_a: float | None = None
        self._sum_as = self._sum_s = 0.0

    def add(self, current_a: float, dt_s: float, least_a: float) -> None:
        self._sum_as += current_a * dt_s
        self._sum_s += dt_s
        if self._sum_s < WINDOW_S:
            return
        mean_a = self._sum_as / self._sum_s
        if self._first_a is None:
            self._first_a = mean_a
        elif abs(mean_a - self._first_a) > least_a:
            self.missed_s += self._sum_s
            self.missed_windows += 1
        self._sum_as = self._sum_s = 0.0
