"""From emulated instruments on a simulated cell, through `bench` and `identify`, back to that cell's figures."""

import tomllib

import pytest

from bms_service import cli
from tests.support.bench import MODBUS, SCPI

CAPACITY_AH, R0_OHM = 2.4, 0.018
"""Neither is in the configuration, which gives the label's 2.5 Ah."""


@pytest.mark.parametrize("devices", [SCPI, MODBUS], ids=["scpi", "modbus"])
def test_bench_then_identify_recovers_capacity_and_r0(make_bench, tmp_path, devices):
    bench = make_bench(devices, capacity_ah=CAPACITY_AH, resistance_ohm=R0_OHM, soc=0.98)
    # The simulated cell's capacity is counted down to 2.0 V.
    bench.table["empty_v"], bench.table["limits"]["cell_min_v"] = 2.0, 1.7
    assert bench.run("hppc", "--rest-s", 120) == 0
    assert not bench.wiring.any_on
    assert not bench.wiring.both_were_on

    assert cli.main(["identify", str(bench.out), "--out", str(tmp_path / "cell.toml")]) == 0
    profile = tomllib.loads((tmp_path / "cell.toml").read_text())
    r0_ohm = [value for circuit in profile["circuits"] for value in circuit["r0_ohm"]]
    capacity_error = profile["capacity_ah"] / CAPACITY_AH - 1
    r0_error = max(abs(value / R0_OHM - 1) for value in r0_ohm)
    print(f"capacity error {capacity_error:+.2%}, worst R0 error {r0_error:.2%}")
    assert abs(capacity_error) < 0.01
    assert r0_error < 0.05
