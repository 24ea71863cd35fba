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
    guess_soc: Constant = 0.325
    seed_soc: Constant = 0.0435
    offset_c: Constant = 0.00083
    bias_v: Constant = 0.0037
    start_polarisation_v: Constant = 0.0125
    start_branch: Constant = 0.75
    start_discharged: Constant = 0.6
    """How far towards the discharge branch an unknown cell is expected: packs spend most of their time there."""

    # What each challenger doubts, and what that doubt costs.
    jump_cost: Constant = 10.5
    poor_offset_c: Constant = 0.01
    poor_offset_cost: Constant = 2.5
    bad_offset_c: Constant = 0.067
    bad_offset_cost: Constant = 4.4
    resting_cost: Constant = 2.25
    wrong_capacity_cost: Constant = 3.4
    wrong_bias_cost: Constant = 3.6

    # A typical cell at 25 C: mean and standard deviation of each resistance, and growth for each kelvin colder.
    ohmic: Constant = 0.12
    ohmic_sigma: Constant = 0.0675
    transfer: Constant = 0.011
    transfer_sigma: Constant = 0.02
    fast: Constant = 0.022
    fast_sigma: Constant = 0.017
    slow: Constant = 0.009
    slow_sigma: Constant = 0.028
    resistance_per_k: Constant = 0.037
    resistance_walk: Constant = 0.45
    """As a share of each standard deviation above, after one capacity has passed."""
    diffusion: Constant = 0.046
    """How far the particles' surface runs ahead of their bulk, in SOC per C."""
    diffusion_sigma: Constant = 0.04
    diffusion_per_k: Constant = 0.056
    empty_rise: Constant = 0.37
    """The share by which resistance has grown at empty; the growth fades over `empty_span` of SOC."""
    empty_rise_per_k: Constant = 0.014
    empty_span: Constant = 0.18

    # Hysteresis, as a branch from -1 (discharge) to 1 (charge).
    branch_rate: Constant = 16.6
    """Branch moved for each unit of charge."""
    branch_pull: Constant = 0.5
    """0 crosses at a steady rate, 1 approaches the far branch exponentially."""
    branch_habit: Constant = 1.9
    """While the branch is unknown, the current's direction also hints at where it has been: extra rate."""
    branch_walk: Constant = 0.3
    gap_share: Constant = 0.68
    """How much of the gap between slow curves is hysteresis; the rest is their own resistive drop."""
    gap_per_k: Constant = 0.017

    # The model's errors. Each keeps its value until its `_span` of charge has moved.
    level_v: Constant = 0.0022
    generic_level_v: Constant = 0.0065
    level_per_k: Constant = 0.0096
    level_span: Constant = 0.24
    shift_soc: Constant = 0.0037
    generic_shift_soc: Constant = 0.025
    full_shift_soc: Constant = 0.0078
    shift_per_k: Constant = 0.0009
    shift_span: Constant = 0.52
    load_share: Constant = 0.135
    load_per_k: Constant = 0.029
    load_span: Constant = 0.95
    relax_share: Constant = 0.027
    relax_v: Constant = 0.002
    relax_s: Constant = 163.0
    noise_v: Constant = 0.0147
    """White, for one second of readings."""
    noise_share: Constant = 0.05
    count_walk: Constant = 0.0036
    """SOC, after one capacity has passed."""

    # The filters themselves.
    reach: Constant = 1.27
    """The curve's slope is taken over this many standard deviations to either side."""
    bend_share: Constant = 0.24
    """How much of the curve's bend over that stretch counts as noise."""
    caution: Constant = 0.75
    """The share of its usual penalty that a vague prediction gets. The errors are smoother than they are modelled,
    so the full penalty would favour flat parts of the curve."""
    temper: Constant = 0.76
    """The power to which each likelihood is raised, since no model of the errors is exact."""
