"""The journal mode and the permissions that a store gets."""

import shutil
import sqlite3
import stat
import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest
import stored_runs

from jjswitch.records.store import Reader, Store, writer

needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX mounts and modes")


def read_journal_mode(directory):
    """Open a store in `directory`, and return the journal mode that it uses."""
    with Store(directory) as store:
        return store._query_value("PRAGMA journal_mode")


@pytest.mark.parametrize(
    ("parent", "expected"),
    [
        ("OneDrive - Some University", "truncate"),
        ("Dropbox (Lab)", "truncate"),
        ("My Drive", "truncate"),
        ("Boxcar", "wal"),
    ],
)
def test_synchronised_directory_is_detected_by_name(tmp_path, parent, expected):
    assert read_journal_mode(tmp_path / parent / "data") == expected


def test_synchronised_directory_is_detected_by_variable_or_marker(tmp_path, monkeypatch):
    monkeypatch.setenv("OneDriveCommercial", str(tmp_path / "work"))
    (tmp_path / "shared" / ".stfolder").mkdir(parents=True)
    assert read_journal_mode(tmp_path / "work" / "data") == "truncate"
    assert read_journal_mode(tmp_path / "shared" / "data") == "truncate"


@needs_posix
@pytest.mark.parametrize("file_system", ["nfs4", "cifs", "fuse.sshfs"])
def test_innermost_mount_decides_whether_directory_is_remote(tmp_path, monkeypatch, file_system):
    share = tmp_path.resolve() / "share"
    mounts = {"/": "ext4", str(share): file_system, str(share / "local"): "xfs"}
    partitions = [SimpleNamespace(mountpoint=path, fstype=kind) for path, kind in mounts.items()]
    monkeypatch.setattr("psutil.disk_partitions", lambda _: partitions)
    assert read_journal_mode(share / "data") == "truncate"
    assert read_journal_mode(share / "local" / "data") == "wal"


def test_store_moved_into_onedrive_writes_each_commit_to_the_database_file(tmp_path):
    with Store(tmp_path / "local") as store:
        stored_runs.begin_run(store, "before")
    directory = (tmp_path / "local").rename(tmp_path / "OneDrive")
    with Reader(directory) as reader:
        assert reader.read_result(1).name == "before"
    (tmp_path / "upload").mkdir()
    with Store(directory) as store:
        stored_runs.begin_run(store, "after")
        assert store.checkpoint_log()
        shutil.copy(store.path, tmp_path / "upload")
    with Reader(tmp_path / "upload") as reader:
        assert reader.read_result(2).name == "after"


def test_write_with_rollback_journal_waits_for_a_slow_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_SECONDS", 0.01)
    with (
        Store(tmp_path / "OneDrive", should_cancel=lambda: False) as store,
        closing(sqlite3.connect(store.path, check_same_thread=False)) as slow_reader,
    ):
        slow_reader.executescript("BEGIN; SELECT * FROM runs")
        threading.Timer(0.1, slow_reader.rollback).start()
        assert stored_runs.begin_run(store) == 1


def test_reader_ignores_the_uncommitted_write_of_a_crash(tmp_path):
    (tmp_path / "crashed").mkdir()
    with Store(tmp_path / "OneDrive") as store:
        stored_runs.begin_run(store, "committed")
        with store.open_transaction() as db:
            # This exceeds the page cache, so that SQLite writes to the file before the commit.
            db.execute("UPDATE runs SET name = 'uncommitted', notes = zeroblob(4000000)")
            for suffix in ("", "-journal"):
                shutil.copy(f"{store.path}{suffix}", tmp_path / "crashed")
    with Reader(tmp_path / "crashed") as reader:
        assert reader.read_result(1).name == "committed"


@needs_posix
@pytest.mark.parametrize(
    "tables", [{"bench": {"options": {"login": "x"}}}, {"daemon": {"notify": ["tell", "x"]}}]
)
def test_store_with_free_form_settings_is_not_world_readable(tmp_path, tables):
    with Store(tmp_path) as store:
        paths = list(tmp_path.glob("jjswitch.sqlite*"))
        for path in paths:
            path.chmod(0o644)
        stored_runs.begin_run(store, tables={"bench": {"options": {}}})
        assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o644}
        stored_runs.begin_run(store, tables=tables)
        assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o640}
