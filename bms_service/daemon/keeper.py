"""Keeps one pack's state on disk."""

from functools import partial

from bms_service.daemon.disk import BackgroundWrites
from bms_service.daemon.runner import PackRunner
from bms_service.daemon.store import StateFile


class StateKeeper:
    """Saves a runner's state when its schedule says so."""

    def __init__(self, runner: PackRunner, file: StateFile, writes: BackgroundWrites) -> None:
        self._runner = runner
        self._file = file
        self._writes = writes

    def tick(self) -> None:
        """Begin a save if one is due."""
        if not self._writes.is_busy and self._runner.is_save_due():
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
