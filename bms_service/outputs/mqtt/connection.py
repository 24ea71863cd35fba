"""aiomqtt's client, mended where a broker that fails at the wrong moment would leave it waiting or leaking."""

import asyncio
import contextlib
import math
import socket
from collections.abc import Awaitable
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from bms_service.outputs.mqtt.topics import Message

ANSWER_TIMEOUT_S = 10.0
LOST = "the connection was lost"


class Connection(aiomqtt.Client):
    """A client for one connection. Each call ends in time, or raises MqttError with the likely cause."""

    async def open(self) -> None:
        """Connect and log in."""
        self.timeout = ANSWER_TIMEOUT_S
        self._waits: set[asyncio.Timeout] = set()
        attempt = asyncio.create_task(self.__aenter__())
        try:
            await asyncio.wait([attempt])
            attempt.result()
        except BaseException as error:
            # The thread that connects cannot be cancelled, so its socket is dropped whenever it comes.
            attempt.add_done_callback(self._abandon)
            if isinstance(error, MqttConnectError):
                raise aiomqtt.MqttError(f"refused: {error.rc}; check the user name and password") from error
            if isinstance(error, aiomqtt.MqttError) and str(error) == "Operation timed out":
                raise aiomqtt.MqttError("no answer; check the port, and whether it needs TLS") from error
            raise
        # aiomqtt's own time-outs use `wait_for`, which can swallow a cancellation before Python 3.12.
        self.timeout = math.inf
        self._disconnected.add_done_callback(self._end_waits)

    async def send(self, message: Message) -> None:
        """Publish, and wait until the message is written (QoS 0) or acknowledged (QoS 1)."""
        await self._answered(self.publish(*message))

    async def listen_to(self, topic: str) -> None:
        """Subscribe. The broker then sends the topic's retained message, even if it has done so before."""
        await self._answered(self.subscribe(topic, qos=1))

    async def catch_up(self) -> None:
        """Make a round trip that changes nothing, so that whatever the broker sent before it has arrived."""
        await self._answered(self.unsubscribe(self.identifier))

    async def close(self) -> None:
        """Disconnect in good order, which withdraws the will."""
        await self._answered(self.__aexit__(None, None, None))

    def hang_up(self) -> None:
        """Drop the socket, which aiomqtt leaves open when the broker does not answer. This sets off the will."""
        if not self._disconnected.cancel() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio would log it as never retrieved
        if isinstance(link := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    async def _answered(self, call: Awaitable[object]) -> None:
        wait = asyncio.timeout(ANSWER_TIMEOUT_S)
        self._waits.add(wait)
        try:
            async with wait:
                await call
        except (TimeoutError, aiomqtt.MqttCodeError) as error:
            mute = isinstance(error, TimeoutError) and not self._disconnected.done()
            raise aiomqtt.MqttError(f"no answer for {ANSWER_TIMEOUT_S:g} s" if mute else LOST) from error
        finally:
            self._waits.remove(wait)

    def _end_waits(self, _: object) -> None:
        for wait in self._waits:
            if not wait.expired():
                wait.reschedule(0)

    def _abandon(self, attempt: asyncio.Task[Any]) -> None:
        if not attempt.cancelled():
            attempt.exception()
        self.hang_up()

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # aiomqtt would watch the descriptor a turn of the loop later, when it may be closed or even another file's.
        def write() -> None:
            if client.socket() is sock:
                client.loop_write()
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        # Only the first packet is queued from another thread, and waking the loop costs two system calls.
        (self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe)(write)
