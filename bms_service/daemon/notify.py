"""Tells systemd that the daemon is ready, and that it is still alive."""

import os
import socket
from contextlib import suppress


class Notifier:
    """The sending end of systemd's notification protocol. It does nothing outside systemd."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        is_watched = limit_us.isdecimal() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.ping_interval_s = int(limit_us) / 1e6 / 4 if is_watched and int(limit_us) else float("inf")
        self._pinged_s = 0.0

    def send(self, *lines: str) -> None:
        """Send assignments such as `READY=1`, without ever waiting."""
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto("\n".join(lines).encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    def ping(self, now_s: float) -> None:
        """Feed the watchdog, if that is due."""
        if now_s - self._pinged_s >= self.ping_interval_s:
            self._pinged_s = now_s
            self.send("WATCHDOG=1")
