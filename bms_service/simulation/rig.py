"""A pack, its sensors and a load, wired together."""

from collections.abc import Iterable, Iterator

from bms_service.sample import Sample
from bms_service.simulation.cells import CellSpec, SimulatedPack
from bms_service.simulation.faults import Fault
from bms_service.simulation.loads import Load, SolarHouse, VoltageBalancer
from bms_service.simulation.sensors import Sensors, SensorSpec


class Rig:
    """Gives samples of a simulated pack, by default in a solar house. `pack` holds the truth of the latest one."""

    def __init__(
        self,
        cells: int = 16,
        capacity_ah: float = 100.0,
        *,
        spec: CellSpec | None = None,
        sensors: SensorSpec | None = None,
        faults: Iterable[Fault] = (),
        load: Load | None = None,
        balancer: VoltageBalancer | None = None,
        seed: int = 0,
    ) -> None:
        self.pack = SimulatedPack(cells, capacity_ah, spec, seed)
        self.sensors = Sensors(self.pack, sensors, faults, seed)
        self.load = load or SolarHouse(seed=seed)
        self.balancer = balancer
        self.time_s = 0.0

    def step(self, dt_s: float, current_a: float | None = None) -> Sample:
        """Pass the load's current, or the one given, for `dt_s`, and then measure."""
        if current_a is None:
            current_a = self.load(self.time_s, dt_s, self.pack)
        if self.balancer:
            self.pack.balance_a = self.balancer.draw_a(self.pack.cell_v + self.sensors.offset_v)
        self.pack.step(current_a, dt_s)
        self.time_s += dt_s
        return self.sensors.read(self.time_s)

    def run(self, duration_s: float, dt_s: float = 1.0, current_a: float | None = None) -> Iterator[Sample]:
        """Step for `duration_s`, one sample at a time."""
        for _ in range(round(duration_s / dt_s)):
            yield self.step(dt_s, current_a)
