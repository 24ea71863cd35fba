"""Plays a recorded log as if it were a live pack."""

import asyncio
import logging
from collections.abc import AsyncGenerator

from pydantic import Field

from bms_service.driver import ConfigPath, Driver, Sample, Table
from bms_service.logs.reader import open_log

_BATCH_ROWS = 256
_logger = logging.getLogger(__name__)


class ReplaySettings(Table):
    """The keys of a replayed source."""

    path: ConfigPath
    speed: float = Field(1.0, gt=0)
    columns: dict[str, str] = {}
    invert_current: bool = False


class ReplayDriver(Driver[ReplaySettings]):
    """A recorded log or a cycler's export, played at any speed."""

    Settings = ReplaySettings

    async def samples(self) -> AsyncGenerator[Sample, None]:
        with open_log(self.settings.path) as log:
            last_s = None
            for row in log:
                await asyncio.sleep(0 if last_s is None else (row.sample.time_s - last_s) / self.settings.speed)
                last_s = row.sample.time_s
                yield row.sample
