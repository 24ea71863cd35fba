"""The bench's time: its stamps and its waits all come from here."""

import asyncio
import time

# Unlike the monotonic clock, this one goes on while a laptop sleeps, as the instruments do.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now_s() -> float:
    """Seconds from an arbitrary start."""
    return time.clock_gettime(_CLOCK)


async def wait(duration_s: float) -> None:
    """Let time pass."""
    await asyncio.sleep(duration_s)
