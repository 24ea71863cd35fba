"""Capacity fade by cycling: rainflow cycles, each weighted by the cycle life at its depth."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from bms_service.arrays import State
from bms_service.schema import Table

RIPPLE = 0.02
"""A smaller swing of SOC is no cycle. The cycle life is finite at depth 0, so ripple would wear a cell out."""
LEAST_HEALTH = 0.2
_MOST_TURNS = 64


class FadeModel(Table):
    """How a kind of cell wears. The default is the published fit for a 40 Ah LFP cell."""

    cycle_life: tuple[float, ...] = Field(
        (12760, -83820, 455900, -1691000, 4098000, -6280000, 5825000, -2975000, 640600), min_length=1, max_length=20
    )
    """Cycles to the end of life as a polynomial in their depth, lowest power first."""
    end_of_life_loss: float = Field(0.3, ge=0, lt=1)
    """The share of capacity lost by then."""

    def life(self, depth: float) -> float:
        """How many cycles of this depth, from 0 to 1, the cell lasts."""
        return sum(factor * depth**power for power, factor in enumerate(self.cycle_life))

    def weight(self, depth: float) -> float:
        """The full cycles that one cycle of this depth counts as."""
        return self.life(1.0) / self.life(depth)

    def health(self, full_cycles: float) -> float:
        """Usable over nominal capacity after so many full cycles."""
        return max(LEAST_HEALTH, 1 - self.end_of_life_loss * full_cycles / self.life(1.0))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(1 <= self.life(depth) < math.inf for depth in np.linspace(0, 1, 201).tolist()):
            raise ValueError("cycle_life must give at least one cycle at every depth from 0 to 1")
        return self


class CycleCounter:
    """Rainflow counting of one SOC series as it arrives, in bounded memory."""

    def __init__(self, fade: FadeModel, full_cycles: float = 0.0) -> None:
        self._fade = fade
        self.full_cycles = full_cycles
        """The closed cycles so far, weighted by depth."""
        self._turns: list[float] = []

    def add(self, soc: float) -> None:
        """Take the next SOC, from 0 to 1."""
        turns = self._turns
        if len(turns) > 1 and (soc - turns[-1]) * (turns[-1] - turns[-2]) > 0:
            turns[-1] = soc
        elif not turns or abs(soc - turns[-1]) >= RIPPLE:
            turns.append(soc)
        else:
            return
        self._close_cycles()

    def _close_cycles(self) -> None:
        turns = self._turns
        while len(turns) > 2 and abs(turns[-1] - turns[-2]) >= (depth := abs(turns[-2] - turns[-3])):
            if len(turns) == 3:
                self._drop_oldest_half()
            else:
                self.full_cycles += self._fade.weight(depth)
                del turns[-3:-1]
        if len(turns) > _MOST_TURNS:
            self._drop_oldest_half()

    def _drop_oldest_half(self) -> None:
        self.full_cycles += self._fade.weight(abs(self._turns.pop(0) - self._turns[0])) / 2

    def dump(self) -> State:
        """What to keep over a restart."""
        return {"full_cycles": self.full_cycles, "turns": list(self._turns)}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
        full_cycles, turns = float(state["full_cycles"]), [float(soc) for soc in state["turns"]]
        if not (0 <= full_cycles < math.inf and all(0 <= soc <= 1 for soc in turns)):
            raise ValueError("the cycle count is out of range")
        self.full_cycles, self._turns = full_cycles, turns
