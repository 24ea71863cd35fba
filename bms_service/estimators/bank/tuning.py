"""The constants of the default estimator that physics leaves open.

Currents are in C (capacities per hour), resistances in volts per C, and charge in units of capacity, so the same
values serve a cell of any size. A cost is minus the log of prior odds. `python -m benchmarks.tune` fits them.
"""

from dataclasses import dataclass
from typing import TypeAlias

from bms_service.arrays import Floats

Constant: TypeAlias = float | Floats
"""A number; or, to try many candidates in one run, a column with one row for each."""


@dataclass(frozen=True)
class Tuning:
    """Standard deviations, unless said otherwise."""

    # What is believed before any data.
    guess_soc: Constant = 0.31
    seed_soc: Constant = 0.047
    offset_c: Constant = 0.0013
    bias_v: Constant = 0.0028
    start_polarisation_v: Constant = 0.016
    start_branch: Constant = 0.74
    start_discharged: Constant = 0.77
    """How far towards the discharge branch a cell is expected that is first seen under load."""

    # What each challenger doubts, and what that doubt costs.
    jump_cost: Constant = 11.0
    poor_offset_c: Constant = 0.021
    poor_offset_cost: Constant = 3.4
    bad_offset_c: Constant = 0.086
    bad_offset_cost: Constant = 5.4
    resting_cost: Constant = 1.8
    wrong_capacity_cost: Constant = 3.1
    wrong_bias_cost: Constant = 2.4

    # A typical cell at 25 C: mean and standard deviation of each resistance, and growth for each kelvin colder.
    ohmic: Constant = 0.11
    ohmic_sigma: Constant = 0.07
    transfer: Constant = 0.017
    transfer_sigma: Constant = 0.015
    fast: Constant = 0.033
    fast_sigma: Constant = 0.031
    slow: Constant = 0.015
    slow_sigma: Constant = 0.026
    resistance_per_k: Constant = 0.034
    resistance_walk: Constant = 0.4
    """As a share of each standard deviation above, after one capacity has passed."""
    diffusion: Constant = 0.04
    """How far the particles' surface runs ahead of their bulk, in SOC per C."""
    diffusion_sigma: Constant = 0.04
    diffusion_per_k: Constant = 0.048
    empty_rise: Constant = 0.47
    """The share by which resistance has grown at empty; the growth fades over `empty_span` of SOC."""
    empty_span: Constant = 0.13

    # Hysteresis, as a branch from -1 (discharge) to 1 (charge).
    branch_rate: Constant = 14.0
    """Branch moved for each unit of charge."""
    branch_pull: Constant = 0.36
    """0 crosses at a steady rate, 1 approaches the far branch exponentially."""
    branch_walk: Constant = 0.27
    gap_share: Constant = 0.78
    """How much of the gap between slow curves is hysteresis, and by what share of that a cell may differ."""
    gap_spread: Constant = 0.056
    generic_gap_spread: Constant = 0.29
    gap_per_k: Constant = 0.019

    # The model's errors. Each keeps its value until its `_span` of charge has moved.
    level_v: Constant = 0.0028
    generic_level_v: Constant = 0.0037
    generic_knee_v: Constant = 0.022
    """More of the same near full, where cells differ most in shape."""
    level_span: Constant = 0.28
    shift_soc: Constant = 0.0057
    generic_shift_soc: Constant = 0.022
    full_shift_soc: Constant = 0.0094
    shift_per_k: Constant = 0.00076
    shift_span: Constant = 0.37
    load_share: Constant = 0.13
    load_per_k: Constant = 0.016
    load_span: Constant = 0.67
    relax_share: Constant = 0.028
    relax_v: Constant = 0.0018
    relax_s: Constant = 78.0
    noise_v: Constant = 0.019
    """White, for one second of readings."""
    noise_share: Constant = 0.048
    count_walk: Constant = 0.0025
    """SOC, after one capacity has passed."""

    # The linearisation.
    reach: Constant = 1.7
    """The curve's slope is taken over this many standard deviations to either side."""
