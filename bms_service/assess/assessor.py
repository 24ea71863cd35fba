"""The last stage of the pipeline: estimates go in, an assessment comes out."""

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import State
from bms_service.assess.results import Assessment, Balance, Health, Totals
from bms_service.estimators.base import Parameters
from bms_service.estimators.pack_soc import PackSoc
from bms_service.pack import Pack
from bms_service.readings import Readings


class Assessor:
    """Keeps the balance, health, totals and limits of one pack."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self._zero = np.zeros(pack.cells)

    def step(self, readings: Readings, soc: PackSoc | None, parameters: Parameters) -> Assessment:
        """Take in one sample's results. `soc` is None until the pack has given data."""
        z, c = self._zero, parameters.capacity_ah
        health = Health(c, c, c, z + 1, z + 1, z + 1, parameters.resistance_ohm, z + 1, z, z, None, None)
        return Assessment(Balance(z, z, (), 0), health, Totals(0, 0, None, None, None, None, None, None), None, ())

    def skip(self, gap_s: float | None) -> None:
        """Time passed unobserved (None: nobody knows how much)."""

    def dump(self) -> State:
        """What to keep over a restart."""
        return {}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
