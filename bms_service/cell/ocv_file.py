"""Reads a cell's own curves from a `soc,charge_v,discharge_v` file."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms_service.arrays import Floats
from bms_service.cell.profile import word_dip
from bms_service.errors import InputError
from bms_service.logs.table import read_columns

_BRANCHES = ("charge_v", "discharge_v")
_LEAST_POINTS = 3
_END_MARGIN = 0.1
"""A curve may stop this far short of empty or full."""

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeasuredCurves:
    """One or both branches, on one SOC axis that runs from 0 to 1."""

    soc: Floats
    charge_v: Floats | None
    discharge_v: Floats | None

    @property
    def mean_v(self) -> Floats:
        """The mean of the branches that are there."""
        mean_v: Floats = np.mean([volts for volts in (self.charge_v, self.discharge_v) if volts is not None], axis=0)
        return mean_v


def read_ocv_file(path: Path) -> MeasuredCurves:
    """The file's curves. SOC may be a ratio or in percent, and the rows may come in any order."""
    columns = read_columns(path, ["soc"], _BRANCHES)
    volts = np.array([columns.get(name, columns["soc"] * np.nan) for name in _BRANCHES])
    filled = ~np.isnan(volts).all(axis=0)
    if not filled.any():
        raise InputError(f"{path}: there is no voltage in a column charge_v or discharge_v; at least one is needed")
    for name in set(_BRANCHES) - columns.keys():
        _logger.warning("%s: there is no column %s, so that branch is taken as empty", path, name)
    soc = _soc_ratio(path, columns["soc"][filled])
    axis = np.union1d(soc.round(3), [0.0, 1.0])
    charge_v, discharge_v = (
        _branch(path, name, soc, column[filled], axis) for name, column in zip(_BRANCHES, volts, strict=True)
    )
    if charge_v is not None and discharge_v is not None and np.median(discharge_v - charge_v) > 0.002:
        raise InputError(f"{path}: charge_v lies below discharge_v; the two columns seem to be swapped")
    return MeasuredCurves(axis, charge_v, discharge_v)


def _soc_ratio(path: Path, soc: Floats) -> Floats:
    if np.isnan(soc).any():
        raise InputError(f"{path}: a row has a voltage but no number for soc; fill it in, or remove the row")
    ratio = soc / 100 if soc.max() > 2 else soc
    if ratio.min() < -0.005 or ratio.max() > 1.005:
        raise InputError(f"{path}: soc runs from {soc.min():g} to {soc.max():g}; it must lie in 0 to 1, or 0 to 100")
    return ratio.clip(0, 1)


def _branch(path: Path, name: str, soc: Floats, volts: Floats, axis: Floats) -> Floats | None:
    known = ~np.isnan(volts)
    if not known.any():
        return None
    points, rows = np.unique(soc[known], return_inverse=True)
    volts = np.bincount(rows, volts[known]) / np.bincount(rows)
    if points.size < _LEAST_POINTS or points[0] > _END_MARGIN or points[-1] < 1 - _END_MARGIN:
        raise InputError(
            f"{path}: {name} has {points.size} values, from SOC {points[0]:.0%} to {points[-1]:.0%}; "
            f"it needs at least {_LEAST_POINTS}, from {_END_MARGIN:.0%} or less to {1 - _END_MARGIN:.0%} or more"
        )
    if volts.min() <= 0.5 or volts.max() >= 5.5:
        raise InputError(f"{path}: {name} runs from {volts.min():g} to {volts.max():g}; it must be one cell's volts")
    if volts[-1] <= volts[0]:
        raise InputError(f"{path}: {name} does not rise with soc; if that column is depth of discharge, reverse it")
    if complaint := word_dip(name, points.tolist(), volts.tolist()):
        raise InputError(f"{path}: {complaint}")
    return np.interp(axis, points, volts)
