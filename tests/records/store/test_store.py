"""Durability of the store's writes, and its errors for files that it cannot use."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from harness import SHORT_RUN

from jjswitch import InputError, Meter
from jjswitch.records.shots import Shots
from jjswitch.records.store import Reader, Store, StoreError


def test_burst_is_committed_before_it_is_published(harness, simulators):
    unstored_counts = []

    def check_store(message):
        if message.topic == "burst":
            with Reader(harness.data_directory) as reader:
                unstored_counts.append(message.number + 1 - reader.count_bursts(1))
                assert reader.read_result(1).outcome == "running"

    assert harness.run_measurement(SHORT_RUN, on_message=check_store).outcome == "completed"
    assert set(unstored_counts) == {0}


@pytest.mark.parametrize(
    "shots",
    [Shots(np.arange(11) % 3 == 0), Shots(np.append(np.linspace(0.2, 0.3, 10), np.nan), 200, 1e-5)],
)
def test_shots_round_trip_through_the_store(harness, fake_bench_class, shots):
    harness.run_measurement(SHORT_RUN)
    with Store(harness.data_directory) as store:
        number = store.count_bursts(1)
        store.add_burst(
            1, store.read_burst_rows(1)[0]._replace(number=number, pulses=11), 0.0, shots
        )
    np.testing.assert_equal(harness.open_reader().read_shots(1), {number: shots})


def test_store_sets_synchronous_full_whatever_the_sqlite_default(tmp_path, monkeypatch):
    def connect_without_sync(*arguments, connect=sqlite3.connect, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA synchronous = OFF")
        return database

    monkeypatch.setattr(sqlite3, "connect", connect_without_sync)
    with Store(tmp_path) as store:
        assert store._query_value("PRAGMA synchronous") == 2


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 99", "Install a newer jjswitch"),
        ("PRAGMA application_id = 1", "not a jjswitch store"),
    ],
)
@pytest.mark.parametrize("store_class", [Reader, Store])
def test_newer_or_foreign_store_is_rejected_and_unchanged(tmp_path, store_class, script, message):
    Store(tmp_path).close()
    path = tmp_path / "jjswitch.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute(script)
    original_bytes = path.read_bytes()
    with pytest.raises(InputError, match=message):
        store_class(tmp_path)
    assert path.read_bytes() == original_bytes


def test_error_names_a_file_that_is_not_a_database(tmp_path):
    (tmp_path / "jjswitch.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match=r"jjswitch\.sqlite cannot be opened"):
        Store(tmp_path)


def test_meter_raises_when_the_end_of_its_run_cannot_be_stored(harness, simulators, monkeypatch):
    def refuse_write(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(Store, "end_run", refuse_write)
    meter = Meter(harness.config_path)
    with pytest.raises(StoreError, match="the disk is full"):
        meter.close()
