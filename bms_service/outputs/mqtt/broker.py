"""Opens connections to a broker, with its login and TLS."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterable

import aiomqtt

from bms_service.outputs.mqtt.connection import Connection
from bms_service.outputs.mqtt.credentials import login, tls_context
from bms_service.outputs.mqtt.topics import Message
from bms_service.outputs.settings import BrokerSettings

KEEPALIVE_S = 15
MAX_QUEUED_INCOMING = 100

# aiomqtt and paho log every failed attempt and every dropped message; the output reports changes instead.
_LIBRARY_LOG = logging.getLogger(f"{__name__}.library")
_LIBRARY_LOG.setLevel(logging.CRITICAL)


class Broker:
    """Opens connections. The constructor raises InputError if a credential or certificate cannot be read."""

    def __init__(self, settings: BrokerSettings, max_queued: int = MAX_QUEUED_INCOMING) -> None:
        self._max_queued = max_queued
        self._host = settings.host
        self._port = settings.port or (8883 if settings.tls else 1883)
        self._username, self._password = login(settings)
        self._tls = tls_context(settings)
        # Each attempt holds a thread of the loop's pool, and amqtt loses a client that connects as another subscribes.
        self._one_at_a_time = asyncio.Lock()

    def __str__(self) -> str:
        return f"{self._host}:{self._port}"

    @contextlib.asynccontextmanager
    async def connect(
        self, client_id: str, will: Message | None = None, topics: Iterable[str] = ()
    ) -> AsyncIterator[Connection]:
        """Open a clean session that listens to `topics`. Raises MqttError with the likely cause."""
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
            max_queued_incoming_messages=self._max_queued,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_LIBRARY_LOG,
        )
        with contextlib.ExitStack() as cleanup:
            async with self._one_at_a_time:
                await connection.open()
                cleanup.callback(connection.hang_up)
                for topic in topics:
                    await connection.listen_to(topic)
            yield connection
