"""Runs endless jobs side by side."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any


async def until_one_fails(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run the jobs, then cancel and await the rest, and raise the first failure as it is.

    Before Python 3.13 a failure in a `TaskGroup` leaves its parent marked as cancelled, and can hide a real stop.
    """
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
