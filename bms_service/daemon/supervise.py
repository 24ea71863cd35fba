"""Keeps a task going: whatever it raises, it starts again after a growing pause."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from bms_service.daemon.journal import Trouble

FIRST_PAUSE_S = 0.25
LONGEST_PAUSE_S = 10.0
HEALTHY_AFTER_S = 60.0


def pause_s(streak: int) -> float:
    """How long to wait after `streak` failures in a row."""
    return min(FIRST_PAUSE_S * 2.0 ** min(streak - 1, 32), LONGEST_PAUSE_S)


def is_stopping() -> bool:
    """Whether this task was cancelled. Some libraries swallow that, or turn it into an error of their own."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


async def supervise(run: Callable[[], Awaitable[None]], trouble: Trouble) -> None:
    """Call `run` until it returns or this task is cancelled."""
    while True:
        started_s = time.monotonic()
        try:
            return await run()
        except (Exception, asyncio.CancelledError, SystemExit) as error:
            if is_stopping():
                raise asyncio.CancelledError from error
            if time.monotonic() - started_s >= HEALTHY_AFTER_S:
                trouble.streak = 0
            trouble.failed(error, time.monotonic())
        await asyncio.sleep(pause_s(trouble.streak))
