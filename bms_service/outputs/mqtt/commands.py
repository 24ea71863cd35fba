"""Decides whether a message on `set/soc` is obeyed. No I/O."""

import logging
import math
import re
from collections import deque
from collections.abc import Callable

from bms_service.outputs.feed import PackFeed

MAX_PAYLOAD_BYTES = 32
MAX_COMMANDS = 10
RATE_WINDOW_S = 10.0
LOG_INTERVAL_S = 60.0

_NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

log = logging.getLogger(__name__)


class CommandGate:
    """Holds a valid command until the caller has found out that it was not published as retained."""

    def __init__(self, pack: PackFeed, clock: Callable[[], float], *, allowed: bool) -> None:
        self._pack = pack
        self._clock = clock
        self._allowed = allowed
        self._accepted_s: deque[float] = deque(maxlen=MAX_COMMANDS)
        self._logged_s: dict[str, float] = {}
        self.held: float | None = None

    def offer(self, payload: bytes, *, retained: bool) -> None:
        """Take a message. A retained one is refused, and takes a held command of the same value with it."""
        if not payload:  # how a retained message is deleted
            return
        soc = _parse(payload)
        if retained:
            self.held = None if self.held == soc else self.held
            self._refuse("it is retained, so it would come back at every reconnect; publish it without retain")
        elif not self._allowed:
            self._refuse("commands are off; set mqtt.allow_commands = true")
        elif len(payload) > MAX_PAYLOAD_BYTES:
            self._refuse(f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
        elif soc is None:
            self._refuse("it must be a number from 0 to 1, such as 0.85")
        elif len(self._accepted_s) == MAX_COMMANDS and self._clock() - self._accepted_s[0] < RATE_WINDOW_S:
            self._refuse(f"more than {MAX_COMMANDS} commands came in {RATE_WINDOW_S:.0f} s")
        else:
            self._accepted_s.append(self._clock())
            self.held = soc

    def release(self) -> None:
        """Pass the held command, if one is left, to the pack."""
        if self.held is not None:
            log.info("%s: SOC set to %.1f %% over MQTT", self._pack.name, 100 * self.held)
            self._pack.request_soc(self.held)
            self.held = None

    def _refuse(self, reason: str) -> None:
        self._pack.count_error("command")
        if self._clock() - self._logged_s.get(reason, -math.inf) >= LOG_INTERVAL_S:
            self._logged_s[reason] = self._clock()
            log.warning("%s: ignored a set/soc command: %s", self._pack.name, reason)


def _parse(payload: bytes) -> float | None:
    if len(payload) > MAX_PAYLOAD_BYTES or not _NUMBER.fullmatch(payload.strip()):
        return None
    soc = float(payload)
    return soc if 0 <= soc <= 1 else None
