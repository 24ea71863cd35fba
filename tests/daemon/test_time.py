import itertools
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.daemon.clock import PackClock
from bms_service.daemon.downtime import Moment
from bms_service.sample import Sample


def reading(time_s, cells=1):
    return Sample(time_s, 30.0, [3.28] * cells)


def play(clock, arrivals, until_s):
    """What the pipeline is fed, given `{gateway time: source time}`."""
    fed = []
    for quarter in range(int(until_s * 4) + 1):
        now_s = quarter / 4
        if now_s in arrivals:
            fed += clock.stamp(reading(arrivals[now_s]), now_s)
        fed += filter(None, [clock.blank_if_due(now_s)])
    return fed


def test_a_steady_source_keeps_its_own_time_stamps():
    fed = play(PackClock(1, 5, 0), {t: 1000 + 60 * t for t in range(20)}, 20)
    assert [sample.time_s for sample in fed] == [1000 + 60 * t for t in range(20)]


def test_a_slow_source_is_not_taken_for_a_silent_one_once_its_pace_is_known():
    fed = play(PackClock(1, 5, 0), {t: t for t in range(0, 601, 30)}, 700)
    assert [sample.time_s for sample in fed if sample.is_blank and 30 < sample.time_s < 690] == []
    assert fed[-1].is_blank


def test_an_outage_does_not_delay_noticing_the_next():
    fed = play(PackClock(1, 5, 0), {t: t for t in (*range(10), 500)}, 506)
    assert fed[-1].is_blank
    assert fed[-1].time_s == 505.25


def test_blank_samples_thin_out_over_a_long_silence():
    assert 1400 < len(play(PackClock(1, 5, 0), {0: 0}, 86400)) < 1600


def test_the_current_after_a_silence_counts_for_one_step_only():
    *_, blank, last = play(PackClock(1, 5, 0), {0: 0, 1: 10, 9: 500}, 9)
    assert (blank.is_blank, blank.time_s, last.time_s) == (True, 490, 500)


def test_a_late_first_sample_is_no_leap_in_time():
    assert play(PackClock(1, 5, 0), {8: 1e6}, 8)[-1].time_s == 8


def test_a_clock_that_starts_again_with_its_driver_is_carried_on():
    clock = PackClock(1, 5, 0)
    play(clock, {0: 0, 1: 1, 2: 2}, 2)
    clock.note_reconnect()
    assert [clock.stamp(reading(t), 4 + t)[-1].time_s for t in (0, 1)] == [4, 5]


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(-1e9, 1e9) | st.none()), max_size=30))
def test_time_never_runs_backwards(steps):
    clock, now_s, fed = PackClock(1, 5, 0), 0.0, []
    for wait_s, source_s in steps:
        now_s += wait_s
        fed += filter(None, [clock.blank_if_due(now_s)] if source_s is None else clock.stamp(reading(source_s), now_s))
    assert all(first.time_s <= second.time_s for first, second in itertools.pairwise(fed))


@pytest.mark.parametrize(
    ("unix_s", "uptime_s", "boot_id", "downtime_s"),
    [
        (2e9 + 6 * 3600, 530, "same", 30),
        (2e9 - 3600, 530, "same", 30),
        (2e9 + 300, 40, "next", 300),
        (2e9 - 3600, 40, "next", None),
        (2e9 + 5, 40, "next", None),
        (4e9, 40, "next", None),
    ],
    ids=["step ahead", "step back", "reboot", "saved in the future", "clock stood still", "decades"],
)
def test_downtime_is_right_or_unknown(unix_s, uptime_s, boot_id, downtime_s):
    saved = Moment(unix_s=2e9, uptime_s=500, boot_id="same")
    assert Moment(unix_s=unix_s, uptime_s=uptime_s, boot_id=boot_id).seconds_since(saved) == downtime_s


def test_steps_of_the_wall_clock_count_no_charge(make_runner, monkeypatch):
    def final_soc(steps_s):
        runner, wall_s = make_runner(), 2e9
        for second in range(60):
            wall_s += 1 + steps_s.get(second, 0)
            monkeypatch.setattr(time, "time", lambda wall_s=wall_s: wall_s)
            runner.take(reading(second, 16), second)
            runner.tick(second + 0.5)
        return runner.feed.latest.snapshot.soc

    assert final_soc({20: 6 * 3600, 40: -3600}) == final_soc({})
