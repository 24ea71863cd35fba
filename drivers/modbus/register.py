"""How a number is laid out in Modbus registers."""

import math
import struct
from collections.abc import Sequence
from typing import Literal

from pydantic import Field, field_validator

from bms_service.driver import Table

from .link import RegisterTable

_FORMATS = {"u8": "B", "i8": "b", "u16": "H", "i16": "h", "u32": "I", "i32": "i", "f32": "f"}


class Register(Table):
    """A number at an address: value = raw * scale + offset."""

    address: int = Field(ge=0, le=0xFFFF)
    """Counted from 0, as on the wire."""
    table: RegisterTable = "holding"
    type: Literal["u8", "i8", "u16", "i16", "u32", "i32", "f32"] = "u16"
    word_order: Literal["big", "little"] = "big"
    """Whether a 32-bit number has its high word or its low word first."""
    scale: float = 1.0
    offset: float = 0.0
    no_value: tuple[int, ...] = ()
    """Raw values, signed or not, that stand for "no reading"."""

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("the scale cannot be 0")
        return scale

    @property
    def size(self) -> int:
        """The number's length in bytes."""
        return struct.calcsize(">" + _FORMATS[self.type])

    @property
    def words(self) -> int:
        """How many registers hold the number."""
        return (self.size + 1) // 2

    def decode(self, words: Sequence[int]) -> float | None:
        """The value in these `self.words` registers; None for a no-value code. 8-bit types take the low byte."""
        return self.unpack(struct.pack(f">{self.words}H", *words)[-self.size :])

    def unpack(self, data: bytes) -> float | None:
        """The value in these `self.size` bytes, each word high byte first."""
        data = self._high_word_first(data)
        (raw,) = struct.unpack(">" + _FORMATS[self.type], data)
        if not math.isfinite(raw) or raw in self.no_value or int.from_bytes(data) in self.no_value:
            return None
        # Rounding removes the noise of binary fractions, so that 3354 mV is 3.354 V.
        return round(float(raw) * self.scale + self.offset, 9)

    def encode(self, value: float) -> list[int]:
        """The registers that hold `value`. Raises `ValueError` if it does not fit."""
        raw = (value - self.offset) / self.scale
        try:
            data = struct.pack(">" + _FORMATS[self.type], raw if self.type == "f32" else round(raw))
        except (struct.error, OverflowError) as error:
            raise ValueError(f"{value:g} does not fit the {self.type} register {self.address}") from error
        return list(struct.unpack(f">{self.words}H", self._high_word_first(data).rjust(2, b"\0")))

    def _high_word_first(self, data: bytes) -> bytes:
        return data[2:] + data[:2] if self.word_order == "little" else data
