"""Patterns across neighbouring cells, which share a sense wire."""

import numpy as np

from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame, deviations_v

LIKENESS = 0.75
"""The smaller of two errors over the larger, for them to count as equal."""
STANDING_SOC = 0.15
"""Two neighbours are not taken to be this far above and below the rest, by equal amounts."""
SPREAD_V_PER_C = 0.05
MOST_BLEED_V = 0.1


def open_taps(errors_v: dict[int, float]) -> list[int]:
    """The lower cell of each pair with equal and opposite errors: the wire between them is what moved."""
    taps: list[int] = []
    for index in sorted(errors_v):
        if index - 1 not in taps[-1:] and mirror(errors_v[index], errors_v.get(index + 1, 0.0)):
            taps.append(index)
    return taps


def bleeding(errors_v: dict[int, float], cells: int) -> set[int]:
    """Cells that show a balancer which the BMS does not report: one reads low, each neighbour half as much high."""
    found: set[int] = set()
    for index, error_v in errors_v.items():
        near = [other for other in (index - 1, index + 1) if 0 <= other < cells]
        if near and -MOST_BLEED_V < error_v < 0 and all(0.3 < errors_v.get(n, 0) / -error_v < LIKENESS for n in near):
            found.update(near, [index])
    return found


def standing_errors(frame: Frame, plateau: Plateau, capacity_ah: float) -> dict[int, float]:
    """The errors of pairs whose tap was loose from the start, or came loose too slowly for a jump."""
    least_v = plateau.slope_v * STANDING_SOC + frame.step_v + SPREAD_V_PER_C * abs(frame.current_a or 0) / capacity_ah
    if not frame.highest_v - frame.lowest_v > 2 * least_v:
        return {}
    apart_v = deviations_v(frame.cell_v)
    sizes_v = np.sort(abs(apart_v[~np.isnan(apart_v)]))
    if sizes_v.size < 3 or not plateau.holds(float(np.nanmax(frame.cell_v - apart_v))):
        return {}
    least_v = max(least_v, 8 * sizes_v.item((sizes_v.size - 2) // 2))
    errors_v = {index: apart_v.item(index) for index in (abs(apart_v) > least_v).nonzero()[0].tolist()}
    return {index: errors_v[index] for lower in open_taps(errors_v) for index in (lower, lower + 1)}


def mirror(one_v: float, other_v: float) -> bool:
    """Whether two errors are equal and opposite."""
    return one_v * other_v < 0 and LIKENESS < abs(one_v / other_v) < 1 / LIKENESS
