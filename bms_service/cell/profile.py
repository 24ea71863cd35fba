"""The cell profile: a readable, versioned description of one kind of cell."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from bms_service.cell.fade import FadeModel
from bms_service.schema import Table

FORMAT_VERSION = 1
MAX_POINTS = 10_000
_DEEPEST_DIP_V = 0.05

Chemistry = Literal["lfp", "nmc"]
Direction = Literal["charge", "discharge"]

_Soc = Annotated[float, Field(ge=0, le=1)]
_Volts = Annotated[float, Field(gt=0, lt=6)]
_Ohms = Annotated[float, Field(ge=1e-12, le=1e9)]
_Seconds = Annotated[float, Field(ge=1e-3, le=1e6)]
_Efficiency = Annotated[float, Field(ge=0.5, le=1.5)]


def _check_columns(table: Table, axis: str, *columns: str) -> None:
    points = getattr(table, axis)
    if any(a >= b for a, b in pairwise(points)):
        raise ValueError(f"{axis} must rise from each value to the next")
    for name in columns:
        if len(getattr(table, name)) != len(points):
            raise ValueError(f"{name} has {len(getattr(table, name))} values and {axis} has {len(points)}")


def word_dip(name: str, soc: Sequence[float], volts: Sequence[float]) -> str:
    """A complaint if a curve dips by more than measuring could explain, which is a typing mistake; else nothing."""
    dip_v, near = max((top - now, at) for top, now, at in zip(accumulate(volts, max), volts, soc, strict=True))
    return (
        f"{name} falls by {1000 * dip_v:.0f} mV near SOC {near:.1%}; check it there" if dip_v > _DEEPEST_DIP_V else ""
    )


class OcvTable(Table):
    """Voltage under a very slow current, at rising SOC from 0 to 1. Both branches are always filled."""

    soc: tuple[_Soc, ...] = Field(min_length=2, max_length=MAX_POINTS)
    charge_v: tuple[_Volts, ...]
    discharge_v: tuple[_Volts, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_columns(self, "soc", "charge_v", "discharge_v")
        if self.soc[0] != 0 or self.soc[-1] != 1:
            raise ValueError("soc must run from 0 to 1")
        if self.charge_v[-1] <= self.charge_v[0] or self.discharge_v[-1] <= self.discharge_v[0]:
            raise ValueError("the voltage must rise with soc")
        for name in ("charge_v", "discharge_v"):
            if complaint := word_dip(name, self.soc, getattr(self, name)):
                raise ValueError(complaint)
        return self


class CircuitTable(Table):
    """R0 and one or two RC pairs over SOC, in one condition. A condition left out means any."""

    direction: Direction | None = None
    temperature_c: float = Field(25.0, ge=-60, le=100)
    current_a: float | None = Field(None, gt=0)
    """The size of the current that the values hold for."""
    soc: tuple[_Soc, ...] = Field((0.5,), min_length=1, max_length=MAX_POINTS)
    r0_ohm: tuple[_Ohms, ...]
    r1_ohm: tuple[_Ohms, ...]
    tau1_s: tuple[_Seconds, ...]
    r2_ohm: tuple[_Ohms, ...] = ()
    tau2_s: tuple[_Seconds, ...] = ()

    @property
    def pairs(self) -> int:
        """The number of RC pairs."""
        return 2 if self.r2_ohm or self.tau2_s else 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_columns(self, "soc", *("r0_ohm", "r1_ohm", "tau1_s", "r2_ohm", "tau2_s")[: 1 + 2 * self.pairs])
        return self


class EfficiencyTable(Table):
    """Charge stored or spent for each unit that passes the terminals, by the size of the current."""

    current_a: tuple[Annotated[float, Field(ge=0)], ...] = Field((0.0,), min_length=1, max_length=MAX_POINTS)
    charge: tuple[_Efficiency, ...] = (1.0,)
    discharge: tuple[_Efficiency, ...] = (1.0,)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_columns(self, "current_a", "charge", "discharge")
        return self


class CellProfile(Table):
    """One kind of cell. Its ohms and amperes are those of a cell of `capacity_ah`, or of 1 Ah if that is left out."""

    format_version: int = Field(ge=1, le=FORMAT_VERSION)
    name: str
    chemistry: Chemistry
    credit: str = ""
    notes: tuple[str, ...] = ()
    """What is not known about the cell, and what stands in for it."""
    capacity_ah: float | None = Field(None, ge=1e-6, le=1e6)
    """None in a generic profile, which is scaled to the pack's capacity."""
    generic_curves: bool = False
    """The curves are typical of the chemistry, not measured on this cell, so they deserve less trust."""
    generic_circuits: bool = False
    """The same for the resistances, which may then be off by a factor of three."""
    min_v: _Volts
    max_v: _Volts
    efficiency: EfficiencyTable = EfficiencyTable()
    fade: FadeModel = FadeModel()
    ocv: OcvTable
    circuits: tuple[CircuitTable, ...] = Field(min_length=1, max_length=200)

    def size_ratio(self, capacity_ah: float) -> float:
        """How many of the profile's cells in parallel make one of `capacity_ah`."""
        return capacity_ah / (self.capacity_ah or 1.0)

    @model_validator(mode="before")
    @classmethod
    def _check_version_first(cls, table: object) -> object:
        """A later format may have keys that are unknown here, and those would be the wrong complaint."""
        version = table.get("format_version") if isinstance(table, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(f"this release reads format {FORMAT_VERSION}, not {version}; upgrade bms-service")
        return table

    @field_validator("circuits")
    @classmethod
    def _check_conditions(cls, tables: tuple[CircuitTable, ...]) -> tuple[CircuitTable, ...]:
        if len({(table.pairs, table.direction, table.temperature_c, table.current_a) for table in tables}) < len(
            tables
        ):
            raise ValueError("two circuits with as many pairs have the same conditions; remove one")
        return tables

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min_v >= self.max_v:
            raise ValueError(f"min_v ({self.min_v} V) must be below max_v ({self.max_v} V)")
        return self
