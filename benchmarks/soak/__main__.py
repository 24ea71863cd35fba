"""Runs the soak test in full, prints the table in docs/performance.md, and exits with 1 if a limit is passed."""

import argparse
import logging
import sys
from collections.abc import Callable, Iterator

from benchmarks.soak import faults, kills, leaks, year
from benchmarks.soak.finding import Finding

PARTS: dict[str, Callable[[], Iterator[Finding]]] = {
    "year": year.run,
    "kills": kills.run,
    "faults": faults.run,
    "leaks": leaks.run,
}


def main() -> int:
    """Run the parts that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    logging.disable(logging.WARNING)
    print("| Check | Result | Limit | Passed |\n|---|---|---|---|")
    status = 0
    for name in names:
        for finding in PARTS[name]():
            figures = f"{round(finding.value, 2):g} | {round(finding.limit, 2):g}"
            print(f"| {finding.what} | {figures} | {'yes' if finding.passed else '**no**'} |", flush=True)
            status |= not finding.passed
    return status


if __name__ == "__main__":
    sys.exit(main())
