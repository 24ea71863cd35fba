"""Runs many candidate tunings over a case at once, as if each were a cell."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.tune.cases import TARGETS, Case
from bms_service.arrays import Floats
from bms_service.estimators.bank.filters import Filters
from bms_service.estimators.bank.tuning import Tuning
from bms_service.estimators.bank.window import Window, Windower
from bms_service.estimators.base import Z95
from bms_service.pack import Pack
from bms_service.readings import Readings
from bms_service.settings import PackSettings

REFERENCE_ERROR = 0.005
"""What the scorer allows the truth to lie outside the interval."""


@dataclass(frozen=True)
class Scores:
    """For each candidate, in points of SOC or as a share of the time."""

    rmse: Floats
    covered: Floats
    band: Floats
    loss: Floats


class Trial:
    """A case, cut into windows once."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.weight = 2.0 if case.scored else 1.0
        self._pack = Pack.of(PackSettings(cells=1, capacity_ah=case.capacity_ah, ocv=case.ocv, initial_soc=case.guess))
        windower, trusted = Windower(self._pack), np.zeros(1, dtype=bool)
        self.windows: list[Window] = []
        ends, (last_s, last_a) = [], case.log[0, :2].tolist()
        for row, (time_s, amps, volts, celsius, _) in enumerate(case.log.tolist()):
            readings = Readings(
                time_s - last_s, amps, (amps + last_a) / 2, np.array([volts]), trusted, celsius, None, 1e-3
            )
            last_s, last_a = time_s, amps
            if windower.add(readings) and (window := windower.close()):
                self.windows.append(window)
                ends.append(row)
        self._truth = case.log[ends, 4:].clip(0, 1)
        self._shares = np.diff(ends, append=len(case.log)) / len(case.log)

    def run(self, tuning: Tuning, candidates: int) -> Scores:
        """Score a tuning whose constants are columns of `candidates` rows."""
        filters, unused = Filters(replace(self._pack, cells=candidates), tuning), np.zeros(2)
        estimates = []
        for window in self.windows:
            filters.update(window, unused)
            estimates.append(filters.soc())
        soc, sigma = np.array(estimates).transpose(1, 0, 2)
        error, reach = np.abs(soc - self._truth), Z95 * sigma
        outside = np.maximum(error - reach - REFERENCE_ERROR, 0)
        rmse, covered = 100 * np.sqrt(self._shares @ error**2), self._shares @ (outside == 0)
        band = 100 * self._shares @ ((soc + reach).clip(0, 1) - (soc - reach).clip(0, 1))
        # Steepest around the target: a case far beyond it must not buy its gain from all the others.
        over = rmse / TARGETS[self.case.group]
        loss = np.where(over < 1, 0.3 * over + 0.35 * over**2, 0.65 + 1.5 * np.log((over + 0.5) / 1.5))
        loss += np.maximum(0.9 - covered, 0) + 0.012 * band + 0.1 * np.log1p(100 * self._shares @ outside)
        return Scores(rmse, covered, band, loss)
