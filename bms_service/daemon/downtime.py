"""Works out how long the daemon was away, on gateways whose wall clock cannot be trusted."""

import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from bms_service.schema import Table

LONGEST_DOWNTIME_S = 2 * 365 * 86400.0


class Moment(Table):
    """A time by two clocks: the wall's, which may step, and the uptime, which starts again at each boot."""

    unix_s: float
    uptime_s: float
    boot_id: str | None

    @classmethod
    def now(cls) -> "Moment":
        """This moment."""
        # Unlike the monotonic clock, this one runs on during suspend.
        uptime_s = time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
        return cls(unix_s=time.time(), uptime_s=uptime_s, boot_id=_boot_id())

    def seconds_since(self, earlier: "Moment") -> float | None:
        """The time between two moments; None if the clocks tell no plausible story."""
        if self.boot_id is not None and self.boot_id == earlier.boot_id:
            elapsed_s, least_s = self.uptime_s - earlier.uptime_s, 0.0
        else:
            # A board without a clock battery wakes at the time of its last shutdown, or in 1970.
            elapsed_s, least_s = (
                self.unix_s - earlier.unix_s,
                self.uptime_s if self.boot_id and earlier.boot_id else 0.0,
            )
        return elapsed_s if least_s <= elapsed_s <= LONGEST_DOWNTIME_S else None


@cache
def _boot_id() -> str | None:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None
