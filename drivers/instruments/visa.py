"""A VISA resource, for instruments on USB or GPIB. VISA calls block, so each resource has a thread."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, Self

from bms_service.driver import InputError, SourceError

from ..port import Reply, ReplyError


class VisaPort:
    """Like `Port`, through pyvisa: the vendor's VISA library where one is installed, else pyvisa-py."""

    def __init__(self, name: str, timeout_s: float) -> None:
        if find_spec("pyvisa") is None:
            raise InputError("visa needs pyvisa; install it with `pip install 'bms-service[visa]'`")
        self._name = name
        self._timeout_s = timeout_s
        self._resource: Any = None

    async def __aenter__(self) -> Self:
        self._worker = ThreadPoolExecutor(1, "visa")
        return self

    async def __aexit__(self, *error: object) -> None:
        closed = asyncio.get_running_loop().run_in_executor(self._worker, self._close)
        self._worker.shutdown(wait=False)
        await asyncio.shield(closed)

    async def exchange(self, request: bytes, find: Callable[[bytes], Reply | None]) -> Reply:
        """Send a request, and read lines until `find` makes a reply of them."""
        return await asyncio.get_running_loop().run_in_executor(self._worker, self._exchange, request, find)

    def _exchange(self, request: bytes, find: Callable[[bytes], Reply | None]) -> Reply:
        heard = b""
        try:
            self._resource = self._resource or self._open()
            self._resource.write_raw(request)
            until_s = time.monotonic() + self._timeout_s
            while (reply := find(heard)) is None and time.monotonic() < until_s:
                heard += self._resource.read_raw().removesuffix(b"\n") + b"\n"
        except Exception as error:  # each back end has errors of its own, down to a bare Exception
            self._close()  # a peer that hung up looks like a time-out, and only a new session cures that
            if getattr(error, "abbreviation", None) != "VI_ERROR_TMO":
                raise SourceError(f"{self._name}: {' '.join(str(error).split())}") from error
            reply = None
        if reply is None:
            raise ReplyError(f"{self._name}: no reply", heard)
        return reply

    def _open(self) -> Any:
        import pyvisa

        return pyvisa.ResourceManager().open_resource(self._name, read_termination="\n", timeout=1000 * self._timeout_s)

    def _close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()
