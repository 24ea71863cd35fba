"""One row of the soak test's table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

MEMORY_SLACK_MB = 3.0
"""The allocator takes memory from the system a megabyte at a time, so "flat" allows a few of those."""


class Finding(NamedTuple):
    """A figure, and the most that it may be."""

    what: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether the figure is within its limit."""
        return self.value <= self.limit


def growth(over: str, before: Any, after: Any, spare_descriptors: int = 0) -> Iterator[Finding]:
    """Compare two readings of a process's usage."""
    yield Finding(f"{over}: memory gained, MB", after.rss_mb - before.rss_mb, MEMORY_SLACK_MB)
    yield Finding(f"{over}: descriptors gained", after.descriptors - before.descriptors, spare_descriptors)
    yield Finding(f"{over}: threads gained", after.threads - before.threads, 0)
