"""Follows each cell whose reading jumped, until the jump is undone, explained, or known for a sensor's error."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from bms_service.arrays import Floats, State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame, deviations_v
from bms_service.screen.motion import Motion
from bms_service.screen.recent import Mean, Recent
from bms_service.screen.taps import mirror

SETTLE_S = 10.0
SETTLE_SAMPLES = 5
"""A jump must stand this long to be more than a spike or noise."""
LONE_SETTLE_S = 30.0
"""Only the current can tell a lone cell's jump from a load, and it may be refreshed this slowly."""
SKEW_S = 3.0
SKEW_SAMPLES = 3
"""A load step this soon after a jump may be its cause, sampled late."""
JOINT_V_PER_C = 0.6
"""The most that a bad joint is taken to add: 6 mOhm on 100 Ah."""
JOINT_WAIT_S = 480.0
"""How long a jump under a steady load waits for the current to change and tell a joint from a sensor."""
LOADED_WAIT_S = 1800.0
"""How long a jump under a changing load waits for the load to come back to what it was."""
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
    before: Mean | None = None
    """The pack just before the jump."""
    confirmed: bool = False
    witnessed: bool = True
    loaded: bool = False
    """It came while the load was changing."""
    current_a: float = 0.0
    age_s: float = 0.0
    samples: int = 0
    proofs: int = 0
    """Samples on which it stood although no resistance could explain it."""
    agreed_s: float = 0.0


class Jumps:
    """A cell cannot change its voltage without charge moving, and a resistance shows only in step with the current."""

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.errors_v: dict[int, float] = {}
        """How far each suspect cell reads too high."""
        self.confirmed: set[int] = set()
        self._cells = pack.cells
        self._plateau = plateau
        self._joint_ohm = JOINT_V_PER_C / pack.capacity_ah
        self._recent = Recent(pack.capacity_ah)
        self._jumps: dict[int, _Jump] = {}

    @property
    def witnessed(self) -> set[int]:
        """The cells whose jump was seen, not adopted."""
        return {index for index, jump in self._jumps.items() if jump.witnessed}

    def step(self, frame: Frame, motion: Motion) -> None:
        """Take in the next frame."""
        if self._jumps or motion.jumped:
            apart_v = deviations_v(frame.cell_v)
            for index in self._jumps.keys() | motion.jumped.keys():
                if not self._follow(index, frame, motion, self._farthest_v(index, apart_v)):
                    self._jumps.pop(index, None)
            self._publish()
        self._recent.add(frame)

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
            jump = _Jump(float(error_v), float(error_v), confirmed=True, witnessed=False)
            self._jumps[range(self._cells).index(index)] = jump
        self._publish()

    def _publish(self) -> None:
        self.errors_v = {index: jump.size_v for index, jump in self._jumps.items()}
        self.confirmed = {index for index, jump in self._jumps.items() if jump.confirmed}

    def _farthest_v(self, index: int, apart_v: Floats) -> float:
        """How far a cell reads from the others. Two cells on a loose tap are right only when both are."""
        return max((apart_v.item(cell) for cell in (index, *self._partners(index))), key=abs)

    def _partners(self, index: int) -> list[int]:
        """The neighbours whose error is equal and opposite to this cell's."""
        error_v = self.errors_v.get(index, 0.0)
        return [other for other in (index - 1, index + 1) if mirror(error_v, self.errors_v.get(other, 0.0))]

    def _follow(self, index: int, frame: Frame, motion: Motion, apart_v: float) -> bool:
        """Move one cell on by a sample. False once there is nothing left to follow."""
        jump = self._jumps.get(index)
        if jump and jump.confirmed:
            return self._follow_confirmed(jump, index, frame, motion, apart_v)
        lone = math.isnan(apart_v)
        if lone and (motion.busy or frame.current_a is None or math.isnan(frame.cell_v[index])):
            return False
        if jump is None:
            jump_v = motion.jumped[index]
            self._jumps[index] = _Jump(jump_v, jump_v, self._recent.mean(), loaded=motion.busy)
            return not _agrees(apart_v, jump_v, motion)
        jump.age_s += frame.dt_s
        jump.samples += 1
        if jump.samples < SKEW_SAMPLES or jump.age_s < SKEW_S:
            jump.loaded |= motion.busy and jump.witnessed
            jump.current_a = frame.current_a or 0.0
        if jump.loaded and jump.before and self._recent.is_within(jump.samples):
            return self._compare_means(jump, jump.before, index, motion)
        return self._add_change(jump, index, motion) and (jump.loaded or self._settle(jump, frame, motion, apart_v))

    def _add_change(self, jump: _Jump, index: int, motion: Motion) -> bool:
        change_v = motion.alone_v(index)
        jump.size_v += change_v
        wobbles = not motion.busy and abs(change_v) > max(0.75 * motion.floor_v, abs(jump.first_v) / 4)
        if not wobbles and 0.6 < jump.size_v / jump.first_v < 1.6:
            return jump.age_s < LOADED_WAIT_S
        gone = not abs(jump.size_v) >= max(motion.floor_v, abs(jump.first_v) / 4)
        if not jump.loaded:
            jump.first_v, jump.age_s, jump.samples, jump.proofs = jump.size_v, 0.0, 0, 0
        return not gone and jump.age_s < LOADED_WAIT_S

    def _settle(self, jump: _Jump, frame: Frame, motion: Motion, apart_v: float) -> bool:
        """Confirm a jump that came under a steady load, once it has stood and cannot be a joint giving way."""
        if frame.current_a is not None and abs(frame.current_a - jump.current_a) > abs(jump.current_a) / 2:
            jump.proofs += 1
        settled = jump.samples >= SETTLE_SAMPLES and jump.age_s >= (LONE_SETTLE_S if math.isnan(apart_v) else SETTLE_S)
        joint = 0 < -jump.size_v * math.copysign(1, jump.current_a) < self._joint_ohm * abs(jump.current_a)
        jump.confirmed = settled and (not joint or jump.proofs >= SKEW_SAMPLES or jump.age_s >= JOINT_WAIT_S)
        return not (jump.confirmed and _agrees(apart_v, jump.size_v, motion))

    def _compare_means(self, jump: _Jump, before: Mean, index: int, motion: Motion) -> bool:
        """Judge a jump under a changing load by the means before and since, which a late sample hardly moves."""
        since = self._recent.mean()
        if since is None:
            return False
        jump.size_v = shift_v = since.apart_v.item(index) - before.apart_v.item(index)
        slope_v = max(
            self._plateau.steepest_v(volts) for volts in (before.cell_v.item(index), since.cell_v.item(index))
        )
        unexplained_v = abs(shift_v) - slope_v * abs(since.counted_soc - before.counted_soc)
        if not unexplained_v > motion.floor_v or not 0.5 < shift_v / jump.first_v < 2:
            return False
        rise_a = since.current_a - before.current_a
        load_v = max(abs(since.level_v - before.level_v) / 2, self._joint_ohm * rise_a * -math.copysign(1, shift_v))
        proven = unexplained_v > load_v + (motion.floor_v + motion.allowance_v(index)) / 2
        proven = proven or (abs(shift_v) >= LARGE_V and bool(self._partners(index)))
        jump.proofs = jump.proofs + 1 if proven else 0
        jump.confirmed = jump.proofs >= SKEW_SAMPLES and not _agrees(since.apart_v.item(index), shift_v, motion)
        return jump.age_s < LOADED_WAIT_S

    def _follow_confirmed(self, jump: _Jump, index: int, frame: Frame, motion: Motion, apart_v: float) -> bool:
        change_v = motion.alone_v(index)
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


def _agrees(apart_v: float, jump_v: float, motion: Motion) -> bool:
    """Whether a cell this far from the others reads like them, for a jump of this size."""
    return abs(apart_v) < max(motion.floor_v / 2, abs(jump_v) / 4)
