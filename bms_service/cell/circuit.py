"""A profile's resistances, time constants and efficiency at any SOC, current and temperature."""

from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.curves import SOC_GRID
from bms_service.cell.profile import CellProfile, CircuitTable, Direction

ROOM_C = 25.0
_GROWTH_PER_K = 0.03
"""Beyond the temperatures that a profile covers, resistance grows by this share for each kelvin colder."""
_MOST_GROWTH = 1.5
_BARELY_A = 1e-12


class CircuitValues(NamedTuple):
    """R0 and the RC pairs. The pairs lie along the last axis, the fastest first."""

    r0_ohm: Floats
    r_ohm: Floats
    tau_s: Floats


class Circuit:
    """The circuit of one cell of `capacity_ah`, with one RC pair or two.

    Between a profile's points the values follow a spline over SOC, and change geometrically with current and
    temperature. With `averaged`, one set stands for every SOC, current and direction.
    """

    def __init__(self, profile: CellProfile, capacity_ah: float, pairs: int = 2, *, averaged: bool = False) -> None:
        ratio = profile.size_ratio(capacity_ah)
        tables = [table for table in profile.circuits if table.pairs == pairs] or list(profile.circuits)
        self.pairs = pairs
        temperatures_c = sorted({table.temperature_c for table in tables})
        sizes_a = np.array(sorted({_BARELY_A} | {table.current_a for table in tables if table.current_a}))
        logs = np.array(
            [_by_current([t for t in tables if t.temperature_c == c], sizes_a, pairs) for c in temperatures_c]
        )
        if averaged:
            usual = (SOC_GRID >= 0.1) & (SOC_GRID <= 0.9)
            logs[:] = logs[:, :, usual].mean(axis=(1, 2), keepdims=True)
        is_ohm = np.arange(1 + 2 * pairs) <= pairs
        logs -= np.log(ratio) * is_ohm
        self._currents_a = np.concatenate((-sizes_a[::-1], sizes_a)) * ratio
        span_k = _MOST_GROWTH / _GROWTH_PER_K
        self._temperatures_c = np.array([temperatures_c[0] - span_k, *temperatures_c, temperatures_c[-1] + span_k])
        # Resistance falls ever more slowly with heat.
        self._logs = np.concatenate((logs[:1] + _MOST_GROWTH * is_ohm, logs, logs[-1:] - _MOST_GROWTH / 3 * is_ohm))

    def at(self, soc: Floats | float, current_a: Floats | float, temperature_c: Floats | float) -> CircuitValues:
        """The values in one condition, or in many: the arguments broadcast."""
        column = (np.minimum(np.maximum(soc, 0.0), 1.0) * (SOC_GRID.size - 1) + 0.5).astype(np.intp)
        t, warmer = _place(temperature_c, self._temperatures_c)
        i, higher = _place(current_a, self._currents_a)
        logs = self._logs
        cold = logs[t, i, column] * (1 - higher) + logs[t, i + 1, column] * higher
        warm = logs[t + 1, i, column] * (1 - higher) + logs[t + 1, i + 1, column] * higher
        values = np.exp(cold + (warm - cold) * warmer)
        return CircuitValues(values[..., 0], values[..., 1 : 1 + self.pairs], values[..., 1 + self.pairs :])


class Efficiency:
    """The coulombic efficiency of one cell of `capacity_ah`."""

    def __init__(self, profile: CellProfile, capacity_ah: float) -> None:
        table = profile.efficiency
        sizes_a = np.array(table.current_a) * profile.size_ratio(capacity_ah) + _BARELY_A
        self._currents_a = np.concatenate((-sizes_a[::-1], sizes_a))
        self._values = np.array(table.charge[::-1] + table.discharge)

    def at(self, current_a: Floats | float) -> Floats:
        """Charge stored or spent for each unit that passes the terminals."""
        return np.asarray(np.interp(current_a, self._currents_a, self._values))


def _place(value: Floats | float, axis: Floats) -> tuple[np.ndarray, Floats]:
    """The index of the point below `value`, and how far it lies towards the next, ready to broadcast."""
    place = np.asarray(np.interp(value, axis, np.arange(axis.size)))
    below = np.minimum(place.astype(np.intp), axis.size - 2)
    return below, (place - below)[..., None]


def _by_current(tables: list[CircuitTable], sizes_a: Floats, pairs: int) -> Floats:
    """Log values [current, SOC, value] at one temperature, from the largest charge to the largest discharge."""

    def one_way(direction: Direction) -> Floats:
        chosen = [table for table in tables if table.direction == direction]
        chosen = chosen or [table for table in tables if table.direction is None] or tables
        by_size = {table.current_a or 0.0: _over_soc(table, pairs) for table in chosen}
        known_a = sorted(by_size)
        weights = np.array([np.interp(sizes_a, known_a, row) for row in np.eye(len(known_a))])
        return np.tensordot(weights, np.array([by_size[size_a] for size_a in known_a]), (0, 0))

    return np.concatenate((one_way("charge")[::-1], one_way("discharge")))


def _over_soc(table: CircuitTable, pairs: int) -> Floats:
    """Log values [SOC, value] of one table, in the order R0, the pairs' resistances, their time constants."""
    r0, r1, tau1 = np.array((table.r0_ohm, table.r1_ohm, table.tau1_s))
    if table.pairs == 1:
        # A second pair too small to matter lets a 2 RC method run on a 1 RC profile.
        values = (r0, r1, tau1) if pairs == 1 else (r0, r1, r1 * 1e-3, tau1, tau1 * 10)
    else:
        r2, tau2 = np.array((table.r2_ohm, table.tau2_s))
        # Merged, two pairs keep their settled voltage and their first slope.
        values = (r0, r1 + r2, (r1 + r2) / (r1 / tau1 + r2 / tau2)) if pairs == 1 else (r0, r1, r2, tau1, tau2)
    return _spline(np.array(table.soc), np.log(np.column_stack(values)))


def _spline(soc: Floats, values: Floats) -> Floats:
    """A cubic through the points that never overshoots them (Fritsch and Butland), level beyond the ends."""
    if soc.size == 1:
        return np.repeat(values, SOC_GRID.size, axis=0)
    widths = np.diff(soc)[:, None].clip(1e-9)
    secants = np.diff(values, axis=0) / widths
    product, total = secants[:-1] * secants[1:], secants[:-1] + secants[1:]
    slopes = np.zeros_like(values)
    np.divide(2 * product, total, out=slopes[1:-1], where=product > 0)
    k = (np.searchsorted(soc, SOC_GRID) - 1).clip(0, soc.size - 2)
    x = ((SOC_GRID - soc[k])[:, None] / widths[k]).clip(0, 1)
    bend = (slopes[k] - secants[k]) * (1 - x) - (slopes[k + 1] - secants[k]) * x
    spline: Floats = values[k] + widths[k] * x * (secants[k] + (1 - x) * bend)
    return spline
