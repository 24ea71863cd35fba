"""Sample in, snapshot out: the one object that the daemon, `replay` and library users run. No I/O, no clock."""

import math

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import State
from bms_service.assess.assessor import Assessor
from bms_service.errors import InputError
from bms_service.estimators.base import CellSoc
from bms_service.estimators.pack_soc import PackSoc, fill_unseen, pack_soc
from bms_service.estimators.registry import create_estimator
from bms_service.pack import Pack
from bms_service.readings import Readings
from bms_service.sample import Sample
from bms_service.screen.screen import Screen
from bms_service.settings import PackSettings
from bms_service.snapshot import Snapshot
from bms_service.timeline import Timeline

STATE_VERSION = 1


class Pipeline:
    """Screens the sensors of one pack, estimates its cells and assesses the result."""

    def __init__(self, settings: PackSettings) -> None:
        self._pack = pack = Pack.of(settings)
        self._timeline = Timeline()
        self._board = AlarmBoard(pack.cells)
        self._screen = Screen(pack, self._board)
        self._estimator = create_estimator(pack)
        self._assessor = Assessor(pack, self._board)
        self._seen = np.full(pack.cells, settings.initial_soc is not None)
        self._all_seen = False
        self._silent_s = 0.0
        self._soc = settings.initial_soc
        self._unknown = CellSoc(*np.full((3, pack.cells), np.nan))

    @property
    def capacity_ah(self) -> float:
        """The nominal capacity, from the settings or else the profile."""
        return self._pack.capacity_ah

    def step(self, sample: Sample) -> Snapshot:
        """Take in the next sample."""
        for values, what in (
            (sample.cell_v, "cell voltages"),
            (sample.balancing, "balancing flags"),
            (sample.balance_a, "balancer currents"),
        ):
            if values is not None and values.shape != (self._pack.cells,):
                raise InputError(f"the sample has {values.size} {what}, but the pack has {self._pack.cells} cells")
        dt_s, gap_s = self._timeline.advance(sample.time_s)
        if gap_s != 0:
            self._skip(gap_s)
        self._board.begin(sample.time_s, dt_s)
        stale = self._check_silence(sample, dt_s + (gap_s or 0))
        readings = self._screen.step(sample, dt_s)
        soc = self._estimate(readings)
        parameters = self._estimator.parameters()
        assessment = self._assessor.step(readings, soc, parameters)
        cells, self._soc = (soc.cells, soc.soc) if soc else (self._unknown, None)
        voltage_v = _pack_voltage(readings, sample)
        return Snapshot(
            sample=sample,
            stale=stale,
            soc=self._soc,
            soc_low=soc.low if soc else None,
            soc_high=soc.high if soc else None,
            cell_soc=cells.soc,
            cell_soc_low=cells.low,
            cell_soc_high=cells.high,
            cell_doubted=readings.doubted,
            current_a=readings.current_a,
            current_offset_a=parameters.current_offset_a,
            voltage_v=voltage_v,
            power_w=None if voltage_v is None or readings.current_a is None else voltage_v * readings.current_a,
            temperature_c=readings.temperature_c,
            assessment=assessment,
            events=self._board.take_events(),
            alarms=self._board.active,
        )

    def set_soc(self, soc: float) -> None:
        """Take the owner's word for the SOC. It shows in the next snapshot."""
        if not 0 <= soc <= 1:
            raise InputError(f"SOC must be a number from 0 to 1, not {soc}")
        self._estimator.set_soc(soc)
        self._soc = soc
        self._seen[:] = True

    def dump(self) -> State:
        """Everything learned so far, ready for `json.dumps`."""
        return {
            "format_version": STATE_VERSION,
            "cells": self._pack.cells,
            "seen": self._seen.tolist(),
            "alarms": self._board.dump(),
            "screen": self._screen.dump(),
            "soc": self._soc,
            "estimator_name": self._pack.settings.estimator,
            "estimator": self._estimator.dump(),
            "assessor": self._assessor.dump(),
        }

    @classmethod
    def restore(cls, settings: PackSettings, state: State, downtime_s: float | None = None) -> "Pipeline":
        """Go on from what `dump` gave, `downtime_s` later (None: unknown). Raises InputError if it does not fit."""
        try:
            if state["estimator_name"] != settings.estimator:
                # Estimators share no state, so the SOC carries over as a guess.
                settings = settings.model_copy(update={"initial_soc": _saved_guess(state)})
            pipeline = cls(settings)
            pipeline._load(state)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the saved state is damaged ({type(error).__name__}: {error})") from error
        pipeline._skip(downtime_s)
        return pipeline

    def _load(self, state: State) -> None:
        if state["format_version"] != STATE_VERSION:
            raise InputError(
                f"the saved state has format {state['format_version']}; this release reads {STATE_VERSION}"
            )
        if state["cells"] != self._pack.cells:
            raise InputError(f"the saved state is for {state['cells']} cells, not {self._pack.cells}")
        self._board.load(state["alarms"])
        self._screen.load(state["screen"])
        self._assessor.load(state["assessor"])
        if state["estimator_name"] == self._pack.settings.estimator:
            self._estimator.load(state["estimator"])
            self._seen[:] = state["seen"]
            self._soc = _saved_guess(state)

    def _skip(self, gap_s: float | None) -> None:
        for stage in (self._screen, self._estimator, self._assessor):
            stage.skip(gap_s)

    def _check_silence(self, sample: Sample, elapsed_s: float) -> bool:
        self._silent_s = self._silent_s + elapsed_s if sample.is_blank else 0.0
        stale = self._silent_s >= self._pack.settings.stale_after_s
        self._board.check_pack("source_stale", stale, lambda: f"No reading for {self._silent_s:.0f} s.")
        return stale

    def _estimate(self, readings: Readings) -> PackSoc | None:
        cells = self._estimator.step(readings)
        if not self._all_seen:
            self._seen |= ~np.isnan(readings.cell_v)
            if not self._seen.any():
                return None
            self._all_seen = bool(self._seen.all())
            cells = fill_unseen(cells, self._seen)
        return pack_soc(cells, self._estimator.parameters().capacity_ah)


def _saved_guess(state: State) -> float | None:
    soc: float | None = state.get("soc")
    if soc is not None and not 0 <= soc <= 1:
        raise ValueError(f"an SOC of {soc}")
    return soc


def _pack_voltage(readings: Readings, sample: Sample) -> float | None:
    total_v = float(readings.cell_v.sum())
    if not math.isnan(total_v):
        return total_v
    if sample.pack_v is not None:
        return sample.pack_v
    known_v = readings.cell_v[~np.isnan(readings.cell_v)]
    return float(known_v.mean()) * readings.cell_v.size if known_v.size else None
