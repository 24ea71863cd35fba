"""A simulated year of a solar house through the pipeline: memory must stay flat, and accuracy must not decay."""

import json
import os
from collections.abc import Iterator

import numpy as np

from benchmarks.soak.finding import MEMORY_SLACK_MB, Finding
from bms_service import PackSettings, Pipeline
from bms_service.simulation.cells import CellSpec
from bms_service.simulation.rig import Rig
from bms_service.simulation.sensors import SensorSpec
from tests.support.daemon import usage

DAY_S = 86400.0
PARTS = 12
DECAY_POINTS = 0.5


def run(days: float = 365, step_s: float = 300, cells: int = 16) -> Iterator[Finding]:
    """Start in midsummer, so that the first twelfth and the last have the same weather. The first day is left out."""
    sensors = SensorSpec(current_offset_a=0.1, current_gain=1.005)
    rig = Rig(cells, 100, spec=CellSpec(capacity_spread=0.01), sensors=sensors)
    pipeline = Pipeline(PackSettings(cells=cells, capacity_ah=100))
    for sample in rig.run(DAY_S, step_s):
        pipeline.step(sample)
    rmse_points, missed, rss_mb, state_kb, sensor_alarms = [], [], [], [], 0
    for _ in range(PARTS):
        squares, misses, count = 0.0, 0, 0
        for sample in rig.run(days * DAY_S / PARTS, step_s):
            snapshot, truth = pipeline.step(sample), rig.pack.pack_soc
            assert snapshot.soc is not None and snapshot.soc_low is not None and snapshot.soc_high is not None
            squares += (snapshot.soc - truth) ** 2
            misses += not snapshot.soc_low <= truth <= snapshot.soc_high
            count += 1
            sensor_alarms += sum(e.state == "raised" and e.alarm.startswith("voltage_sensor") for e in snapshot.events)
        rmse_points.append(100 * (squares / count) ** 0.5)
        missed.append(100 * misses / count)
        state_kb.append(len(json.dumps(pipeline.dump(), allow_nan=False)) / 1000)
        rss_mb.append(usage(os.getpid()).rss_mb)
    over = f"{days:g} days"
    yield Finding(
        f"{over}: SOC RMSE in the last twelfth, points (first: {rmse_points[0]:.2f})",
        rmse_points[-1],
        rmse_points[0] + DECAY_POINTS,
    )
    yield Finding(f"{over}: SOC RMSE in the worst twelfth, points", max(rmse_points), 5)
    yield Finding(f"{over}: truth outside the 95 % interval, % of the time", float(np.mean(missed)), 10)
    yield Finding(f"{over}: false voltage-sensor alarms", sensor_alarms, 0)
    yield Finding(f"{over}: memory gained after the first twelfth, MB", max(rss_mb) - rss_mb[0], MEMORY_SLACK_MB)
    yield Finding(f"{over}: largest state, kB (first: {state_kb[0]:.0f})", max(state_kb), 1.5 * state_kb[0])
