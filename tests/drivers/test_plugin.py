"""Third parties' drivers: the one in the manual, and broken ones."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.command import assert_refused, bms_service
from tests.support.daemon import Daemon
from tests.support.servers import wait_for

PAGE = Path(__file__).parents[2] / "docs/plugins.md"


@contextmanager
def line_logger():
    def serve():
        while True:
            try:
                peer, _ = listener.accept()
            except OSError:
                return
            with peer, suppress(OSError):
                while True:
                    peer.sendall(b"garbage\n12.5,3.301,3.298\n")
                    time.sleep(0.05)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


def test_the_plugin_in_the_manual_installs_and_runs(tmp_path):
    project, site, config = tmp_path / "bms-line-logger", tmp_path / "site", tmp_path / "bms.toml"
    project.mkdir()
    for name, code in re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL):
        (project / name).write_text(code)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "--target", site, project], check=True)
    env = {**os.environ, "PYTHONPATH": str(site)}

    assert "A logger that sends lines" in bms_service("drivers", env=env).stdout
    with line_logger() as port:
        text = bms_service("init", "line-logger", env=env).stdout
        config.write_text(text.replace("2323", str(port)).replace("9464", "0"))
        assert "3.301 3.298 V" in bms_service("probe", "--config", config, env=env).stdout
        with Daemon(config, env) as daemon:
            assert wait_for(lambda: daemon.metric("bms_pack_current_amperes"), "a sample") == 12.5


def test_a_broken_plugin_is_named_and_spoils_no_other(tmp_path):
    info = tmp_path / "broken-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[bms_service.drivers]\ncrash = crash:Driver\nodd = json:loads\n")
    (tmp_path / "crash.py").write_text("1 / 0")
    env = {**os.environ, "PYTHONPATH": str(tmp_path)}

    listing = bms_service("drivers", env=env).stdout
    assert "'crash' cannot be loaded: division by zero" in listing
    assert "'odd' must be a subclass" in listing
    config = tmp_path / "bms.toml"
    config.write_text(bms_service("init", "eg4-ll", env=env).stdout.replace('"modbus"', '"crash"'))
    assert_refused(bms_service("check", "--config", config, env=env), "packs[1].source", "cannot be loaded")


def test_a_driver_is_imported_only_when_it_is_named():
    code = "import sys, bms_service.plugins as p; p.load_driver('serial'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "bms_drivers.uart" in modules
    assert not {"can", "cantools", "pymodbus", "aiomqtt", "bms_drivers.nidaq"} & set(modules)
