import asyncio
import json
import logging
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.daemon.disk import BackgroundWrites
from bms_service.daemon.downtime import Moment
from bms_service.daemon.keeper import StateKeeper
from bms_service.daemon.store import FolderLock, StateFile, file_stem
from bms_service.errors import InputError
from bms_service.sample import Sample


@pytest.fixture
def file(tmp_path):
    lock = FolderLock(tmp_path / "state")
    yield StateFile(lock, "house")
    lock.release()


def snapshot_after(runner, seconds, cells=16):
    for second in seconds:
        runner.take(Sample(second, 30.0, [3.28] * cells), second)
    return runner.feed.latest.snapshot


def save(file, make_runner, soc, cells=16):
    runner = make_runner(cells, initial_soc=soc)
    snapshot = snapshot_after(runner, range(3), cells)
    file.save(runner.dump())
    return snapshot


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def edit(path, change):
    tables = json.loads(path.read_text())
    change(tables)
    path.write_text(json.dumps(tables))


DAMAGE = {
    "empty": lambda path: path.write_text(""),
    "cut in half": lambda path: os.truncate(path, path.stat().st_size // 2),
    "zeros": lambda path: path.write_bytes(bytes(4096)),
    "other JSON": lambda path: path.write_text("[1]"),
    "NaN": lambda path: edit(path, lambda tables: tables.update(time_s=float("nan"))),
    "newer": lambda path: edit(path, lambda tables: tables.update(format_version=2)),
    "other cell count": lambda path: edit(path, lambda tables: tables["pipeline"].update(cells=8)),
    "part missing": lambda path: edit(path, lambda tables: tables["pipeline"].pop("estimator")),
    "real pack's": lambda path: edit(path, lambda tables: tables.update(driver_name="modbus")),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bad_file_is_kept_aside_with_one_warning_and_the_spare_is_used(file, make_runner, caplog, damage):
    spare = save(file, make_runner, 0.83)
    save(file, make_runner, 0.2)
    damage(file.path)
    damaged = file.path.read_bytes()
    file.load((runner := make_runner()).restore)
    assert snapshot_after(runner, [3]).soc == pytest.approx(spare.soc, abs=0.01)
    (aside,) = file.path.parent.glob("*.rejected-*")
    assert aside.read_bytes() == damaged
    (warning,) = warnings(caplog)
    assert aside.name in warning


def test_without_a_good_copy_the_start_is_cold(file, make_runner, caplog):
    for _ in range(2):
        save(file, make_runner, 0.83, cells=8)
    file.load((runner := make_runner()).restore)
    assert snapshot_after(runner, [0]).soc == snapshot_after(make_runner(), [0]).soc
    (warning,) = warnings(caplog)
    assert "8 cells" in warning
    assert len(list(file.path.parent.glob("*.rejected-*"))) == 2


def test_a_power_cut_between_the_two_renames_loses_nothing(file, make_runner, caplog):
    saved = save(file, make_runner, 0.83)
    file.path.rename(f"{file.path}.bak")
    file.load((runner := make_runner()).restore)
    assert snapshot_after(runner, [3]).soc == pytest.approx(saved.soc, abs=0.01)
    assert warnings(caplog) == []


def test_doubt_grows_with_the_downtime(file, make_runner):
    def band_after(shift_s):
        runner = make_runner()
        runner.feed.request_soc(0.83)
        snapshot_after(runner, range(3))
        file.save(runner.dump())
        edit(
            file.path,
            lambda tables: tables["saved_at"].update(boot_id=None, unix_s=tables["saved_at"]["unix_s"] - shift_s),
        )
        file.load((runner := make_runner()).restore)
        snapshot = snapshot_after(runner, [3])
        return snapshot.soc_high - snapshot.soc_low

    brief, hour, stamped_in_the_future = map(band_after, (0, 3600, -3600))
    assert brief < min(hour, stamped_in_the_future)


def test_a_state_file_of_format_1_opens(file, make_runner, caplog):
    file.path.parent.mkdir()
    shutil.copy(Path(__file__).parents[1] / "formats/state-1.json", file.path)
    edit(file.path, lambda tables: tables.update(saved_at=dict(Moment.now())))
    file.load((runner := make_runner(cells=2)).restore)
    assert warnings(caplog) == []
    assert snapshot_after(runner, [0], cells=2).soc == pytest.approx(0.83, abs=0.02)


def test_a_folder_has_one_holder_even_after_it_was_removed(tmp_path):
    first, second = FolderLock(tmp_path / "state"), FolderLock(tmp_path / "state")
    for _ in range(2):
        first.hold()
        with pytest.raises(InputError, match="another bms-service"):
            second.hold()
        first.folder.rmdir()
    first.release()


@given(st.text(min_size=1, max_size=64), st.text(min_size=1, max_size=64))
def test_any_pack_name_makes_a_plain_file_name_of_its_own(first, second):
    stem = file_stem(first)
    assert stem.isascii() and "/" not in stem and not stem.startswith(".") and len(stem) < 80
    assert (stem == file_stem(second)) == (first == second)


async def test_a_hung_disk_holds_up_nothing_and_queues_nothing(file, make_runner, monkeypatch):
    disk_is_back, syncs = threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: syncs.append(disk_is_back.wait(60)))
    runner = make_runner(cells=1)
    with ThreadPoolExecutor(1) as thread:
        keeper = StateKeeper(runner, file, BackgroundWrites(thread, "saving", pytest.fail))
        for minute in range(100):
            snapshot_after(runner, [60 * minute], cells=1)
            keeper.save_if_due(60 * minute)
            await asyncio.sleep(0)
        assert syncs == []
        disk_is_back.set()
        await keeper.close()
    assert len(syncs) == 4  # file and folder, for the first save and the last
    assert json.loads(file.path.read_text())["time_s"] == 60 * 99
