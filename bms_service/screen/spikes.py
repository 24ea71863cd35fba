"""Keeps currents that cannot have flowed out of the count."""

import math
from collections import deque

from bms_service.pack import Pack

MOST_C = 100.0
"""No cell passes more than this C-rate."""
USUAL_V_PER_C = 0.05
"""The voltage that one C drops across a large cell, to go by until the pack's own is known."""
NOTICED_V = 0.04
"""A rise in current that should move the cells by this much is checked against them."""
ANSWER_SHARE = 0.15
UNLEARNED_ANSWER_V = 0.015
"""Enough of an answer while the resistance is only a guess from a capacity that may be wrong."""
ABSURD_V = 0.45
"""A rise that should move the cells by this much is refused for as long as they do not answer."""
LATEST_ANSWER_S = 60.0
PATIENCE_S = 3.0
PATIENCE_SAMPLES = 2
"""A smaller one is believed once it has outlasted both of these: it is no spike."""


class SpikeGate:
    """A large current moves every cell's voltage. One that does not is held back, and counted late if it was real."""

    def __init__(self, pack: Pack) -> None:
        self.mean_a: float | None = None
        """The mean current since the previous sample, to count with."""
        self.blind_s = 0.0
        """How long no current has been believed."""
        self._most_a = MOST_C * pack.capacity_ah
        self._usual_ohm = USUAL_V_PER_C / pack.capacity_ah
        self._last_a: float | None = None
        self._levels_v: deque[float] = deque(maxlen=3)
        self._refused = 0
        self._held_a = self._held_s = 0.0

    def step(self, read_a: float | None, level_v: float, step_v: float, ohm: float | None, dt_s: float) -> float | None:
        """The current, if it is believed. `level_v` follows the cells' common voltage, and `ohm` is theirs."""
        if read_a is None:
            self._refuse(dt_s, bridge=False)
            return None
        if abs(read_a) > self._most_a or self._is_spike(read_a, level_v, step_v, ohm, dt_s):
            self._refuse(dt_s, bridge=self._is_brief(dt_s))
            self._held_a, self._held_s = read_a, self.blind_s if self.mean_a is not None else 0.0
            return None
        last_a = read_a if self._last_a is None or (self._refused and self.mean_a is None) else self._last_a
        self.mean_a = (read_a + last_a) / 2
        if self._held_s and dt_s and abs(read_a - self._held_a) < abs(read_a - last_a) / 2:
            owed_a = (read_a - last_a) * self._held_s / dt_s
            self.mean_a = min(max(self.mean_a + owed_a, -self._most_a), self._most_a)
        self._last_a = read_a
        self._levels_v.append(level_v)
        self._refused = 0
        self.blind_s = self._held_s = 0.0
        return read_a

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._last_a = None
        self._levels_v.clear()
        self._refused = 0
        self.blind_s = self._held_s = 0.0

    def _refuse(self, dt_s: float, bridge: bool) -> None:
        self.mean_a = self._last_a if bridge else None
        self._refused += 1
        self.blind_s += dt_s
        self._held_s = 0.0

    def _is_brief(self, dt_s: float) -> bool:
        return self._refused < PATIENCE_SAMPLES or self.blind_s + dt_s <= PATIENCE_S

    def _is_spike(self, read_a: float, level_v: float, step_v: float, ohm: float | None, dt_s: float) -> bool:
        last_a = self._last_a or 0.0
        expected_v = abs(read_a - last_a) * (ohm or self._usual_ohm)
        if expected_v < NOTICED_V + 3 * step_v or abs(read_a) <= abs(last_a):
            return False
        # What moves the cells long after a code appeared is no answer to it.
        if (
            expected_v > ABSURD_V
            and read_a == self._held_a
            and self._refused > PATIENCE_SAMPLES
            and self.blind_s > LATEST_ANSWER_S
        ):
            return True
        moves_v = [abs(level_v - before_v) for before_v in self._levels_v if not math.isnan(level_v - before_v)]
        if not moves_v:
            return expected_v > ABSURD_V and self._is_brief(dt_s)
        answer_v = ANSWER_SHARE * expected_v if ohm else min(ANSWER_SHARE * expected_v, UNLEARNED_ANSWER_V)
        return max(moves_v) < answer_v and (expected_v > ABSURD_V or self._is_brief(dt_s))
