"""The parts of the soak test, by name."""

import logging
from collections.abc import Callable, Iterator

from benchmarks.soak import faults, kills, leaks, year
from benchmarks.soak.finding import Finding

PARTS: dict[str, Callable[[], Iterator[Finding]]] = {
    "year": year.run,
    "kills": kills.run,
    "faults": faults.run,
    "leaks": leaks.run,
}


def run_part(name: str) -> list[Finding]:
    """Run one part in full, without logging the faults that it causes."""
    logging.disable(logging.WARNING)
    return list(PARTS[name]())
