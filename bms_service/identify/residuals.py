"""How well a profile predicts the voltage of a log, open loop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.circuit import Circuit
from bms_service.cell.curves import OcvCurve, branch_volts
from bms_service.cell.models import RcModel, TheveninModel, predict
from bms_service.cell.profile import CellProfile
from bms_service.identify.placement import PlacedLog

TWO_RC, IMPROVED, CLASSIC = "2 RC, both branches", "improved Thevenin", "classic Thevenin"
LEAST_SOC = 0.1
"""Errors are counted above this SOC, as in the main paper."""


class Errors(NamedTuple):
    """Statistics of the size of the error."""

    max_mv: float
    mean_mv: float
    std_mv: float


@dataclass(frozen=True)
class LogFit:
    """A log beside what each model makes of it."""

    placed: PlacedLog
    predicted_v: dict[str, Floats]

    @classmethod
    def of(cls, profile: CellProfile, placed: PlacedLog) -> "LogFit":
        """Run the profile's models through the log."""
        capacity_ah, drive, soc = placed.capacity_ah, placed.drive, placed.soc
        drop_v = predict(RcModel(OcvCurve(profile.ocv), Circuit(profile, capacity_ah)), drive, soc).drop_v
        predicted_v = {
            TWO_RC: branch_volts(profile.ocv, soc, drive.branch) - drop_v,
            IMPROVED: predict(TheveninModel(profile, capacity_ah), drive, soc).voltage_v,
            CLASSIC: predict(TheveninModel(profile, capacity_ah, classic=True), drive, soc).voltage_v,
        }
        return cls(placed, predicted_v)

    def errors(self, model: str) -> Errors:
        """The error above `LEAST_SOC`, or throughout if the log never gets there."""
        counted = self.placed.soc > LEAST_SOC
        miss_v = (self.predicted_v[model] - self.placed.log.voltage_v)[counted if counted.any() else ~counted]
        size_mv = 1000 * np.abs(miss_v)
        return Errors(float(size_mv.max()), float(size_mv.mean()), float(size_mv.std()))
