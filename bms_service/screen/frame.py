"""A sample on its way through the screen's checks."""

from dataclasses import dataclass

import numpy as np

from bms_service.arrays import Floats


@dataclass(slots=True)
class Frame:
    """The readings that are physically possible, and so worth comparing."""

    dt_s: float
    cell_v: Floats
    """NaN where there is no reading, or the balancer disturbs it."""
    lowest_v: float
    highest_v: float
    """Like `lowest_v`, NaN when no cell has a reading."""
    step_v: float
    """The resolution of the voltages."""
    current_a: float | None = None
    """None when missing or doubted."""

    @classmethod
    def of(cls, dt_s: float, cell_v: Floats, step_v: float) -> "Frame":
        """The frame of voltages that may have NaN among them."""
        return cls(dt_s, cell_v, float(np.fmin.reduce(cell_v)), float(np.fmax.reduce(cell_v)), step_v)


def typical(values: Floats) -> Floats:
    """The middle value along the last axis, leaving out NaN. That axis is kept, with length 1."""
    known = np.count_nonzero(values == values, axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(values), known // 2, axis=-1)


def deviations_v(cell_v: Floats) -> Floats:
    """How far each cell reads above the others. NaN for a cell that has none to be compared with."""
    known = ~np.isnan(cell_v)
    match np.count_nonzero(known):
        case 1:
            return np.full_like(cell_v, np.nan)
        case 2:
            return 2 * cell_v - float(cell_v[known].sum())
        case _:
            return cell_v - typical(cell_v)


def without(cell_v: Floats, indices: set[int]) -> Floats:
    """The voltages, with NaN for these cells."""
    if not indices:
        return cell_v
    rest_v = cell_v.copy()
    rest_v[list(indices)] = np.nan
    return rest_v
