"""What a BMS would report of a simulated pack."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import Field

from bms_service.errors import InputError
from bms_service.sample import Sample
from bms_service.schema import Table
from bms_service.simulation.cells import SimulatedPack
from bms_service.simulation.faults import Fault, FaultPlayer, Signals


class SensorSpec(Table):
    """The errors of healthy sensors. Noise and spread are standard deviations; a step of 0 means no rounding."""

    voltage_offset_spread_v: float = Field(0.0015, ge=0, le=1)
    voltage_noise_v: float = Field(0.0005, ge=0, le=1)
    voltage_step_v: float = Field(0.001, ge=0, le=1)
    sense_wire_ohm: float = Field(0.0, ge=0, le=100)
    """The balancer's current drops across this, so a bleeding cell reads low and its neighbours high."""
    current_offset_a: float = Field(0.0, ge=-1e4, le=1e4)
    current_gain: float = Field(1.0, ge=0, le=10)
    current_noise_a: float | None = Field(None, ge=0, le=1e4)
    """Left out: 0.05 A for each 100 Ah of capacity."""
    current_step_a: float = Field(0.0, ge=0, le=1e4)
    dead_band_a: float = Field(0.0, ge=0)
    """A smaller current is reported as 0."""
    pack_voltage: bool = False
    """Whether the pack's voltage is measured apart from the cells'."""
    balancer_report: Literal["flags", "current", "none"] = "flags"


PERFECT_SENSORS = SensorSpec(voltage_offset_spread_v=0, voltage_noise_v=0, voltage_step_v=0, current_noise_a=0)


class Sensors:
    """Turns the truth into samples."""

    def __init__(
        self, pack: SimulatedPack, spec: SensorSpec | None = None, faults: Iterable[Fault] = (), seed: int = 0
    ) -> None:
        self._pack = pack
        self._spec = spec = spec or SensorSpec()
        self._rng = np.random.default_rng([seed, 1])
        self.offset_v = spec.voltage_offset_spread_v * self._rng.standard_normal(pack.soc.size)
        """Each channel's lasting error."""
        self._noise_a = 5e-4 * pack.nominal_ah if spec.current_noise_a is None else spec.current_noise_a
        self._players = []
        for number, fault in enumerate(faults):
            if (fault.cell or 0) > pack.soc.size:
                raise InputError(f"a fault names cell {fault.cell}, but the pack has {pack.soc.size} cells")
            # Each fault draws from its own stream, so a run with it differs from one without it in nothing else.
            self._players.append(FaultPlayer(fault, np.random.default_rng([seed, 2, number])))

    def read(self, time_s: float) -> Sample:
        """Measure the pack as it is now."""
        pack, spec, signals = self._pack, self._spec, self._measure()
        for player in self._players:
            player.apply(time_s, signals)
        if np.isnan(signals.current_a):
            return Sample.blank(time_s, pack.soc.size)
        current_a, step_a, step_v = signals.current_a, spec.current_step_a, spec.voltage_step_v
        current_a = round(current_a / step_a) * step_a if step_a else current_a
        return Sample(
            time_s,
            0.0 if abs(current_a) < spec.dead_band_a else current_a,
            np.rint(signals.cell_v / step_v) / (1 / step_v) if step_v else signals.cell_v,
            temperatures_c=(pack.temperature_c,),
            pack_v=round(signals.pack_v, 2) if spec.pack_voltage else None,
            balancing=pack.balance_a != 0 if spec.balancer_report == "flags" else None,
            balance_a=pack.balance_a if spec.balancer_report == "current" else None,
            voltage_step_v=step_v or 1e-6,
        )

    def _measure(self) -> Signals:
        pack, spec = self._pack, self._spec
        noise = self._rng.standard_normal(pack.soc.size + 1)
        cell_v = pack.cell_v + self.offset_v + spec.voltage_noise_v * noise[1:]
        if spec.sense_wire_ohm:
            cell_v += spec.sense_wire_ohm * np.diff(pack.balance_a, 2, prepend=0.0, append=0.0)
        current_a = spec.current_gain * pack.current_a + spec.current_offset_a + self._noise_a * float(noise[0])
        return Signals(current_a, cell_v, float(pack.cell_v.sum()))
