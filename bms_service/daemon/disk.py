"""Keeps disk writes off the event loop."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Executor

from bms_service.daemon.journal import Trouble


class BackgroundWrites:
    """The writes of one pack to one place. They run in order on `thread`, and a failure is only logged and counted."""

    def __init__(self, thread: Executor, subject: str, count_error: Callable[[], None]) -> None:
        self._thread = thread
        self._trouble = Trouble(subject)
        self._count_error = count_error
        self._last: asyncio.Future[None] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether a write is under way. Callers hold back meanwhile, so a hung disk queues nothing."""
        return self._last is not None and not self._last.done()

    def start(self, write: Callable[[], None]) -> None:
        """Begin a write."""
        self._last = asyncio.get_running_loop().run_in_executor(self._thread, write)
        self._last.add_done_callback(self._report)

    async def finish(self) -> None:
        """Wait for the writes that were begun."""
        if self._last is not None:
            await asyncio.wait([self._last])

    def failed(self, error: BaseException) -> None:
        """Log and count a failure."""
        self._trouble.failed(error, time.monotonic())
        self._count_error()

    def _report(self, write: "asyncio.Future[None]") -> None:
        if write.cancelled():
            return
        if error := write.exception():
            self.failed(error)
        else:
            self._trouble.worked()
