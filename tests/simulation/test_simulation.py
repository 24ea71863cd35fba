import numpy as np
import pytest
from pydantic import ValidationError

from bms_service.errors import InputError
from bms_service.simulation.cells import CellSpec, OddCell, SimulatedPack
from bms_service.simulation.faults import Fault
from bms_service.simulation.loads import DAY_S, HouseSpec, SolarHouse, VoltageBalancer, square_wave
from bms_service.simulation.rig import Rig
from bms_service.simulation.sensors import PERFECT_SENSORS, SensorSpec

ALIKE = {"soc_spread": 0, "capacity_spread": 0, "resistance_spread": 0}


def test_charge_is_conserved_through_load_balancer_and_leak():
    odd = (OddCell(cell=2, capacity_ratio=0.5), OddCell(cell=3, self_discharge_a=1))
    pack = SimulatedPack(3, 100, CellSpec(odd=odd, **ALIKE))
    pack.balance_a[0] = 2
    pack.step(10, 3600)
    assert pack.soc == pytest.approx([0.48, 0.4, 0.49])
    assert pack.lead_ah == pytest.approx([0, 22, 1])
    assert (pack.usable_ah, pack.pack_soc) == pytest.approx((50, 0.4))


def test_the_voltage_drops_at_once_then_slowly_and_a_source_can_hold_it():
    pack = SimulatedPack(1, 100, CellSpec(soc=0.5, hysteresis=0, resistance_ohm=1e-3, **ALIKE))
    rest_v = pack.cell_v[0]
    assert rest_v - pack.step(2, 0)[0] == pytest.approx(0.002)
    assert rest_v - pack.step(2, 1500)[0] == pytest.approx(0.004, abs=4e-4)
    assert pack.step(pack.current_at(3.35), 0)[0] == pytest.approx(3.35)


def test_a_cell_rests_higher_after_charge_than_after_discharge():
    rest_v = []
    for soc, current_a in ((0.3, -20), (0.7, 20)):
        pack = SimulatedPack(1, 100, CellSpec(soc=soc, **ALIKE))
        pack.step(current_a, 3600)
        rest_v.append(pack.step(0, 7200)[0])
    assert 0.03 < rest_v[0] - rest_v[1] < 0.05


@pytest.mark.parametrize(("start_day", "end"), [(0, 1.0), (180, 0.02)])
def test_the_house_reaches_full_in_summer_and_empty_in_winter_within_the_cells_limits(start_day, end):
    rig = Rig(4, spec=CellSpec(soc_spread=0.02), load=SolarHouse(HouseSpec(start_day=start_day)))
    rows = np.array([(rig.pack.pack_soc, *sample.cell_v) for sample in rig.run(3 * DAY_S, 120)])
    assert abs(rows[:, 0] - end).min() < 0.005
    assert 2.5 < rows[:, 1:].min() < rows[:, 1:].max() < 3.65


def test_a_seed_repeats_its_run_and_another_does_not():
    first, again, other = (np.array([s.cell_v for s in Rig(seed=seed).run(50)]) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_the_current_sensor_has_gain_offset_steps_and_a_dead_band():
    spec = SensorSpec(current_gain=1.01, current_offset_a=0.2, current_noise_a=0, current_step_a=0.5, dead_band_a=1)
    rig = Rig(sensors=spec)
    assert [rig.step(1, amps).current_a for amps in (50, 0.4, -10)] == [50.5, 0, -10]


def test_a_bleeding_cell_is_flagged_and_pulls_its_neighbours_readings():
    sensors = PERFECT_SENSORS.model_copy(update={"sense_wire_ohm": 0.15})
    spec = CellSpec(soc=0.97, odd=(OddCell(cell=2, soc_shift=0.028),), **ALIKE)
    rig = Rig(4, spec=spec, sensors=sensors, balancer=VoltageBalancer())
    sample = rig.step(1, 0)
    assert sample.balancing.tolist() == [False, True, False, False]
    assert sample.cell_v - rig.pack.cell_v == pytest.approx([0.015, -0.03, 0.015, 0])


def table(*faults):
    """Rows of current, pack voltage and three cells, at 1, 2, ... 8 s."""
    load = square_wave((10, 3), (50, 100))
    rig = Rig(3, sensors=PERFECT_SENSORS.model_copy(update={"pack_voltage": True}), faults=faults, load=load)
    return np.array([(s.current_a, s.pack_v, *s.cell_v) for s in rig.run(8)], dtype=float)


@pytest.mark.parametrize(
    ("fault", "columns", "spoil"),
    [
        ({"kind": "dropout", "cell": 2}, [3], lambda x: 0 * x),
        ({"kind": "no_value", "cell": 2}, [3], lambda x: 65.535),
        ({"kind": "missing", "cell": 2}, [3], lambda x: np.nan),
        ({"kind": "frozen", "cell": 2}, [3], lambda x: x[0]),
        ({"kind": "open_wire", "cell": 2}, [3, 4], lambda x: x + np.array([0.15, -0.15])),
        ({"kind": "offset", "cell": 1, "size": -0.02}, [2], lambda x: x - 0.02),
        ({"kind": "drift", "cell": 1, "size": 36}, [2], lambda x: x + np.array([[0], [0.01], [0.02]])),
        ({"kind": "pack_voltage_offset"}, [1], lambda x: x + 1),
        ({"kind": "current_offset"}, [0], lambda x: x + 2),
        ({"kind": "current_reversed"}, [0], lambda x: -x),
        ({"kind": "current_frozen"}, [0], lambda x: x[0]),
        ({"kind": "current_spike"}, [0], lambda x: 3000),
        ({"kind": "silence"}, [0, 1, 2, 3, 4], lambda x: np.nan),
    ],
)
def test_a_fault_spoils_its_own_readings_for_its_own_time(fault, columns, spoil):
    expected = table()
    expected[2:5, columns] = spoil(expected[2:5, columns])
    np.testing.assert_allclose(table(Fault(start_s=3, duration_s=3, **fault)), expected, atol=1e-9)


def test_noise_has_its_size_and_a_spike_returns_for_one_sample():
    rig = Rig(2, sensors=PERFECT_SENSORS, faults=[Fault(kind="noise", cell=1)])
    assert np.std([s.cell_v for s in rig.run(400, 1, 0)], axis=0) == pytest.approx([0.025, 0], abs=0.003)
    assert np.flatnonzero(table(Fault(kind="current_spike", start_s=2, every_s=4))[:, 0] == 3000).tolist() == [1, 5]


def test_a_fault_or_an_odd_cell_must_fit_the_pack():
    with pytest.raises(ValidationError, match="needs a cell"):
        Fault(kind="frozen")
    with pytest.raises(InputError, match="names cell 5, but the pack has 4"):
        Rig(4, faults=[Fault(kind="frozen", cell=5)])
    with pytest.raises(InputError, match="number 5, but the pack has 4"):
        Rig(4, spec=CellSpec(odd=(OddCell(cell=5),)))
