"""Devices at the far end of a pseudo-terminal or a loopback socket.

A device is a function from the bytes heard so far (a bytearray, from which it removes what it has dealt with) to
the bytes that it answers. It runs in a thread, so it serves a driver in the test and a daemon alike.
"""

import os
import select
import socket
import threading
import tty
from contextlib import suppress


class _Served:
    def __init__(self, device):
        self.device = device
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def _readable(self, source):
        while not self._stop.is_set():
            if select.select([source], [], [], 0.02)[0]:
                return True
        return False

    def _converse(self, source, read, write):
        heard = bytearray()
        while self._readable(source) and (data := read(4096)):
            heard += data
            if answer := self.device(heard):
                write(answer)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self.unplug()

    def unplug(self):
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            self._close()


class PtyDevice(_Served):
    """A device on a serial port at `path`. With `link`, that name is pointed at the port, as udev does."""

    def __init__(self, device, link=None):
        super().__init__(device)
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._slave)
        if link:
            link.unlink(missing_ok=True)
            link.symlink_to(self.path)
            self.path = str(link)

    def send(self, data):
        """Write without being asked. Returns how many bytes the port had room for."""
        with suppress(BlockingIOError):
            return os.write(self._master, data)
        return 0

    def _serve(self):
        self._converse(self._master, lambda size: os.read(self._master, size), self.send)

    def _close(self):
        os.close(self._master)
        os.close(self._slave)


class TcpDevice(_Served):
    """A device on the loopback `port` that takes one connection at a time, as small gateways do."""

    def __init__(self, device):
        super().__init__(device)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]

    def _serve(self):
        while self._readable(self._listener):
            with self._listener.accept()[0] as peer, suppress(ConnectionError):
                self._converse(peer, peer.recv, peer.sendall)

    def _close(self):
        self._listener.close()
