"""The OCV branches: traced from slow sweeps, or else bent from generic ones to fit the logs."""

from collections.abc import Sequence

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.circuit import Circuit
from bms_service.cell.curves import SOC_GRID, OcvCurve, branch_volts, branches, complete_table
from bms_service.cell.models import RcModel, predict
from bms_service.cell.profile import CellProfile, OcvTable
from bms_service.identify.capacity import best_sweeps
from bms_service.identify.ends import Sweep
from bms_service.identify.placement import PlacedLog

SLOW_C = 1 / 8
_SMOOTHING_SOC = 0.002
_KNOTS = np.array([0, 0.01, 0.025, *np.arange(0.05, 0.951, 0.05), 0.975, 0.99, 1])
_REST_ERROR_V = 0.003
_DROP_ERROR = 0.5
_SOC_ERROR = 0.005
_INDEPENDENT_S = 300.0
_BEND_V, _GAP_CHANGE_V, _KINK_V = 0.1, 0.01, 0.02
"""How far a cell's curve may be expected to lie from the generic one, in its mean, its gap and from knot to knot."""


def slow_sweeps(sweeps: Sequence[Sweep], *, discharging: bool) -> list[Sweep]:
    """The sweeps in one direction that trace the OCV best."""
    slow = [sweep for sweep in sweeps if sweep.steady and sweep.current_a <= SLOW_C * sweep.charge_ah]
    return best_sweeps([sweep for sweep in slow if sweep.discharging == discharging])


def trace_branch(sweeps: Sequence[Sweep]) -> Floats | None:
    """The mean voltage of the sweeps at each point of the SOC grid, each scaled to its own charge."""
    return np.mean([_trace(sweep) for sweep in sweeps], axis=0) if sweeps else None


def _trace(sweep: Sweep) -> Floats:
    log, rows = sweep.log, sweep.rows
    done = np.abs(log.out_ah[rows] - log.out_ah[rows.start]) / sweep.charge_ah
    loaded = log.current_a[rows] * (1 if sweep.discharging else -1) > 0.1 * sweep.current_a
    done, volts = np.maximum.accumulate(done[loaded]), log.voltage_v[rows][loaded]
    # The median of a narrow stretch takes out noise and glitches; it narrows to nothing at the steep ends.
    reach = np.minimum(_SMOOTHING_SOC, np.minimum(SOC_GRID, 1 - SOC_GRID) / 10)
    near_v = np.interp(SOC_GRID + reach * np.linspace(-1, 1, 41)[:, None], done, volts)
    curve_v: Floats = np.median(near_v, axis=0)
    return curve_v[::-1] if sweep.discharging else curve_v


def bend_to_logs(profile: CellProfile, placed: Sequence[PlacedLog]) -> OcvTable:
    """Shift the profile's branches by what its circuit leaves unexplained. Rests count most, heavy load least."""
    size = _KNOTS.size
    kinks = np.diff(np.eye(size), axis=0) * (np.diff(_KNOTS)[:, None] / 0.05).clip(0, 1) ** 2 / _KINK_V
    gram = np.kron(np.eye(2), kinks.T @ kinks) + np.diag(np.repeat([_BEND_V**-2, _GAP_CHANGE_V**-2], size))
    moment = np.zeros(2 * size)
    for one in placed:
        model = RcModel(OcvCurve(profile.ocv), Circuit(profile, one.capacity_ah))
        drop_v, branch = predict(model, one.drive, one.soc).drop_v, np.asarray(one.drive.branch)
        miss_v = one.log.voltage_v + drop_v - branch_volts(profile.ocv, one.soc, branch)
        variance = _REST_ERROR_V**2 + (_DROP_ERROR * drop_v) ** 2 + (_SOC_ERROR * model.curve.slope(one.soc)) ** 2
        weight = np.minimum(one.log.dt_s / _INDEPENDENT_S, 1) / variance
        for rows in np.array_split(np.arange(miss_v.size), miss_v.size // 50_000 + 1):
            shares = _knot_shares(one.soc[rows])
            terms = np.hstack((shares, shares * branch[rows, None]))
            gram += terms.T @ (terms * weight[rows, None])
            moment += terms.T @ (miss_v * weight)[rows]
    bend_v, widening_v = np.linalg.solve(gram, moment).reshape(2, size) @ _knot_shares(SOC_GRID).T
    widening_v = widening_v.clip(-3 * _GAP_CHANGE_V, 3 * _GAP_CHANGE_V)
    charge_v, discharge_v = branches(profile.ocv, SOC_GRID)
    return complete_table(SOC_GRID, charge_v + bend_v + widening_v, discharge_v + bend_v - widening_v, profile.ocv)


def _knot_shares(soc: Floats) -> Floats:
    return np.column_stack([np.interp(soc, _KNOTS, row) for row in np.eye(_KNOTS.size)])
