"""The cases to fit on: the scorer's, more made from the same logs, and simulated houses."""

import csv
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from bms_service.arrays import Floats
from bms_service.simulation.cells import CellSpec, OddCell
from bms_service.simulation.loads import HouseSpec, SolarHouse
from bms_service.simulation.rig import Rig
from bms_service.simulation.sensors import SensorSpec

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"

# The RMSE, in points, that counts as good in each group. The first eight are the scorer's targets.
TARGETS = {
    "from-full": 1.0,
    "plateau-start": 4.0,
    "current-offset": 3.0,
    "voltage-offset": 1.0,
    "plateau-day": 2.5,
    "cold": 2.0,
    "generic-profile": 3.0,
    "weeks": 2.0,
    "cold-plateau-start": 5.0,
    "generic-plateau-start": 6.0,
    "wrong-capacity": 4.0,
    "nca": 2.5,
}


@dataclass(frozen=True)
class Case:
    """One cell's log, and what the estimator is told about it."""

    group: str
    source: str
    """The data set."""
    name: str
    log: Floats
    """Rows of time, current, voltage, temperature and true SOC."""
    capacity_ah: float
    ocv: Path | None = None
    guess: float | None = None
    scored: bool = False
    """Whether it is one of the scorer's cases."""

    def start_at(self, soc: float) -> "Case":
        """Begin where the SOC first falls to this."""
        return replace(self, log=self.log[np.argmax(self.log[:, 4] <= soc) :], name=f"{self.name} from {soc}")

    def offset(self, rate_c: float = 0.0, volts: float = 0.0) -> "Case":
        """Add errors to the sensors."""
        log = self.log + np.array([0, rate_c * self.capacity_ah, volts, 0, 0])
        return replace(self, log=log, name=self.name + f" {rate_c:+} C" * bool(rate_c) + f" {volts:+} V" * bool(volts))


def all_cases() -> list[Case]:
    """The same cases every time."""
    chance = random.Random(0)
    varied = [case for row in _rows("cells/index.csv") for case in _vary(row, chance)]
    return [*_scored(), *varied, *_physics(), *_houses()]


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((DATA / name).read_text().splitlines()))


@cache
def _log(name: str, voltage: str = "voltage_v") -> Floats:
    table = np.genfromtxt(DATA / name, delimiter=",", names=True)
    return np.column_stack([table[key] for key in ("time_s", "current_a", voltage, "temperature_c", "soc_ref")])


def _scored() -> Iterator[Case]:
    for row in _rows("cases.csv"):
        if row["group"] != "weeks":
            ocv, guess = DATA / row["ocv"] if row["ocv"] else None, float(row["guess"]) if row["guess"] else None
            source, file = row["log"].split("/")[1:]
            name = file.removesuffix(".csv.gz")
            case = Case(row["group"], source, name, _log(row["log"]), float(row["capacity_ah"]), ocv, guess, True)
            case = case.start_at(float(row["from_soc"])) if row["from_soc"] else case
            yield case.offset(float(row["offset_c"] or 0), float(row["offset_v"] or 0))


def _vary(row: dict[str, str], chance: random.Random) -> Iterator[Case]:
    """Other starts, guesses, sensor errors and capacities for one measured log."""
    source, name, cold = row["set"], row["file"].removesuffix(".csv.gz"), float(row["temperature_c"]) < 10
    if row["kind"].startswith("ocv") and (row["temperature_c"] != "25" or source != "aboutenergy_lfp"):
        return
    curves = DATA / "cells" / source / "ocv.csv"
    own = None if ",," in curves.read_text() or curves.read_text().rstrip().endswith(",") else curves
    case = Case("generic-profile", source, name, _log(f"cells/{source}/{row['file']}"), float(row["capacity_ah"]))

    def midway(group: str, ocv: Path | None, *starts: float) -> Case:
        soc = chance.choice(starts)
        guess = min(soc + chance.choice([-0.3, -0.2, 0.2, 0.3]), 1.0)
        return replace(case.start_at(soc), group=group, ocv=ocv, guess=guess)

    if source == "panasonic_nca":
        yield from (
            (replace(case, group="nca", ocv=own, guess=0.8), midway("nca", own, 0.6)) if "hppc" not in name else ()
        )
    elif row["kind"] == "drive" and float(row["start_soc"]) < 1:
        yield from _vary_cycling(case, own, chance)
    elif float(row["start_soc"]) < 1 or row["kind"] == "pulse":
        yield from (case, replace(case.offset(0.02), group="current-offset", ocv=own))
    else:
        yield replace(case, guess=chance.choice([0.5, 0.8, None]))
        yield midway("generic-plateau-start", None, 0.8, 0.7, 0.6)
        group = "generic-plateau-start" if not own else "cold-plateau-start" if cold else "plateau-start"
        yield from (midway(group, own, 0.85, 0.78, 0.7), midway(group, own, 0.62, 0.55, 0.45))
        if own and not cold:
            yield from _vary_errors(replace(case, ocv=own), chance)


def _vary_errors(case: Case, chance: random.Random) -> Iterator[Case]:
    drift = chance.choice([-0.2, -0.1, 0.1, 0.2])  # of SOC, by the end of the log
    yield replace(case.offset(round(drift * 3600 / case.log[-1, 0], 3)), group="current-offset")
    yield replace(case.offset(volts=chance.choice([-0.03, -0.01, 0.02, 0.04])), group="voltage-offset")
    yield replace(case, group="wrong-capacity", capacity_ah=case.capacity_ah * chance.choice([0.9, 1.1, 1.2]))


def _vary_cycling(case: Case, own: Path | None, chance: random.Random) -> Iterator[Case]:
    """A log that charges as well: five hours of it from three places, and with wrong settings."""
    for first in np.linspace(0, len(case.log), 7, dtype=int)[1:-1:2]:
        part = replace(case, log=case.log[first : first + 18000], name=f"{case.name} from row {first}")
        group = "plateau-start" if own else "generic-plateau-start"
        yield replace(part, group=group, ocv=own, guess=chance.choice([0.3, 0.7, None]))
    first_part = replace(case, log=case.log[:30000], ocv=own)
    yield replace(first_part.offset(chance.choice([-0.02, 0.03])), group="current-offset")
    yield replace(first_part, group="wrong-capacity", capacity_ah=case.capacity_ah * 1.15)


def _physics() -> Iterator[Case]:
    """Single cells of the simulated packs: the one that limits `weak`, and any of `winter`, whose cells are even."""
    ocv, day = DATA / "physics" / "ocv.csv", 4320
    weak, winter = _log("physics/weak.csv.gz", "cell_7_v"), _log("physics/winter.csv.gz", "cell_2_v")
    yield Case("weeks", "physics", "weak", weak[: 6 * day], 100, ocv)
    yield Case("weeks", "physics", "winter", winter[: 10 * day], 100, ocv)
    for first, guess in ((2 * day, 0.3), (6 * day, 0.9), (14 * day, 0.7), (15 * day, None)):
        log = winter[first : first + day + day // 2]
        yield Case("plateau-start", "physics", f"winter from day {first // day}", log, 100, ocv, guess)


def _houses() -> Iterator[Case]:
    """Six days of a solar house on the generic profile. The simulated cell follows the curves of a real one."""
    houses = (  # curves, hysteresis, true over nominal capacity, current offset, dead band, highest SOC
        (None, 1.0, 1.04, 0.1, 0.0, 1.0),
        (None, 0.4, 0.9, -0.5, 0.0, 1.0),
        (None, 0.25, 1.0, 0.1, 0.0, 1.0),
        (None, 1.0, 1.0, 0.05, 0.0, 0.7),
        (None, 0.6, 0.97, 0.0, 1.0, 0.9),
        ("plett_a123", 1.0, 1.03, 0.2, 0.0, 1.0),
        ("plett_a123", 0.6, 1.0, 0.1, 0.0, 0.8),
        ("aboutenergy_lfp", 0.7, 1.0, -0.1, 0.0, 1.0),
        ("kawakita_a123", 0.5, 0.95, 0.0, 0.0, 0.75),
        ("calce_a123", 0.8, 1.0, 0.1, 0.0, 1.0),
    )
    for seed, (curves, hysteresis, capacity_ratio, offset_a, dead_band_a, top) in enumerate(houses):
        ocv = DATA / "cells" / curves / "ocv.csv" if curves else None
        spec = CellSpec(ocv=ocv, hysteresis=hysteresis, odd=(OddCell(cell=1, capacity_ratio=capacity_ratio),))
        sensors = SensorSpec(current_offset_a=offset_a, dead_band_a=dead_band_a)
        load = SolarHouse(HouseSpec(min_soc=1 - top, max_soc=top), seed)
        rig = Rig(1, 100, spec=spec, sensors=sensors, load=load, seed=seed)
        log = [(s.time_s, s.current_a, s.cell_v[0], 25, rig.pack.soc[0]) for s in rig.run(6 * 86400, 60)]
        yield Case("weeks", curves or "simulator", f"house {seed}", np.array(log), 100)
