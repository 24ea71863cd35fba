"""The `serial` driver, on what the captures do not show."""

from contextlib import aclosing

import pytest

from bms_service.errors import SourceError
from tests.support.bms import daly_payloads, daly_replies, jbd_exchange, jbd_replies, playback
from tests.support.drivers import QUICK, assert_readings, first, make, until
from tests.support.ptys import PtyDevice, TcpDevice

READINGS = {"cell_v": [3.301, 3.302, 3.303, 3.304], "current_a": 2.5, "temperatures_c": [-2], "bms_soc": 0.6}
BOARDS = {"jbd": jbd_replies(balancing=0b0100), "daly-serial": daly_replies(daly_payloads())}


async def read(device, replies, cells=4, **source):
    with PtyDevice(playback(replies)) as port:
        return await first(make("serial", cells, device=device, serial=port.path, **QUICK | source))


@pytest.mark.parametrize("device", BOARDS)
async def test_a_board_is_read_through_an_echo_and_stray_bytes(device):
    sample = await read(
        device, {request: request + b"\xdd\xa5\x00" + reply for request, reply in BOARDS[device].items()}
    )
    assert_readings(sample, READINGS)
    assert sample.balancing.tolist() == [False, False, True, False]


async def test_a_board_behind_a_serial_server_is_read():
    with TcpDevice(playback(BOARDS["jbd"])) as server:
        assert_readings(
            await first(make("serial", 4, device="jbd", host="127.0.0.1", port=server.port, **QUICK)), READINGS
        )


@pytest.mark.parametrize("device", BOARDS)
async def test_a_wrong_cell_count_is_named(device):
    with pytest.raises(SourceError, match="reports 4 cells, but the pack is configured with cells = 8"):
        await read(device, BOARDS[device], cells=8)


async def test_jbd_frames_by_length_and_knows_its_large_units():
    sample = await read("jbd", jbd_replies(cell_mv=(0x0D77, 0x0CDD, 0x0D77, 0x0C77), fets=0x83))
    assert_readings(sample, {"cell_v": [3.447, 3.293, 3.447, 3.191], "current_a": 25})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(jbd_exchange(4, b"\x0c\xe4" * 2), "too short for 4 cells"), (jbd_exchange(3, b"", status=0x80), "refused")],
)
async def test_a_short_or_refused_jbd_reply_gives_no_sample(damage, cause):
    with pytest.raises(SourceError, match=cause):
        await read("jbd", BOARDS["jbd"] | damage)


async def test_daly_frames_may_count_from_0():
    assert_readings(await read("daly-serial", daly_replies(daly_payloads(first_frame=0))), READINGS)


async def test_a_daly_that_answers_only_the_other_host_address_is_found():
    assert_readings(await read("daly-serial", daly_replies(daly_payloads(), host=0x80), timeout_s=1), READINGS)


async def test_a_daly_reply_that_lacks_a_frame_gives_no_sample():
    payloads = daly_payloads()
    del payloads[0x95][1]
    with pytest.raises(SourceError, match="no whole reply"):
        await read("daly-serial", daly_replies(payloads), timeout_s=0.3)


@pytest.mark.parametrize("invert_current", [False, True])
async def test_a_daly_that_counts_the_other_way_is_reported_but_not_flipped(caplog, invert_current):
    with PtyDevice(playback(daly_replies(daly_payloads(state=1)))) as port:
        driver = make("serial", 4, device="daly-serial", serial=port.path, invert_current=invert_current, **QUICK)
        async with aclosing(driver.samples()) as samples:
            assert {(await until(samples)).current_a for _ in range(7)} == {-2.5 if invert_current else 2.5}
    assert caplog.text.count("it is charging while its current says the opposite; set invert_current = true") == (
        not invert_current
    )
