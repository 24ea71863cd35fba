"""The cell profile: a readable, versioned description of one kind of cell."""

from typing import Literal

from bms_service.schema import Table


class OcvTable(Table):
    """Voltage under a very slow current, at rising SOC from 0 to 1. Both branches are always filled."""

    soc: tuple[float, ...]
    charge_v: tuple[float, ...]
    discharge_v: tuple[float, ...]


class CellProfile(Table):
    """One kind of cell."""

    format_version: Literal[1]
    name: str
    chemistry: Literal["lfp", "nmc"]
    credit: str = ""
    capacity_ah: float | None = None
    """None in a generic profile, which is scaled to the pack's capacity."""
    generic_curves: bool = False
    """The curves are typical of the chemistry, not measured on this cell, so they deserve less trust."""
    min_v: float
    max_v: float
    ocv: OcvTable
