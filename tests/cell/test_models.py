"""The circuit models against their differential equations' solutions."""

from pathlib import Path

import numpy as np
import pytest

from bms_service.cell.circuit import Circuit
from bms_service.cell.curves import SOC_GRID, LogOcvCurve, OcvCurve
from bms_service.cell.drive import REVERSAL_SOC, DriveTracker
from bms_service.cell.library import load_profile
from bms_service.cell.models import RcModel, TheveninModel, predict
from bms_service.cell.profile import OcvTable

PROFILE = load_profile(str(Path(__file__).parents[1] / "formats" / "profile-1.toml"))
TIME_S = np.array([0, 0.1, 1, 7, 7, 30, 200, 900])


def run(model, current_a, time_s=TIME_S, soc=0.75, reversal_soc=REVERSAL_SOC):
    drive = DriveTracker(10, reversal_soc).follow_log(np.diff(time_s, prepend=0), current_a, 25 + 0 * time_s)
    return predict(model, drive, soc + 0 * time_s)


def test_rc_pairs_answer_a_steady_current_exactly_at_any_sampling():
    drop_v = run(RcModel(OcvCurve(PROFILE.ocv), Circuit(PROFILE, 10)), 5 + 0 * TIME_S).drop_v
    assert drop_v == pytest.approx(5 * (0.004 - 0.002 * np.expm1(-TIME_S / 10) - 0.005 * np.expm1(-TIME_S / 300)))


def test_the_polarisation_current_answers_a_ramp_exactly_at_any_sampling():
    drop_v = run(TheveninModel(PROFILE, 10), 0.01 * TIME_S).drop_v
    assert drop_v == pytest.approx(0.0045 * 0.01 * TIME_S + 0.004 * 0.01 * (TIME_S + 20 * np.expm1(-TIME_S / 20)))


@pytest.mark.parametrize(("classic", "current_a", "shift_v"), [(False, 5, -0.02), (False, -5, 0.02), (True, 5, 0)])
def test_only_the_improved_model_rests_on_the_branch_it_came_by(classic, current_a, shift_v):
    time_s = np.array([0, 1000, 1000, 9000.0])
    rest_v = run(TheveninModel(PROFILE, 10, classic=classic), current_a * np.array([1, 1, 0, 0]), time_s, 0.5).voltage_v
    assert rest_v[-1] == pytest.approx(3.3 + shift_v)


@pytest.mark.parametrize(("reversal_soc", "shift_v"), [(REVERSAL_SOC, -0.02), (0, 0.02)])
def test_a_braking_pulse_changes_the_branch_only_if_asked_to(reversal_soc, shift_v):
    time_s, current_a = np.array([0, 1000, 1000, 1005, 1005, 9000.0]), np.array([5, 5, -5, -5, 0, 0.0])
    rest_v = run(TheveninModel(PROFILE, 10), current_a, time_s, 0.5, reversal_soc).voltage_v
    assert rest_v[-1] == pytest.approx(3.3 + shift_v, abs=0.001)


def test_the_logarithmic_curve_recovers_one_of_its_own_form_and_is_finite_at_the_ends():
    s = SOC_GRID.clip(0.005, 0.995)
    volts = tuple(3.3 + 0.01 * s - 0.001 / s + 0.05 * np.log(s) - 0.02 * np.log(1 - s))
    curve = LogOcvCurve(OcvTable(soc=tuple(SOC_GRID), charge_v=volts, discharge_v=volts))
    assert curve.volts(SOC_GRID) == pytest.approx(volts, abs=1e-4)
