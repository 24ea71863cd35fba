"""How fast a cell's voltage can move with charge."""

import numpy as np

from bms_service.cell.profile import OcvTable

MARGIN_V = 0.02
"""Real cells, and their sensors, lie this far from a profile's curves."""
LEAST_SLOPE_V = 0.4
"""Volts per unit of SOC on the steps of the LFP plateau, which a measured curve may have smoothed away."""
KNEE_SLOPE = 500.0
"""In a knee, the slope grows by at most this much for each volt beyond the plateau."""


class Plateau:
    """The voltages between the knees at empty and full. Series cells move alike there, whatever their SOC."""

    def __init__(self, ocv: OcvTable) -> None:
        grid = np.linspace(0.1, 0.95, 18)
        charge_v, discharge_v = np.interp(grid, ocv.soc, ocv.charge_v), np.interp(grid, ocv.soc, ocv.discharge_v)
        slopes_v = np.diff([charge_v, discharge_v]) / (grid[1] - grid[0])
        self.low_v = float(discharge_v[0]) + MARGIN_V
        self.high_v = float(charge_v[-1]) - MARGIN_V
        self.slope_v = max(float(slopes_v.max()), LEAST_SLOPE_V)
        """The steepest slope on the plateau, in volts per unit of SOC."""
        self.slope_spread_v = max(float(np.ptp(slopes_v)), LEAST_SLOPE_V)
        """The most that two cells' slopes differ there."""

    def holds(self, volts: float) -> bool:
        """Whether this voltage is on the plateau."""
        return self.low_v <= volts <= self.high_v

    def steepest_v(self, volts: float) -> float:
        """The steepest that the curve can be for a cell at this voltage, in volts per unit of SOC."""
        return self.slope_v + KNEE_SLOPE * max(self.low_v - volts, volts - self.high_v, 0.0)
