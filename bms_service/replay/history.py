"""What the report draws, gathered in fixed memory while the log plays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms_service.alarms.board import Event
from bms_service.arrays import Floats
from bms_service.logs.reader import Row
from bms_service.report.envelope import Envelope
from bms_service.snapshot import Snapshot

MAX_CELL_CURVES = 24
"""A larger pack is drawn as its lowest, middle and highest cell."""
MAX_EPISODES = 300

_PACK_CURVES = ("current_a", "temperature_c", "soc_ref", "bms_soc")
_ESTIMATOR_CURVES = ("soc", "soc_low", "soc_high", "soc_error")
_CELL_CURVES = ("cell_v", "cell_deviation_v", "cell_soc")


@dataclass
class Episode:
    """One alarm, from being raised to being cleared. Times count from the start of the log."""

    event: Event
    start_s: float
    end_s: float | None = None


class History:
    """The curves and alarms of a replay."""

    def __init__(self, cells: int, estimators: int) -> None:
        ranked = cells > MAX_CELL_CURVES
        self.cell_labels = ["Lowest", "Middle", "Highest"] if ranked else [f"Cell {n + 1}" for n in range(cells)]
        self.episodes: list[Episode] = []
        self._ranked = ranked
        self._names = [*_PACK_CURVES, *_ESTIMATOR_CURVES * estimators]
        self._names += [name for name in _CELL_CURVES for _ in self.cell_labels]
        self._envelope = Envelope(len(self._names))
        self._open: dict[tuple[str, int | None], Episode] = {}
        self._elapsed_s, self._last_s = 0.0, math.inf

    def __call__(self, row: Row, snapshots: Sequence[Snapshot]) -> None:
        sample, soc_ref = row
        self._elapsed_s = min(self._elapsed_s + max(sample.time_s - self._last_s, 0.0), 1e15)
        self._last_s = sample.time_s
        main = snapshots[0]
        values = [sample.current_a, main.temperature_c, soc_ref, sample.bms_soc]
        for each in snapshots:
            error = None if soc_ref is None or each.soc is None else each.soc - soc_ref
            values += (each.soc, each.soc_low, each.soc_high, error)
        middle_v = _ranks(sample.cell_v)[1]
        volts, socs = (_ranks(cells) if self._ranked else cells.tolist() for cells in (sample.cell_v, main.cell_soc))
        self._envelope.add(self._elapsed_s, [*values, *volts, *(cell_v - middle_v for cell_v in volts), *socs])
        for event in main.events:
            self._note(event)

    @property
    def time_s(self) -> Floats:
        """The times of the points, from the start of the log."""
        return self._envelope.curves()[0]

    def curves(self, name: str) -> Floats:
        """The curves of one quantity: one for the pack, or one for each estimator or cell."""
        return self._envelope.curves()[1].compress(np.array(self._names) == name, axis=0)

    def _note(self, event: Event) -> None:
        key = (event.alarm, event.cell)
        if event.state == "cleared" and key in self._open:
            self._open.pop(key).end_s = self._elapsed_s
        elif event.state == "raised" and len(self.episodes) < MAX_EPISODES:
            self._open[key] = Episode(event, self._elapsed_s)
            self.episodes.append(self._open[key])


def _ranks(cells: Floats) -> list[float]:
    """The lowest, middle and highest of the known values."""
    known = sorted(value for value in cells.tolist() if value == value) or [math.nan]
    return [known[0], (known[len(known) // 2] + known[(len(known) - 1) // 2]) / 2, known[-1]]
