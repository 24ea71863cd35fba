"""The bytes that one poll brought back, and the readings that a register map finds in them."""

from collections.abc import Iterable
from typing import Any

from ..report import Report
from .register_map import AnyTable, Bits, Number, RegisterMap, Run


class Image:
    """A sparse copy of a device's tables. What was not read is missing, never zero."""

    def __init__(self, register_map: RegisterMap) -> None:
        self._map = register_map
        self._tables: dict[AnyTable, dict[int, int]] = {"holding": {}, "input": {}, "coil": {}}

    def store(self, table: AnyTable, address: int, data: Iterable[int]) -> None:
        """Keep the bytes, or the coils, that start at an address."""
        self._tables[table].update(enumerate(data, self._map.position(table, address)))

    def report(self) -> Report:
        """Decode every reading of the map."""
        values: dict[str, Any] = {}
        for key, place in self._map.readings:
            if isinstance(place, tuple):
                values[key] = [value for run in place for value in self._run(run)]
            elif isinstance(place, Bits):
                values[key] = self._bits(place)
            elif place:
                (values[key],) = self._numbers(place)
        remaining_ah, full_ah = values.pop("remaining_ah", None), values.pop("full_ah", None)
        if remaining_ah is not None and full_ah:
            values.setdefault("bms_soc", min(remaining_ah / full_ah, 1.0))
        return Report(**values)

    def _chunks(self, place: Number | Bits, size: int) -> list[bytes | None]:
        """The bytes of each number in a place, high byte first."""
        table = self._tables[place.table]
        order = -1 if self._map.dialect == "jk-status" else 1
        spans = [range(start, start + size)[::order] for start in self._map.span(place)[::size]]
        return [bytes(table[at] for at in span) if all(at in table for at in span) else None for span in spans]

    def _numbers(self, place: Number) -> list[float | None]:
        return [place.unpack(data) if data else None for data in self._chunks(place, place.size)]

    def _run(self, run: Run) -> list[float | None]:
        values = self._numbers(run)
        if run.valid is None:
            return values
        flags = self._bits(run.valid.model_copy(update={"count": run.count})) or [False] * run.count
        return [value if valid else None for value, valid in zip(values, flags, strict=True)]

    def _bits(self, place: Bits) -> list[bool]:
        """The flags; none at all unless each was read."""
        size, width, first = (1, 1, 0) if place.table == "coil" else (place.size, 8 * place.size, place.first_bit)
        chunks = self._chunks(place, size)
        numbers = [int.from_bytes(data) for data in chunks if data]
        if len(numbers) < len(chunks):
            return []
        return [bool(number >> bit & 1) for number in numbers for bit in range(width)][first : first + place.count]
