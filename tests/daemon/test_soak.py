"""Each part of the soak test and the benchmark, briefly."""

import pytest

from benchmarks import daemon
from benchmarks.soak import faults, kills, leaks, year

PARTS = {
    "year": lambda: year.run(days=6, step_s=300, cells=4),
    "kills": lambda: kills.run(kills=2, speed=150),
    "faults": lambda: faults.run(rounds=1, hold_s=0),
    "leaks": lambda: leaks.run(reconnects=20, saves=100),
}


@pytest.mark.parametrize("part", PARTS)
def test_soak(part):
    findings = list(PARTS[part]())
    assert findings
    assert [finding for finding in findings if not finding.passed] == []


def test_the_benchmark_measures_a_running_daemon():
    cost = daemon.measure(packs=2, cells=4, duration_s=4, warm_up_s=0)
    assert cost.rss_mb > 10
    assert cost.p99_latency_s > 0
