"""The names of one pack's topics, and the messages sent on them."""

from dataclasses import dataclass
from typing import NamedTuple

ONLINE = "online"
OFFLINE = "offline"


class Message(NamedTuple):
    """One message to publish."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


@dataclass(frozen=True)
class Topics:
    """Every topic of one pack."""

    base: str
    state: str
    summary: str
    alarms: str
    events: str
    balancing: str
    hints: str
    availability: str
    set_soc: str

    @classmethod
    def of(cls, prefix: str, pack_name: str) -> "Topics":
        """The topics under `<prefix>/<pack_name>`."""
        base = f"{prefix}/{pack_name}"
        leaves = ("state", "summary", "alarms", "events", "balancing", "hints", "availability", "set/soc")
        return cls(base, **{leaf.replace("/", "_"): f"{base}/{leaf}" for leaf in leaves})

    def cell(self, number: int) -> str:
        """The topic of one cell, numbered from 1."""
        return f"{self.base}/cells/{number}"
