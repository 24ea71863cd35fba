"""Profile files, built in and the user's own, and the circuit that they describe."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.cell.circuit import Circuit, Efficiency
from bms_service.cell.curves import SOC_GRID, OcvCurve
from bms_service.cell.library import built_in_profiles, load_profile
from bms_service.errors import InputError

SAMPLE = Path(__file__).parents[1] / "formats" / "profile-1.toml"
SHORTEST = 'format_version = 1\nname = "mine"\nchemistry = "nmc"\ncapacity_ah = 50\nmin_v = 3.0\nmax_v = 4.2\n'


@pytest.fixture
def sample():
    return load_profile(str(SAMPLE))


def edited(tmp_path, old, new):
    text = SAMPLE.read_text()
    assert old in text
    (tmp_path / "cell.toml").write_text(text.replace(old, new, 1))
    return str(tmp_path / "cell.toml")


def test_format_1_still_opens(sample):
    assert (sample.name, sample.capacity_ah, sample.min_v, sample.max_v) == ("sample", 10, 2.5, 3.65)
    assert OcvCurve(sample.ocv).volts(0.5) == pytest.approx(3.3)
    assert Efficiency(sample, 10).at(np.array([-10, -1, 3])) == pytest.approx([0.99, 0.999, 1])
    assert sample.fade.health(1500) == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("soc", "current_a", "temperature_c", "r0_ohm"),
    [
        (0.25, 5, 25, 0.006),
        (0.0, 1, 25, 0.006),
        (0.75, 5, 25, 0.004),
        (0.75, 10, 25, math.sqrt(0.004 * 0.001)),
        (0.75, 99, 25, 0.001),
        (0.75, -0.01, 25, 0.003),
        (0.75, -5, 5, 0.012),
        (0.75, -5, 15, math.sqrt(0.003 * 0.012)),
    ],
)
def test_circuit_follows_soc_direction_current_and_temperature(sample, soc, current_a, temperature_c, r0_ohm):
    assert Circuit(sample, 10).at(soc, current_a, temperature_c).r0_ohm == pytest.approx(r0_ohm)


def test_resistance_keeps_rising_in_the_cold_and_falling_in_the_heat(sample):
    r0_ohm = Circuit(sample, 10).at(0.5, -5.0, np.array([-30.0, -5, 5, 25, 45])).r0_ohm
    assert (np.diff(r0_ohm) < 0).all()


def test_a_larger_pack_is_cells_in_parallel(sample):
    small, large = Circuit(sample, 10).at(0.6, 8.0, 20.0), Circuit(sample, 200).at(0.6, 160.0, 20.0)
    assert large.r0_ohm * 20 == pytest.approx(small.r0_ohm)
    assert large.r_ohm * 20 == pytest.approx(small.r_ohm)
    assert large.tau_s == pytest.approx(small.tau_s)
    assert Efficiency(sample, 200).at(-200.0) == pytest.approx(0.99)


def test_one_pair_comes_from_its_own_table_or_else_from_merging_two(sample):
    assert Circuit(sample, 10, pairs=1).at(0.5, 5.0, 25.0).tau_s == pytest.approx([20])
    generic = load_profile("generic-lfp")
    one, two = (Circuit(generic, 100, pairs).at(0.5, 5.0, 25.0) for pairs in (1, 2))
    assert one.r_ohm.sum() == pytest.approx(two.r_ohm.sum())
    assert (one.r_ohm / one.tau_s).sum() == pytest.approx((two.r_ohm / two.tau_s).sum())


@given(st.lists(st.floats(1e-4, 1), min_size=2, max_size=10))
def test_the_spline_over_soc_meets_each_point_and_never_overshoots(ohms):
    profile = load_profile(str(SAMPLE))
    soc = np.arange(len(ohms)) / 10 + 0.05
    columns = {"soc": tuple(soc), "r0_ohm": ohms, "r1_ohm": ohms, "tau1_s": [10] * len(ohms)}
    profile = profile.model_copy(update={"circuits": (profile.circuits[-1].model_copy(update=columns),)})
    circuit = Circuit(profile, 10, pairs=1)
    assert circuit.at(soc, 1.0, 25.0).r0_ohm == pytest.approx(ohms)
    everywhere = circuit.at(SOC_GRID, 1.0, 25.0).r0_ohm
    assert min(ohms) * 0.999999 <= everywhere.min() <= everywhere.max() <= max(ohms) * 1.000001


@pytest.mark.parametrize("name", built_in_profiles())
def test_each_built_in_profile_has_its_name_a_credit_and_a_curve_that_inverts(name):
    profile = load_profile(name)
    curve = OcvCurve(profile.ocv)
    assert profile.name == name
    assert profile.credit
    assert curve.soc(curve.volts(SOC_GRID)) == pytest.approx(SOC_GRID, abs=1e-6)


def test_the_papers_cells_give_the_published_figures():
    amps = np.array([-100.0, -30, 30, 100])
    published = np.where(amps > 0, 0.99 - 0.0001 * amps, 0.9896 / (0.99 - 0.00026 * amps))
    assert Efficiency(load_profile("thevenin-kf-50ah"), 48.5).at(amps) == pytest.approx(published, abs=1e-4)
    r0_ohm, r_ohm, tau_s = Circuit(load_profile("bounded-aukf-7ah"), 7).at(0.5, -1.6, 25.0)
    assert [r0_ohm, *r_ohm, *tau_s / r_ohm] == pytest.approx([0.0397, 0.022, 0.0052, 3245.3, 2.8182e5], rel=1e-3)
    s = SOC_GRID
    formula_v = -0.7644 * np.exp(-26.6346 * s) + 3.2344 + 0.4834 * s - 1.2057 * s**2 + 0.9641 * s**3
    assert OcvCurve(load_profile("aging-ekf-40ah").ocv).volts(s) == pytest.approx(formula_v, abs=0.0015)


def test_curves_and_circuits_left_out_are_generic_ones_of_the_cells_size(tmp_path):
    (tmp_path / "cell.toml").write_text(SHORTEST)
    mine, generic = load_profile(str(tmp_path / "cell.toml")), load_profile("generic-nmc")
    assert mine.generic_curves
    assert mine.generic_circuits
    assert mine.ocv == generic.ocv
    assert Circuit(mine, 50).at(0.5, 1.0, 25.0).r0_ohm == pytest.approx(Circuit(generic, 50).at(0.5, 1.0, 25.0).r0_ohm)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2\nnew_key = 1", "reads format 1, not 2"),
        ("[2.6, 3.23,", "[3.23,", "charge_v has 4 values and soc has 5"),
        ("[0, 0.1, 0.5,", "[0, 0.5, 0.1,", "soc must rise"),
        ("0.9, 1]", "0.9, 0.95]", "from 0 to 1"),
        ("[2.6, 3.23,", "[2.6, 3.53,", "charge_v falls by 210 mV"),
        ("tau2_s = [200, 300]", "", "tau2_s has 0 values"),
        ("[0.006, 0.004]", "[0.006, -0.004]", "r0_ohm"),
        ("current_a = 15", "current_a = 5", "same conditions"),
        ("min_v = 2.5", "min_v = 3.7", "must be below max_v"),
        ("[9000, -6000]", "[9000, -9000]", "at least one cycle"),
        ('"lfp"', '"lead"', "chemistry"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"cell\.toml.*{message}"):
        load_profile(edited(tmp_path, old, new))


def test_an_unknown_profile_lists_the_built_in_ones():
    with pytest.raises(InputError, match=r"generic-lpf: no such profile.*generic-lfp"):
        load_profile("generic-lpf")
