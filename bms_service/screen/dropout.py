"""Finds the voltages that are no reading at all: missing, a no-value code, or not possible for a cell."""

import math

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import Flags, Floats
from bms_service.pack import Pack
from bms_service.screen.frame import Frame
from bms_service.screen.resolution import Resolution

LOWEST_V = 0.5
HIGHEST_V = 5.5
ZERO_V = 0.01
"""A cell that sinks step by step is believed down to here."""
SINKING_V = 1.5
"""A cell last seen below this is sinking."""
CODE_GRACE_S = 30.0
"""How long after start-up a cell may give a no-value code in place of its first reading."""
SILENCE_GRACE_S = 120.0
"""How long it may give nothing."""


class Dropouts:
    """Turns a sample's voltages into a frame, and raises `voltage_sensor_dropout`."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self.lost: list[int] = []
        """The cells that should have a reading and have none."""
        self.split: list[int] = []
        """The lower cell of each pair that shows the sum of both on one channel, as an open tap makes it."""
        self._board = board
        self._last_v: Floats = np.full(pack.cells, np.nan)
        self.raw_v = self._last_v
        """The latest voltages as they came."""
        self._running_s = 0.0
        self._resolution = Resolution()

    def step(self, raw_v: Floats, step_v: float, dt_s: float) -> Frame:
        """Keep the possible voltages of a sample that is not blank."""
        self.raw_v = raw_v
        self._running_s += dt_s
        ordered_v = raw_v.copy()
        ordered_v.sort()
        lowest_v, highest_v = ordered_v.item(0), ordered_v.item(-1)
        if lowest_v > LOWEST_V and highest_v < HIGHEST_V:
            frame = Frame(dt_s, raw_v, lowest_v, highest_v, step_v)
            self._last_v = raw_v
            self.lost = self.split = []
        else:
            frame = Frame.of(dt_s, self._sift(raw_v), step_v)
        self._board.check_indices("voltage_sensor_dropout", self.lost, self._describe)
        frame.step_v = self._resolution.step(frame.cell_v, step_v)
        return frame

    def skip(self) -> None:
        """The source starts anew, so each cell has its time again to give a first reading."""
        self._last_v = np.full_like(self._last_v, np.nan)
        self._running_s = 0.0

    def _sift(self, raw_v: Floats) -> Floats:
        heard = ~np.isnan(self._last_v)
        # A lone cell that starts near 0 V is a half cell on a cycler.
        sinking = (self._last_v < SINKING_V) | (~heard & (raw_v.size == 1))
        possible = (raw_v < HIGHEST_V) & (raw_v > np.where(sinking, ZERO_V, LOWEST_V))
        self.split = _split_pairs(raw_v, ~possible)
        due = heard | (self._running_s >= np.where(np.isnan(raw_v), SILENCE_GRACE_S, CODE_GRACE_S))
        due[self._board.raised_indices("voltage_sensor_dropout")] = True
        for lower in self.split:
            possible[lower : lower + 2] = due[lower : lower + 2] = False
        self.lost = (due & ~possible).nonzero()[0].tolist()
        self._last_v = np.where(possible, raw_v, self._last_v)
        return np.where(possible, raw_v, np.nan)

    def _describe(self, index: int) -> str:
        volts = self.raw_v.item(index)
        if math.isnan(volts):
            return f"Cell {index + 1} gives no reading."
        return f"Cell {index + 1} reads {volts:.5g} V, which is not a working cell's voltage."


def _split_pairs(raw_v: Floats, impossible: Flags) -> list[int]:
    pairs: list[int] = []
    for high in (impossible & (raw_v >= HIGHEST_V) & (raw_v < 8.6)).nonzero()[0].tolist():
        for low in (high - 1, high + 1):
            if 0 <= low < raw_v.size and -1 < raw_v[low] < 1.5 and 5 < raw_v[low] + raw_v[high] < 8.6:
                pairs.append(min(low, high))
                break
    return pairs
