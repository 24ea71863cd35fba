"""Finds the channels that jump to and fro."""

from collections.abc import Callable
from dataclasses import dataclass

KEPT = 15 / 16
"""What a sample leaves of the count of turns. Noise belongs to samples, not to seconds."""
NOISY_TURNS = 4.5
QUIET_TURNS = 0.5
FORGOTTEN_TURNS = 0.1


@dataclass(slots=True)
class _Jitter:
    turns: float
    last_v: float
    size_v: float


class Noise:
    """Counts each cell's recent jumps that went against its previous one."""

    def __init__(self) -> None:
        self.noisy: set[int] = set()
        self._jitters: dict[int, _Jitter] = {}

    def step(self, jumped: dict[int, float], hidden: Callable[[int], bool]) -> None:
        """Take in one sample's jumps. `hidden` tells whether the load would now hide a cell's noise."""
        for index, jump_v in jumped.items():
            jitter = self._jitters.setdefault(index, _Jitter(0.0, -jump_v, abs(jump_v)))
            jitter.turns += jump_v * jitter.last_v < 0
            jitter.last_v = jump_v
            jitter.size_v += (abs(jump_v) - jitter.size_v) / 4
        for index, jitter in list(self._jitters.items()):
            if index in jumped or index not in self.noisy or not hidden(index):
                jitter.turns *= KEPT
            if jitter.turns > NOISY_TURNS:
                self.noisy.add(index)
            elif jitter.turns < QUIET_TURNS:
                self.noisy.discard(index)
            if jitter.turns < FORGOTTEN_TURNS:
                del self._jitters[index]

    def size_v(self, index: int) -> float:
        """The usual size of a noisy cell's jumps."""
        return self._jitters[index].size_v
