"""Daly boards with the classic protocol of 13-byte frames."""

import struct
from functools import partial
from itertools import cycle

from ..polling import Extras
from ..port import Port
from ..report import Report

_START, _FRAME_BYTES = 0xA5, 13
_HOSTS = (0x40, 0x80)  # our address; some boards answer only one of the two
_PACK, _STATE, _COUNTS, _CELLS, _PROBES, _BALANCING = 0x90, 0x93, 0x94, 0x95, 0x96, 0x97
_ZERO_CURRENT = 30000


def find_payloads(heard: bytes, command: int) -> list[bytes]:
    """The eight data bytes of each sound reply to a command."""
    frames = (heard[at : at + _FRAME_BYTES] for at in range(len(heard) - _FRAME_BYTES + 1) if heard[at] == _START)
    return [
        frame[4:12]
        for frame in frames
        if frame[1] not in _HOSTS and frame[2:4] == bytes([command, 8]) and sum(frame[:12]) % 256 == frame[12]
    ]


class Daly:
    """One board."""

    DESCRIPTION = "Daly boards with the classic protocol, UART or RS485"

    def __init__(self, port: Port) -> None:
        self._port = port
        self._extras = Extras()
        self._hosts = cycle(_HOSTS)
        self._host, self._has_answered = _HOSTS[0], False
        self._first_frame = 1  # the maker's document counts from 0, but boards mostly count from 1

    async def poll(self) -> Report:
        """Ask for each group of readings; current and cells follow each other, to be close in time."""
        if not self._has_answered:
            self._host = next(self._hosts)
        cell_count, probe_count = (await self._ask(_COUNTS))[:2]
        self._has_answered = True
        pack, _, current, soc = struct.unpack(">4H", await self._ask(_PACK))
        cells = await self._ask_series(_CELLS, 2 * cell_count, per_frame=6)
        probes = await self._ask_series(_PROBES, probe_count, per_frame=7)
        state = await self._extras.ask(_STATE, partial(self._ask, _STATE))
        balancing = await self._extras.ask(_BALANCING, partial(self._ask, _BALANCING))
        return Report(
            cell_v=[mv / 1000 for mv in struct.unpack(f">{cell_count}H", cells)],
            current_a=(current - _ZERO_CURRENT) / 10 if current not in (0, 0xFFFF) else None,
            temperatures_c=[raw - 40 for raw in probes if raw not in (0, 0xFF)],
            pack_v=pack / 10,
            bms_soc=soc / 1000,
            balancing=[bool(byte >> bit & 1) for byte in (balancing or b"")[:6] for bit in range(8)],
            cell_count=cell_count,
            state=state[0] if state else None,
        )

    async def _ask(self, command: int) -> bytes:
        return await self._port.exchange(
            _request(self._host, command), lambda heard: next(iter(find_payloads(heard, command)), None)
        )

    async def _ask_series(self, command: int, size: int, per_frame: int) -> bytes:
        """The first `size` bytes of a reply that comes in numbered frames. Slots after them may hold stale values."""

        def find(heard: bytes) -> bytes | None:
            frames = {payload[0]: payload[1 : 1 + per_frame] for payload in find_payloads(heard, command)}
            if 0 in frames:
                self._first_frame = 0
            needed = range(self._first_frame, self._first_frame - (-size // per_frame))
            return b"".join(frames[n] for n in needed)[:size] if all(n in frames for n in needed) else None

        return await self._port.exchange(_request(self._host, command), find) if size else b""


def _request(host: int, command: int) -> bytes:
    frame = bytes([_START, host, command, 8]) + bytes(8)
    return frame + bytes([sum(frame) % 256])
