"""Open-circuit voltage as a function of SOC, and back."""

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.profile import Chemistry, OcvTable

SOC_GRID = np.linspace(0, 1, 201)
_WIDEST_BORROWED_GAP_V = 0.1
"""Near empty, slow curves part by far more than hysteresis, and by an amount that no other cell shares."""
_LEAST_SLOPE_V = 1e-4


def rising(volts: Floats) -> Floats:
    """The nearest curve without dips, by pooling each dip with its neighbours; one without dips is left as it is."""
    levels_v: list[float] = []
    counts: list[int] = []
    for level_v in volts.tolist():
        count = 1
        while levels_v and levels_v[-1] > level_v:
            count += counts[-1]
            level_v += (levels_v.pop() - level_v) * counts.pop() / count
        levels_v.append(level_v)
        counts.append(count)
    return np.repeat(np.array(levels_v), counts)


def branches(table: OcvTable, soc: Floats) -> tuple[Floats, Floats]:
    """The charge and the discharge voltage at each SOC."""
    return np.interp(soc, table.soc, table.charge_v), np.interp(soc, table.soc, table.discharge_v)


def branch_volts(table: OcvTable, soc: Floats, branch: Floats | float) -> Floats:
    """The voltage between the branches, from -1 on that of discharge to 1 on that of charge."""
    charge_v, discharge_v = branches(table, soc)
    return (charge_v + discharge_v + branch * (charge_v - discharge_v)) / 2


def complete_table(soc: Floats, charge_v: Floats | None, discharge_v: Floats | None, base: OcvTable) -> OcvTable:
    """A table without dips or crossings. A missing branch lies as far from the other as it does in `base`."""
    gap_v = np.subtract(*branches(base, soc)).clip(0, _WIDEST_BORROWED_GAP_V)
    if charge_v is None and discharge_v is not None:
        charge_v = discharge_v + gap_v
    if discharge_v is None and charge_v is not None:
        discharge_v = charge_v - gap_v
    if charge_v is None or discharge_v is None:
        return base
    upper_v, lower_v = rising(charge_v), rising(discharge_v)
    middle_v = (upper_v + lower_v) / 2
    return OcvTable(
        soc=tuple(soc.round(9).tolist()),
        charge_v=tuple(np.maximum(upper_v, middle_v).round(5).tolist()),
        discharge_v=tuple(np.minimum(lower_v, middle_v).round(5).tolist()),
    )


def chemistry_of(soc: Floats, volts: Floats) -> Chemistry:
    """LFP if the curve has its plateau. Every other cell is nearer to NMC, whose voltage slopes."""
    low_v, high_v = np.interp([0.3, 0.8], soc, volts)
    return "lfp" if 3.0 < low_v <= high_v + 0.01 < 3.5 and high_v - low_v < 0.2 else "nmc"


class OcvCurve:
    """The mean of the two branches, piecewise linear and strictly rising."""

    def __init__(self, table: OcvTable) -> None:
        charge_v, discharge_v = branches(table, SOC_GRID)
        self._tabulate((charge_v + discharge_v) / 2)
        self.half_gap_v = max(0.0, float(np.median(charge_v - discharge_v)) / 2)
        """How far either branch typically lies from the mean."""

    def _tabulate(self, volts: Floats) -> None:
        self._volts = rising(volts) + _LEAST_SLOPE_V * (SOC_GRID - 0.5)
        # Neighbouring points of a measured plateau differ by less than their rounding, so a segment spans several.
        low, high = (SOC_GRID - 0.01).clip(0), (SOC_GRID + 0.01).clip(0, 1)
        self._slope_v = (self.volts(high) - self.volts(low)) / (high - low)

    def volts(self, soc: Floats) -> Floats:
        """The open-circuit voltage."""
        return np.interp(soc, SOC_GRID, self._volts)

    def slope(self, soc: Floats) -> Floats:
        """Volts for each unit of SOC."""
        slope_v: Floats = np.interp(soc, SOC_GRID, self._slope_v)
        return slope_v

    def soc(self, volts: Floats) -> Floats:
        """The SOC at which the cell rests at this voltage."""
        soc: Floats = np.interp(volts, self._volts, SOC_GRID)
        return soc


class LogOcvCurve(OcvCurve):
    """The mean curve as `a0 + a1 s + a2 / s + a3 ln s + a4 ln(1 - s)`, fitted by least squares."""

    _MARGIN = 0.005

    def __init__(self, table: OcvTable) -> None:
        super().__init__(table)
        soc = SOC_GRID.clip(self._MARGIN, 1 - self._MARGIN)
        terms = np.column_stack((np.ones_like(soc), soc, 1 / soc, np.log(soc), np.log1p(-soc)))
        factors = np.linalg.lstsq(terms[1:-1], self._volts[1:-1], rcond=None)[0]
        self._tabulate(terms @ factors)
