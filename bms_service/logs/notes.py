"""What the reader assumed or left out, for the user to check."""

from collections import Counter


class Notes:
    """Keeps the first note of each kind and counts the rest, so that a bad file cannot flood memory or a screen."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, kind: str, message: str) -> None:
        """Take a note."""
        self._first.setdefault(kind, message)
        self._counts[kind] += 1

    def lines(self) -> list[str]:
        """One line for each kind, oldest first."""
        return [
            message + (f" (and {self._counts[kind] - 1} more like it)" if self._counts[kind] > 1 else "")
            for kind, message in self._first.items()
        ]


def quoted(text: str) -> str:
    """A piece of a file, short and printable enough for a one-line message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
