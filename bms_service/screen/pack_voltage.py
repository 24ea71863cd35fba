"""Checks the sum of the cells against the voltage measured across the pack."""

import math

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import State
from bms_service.pack import Pack
from bms_service.screen.frame import Frame

CALIBRATION = 0.01
"""The share by which two healthy meters may always differ."""
TOLERANCE = 0.004
"""The share by which they may stray from that."""
STEP_V = 0.1
"""The usual resolution of a pack voltage."""
WIRING_V_PER_C = 0.03
"""For each cell: what links, fuse and switch may drop outside the cells' sense wires."""
MEAN_S = 60.0
LEARN_S = 86400.0


class PackVoltage:
    """Raises `voltage_sensor_offset` for the pack. It sees an error that all channels share."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self._pack = pack
        self._board = board
        self._usual: float | None = None
        self._sums = [0.0, 0.0, 0.0]
        self._summed_s = 0.0
        self._samples = 0

    def step(self, frame: Frame, pack_v: float | None, all_believed: bool) -> None:
        """Take in the next frame. A cell that is doubted already has its own alarm."""
        if pack_v is None or not all_believed:
            return
        cells_v = float(frame.cell_v.sum())
        # Far less than the cells give is the outer side of an open switch, and far more a no-value code.
        if not cells_v / 2 < pack_v < cells_v * 2:
            return
        load_c = 1.0 if frame.current_a is None else abs(frame.current_a) / self._pack.capacity_ah
        self._sums = [total + new for total, new in zip(self._sums, (pack_v, cells_v, load_c), strict=True)]
        self._samples += 1
        self._summed_s += frame.dt_s
        if self._summed_s >= MEAN_S and self._samples >= 5:
            pack_v, cells_v, load_c = (total / self._samples for total in self._sums)
            self._compare(pack_v, cells_v, load_c, frame.step_v)
            self._sums, self._samples, self._summed_s = [0.0, 0.0, 0.0], 0, 0.0

    def remainder_v(self, frame: Frame, pack_v: float | None) -> tuple[float, float]:
        """The least and the most that the pack voltage leaves for the cells without a reading; NaN if unknown."""
        known_v = float(frame.cell_v[frame.cell_v > 0].sum())
        if pack_v is None or not known_v * (1 - 2 * CALIBRATION) - STEP_V < pack_v < known_v + 6 or not known_v:
            return math.nan, math.nan
        load_c = abs(frame.current_a or 0.0) / self._pack.capacity_ah
        doubt_v = CALIBRATION * pack_v + self._tolerance_v(pack_v, load_c, frame.step_v)
        return pack_v - known_v - doubt_v, pack_v - known_v + doubt_v

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"usual": self._usual}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self._usual = None if state["usual"] is None else float(state["usual"])

    def _tolerance_v(self, pack_v: float, load_c: float, step_v: float) -> float:
        return TOLERANCE * pack_v + STEP_V + self._pack.cells * (step_v / 2 + WIRING_V_PER_C * load_c)

    def _compare(self, pack_v: float, cells_v: float, load_c: float, step_v: float) -> None:
        tolerance_v = self._tolerance_v(pack_v, load_c, step_v)
        share = min(max(pack_v / cells_v - 1, -CALIBRATION), CALIBRATION)
        usual = share if self._usual is None else self._usual
        differs = min(abs(pack_v - cells_v), abs(pack_v - cells_v * (1 + usual))) > tolerance_v
        self._usual = usual if differs else usual + (share - usual) * min(self._summed_s / LEARN_S, 1.0)
        self._board.check_pack(
            "voltage_sensor_offset",
            differs,
            lambda: f"The cells add up to {cells_v:.2f} V, but the pack reads {pack_v:.2f} V.",
        )
