"""A serial port or TCP connection that carries one request at a time, shared by every device on the same bus."""

import asyncio
import errno
import os
import time
from collections.abc import Callable
from typing import ClassVar, Literal, Self, TypeVar

import serial
from pydantic import Field, model_validator

from bms_service.driver import ConfigPath, SourceError, Table

Reply = TypeVar("Reply")

_MAX_HEARD_BYTES = 4096
_CONNECT_TIMEOUT_S = 5.0
_BUSY = "the port is in use by another program, or by another pack under another name"
_OPEN_CAUSES = {
    errno.ENOENT: "there is no such port; check the cable and `ls /dev/serial/by-id`",
    errno.EACCES: "permission denied; add the user to the port's group, usually dialout",
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
    errno.ECONNREFUSED: "the connection was refused; check host and port",
}


class PortSettings(Table):
    """Where a device is: on a serial port, or behind a TCP port."""

    serial: ConfigPath | None = None
    baudrate: int = Field(9600, ge=50, le=4_000_000)
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    host: str | None = Field(None, min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    timeout_s: float = Field(1.0, gt=0, le=60)
    """How long a reply may take."""
    pause_s: float = Field(0.05, ge=0, le=10)
    """Silence on the bus after each reply."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.serial is None) == (self.host is None):
            raise ValueError("give either serial, or host and port")
        if self.host and not self.port:
            raise ValueError("give the port along with the host")
        return self

    @property
    def place(self) -> str:
        """The port's name, for messages."""
        return str(self.serial) if self.serial else f"{self.host}:{self.port}"

    def with_defaults(self, **defaults: object) -> Self:
        """These settings, with a device's own defaults for the keys that the user left out."""
        return self.model_copy(update={k: v for k, v in defaults.items() if k not in self.model_fields_set})


class ReplyError(SourceError):
    """A request got no usable reply, although the port itself works. `heard` is what came instead."""

    def __init__(self, message: str, heard: bytes = b"") -> None:
        super().__init__(message)
        self.heard = heard


def open_failure(place: str, error: Exception) -> SourceError:
    """Word the failure to open a port, with its likely cause."""
    if isinstance(error, TimeoutError):
        return SourceError(f"{place}: no answer to the connection; check the host and the network")
    cause = _OPEN_CAUSES.get(getattr(error, "errno", None) or 0, f"cannot be opened: {error}")
    return SourceError(f"{place}: {cause}")


class _Wire(asyncio.Protocol):
    """An open connection, and the newest bytes that came over it."""

    write: Callable[[bytes], object]

    def __init__(self, settings: PortSettings) -> None:
        self.line = _line(settings)
        self.heard = bytearray()
        self.news = asyncio.Event()
        self.lost = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.heard += data
        del self.heard[:-_MAX_HEARD_BYTES]
        self.news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set()
        self.news.set()


def _line(settings: PortSettings) -> tuple[object, ...]:
    """What an open port must match. It changes when the port's name comes to point at another adapter."""
    if settings.serial is None:
        return ()
    return os.path.realpath(settings.serial), settings.baudrate, settings.parity, settings.stop_bits


async def _connect(settings: PortSettings) -> _Wire:
    loop = asyncio.get_running_loop()
    wire = _Wire(settings)
    if settings.host and settings.port:
        transport, _ = await loop.create_connection(lambda: wire, settings.host, settings.port)
        wire.write = transport.write
        return wire
    device = await asyncio.to_thread(
        serial.Serial,
        str(settings.serial),
        settings.baudrate,
        parity=settings.parity[0].upper(),
        stopbits=settings.stop_bits,
        exclusive=True,
    )
    await loop.connect_read_pipe(lambda: wire, device)
    wire.write = lambda data: os.write(device.fileno(), data)
    return wire


class _Bus:
    """The one connection to a place, and whose turn it is."""

    in_use: ClassVar[dict[str, "_Bus"]] = {}

    def __init__(self) -> None:
        self.users = 0
        self.turn = asyncio.Lock()
        self.quiet_until_s = 0.0
        self._wire: _Wire | None = None

    async def _open(self, settings: PortSettings) -> _Wire:
        if self._wire and (self._wire.lost.is_set() or self._wire.line != _line(settings)):
            await self.close()
        if self._wire is None:
            try:
                async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                    self._wire = await _connect(settings)
            except Exception as error:  # pyserial lets termios and value errors through
                raise open_failure(settings.place, error) from error
        return self._wire

    async def wait_for_silence(self, settings: PortSettings) -> _Wire:
        """Let the pause pass, and also a device that is still talking, for as long as a reply may take."""
        give_up_s = time.monotonic() + settings.timeout_s
        while True:
            (await self._open(settings)).heard.clear()
            await asyncio.sleep(self.quiet_until_s - time.monotonic())
            wire = await self._open(settings)
            if not wire.heard or time.monotonic() > give_up_s:
                return wire
            self.quiet_until_s = time.monotonic() + settings.pause_s

    async def close(self) -> None:
        if wire := self._wire:
            self._wire = None
            wire.transport.close()
            await asyncio.sleep(0)  # lets the loop release the descriptor, and with it the port's lock


class Port:
    """One device's use of a bus, as an async context manager. A lost connection is opened again by its name."""

    _bus: _Bus

    def __init__(self, settings: PortSettings) -> None:
        self.settings = settings

    async def __aenter__(self) -> Self:
        self._bus = _Bus.in_use.setdefault(self.settings.place, _Bus())
        self._bus.users += 1
        return self

    async def __aexit__(self, *error: object) -> None:
        self._bus.users -= 1
        if not self._bus.users:
            del _Bus.in_use[self.settings.place]
            await self._bus.close()

    async def exchange(self, request: bytes, find: Callable[[bytes], Reply | None]) -> Reply:
        """Send a request, and wait until `find` makes a reply of the bytes that have come since.

        Raises `ReplyError` when that takes too long, and `SourceError` when the port fails.
        """
        bus = self._bus
        async with bus.turn:
            wire = await bus.wait_for_silence(self.settings)
            wire.heard.clear()
            try:
                wire.write(request)
                return await self._await_reply(wire, find)
            except TimeoutError:
                heard = bytes(wire.heard)
                if self.settings.host and not heard:
                    await bus.close()  # a peer that lost power leaves a connection that looks open
                raise self._no_reply(request, heard) from None
            except OSError as error:
                await bus.close()
                raise SourceError(f"{self.settings.place}: the link was lost; check the cable and the power") from error
            finally:
                bus.quiet_until_s = time.monotonic() + self.settings.pause_s

    async def _await_reply(self, wire: _Wire, find: Callable[[bytes], Reply | None]) -> Reply:
        async with asyncio.timeout(self.settings.timeout_s):
            while (reply := find(bytes(wire.heard))) is None:
                if wire.lost.is_set():
                    raise ConnectionResetError
                wire.news.clear()
                await wire.news.wait()
        return reply

    def _no_reply(self, request: bytes, heard: bytes) -> ReplyError:
        settings = self.settings
        heard = heard.removeprefix(request)  # some adapters echo what they send
        speed = f"baudrate ({settings.baudrate})" if settings.serial else "the gateway's baud rate"
        if not heard:
            cause = f"no reply in {settings.timeout_s:g} s; check the wiring (A and B), {speed} and the address"
        elif len(heard) >= 8 and all(32 <= byte < 127 or byte in b"\r\n" for byte in heard):
            cause = f"the port carries text ({heard[:24].decode()!r}); the device is set to another protocol"
        else:
            cause = (
                f"{len(heard)} bytes came that are no whole reply ({heard[:8].hex(' ')}); "
                f"check {speed}, the protocol, the wiring, and that nothing else polls the bus"
            )
        return ReplyError(f"{settings.place}: {cause}", heard)
