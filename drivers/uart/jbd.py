"""JBD boards, also sold as Xiaoxiang and Overkill."""

import struct

from ..port import Port, ReplyError
from ..report import Report

_START, _READ, _END = 0xDD, 0xA5, 0x77
_STATUS, _CELLS = 0x03, 0x04
_STATUS_FIELDS = struct.Struct(">Hh8xHH3xBBBB")
_LARGE_UNITS = 0x80  # in the FET byte: the current counts 0.1 A


def _check(body: bytes) -> bytes:
    return (-sum(body) & 0xFFFF).to_bytes(2)


def find_reply(heard: bytes, command: int) -> bytes | None:
    """A sound reply's status, length and data. The end marker also occurs in data, so the length decides."""
    for at in range(len(heard) - 6):
        if heard[at] == _START and heard[at + 1] == command:
            end = at + 4 + heard[at + 3]
            if heard[end : end + 3] == _check(heard[at + 2 : end]) + bytes([_END]):
                return heard[at + 2 : end]
    return None


def decode(status: bytes, cells: bytes) -> Report:
    """The readings in the data of the two replies."""
    if len(status) < _STATUS_FIELDS.size:
        raise ReplyError(f"the status reply has only {len(status)} bytes", status)
    pack, current, balance_low, balance_high, soc, fets, cell_count, probes = _STATUS_FIELDS.unpack_from(status)
    if len(status) < _STATUS_FIELDS.size + 2 * probes or len(cells) < 2 * cell_count:
        raise ReplyError(f"a reply is too short for {cell_count} cells and {probes} probes", status)
    decikelvins = struct.unpack_from(f">{probes}H", status, _STATUS_FIELDS.size)
    return Report(
        cell_v=[mv / 1000 for mv in struct.unpack_from(f">{cell_count}H", cells)],
        current_a=-current / (10 if fets & _LARGE_UNITS else 100),
        temperatures_c=[(raw - 2731) / 10 for raw in decikelvins if 0 < raw < 0x8000],
        pack_v=pack / 100,
        bms_soc=soc / 100,
        balancing=[bool((balance_high << 16 | balance_low) >> cell & 1) for cell in range(32)],
        cell_count=cell_count,
    )


class Jbd:
    """One board. The protocol has no address, so it has a port to itself."""

    DESCRIPTION = "JBD, Xiaoxiang and Overkill boards, UART or RS485"

    def __init__(self, port: Port) -> None:
        self._port = port

    async def poll(self) -> Report:
        """Ask for the status and the cells."""
        return decode(await self._ask(_STATUS), await self._ask(_CELLS))

    async def _ask(self, command: int) -> bytes:
        request = bytes([_START, _READ, command, 0, *_check(bytes([command])), _END])
        reply = await self._port.exchange(request, lambda heard: find_reply(heard, command))
        if reply[0]:
            raise ReplyError(f"{self._port.settings.place}: the BMS refused command {command}; it may be locked", reply)
        return reply[2:]
