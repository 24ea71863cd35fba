"""Connections to the broker that answer within a time limit and leave nothing open behind them."""

import asyncio
import contextlib
import logging
import math
import socket
from collections.abc import AsyncIterator, Awaitable

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from bms_service.outputs.mqtt.credentials import login, tls_context
from bms_service.outputs.mqtt.topics import Message
from bms_service.outputs.settings import BrokerSettings

ANSWER_TIMEOUT_S = 10.0
KEEPALIVE_S = 15
MAX_QUEUED_INCOMING = 100
# Each attempt holds a thread of the loop's shared pool, which saving the state needs too.
_MAX_ATTEMPTS_AT_ONCE = 2

# aiomqtt and paho log every failed attempt and every dropped message; the output reports changes instead.
_LIBRARY_LOG = logging.getLogger(f"{__name__}.library")
_LIBRARY_LOG.setLevel(logging.CRITICAL)


class Connection(aiomqtt.Client):
    """A client for one connection."""

    async def send(self, message: Message) -> None:
        """Publish, and wait until the message is written (QoS 0) or acknowledged (QoS 1)."""
        await _answered(self.publish(*message))

    async def listen_to(self, topic: str) -> None:
        """Subscribe. The broker then sends the topic's retained message, even if it has done so before."""
        await _answered(self.subscribe(topic, qos=1))

    async def catch_up(self) -> None:
        """Make a round trip that changes nothing, so that whatever the broker sent before it has arrived."""
        await _answered(self.unsubscribe(self.identifier))

    async def close(self) -> None:
        """Disconnect in good order, which withdraws the will."""
        await _answered(self.__aexit__(None, None, None))

    def hang_up(self) -> None:
        """Drop the socket, which aiomqtt leaves open when the broker does not answer. This sets off the will."""
        if not self._disconnected.cancel() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio would log it as never retrieved
        if isinstance(link := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)


class Broker:
    """Opens connections. The constructor raises InputError if a credential or certificate cannot be read."""

    def __init__(self, settings: BrokerSettings, max_queued: int = MAX_QUEUED_INCOMING) -> None:
        self._max_queued = max_queued
        self._host = settings.host
        self._port = settings.port or (8883 if settings.tls else 1883)
        self._username, self._password = login(settings)
        self._tls = tls_context(settings)
        self._attempts = asyncio.Semaphore(_MAX_ATTEMPTS_AT_ONCE)

    def __str__(self) -> str:
        return f"{self._host}:{self._port}"

    @contextlib.asynccontextmanager
    async def connect(self, client_id: str, will: Message | None = None) -> AsyncIterator[Connection]:
        """Open a clean session. Raises MqttError with the likely cause."""
        connection = Connection(
            self._host,
            self._port,
            identifier=client_id,
            username=self._username,
            password=self._password,
            tls_context=self._tls,
            will=aiomqtt.Will(*will) if will else None,
            clean_session=True,
            keepalive=KEEPALIVE_S,
            timeout=ANSWER_TIMEOUT_S,
            max_queued_incoming_messages=self._max_queued,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_LIBRARY_LOG,
        )
        async with self._attempts:
            await _open(connection)
        # aiomqtt's own time-outs use `wait_for`, which can swallow a cancellation before Python 3.12.
        connection.timeout = math.inf
        try:
            yield connection
        finally:
            connection.hang_up()


async def _open(connection: Connection) -> None:
    def abandon(attempt: asyncio.Task[Connection]) -> None:
        if not attempt.cancelled():
            attempt.exception()
        connection.hang_up()

    # The thread that connects cannot be cancelled, so its socket is closed whenever it comes.
    attempt = asyncio.create_task(connection.__aenter__())
    try:
        await asyncio.wait([attempt])
        attempt.result()
    except BaseException as error:
        attempt.add_done_callback(abandon)
        if isinstance(error, MqttConnectError):
            raise aiomqtt.MqttError(f"refused: {error.rc}; check the user name and password") from error
        if isinstance(error, aiomqtt.MqttError) and str(error) == "Operation timed out":
            raise aiomqtt.MqttError("no answer; check the port, and whether it needs TLS") from error
        raise


async def _answered(call: Awaitable[object]) -> None:
    try:
        async with asyncio.timeout(ANSWER_TIMEOUT_S):
            await call
    except TimeoutError:
        raise aiomqtt.MqttError(f"no answer for {ANSWER_TIMEOUT_S:.0f} s") from None
