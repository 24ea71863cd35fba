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
        self._pack = pack
        self._board = board
        self._last_a: float | None = None
        self._heard = np.zeros(pack.cells, dtype=np.bool_)

    def step(self, sample: Sample, dt_s: float) -> Readings:
        """Screen a sample taken `dt_s` after the previous one."""
        missing = ~((sample.cell_v > 0.5) & (sample.cell_v < 5.5))
        self._heard |= ~missing
        doubted = missing & self._heard
        if not sample.is_blank:
            self._board.check_cells("voltage_sensor_dropout", doubted, lambda i: f"Cell {i + 1} gives no voltage.")
        amps, last = sample.current_a, self._last_a
        if amps is not None and abs(amps) > 100 * self._pack.capacity_ah:
            amps = None
        self._last_a = amps
        mean_a = None if amps is None else amps if last is None else (amps + last) / 2
        probes = [celsius for celsius in sample.temperatures_c if -60 < celsius < 150]
        celsius = sum(probes) / len(probes) if probes else None
        balance_a = None
        if sample.balancing is not None and sample.balancing.any():
            balance_a = sample.balancing * self._pack.settings.balancer.current_a
        cell_v = np.where(missing, np.nan, sample.cell_v)
        return Readings(dt_s, amps, mean_a, cell_v, doubted, celsius, balance_a, sample.voltage_step_v)

    def skip(self, gap_s: float | None) -> None:
        """Time passed unobserved (None: nobody knows how much), so the next sample does not follow the last."""
        self._last_a = None

    def dump(self) -> State:
        """What to keep over a restart."""
        return {}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
