"""Which set-SOC commands are obeyed."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.outputs.mqtt.commands import MAX_COMMANDS, RATE_WINDOW_S, CommandGate
from tests.support.outputs import Clock, feed_of


class Owner:
    def __init__(self, allowed=True):
        self.clock, self.pack = Clock(), feed_of("house").packs["house"]
        self._gate = CommandGate(self.pack, self.clock.monotonic, allowed=allowed)

    def say(self, payload):
        self._gate.offer(payload, retained=False)
        self._gate.release()
        return self.pack.take_requested_soc()


@pytest.mark.parametrize(("payload", "soc"), [(b"0", 0), (b"1", 1), (b" 0.85\r\n", 0.85), (b".5", 0.5), (b"5e-1", 0.5)])
def test_a_number_from_0_to_1_is_obeyed(payload, soc):
    assert Owner().say(payload) == soc


@pytest.mark.parametrize("payload", [b"85", b"-0.1", b"nan", b"inf", b"1e999", b"0,5", b"0_1", b"true", b"\xff"])
def test_anything_else_is_refused_with_an_example(payload, caplog):
    assert Owner().say(payload) is None
    assert "from 0 to 1, such as 0.85" in caplog.text


def test_a_long_payload_is_refused_and_not_repeated_in_the_log(caplog):
    assert Owner().say(b"0." + b"5" * 1_000_000) is None
    assert caplog.messages == ["house: ignored a set/soc command: it is longer than 32 bytes"]


def test_commands_are_off_unless_allowed(caplog):
    assert Owner(allowed=False).say(b"0.5") is None
    assert "allow_commands" in caplog.text


def test_a_flood_is_cut_off_counted_and_logged_once(caplog):
    owner = Owner()
    assert sum(owner.say(b"0.5") is not None for _ in range(1000)) == MAX_COMMANDS
    assert owner.pack.errors["command"] == 1000 - MAX_COMMANDS
    assert caplog.text.count("ignored") == 1
    owner.clock.now_s += RATE_WINDOW_S
    assert owner.say(b"0.4") == 0.4


@given(st.binary(max_size=40) | st.floats().map(lambda number: repr(number).encode()))
def test_no_payload_sets_an_impossible_soc(payload):
    soc = Owner().say(payload)
    assert soc is None or 0 <= soc <= 1
