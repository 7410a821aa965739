"""Atomic replacement of a file, also while another program holds a lock on it."""

import os
import sys
import threading

import pytest

from jjswitch.records import atomic_file
from jjswitch.records.atomic_file import write_atomically


def read_directory(directory):
    return {path.name: path.read_text() for path in directory.iterdir()}


def test_file_is_flushed_before_it_replaces_the_old_one(tmp_path, monkeypatch):
    path, contents_at_flush = tmp_path / "table.csv", []
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: contents_at_flush.append(path.read_text()))
    with write_atomically(path) as temporary_path:
        temporary_path.write_text("new")
    assert contents_at_flush == ["old"]
    assert read_directory(tmp_path) == {"table.csv": "new"}


def test_rename_is_retried_after_sharing_violations(tmp_path, monkeypatch):
    errors = [PermissionError(13, "in use")] * 3

    def replace_unless_locked(source, target, replace=os.replace):
        if errors:
            raise errors.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_locked)
    with write_atomically(tmp_path / "table.csv") as temporary_path:
        temporary_path.write_text("new")
    assert read_directory(tmp_path) == {"table.csv": "new"}


def test_permanent_lock_keeps_old_file_and_leaves_no_temporary_file(tmp_path, monkeypatch):
    def refuse_rename(source, target):
        raise PermissionError(13, "in use")

    monkeypatch.setattr(os, "replace", refuse_rename)
    monkeypatch.setattr(atomic_file, "LOCK_TIMEOUT_SECONDS", 0.05)
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(PermissionError), write_atomically(path) as temporary_path:
        temporary_path.write_text("new")
    assert read_directory(tmp_path) == {"table.csv": "old"}


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses to rename open files")
@pytest.mark.parametrize("locked_file", ["temporary", "target"])
def test_write_waits_until_another_handle_is_closed(tmp_path, locked_file):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with write_atomically(path) as temporary_path:
        temporary_path.write_text("new")
        handle = (temporary_path if locked_file == "temporary" else path).open("rb")
        threading.Timer(0.3, handle.close).start()
    assert read_directory(tmp_path) == {"table.csv": "new"}
