"""Reads a log as a stream of samples."""

import csv
import gzip
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from bms_service.sample import Sample


class Row(NamedTuple):
    """One sample of a log, with the reference SOC that no estimator may see."""

    sample: Sample
    soc_ref: float | None


class Log:
    """An open log. Iterate over it once."""

    def __init__(self, rows: "csv.DictReader[str]") -> None:
        self._rows = rows
        self._names = [n for n in rows.fieldnames or () if n == "voltage_v" or n.startswith("cell_")]
        self.cells = len(self._names)
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Row]:
        for row in self._rows:
            v = {k: float(x) if x and " " not in x else None for k, x in row.items()}
            cells = [v[n] for n in self._names]
            sample = Sample(float(row["time_s"]), v["current_a"], cells, temperatures_c=[v.get("temperature_c")])
            yield Row(sample, v.get("soc_ref"))


@contextmanager
def open_log(*paths: Path, columns: Mapping[str, str] | None = None, invert_current: bool = False) -> Iterator[Log]:
    """Open a log, or several files that continue one another."""
    with (gzip.open if str(paths[0]).endswith(".gz") else open)(paths[0], "rt") as file:
        yield Log(csv.DictReader(file))


def read_log(*paths: Path, columns: Mapping[str, str] | None = None, invert_current: bool = False) -> Iterator[Sample]:
    """The samples of a log."""
    with open_log(*paths, columns=columns, invert_current=invert_current) as log:
        for row in log:
            yield row.sample
