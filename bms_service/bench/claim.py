"""Keeps two tests off one instrument, and lets `bench off` stop the test that holds it.

A claim is a listening socket in Linux's abstract namespace. It needs no folder or permission, and it ends with its
process, however that ends. Other systems go without.
"""

import asyncio
import hashlib
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bms_service.bench.instrument import Instrument
from bms_service.bench.switchboard import name_of
from bms_service.errors import InputError

HAND_OVER_S = 3.0
_HAS_CLAIMS = sys.platform == "linux"


@contextmanager
def claim(instrument: Instrument, on_request: Callable[[], None]) -> Iterator[None]:
    """Hold an instrument. `on_request` is called when `ask_holder_to_stop` is, in any process."""
    if not _HAS_CLAIMS:
        yield
        return
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(_name(instrument))
        except OSError:
            raise InputError(f"another test is using {name_of(instrument)}; `bench off` stops it") from None
        listener.listen()

        def hear() -> None:
            # The caller is never accepted: its connection breaks when the claim ends, which is its answer.
            loop.remove_reader(listener)
            on_request()

        loop.add_reader(listener, hear)
        try:
            yield
        finally:
            loop.remove_reader(listener)


async def ask_holder_to_stop(instrument: Instrument) -> None:
    """Stop any test that holds an instrument, and give it a moment to let go of the port."""
    if not _HAS_CLAIMS:
        return
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX) as caller, suppress(OSError):
        caller.setblocking(False)
        async with asyncio.timeout(HAND_OVER_S):
            await loop.sock_connect(caller, _name(instrument))
            await loop.sock_recv(caller, 1)


def _name(instrument: Instrument) -> str:
    return f"\0bms-service-bench-{hashlib.sha256(instrument.address.encode()).hexdigest()}"
