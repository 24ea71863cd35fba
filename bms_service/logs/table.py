"""Reads named columns of numbers from a small table, however it was saved."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bms_service.arrays import Floats
from bms_service.errors import InputError
from bms_service.textfile import read_text


def read_columns(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Floats]:
    """The columns of these names, such as `time_s` or `soc`, in the unit that the name ends in; an empty cell is NaN.

    An optional column that the file lacks is left out of the result.
    """
    rows = list(csv.DictReader(read_text(path).splitlines()))
    if not rows or not set(required) <= set(rows[0]):
        raise InputError(f"{path}: needs the columns {', '.join(required)}")
    return {n: np.array([float(row[n] or "nan") for row in rows]) for n in (*required, *optional) if n in rows[0]}
