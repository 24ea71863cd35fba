"""Trouble that owners report, through the whole pipeline."""

import numpy as np
import pytest

from benchmarks.alarms.watch import Watch
from bms_service import PackSettings, Pipeline, Sample
from bms_service.settings import BalancerSettings
from bms_service.simulation.cells import OddCell
from bms_service.simulation.faults import Fault
from bms_service.simulation.loads import square_wave
from tests.support.screening import REST, rig_with


def run(samples, **settings):
    pipeline = Pipeline(PackSettings(cells=16, capacity_ah=100, **settings))
    return [pipeline.step(sample) for sample in samples]


def raised(snapshots):
    return [(e.alarm, e.cell) for snapshot in snapshots for e in snapshot.events if e.state == "raised"]


@pytest.mark.parametrize("code_v", [65.535, 32.768, 6.5535, 0.0, -32.768])
def test_a_no_value_code_is_a_missing_reading(code_v):
    shots = run(rig_with(Fault(kind="no_value", cell=3, size=code_v, start_s=30), load=REST, temperature_c=-2).run(90))
    assert raised(shots) == [("voltage_sensor_dropout", 3)]
    assert shots[-1].temperature_c == -2
    assert shots[-1].cell_soc[2] == pytest.approx(shots[28].cell_soc[2], abs=0.03)


@pytest.mark.parametrize("kind", ["missing", "dropout"])
def test_cell_frames_that_begin_late_raise_nothing_and_give_no_soc(kind):
    shots = run(rig_with(*(Fault(kind=kind, cell=cell, duration_s=6) for cell in range(1, 17))).run(60))
    assert not raised(shots)
    assert [shot.soc is None for shot in shots[:6]] == [True] * 5 + [False]


@pytest.mark.parametrize("kind", ["missing", "dropout"])
def test_a_cell_that_never_reports_is_named_in_the_end(kind):
    assert raised(run(rig_with(Fault(kind=kind, cell=9)).run(150))) == [("voltage_sensor_dropout", 9)]


def test_only_the_cells_of_a_frame_that_stops_go_stale():
    shots = run(rig_with(*(Fault(kind="missing", cell=cell, start_s=30) for cell in (5, 6, 7, 8))).run(60))
    assert raised(shots) == [("voltage_sensor_dropout", cell) for cell in (5, 6, 7, 8)]
    assert shots[-1].cell_doubted.nonzero()[0].tolist() == [4, 5, 6, 7]
    assert not shots[-1].stale


def test_a_silent_source_blames_no_sensor():
    shots = run(rig_with(Fault(kind="silence", start_s=30, duration_s=200)).run(300))
    assert raised(shots) == [("source_stale", None)]


@pytest.mark.parametrize("start_s", [0, 100])
def test_a_loose_sense_wire_is_one_alarm_and_both_cells_coast(start_s):
    steady = Fault(kind="open_wire", cell=7, start_s=start_s, duration_s=300)
    on_and_off = Fault(kind="open_wire", cell=7, start_s=450, duration_s=7, every_s=23)
    shots = run(rig_with(steady, on_and_off).run(1500))
    assert [(e.alarm, e.cell) for shot in shots for e in shot.events] == [("voltage_sensor_open_wire", 7)]
    assert all(shot.cell_doubted.nonzero()[0].tolist() == [6, 7] for shot in shots[start_s:])
    assert not shots[-1].assessment.balance.balance_ah.any()


def bleeding(report):
    rig = rig_with(load=REST, sensors={"sense_wire_ohm": 0.015, "balancer_report": report})
    yield from rig.run(100)
    rig.pack.balance_a = np.eye(16)[4]
    yield from rig.run(1800, 5)
    rig.pack.balance_a = np.zeros(16)
    yield from rig.run(100)


@pytest.mark.parametrize("report", ["flags", "current"])
def test_a_balancer_at_work_raises_nothing_and_its_charge_is_counted(report):
    shots = run(bleeding(report), balancer=BalancerSettings(current_a=1), initial_soc=0.5, estimator="coulomb")
    assert not raised(shots)
    assert shots[-1].cell_soc[0] - shots[-1].cell_soc[4] == pytest.approx(0.005, abs=0.0005)


@pytest.mark.parametrize("report", ["flags", "none"])
def test_the_readings_that_a_balancer_disturbs_are_withheld_even_if_it_is_not_reported(report):
    watch = Watch()
    withheld = [np.isnan(watch.step(sample).cell_v).nonzero()[0].tolist() for sample in bleeding(report)]
    assert withheld[100:460] == [[3, 4, 5]] * 360
    assert withheld[-1] == []
    assert not watch.events


def test_an_active_balancer_moves_charge_from_the_high_flagged_cell_to_the_low_one():
    watch = Watch(4, balancer=BalancerSettings(kind="active", current_a=2))
    sample = Sample(0, 0, [3.40, 3.45, 3.41, 3.38], balancing=[False, True, False, True])
    assert watch.step(sample).balance_a.tolist() == [0, 2, 0, -2]


@pytest.mark.parametrize("joint_ohm", [0.0005, 0.003])
def test_a_bad_joint_is_no_sensor_fault(joint_ohm):
    load = square_wave((0, 60), (80, 60), (0, 60), (-80, 60))
    shots = run(rig_with(load=load, odd=(OddCell(cell=9, joint_ohm=joint_ohm),)).run(1500, 2))
    assert {alarm for alarm, _ in raised(shots)} <= {"cell_resistance_high"}
    assert not shots[-1].cell_doubted.any()


def test_a_joint_that_gives_way_under_load_is_no_sensor_fault():
    rig = rig_with(load=square_wave((0, 100), (80, 300)))
    watch = Watch().run(rig.run(650, 2))
    rig.pack.joint_ohm[8] = 0.0005
    assert not watch.run(rig.run(1500, 2)).events


def test_a_reversed_sign_names_the_setting_and_is_never_flipped():
    shots = run(rig_with(Fault(kind="current_reversed")).run(900))
    assert raised(shots) == [("current_sensor_reversed", None)]
    assert "invert_current" in shots[-1].alarms[0].message
    assert all(shot.current_a in (None, shot.sample.current_a) for shot in shots)
