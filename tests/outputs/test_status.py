"""`bms-service status`."""

import json
import socket
from urllib.parse import urlsplit

import pytest

from bms_service.cli import main
from bms_service.outputs.terminal import WIDTH
from tests.support.command import bms_service
from tests.support.outputs import AWKWARD_NAME, alarm, check_schema, feed_of, silence, snapshot


@pytest.fixture
def url(serve):
    feed = feed_of(AWKWARD_NAME, "shed", "boat")
    feed.packs[AWKWARD_NAME].post(snapshot(alarms=(alarm(),)))
    feed.packs["shed"].post(snapshot(0.3))
    feed.packs["shed"].post(silence())
    feed.packs["boat"].source_problem = "no such port\x1b[2J"
    return serve(feed).output.url


def test_it_shows_what_the_page_shows_even_on_an_ascii_terminal(url):
    done = bms_service("status", "--url", url, env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    for phrase in (
        AWKWARD_NAME.replace("ü", "?"),
        "60.0 % (55 to 65), the BMS says 70.0 %",
        "WARNING: Cell voltage missing, cell 3",
        "Check the wire.",
        "Move 1.25 Ah from cell 2 to cell 1.",
        "shed  100 Ah  STALE",
        "boat  100 Ah  waiting for data",
        "no such port",
    ):
        assert phrase in done.stdout
    assert "\x1b" not in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= WIDTH


def test_the_address_can_come_from_the_configuration(url, tmp_path, capsys):
    (tmp_path / "bms.toml").write_text(f"[http]\nport = {urlsplit(url).port}\n")
    assert main(["status", "--config", str(tmp_path / "bms.toml"), "--pack", AWKWARD_NAME, "--json"]) == 0
    status = json.loads(capsys.readouterr().out)
    check_schema("status", status)
    assert [pack["name"] for pack in status["packs"]] == [AWKWARD_NAME]


def test_mistakes_and_a_missing_daemon_are_one_line(url, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for words, status, phrase in (
            (["--url", url, "--pack", "barn"], 2, "shed, boat"),
            (["--url", "ftp://127.0.0.1"], 2, "--url must be"),
            (["--url", "127.0.0.1:port"], 2, "--url must be"),
            (["--url", f"{url}/elsewhere"], 1, "HTTP status 404"),
            (["--url", f"127.0.0.1:{closed.getsockname()[1]}"], 1, "no daemon answers"),
        ):
            assert main(["status", *words]) == status
            [line] = capsys.readouterr().err.splitlines()
            assert phrase in line
