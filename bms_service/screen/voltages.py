"""Weighs the checks on the cell voltages against each other, so that one fault gets one name."""

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import Floats, State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.drift import Drift
from bms_service.screen.frame import Frame, without
from bms_service.screen.frozen import Frozen
from bms_service.screen.jumps import Jumps
from bms_service.screen.motion import Motion
from bms_service.screen.noise import Noise
from bms_service.screen.taps import bleeding, open_taps, standing_errors

STANDING_CHECK_S = 10.0
ALL_NOISY_V = 0.012
"""With this much noise on the typical channel, none stands out, and all are named."""
STUCK = "voltage_sensor_stuck"
OPEN_WIRE = "voltage_sensor_open_wire"
OFFSET = "voltage_sensor_offset"
NOISE = "voltage_sensor_noise"
_NAMES = (STUCK, OPEN_WIRE, OFFSET, NOISE)


class VoltageSensors:
    """Says which cells to doubt, and raises their sensors' alarms."""

    def __init__(self, pack: Pack, plateau: Plateau, board: AlarmBoard) -> None:
        self.doubted: set[int] = set()
        self.errors_v: dict[int, float] = {}
        """How far the cells that jumped or drifted read too high."""
        self.taps: list[int] = []
        """The lower cell of each pair whose shared wire is loose."""
        self.recall_s: dict[int, float] = {}
        """The cells found on this sample to have been wrong for a while, and for how long."""
        self._pack = pack
        self._plateau = plateau
        self._board = board
        self._jumps = Jumps(pack, plateau)
        self._noise = Noise()
        self._frozen = Frozen(pack, plateau)
        self._drift = Drift(pack, plateau)
        self._until_standing_s = self._unchecked_s = 0.0
        self._all_noisy = False

    @property
    def sure_errors_v(self) -> dict[int, float]:
        """The errors that have stood long enough for an alarm."""
        sure = self._jumps.confirmed | self._drift.confirmed
        return {index: error_v for index, error_v in self.errors_v.items() if index in sure}

    @property
    def witnessed(self) -> set[int]:
        """The cells whose error was seen to arrive between two samples, as no change in a cell's charge can."""
        return self._jumps.witnessed

    def step(self, frame: Frame, motion: Motion, split: list[int], ohm: float | None, balance_a: Floats | None) -> None:
        """Take in the next frame. `split` are the taps already known to be open."""
        jumps, frozen, drift = self._jumps, self._frozen, self._drift
        thawing = frozen.suspects
        frozen.step(frame, motion, ohm)
        jumps.step(frame, motion)
        found_s = self._look_for_standing_errors(frame)
        self._follow_noise(motion, thawing)
        suspects = frozen.suspects | jumps.errors_v.keys() | self._noise.noisy
        drift.step(frame, without(frame.cell_v, suspects), balance_a, motion)
        self._all_noisy = motion.habits.calm_noise_v > ALL_NOISY_V / (1 + self._all_noisy / 2)
        if suspects or drift.wary or split or self.doubted or self._all_noisy or self._board.is_watching(_NAMES):
            self._name_faults(frame, motion, split, suspects)
            self.recall_s = found_s | frozen.recall_s | drift.recall_s

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._drift.skip()
        self._until_standing_s = 0.0

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"jumps": self._jumps.dump(), "frozen": self._frozen.dump(), "drift": self._drift.dump()}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self._jumps.load(state["jumps"])
        self._frozen.load(state["frozen"])
        self._drift.load(state["drift"])

    def _look_for_standing_errors(self, frame: Frame) -> dict[int, float]:
        """Now and then, look for a tap that came loose unseen. Returns how long its cells may have been wrong."""
        self._until_standing_s -= frame.dt_s
        self._unchecked_s += frame.dt_s
        if self._until_standing_s > 0 or not frame.lowest_v > 0:
            return {}
        self._until_standing_s = STANDING_CHECK_S
        errors_v = standing_errors(frame, self._plateau, self._pack.capacity_ah)
        found_s = dict.fromkeys(errors_v.keys() - self._jumps.errors_v.keys() - self.doubted, self._unchecked_s)
        if errors_v:
            self._jumps.adopt(errors_v)
        if self._plateau.holds(frame.lowest_v) and self._plateau.holds(frame.highest_v):
            self._unchecked_s = 0.0
        return found_s if self._unchecked_s else {}

    def _follow_noise(self, motion: Motion, thawing: set[int]) -> None:
        """Count the jumps that are not a shared wire's, and take those of noisy or thawing cells for what they are."""
        jumped = motion.jumped
        if jumped:
            shared = _cells_of(open_taps(jumped)) - self._noise.noisy | bleeding(jumped, self._pack.cells)
            jumped = {index: jump_v for index, jump_v in jumped.items() if index not in shared}
        self._noise.step(jumped, lambda index: motion.allowance_v(index) > 2 * motion.floor_v)
        if self._noise.noisy or thawing:
            self._jumps.drop((self._noise.noisy | thawing) - self._jumps.confirmed)

    def _name_faults(self, frame: Frame, motion: Motion, split: list[int], suspects: set[int]) -> None:
        jumps, frozen, drift, board = self._jumps, self._frozen, self._drift, self._board
        drifted = {index: error_v for index, error_v in drift.errors_v.items() if index not in frozen.suspects}
        self.errors_v = drifted | {index: v + drifted.get(index, 0.0) for index, v in jumps.errors_v.items()}
        wrong = jumps.confirmed | (drift.confirmed & drifted.keys())
        pairs = open_taps(self.errors_v if self._pack.cells > 2 else jumps.errors_v)
        self.taps = [lower for lower in pairs if {lower, lower + 1} & (wrong | jumps.errors_v.keys())]
        wrong -= _cells_of(pairs + board.raised_indices(OPEN_WIRE)) | bleeding(self.errors_v, self._pack.cells)
        noisy = range(self._pack.cells) if self._all_noisy else self._noise.noisy
        board.check_indices(STUCK, frozen.confirmed, self._describe_stuck)
        board.check_indices(OPEN_WIRE, self.taps + split, self._describe_tap)
        board.check_indices(OFFSET, wrong, self._describe_offset)
        board.check_indices(NOISE, noisy, lambda index: self._describe_noise(index, motion))
        # A few millivolts matter only on the plateau.
        wary = {index for index in drift.wary if self._plateau.holds(frame.cell_v[index])}
        self.doubted = suspects | drifted.keys() | wary | _cells_of(split + board.raised_indices(OPEN_WIRE))

    def _describe_stuck(self, index: int) -> str:
        volts, still_s = self._frozen.confirmed[index], self._frozen.still_s(index)
        return f"Cell {index + 1} has read exactly {volts:.3f} V for {still_s:.0f} s, while it should have moved."

    def _describe_tap(self, lower: int) -> str:
        if lower not in self.taps:
            return f"The voltages of cells {lower + 1} and {lower + 2} both show on one of their channels."
        own, above = _off_by(self.errors_v[lower]), _off_by(self.errors_v[lower + 1])
        return f"Cell {lower + 1} reads {own} and cell {lower + 2} {above}, so the wire that they share is loose."

    def _describe_offset(self, index: int) -> str:
        off_by = _off_by(self.errors_v[index])
        if index in self._jumps.confirmed:
            return f"Cell {index + 1} jumped to read {off_by}, and neither charge nor load explains it."
        return f"Cell {index + 1} has drifted to read at least {off_by}, more than the charge moved can explain."

    def _describe_noise(self, index: int, motion: Motion) -> str:
        size_v = self._noise.size_v(index) if index in self._noise.noisy else 2 * motion.habits.noise_v
        return f"Cell {index + 1} jumps to and fro by about {1000 * size_v:.0f} mV between samples."


def _cells_of(taps: list[int]) -> set[int]:
    return {lower + side for lower in taps for side in (0, 1)}


def _off_by(error_v: float) -> str:
    return f"{1000 * abs(error_v):.0f} mV {'high' if error_v > 0 else 'low'}"
