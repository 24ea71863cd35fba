"""A read-only HTTP/1.1 server: GET and HEAD, one request a connection, with fixed limits.

The frameworks that could do this cost more memory and start-up time than the rest of the daemon's outputs together.
"""

import asyncio
import contextlib
import logging
import re
import socket
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple, TypeAlias
from urllib.parse import parse_qsl

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16384
REQUEST_TIMEOUT_S = 5.0
RESPONSE_TIMEOUT_S = 30.0
_LINGER_S = 0.5

_REQUEST_LINE = re.compile(r"([A-Z]+) (/[^\s?]*)(?:\?(\S*))? HTTP/1\.[01]")
_BODY_HEADER = re.compile(rb"(?i)transfer-encoding:|content-length:\s*0*[1-9]")
_FIXED_HEADERS = (
    "Allow: GET, HEAD\r\n"
    "Cache-Control: no-store\r\n"
    "Connection: close\r\n"
    "Content-Security-Policy: default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'\r\n"
    "X-Content-Type-Options: nosniff\r\n"
)

log = logging.getLogger(__name__)


class Request(NamedTuple):
    """What a client asked for."""

    method: str
    path: str
    query: dict[str, str]


class Response(NamedTuple):
    """What it gets."""

    body: bytes
    content_type: str
    status: HTTPStatus = HTTPStatus.OK


class Refusal(Exception):
    """Ends a request with a status and one line of plain text."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.response = Response(f"{reason}\n".encode(), "text/plain; charset=utf-8", status)


Handler: TypeAlias = Callable[[Request], Awaitable[Response]]


async def serve(listener: socket.socket, handler: Handler) -> None:
    """Answer requests until cancelled. The listening socket stays open."""
    clients: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= 2 * MAX_CONNECTIONS:  # even refusals hold a socket for a moment
            writer.transport.abort()
            return
        task = asyncio.create_task(_converse(reader, writer, handler, busy=len(clients) >= MAX_CONNECTIONS))
        clients.add(task)
        task.add_done_callback(clients.discard)
        task.add_done_callback(lambda _: writer.transport.abort())

    server = await asyncio.start_server(accept, sock=listener.dup(), limit=MAX_REQUEST_BYTES)
    try:
        await asyncio.Future()
    finally:
        server.close()
        for task in clients:
            task.cancel()


async def _converse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handler: Handler, *, busy: bool
) -> None:
    method = "GET"
    try:
        if busy:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"more than {MAX_CONNECTIONS} connections are open")
        request = await _read_request(reader)
        method = request.method
        response = await handler(request)
    except Refusal as refusal:
        response = refusal.response
    except Exception:
        log.exception("an HTTP request failed")
        response = Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "internal error; see the service's log").response
    with contextlib.suppress(OSError):  # the client has gone, or does not read
        await _send(writer, response, with_body=method != "HEAD")
        # Closing with input unread would reset the connection, and the client might never see the answer.
        async with asyncio.timeout(_LINGER_S):
            while await reader.read(MAX_REQUEST_BYTES):
                pass


async def _read_request(reader: asyncio.StreamReader) -> Request:
    lines = await _read_head(reader)
    if not lines or not (match := _REQUEST_LINE.fullmatch(lines[0].decode(errors="replace"))):
        raise Refusal(HTTPStatus.BAD_REQUEST, "not an HTTP/1.1 request")
    method, path, query = match.groups("")
    if method not in {"GET", "HEAD"}:
        raise Refusal(HTTPStatus.METHOD_NOT_ALLOWED, "this server is read-only; use GET")
    if any(_BODY_HEADER.match(line) for line in lines):
        raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "a request must not have a body")
    return Request(method, path, dict(parse_qsl(query)))


async def _read_head(reader: asyncio.StreamReader) -> list[bytes]:
    lines: list[bytes] = []
    size = 0
    try:
        async with asyncio.timeout(REQUEST_TIMEOUT_S):
            while size <= MAX_REQUEST_BYTES:
                line = await reader.readline()
                if not line.strip():
                    return lines
                lines.append(line.rstrip())
                size += len(line)
    except TimeoutError:
        raise Refusal(HTTPStatus.REQUEST_TIMEOUT, f"no request within {REQUEST_TIMEOUT_S:g} s") from None
    except OSError:
        return []
    except ValueError:  # one line alone is over the limit
        pass
    raise Refusal(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"the request is over {MAX_REQUEST_BYTES} bytes")


async def _send(writer: asyncio.StreamWriter, response: Response, *, with_body: bool) -> None:
    head = (
        f"HTTP/1.1 {response.status.value} {response.status.phrase}\r\n"
        f"Content-Type: {response.content_type}\r\nContent-Length: {len(response.body)}\r\n{_FIXED_HEADERS}\r\n"
    )
    writer.transport.set_write_buffer_limits(0)  # so that `drain` waits for the last byte
    writer.write(head.encode() + (response.body if with_body else b""))
    async with asyncio.timeout(RESPONSE_TIMEOUT_S):
        await writer.drain()
    writer.write_eof()
