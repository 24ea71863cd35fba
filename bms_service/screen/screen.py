"""The first stage of the pipeline: a sample goes in, believable readings come out."""

import numpy as np

from bms_service.alarms.board import AlarmBoard
from bms_service.arrays import Flags, Floats, State
from bms_service.pack import Pack
from bms_service.readings import Readings
from bms_service.sample import Sample
from bms_service.screen.balancer import Balancer
from bms_service.screen.current import CurrentSensor
from bms_service.screen.curve import Plateau
from bms_service.screen.dropout import Dropouts
from bms_service.screen.frame import Frame, without
from bms_service.screen.limits import PackLimits, VoltageLimits
from bms_service.screen.motion import Motion
from bms_service.screen.pack_voltage import PackVoltage
from bms_service.screen.voltages import VoltageSensors

COLDEST_C = -40.0
HOTTEST_C = 200.0
"""A probe at or beyond these is unplugged or shorted."""
USUAL_STEP_V = 0.001
STEEP_V = 0.1
"""This far above the plateau, a balancer's disturbance is worth next to no SOC, and hiding it would hide full."""


class Screen:
    """Checks each sensor of one pack."""

    def __init__(self, pack: Pack, board: AlarmBoard) -> None:
        self._pack = pack
        self._plateau = plateau = Plateau(pack.profile.ocv)
        self._dropouts = Dropouts(pack, board)
        self._balancer = Balancer(pack)
        self._motion = Motion(pack, plateau)
        self._current = CurrentSensor(pack, plateau, board)
        self._voltages = VoltageSensors(pack, plateau, board)
        self._pack_voltage = PackVoltage(pack, board)
        self._voltage_limits = VoltageLimits(pack, board)
        self._pack_limits = PackLimits(pack, board)
        self._blank_s = 0.0
        self._nobody = np.zeros(pack.cells, dtype=np.bool_)
        self._nobody.setflags(write=False)
        self._doubted = self._nobody

    def step(self, sample: Sample, dt_s: float) -> Readings:
        """Screen a sample taken `dt_s` after the previous one."""
        step_v = sample.voltage_step_v if 0 <= sample.voltage_step_v <= 1 else USUAL_STEP_V
        probes_c = tuple([probe_c for probe_c in sample.temperatures_c if COLDEST_C < probe_c < HOTTEST_C])
        temperature_c = sum(probes_c) / len(probes_c) if probes_c else None
        if sample.is_blank:
            self._pass_blank(dt_s)
            return Readings(dt_s, None, None, sample.cell_v, self._doubted, temperature_c, None, step_v, None, probes_c)
        self._blank_s = 0.0
        possible = self._dropouts.step(sample.cell_v, step_v, dt_s)
        self._balancer.step(sample, possible.cell_v, dt_s)
        frame = self._check_sensors(possible, sample.current_a)
        current_a, mean_a = self._current.believed
        possible.current_a = current_a
        doubted = self._voltages.doubted.union(self._dropouts.lost)
        self._pack_voltage.step(frame, sample.pack_v, not doubted)
        inferred = self._pack_voltage.remainder_v(possible, sample.pack_v) if len(self._dropouts.lost) == 1 else None
        self._voltage_limits.step(possible, self._dropouts, self._voltages, inferred)
        self._pack_limits.step(current_a, self._current.possible_a, probes_c)
        self._doubted = self._flags(doubted)
        cell_v = without(self._undisturbed_v(possible), doubted)
        balance_a, recall_s = self._balancer.balance_a, self._recall_s()
        return Readings(
            dt_s, current_a, mean_a, cell_v, self._doubted, temperature_c, balance_a, step_v, recall_s, probes_c
        )

    def skip(self, gap_s: float | None) -> None:
        """Time passed unobserved (None: nobody knows how much), so the next sample does not follow the last."""
        for check in (self._dropouts, self._motion, self._current, self._voltages):
            check.skip()

    def dump(self) -> State:
        """What to keep over a restart."""
        return {
            "current": self._current.dump(),
            "voltages": self._voltages.dump(),
            "pack_voltage": self._pack_voltage.dump(),
        }

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        self._current.load(state["current"])
        self._voltages.load(state["voltages"])
        self._pack_voltage.load(state["pack_voltage"])

    def _pass_blank(self, dt_s: float) -> None:
        """A silent source says nothing about any one sensor, so every alarm stays as it is."""
        self._blank_s += dt_s
        if self._blank_s >= self._pack.settings.stale_after_s:
            self.skip(None)

    def _check_sensors(self, possible: Frame, read_a: float | None) -> Frame:
        frame, disturbed, motion, current = possible, self._balancer.disturbed, self._motion, self._current
        if disturbed is not None:
            frame = Frame.of(possible.dt_s, np.where(disturbed, np.nan, possible.cell_v), possible.step_v)
        frame.current_a = current.admit(read_a, frame, motion.observe(frame))
        motion.explain(frame, current.ohm)
        current.judge(frame, motion)
        self._voltages.step(frame, motion, self._dropouts.split, current.ohm, self._balancer.balance_a)
        return frame

    def _undisturbed_v(self, possible: Frame) -> Floats:
        disturbed, cell_v = self._balancer.disturbed, possible.cell_v
        if disturbed is None:
            return cell_v
        return np.where(disturbed & (cell_v < self._plateau.high_v + STEEP_V), np.nan, cell_v)

    def _flags(self, indices: set[int]) -> Flags:
        if not indices:
            return self._nobody
        flags = self._nobody.copy()
        flags[list(indices)] = True
        return flags

    def _recall_s(self) -> Floats | None:
        if not self._voltages.recall_s:
            return None
        recall_s = np.zeros(self._pack.cells)
        recall_s[list(self._voltages.recall_s)] = list(self._voltages.recall_s.values())
        return recall_s
