"""The daemon as a process, with a real broker and a real subscriber."""

import csv
import gzip
import io
import json
import re
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from bms_service import PackSettings, Pipeline, Sample
from tests.support import scripted_driver
from tests.support.command import assert_refused, bms_service
from tests.support.daemon import Daemon, Listener, ModbusBms, mqtt_table, pack_table, write_config
from tests.support.servers import wait_for


def test_a_measured_log_comes_out_over_mqtt_and_prometheus(tmp_path, shared, mosquitto):
    log = shared / "data/cells/kawakita_a123/udds_25C.csv.gz"
    with gzip.open(log, "rt") as file:
        time_s, soc_ref = np.array([(row["time_s"], row["soc_ref"]) for row in csv.DictReader(file)], float).T
    pack = pack_table(cells=1, capacity_ah=2.5, source=f'driver = "replay"\npath = "{log}"\nspeed = 2000')
    config = write_config(tmp_path, mqtt_table(mosquitto.port, "state_interval_s = 0.05"), pack)
    with Listener(mosquitto.port) as listener, Daemon(config) as daemon:
        wait_for(lambda: "has ended" in daemon.log, "the end of the log", timeout_s=300)
        scraped_soc = daemon.metric("bms_pack_soc_ratio", pack="house")
        listener.wait_for_availability("offline")
        states = [state for state in listener.states() if not state["stale"]]
        assert len(states) > 30
        assert max(abs(state["soc"] - np.interp(state["time_s"], time_s, soc_ref)) for state in states) < 0.05
        assert scraped_soc == pytest.approx(states[-1]["soc"], abs=0.001)
        assert daemon.stop() == 0


def saved_soc(path):
    with suppress(FileNotFoundError):
        state = json.loads(path.read_text())["pipeline"]
        return Pipeline.restore(PackSettings(cells=16, capacity_ah=100), state, 0).step(Sample.blank(0, 16)).soc
    return None


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
def test_a_restart_under_load_shows_offline_and_resumes(tmp_path, mosquitto, how):
    state_file = tmp_path / "state/house.json"
    with ModbusBms(current_a=30, cell_v=3.27) as bms, Listener(mosquitto.port) as listener:
        config = write_config(
            tmp_path, mqtt_table(mosquitto.port, "allow_commands = true"), pack_table(source=bms.source())
        )
        with Daemon(config) as daemon:
            listener.wait_for_availability("online")
            assert abs(wait_for(lambda: saved_soc(state_file), "the first save") - 0.83) > 0.01
            listener.publish("bms/house/set/soc", "0.83")
            wait_for(lambda: saved_soc(state_file) == pytest.approx(0.83, abs=0.005), "the command's save")
            assert daemon.stop(how) == (0 if how == signal.SIGTERM else -how)
        listener.wait_for_availability("offline")
        listener.heard.clear()
        with Daemon(config):
            assert wait_for(listener.states, "a state")[0]["soc"] == pytest.approx(0.83, abs=0.01)


def test_a_sped_up_log_resumes_close_to_where_it_was_killed(tmp_path, mosquitto):
    rows = "".join(f"{second},10,{3.29 + second % 3 / 1000}\n" for second in range(0, 30000, 5))
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n" + rows)
    source = 'driver = "replay"\npath = "log.csv"\nspeed = 500'
    pack = pack_table(cells=1, keys='initial_soc = 0.95\nestimator = "coulomb"', source=source)
    config = write_config(tmp_path, mqtt_table(mosquitto.port, "state_interval_s = 0.05"), pack)
    with Listener(mosquitto.port) as listener:
        with Daemon(config):
            wait_for(lambda: any(state["time_s"] > 2500 for state in listener.states()), "progress")
        listener.wait_for_availability("offline")
        before = listener.states()[-1]
        listener.heard.clear()
        with Daemon(config):
            after = wait_for(listener.states, "a state")[0]
    assert after["soc"] == pytest.approx(before["soc"], abs=0.03)
    assert after["soc"] == pytest.approx(0.95 - after["time_s"] / 36000, abs=0.003)


def test_a_retained_command_is_ignored_and_logged_at_each_start(tmp_path, mosquitto):
    config = write_config(tmp_path, mqtt_table(mosquitto.port, "allow_commands = true"), pack_table())
    with Listener(mosquitto.port) as listener:
        for _ in range(2):
            listener.publish("bms/house/set/soc", "0.01", retain=True)
            with Daemon(config) as daemon:
                daemon.wait_for_line("retained")
                daemon.wait_for_samples(1)
                assert daemon.metric("bms_pack_soc_ratio") > 0.2
                daemon.stop()


def test_a_silent_device_is_not_shown_as_live_and_its_recording_replays_alike(tmp_path, mosquitto):
    with ModbusBms() as bms, Listener(mosquitto.port) as listener:
        pack = pack_table(source=bms.source())
        with Daemon(write_config(tmp_path, mqtt_table(mosquitto.port), "[recorder]\n", pack)) as daemon:
            listener.wait_for_availability("online")
            bms.mode = "silent"
            listener.wait_for_availability("offline")
            assert daemon.metric("bms_source_up") == 0
            assert daemon.metric("bms_pack_current_amperes") is None
            bms.mode = "answering"
            listener.wait_for_availability("online")
            assert daemon.stop() == 0
        states = [state for state in listener.states() if not state["stale"]]
    recordings = sorted(tmp_path.glob("state/recordings/house/*.csv"))
    done = bms_service("replay", *recordings, "--capacity-ah", 100, "--out", "-", "--events", tmp_path / "events")
    assert done.returncode == 0, done.stderr
    rows = [row for row in csv.DictReader(io.StringIO(done.stdout)) if row["current_a"]]
    assert len(states) >= 2
    for state in states:
        row = min(rows, key=lambda row, state=state: abs(float(row["time_s"]) - state["time_s"]))
        for key in ("soc", "soc_low", "soc_high"):
            assert float(row[key]) == pytest.approx(state[key], abs=1e-4)
    assert "source_stale" in (tmp_path / "events").read_text()


def test_one_packs_buggy_driver_disturbs_no_other_and_recovers(tmp_path):
    (orders := tmp_path / "orders").write_text("chatter")
    packs = pack_table("odd", source='driver = "scripted"\norders = "orders"') + pack_table("<b>\\\"ü'")
    with Daemon(write_config(tmp_path, packs), scripted_driver.install(tmp_path)) as daemon:
        daemon.wait_for_samples(50, pack="odd")
        orders.write_text("crash")
        wait_for(lambda: daemon.metric("bms_errors_total", pack="odd", kind="source") >= 3, "three failures")
        daemon.wait_for_samples(1, pack="<b>\"ü'")
        orders.write_text("")
        daemon.wait_for_line("odd: source: works again")
        assert daemon.stop(signal.SIGINT) == 0
    assert daemon.log.count("Traceback") == 1
    assert daemon.log.count("odd frame") == 20
    assert json.loads((tmp_path / "state/odd.json").read_text())["time_s"] > 1.5


def test_a_driver_stuck_in_a_thread_prevents_neither_the_last_save_nor_the_exit(tmp_path):
    (orders := tmp_path / "orders").write_text("")
    pack = pack_table(keys="stale_after_s = 0.5", source='driver = "scripted"\norders = "orders"')
    with Daemon(write_config(tmp_path, pack), scripted_driver.install(tmp_path)) as daemon:
        daemon.wait_for_samples(1)
        orders.write_text("stick")
        daemon.wait_for_line("source_stale raised")
        assert daemon.stop() == 1
    assert "source_stale" in (tmp_path / "state/house.json").read_text()


def test_a_bad_start_is_one_line_and_harms_no_state(tmp_path):
    assert_refused(bms_service("run", "--config", tmp_path / "absent.toml"), "absent.toml")
    misspelt = write_config(tmp_path, pack_table(keys="intial_soc = 1\nstale_after = 1"))
    assert_refused(bms_service("run", "--config", misspelt), "did you mean initial_soc?", "1 more mistake")
    (tmp_path / "log.csv").write_text("time_s,voltage_v\n0,3.3\n")
    no_current = write_config(tmp_path, pack_table(cells=1, source='driver = "replay"\npath = "log.csv"'))
    assert_refused(bms_service("run", "--config", no_current, timeout=60), "log.csv", "current")
    (tmp_path / "state").mkdir()
    (tmp_path / "state/house.json").write_text("precious")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = write_config(tmp_path, pack_table(), http_port=taken.getsockname()[1])
        assert_refused(bms_service("run", "--config", config), "in use")
    assert [path.read_text() for path in (tmp_path / "state").iterdir()] == ["precious"]


def test_two_daemons_never_share_a_state_folder(tmp_path):
    config = write_config(tmp_path, pack_table())
    with Daemon(config):
        assert_refused(bms_service("run", "--config", config, timeout=60), "another bms-service")


def test_the_demo_finds_free_ports_says_where_to_look_and_leaves_nothing_behind(tmp_path):
    with ExitStack() as stack:
        for port in (1883, 9464):
            with suppress(OSError):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
        demo = stack.enter_context(Daemon(cwd=tmp_path, env={"HOME": str(tmp_path), "TMPDIR": str(tmp_path)}))
        port = int(re.search(r"mosquitto_sub -h 127.0.0.1 -p (\d+)", demo.log)[1])
        assert port != 1883
        assert f"{demo.url}/metrics" in demo.log
        listener = stack.enter_context(Listener(port))
        assert 0 < wait_for(lambda: listener.states("demo"), "a state")[0]["soc"] <= 1
        only_availability = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(port), "-t", "bms/demo/availability"]
        assert subprocess.check_output([*only_availability, "-C", "1", "-W", "30"]) == b"online\n"
        assert demo.metric("bms_cell_voltage_volts", cell="16") > 2.5
        assert demo.stop(signal.SIGINT) == 0
    assert "Traceback" not in demo.log
    assert list(tmp_path.iterdir()) == []
