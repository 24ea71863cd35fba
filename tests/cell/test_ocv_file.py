"""A cell's own curves, given as a table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.cell.curves import branches, rising
from bms_service.cell.library import load_profile
from bms_service.errors import InputError

SOC = np.linspace(0, 1, 21)
CHARGE_V, DISCHARGE_V = branches(load_profile("generic-lfp").ocv, SOC)
EMPTY = SOC * np.nan


@pytest.fixture
def load(tmp_path):
    def load(soc=SOC, charge_v=CHARGE_V, discharge_v=DISCHARGE_V, profile="generic-lfp", order=slice(None)):
        rows = np.column_stack((soc, charge_v, discharge_v))[order]
        text = "".join(",".join(f"{value:.6g}" for value in row).replace("nan", "") + "\n" for row in rows)
        (tmp_path / "ocv.csv").write_text("soc,charge_v,discharge_v\n" + text)
        return load_profile(profile, tmp_path / "ocv.csv")

    return load


def test_the_curves_replace_the_profiles_and_count_as_measured(load):
    profile = load(charge_v=CHARGE_V + 0.01)
    assert profile.ocv.charge_v == pytest.approx(CHARGE_V + 0.01)
    assert not profile.generic_curves
    assert (profile.chemistry, profile.min_v, profile.max_v) == ("lfp", 2.5, 3.65)


def test_percent_and_any_row_order_give_the_same_profile(load):
    assert load(soc=100 * SOC, order=np.random.default_rng(0).permutation(SOC.size)) == load()


@pytest.mark.parametrize("empty", ["charge_v", "discharge_v"])
def test_an_empty_branch_lies_the_profiles_gap_from_the_other(load, empty):
    filled = np.array(getattr(load(**{empty: EMPTY}).ocv, empty))
    assert filled[1:] == pytest.approx((CHARGE_V if empty == "charge_v" else DISCHARGE_V)[1:], abs=1e-4)


def test_each_branch_may_have_its_own_rows(load):
    holes = np.where(np.arange(SOC.size) == 10, np.nan, 0)
    assert load(charge_v=CHARGE_V + holes).ocv.charge_v[10] == pytest.approx((CHARGE_V[9] + CHARGE_V[11]) / 2)


def test_dips_and_crossings_are_levelled(load):
    table = load(charge_v=CHARGE_V - 0.045 * (SOC == 0.5)).ocv
    assert (np.diff([table.charge_v, table.discharge_v]) >= 0).all()
    assert (np.array(table.charge_v) >= table.discharge_v).all()


@given(st.lists(st.floats(2, 4), min_size=2, max_size=30))
def test_levelling_gives_a_rising_curve_and_leaves_one_alone(volts):
    level_v = rising(np.array(volts))
    assert (np.diff(level_v) >= 0).all()
    assert (rising(level_v) == level_v).all()


@pytest.mark.parametrize(
    ("empty_v", "full_v", "limits_v"), [(3.0, 4.2, (2.5, 4.25)), (3.0, 4.4, (2.5, 4.45)), (1.8, 2.7, (1.8, 2.75))]
)
def test_another_chemistry_gets_limits_that_suit_it(load, empty_v, full_v, limits_v):
    volts = np.linspace(empty_v, full_v, SOC.size)
    profile = load(charge_v=volts, discharge_v=volts)
    assert (profile.chemistry, profile.min_v, profile.max_v) == ("nmc", *limits_v)


def test_a_profile_of_one_cell_keeps_its_own_limits(load):
    assert load(profile="bounded-aukf-7ah", charge_v=CHARGE_V + 0.08 * SOC**20).max_v == 3.6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"charge_v": EMPTY, "discharge_v": EMPTY}, "no voltage"),
        ({"charge_v": DISCHARGE_V, "discharge_v": CHARGE_V}, "swapped"),
        ({"soc": 1 - SOC}, "depth of discharge"),
        ({"soc": 280 * SOC}, "soc runs from 0 to 280"),
        ({"order": slice(5, None)}, "from SOC 25% to 100%"),
        ({"charge_v": CHARGE_V - 0.2 * (SOC == 0.5)}, "charge_v falls by 198 mV near SOC 50"),
        ({"charge_v": 3 + SOC, "discharge_v": EMPTY, "profile": "aging-ekf-40ah"}, "look like NMC"),
    ],
)
def test_curves_that_make_no_sense_are_refused(load, changes, message):
    with pytest.raises(InputError, match=rf"ocv\.csv.*{message}"):
        load(**changes)


def test_every_measured_table_loads(shared):
    paths = sorted(shared.glob("data/**/ocv*.csv"))
    assert len(paths) > 10
    for path in paths:
        assert load_profile("generic-lfp", path).chemistry == ("nmc" if "nca" in path.parent.name else "lfp")
