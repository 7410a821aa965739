"""Stores of the released formats 1, 2 and 3. Their dumps must never be regenerated."""

import csv
import json
import os
import shutil
import sqlite3
import stat
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import ANY

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth, get_warning_codes
from harness import build_patched_program

from jjswitch.records.store import Reader, Store, StoreError, connections, migration, writer
from jjswitch.records.store.rows import FORMAT_VERSION

all_formats = pytest.mark.parametrize("version", [1, 2, 3])
needs_posix_users = pytest.mark.skipif(not hasattr(os, "seteuid"), reason="needs POSIX users")


def read_fixture(version, name):
    return (Path(__file__).with_name(f"format_{version}") / name).read_text("utf-8")


def create_old_store(harness, name, version=1, extra_sql=""):
    """Create the store from a dump, and return its contents."""
    harness.use_template("ramps" if (version, name) == (3, "killed_run") else "sweep")
    if (version, name) == (3, "interrupted_sweep"):
        harness.settings += ["pulse.width=none", "pulse.ramp_rate=200 V/s"]
        harness.settings += ["sweep.stop=0.05", "sweep.points=3"]
    harness.data_directory.mkdir()
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as database:
        database.executescript(read_fixture(version, f"{name}.sql"))
        database.executescript(f"PRAGMA journal_mode = WAL; {extra_sql}")
    return read_contents(harness.data_directory / "jjswitch.sqlite")


def read_contents(path):
    """Return the format version, followed by the SQL dump."""
    with closing(sqlite3.connect(path)) as database:
        return [*database.execute("PRAGMA user_version").fetchone(), *database.iterdump()]


def list_backups(harness):
    paths = [
        *harness.data_directory.glob("*format*.sqlite"),
        *harness.data_directory.glob("*backup"),
    ]
    return sorted(path.name for path in paths)


def select_released_fields(actual, released):
    """Return `actual` without the keys that `released` lacks, and without the output warning."""
    if isinstance(released, dict):
        return {key: select_released_fields(actual[key], value) for key, value in released.items()}
    if isinstance(released, list):
        items = [
            item
            for item in actual
            if not (isinstance(item, dict) and item.get("code") == "output_on")
        ]
        return [select_released_fields(*pair) for pair in zip(items, released, strict=True)]
    return actual


def assert_outputs_match_release(run_cli, version):
    """Compare each command's output with the one recorded by the release of format `version`."""
    for command, released in json.loads(read_fixture(version, "killed_run_outputs.json")).items():
        output = run_cli(*command.split())[1]
        if isinstance(released, str):
            rows, released_rows = (
                list(csv.reader(text.splitlines())) for text in (output, released)
            )
            assert [row[: len(released_rows[0])] for row in rows] == released_rows, command
        else:
            if "provenance" in released:
                notify = released["provenance"]["config"]["daemon"].get("notify", [])
                notify[1:] = [ANY] * len(notify[1:])  # The arguments are redacted.
            document = json.loads(output) if isinstance(output, str) else output
            assert select_released_fields(document, released) == released, command


@contextmanager
def copy_to_read_only_directory(*paths):
    """Yield a directory with read-only copies, as an account that cannot write there."""
    with tempfile.TemporaryDirectory() as name:
        for path in paths:
            Path(shutil.copy(path, name)).chmod(0o444)
        Path(name).chmod(0o555)
        user_id = os.geteuid()
        # Each cached temporary copy must be deleted by the account that owns it.
        connections._copy_and_recover.cache_clear()
        os.seteuid(user_id or 65534)  # Root may write anywhere.
        try:
            yield Path(name)
        finally:
            connections._copy_and_recover.cache_clear()
            os.seteuid(user_id)


def read_all_runs(directory):
    with Reader(directory) as reader:
        return reader.read_queue(), [
            (
                reader.read_result(run),
                reader.read_provenance(run),
                reader.read_burst_rows(run),
                {
                    number: shots.outcomes.tobytes()
                    for number, shots in reader.read_shots(run).items()
                },
                reader.read_events(run),
                reader.read_point_jobs(run),
            )
            for run in range(1, reader.read_last_run_number() + 1)
        ]


@all_formats
def test_old_store_gives_released_outputs_before_and_after_migration(harness, run_cli, version):
    original = create_old_store(harness, "killed_run", version)
    assert_outputs_match_release(run_cli, version)
    runs = read_all_runs(harness.data_directory)
    assert read_contents(harness.data_directory / "jjswitch.sqlite") == original

    Store(harness.data_directory).close()
    assert_outputs_match_release(run_cli, version)
    assert read_all_runs(harness.data_directory) == runs
    assert read_contents(harness.data_directory / "jjswitch.sqlite")[0] == FORMAT_VERSION
    assert read_contents(harness.data_directory / f"jjswitch.format-{version}.sqlite") == original


@needs_posix_users
@all_formats
def test_old_store_is_read_completely_in_read_only_directory(harness, version):
    create_old_store(harness, "killed_run", version)
    expected = read_all_runs(harness.data_directory)
    with copy_to_read_only_directory(harness.data_directory / "jjswitch.sqlite") as directory:
        assert read_all_runs(directory) == expected


@needs_posix_users
def test_read_only_store_includes_its_write_ahead_log(harness):
    create_old_store(harness, "killed_run")
    path = harness.data_directory / "jjswitch.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.executescript("UPDATE runs SET name = 'in the log'")
        with copy_to_read_only_directory(path, f"{path}-wal") as directory:
            name = read_all_runs(directory)[1][2][0].name
    assert name == "in the log"


def test_json_of_format_1_inside_a_later_store_is_converted(harness):
    upgrade_to_format_3 = """
        ALTER TABLE runs ADD COLUMN axes TEXT;
        ALTER TABLE points ADD COLUMN restarts TEXT NOT NULL DEFAULT '[]';
        ALTER TABLE points ADD COLUMN job TEXT NOT NULL DEFAULT '{}';
        CREATE TABLE shots (run, number, rate, delay, outcomes);
        UPDATE runs SET simulated = 0;
        UPDATE provenance SET identities = '{"generator": "Agilent,33522B,MY1,5"}' WHERE run = 1;
        UPDATE points SET result = '{corrupt' WHERE run = 3;
        PRAGMA user_version = 3;
    """
    create_old_store(harness, "killed_run", 1, upgrade_to_format_3)
    reader = harness.open_reader()
    result = reader.read_result(2)
    assert result.points[-1].at == {"source": 0.05}
    assert [axis.name for axis in (result.sweep, *result.axes)] == ["source", "source"]
    assert [reader.read_result(run).simulated for run in (1, 2)] == [False, True]


def test_event_messages_are_converted_to_fields(harness):
    events = """INSERT INTO events VALUES
        (3, 10, 'resumed', 'by jjswitch 0.3.0; it had ended as failed (no reply (2 s)); '
            || 'changed tables: {}'),
        (3, 11, 'changed', '["counter.threshold"]'),
        (3, 12, 'resumed', 'by jjswitch 0.1.0');
    """
    create_old_store(harness, "killed_run", 3, events)
    reader = harness.open_reader()
    breaks = [(entry.resumed, entry.reason) for entry in reader.read_result(3).breaks]
    assert breaks == [(10, "failed (no reply (2 s))"), (12, "interrupted")]
    assert reader.read_events(3)[1].details == {"keys": ["counter.threshold"]}


def test_polling_an_old_store_migrates_once_for_each_change(harness, monkeypatch):
    create_old_store(harness, "killed_run", 3)
    versions = []

    def record_call(db, version, apply_steps=connections.apply_steps):
        versions.append(version)
        apply_steps(db, version)

    monkeypatch.setattr(connections, "apply_steps", record_call)
    assert [harness.open_reader().read_result(3).name for _ in range(3)] == ["killed"] * 3
    assert versions == [3]
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as database:
        database.executescript("UPDATE runs SET name = 'renamed'")
    assert harness.open_reader().read_result(3).name == "renamed"


@all_formats
def test_migrated_store_has_the_schema_of_a_new_one(harness, tmp_path, version):
    def read_schema(directory):
        Store(directory).close()
        with closing(sqlite3.connect(directory / "jjswitch.sqlite")) as database:
            names = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
            return {
                (name, pragma): database.execute(f"PRAGMA {pragma}({name})").fetchall()
                for name in names
                for pragma in ("table_info", "index_info")
            }

    create_old_store(harness, "killed_run", version)
    assert read_schema(harness.data_directory) == read_schema(tmp_path / "new")


def resume_killed_run_and_job(harness, *settings):
    stream = harness.open_stream()
    harness.start_thread("serve", *settings, resume=True)
    resumed, job = stream.wait_for_message("result"), stream.wait_for_message("result")
    assert (resumed["run"], resumed["outcome"]) == (3, "completed")
    assert (job["name"], job["outcome"]) == ("waiting", "completed")
    assert "output_on" not in get_warning_codes(resumed)
    assert resumed["breaks"][0]["reason"] == "interrupted (the daemon stopped without warning)"
    return resumed, job


def test_killed_run_of_format_1_resumes_after_its_jump(harness, simulators):
    create_old_store(harness, "killed_run")
    resumed, job = resume_killed_run_and_job(harness, "simulator.midpoint=200 mV")
    assert_matches_truth(resumed["estimate"], midpoint=0.2)
    assert_matches_truth(job["estimate"], midpoint=0.2)
    assert "moved" in get_warning_codes(resumed)
    assert harness.open_reader().read_fit_range(3, 0).first == 11


@pytest.mark.parametrize(("version", "burst_count"), [(2, 12), (3, 4)])
def test_killed_run_resumes_with_its_bursts(harness, simulators, version, burst_count):
    create_old_store(harness, "killed_run", version)
    stored_bursts, stored_jobs = (
        harness.open_reader().read_burst_rows(3),
        harness.open_reader().read_point_jobs(2),
    )
    resumed, job = resume_killed_run_and_job(harness)
    assert_matches_truth(resumed["estimate"])
    assert_matches_truth(job["estimate"])
    assert harness.open_reader().read_burst_rows(3)[:burst_count] == stored_bursts
    assert harness.open_reader().read_fit_range(3, 0).first == 0
    assert harness.open_reader().read_point_jobs(2) == stored_jobs


def test_meter_job_of_format_2_is_read(harness):
    create_old_store(harness, "killed_run", 2)
    assert harness.open_reader().read_point_jobs(2)[0]["pulse"] == {"width": "50 us"}
    assert harness.open_reader().read_points(2)[-1].at == {"gate": 0.01}


@pytest.mark.parametrize(("version", "point_count"), [(1, 2), (2, 2), (3, 3)])
def test_interrupted_sweep_resumes(harness, simulators, run_cli, version, point_count):
    create_old_store(harness, "interrupted_sweep", version)
    curve, sweep = run_cli("runs", "--json")[1]
    assert curve["name"] == "curve"
    assert_matches_truth(curve["estimate"])
    assert (sweep["outcome"], len(sweep["points"])) == ("interrupted", point_count)
    result = harness.run_measurement(resume=True)
    assert [point.outcome for point in result.points] == ["completed"] * 3
    assert json.loads(result.points[0].model_dump_json()) == sweep["points"][0]
    assert result.warnings == []


@pytest.mark.parametrize("function", ["os.fsync", "migration.apply_steps"])
def test_kill_during_migration_loses_nothing_and_leaves_one_backup(harness, run_cli, function):
    original = create_old_store(harness, "killed_run")
    kill_script = (
        "import os\nfrom jjswitch.records.store import migration\n"
        f"{function} = lambda *arguments, call={function}: (call(*arguments), os._exit(9))"
    )
    assert (
        harness.start_process("serve", program=build_patched_program(kill_script)).wait(
            TIMEOUT_SECONDS
        )
        == 9
    )
    assert read_contents(harness.data_directory / "jjswitch.sqlite") == original
    Store(harness.data_directory).close()
    assert_outputs_match_release(run_cli, 1)
    assert list_backups(harness) == ["jjswitch.format-1.sqlite"]
    assert read_contents(harness.data_directory / "jjswitch.format-1.sqlite") == original


def test_locked_store_is_not_copied(harness, monkeypatch):
    create_old_store(harness, "killed_run", 3)
    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_SECONDS", 0.01)
    monkeypatch.setattr(migration, "_copy_database", lambda *_: pytest.fail("it was copied"))
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as other_program:
        other_program.execute("BEGIN IMMEDIATE")
        with pytest.raises(StoreError, match="holds its write lock"):
            Store(harness.data_directory)
    assert list_backups(harness) == []


def test_failed_migration_leaves_store_unchanged_and_no_backup(harness):
    original = create_old_store(harness, "killed_run", 3, "DROP TABLE events")
    with pytest.raises(StoreError, match="is unchanged"):
        Store(harness.data_directory)
    assert read_contents(harness.data_directory / "jjswitch.sqlite") == original
    assert list_backups(harness) == []


def test_backup_of_another_store_is_kept(harness):
    original = create_old_store(harness, "killed_run", 3)
    (harness.data_directory / "jjswitch.format-3.sqlite").write_text("other runs")
    Store(harness.data_directory).close()
    assert (harness.data_directory / "jjswitch.format-3.sqlite").read_text() == "other runs"
    assert read_contents(harness.data_directory / "jjswitch.format-3-2.sqlite") == original


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_backup_is_not_world_readable(harness):
    create_old_store(harness, "killed_run", 3)
    (harness.data_directory / "jjswitch.sqlite").chmod(0o644)
    Store(harness.data_directory).close()
    assert (harness.data_directory / "jjswitch.format-3.sqlite").stat().st_mode & stat.S_IRWXO == 0


def test_credentials_of_an_old_store_reach_no_export(harness, run_cli):
    resumed_message = (
        "by jjswitch 0.3.0; it had ended as failed (hunter2 was refused); changed tables: "
        '{"bench": {"options": {"word": "swordfish"}}}'
    )
    extra_sql = f"""
        UPDATE provenance SET config = json_set(config, '$.counter.options.word', 'hunter2');
        UPDATE runs SET reason = 'hunter2 was refused';
        INSERT INTO events VALUES (1, 0, 'resumed', '{resumed_message}');
        INSERT INTO events VALUES (1, 0, 'fault', 'hunter2 was refused');
    """
    create_old_store(harness, "killed_run", 3, extra_sql)
    exports = [run_cli("export", run, "--format", "json")[1] for run in (1, 2, 3)]
    assert "failed (<redacted> was refused)" in exports[0]
    for credential in ("made-up-secret", "hunter2", "swordfish"):
        assert credential not in "".join(exports)


def test_migration_leaves_no_credential_in_the_file(harness):
    password = "correct-horse-" * 1000  # long enough to occupy pages that the migration frees
    add_password = f"""UPDATE provenance SET config =
        json_set(config, '$.bench', json('{{"options": {{"password": "{password}"}}}}'))"""
    create_old_store(harness, "killed_run", 3, add_password)
    path = harness.data_directory / "jjswitch.sqlite"
    path.chmod(0o644)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA secure_delete = OFF")  # the default of most builds
        migration.migrate_in_place(database, path)
    assert path.read_bytes().count(b"correct-horse") == 0
    if sys.platform != "win32":
        assert path.stat().st_mode & stat.S_IRWXO == 0


def test_completed_runs_of_format_2_keep_their_results(harness):
    create_old_store(harness, "completed_runs", 2)
    runs = read_all_runs(harness.data_directory)
    curve, sweep = (result for result, *_ in runs[1])
    assert curve.estimate.midpoint == 0.3791813718238109
    assert sweep.points[1].estimate.midpoint == 0.4167828367609972
    assert sweep.points[1].at == {"pulse.width": 1e-6, "polarity": -1}
    assert len(sweep.asymmetries) == 2
    Store(harness.data_directory).close()
    assert read_all_runs(harness.data_directory) == runs


def test_point_with_a_shape_warning_reports_its_model_free_values(harness):
    model_free = {"midpoint": 0.2222, "midpoint_error": 1e-3, "width": 0.02, "width_error": 2e-3}
    statement = "UPDATE points SET result = json_set(result, '$.{}', json('{}')) WHERE point {};"
    shape_warnings = [{"code": "shape", "message": "The link does not fit."}]
    create_old_store(
        harness,
        "interrupted_sweep",
        3,
        statement.format("model_free", json.dumps(model_free), "< 2")
        + statement.format("warnings", json.dumps(shape_warnings), "= 0"),
    )
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as database:
        rows = database.execute("SELECT result FROM points WHERE run = 2 ORDER BY point").fetchall()
    old_estimates = [json.loads(text)["estimate"] for (text,) in rows]
    with Reader(harness.data_directory) as reader:
        misshapen, healthy, *_ = reader.read_points(2)
    assert (misshapen.method, healthy.method) == ("model-free", "link")
    for name, value in model_free.items():
        assert getattr(misshapen, name) == value
        assert getattr(misshapen.estimate, f"fitted_{name}") == old_estimates[0][name]
        assert getattr(healthy, name) == old_estimates[1][name]
