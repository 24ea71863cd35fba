"""A Gaussian belief for each cell, corrected through a curve that is far from straight."""

from collections.abc import Callable

import numpy as np

from bms_service.arrays import Floats

_SPACED = np.linspace(-3.6, 3.6, 19)
_WEIGHTS = np.exp(-(_SPACED**2) / 2) / np.exp(-(_SPACED**2) / 2).sum()
_NODES = _SPACED / np.sqrt(_WEIGHTS @ _SPACED**2)
_LEAST_VARIANCE = (_NODES[1] - _NODES[0]) ** 2 / 4
"""One correction cannot place a cell more finely than the nodes lie."""


def correct(
    mean: Floats,
    covariance: Floats,
    bent: Floats,
    curve: Callable[[Floats], Floats],
    straight: Floats,
    measured: Floats,
    noise_variance: Floats,
) -> tuple[Floats, Floats]:
    """The means [cell, state] and covariances given `measured = curve(bent . x) + straight . x + noise`.

    The curve's argument is summed over nodes, and the rest is a Kalman step at each node. A filter that followed
    the slope would learn nothing from a cell that stays on the plateau while its neighbours reach a knee.
    """
    along = _apply(covariance, bent)
    sigma = np.sqrt(_dot(along, bent))
    along = along / sigma
    coupling = _dot(along, straight)
    rest = _apply(covariance, straight) - along * coupling
    variance = _dot(rest, straight) + noise_variance[:, None]
    gain = rest / variance
    misses = measured[:, None] - _dot(mean, straight) - coupling * _NODES - curve(_dot(mean, bent) + sigma * _NODES)
    costs = misses**2 / (2 * variance)
    weights = _WEIGHTS * np.exp(costs.min(axis=1, keepdims=True) - costs)
    weights /= weights.sum(axis=1, keepdims=True)
    shifts = along[:, :, None] * _NODES + gain[:, :, None] * misses[:, None, :]
    shift = shifts @ weights[:, :, None]
    shifts -= shift
    scatter = (shifts * weights[:, None, :]) @ shifts.transpose(0, 2, 1)
    lacking = np.maximum(_LEAST_VARIANCE - (weights @ _NODES**2 - (weights @ _NODES) ** 2), 0)[:, None]
    covariance = covariance + scatter - _outer(along * (1 - lacking), along) - _outer(gain, rest)
    return mean + shift[:, :, 0], (covariance + covariance.transpose(0, 2, 1)) / 2


def favour_usual(
    mean: Floats, covariance: Floats, state: int, wide_sigma: float, usual_sigma: float, odds: float
) -> tuple[Floats, Floats]:
    """Swap one state's wide prior for a mixture in which cells are usual, at these odds, or else as wide as before.

    The filter needs the wide prior to follow an odd cell; the report needs the mixture to stay calm on the others.
    """
    narrowing = 1 / (usual_sigma**-2 - wide_sigma**-2)
    variance = covariance[:, state, state] + narrowing
    evidence = (
        wide_sigma / usual_sigma * np.sqrt(narrowing / variance) * np.exp(-(mean[:, state] ** 2) / (2 * variance))
    )
    usual = (odds * evidence / (1 + odds * evidence))[:, None]
    gain = covariance[:, state] / variance[:, None]
    shift = -gain * mean[:, state, None]
    covariance = covariance - _outer(usual * gain, covariance[:, state]) + _outer(usual * (1 - usual) * shift, shift)
    return mean + usual * shift, covariance


def variance_along(covariance: Floats, weights: Floats) -> Floats:
    """For each cell, the variance of its states summed with these weights."""
    return _dot(_apply(covariance, weights), weights)[:, 0]


def _dot(left: Floats, right: Floats) -> Floats:
    return (left[:, None, :] @ right[:, :, None])[:, 0]


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]
