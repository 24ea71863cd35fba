"""Scripted sensor faults."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bms_service.arrays import Floats
from bms_service.schema import Table

CELL_FAULT_SIZES = {
    "dropout": 0.0,
    "no_value": 65.535,
    "missing": math.nan,
    "frozen": 0.0,
    "open_wire": 0.15,
    "offset": 0.03,
    "drift": 0.01,
    "noise": 0.025,
}
"""The faults of one cell's channel, with their usual sizes in volts (volts an hour for `drift`)."""
PACK_FAULT_SIZES = {"pack_voltage_offset": 1.0, "current_offset": 2.0, "current_spike": 3000.0}
"""The usual sizes, in volts or amperes, of the other faults that have one."""


class Fault(Table):
    """One sensor fault, timed in simulated seconds."""

    kind: Literal[
        "dropout",
        "no_value",
        "missing",
        "frozen",
        "open_wire",
        "offset",
        "drift",
        "noise",
        "pack_voltage_offset",
        "current_offset",
        "current_reversed",
        "current_frozen",
        "current_spike",
        "silence",
    ]
    cell: int | None = Field(None, ge=1)
    """Numbered from 1. `open_wire` is the tap between this cell and the next."""
    start_s: float = Field(0.0, ge=0)
    duration_s: float | None = Field(None, gt=0)
    """Left out, the fault lasts; a spike lasts for one sample."""
    every_s: float | None = Field(None, gt=0)
    """The fault returns at this interval."""
    size: float | None = Field(None, ge=-1e9, le=1e9)

    @model_validator(mode="after")
    def _check_cell(self) -> Self:
        if (self.cell is None) == (self.kind in CELL_FAULT_SIZES):
            raise ValueError(f"the fault {self.kind!r} {'needs a' if self.cell is None else 'takes no'} cell")
        return self


@dataclass(slots=True)
class Signals:
    """What the sensors are about to report. NaN is no reading."""

    current_a: float
    cell_v: Floats
    pack_v: float


class FaultPlayer:
    """Applies one fault while it is due."""

    def __init__(self, fault: Fault, rng: np.random.Generator) -> None:
        self._fault = fault
        self._rng = rng
        usual = (CELL_FAULT_SIZES | PACK_FAULT_SIZES).get(fault.kind, 0.0)
        self._size = usual if fault.size is None else fault.size
        self._spell = -1.0
        self._held = 0.0

    def apply(self, time_s: float, signals: Signals) -> None:
        """Spoil the signals of the sample taken at `time_s`."""
        fault = self._fault
        if time_s < fault.start_s:
            return
        spell, age_s = divmod(time_s - fault.start_s, fault.every_s or math.inf)
        if age_s >= (fault.duration_s or math.inf):
            return
        first, self._spell = spell != self._spell, spell
        if fault.cell is None:
            self._spoil_pack(signals, first)
        else:
            self._spoil_cell(signals.cell_v, fault.cell - 1, age_s, first)

    def _spoil_cell(self, cell_v: Floats, index: int, age_s: float, first: bool) -> None:
        match self._fault.kind:
            case "frozen":
                self._held = cell_v[index] if first else self._held
                cell_v[index] = self._held
            case "open_wire":
                cell_v[index] += self._size
                cell_v[index + 1 : index + 2] -= self._size
            case "offset":
                cell_v[index] += self._size
            case "drift":
                cell_v[index] += self._size * age_s / 3600
            case "noise":
                cell_v[index] += self._size * self._rng.standard_normal()
            case _:
                cell_v[index] = self._size

    def _spoil_pack(self, signals: Signals, first: bool) -> None:
        match self._fault.kind:
            case "pack_voltage_offset":
                signals.pack_v += self._size
            case "current_offset":
                signals.current_a += self._size
            case "current_reversed":
                signals.current_a = -signals.current_a
            case "current_frozen":
                self._held = signals.current_a if first else self._held
                signals.current_a = self._held
            case "current_spike" if first or self._fault.duration_s:
                signals.current_a = self._size
            case "silence":
                signals.current_a = signals.pack_v = signals.cell_v[:] = math.nan
