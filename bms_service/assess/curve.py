"""Where on its voltage curve a typical cell of the pack stands, and so what its neighbours should read."""

import math

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.curves import SOC_GRID, branches
from bms_service.cell.profile import CellProfile

HYSTERESIS_SOC = 0.04
"""Moving this much SOC takes a cell most of the way to the other branch."""
OVERRUN_V = 20.0
"""Volts for each unit of SOC by which the voltage is taken to run on beyond full and empty."""
STEEPEST_V = 1.0
"""The slope, in volts for each unit of SOC, to which the knees are eased."""
OWN_CURVE_ERROR = (0.015, 0.012)
GENERIC_CURVE_ERROR = (0.03, 0.025)
"""How far a curve's features may lie from those of the real cell: in SOC, and in volts."""
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_PLACES = np.linspace(-0.01, 1.01, 409)
_GRID = np.array([-1.0, *SOC_GRID, 2.0])
_WIDTHS = np.diff(_GRID)


class PackCurve:
    """The voltage curve that all cells follow at present, between the two branches.

    Cells are compared on an eased copy whose knees are straight. There an error of SOC costs as much wherever it is
    made, while on the true curve a point too many near full outweighs all else.
    """

    def __init__(self, profile: CellProfile) -> None:
        charge_v, discharge_v = branches(profile.ocv, SOC_GRID)
        middle_v = (charge_v + discharge_v) / 2
        self._middle_v = np.array([middle_v[0] - OVERRUN_V, *middle_v, middle_v[-1] + OVERRUN_V])
        self._half_gap_v = np.pad(charge_v - middle_v, 1, mode="edge")
        self.generic = profile.generic_curves
        self._error_soc, self.error_v = GENERIC_CURVE_ERROR if self.generic else OWN_CURVE_ERROR
        self._branch = 0.0
        self.move(0.0)

    def move(self, drawn: float) -> None:
        """Follow the hysteresis through a change of SOC (positive on discharge)."""
        self._branch += (self._branch + math.copysign(1, drawn)) * math.expm1(-abs(drawn) / HYSTERESIS_SOC)
        self._volts = np.maximum.accumulate(self._middle_v + self._branch * self._half_gap_v)
        self._eased_v = np.zeros(_GRID.size)
        np.minimum(self._volts[1:] - self._volts[:-1], STEEPEST_V * _WIDTHS).cumsum(out=self._eased_v[1:])

    def volts(self, soc: Floats) -> Floats:
        """The voltage without load."""
        return np.interp(soc, _GRID, self._volts)

    def soc(self, volts: Floats) -> Floats:
        """The SOC at which the curve has this voltage."""
        soc: Floats = np.interp(volts, self._volts, _GRID)
        return soc

    def eased_at(self, soc: Floats) -> Floats:
        """The eased curve."""
        return np.interp(soc, _GRID, self._eased_v)

    def rise(self, places: Floats, ahead: Floats) -> Floats:
        """How much higher the eased curve is, on average, this much SOC ahead of the places."""
        total_v: Floats = self.eased_at(places[:, None, None] + ahead).sum(axis=0) - self.eased_at(places).sum()
        return total_v / places.size

    def ease(self, volts: Floats) -> Floats:
        """What a voltage on the true curve is on the eased one."""
        return np.interp(volts, self._volts, self._eased_v)

    def places(self, soc: float, soc_sigma: float, rest_v: float, rest_sigma_v: float) -> Floats:
        """Five equally likely places on the curve for a cell, given its estimated SOC and its voltage without load.

        The SOC has heavy tails, so that a plain knee overrules an estimator that is sure and wrong.
        """
        # Every curve has its upper knee at full, so it cannot be far out of place there.
        error_soc = self._error_soc * min(0.3 + 4 * max(1 - soc, 0), 1)
        off_soc = (_PLACES - soc) / math.hypot(soc_sigma, error_soc)
        off_v = (self.volts(_PLACES) - rest_v) / math.hypot(rest_sigma_v, self.error_v)
        weights = (1 + off_soc**2 / 5) ** -3 * (1 + off_v**2 / 11) ** -6
        below = weights.cumsum()
        places: Floats = np.interp(_QUANTILES * below[-1], below - weights / 2, _PLACES)
        return places
