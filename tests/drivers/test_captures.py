"""Bytes captured from real BMSs, played at the wire to the real drivers."""

import json
import struct
from collections import defaultdict
from contextlib import aclosing

import can
import cantools
import numpy as np
import pytest

from bms_service.errors import SourceError
from tests.support.bms import jbd_exchange, playback
from tests.support.canbus import SlcanAdapter
from tests.support.drivers import QUICK, assert_readings, captured_cases, first, is_whole, make, missing_cells, until
from tests.support.modbus import Unit, rtu, with_crc
from tests.support.ptys import PtyDevice


def exchanges(case):
    return {bytes.fromhex(each["request"] or ""): bytes.fromhex(each["response"]) for each in case["exchanges"]}


def cell_count(case):
    expected = case["expected"]
    return len(expected["cell_v"]) if expected.get("cell_v") else expected.get("cell_count", 8)


def captured_unit(case, address_step=1):
    """Answers a captured request with the captured bytes, and any other from the captured registers, or zeros."""
    replies = exchanges(case)
    device_id = next(iter(replies))[0]

    class Captured(Unit):
        def read(self, table, address, count):
            return [known[table].get(address + address_step * at, 0) for at in range(count)]

    known = defaultdict(dict)
    for request, reply in replies.items():
        address, count = struct.unpack_from(">HH", request, 2)
        if request[1] in (3, 4):
            for at, word in enumerate(struct.unpack_from(f">{count}H", reply, 3)):
                known["holding" if request[1] == 3 else "input"][address + address_step * at] = word
    verbatim, otherwise = playback(replies), rtu({device_id: Captured()})
    return device_id, lambda heard: verbatim(heard) or otherwise(heard)


@pytest.mark.parametrize(
    ("file", "name", "device"),
    [
        ("eg4_ll", "charging_16s_100ah", "eg4-ll"),
        ("eg4_ll", "full_idle_16s_100ah", "eg4-ll"),
        ("daly_modbus_d2", "d2_16s_discharging_0", "daly-modbus"),
        ("daly_modbus_d2", "d2_16s_discharging_3", "daly-modbus"),
        ("daly_modbus_d2", "d2_24s_idle_0", "daly-modbus"),
        ("daly_modbus_81", "16s_discharging", "daly-modbus-81"),
        ("jk_modbus", "8_registers", "jk-modbus"),
        ("jk_modbus", "16_registers_on_8s", "jk-modbus"),
        ("pace_modbus", "jk_emulation_8s", "pace"),
        ("renogy", "rbt100_4s", "renogy"),
        ("renogy", "pro_4s", "renogy-pro"),
        ("seplos_v3", "discharging_0", "seplos-v3"),
        ("seplos_v3", "discharging_1", "seplos-v3"),
        ("seplos_v3", "charging_unit_0", "seplos-v3"),
    ],
)
async def test_modbus_captures(shared, file, name, device):
    case = captured_cases(shared, file)[name]
    device_id, unit = captured_unit(case, address_step=2 if device == "jk-modbus" else 1)
    with PtyDevice(unit) as port:
        sample = await first(
            make("modbus", cell_count(case), device=device, serial=port.path, device_id=device_id, **QUICK)
        )
    assert_readings(sample, case["expected"])
    assert sample.voltage_step_v == (0.1 if file == "renogy" else 0.001)
    if device == "pace":
        assert sample.cell_v[6:].tolist() == [case["expected"]["cell_7_v"], case["expected"]["cell_8_v"]]


@pytest.mark.parametrize("padding", [b"", b"\0"])
async def test_jk_status_blocks(shared, padding):
    for case in captured_cases(shared, "jk_pb_status_block").values():
        ((request, reply),) = exchanges(case).items()
        request = request or with_crc(bytes.fromhex("011016200001020000"))
        acknowledgement = reply[300:] or with_crc(request[:6])  # those captured over Bluetooth have none
        with PtyDevice(playback({request: request + reply[:300] + padding + acknowledgement + padding})) as port:
            sample = await first(make("modbus", device="jk-pb", serial=port.path, device_id=request[0], **QUICK))
        assert_readings(sample, case["expected"])
        assert not sample.balance_a.any()


@pytest.mark.parametrize("name", ["status_coils", "exception"])
async def test_seplos_coils_give_the_balancing_flags_and_are_not_essential(shared, name):
    cases = captured_cases(shared, "seplos_v3")
    (coil_request,), (coil_reply,) = exchanges(cases["status_coils"]), exchanges(cases[name]).values()
    with PtyDevice(playback(exchanges(cases["discharging_0"]) | {coil_request: coil_reply})) as port:
        sample = await first(make("modbus", device="seplos-v3", serial=port.path, device_id=1, **QUICK))
    assert is_whole(sample)
    assert sample.balancing is None if name == "exception" else sample.balancing.tolist() == [False] * 16


@pytest.mark.parametrize(
    ("name", "cause"),
    [("wrong_port_protocol", "exception 2: .* another protocol"), ("ascii_chatter", "text .*~25.* another protocol")],
)
async def test_a_pace_port_set_to_another_protocol_is_named(shared, name, cause):
    (reply,) = exchanges(captured_cases(shared, "pace_modbus")[name]).values()
    with PtyDevice(lambda heard: reply) as port, pytest.raises(SourceError, match=cause):
        await first(make("modbus", device="pace", serial=port.path, **QUICK | {"timeout_s": 0.5}))


async def test_jbd_captures(shared):
    for case in captured_cases(shared, "jbd").values():
        cells = cell_count(case)
        with PtyDevice(playback(jbd_exchange(4, b"\x0c\xe4" * cells) | exchanges(case))) as port:
            sample = await first(make("serial", cells, device="jbd", serial=port.path, **QUICK))
        assert_readings(sample, case["expected"])


async def test_daly_serial_capture(shared):
    (case,) = captured_cases(shared, "daly_uart").values()
    with PtyDevice(playback(exchanges(case))) as port:
        sample = await first(make("serial", device="daly-serial", serial=port.path, **QUICK | {"timeout_s": 1}))
    assert_readings(sample, case["expected"])


def frame(captured):
    return int(captured["id"], 16), bytes.fromhex(captured["data"])


async def test_daly_can_capture(shared):
    (case,) = captured_cases(shared, "daly_can").values()
    replies = {frame(each["request"])[0]: list(map(frame, each["responses"])) for each in case["exchanges"]}
    with SlcanAdapter(replies=replies) as adapter:
        assert_readings(await first(make("can", device="daly-can", **adapter.source), is_whole), case["expected"])
    assert "S5" in adapter.commands  # 250 kbit/s


async def test_jk_can_captures(shared):
    for case in captured_cases(shared, "jk_can").values():
        with SlcanAdapter(list(map(frame, case["frames"]))) as adapter:
            wanted = is_whole if case["expected"]["cell_v"] else lambda sample: len(missing_cells(sample)) == 16
            assert_readings(await first(make("can", device="jk-can", **adapter.source), wanted), case["expected"])


def capture_source(shared, name):
    folder = shared / "data/can"
    expected = json.loads((folder / "expected.json").read_text())[name]
    source = {"dbc": folder / expected["dbc"], "cell_signals": expected["cell_signals"]}
    if expected["current_signal"]:
        source |= {
            "current_signal": expected["current_signal"],
            "invert_current": True,
            "temperature_signals": "Cmu?CellTemp",
            "pack_voltage_signal": "PackVoltageCurrent.Voltage",
            "soc_signal": "SOCPercent",
            "units": {"SOCPercent": "ratio"},
        }
    return source, expected["samples"]


LOGS = ["prohelion_40s_charging.log.gz", "volt_modules_resting.log.gz"]


@pytest.mark.parametrize("name", LOGS)
async def test_can_logs_are_replayed(shared, name):
    source, wanted = capture_source(shared, name)
    driver = make(
        "can", len(source["cell_signals"]), **source, log=shared / "data/can" / name, speed=1e6, interval_s=0.5
    )
    samples = [sample async for sample in driver.samples()]
    for expected in wanted:
        assert_readings([sample for sample in samples if sample.time_s <= expected["time_s"]][-1], expected)


@pytest.mark.parametrize("name", LOGS)
async def test_can_logs_are_read_over_slcan(shared, name):
    source, wanted = capture_source(shared, name)
    with can.LogReader(shared / "data/can" / name) as log:
        frames = [(each.timestamp, (each.arbitration_id, bytes(each.data))) for each in log]

    def agrees(sample):
        return np.allclose(sample.cell_v, expected["cell_v"], rtol=0, atol=1e-9) and (
            sample.current_a == expected["current_a"] and sample.pack_v == expected.get("pack_v")
        )

    with SlcanAdapter() as adapter:
        async with aclosing(make("can", len(source["cell_signals"]), **source, **adapter.source).samples()) as samples:
            for expected in wanted:
                adapter.frames = [each for at_s, each in frames if 0 <= expected["time_s"] - at_s < 3]
                assert_readings(await until(samples, agrees), expected)


async def test_our_foxbms_layout_agrees_with_the_makers_dbc(shared):
    dbc = shared / "data/can/foxbms.dbc"
    database = cantools.database.load_file(dbc)

    def encoded(name, **values):
        message = database.get_message_by_name(name)
        return message.frame_id, message.encode(
            dict.fromkeys(message.signal_tree if not message.is_multiplexed() else (), 0) | values
        )

    frames = [
        encoded("f_PackValuesP0", Current=-123.45, BatteryVoltage=33.1),
        encoded("f_PackStateEstimation", MinimumSoc=61.5),
    ]
    for group in range(3):
        cells = range(4 * group, 4 * group + 4)
        values = {f"CellVoltage_{n:03}": 3300 + n if n < 10 else 0 for n in cells}
        flags = {f"CellVoltage_{n:03}_invalidFlag": int(n != 5 and n < 10) for n in cells}
        frames.append(encoded("f_CellVoltages", f_CellVoltages_Mux=group, **values, **flags))
    values = {f"CellTemperature_{n:03}": n - 2 for n in range(6)}
    flags = {f"CellTemperature_{n:03}_invalidFlag": int(n < 2) for n in range(6)}
    frames.append(encoded("f_CellTemperatures", f_CellTemperatures_Mux=0, **values, **flags))
    theirs = {
        "dbc": dbc,
        "cell_signals": "f_CellVoltages.CellVoltage_???",
        "current_signal": "f_PackValuesP0.Current",
        "temperature_signals": "f_CellTemperatures.CellTemperature_???",
        "pack_voltage_signal": "f_PackValuesP0.BatteryVoltage",
        "soc_signal": "f_PackStateEstimation.MinimumSoc",
        "validity": [
            {"signals": f"f_{kind}s.{kind}_???", "flags": f"f_{kind}s.{kind}_???_invalidFlag"}
            for kind in ("CellVoltage", "CellTemperature")
        ],
    }
    expected = {"cell_v": [(3300 + n) / 1000 * (n != 5) for n in range(10)], "current_a": -123.45}
    expected |= {"temperatures_c": [-2, -1], "pack_v": 33.1, "bms_soc": 0.615}
    for source in ({"device": "foxbms"}, theirs):
        with SlcanAdapter(frames) as adapter:
            sample = await first(make("can", 10, **source, **adapter.source), lambda sample: sample.temperatures_c)
        assert_readings(sample, expected)
