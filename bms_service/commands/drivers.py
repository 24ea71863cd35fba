"""`bms-service drivers`: lists the installed drivers and their ready-made devices."""

import argparse

from bms_service.errors import InputError
from bms_service.plugins import driver_names, load_driver

_NAME_WIDTH = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are no flags."""


def run(arguments: argparse.Namespace) -> int:
    """Print each driver, with its devices below it. One that cannot be loaded says why."""
    for name in driver_names():
        try:
            driver = load_driver(name)
        except InputError as error:
            print(f"{name:{_NAME_WIDTH}} Not available: {error}")
            continue
        summary = (driver.__doc__ or "").strip().partition("\n")[0]
        print(f"{name:{_NAME_WIDTH}} {summary}")
        for key, device in driver.devices().items():
            print(f"  {key:{_NAME_WIDTH}} {device.description}")
    print("\nThe indented names are devices. `bms-service init DEVICE --out bms.toml` writes a configuration for one.")
    return 0
