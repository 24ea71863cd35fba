"""Keeps one pack's state on disk."""

from functools import partial

from bms_service.daemon.disk import BackgroundWrites
from bms_service.daemon.runner import PackRunner
from bms_service.daemon.store import StateFile

SHORTEST_PAUSE_S = 0.2
"""Real time between saves, however much a source is sped up."""


class StateKeeper:
    """Saves a runner's state when its schedule says so."""

    def __init__(self, runner: PackRunner, file: StateFile, writes: BackgroundWrites) -> None:
        self._runner = runner
        self._file = file
        self._writes = writes
        self._saved_s = float("-inf")

    def save_if_due(self, now_s: float) -> None:
        """Begin a save, if the schedule wants one and the disk is free."""
        if now_s - self._saved_s >= SHORTEST_PAUSE_S and not self._writes.is_busy and self._runner.is_save_due():
            self._saved_s = now_s
            self._save()

    async def close(self) -> None:
        """Save for the last time."""
        self._save()
        await self._writes.finish()

    def _save(self) -> None:
        try:
            saved = self._runner.dump()
        except Exception as error:
            self._writes.failed(error)
        else:
            self._writes.start(partial(self._file.save, saved))
