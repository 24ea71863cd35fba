"""The filters' state as it is kept over a restart: one Gaussian for each cell, small enough for an SD card."""

import numpy as np

from bms_service.arrays import Floats, State
from bms_service.estimators.bank.filters import Filters
from bms_service.estimators.bank.mixture import variances
from bms_service.estimators.bank.model import OFFSET, SOC, STATES, confine
from bms_service.estimators.kept import dump_numbers, load_numbers

_KEPT = ("doubt", "started", "age_s", "quietest_c")
_ABOVE = np.triu_indices(len(STATES), 1)
_PER_MILLE = 1000
_SLACK = 0.99
"""Shrinking the rounded correlations by this much keeps their matrix positive definite."""


def dump_filters(filters: Filters, soc: Floats, capacity_ah: float) -> State:
    """`soc` includes the charge counted since the last window."""
    mean, covariance = filters.mixture.collapsed()
    mean[SOC] = soc
    # The pack's offset is that of the leaders; a challenger's guess must not become a belief through a restart.
    mean[OFFSET] = filters.sensor_errors()[0]
    sigma = np.sqrt(np.abs(variances(covariance))) + 1e-12
    correlation = (covariance / (sigma[:, None] * sigma))[_ABOVE].clip(-1, 1)
    return dump_numbers(filters, _KEPT) | {
        "capacity_ah": capacity_ah,
        "mean": dict(zip(STATES, mean.round(7).tolist(), strict=True)),
        "sigma": dict(zip(STATES, sigma.round(7).tolist(), strict=True)),
        "correlation_per_mille": np.rint(correlation * _PER_MILLE).astype(int).tolist(),
    }


def load_filters(filters: Filters, state: State, capacity_ah: float) -> None:
    """Put the saved Gaussian in the first place of fresh filters."""
    load_numbers(filters, _KEPT, state)
    mixture, cells = filters.mixture, filters.doubt.size
    mean, sigma = (_table([state[key][name] for name in STATES], (len(STATES), cells), 10) for key in ("mean", "sigma"))
    sigma = np.maximum(sigma, 1e-7)
    correlation = np.zeros((len(STATES), len(STATES), cells))
    correlation[_ABOVE] = _table(state["correlation_per_mille"], (_ABOVE[0].size, cells), _PER_MILLE)
    correlation = (correlation + correlation.transpose(1, 0, 2)) * (_SLACK / _PER_MILLE) + np.eye(len(STATES))[
        ..., None
    ]
    if np.linalg.eigvalsh(correlation.T).min() < -0.01:
        raise ValueError("the correlations contradict each other")

    # A wide doubt is lumpy on the plateau, so it is scattered over the challengers again.
    widest = filters.model.prior_sigma[SOC, :, 0]
    filters.add_doubt(np.where(sigma[SOC] > widest, sigma[SOC], 0.0))
    sigma[SOC] = np.where(sigma[SOC] > widest, 1e-3, sigma[SOC])
    if state["capacity_ah"] == capacity_ah:
        mixture.mean[:] = mean[..., None]
        mixture.covariance[:] = (correlation * sigma[:, None] * sigma)[..., None]
    else:
        # The parameters were learned in units of another capacity.
        scale = float(state["capacity_ah"]) / capacity_ah
        everywhere = np.ones_like(mixture.score, dtype=bool)
        mixture.forget(SOC, everywhere, mean[SOC, :, None], sigma[SOC, :, None])
        mixture.mean[OFFSET] = mean[OFFSET, :, None] * scale
    confine(mixture.mean)


def _table(rows: object, shape: tuple[int, int], largest: float) -> Floats:
    values = np.array(rows, dtype=np.float64)
    if values.shape != shape or not (np.abs(values) <= largest).all():
        raise ValueError("the default estimator's numbers do not fit")
    return values
