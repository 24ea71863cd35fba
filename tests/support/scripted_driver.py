"""A third party's driver that misbehaves on request."""

import asyncio
import itertools
import logging
import time
from pathlib import Path

from bms_service.driver import ConfigPath, Driver, Sample, Table


def install(folder):
    """Register the driver as `scripted`, and return the environment in which a daemon finds it."""
    info = folder / "plugins" / "scripted-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: scripted\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[bms_service.drivers]\nscripted = {__name__}:ScriptedDriver\n")
    return {"PYTHONPATH": f"{info.parent}:{Path(__file__).parents[2]}"}


class ScriptedSettings(Table):
    orders: ConfigPath


class ScriptedDriver(Driver):
    """Gives samples on a clock that starts at 0 with each connection, and obeys the word in its orders file."""

    Settings = ScriptedSettings

    async def samples(self):
        for count in itertools.count():
            order = self.settings.orders.read_text()
            if order == "hang":
                time.sleep(600)
            if order == "stick":
                await asyncio.to_thread(time.sleep, 600)
            if order == "crash":
                raise ZeroDivisionError("a bug in the driver")
            if order == "chatter":
                logging.getLogger("third_party").warning("odd frame %d", count)
            yield Sample(count / 50, 10.0, [3.3] * self.pack.cells)
            await asyncio.sleep(0.02)
