"""Gives each sample of a log its SOC: counted from full or empty, or failing that matched to the OCV curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.circuit import Efficiency
from bms_service.cell.curves import branch_volts
from bms_service.cell.drive import Drive
from bms_service.cell.models import run_recurrence
from bms_service.cell.profile import CellProfile, OcvTable
from bms_service.identify.capacity import GENTLE_C
from bms_service.identify.cell_log import CellLog
from bms_service.identify.ends import End

_MATCHED_SAMPLES = 600
_MATCH_TAUS_S = np.array([20.0, 200.0])
_DESCENTS = 15
_LEVELS = np.linspace(0, 1, 201)
_CURVE_ERROR_V = 0.004
_WORST_MISFIT_V = 0.06
_WIDEST_CAPACITY_RANGE = 2.0
_MOST_OHM_AH = 0.1
"""For each part of the circuit, unless the log's own steps show more. Under a steady current, a free resistance would
explain any SOC."""
_AS_GOOD = 1.5
"""A match whose misfit is within this factor of the best cannot be ruled out."""


@dataclass(frozen=True)
class PlacedLog:
    """A log and the SOC at each of its samples."""

    log: CellLog
    capacity_ah: float
    soc: Floats
    anchored: bool
    """The SOC is counted from full or empty, so it owes nothing to an OCV curve."""

    @cached_property
    def drive(self) -> Drive:
        """The log as the input of a model."""
        return self.log.drive(self.capacity_ah)


class Stretch(NamedTuple):
    """Part of a log."""

    log: CellLog
    full: bool | None
    """Whether the end that it touches is full or empty; None if it touches neither."""


class CapacityMatch(NamedTuple):
    """The capacity that fits the voltage best, and the range of those that fit about as well."""

    best_ah: float
    least_ah: float
    most_ah: float


def place(log: CellLog, ends: Sequence[End], profile: CellProfile, capacity_ah: float) -> PlacedLog:
    """Count between the ends that the log reaches. A hard load finds the cell empty too soon, so that is no anchor."""
    moved_ah = np.diff(log.out_ah, prepend=log.out_ah[0])
    out = (moved_ah * Efficiency(profile, capacity_ah).at(log.current_a)).cumsum() / capacity_ah
    anchors = [end for end in ends if end.full or log.load_before_a(end.row) <= GENTLE_C * capacity_ah] or ends
    if anchors:
        rows, passed_ah = [end.row for end in anchors], np.abs(moved_ah).cumsum()
        soc = np.interp(passed_ah, passed_ah[rows], out[rows] + [end.full for end in anchors]) - out
    else:
        span = min(1.0, float(np.ptp(out)))
        tops = span + _LEVELS * (1 - span)
        soc = tops[_Matcher(log, profile.ocv, capacity_ah).misfit(tops, span).argmin()] - (out - out.min())
    return PlacedLog(log, capacity_ah, soc.clip(0, 1), bool(anchors))


def widest_stretch(logs: Sequence[CellLog], ends: Sequence[Sequence[End]]) -> Stretch:
    """The stretch that moves most charge. It runs from one end to the next, as over weeks the count drifts."""
    stretches = []
    for log, own in zip(logs, ends, strict=True):
        rows = [0, *(end.row for end in own), log.time_s.size - 1]
        anchors = [own[0], *own] if own else [None]
        stretches += [
            Stretch(log.part(slice(first, last + 1)), anchor and anchor.full)
            for (first, last), anchor in zip(pairwise(rows), anchors, strict=True)
            if last > first
        ]
    return max(stretches, key=lambda stretch: stretch.log.span_ah)


def match_capacity(stretch: Stretch, ocv: OcvTable) -> CapacityMatch | None:
    """Scale a stretch that does not span the cell until its voltage fits the curve. None if that does not tell."""
    log, full = stretch
    if not log.span_ah:
        return None
    matcher = _Matcher(log, ocv, log.span_ah)
    spans = _LEVELS[4:]
    misfit_v = np.empty(spans.size)
    for k, span in enumerate(spans.tolist()):
        tops = _LEVELS[::2][_LEVELS[::2] >= span] if full is None else np.array([1.0 if full else span])
        misfit_v[k] = matcher.misfit(tops, span).min()
    capacities_ah = log.span_ah / spans
    possible_ah = capacities_ah[misfit_v <= _AS_GOOD * misfit_v.min()]
    if misfit_v.min() > _WORST_MISFIT_V or possible_ah.max() > _WIDEST_CAPACITY_RANGE * possible_ah.min():
        return None
    return CapacityMatch(float(capacities_ah[misfit_v.argmin()]), float(possible_ah.min()), float(possible_ah.max()))


class _Matcher:
    """Compares a log's voltage with the curve, for any plausible resistances."""

    def __init__(self, log: CellLog, ocv: OcvTable, capacity_ah: float) -> None:
        drive = log.drive(capacity_ah)
        decay = np.exp(-log.dt_s[:, None] / _MATCH_TAUS_S)
        lagged_a = run_recurrence(decay, (1 - decay) * log.current_a[:, None])
        times_s = np.linspace(log.time_s[0], log.time_s[-1], _MATCHED_SAMPLES)
        rows = np.searchsorted(log.time_s, times_s).clip(0, log.time_s.size - 1)
        self._ocv, self._branch = ocv, np.asarray(drive.branch)[rows]
        self._depth = (log.out_ah[rows] - log.out_ah.min()) / max(log.span_ah, 1e-12)
        self._voltage_v = log.voltage_v[rows]
        self._load_a = np.column_stack((log.current_a[rows], lagged_a[rows]))
        self._span_ah, self._step_ohm = max(log.span_ah, 1e-12), log.step_ohm
        self._gram = self._load_a.T @ self._load_a + 1e-30

    def misfit(self, tops: Floats, span: float) -> Floats:
        """The misfit in volts if the log reaches down by `span` from each of the SOCs `tops`."""
        soc = tops[:, None] - span * self._depth
        drop_v = branch_volts(self._ocv, soc, self._branch) - self._voltage_v
        # On the steep ends a small slip of SOC is a huge miss, which must not decide the resistances.
        moments = drop_v.clip(*np.quantile(drop_v, [0.02, 0.98], axis=1, keepdims=True)) @ self._load_a
        most_ohm = max(4 * self._step_ohm, _MOST_OHM_AH * span / self._span_ah)
        ohms = np.zeros_like(moments)
        # Least squares within bounds, one resistance at a time.
        for k in list(range(len(self._gram))) * _DESCENTS:
            ohms[:, k] = (ohms[:, k] + (moments[:, k] - ohms @ self._gram[k]) / self._gram[k, k]).clip(0, most_ohm)
        miss_v = drop_v - ohms @ self._load_a.T
        misfit_v: Floats = np.abs(miss_v).mean(axis=1) + _CURVE_ERROR_V
        return misfit_v
