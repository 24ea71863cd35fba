"""Saves and restores the numbers that an object keeps over a restart."""

from collections.abc import Iterable

import numpy as np

from bms_service.arrays import State

_LARGEST = 1e15


def dump_numbers(owner: object, names: Iterable[str]) -> State:
    """The named attributes, each a number or an array, as strict JSON."""
    return {name.lstrip("_"): np.asarray(getattr(owner, name)).tolist() for name in names}


def load_numbers(owner: object, names: Iterable[str], state: State) -> None:
    """Set the attributes from what `dump_numbers` gave. Each must have the shape that it has now."""
    for name in names:
        present = np.asarray(getattr(owner, name))
        saved = np.array(state[name.lstrip("_")], dtype=np.float64)
        if saved.shape != present.shape or not (np.abs(saved) < _LARGEST).all():
            raise ValueError(f"{name.lstrip('_')} does not fit")
        setattr(owner, name, saved.astype(present.dtype) if saved.ndim else float(saved))
