"""Identification of a simulated cell, whose truth is known."""

import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_service.cell.circuit import Circuit
from bms_service.cell.curves import branches
from bms_service.cell.profile import CellProfile
from bms_service.errors import InputError
from bms_service.identify.cell_log import cell_logs
from bms_service.identify.identification import identify
from bms_service.identify.profile_text import profile_text
from bms_service.identify.report import identification_report
from bms_service.identify.residuals import TWO_RC, LogFit
from bms_service.logs.reader import read_log
from bms_service.sample import Sample
from bms_service.simulation.cells import RC_SHARES, RC_TAUS_S
from tests.support.cycler import Cycler

SOC = np.arange(0.15, 0.9, 0.1)


def fit(*cyclers, capacity_ah=None):
    return identify([cycler.log(f"log {n}") for n, cycler in enumerate(cyclers)], "cell", capacity_ah)


def circuit(result, current_a=2.5, temperature_c=25.0):
    return Circuit(result.profile, result.profile.capacity_ah).at(SOC, current_a, temperature_c)


def notes(result):
    return "\n".join(result.profile.notes)


@pytest.fixture(scope="module", params=["lfp", "nmc"])
def tests(request):
    """A slow cycle and a pulse test."""
    profile = f"generic-{request.param}"
    return Cycler(profile=profile, slow_s=60).cycle(1 / 25), Cycler(profile=profile).hppc()


def test_the_papers_tests_give_capacity_curves_and_circuit(tests):
    slow, pulses = tests
    result = fit(slow, pulses)
    profile, truth = result.profile, slow.cell.profile
    assert profile.chemistry == truth.chemistry
    assert profile.capacity_ah == pytest.approx(2.5, rel=0.01)
    assert profile.efficiency.charge == pytest.approx([1], abs=0.002)
    assert np.array(branches(profile.ocv, SOC)) == pytest.approx(np.array(branches(truth.ocv, SOC)), abs=0.01)
    for current_a in (2.5, -2.5):
        r0_ohm, r_ohm, tau_s = circuit(result, current_a)
        assert r0_ohm == pytest.approx(pulses.r0_ohm, rel=0.05)
        assert np.median(r_ohm, axis=0) == pytest.approx(pulses.r0_ohm * RC_SHARES.ravel(), rel=0.25)
        assert np.median(tau_s, axis=0) == pytest.approx(RC_TAUS_S.ravel(), rel=0.35)
    assert not profile.generic_curves
    assert not profile.generic_circuits


def test_the_order_of_the_logs_does_not_matter(tests):
    logs = [tests[0].log("slow"), tests[1].log("pulses")]
    assert identify(logs, "cell").profile == identify(logs[::-1], "cell").profile


def test_a_measured_capacity_goes_before_a_given_one(tests):
    assert fit(tests[0], capacity_ah=3).profile.capacity_ah == pytest.approx(2.5, rel=0.01)


def test_slow_curves_alone_leave_the_circuit_generic_and_say_so(tests):
    result = fit(tests[0])
    assert result.profile.generic_circuits
    assert "Circuit: generic" in notes(result)


def test_a_capacity_test_alone_gives_r0_from_its_steps():
    cycler = Cycler(resistance_ohm=0.04).cycle(1 / 3)
    assert circuit(fit(cycler)).r0_ohm == pytest.approx(0.04, rel=0.05)


def test_an_ordinary_drive_log_in_mid_charge_is_enough():
    cycler = Cycler(capacity_ah=280, soc=0.85).drive(0.2)
    result = fit(cycler)
    assert result.profile.capacity_ah == pytest.approx(280, rel=0.05)
    assert result.logs[0].soc == pytest.approx(cycler.soc, abs=0.03)
    assert circuit(result, 280).r0_ohm == pytest.approx(cycler.r0_ohm, rel=0.05)
    assert "Capacity: no log goes from full to empty" in notes(result)


def test_without_slow_curves_the_generic_ones_are_bent_to_the_rests():
    cycler = Cycler(profile="aging-ekf-40ah").hppc()
    result = fit(cycler)
    assert branches(result.profile.ocv, SOC)[1] == pytest.approx(branches(cycler.cell.profile.ocv, SOC)[1], abs=0.008)
    assert result.profile.generic_curves


def test_days_of_a_house_battery_that_is_never_quite_full_give_a_sound_profile(shared):
    result = identify(cell_logs("house", read_log(shared / "data/physics/weak.csv.gz")), "cell", 100)
    assert LogFit.of(result.profile, result.logs[0]).errors(TWO_RC).mean_mv < 15


def test_each_temperature_gets_its_own_circuit():
    cyclers = {celsius: Cycler(temperature_c=celsius).drive(0.6) for celsius in (0.0, 40.0)}
    result = fit(*cyclers.values(), capacity_ah=2.5)
    for celsius, cycler in cyclers.items():
        assert circuit(result, temperature_c=celsius).r0_ohm == pytest.approx(cycler.r0_ohm, rel=0.05)


def test_each_size_of_pulse_gets_its_own_circuit():
    cycler = Cycler(resistance_ohm=0.03).hppc([0.5, 2])
    cycler.rows = [(t, amps, volts + 0.01 * amps * (abs(amps) > 3), c) for t, amps, volts, c in cycler.rows]
    result = fit(cycler)
    assert circuit(result, 1.0).r0_ohm == pytest.approx(0.03, rel=0.06)
    assert circuit(result, 5.0).r0_ohm == pytest.approx(0.02, rel=0.06)


def test_efficiency_is_found_for_each_charging_current():
    cyclers = [Cycler().cycle(rate_c) for rate_c in (0.2, 1)]
    for cycler, stored in zip(cyclers, (0.995, 0.98), strict=True):
        cycler.rows = [(time_s, amps / stored if amps < 0 else amps, *rest) for time_s, amps, *rest in cycler.rows]
    assert fit(*cyclers).profile.efficiency.charge == pytest.approx([0.995, 0.98], abs=0.003)


def test_dropouts_glitches_and_missing_readings_change_little():
    cycler = Cycler().hppc()
    for row, volts in ((500, 0.0), (900, np.nan), (1300, 65.535), (1500, 2.1), (1700, 3.9)):
        cycler.rows[row] = (*cycler.rows[row][:2], volts, np.nan)
    result = fit(cycler)
    assert result.profile.capacity_ah == pytest.approx(2.5, rel=0.01)
    assert circuit(result).r0_ohm == pytest.approx(cycler.r0_ohm, rel=0.05)


def test_no_charge_is_counted_across_a_gap():
    cycler = Cycler().drive(0.5)
    cycler.rows[1000:] = [
        (time_s + 9000, 2.5 if k == 0 else amps, *rest) for k, (time_s, amps, *rest) in enumerate(cycler.rows[1000:])
    ]
    logs = cell_logs("drive", cycler.samples())
    assert [log.name for log in logs] == ["drive, part 1", "drive, part 2"]
    assert sum(log.out_ah[-1] for log in logs) == pytest.approx(1.25, abs=0.03)


ROWS = st.tuples(
    st.sampled_from([0, 0.1, 1, 1, 60, 500]),
    st.sampled_from([0, 0, 1e-4, 1, -1, 5]),
    st.floats(2, 4.4),
    st.integers(1, 12),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(st.lists(ROWS, min_size=3, max_size=20), st.sampled_from([None, 0.5, 3]))
def test_any_log_gives_a_profile_that_loads_or_a_clear_refusal(rows, capacity_ah):
    rows = [row for *row, repeats in rows for _ in range(repeats)]
    times_s = np.cumsum([dt_s for dt_s, _, _ in rows])
    samples = [
        Sample(time_s, amps, [volts - 0.1 * amps]) for time_s, (_, amps, volts) in zip(times_s, rows, strict=True)
    ]
    try:
        result = identify(cell_logs("log", samples), 'a "cell"\n\\', capacity_ah)
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert CellProfile.model_validate(tomllib.loads(profile_text(result.profile))).name == 'a "cell"\n\\'
    assert (
        "nan"
        not in identification_report(result, [LogFit.of(result.profile, log) for log in result.logs]).split("</style>")[
            1
        ]
    )
