"""The `combine` driver: a BMS on one port, and a shunt on another."""

from contextlib import aclosing

import pytest

from bms_service.daemon.plan import load_plan
from bms_service.errors import InputError, SourceError
from tests.support.bms import Bridge, eg4
from tests.support.daemon import pack_table, write_config
from tests.support.drivers import QUICK, assert_readings, first, is_whole, make, missing_cells, until
from tests.support.modbus import Unit, rtu
from tests.support.ptys import PtyDevice

SHUNT_MAP = 'format_version = 1\nreadings.current_a = { address = 0, type = "i16", scale = 0.001 }\n'


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "shunt.toml").write_text(SHUNT_MAP)
    return {
        "cells": {"driver": "modbus", "device": "eg4-ll", "serial": tmp_path / "bms", **QUICK},
        "current": {"driver": "modbus", "device": str(tmp_path / "shunt.toml"), "serial": tmp_path / "shunt", **QUICK},
    }


def bms(folder):
    return PtyDevice(rtu({2: eg4(charge_a=0)}), folder / "bms")


def shunt(folder):
    return PtyDevice(rtu({1: Unit({0: 612})}), folder / "shunt")


async def test_each_reading_comes_from_its_part(tmp_path, parts, mosquitto):
    probe = {"driver": "mqtt", "port": mosquitto.port, "temperatures_c": {"topic": "shed"}, "interval_s": 0.05}
    with bms(tmp_path), shunt(tmp_path), Bridge(mosquitto.port, {"shed": -2}):
        driver = make("combine", **parts, temperatures=probe)
        sample = await first(driver, lambda sample: is_whole(sample) and sample.temperatures_c)
    assert_readings(sample, {"cell_v": [3.3] * 16, "current_a": 0.612, "temperatures_c": [-2], "bms_soc": 0.6})


async def test_one_part_fails_and_returns_while_the_other_goes_on(tmp_path, parts, caplog):
    async with aclosing(make("combine", **parts).samples()) as samples:
        with bms(tmp_path):
            with shunt(tmp_path):
                await until(samples, is_whole)
            # The BMS's own current has another offset, so it never stands in.
            assert missing_cells(await until(samples, lambda sample: sample.current_a is None)) == []
            again = shunt(tmp_path).__enter__()
            await until(samples, is_whole)
        try:
            assert (await until(samples, missing_cells)).current_a == 0.612
        finally:
            again.unplug()
        with pytest.raises(SourceError, match=r"cells: .*bms: .*; current: .*shunt: "):
            await until(samples, lambda sample: False)
    assert "the source of the current" in caplog.text


def test_paths_in_a_part_start_at_the_configurations_folder_and_mistakes_name_the_part(tmp_path):
    (tmp_path / "shunt.toml").write_text(SHUNT_MAP)
    source = """driver = "combine"
    cells = { driver = "simulator" }
    current = { driver = "modbus", device = "shunt.toml", serial = "shunt" }
    """
    assert load_plan(write_config(tmp_path, pack_table(source=source))).packs
    with pytest.raises(InputError, match=r"packs\[1\]\.source: current: seriel: unknown key; did you mean serial"):
        load_plan(write_config(tmp_path, pack_table(source=source.replace("serial", "seriel"))))
