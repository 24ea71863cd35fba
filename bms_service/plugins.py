"""Finds drivers by their entry points, and imports one only when it is named."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from bms_service.driver import Driver, PackInfo
from bms_service.errors import InputError
from bms_service.tomlfile import check_table

GROUP = "bms_service.drivers"


def driver_names() -> list[str]:
    """Every installed driver."""
    return sorted(entry_points(group=GROUP).names)


def load_driver(name: str) -> type[Driver[Any]]:
    """Import the driver of this name."""
    points = entry_points(group=GROUP)
    if name not in points.names:
        raise InputError(f"there is no driver {name!r}; choose from {', '.join(driver_names())}")
    try:
        driver: type[Driver[Any]] = points[name].load()
    except ImportError as error:
        raise InputError(f"the driver {name!r} cannot be loaded: {error}") from error
    return driver


def create_driver(source: Mapping[str, Any], pack: PackInfo, path: Path | None = None, key: str = "") -> Driver[Any]:
    """Build the driver that a source table describes. `path` and `key` say where the table stands."""
    options = dict(source)
    driver = load_driver(str(options.pop("driver", "")))
    return driver(check_table(driver.Settings, options, path, key), pack)
