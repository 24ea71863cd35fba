"""Takes the readings out of frames as they come."""

from collections.abc import Callable, Iterator, Mapping
from typing import cast

import can
from cantools.database import DecodeError

from ..latest import Latest, Update
from .layout import FrameKey, FrameLayout, Indexing

_MAX_NOTED_IDS = 8


class Decoder:
    """Feeds `latest` from the frames that a pack's layout wants, and notes what else there is."""

    def __init__(self, frames: Mapping[FrameKey, FrameLayout], latest: Latest, on_drop: Callable[[], None]) -> None:
        self.latest = latest
        self._on_drop = on_drop
        self._frames = frames
        self._other_ids: set[int] = set()
        self._damaged = False

    def take(self, frame: can.Message | None, time_s: float) -> None:
        """Decode one frame. None stands for bytes that were no frame."""
        if frame is None or frame.is_error_frame:
            return self._drop()
        layout = self._frames.get((frame.arbitration_id, frame.is_extended_id))
        if layout is None or frame.is_remote_frame:
            if len(self._other_ids) < _MAX_NOTED_IDS:
                self._other_ids.add(frame.arbitration_id)
            return None
        data = bytes(frame.data)
        if len(data) < layout.needed_bytes or (layout.has_checksum and not _orion_sum_fits(frame.arbitration_id, data)):
            return self._drop()
        try:
            # The padding lies beyond every wanted signal.
            raw = layout.message.decode_simple(data.ljust(layout.message.length, b"\0"), False, scaling=False)
        except DecodeError:
            return None  # a multiplexer value that the DBC does not describe
        return self.latest.update(time_s, list(self._updates(layout, cast("dict[str, float]", raw))))

    def why_nothing(self) -> str:
        """The likely cause, when no reading has come since `forget_traffic`."""
        if self._other_ids:
            seen, wanted = _identifiers(self._other_ids), _identifiers({key[0] for key in self._frames})
            return f"there are frames ({seen}) but none of this pack's ({wanted}); check the protocol and id_offset"
        if self._damaged:
            return "only damaged or short frames came; check the bitrate, the termination and the DBC"
        return "no frames came; check the wiring (CAN-H, CAN-L), the termination and the bitrate"

    def forget_traffic(self) -> None:
        """Start afresh on what `why_nothing` goes by."""
        self._other_ids, self._damaged = set(), False

    def _drop(self) -> None:
        self._on_drop()
        self._damaged = True

    def _updates(self, layout: FrameLayout, raw: Mapping[str, float]) -> Iterator[Update]:
        for name, number in raw.items():
            for target in layout.targets.get(name, ()):
                shift = self._shift(target.indexing, raw) if target.indexing else 0
                if shift is None:
                    continue
                valid = all(raw.get(flag, good) == good for flag, good in layout.flags.get(name, ()))
                if target.quantity == "balancing":
                    for bit in range(target.bits):
                        yield "balancing", target.slot + shift + bit, int(number) >> bit & 1 if valid else None
                else:
                    yield target.quantity, target.slot + shift, target.scaling(number) if valid else None

    def _shift(self, indexing: Indexing, raw: Mapping[str, float]) -> int | None:
        if indexing.signal.name not in raw:
            return None
        index = int(raw[indexing.signal.name] * indexing.signal.scale + indexing.signal.offset)
        if index == 0 and indexing.first == 1 and indexing.may_start_at_0:
            indexing.first = 0
            self.latest.clear()  # what came before is one frame out of place
        return (index - indexing.first) * indexing.step if index >= indexing.first else None


def _orion_sum_fits(identifier: int, data: bytes) -> bool:
    return (identifier + len(data) + sum(data[:-1])) % 256 == data[-1]


def _identifiers(identifiers: set[int]) -> str:
    first = sorted(identifiers)[:4]
    return ", ".join(f"0x{identifier:X}" for identifier in first) + ", ..." * (len(identifiers) > len(first))
