"""The quantities that are learned for each cell, relative to the pack's typical cell."""

import numpy as np

LEAD, EXCESS, LEAK, OFFSET, OHMIC, POLAR, SHIFTS = range(7)
"""A cell's SOC exceeds the typical one by LEAD + EXCESS * depth. So LEAD is its lead at full, and its capacity is
the typical one over 1 - EXCESS. LEAK is SOC lost a day. OFFSET is in volts, OHMIC and POLAR are in volts per C.

From SHIFTS on there is one state for each of the ZONES: how far the curve is misplaced there, in standard
deviations. That error returns on every pass, so without these states it would be taken for proof.
"""
ZONES = np.array([0.1, 0.35, 0.7, 0.95])

WIDE = np.array([0.06, 0.10, 0.003, 0.006, 0.02, 0.02, *np.ones(ZONES.size)])
"""The standard deviation of each state before anything is known."""
DAILY_DRIFT = np.array([1e-3, 5e-4, 1e-4, 3e-4, 2e-3, 2e-3, *np.full(ZONES.size, 0.1)])
"""The standard deviation of each state's change in a day."""
ALL = np.arange(WIDE.size)
