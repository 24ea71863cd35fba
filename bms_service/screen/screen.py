"""The first stage of the pipeline: a sample goes in, believable readings come out."""

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import State
from bms_service.pack import Pack
from bms_service.readings import Readings
from bms_service.sample import Sample


class Screen:
    """Checks each sensor of one pack."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self._last_a: float | None = None

    def step(self, sample: Sample, dt_s: float) -> Readings:
        """Screen a sample taken `dt_s` after the previous one."""
        doubted = ~((sample.cell_v > 0.5) & (sample.cell_v < 5))
        amps, last, probes = sample.current_a, self._last_a, sample.temperatures_c
        self._last_a = amps
        mean_a = None if amps is None else amps if last is None else (amps + last) / 2
        cell_v = np.where(doubted, np.nan, sample.cell_v)
        celsius = sum(probes) / len(probes) if probes else None
        return Readings(dt_s, amps, mean_a, cell_v, doubted, celsius, sample.balance_a, sample.voltage_step_v)

    def skip(self, gap_s: float | None) -> None:
        """Time passed unobserved (None: nobody knows how much), so the next sample does not follow the last."""
        self._last_a = None

    def dump(self) -> State:
        """What to keep over a restart."""
        return {}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
