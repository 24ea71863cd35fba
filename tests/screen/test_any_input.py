import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.alarms.watch import Watch
from bms_service.sample import Sample
from bms_service.settings import BalancerSettings

ANY = st.floats() | st.sampled_from([0.0, 1e308, -1e308, 65.535, 6.6])
VOLTS = st.sampled_from([3.301, 3.302, 3.33, 3.45, 3.15, 0.3, np.nan]) | ANY


@st.composite
def streams(draw):
    cells = draw(st.integers(1, 4))

    def each(values):
        return st.lists(values, min_size=cells, max_size=cells)

    time_s, samples = 0.0, []
    for _ in range(draw(st.integers(1, 8))):
        current_a, cell_v = draw(st.none() | st.floats(-200, 200) | ANY), draw(each(VOLTS))
        more = {
            "temperatures_c": draw(st.lists(ANY, max_size=2)),
            "pack_v": draw(st.none() | ANY),
            "balancing": draw(st.none() | each(st.booleans())),
            "balance_a": draw(st.none() | st.none() | each(ANY)),
            "voltage_step_v": draw(st.just(0.001) | ANY),
        }
        dt_s = draw(st.sampled_from([0, 1e-300, 0.1, 1, 60, 599, 1e6, -5]))
        for _ in range(draw(st.sampled_from([1, 2, 12, 40]))):
            time_s += dt_s
            samples.append(Sample(time_s, current_a, cell_v, **more))
    return samples


@pytest.mark.filterwarnings("error")
@given(streams(), st.sampled_from(["passive", "active"]))
def test_whatever_a_sample_holds_the_readings_are_physically_possible(samples, kind):
    watch = Watch(samples[0].cell_v.size, balancer=BalancerSettings(kind=kind))
    for sample in samples:
        readings = watch.step(sample)
        known_v = readings.cell_v[~np.isnan(readings.cell_v)]
        assert ((known_v > 0) & (known_v < 5.5)).all()
        assert np.isnan(readings.cell_v[readings.doubted]).all()
        assert abs(readings.current_a or 0) <= 1e4
        assert abs(readings.mean_current_a or 0) <= 1e4
        assert all(-40 < probe_c < 200 for probe_c in (*readings.probes_c, readings.temperature_c or 0))
        assert readings.balance_a is None or (abs(readings.balance_a) <= 100).all()
        assert readings.recall_s is None or np.isfinite(readings.recall_s).all()
        assert 0 <= readings.voltage_step_v <= 1
    watch.screen.load(json.loads(json.dumps(watch.screen.dump(), allow_nan=False)))
