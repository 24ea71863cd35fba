"""Keeps curves of any length in fixed memory, without losing their peaks and dips."""

import math
from collections.abc import Sequence

import numpy as np

from bms_service.arrays import Floats

_SLICES = 1500
_CAPACITY = 6 * _SLICES


class Envelope:
    """Several curves over one rising x that starts at 0.

    When it fills up, each slice of x is cut down to two points: every curve's lowest and highest value there, in
    the order in which they came. Slices only ever double in width, so cutting down again loses nothing more.
    """

    def __init__(self, curves: int) -> None:
        self._x = np.empty(_CAPACITY)
        self._y = np.empty((_CAPACITY, curves))
        self._count = 0

    def add(self, x: float, values: Sequence[float | None]) -> None:
        """Add a point to each curve; None or NaN where it has none."""
        if self._count == _CAPACITY:
            self._thin()
        self._x[self._count], self._y[self._count] = x, values
        self._count += 1

    def curves(self) -> tuple[Floats, Floats]:
        """The x values, and one row of y values for each curve."""
        return self._x[: self._count], self._y[: self._count].T

    def _thin(self) -> None:
        width = 2.0 ** math.ceil(math.log2(max(self._x[-1], 1e-9) / _SLICES))
        starts = np.flatnonzero(np.diff(self._x // width, prepend=-1))
        lengths = np.diff(starts, append=_CAPACITY)
        low, high = np.fmin.reduceat(self._y, starts), np.fmax.reduceat(self._y, starts)
        order = np.arange(_CAPACITY)[:, None]
        low_at, high_at = (
            np.minimum.reduceat(np.where(self._y == extreme.repeat(lengths, axis=0), order, _CAPACITY), starts)
            for extreme in (low, high)
        )
        self._count = count = 2 * starts.size
        self._x[:count] = np.column_stack((self._x[starts], self._x[starts + lengths - 1])).ravel()
        self._y[0:count:2] = np.where(low_at <= high_at, low, high)
        self._y[1:count:2] = np.where(low_at <= high_at, high, low)
