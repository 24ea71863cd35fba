"""The broker, the device and the disk fail in turn under one daemon, which must go on and recover from each."""

import resource
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.soak.finding import Finding, growth
from tests.support.daemon import Daemon, Listener, ModbusBms, mqtt_table, pack_table, write_config
from tests.support.servers import Mosquitto, wait_for

LINES_FOR_EACH_FAULT = 6


@contextmanager
def _broker_gone(daemon: Any, broker: Any) -> Iterator[None]:
    broker.stop()
    wait_for(lambda: daemon.metric("bms_mqtt_connected") == 0, "the loss to show")
    yield
    broker.start()


@contextmanager
def _broker_mute(daemon: Any, broker: Any) -> Iterator[None]:
    with _broker_gone(daemon, broker), socket.create_server(("127.0.0.1", broker.port)) as mute:
        mute.settimeout(60)
        with mute.accept()[0]:
            yield


@contextmanager
def _device_failing(daemon: Any, bms: Any, mode: str) -> Iterator[None]:
    bms.mode = mode
    wait_for(lambda: daemon.metric("bms_source_up", pack="house") == 0, "the data to go stale")
    yield
    bms.mode = "answering"


@contextmanager
def _disk_full(daemon: Any) -> Iterator[None]:
    """A limit on the size of the daemon's files makes each write fail midway, as a full disk does."""
    usual = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100, usual[1]))
    _wait_for_errors(daemon, "state", "recorder")
    yield
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, usual)


@contextmanager
def _folder_unwritable(daemon: Any, folder: Path) -> Iterator[None]:
    """A file in the folder's place stops root too, which permissions would not."""

    def block() -> bool:
        folder.rename(folder.with_name(f"gone-{time.monotonic_ns()}"))
        folder.touch()
        return folder.is_file()

    wait_for(block, "the folder to be blocked")
    _wait_for_errors(daemon, "state")
    yield
    folder.unlink()


def _wait_for_errors(daemon: Any, *kinds: str) -> None:
    before = {kind: daemon.metric("bms_errors_total", kind=kind) for kind in kinds}
    wait_for(lambda: all(daemon.metric("bms_errors_total", kind=kind) > before[kind] for kind in kinds), "errors")


def _wait_for_health(daemon: Any, port: int, state_file: Path) -> None:
    """Everything is announced again, even to a broker that has forgotten it, and saves go through."""
    since_s = time.time()
    with Listener(port, "#") as listener:
        listener.wait_for_availability("online")
        wanted = ("bms/house/state", "bms/house/alarms", "bms/house/balancing", "homeassistant/")
        wait_for(lambda: all(any(t.startswith(w) for t, *_ in list(listener.heard)) for w in wanted), "all topics")
    wait_for(lambda: _changed_s(state_file) > since_s, "a save")
    daemon.wait_for_samples(1, pack="house")


def _changed_s(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def run(rounds: int = 2, hold_s: float = 3.0) -> Iterator[Finding]:
    """Each fault lasts `hold_s` from when it shows. A second, sped-up pack must be estimated throughout."""
    with TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker, ModbusBms() as bms:
        state = Path(folder, "state")
        house = pack_table(keys="stale_after_s = 1", source=bms.source(0.2))
        fast = pack_table("fast", cells=4, source='driver = "simulator"\nspeed = 600\ninterval_s = 60')
        broker.stop()
        with Daemon(write_config(folder, mqtt_table(broker.port), "[recorder]\n", house, fast)) as daemon:
            daemon.wait_for_samples(5, pack="house")
            broker.start()
            _wait_for_health(daemon, broker.port, state / "fast.json")
            before, slowest_s, count = daemon.usage(), 0.0, 0
            for _ in range(rounds):
                for fault in (
                    _broker_gone(daemon, broker),
                    _broker_mute(daemon, broker),
                    _device_failing(daemon, bms, "silent"),
                    _device_failing(daemon, bms, "refusing"),
                    _disk_full(daemon),
                    _folder_unwritable(daemon, state),
                ):
                    with fault:
                        time.sleep(hold_s)
                        daemon.wait_for_samples(2, pack="fast")
                    mended_s = time.monotonic()
                    _wait_for_health(daemon, broker.port, state / "fast.json")
                    slowest_s, count = max(slowest_s, time.monotonic() - mended_s), count + 1
            after, over = daemon.usage(), f"{count} faults"
            status = daemon.stop()
    yield Finding(f"{over}: slowest recovery, s", slowest_s, 30)
    yield Finding(f"{over}: log lines", len(daemon.lines), LINES_FOR_EACH_FAULT * (count + 1))
    yield Finding(f"{over}: tracebacks", daemon.log.count("Traceback"), 0)
    yield Finding(f"{over}: exit status", abs(status), 0)
    # A save or a scrape may be under way at either reading.
    yield from growth(over, before, after, spare_descriptors=3)
