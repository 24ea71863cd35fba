"""The status block of JK-PB boards, which arrives outside any Modbus frame."""

from .link import Link, rtu_replies

_TRIGGER = 0x1620
"""Writing here asks for the block and changes no setting. It is fixed in code, so that no map can write elsewhere."""
_HEADER = bytes.fromhex("55aaeb9002")
_BLOCK_BYTES = 300
_ACKNOWLEDGEMENT_BYTES = 9  # some firmware puts a zero byte in front


async def read_status_block(link: Link) -> bytes:
    """Ask a unit for its 300 bytes of status."""
    return await link.trigger(_TRIGGER, lambda heard: find_status_block(heard, link.settings.device_id))


def find_status_block(heard: bytes, unit: int) -> bytes | None:
    """A sound block followed by this unit's acknowledgement, which is all that says who sent it."""
    at = heard.find(_HEADER)
    while at >= 0:
        block, rest = heard[at : at + _BLOCK_BYTES], heard[at + _BLOCK_BYTES :]
        senders = [sender for sender, _ in rtu_replies(rest[:_ACKNOWLEDGEMENT_BYTES], 16)]
        if unit in senders and sum(block[:-1]) % 256 == block[-1]:
            return block
        at = heard.find(_HEADER, at + 1)
    return None
