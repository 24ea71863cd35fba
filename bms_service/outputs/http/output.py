"""Binds the HTTP port and serves it."""

import errno
import os
import socket

from bms_service.errors import InputError
from bms_service.outputs.feed import Feed
from bms_service.outputs.http.routes import Routes
from bms_service.outputs.http.server import serve
from bms_service.outputs.settings import HttpSettings

_REMEDIES = {
    errno.EADDRINUSE: "the port is in use; stop the other program or change http.port",
    errno.EADDRNOTAVAIL: "that is not an address of this machine; change http.host",
    errno.EACCES: "permission denied; set http.port to 1024 or above",
}


class HttpOutput:
    """Serves the feed. The constructor binds the port, and raises InputError if it cannot."""

    def __init__(self, settings: HttpSettings, feed: Feed) -> None:
        self._routes = Routes(feed)
        self._listener = _listen(settings)
        self.url = settings.model_copy(update={"port": self._listener.getsockname()[1]}).url

    async def run(self) -> None:
        """Answer requests until cancelled. The port stays bound, so this can be called again."""
        await serve(self._listener, self._routes.answer)

    def close(self) -> None:
        """Free the port."""
        self._listener.close()


def _listen(settings: HttpSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    both = settings.host == "::" and socket.has_dualstack_ipv6()
    try:
        return socket.create_server((settings.host, settings.port), family=family, dualstack_ipv6=both)
    except OSError as error:
        code = error.errno or 0
        cause = _REMEDIES.get(code) or (os.strerror(code) if code > 0 else "unknown name; change http.host")
        raise InputError(f"cannot listen on {settings.host}:{settings.port}: {cause}") from error
