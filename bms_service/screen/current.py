"""Decides whether to believe the current, and raises its sensor's alarms."""

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame
from bms_service.screen.motion import Motion
from bms_service.screen.response import Response
from bms_service.screen.spikes import SpikeGate

BLIND_S = 120.0
"""How long the cells may report without a believable current before that is an alarm."""


class CurrentSensor:
    """A reversed or frozen current is withheld, never mended."""

    def __init__(self, pack: Pack, plateau: Plateau, board: AlarmBoard) -> None:
        self.possible_a: float | None = None
        """The reading, unless it is missing or a spike. Whatever its sign, its size may be an overcurrent."""
        self._board = board
        self._cells = pack.cells
        self._gate = SpikeGate(pack)
        self._response = Response(pack, plateau)
        self._read_a: float | None = None

    @property
    def ohm(self) -> float | None:
        """The typical cell's resistance; None until a load step has shown it."""
        return self._response.ohm

    @property
    def believed(self) -> tuple[float | None, float | None]:
        """The current now, and its mean since the previous sample."""
        if self._response.reversed or self._response.frozen:
            return None, None
        return self.possible_a, self._gate.mean_a

    def admit(self, read_a: float | None, frame: Frame, level_v: float) -> float | None:
        """Take in the reading. Returns the current that the voltages may be judged by."""
        self._read_a = read_a
        self.possible_a = self._gate.step(read_a, level_v, frame.step_v, self._response.ohm, frame.dt_s)
        # A lone cell that moves while its current has fallen still is more likely right than the current.
        return None if self._cells == 1 and self._response.is_unusually_still else self.believed[0]

    def judge(self, frame: Frame, motion: Motion) -> None:
        """Compare the reading with what the cells did."""
        response = self._response
        response.step(
            frame, self.possible_a, motion.level_v, max(motion.habits.noise_v, frame.step_v / 3) / self._cells**0.5
        )
        self._board.check_pack("current_sensor_reversed", response.reversed, _describe_reversed)
        self._board.check_pack("current_sensor_stuck", response.frozen or self._gate.blind_s >= BLIND_S, self._describe)

    def skip(self) -> None:
        """The next sample does not follow the last."""
        self._gate.skip()
        self._response.skip()

    def dump(self) -> State:
        """What to keep over a restart."""
        return self._response.dump()

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self._response.load(state)

    def _describe(self) -> str:
        if self._read_a is None:
            return f"The cells report, but there has been no current reading for {self._gate.blind_s:.0f} s."
        if self.possible_a is None:
            return f"The current reads {self._read_a:.6g} A, which the cells' voltages rule out."
        still_s = self._response.still_s
        return f"The current has read exactly {self._read_a:g} A for {still_s:.0f} s, while the cells show load steps."


def _describe_reversed() -> str:
    return "The cells' voltage rises when the reported discharge rises, so the current has the wrong sign."
