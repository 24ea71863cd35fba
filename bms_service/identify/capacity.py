"""Capacity and coulombic efficiency, from the sweeps between full and empty."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean

from bms_service.cell.circuit import ROOM_C
from bms_service.cell.profile import EfficiencyTable
from bms_service.identify.clusters import cluster_currents
from bms_service.identify.ends import Sweep

GENTLE_C = 0.4
"""Up to this rate, a sweep reaches its cut-off with next to nothing left."""
_SAME_TEMPERATURE_K = 5.0
_SAME_RATE = 1.5
_PLAUSIBLE_EFFICIENCY = (0.95, 1.01)


def best_sweeps(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """The slowest of the sweeps nearest to room temperature; a gentle one comes before any hard one."""
    sweeps = [sweep for sweep in sweeps if sweep.current_a <= GENTLE_C * sweep.charge_ah] or sweeps
    if not sweeps:
        return []
    nearest_k = min(abs(sweep.temperature_c - ROOM_C) for sweep in sweeps)
    near = [sweep for sweep in sweeps if abs(sweep.temperature_c - ROOM_C) <= nearest_k + _SAME_TEMPERATURE_K]
    slowest_a = min(sweep.current_a for sweep in near)
    return [sweep for sweep in near if sweep.current_a <= _SAME_RATE * slowest_a]


def capacity_sweeps(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """The sweeps whose mean is the capacity: discharges, unless only a charge was gentle."""
    gentle = [sweep for sweep in sweeps if sweep.current_a <= GENTLE_C * sweep.charge_ah] or sweeps
    return best_sweeps([sweep for sweep in gentle if sweep.discharging] or gentle)


def fit_efficiency(sweeps: Sequence[Sweep]) -> tuple[EfficiencyTable | None, str]:
    """Charge out over charge put back, by charging current, and a sentence on how it went."""
    cycles = _cycles(sweeps)
    if not cycles:
        return None, "no full discharge has its recharge in the logs"
    low, high = _PLAUSIBLE_EFFICIENCY
    ratios = [(back.current_a, out.charge_ah / back.charge_ah) for out, back in cycles]
    plausible = sorted((size_a, ratio) for size_a, ratio in ratios if low <= ratio <= high)
    if not plausible:
        return None, f"the charge drawn is {ratios[0][1]:.1%} of the charge put back, which no sound cell does"
    groups = [[plausible[k] for k in group] for group in cluster_currents([size_a for size_a, _ in plausible])]
    table = EfficiencyTable(
        current_a=tuple(fmean(size_a for size_a, _ in group) for group in groups),
        charge=tuple(min(1.0, fmean(ratio for _, ratio in group)) for group in groups),
        discharge=(1.0,) * len(groups),
    )
    return table, f"{len(plausible)} full cycle{'s' * (len(plausible) > 1)}"


def _cycles(sweeps: Sequence[Sweep]) -> list[tuple[Sweep, Sweep]]:
    """Each discharge with the charge that follows it in its log; else the best two from wherever they are."""
    joined = [
        (out, back)
        for out, back in pairwise(sweeps)
        if out.discharging and out.log is back.log and out.rows.stop - 1 == back.rows.start
    ]
    if joined:
        return joined
    outs, backs = (best_sweeps([s for s in sweeps if s.discharging == way]) for way in (True, False))
    return [
        (out, back)
        for out, back in zip(outs, backs, strict=False)
        if abs(out.temperature_c - back.temperature_c) <= _SAME_TEMPERATURE_K
        and 1 / _SAME_RATE <= out.current_a / back.current_a <= _SAME_RATE
    ]
