"""Medians for small arrays, where numpy's own cost ten times as much, and the checked reading of saved numbers."""

import numpy as np

from bms_service.arrays import Floats

LARGEST_SAVED = 1e15


def median(values: Floats) -> float:
    """The median of values that hold no NaN."""
    ordered = np.sort(values)
    return float(ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2


def column_medians(rows: Floats) -> Floats:
    """Each column's median, leaving out NaN; NaN where there is nothing else."""
    ordered, count = np.sort(rows, axis=0), (rows == rows).sum(axis=0)
    columns = np.arange(rows.shape[1])
    medians: Floats = (ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2
    return medians


def weighted_median(values: Floats, weights: Floats) -> float:
    """The value with half of the weight to either side, interpolated so that it never jumps."""
    order = values.argsort()
    weights = weights[order]
    below = weights.cumsum()
    return float(np.interp(below[-1] / 2, below - weights / 2, values[order]))


def saved_array(values: object, *shape: int, gaps: bool = False) -> Floats:
    """An array from saved state. With `gaps`, None stands for NaN. Raises ValueError if it does not fit."""
    array = np.array(values, dtype=np.float64).reshape(shape)
    if not ((abs(array) < LARGEST_SAVED) | (gaps & np.isnan(array))).all():
        raise ValueError("a saved number is missing or out of range")
    return array


def saved_number(value: object) -> float:
    """One number from saved state."""
    return float(saved_array(value))
