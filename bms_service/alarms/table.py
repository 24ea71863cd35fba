"""Every alarm, in one table."""

from dataclasses import dataclass
from typing import Literal

Severity = Literal["info", "warning", "critical"]


@dataclass(frozen=True)
class Alarm:
    """One kind of alarm."""

    name: str
    per_cell: bool
    """Whether it can name a cell. Such an alarm may still be raised for the pack as a whole."""
    severity: Severity
    raise_after_s: float
    clear_after_s: float
    title: str
    advice: str
    """What to check or do."""


ALARMS = {
    alarm.name: alarm
    for alarm in (
        Alarm("source_stale", False, "warning", 0, 0, "No data from the pack", "Check the cable and the device."),
    )
}
