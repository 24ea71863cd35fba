"""Prints without ever holding up the test: a paused terminal or a full pipe must not leave a load unwatched."""

import os
import queue
import shutil
import threading
from contextlib import suppress

_BACKLOG = 1000
_CLOSE_TIMEOUT_S = 2.0
_CLEAR_LINE = "\r\x1b[K"


class Console:
    """A file descriptor written from a thread of its own. What it cannot take is dropped."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.is_terminal = os.isatty(descriptor)
        self._texts: queue.Queue[str | None] = queue.Queue(_BACKLOG)
        self._thread = threading.Thread(target=self._write_all, daemon=True)
        self._thread.start()

    def say(self, line: str) -> None:
        """Print a line that stays."""
        self._put(f"{_CLEAR_LINE}{line}\n" if self.is_terminal else f"{line}\n")

    def shout(self, lines: str) -> None:
        """Print lines that nobody can overlook."""
        framed = f"{'!' * 79}\n{lines}\n{'!' * 79}"
        self.say(f"\a\x1b[1;31m{framed}\x1b[0m" if self.is_terminal else framed)

    def status(self, line: str) -> None:
        """Show a line on a terminal until the next replaces it."""
        if self._texts.empty():
            self._put(_CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1])

    def close(self) -> None:
        """Give what is waiting a moment to get out."""
        if self.is_terminal:
            self._put(_CLEAR_LINE)
        self._put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)

    def _put(self, text: str | None) -> None:
        with suppress(queue.Full):
            self._texts.put_nowait(text)

    def _write_all(self) -> None:
        while (text := self._texts.get()) is not None:
            with suppress(OSError):
                os.write(self._descriptor, text.encode(errors="replace"))
