"""Turns conditions, checked on every sample, into debounced alarms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bms_service.alarms.table import Severity
from bms_service.arrays import Flags, State


@dataclass(frozen=True, slots=True)
class Event:
    """An alarm being raised or cleared."""

    time_s: float
    alarm: str
    cell: int | None
    """Numbered from 1; None for the pack."""
    state: Literal["raised", "cleared"]
    severity: Severity
    message: str
    """What was seen, and what to check."""


class AlarmBoard:
    """The alarms of one pack. Each stage reports what it sees; the table's delays decide when that is an alarm."""

    def __init__(self, cells: int) -> None:
        self.active: tuple[Event, ...] = ()

    def begin(self, time_s: float, dt_s: float) -> None:
        """Start on a sample stamped `time_s`, `dt_s` after the last. Delays run on `dt_s`, which is never negative."""

    def check_pack(self, name: str, present: bool, seen: Callable[[], str]) -> None:
        """Report whether a pack-wide condition holds. `seen` words the evidence if the alarm is raised."""

    def check_cells(self, name: str, present: Flags, seen: Callable[[int], str]) -> None:
        """Report which cells a condition holds for. `seen` takes a cell's index, from 0."""

    def take_events(self) -> tuple[Event, ...]:
        """The changes since the last call."""
        return ()

    def dump(self) -> State:
        """What to keep over a restart."""
        return {}

    def load(self, state: State) -> None:
        """Take back what `dump` gave."""
