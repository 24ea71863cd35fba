"""Ah counting."""

import numpy as np

from bms_service.arrays import State
from bms_service.estimators.base import CellSoc, Estimator, Parameters
from bms_service.pack import Pack
from bms_service.readings import Readings


class Coulomb(Estimator):
    """Counts from the start SOC and never looks at the voltage again."""

    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self._soc = np.full(pack.cells, 0.5 if pack.settings.initial_soc is None else pack.settings.initial_soc)

    def step(self, readings: Readings) -> CellSoc:
        self._soc = (self._soc - (readings.mean_current_a or 0) * readings.dt_s / 3600 / self.pack.capacity_ah).clip(0, 1)
        return CellSoc(self._soc, (self._soc - 0.05).clip(0), (self._soc + 0.05).clip(0, 1))

    def parameters(self) -> Parameters:
        capacity_ah = np.full(self.pack.cells, self.pack.capacity_ah)
        return Parameters(capacity_ah, 0.05 * capacity_ah, 0.05 / capacity_ah)

    def skip(self, gap_s: float | None) -> None:
        pass

    def set_soc(self, soc: float) -> None:
        self._soc = np.full(self.pack.cells, soc)

    def dump(self) -> State:
        return {"soc": self._soc.tolist()}

    def load(self, state: State) -> None:
        self._soc = np.array(state["soc"], dtype=float).reshape(self.pack.cells)
