"""Reads a current profile from a table, as steps."""

import logging
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from bms_service.arrays import Floats
from bms_service.bench.plan import Step
from bms_service.bench.settings import BenchSettings
from bms_service.errors import InputError
from bms_service.logs.table import read_columns

SHORTEST_STEP_S = 0.5
"""Instruments cannot follow faster changes, so shorter rows are averaged, which keeps their charge."""
REST_RATE = 0.001
"""A current below this many C is a meter's noise, and is run as a rest."""

_logger = logging.getLogger(__name__)


def read_current_profile(path: Path, settings: BenchSettings) -> list[Step]:
    """Each row's `current_a` is held until the next row's `time_s`, so the last row only marks the end."""
    columns = read_columns(path, ["time_s", "current_a"])
    durations_s, currents_a, last_a = np.diff(columns["time_s"]), columns["current_a"][:-1], columns["current_a"][-1]
    for key, values in (("time_s", columns["time_s"]), ("current_a", currents_a)):
        if np.isnan(values).any():
            raise InputError(f"{path}: data row {np.isnan(values).argmax() + 1} has no number for {key}")
    if (durations_s < 0).any():
        raise InputError(f"{path}: data row {(durations_s < 0).argmax() + 2}: time_s goes backwards")
    currents_a = np.where(abs(currents_a) < REST_RATE * settings.capacity_ah, 0.0, currents_a)
    steps = [
        Step(current_a, sum(duration_s for _, duration_s in rows), ends_block=current_a > 0)
        for current_a, rows in groupby(_lengthen(currents_a, durations_s), key=lambda row: row[0])
    ]
    if not any(step.current_a for step in steps):
        raise InputError(f"{path}: no current flows for any time; the last row only marks the end")
    if abs(last_a) > 0 and last_a != columns["current_a"][-2]:
        _logger.warning("%s: the last row only marks the end, so its %g A is not run", path, last_a)
    return steps


def _lengthen(currents_a: Floats, durations_s: Floats) -> Iterator[tuple[float, float]]:
    """Pairs of current and duration, with each run of short rows averaged."""
    charge_as = held_s = 0.0
    for current_a, duration_s in zip(currents_a.tolist(), durations_s.tolist(), strict=True):
        if held_s and duration_s >= SHORTEST_STEP_S:
            # A few short rows are not worth blunting a long step for.
            yield round(charge_as / held_s, 6), held_s
            charge_as = held_s = 0.0
        charge_as, held_s = charge_as + current_a * duration_s, held_s + duration_s
        if round(held_s, 6) >= SHORTEST_STEP_S:
            yield round(charge_as / held_s, 6), held_s
            charge_as = held_s = 0.0
    if held_s:
        yield round(charge_as / held_s, 6), held_s
