from itertools import islice

import numpy as np
import pytest

from benchmarks.alarms.faults import KINDS, trials
from benchmarks.alarms.packs import physics
from benchmarks.alarms.watch import spoil
from bms_service import PackSettings, Pipeline
from bms_service.logs.reader import read_log
from bms_service.simulation.faults import Fault


def track(samples):
    pipeline = Pipeline(PackSettings(cells=1, capacity_ah=2.5))
    shots = [pipeline.step(sample) for sample in samples]
    events = [event for shot in shots for event in shot.events if event.state == "raised" and "sensor" in event.alarm]
    return np.array([shot.soc for shot in shots]), np.array([shot.soc_high - shot.soc_low for shot in shots]), events


@pytest.fixture(scope="module")
def drive(shared):
    samples = list(read_log(shared / "data/cells/kawakita_a123/udds_25C.csv.gz"))
    return samples, *track(samples)[:2]


def test_three_short_dropouts_are_named_within_three_seconds_and_leave_the_soc_alone(drive):
    samples, clean_soc, _ = drive
    soc, _, events = track(spoil(samples, Fault(kind="dropout", cell=1, start_s=1500, duration_s=10, every_s=2500)))
    assert [event.alarm for event in events] == ["voltage_sensor_dropout"] * 3
    first_s = [next(s.time_s for s in samples if s.time_s >= start_s) for start_s in (1500, 4000, 6500)]
    assert all(0 < event.time_s - start_s <= 3 for event, start_s in zip(events, first_s, strict=True))
    assert abs(soc - clean_soc).max() < 0.01


def test_a_lasting_dropout_coasts_on_the_count_with_a_growing_interval(drive):
    samples, clean_soc, clean_band = drive
    soc, band, events = track(spoil(samples, Fault(kind="dropout", cell=1, start_s=4000)))
    assert [event.alarm for event in events] == ["voltage_sensor_dropout"]
    assert abs(soc - clean_soc).max() < 0.03
    assert band[-1] > max(band[4000], clean_band[-1])


def test_every_fault_is_named_in_time_on_an_electrochemical_pack(shared):
    watch, stream = physics(shared / "data", "imbalanced")
    samples = list(islice(stream, 8000, 12500))
    results = list(trials(watch, samples, [1788, 2492], np.random.default_rng(0)))
    assert len(results) == 2 * len(KINDS)
    assert [trial for trial in results if trial.delay_s > KINDS[trial.kind].wait_s or trial.wrong_alarms] == []
