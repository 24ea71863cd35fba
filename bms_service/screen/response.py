"""Checks the current sensor against the cells: their voltage falls when the load rises."""

import math
from collections import deque
from typing import NamedTuple

from bms_service.arrays import State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame

MARK_S = 1.0
"""Faster samples are thinned to this, so that a step is judged over seconds."""
SIDE = 3
"""Marks to either side of a step. Current and voltage may be sampled two marks apart."""
LEAST_STEP_C = 0.01
CLEAR_STEP_V = 0.005
REVERSED_SCORE = 2.5
HIGHEST_SCORE = 4.0
WAVERING = 0.12
"""Steps that contradict each other more often than this are sampled too far apart to show a sign."""
TREND_S = 120.0
FROZEN_S = 120.0
"""A current that is merely refreshed slowly changes within this time."""
ANSWERED_S = 30.0
"""The cells have shown a load step by this time."""
RELAXED_S = 600.0
"""For this long, they may go on moving the same way."""
LIVELY_SHARE = 0.3
"""A sensor that changed on this share of samples does not fall still by itself."""
UNSEEN_STEPS = 3


class _Mark(NamedTuple):
    current_a: float
    level_v: float
    dt_s: float


class _Trend:
    """How current and voltage have moved together over minutes, which no lag between them can turn round."""

    def __init__(self) -> None:
        self.covariance = 0.0
        self._mean_a = self._mean_v = 0.0

    def add(self, mark: _Mark) -> None:
        share = min(mark.dt_s / TREND_S, 0.2)
        above_a, above_v = mark.current_a - self._mean_a, mark.level_v - self._mean_v
        self._mean_a += share * above_a
        self._mean_v += share * above_v
        self.covariance += share * (above_a * above_v - self.covariance)


class Response:
    """Learns the cells' resistance from load steps, and finds a reversed or frozen current."""

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.ohm: float | None = None
        """The typical cell's drop for each ampere, within seconds of a step; None until one is seen."""
        self.reversed = False
        self.frozen = False
        self.still_s = 0.0
        """How long the current has read exactly the same."""
        self._plateau = plateau
        self._capacity_ah = pack.capacity_ah
        self._lone = pack.cells == 1
        self._marks: deque[_Mark] = deque(maxlen=2 * SIDE)
        self._since_mark_s = 0.0
        self._last_a: float | None = None
        self._trend = _Trend()
        self._score = self._wavering = 0.0
        self._was_wrong = False
        self._step_a = self._since_step_s = 0.0
        self._lively = 0.0
        self._was_lively = False
        self._unseen_v: list[float] = []

    def step(self, frame: Frame, current_a: float | None, level_v: float, noise_v: float) -> None:
        """Take in the current as read, the cells' common voltage and its noise."""
        if current_a is not None:
            self._follow(current_a, frame.dt_s)
        if current_a is None or math.isnan(frame.lowest_v):
            self._marks.clear()
            return
        self._since_mark_s += frame.dt_s
        if self._since_mark_s < 0.9 * MARK_S:
            return
        marks = self._marks
        marks.append(_Mark(current_a, level_v, self._since_mark_s))
        self._trend.add(marks[-1])
        self._since_mark_s = 0.0
        if len(marks) < 2 * SIDE:
            return
        before, after = marks[SIDE - 1], marks[SIDE]
        if abs(after.current_a - before.current_a) >= LEAST_STEP_C * self._capacity_ah:
            self._judge_load_step(frame, noise_v)
        elif abs(after.level_v - before.level_v) >= CLEAR_STEP_V and self._is_still():
            self._judge_voltage_step(frame, noise_v)
        if self._unseen_v and self.still_s >= FROZEN_S and not self.frozen:
            both_ways = min(self._unseen_v) < 0 < max(self._unseen_v)
            self.frozen = self.is_unusually_still or (both_ways and len(self._unseen_v) >= UNSEEN_STEPS)

    @property
    def is_unusually_still(self) -> bool:
        """Whether a reading that used to flicker has stopped. For a lone cell, 0 A is more likely a rest."""
        return self._was_lively and self._is_still() and not (self._lone and self._last_a == 0)

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._marks.clear()

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"ohm": self.ohm, "reversed": self.reversed, "frozen_at_a": self._last_a if self.frozen else None}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self.ohm = None if state["ohm"] is None else float(state["ohm"])
        self.reversed = bool(state["reversed"])
        # The restart may be for a corrected setting, so the first step that agrees is enough to clear it.
        self._score = 0.1 * self.reversed
        self.frozen = state["frozen_at_a"] is not None
        self._last_a = float(state["frozen_at_a"]) if self.frozen else None

    def _span_s(self) -> float:
        return sum(mark.dt_s for mark in self._marks)

    def _is_still(self) -> bool:
        return self.still_s > 0 and all(mark.current_a == self._last_a for mark in self._marks)

    def _follow(self, current_a: float, dt_s: float) -> None:
        self._since_step_s += dt_s
        if current_a == self._last_a:
            self.still_s += dt_s
            self._lively *= 0.98
            return
        self._lively += 0.02 * (1 - self._lively)
        self._was_lively = self._lively > LIVELY_SHARE
        if self._last_a is not None and abs(current_a - self._last_a) >= LEAST_STEP_C * self._capacity_ah:
            self._step_a, self._since_step_s = current_a - self._last_a, 0.0
        self._last_a = current_a
        self.still_s = 0.0
        self.frozen = False
        self._unseen_v.clear()

    def _charge_could_move_v(self, frame: Frame, current_a: float) -> float:
        slope_v = max(self._plateau.steepest_v(frame.lowest_v), self._plateau.steepest_v(frame.highest_v))
        return slope_v * current_a * self._span_s() / 3600 / self._capacity_ah

    def _judge_load_step(self, frame: Frame, noise_v: float) -> None:
        amps, volts, _ = zip(*self._marks, strict=True)
        step_a = amps[SIDE] - amps[SIDE - 1]
        rise_a = amps[-1] - amps[0]
        range_a = max(amps) - min(amps)
        if rise_a * step_a <= 0 or abs(step_a) < 0.5 * range_a or abs(rise_a) < 0.7 * range_a:
            return
        rise_v = (volts[-1] + volts[-2] - volts[0] - volts[1]) / 2
        least_v = max(4 * noise_v, frame.step_v) + self._charge_could_move_v(frame, max(map(abs, amps)))
        if abs(rise_v) < least_v or abs(rise_v) < 0.6 * (max(volts) - min(volts)):
            return
        outer_v = abs(volts[1] - volts[0]) + abs(volts[-1] - volts[-2])
        clean = abs(step_a) > 0.8 * range_a and outer_v < 0.25 * abs(rise_v) + 2 * noise_v
        clear = abs(rise_v) >= CLEAR_STEP_V + 2 * frame.step_v
        weight = 1.5 if clean and clear else 0.5 if clean else 0.25
        wrong = rise_v * rise_a > 0
        self._wavering += 0.1 * ((wrong != self._was_wrong) - self._wavering)
        self._was_wrong = wrong
        if wrong and (self._trend.covariance <= 0 or self._wavering > WAVERING):
            return
        self._score = min(max(self._score + (weight if wrong else -2 * weight), 0.0), HIGHEST_SCORE)
        self.reversed = self._score > 0 if self.reversed else self._score >= REVERSED_SCORE
        if clear and not wrong:
            ohm = -rise_v / rise_a
            self.ohm = ohm if self.ohm is None else self.ohm + 0.2 * weight * (min(ohm, 3 * self.ohm) - self.ohm)

    def _judge_voltage_step(self, frame: Frame, noise_v: float) -> None:
        """Every cell stepping at once, and staying there, is a load that the current did not show."""
        volts = [mark.level_v for mark in self._marks]
        before, after = volts[:SIDE], volts[SIDE:]
        gap_v = max(min(after) - max(before), min(before) - max(after))
        spread_v = max(before) - min(before) + max(after) - min(after)
        least_v = max(CLEAR_STEP_V, 2 * frame.step_v, 6 * noise_v)
        rise_v = after[0] - before[-1]
        explained = self._since_step_s < (RELAXED_S if rise_v * self._step_a < 0 else ANSWERED_S)
        on_plateau = self._plateau.holds(frame.lowest_v) and self._plateau.holds(frame.highest_v)
        # A knee moves the cells quickly too, but only the way that the current takes them.
        current_c = self._marks[-1].current_a / self._capacity_ah
        against = abs(current_c) > LEAST_STEP_C and rise_v * current_c > 0
        if not against:
            least_v += self._charge_could_move_v(frame, abs(self._marks[-1].current_a))
        if gap_v > max(least_v, 1.5 * spread_v) and (on_plateau or against) and not explained:
            self._unseen_v = [*self._unseen_v[-UNSEEN_STEPS:], rise_v]
