"""What each path answers."""

import asyncio
import time
from collections.abc import Iterator
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath

from bms_service.outputs import metrics, payloads
from bms_service.outputs.feed import Feed, PackFeed
from bms_service.outputs.history import SPANS_S
from bms_service.outputs.http.server import Handler, Refusal, Request, Response

JSON = "application/json"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": JSON,
}
_PAGE = files("bms_service.outputs.http") / "page"
_FILES = {
    "/": _PAGE / "index.html",
    "/api/schema": files("bms_service.outputs") / "schema.json",
    **{f"/page/{asset.name}": asset for asset in _PAGE.iterdir() if asset.name.endswith((".css", ".js"))},
}
_WORK_S = 0.004
_PAUSE_S = 0.001


class Routes:
    """Answers requests from the feed."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._one_at_a_time = asyncio.Lock()
        self.handlers: dict[str, Handler] = {
            **dict.fromkeys(_FILES, self._file),
            "/metrics": self._metrics,
            "/healthz": self._health,
            "/api/status": self._status,
            "/api/history": self._history,
        }

    async def answer(self, request: Request) -> Response:
        """The response to a request; raises Refusal."""
        if request.path not in self.handlers:
            raise Refusal(HTTPStatus.NOT_FOUND, "no such route; try /, /metrics, /healthz or /api/status")
        return await self.handlers[request.path](request)

    async def _file(self, request: Request) -> Response:
        file = _FILES[request.path]
        return Response(file.read_bytes(), _TYPES[PurePath(file.name).suffix])

    async def _metrics(self, request: Request) -> Response:
        async with self._one_at_a_time:
            body = await _gather(metrics.exposition(self._feed, time.monotonic()))
        return Response(body, metrics.CONTENT_TYPE)

    async def _health(self, request: Request) -> Response:
        now_s = time.monotonic()
        packs = {
            name: "stuck" if now_s >= pack.stalls_at_s else "live" if pack.live(now_s) else "stale"
            for name, pack in self._feed.packs.items()
        }
        ok = "stuck" not in packs.values()
        status = HTTPStatus.OK if ok else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(payloads.encode({"ok": ok, "packs": packs}), JSON, status)

    async def _status(self, request: Request) -> Response:
        packs = [self._pack(request)] if "pack" in request.query else list(self._feed.packs.values())
        pieces = (
            b"," * bool(index) + payloads.encode(payloads.status(pack, time.monotonic()))
            for index, pack in enumerate(packs)
        )
        async with self._one_at_a_time:
            return Response(b'{"packs":[%s]}' % await _gather(pieces), JSON)

    async def _history(self, request: Request) -> Response:
        spans = {str(span_s): span_s for span_s in SPANS_S}
        if (span_s := spans.get(request.query.get("span_s", str(SPANS_S[0])))) is None:
            raise Refusal(HTTPStatus.BAD_REQUEST, f"span_s must be one of {', '.join(spans)}")
        return Response(payloads.encode(payloads.history(self._pack(request), span_s, time.monotonic())), JSON)

    def _pack(self, request: Request) -> PackFeed:
        if pack := self._feed.packs.get(request.query.get("pack", "")):
            return pack
        raise Refusal(HTTPStatus.NOT_FOUND, f"no such pack; the packs are: {', '.join(self._feed.packs)}")


async def _gather(pieces: Iterator[bytes]) -> bytes:
    """Join pieces that take time to make, pausing often enough that samples are not kept waiting."""
    done, paused_s = [], time.monotonic()
    for piece in pieces:
        done.append(piece)
        if time.monotonic() - paused_s > _WORK_S:
            await asyncio.sleep(_PAUSE_S)
            paused_s = time.monotonic()
    return b"".join(done)
