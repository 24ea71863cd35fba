"""Builds drivers as the daemon does, and takes samples from them."""

import asyncio
import json
from contextlib import aclosing

import numpy as np
import pytest

from bms_service.driver import PackInfo
from bms_service.plugins import create_driver

QUICK = {"interval_s": 0.02, "pause_s": 0, "timeout_s": 20}
"""For a serial or Modbus source that is expected to answer."""


def make(driver, cells=16, /, **source):
    return create_driver({"driver": driver, **source}, PackInfo("house", cells, 100))


async def until(samples, wanted=lambda sample: True):
    """The next sample that is wanted."""
    async with asyncio.timeout(60):
        async for sample in samples:
            if wanted(sample):
                return sample
    raise AssertionError("the source ended first")


async def first(driver, wanted=lambda sample: True):
    async with aclosing(driver.samples()) as samples:
        return await until(samples, wanted)


def is_whole(sample):
    return sample.current_a is not None and not np.isnan(sample.cell_v).any()


def missing_cells(sample):
    return (np.flatnonzero(np.isnan(sample.cell_v)) + 1).tolist()


def captured_cases(shared, file):
    return {case["name"]: case for case in json.loads((shared / "data/frames" / f"{file}.json").read_text())["cases"]}


def assert_readings(sample, expected):
    """Compare with a capture's decoded values, as far as it has any. A cell at 0 V is a missing one."""
    if expected.get("cell_v"):
        np.testing.assert_allclose(sample.cell_v, [volts or np.nan for volts in expected["cell_v"]], atol=1e-9)
    for name in ("current_a", "temperatures_c", "pack_v", "bms_soc"):
        if expected.get(name) is not None:
            assert getattr(sample, name) == pytest.approx(expected[name], abs=6e-4 if name == "bms_soc" else 1e-9), name
