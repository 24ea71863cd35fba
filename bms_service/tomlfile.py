"""Reads a TOML file into a checked model, and words its mistakes."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bms_service.errors import InputError
from bms_service.textfile import read_text

Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, unchecked."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from error


def check_table(model: type[Model], table: object, path: Path | None = None, key: str = "") -> Model:
    """Validate a table found under `key` in the file at `path`. Relative paths are taken from its folder."""
    try:
        return model.model_validate(table, context={"folder": path.parent if path else Path()})
    except ValidationError as error:
        mistakes = (f"{'.'.join(map(str, filter(str, [key, *e['loc']])))}: {e['msg']}" for e in error.errors())
        raise InputError("\n".join(f"{path}: {line}" if path else line for line in mistakes)) from error


def load_toml(model: type[Model], path: Path) -> Model:
    """Read and validate a whole file."""
    return check_table(model, read_toml(path), path)
