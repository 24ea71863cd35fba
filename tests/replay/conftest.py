"""Fixtures for the replay tests."""

import math
import subprocess

import pytest

from bms_service.cli import main
from tests.support.logs import save, text


@pytest.fixture
def replay(capsys, monkeypatch, tmp_path):
    """Runs the command in this process and in a scratch folder, which is much quicker than starting one."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main(["replay", *map(str, words)])
        return subprocess.CompletedProcess(words, status, *capsys.readouterr())

    return run


@pytest.fixture
def pack_log(tmp_path):
    """Ten minutes of four cells under a changing load. Cell 3 reads 0 V from 200 to 260 s."""
    rows = []
    for time_s in range(600):
        current_a = round(20 + 15 * math.sin(time_s / 20), 1)
        volts = [round(3.3 - current_a / 1000 + cell / 2000, 4) for cell in range(4)]
        volts[2] *= not 200 <= time_s < 260
        rows.append([time_s, current_a, *volts, 21, round(0.6 - time_s / 18000, 5)])
    names = ["time_s", "current_a", *(f"cell_{cell}_v" for cell in range(1, 5)), "temperature_c", "soc_ref"]
    return save(tmp_path, text(names, rows), "pack.csv")
