"""Finds the readings that move away from the other cells' faster than the charge can move them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from bms_service.arrays import Floats, State
from bms_service.pack import Pack
from bms_service.screen.curve import Plateau
from bms_service.screen.frame import Frame, deviations_v, typical
from bms_service.screen.motion import Motion

ROW_S = 10.0
WINDOW_S = 600.0
LEAST_ROWS = 5
WINDOWS = 144
"""A day, so that a pack in daily use passes each state of charge again."""
UNCOUNTED_C = 0.0025
"""Current that may flow unseen: as an offset, through a balancer or inside a cell."""
DEAD_BAND_C = 0.007
"""The same while the sensor reads exactly 0."""
SHARED_MOVE = 0.5
"""Cells differ by up to this share of what load and hysteresis move them all."""
JOINT_V_PER_C = 0.25
LIGHT_LOAD_C = 0.03
WARY_V = 0.002
"""Withholding a reading costs little, so it starts on the first sign. The past is undone only from the next."""
SUSPECT_V = 0.007
CONFIRM_V = 0.016
FORGIVEN_V_PER_H = 0.001


class _Window(NamedTuple):
    cell_v: Floats
    """Less the error known at the time."""
    unseen_soc: float
    """A running total, like the next two: the charge that may have flowed uncounted."""
    counted_soc: float
    balanced_soc: float
    """The most that the balancer moved in any cell, and what may have flowed while the current was unknown."""
    current_c: float
    load_c: float


class Drift:
    """Compares each ten minutes with every ten minutes of the past day.

    Between two windows, a cell can move against the others only as far as the charge and the load between them
    allow. A cell's error is the least that squares its reading with all of them.
    """

    def __init__(self, pack: Pack, plateau: Plateau) -> None:
        self.errors_v: dict[int, float] = {}
        """How far each suspect cell reads too high, at least."""
        self.wary: set[int] = set()
        """The cells that may be starting to drift."""
        self.confirmed: set[int] = set()
        self.recall_s: dict[int, float] = {}
        """The cells that became suspects on this sample, and how long they may have been wrong."""
        self._plateau = plateau
        self._capacity_ah = pack.capacity_ah
        balancer = pack.settings.balancer
        self._uncounted_c = max(UNCOUNTED_C, (balancer.kind == "active") * balancer.current_a / pack.capacity_ah)
        self._error_v = np.zeros(pack.cells)
        self._right_s = np.zeros(pack.cells)
        self._clock_s = self._unseen_soc = self._counted_soc = self._balanced_soc = 0.0
        self._row_s = self._window_s = 0.0
        self._rows: list[_Window] = []
        self._windows: deque[_Window] = deque(maxlen=WINDOWS)

    def step(self, frame: Frame, cell_v: Floats, balance_a: Floats | None, motion: Motion) -> None:
        """Take in the next frame, and those of its voltages that no other check doubts."""
        self.recall_s = {}
        self._clock_s += frame.dt_s
        per_a = frame.dt_s / 3600 / self._capacity_ah
        if frame.current_a is None:
            self._balanced_soc += self._capacity_ah * per_a
            return
        self._counted_soc += frame.current_a * per_a
        self._unseen_soc += max(self._uncounted_c, 0.0 if frame.current_a else DEAD_BAND_C) * frame.dt_s / 3600
        if balance_a is not None:
            self._balanced_soc += float(abs(balance_a).max()) * per_a
        if self._clock_s < self._row_s:
            return
        self._row_s = self._clock_s + 0.9 * ROW_S
        rate_c = frame.current_a / self._capacity_ah
        self._rows.append(_Window(cell_v, self._unseen_soc, self._counted_soc, self._balanced_soc, rate_c, abs(rate_c)))
        if self._clock_s - self._window_s >= WINDOW_S and len(self._rows) >= LEAST_ROWS:
            blur_v = 2 * max(frame.step_v - 0.001, 0.0) + 3 * motion.habits.noise_v / len(self._rows) ** 0.5
            self._close_window(blur_v, motion.habits.gain)

    def skip(self) -> None:
        """Charge may have moved unseen, so the past says nothing about the present."""
        self._rows.clear()
        self._windows.clear()

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"error_v": self._error_v.round(4).tolist(), "confirmed": sorted(self.confirmed)}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self._error_v = np.array(state["error_v"], dtype=np.float64).reshape(self._error_v.shape)
        self.confirmed = {int(index) for index in state["confirmed"]}
        self._publish()

    def _close_window(self, blur_v: float, gain: Floats) -> None:
        rows_v, *rest = map(np.array, zip(*self._rows, strict=True))
        self._rows.clear()
        hours = (self._clock_s - self._window_s) / 3600
        self._window_s = self._clock_s
        now = _Window(self._mean_v(rows_v), *(float(column.mean()) for column in rest))
        forgiven_v = hours * FORGIVEN_V_PER_H
        self._error_v -= (abs(self._error_v) < CONFIRM_V) * self._error_v.clip(-forgiven_v, forgiven_v)
        known = ~np.isnan(now.cell_v)
        if np.count_nonzero(known) > 1:
            error_v = self._square_with_past(self._error_v, now, blur_v, gain) if self._windows else self._error_v
            # Coming closer to the other cells is what relaxing and balancing do, and what a repair does.
            apart_v = deviations_v(now.cell_v)
            self._error_v = np.where(known, error_v.clip(np.fmin(apart_v, 0), np.fmax(apart_v, 0)), self._error_v)
            self._windows.append(now._replace(cell_v=now.cell_v - self._error_v))
        self._right_s[abs(self._error_v) < WARY_V / 2] = self._clock_s
        before = self.errors_v.keys()
        self._publish()
        for index in self.errors_v.keys() - before:
            # Only the excess over what charge could explain was counted, so the drift began earlier.
            self.recall_s[index] = 1.5 * (self._clock_s - self._right_s.item(index)) + WINDOW_S

    def _mean_v(self, rows_v: Floats) -> Floats:
        """Each cell's mean over the rows, or NaN unless it and the pack were on the plateau for most of them."""
        low_v, high_v, corrected_v = self._plateau.low_v, self._plateau.high_v, rows_v - self._error_v
        middle_v = typical(corrected_v)
        usable = (corrected_v >= low_v) & (corrected_v <= high_v) & (middle_v >= low_v) & (middle_v <= high_v)
        counts = usable.sum(axis=0)
        apart_v = np.where(usable, rows_v - middle_v, 0.0).sum(axis=0) / np.maximum(counts, 1)
        level_v = float(middle_v[usable.any(axis=1)].mean()) if counts.any() else np.nan
        return np.where(counts >= 0.9 * len(rows_v), level_v + apart_v, np.nan)

    def _square_with_past(self, error_v: Floats, now: _Window, blur_v: float, gain: Floats) -> Floats:
        past_v, unseen_soc, past_soc, balanced_soc, current_c, load_c = map(np.array, zip(*self._windows, strict=True))
        change_v = now.cell_v - past_v
        shared_v = _shared_change_v(change_v, error_v)
        if error_v.size == 2:
            # Hysteresis would make the healthy cell of the two look like the one that moved.
            shared_v[current_c * now.current_c < 0] = np.nan
        moved_soc = np.maximum(abs(now.counted_soc - past_soc), now.unseen_soc - unseen_soc)
        charge_v = self._plateau.slope_spread_v * (moved_soc + now.balanced_soc - balanced_soc)
        load_v = JOINT_V_PER_C * (np.maximum(load_c, now.load_c) - LIGHT_LOAD_C).clip(0)
        allowed_v = (np.maximum(charge_v, SHARED_MOVE * abs(shared_v)) + load_v + blur_v)[:, None]
        allowed_v = allowed_v + np.outer(abs(shared_v), (gain - 1 - SHARED_MOVE).clip(0))
        alone_v = change_v - shared_v[:, None]
        return np.fmin(np.fmax(error_v, np.fmax.reduce(alone_v - allowed_v)), np.fmin.reduce(alone_v + allowed_v))

    def _publish(self) -> None:
        size_v = abs(self._error_v)
        self.wary = set((size_v >= WARY_V).nonzero()[0].tolist())
        held = [index for index in self.errors_v.keys() | self.confirmed if size_v[index] >= SUSPECT_V / 2]
        suspects = {*held, *(size_v >= SUSPECT_V).nonzero()[0].tolist()}
        self.errors_v = {index: self._error_v.item(index) for index in suspects}
        self.confirmed = {index for index in suspects if index in self.confirmed or size_v[index] >= CONFIRM_V}


def _shared_change_v(change_v: Floats, error_v: Floats) -> Floats:
    """For each row, the typical cell's change. Of two cells, the one that moved less is believed."""
    known = np.count_nonzero(~np.isnan(change_v), axis=1)
    lowest_v, highest_v = np.fmin.reduce(change_v, axis=1), np.fmax.reduce(change_v, axis=1)
    lesser_v = np.where(abs(lowest_v) < abs(highest_v), lowest_v, highest_v)
    return np.where(known > 2, typical(change_v - error_v)[:, 0], np.where(known == 2, lesser_v, np.nan))
