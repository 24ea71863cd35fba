"""The alarms on cell health and on the current sensor's offset."""

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import Flags, Floats
from bms_service.assess.health import SURE_SIGMAS, TypicalCapacity
from bms_service.assess.neighbours import Differences
from bms_service.assess.resistance import Resistances
from bms_service.estimators.base import Z95, Parameters
from bms_service.pack import Pack

KEEP = 0.7
"""An active alarm holds until its measure falls below this share of the threshold."""
WEAK_SHARE = 0.08
"""A cell is weak once it surely lacks this share of the typical capacity."""
WORN_SHARE = 0.2
"""The pack is worn once its typical cell surely lacks this share of the nominal capacity."""
JOINT_V_PER_C, JOINT_SHARES = 0.04, (0.2, 0.35)
"""Extra resistance is high from this drop at 1 C, kept between these shares of the typical resistance."""
DAILY_LOSS, LEAST_LAG = 0.001, 0.01
"""Self-discharge is high from this share of the capacity a day, once the cell has fallen this far behind."""
OFFSET_C = 0.003
"""A current offset is large from this C-rate, which miscounts 7 points of SOC a day."""


class Verdicts:
    """Raises and clears the alarms that rest on days of evidence."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self._pack = pack
        self._board = board

    def check_capacity(self, differences: Differences, typical: TypicalCapacity, blind: Flags) -> None:
        """`cell_capacity_low` for a cell well below its neighbours, or for the pack when all are worn."""
        ratio, nominal_ah = differences.capacity_ratio, self._pack.capacity_ah
        # Of two cells the better one is the yardstick, not their mean.
        yardstick = np.sort(ratio)[ratio.size // 2]
        active = self._active("cell_capacity_low")
        weak = 1 - (ratio + Z95 * differences.capacity_sigma) / yardstick > WEAK_SHARE * _easing(active)
        self._board.check_cells(
            "cell_capacity_low",
            np.where(blind, active, weak),
            lambda i: f"Cell {i + 1} holds {typical.ah * ratio[i]:.3g} Ah, the others {typical.ah * yardstick:.3g} Ah.",
        )
        lacking = 1 - (typical.ah + Z95 * typical.sigma_ah) / nominal_ah
        self._board.check_pack(
            "cell_capacity_low",
            lacking > WORN_SHARE * self._pack_easing("cell_capacity_low"),
            lambda: f"The cells hold {typical.ah:.3g} Ah of {nominal_ah:g} Ah. First check the capacity setting.",
        )

    def check_resistance(self, resistances: Resistances, differences: Differences, blind: Flags) -> None:
        """`cell_resistance_high` for resistance beyond what a cell's smaller capacity explains."""
        typical_ohm, extra_ohm = resistances.typical_ohm, resistances.extra_ohm
        explained_ohm = typical_ohm * np.maximum(1 / differences.capacity_ratio - 1, 0)
        least, most = JOINT_SHARES
        high_ohm = min(max(JOINT_V_PER_C / self._pack.capacity_ah, least * typical_ohm), most * typical_ohm)
        active = self._active("cell_resistance_high")
        high = extra_ohm - explained_ohm - Z95 * resistances.sigma_ohm > high_ohm * _easing(active)
        self._board.check_cells(
            "cell_resistance_high",
            np.where(blind, active, high),
            lambda i: (
                f"Cell {i + 1} has {1e3 * (typical_ohm + extra_ohm[i]):.3g} mOhm, "
                f"its neighbours {1e3 * typical_ohm:.3g} mOhm."
            ),
        )

    def check_self_discharge(self, differences: Differences, typical: TypicalCapacity, blind: Flags) -> None:
        """`cell_self_discharge`. A cell that is ahead may be losing its charge to an unreported balancer."""
        loss, sigma = differences.daily_loss, differences.daily_loss_sigma
        active = self._active("cell_self_discharge")
        easing = _easing(active)
        losing = (loss > easing * np.maximum(DAILY_LOSS, SURE_SIGMAS * sigma)) & (
            active | (differences.lead + Z95 * differences.lead_sigma < -LEAST_LAG)
        )
        self._board.check_cells(
            "cell_self_discharge",
            np.where(blind, active, losing),
            lambda i: f"Cell {i + 1} loses {loss[i] * typical.ah:.2g} Ah a day more than its neighbours.",
        )

    def check_offset(self, parameters: Parameters) -> None:
        """`current_sensor_offset` once the estimator is sure of a large one."""
        offset_a = parameters.current_offset_a
        least_a = max(OFFSET_C * self._pack.capacity_ah, SURE_SIGMAS * parameters.current_offset_sigma_a)
        self._board.check_pack(
            "current_sensor_offset",
            abs(offset_a) > least_a * self._pack_easing("current_sensor_offset"),
            lambda: f"The current sensor reads {offset_a:+.2g} A at true zero; the SOC allows for that.",
        )

    def _active(self, name: str) -> Flags:
        active = np.zeros(self._pack.cells, dtype=np.bool_)
        active[[event.cell - 1 for event in self._board.active if event.alarm == name and event.cell]] = True
        return active

    def _pack_easing(self, name: str) -> float:
        return KEEP if any(event.alarm == name and event.cell is None for event in self._board.active) else 1.0


def _easing(active: Flags) -> Floats:
    return np.where(active, KEEP, 1.0)
