"""Short ways to run a simulated pack past the screen."""

from benchmarks.alarms.watch import Watch
from bms_service.simulation.cells import CellSpec
from bms_service.simulation.loads import square_wave
from bms_service.simulation.rig import Rig
from bms_service.simulation.sensors import SensorSpec

STEPS = square_wave((2, 200), (40, 100), (2, 200), (-35, 100))
REST = square_wave((0, 1))


def rig_with(*faults, cells=16, load=STEPS, sensors=None, **spec):
    return Rig(
        cells, spec=CellSpec(**{"soc": 0.5} | spec), sensors=SensorSpec(**sensors or {}), faults=faults, load=load
    )


def watched(rig, duration_s, dt_s=1.0, **settings):
    return Watch(rig.pack.soc.size, **settings).run(rig.run(duration_s, dt_s))


def named(watch):
    """The alarms raised, as (name, cell)."""
    return [(event.alarm, event.cell) for event in watch.raised()]


def story(watch):
    """Every event, as (name, cell, state)."""
    return [(event.alarm, event.cell, event.state) for event in watch.events]
