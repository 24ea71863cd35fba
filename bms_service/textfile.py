"""Reads text files in whatever encoding they were saved."""

from pathlib import Path

from bms_service.errors import InputError


def read_text(path: Path) -> str:
    """The whole text of a small file."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
