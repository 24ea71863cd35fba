"""Follows each cell whose reading jumped, until the jump is undone, explained, or known for a sensor's error."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from bms_service.arrays import State
from bms_service.pack import Pack
from bms_service.screen.frame import Frame, deviations_v
from bms_service.screen.motion import Motion

SETTLE_S = 10.0
SETTLE_SAMPLES = 5
"""A jump must stand this long to be more than a spike, noise or a late answer to the load."""
SKEW_S = 3.0
SKEW_SAMPLES = 3
JOINT_V_PER_C = 0.6
"""The most that a bad joint is taken to add: 6 mOhm on 100 Ah."""
JOINT_WAIT_S = 480.0
"""How long a jump under a steady load waits for the current to change and tell a joint from a sensor."""
DORMANT_S = 1800.0
"""How long a jump that came with a load step is kept in mind."""
AGREE_S = 1800.0
"""A cell that reads like the others for this long is right again, whatever its jumps add up to."""
LARGE_V = 0.08
LARGE_AGREE_S = 60.0
"""The same after a jump that no difference in SOC could hide."""
LONE_S = 6 * 3600.0
"""A lone cell has nothing to agree with, so its new level is accepted after this time."""


@dataclass(slots=True)
class _Jump:
    size_v: float
    first_v: float
    gain: float = 1.0
    """The cell's gain before the jump, which would otherwise learn to excuse it."""
    confirmed: bool = False
    witnessed: bool = True
    age_s: float = 0.0
    samples: int = 0
    current_a: float = 0.0
    step_a: float = 0.0
    outlasted: int = 0
    """Samples on which the current differed from that at the jump, and the jump still stood."""
    agreed_s: float = 0.0

    @property
    def settled(self) -> bool:
        return self.samples >= SETTLE_SAMPLES and self.age_s >= SETTLE_S

    def note_load(self, frame: Frame, motion: Motion) -> None:
        if frame.current_a is None:
            return
        # The current may be sampled a little after the cells, so its step can still be to come.
        if self.samples < SKEW_SAMPLES or self.age_s < SKEW_S:
            self.current_a = frame.current_a
            self.step_a = max(self.step_a, motion.step_a, key=abs)
        elif abs(frame.current_a - self.current_a) > max(abs(self.current_a), abs(self.step_a)) / 2:
            self.outlasted += 1


class Jumps:
    """A cell cannot change its voltage without charge moving, and a resistance shows only in step with the current."""

    def __init__(self, pack: Pack) -> None:
        self.errors_v: dict[int, float] = {}
        """How far each suspect cell reads too high."""
        self.confirmed: set[int] = set()
        self.recall_s: dict[int, float] = {}
        """The cells found on this sample to have been wrong for a while, and for how long."""
        self._cells = pack.cells
        self._joint_ohm = JOINT_V_PER_C / pack.capacity_ah
        self._jumps: dict[int, _Jump] = {}

    @property
    def witnessed(self) -> set[int]:
        """The cells whose jump was seen, not adopted."""
        return {index for index, jump in self._jumps.items() if jump.witnessed}

    def step(self, frame: Frame, motion: Motion) -> None:
        """Take in the next frame."""
        if not (self._jumps or motion.jumped or self.errors_v):
            return
        self.recall_s = {}
        apart_v = deviations_v(frame.cell_v)
        for index in self._jumps.keys() | motion.jumped.keys():
            if index not in self._jumps:
                self._open(index, frame, motion, apart_v.item(index))
                continue
            follow = self._follow_confirmed if self._jumps[index].confirmed else self._follow_new
            if not follow(index, frame, motion, apart_v.item(index)):
                del self._jumps[index]
        self._publish()

    def adopt(self, errors_v: dict[int, float]) -> None:
        """Follow errors whose jump nobody saw, from here on."""
        for index, error_v in errors_v.items():
            self._jumps.setdefault(index, _Jump(error_v, error_v, witnessed=False))
        self._publish()

    def drop(self, indices: Iterable[int]) -> None:
        """These cells' jumps have another cause."""
        for index in indices:
            self._jumps.pop(index, None)
        self._publish()

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"errors_v": [[index, self.errors_v[index]] for index in sorted(self.confirmed)]}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        for index, error_v in state["errors_v"]:
            self._jumps[range(self._cells).index(index)] = _Jump(float(error_v), float(error_v), confirmed=True)
        self._publish()

    def _publish(self) -> None:
        self.errors_v = {index: jump.size_v for index, jump in self._jumps.items() if not self._is_dormant(jump)}
        self.confirmed = {index for index, jump in self._jumps.items() if jump.confirmed}

    def _open(self, index: int, frame: Frame, motion: Motion, apart_v: float) -> None:
        jump_v = motion.jumped[index]
        untestable = motion.busy and (math.isnan(apart_v) or frame.current_a is None)
        if not untestable and not _agrees(apart_v, jump_v, motion):
            self._jumps[index] = jump = _Jump(jump_v, jump_v, motion.gain.item(index))
            jump.note_load(frame, motion)

    def _follow_new(self, index: int, frame: Frame, motion: Motion, apart_v: float) -> bool:
        jump = self._jumps[index]
        change_v = motion.change_v.item(index) - motion.common_v * jump.gain
        if math.isnan(change_v) or (math.isnan(apart_v) and (motion.busy or frame.current_a is None)):
            return False
        if not jump.settled or motion.busy or index in motion.jumped:
            jump.size_v += change_v
        jump.age_s += frame.dt_s
        jump.samples += 1
        wobbles = not motion.busy and abs(change_v) > max(0.75 * motion.floor_v, abs(jump.first_v) / 4)
        if wobbles or not 0.6 < jump.size_v / jump.first_v < 1.6:
            if abs(jump.size_v) < max(motion.floor_v, abs(jump.first_v) / 4):
                return False
            self._jumps[index] = jump = _Jump(jump.size_v, jump.size_v, jump.gain, witnessed=jump.witnessed)
        jump.note_load(frame, motion)
        if not jump.settled:
            return True
        if self._is_dormant(jump):
            return jump.age_s < DORMANT_S
        if self._may_be_joint(jump, jump.current_a) and jump.age_s < JOINT_WAIT_S:
            return True
        if jump.step_a:
            self.recall_s[index] = jump.age_s + frame.dt_s
        jump.confirmed = True
        return not _agrees(apart_v, jump.size_v, motion)

    def _follow_confirmed(self, index: int, frame: Frame, motion: Motion, apart_v: float) -> bool:
        jump = self._jumps[index]
        change_v = motion.change_v.item(index) - motion.common_v * motion.gain.item(index)
        agrees = _agrees(apart_v, jump.size_v, motion)
        if (agrees or index in motion.jumped) and abs(jump.size_v + change_v) < abs(jump.size_v) / 3:
            return False
        if index in motion.jumped and not motion.busy:
            jump.size_v += change_v
        jump.age_s += frame.dt_s
        jump.agreed_s = jump.agreed_s + frame.dt_s if agrees else max(jump.agreed_s - frame.dt_s, 0.0)
        if self._cells == 1 and jump.age_s >= LONE_S:
            return False
        agreed = jump.agreed_s >= (LARGE_AGREE_S if abs(jump.size_v) >= LARGE_V else AGREE_S)
        return not agreed and abs(jump.size_v) > motion.floor_v / 2

    def _is_dormant(self, jump: _Jump) -> bool:
        """It came with a load step, like any resistance. Only the next step can show otherwise."""
        return jump.settled and not jump.confirmed and self._may_be_joint(jump, jump.step_a)

    def _may_be_joint(self, jump: _Jump, current_a: float) -> bool:
        opposes = jump.size_v * current_a < 0
        return opposes and abs(jump.size_v) < self._joint_ohm * abs(current_a) and jump.outlasted < SKEW_SAMPLES


def _agrees(apart_v: float, jump_v: float, motion: Motion) -> bool:
    """Whether a cell this far from the others reads like them, for a jump of this size."""
    return abs(apart_v) < max(motion.floor_v / 2, abs(jump_v) / 4)
