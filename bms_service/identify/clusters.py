"""Groups test conditions that are the same but for scatter."""

from collections.abc import Sequence

import numpy as np

_SAME_TEMPERATURE_K = 4.5
_SAME_CURRENT = 1.25


def cluster_temperatures(temperatures_c: Sequence[float]) -> list[list[int]]:
    """The indices of each group, from the coldest."""
    return _cluster(temperatures_c, _SAME_TEMPERATURE_K)


def cluster_currents(sizes_a: Sequence[float]) -> list[list[int]]:
    """The indices of each group, from the smallest current."""
    return _cluster(np.log(sizes_a).tolist(), float(np.log(_SAME_CURRENT)))


def _cluster(values: Sequence[float], reach: float) -> list[list[int]]:
    """Again and again, the densest spot claims all that lies within `reach` of it."""
    points = np.array(values)
    left = points.argsort(kind="stable")
    groups = []
    while left.size:
        near = points[left]
        crowd = np.searchsorted(near, near + reach / 2, "right") - np.searchsorted(near, near - reach / 2)
        claimed = np.abs(near - near[crowd.argmax()]) <= reach
        groups.append(left[claimed].tolist())
        left = left[~claimed]
    return sorted(groups, key=lambda group: values[group[0]])
