"""Cycle life and the counting of cycles."""

import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.cell.fade import CycleCounter, FadeModel

FADE = FadeModel()


def count(socs, counter=None):
    counter = counter or CycleCounter(FADE)
    for soc in socs:
        counter.add(soc)
    return counter


def test_the_default_is_the_published_cycle_life():
    assert (FADE.life(1), FADE.life(0.5)) == pytest.approx((2440, 3601), abs=0.5)
    assert FADE.health(2440) == pytest.approx(0.7)


def test_a_small_cycle_inside_a_large_one_counts_by_its_own_depth():
    turns = [1, 0.4, 0.7, 0, 1, 0]
    socs = np.concatenate([np.linspace(a, b, 50) for a, b in pairwise(turns)])
    assert count(socs.tolist()).full_cycles == pytest.approx(FADE.weight(0.3) + 1)


def test_ripple_is_no_cycle():
    assert count([0.5, 0.51] * 1000).full_cycles == 0


@given(st.lists(st.floats(0, 1), max_size=60), st.integers(0, 60))
def test_a_restart_changes_nothing(socs, cut):
    resumed = CycleCounter(FADE)
    resumed.load(json.loads(json.dumps(count(socs[:cut]).dump())))
    assert count(socs[cut:], resumed).dump() == count(socs).dump()


def test_memory_is_bounded_when_no_cycle_ever_closes():
    narrowing = [0.5 + (-1) ** k * (0.5 - k / 2500) for k in range(1000)]
    assert len(count(narrowing).dump()["turns"]) < 100
