"""Reads named columns of numbers from a small table, however it was saved."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from bms_service.arrays import Floats
from bms_service.errors import InputError
from bms_service.logs.grid import Grid, grids
from bms_service.logs.headings import VOLTS, Column, Heading, find_columns, parse_headings, split_native_name
from bms_service.logs.notes import Notes
from bms_service.logs.numbers import Numbers
from bms_service.logs.rows import Rows
from bms_service.logs.source import Source
from bms_service.logs.volts import settle_volts

MAX_ROWS = 1_000_000

_logger = logging.getLogger(__name__)


def read_columns(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Floats]:
    """The columns of these names, such as `time_s` or `soc`, in the unit that the name ends in; an empty cell is NaN.

    An optional column that the file lacks is left out of the result. Columns in volts are cell voltages.
    """

    def rate(fields: list[str]) -> float:
        headings = parse_headings(fields)
        return sum(bool(_named(headings, name)) for name in required) / len(required)

    notes = Notes()
    with closing(Source(path)) as source:
        tables = grids(source, notes, rate)
        grid = next(tables)
        columns = _choose(grid, required, optional)
        values = _read(grid, list(columns.values()), len(required))
    if not values:
        raise InputError(f"{path}: the table has a header but no rows")
    for note in notes.lines():
        _logger.warning("%s", note)
    table = np.array(values)
    table[np.isinf(table)] = np.nan
    return dict(zip(columns, table.T, strict=True))


def _named(headings: Sequence[Heading], name: str) -> list[Column]:
    stem, units = split_native_name(name)
    spellings = {"soc": "soc|stateofcharge"}.get(stem, f"{stem}(?:voltage|ocv)?" if units is VOLTS else stem)
    return find_columns(headings, spellings, units)


def _choose(grid: Grid, required: Sequence[str], optional: Sequence[str]) -> dict[str, Column]:
    columns = {}
    for name in (*required, *optional):
        found = _named(grid.headings, name)
        if len(found) > 1:
            raise grid.error(f"there are {len(found)} columns for {name}")
        if found:
            columns[name] = found[0]
        elif name in required:
            raise grid.error(f"there is no column {name}; {grid.list_columns()}")
    return columns


def _read(grid: Grid, columns: list[Column], required: int) -> list[list[float]]:
    numbers = Numbers(grid, columns)
    for place, column in enumerate(columns):
        if column.units is VOLTS:
            [columns[place]] = settle_volts(grid, [column], numbers)
    indices = [column.heading.index for column in columns]
    rows, read, values = Rows(grid, indices[:required], indices), numbers.reader(columns), []
    for fields in rows:
        try:
            values.append(read(fields))
        except ValueError as error:
            if not rows.is_remark(fields):
                raise grid.error(str(error)) from error
        if len(values) > MAX_ROWS:
            raise grid.error(f"the table has more rows than the limit of {MAX_ROWS:,}")
    return values
