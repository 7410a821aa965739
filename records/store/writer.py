"""Writes a store. Each method is one transaction, which is on disk when the method returns."""

import json
import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from pydantic_core import to_jsonable_python

from jjswitch.records.errors import InputError
from jjswitch.records.models import Caution, Job, Outcome, Provenance, SweepAxis
from jjswitch.records.redaction import redact_config, redact_messages, redact_text
from jjswitch.records.shots import Shots

from .connections import read_format_version
from .location import supports_write_ahead_log
from .locking import lock_data_directory
from .migration import migrate_in_place
from .permissions import has_free_form_settings, remove_world_access
from .reader import CRASH_REASON, Reader
from .rows import (
    APPLICATION_ID,
    FORMAT_VERSION,
    BurstRow,
    EventKind,
    PointRow,
    StoreError,
    pack_shots,
)

log = logging.getLogger("jjswitch")

MAX_QUEUED_JOBS = 10_000
_BUSY_TIMEOUT_SECONDS = 1.0  # for one attempt to take SQLite's write lock
_WRITE_TIMEOUT_SECONDS = 3600.0  # for all attempts of one transaction
_RETRY_INTERVAL_SECONDS = 0.05
_LOCKED_EXPLANATION = (
    "Another program, such as a database browser with unsaved changes, holds its write lock"
)


class Store(Reader):
    """Write access to the store. It holds the data directory's lock while it is open."""

    def __init__(
        self, data_directory: Path, should_cancel: Callable[[], object] = lambda: True
    ) -> None:
        """Lock `data_directory`, and create or migrate its store.

        A write waits up to an hour for another program's lock, unless `should_cancel()` is true.
        """
        self._should_cancel = should_cancel
        self._run_config: Mapping[str, Any] = {}  # Unredacted, to find credentials in messages.
        self._directory_lock = lock_data_directory(data_directory)
        with ExitStack() as on_error:
            on_error.callback(self._directory_lock.release)
            super().__init__(data_directory)
            on_error.callback(self._resources.close)
            with self.open_transaction(0) as db:
                db.execute(
                    "UPDATE runs SET outcome = 'interrupted', reason = ?, output_unconfirmed = 1 "
                    "WHERE outcome IS NULL",
                    [CRASH_REASON],
                )
            on_error.pop_all()

    def _open_connection(self, resources: ExitStack) -> sqlite3.Connection:
        db = sqlite3.connect(self.path, timeout=_BUSY_TIMEOUT_SECONDS, check_same_thread=False)
        resources.enter_context(closing(db))
        # With less than FULL, a power cut could roll back a burst that was already published.
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA fullfsync = ON")
        # The daemon reads little, and a larger cache would only fill slowly for weeks.
        db.execute("PRAGMA cache_size = -512")
        if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            schema = files(__package__).joinpath("schema.sql").read_text("utf-8")
            db.executescript(
                f"BEGIN; {schema} PRAGMA application_id = {APPLICATION_ID};"
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
            )
        elif read_format_version(db, self.path) < FORMAT_VERSION:
            self._migrate_store(db)
        # A rollback journal needs no shared memory, and keeps all committed data in one file.
        journal_mode = "WAL" if supports_write_ahead_log(self.data_directory) else "TRUNCATE"
        db.execute(f"PRAGMA journal_mode = {journal_mode}").fetchall()
        return db

    def _migrate_store(self, db: sqlite3.Connection) -> None:
        try:
            migrate_in_place(db, self.path)
        except (sqlite3.Error, OSError) as error:
            explanation = (
                _LOCKED_EXPLANATION if _is_busy(error) else "The disk needs room for a copy of it"
            )
            raise StoreError(
                f"{self.path} could not be migrated to format {FORMAT_VERSION}, and is unchanged "
                f"({error}). {explanation}"
            ) from error

    def close(self) -> None:
        # If a write hangs in another thread, the connection stays open until the process ends.
        if self._mutex.acquire(timeout=_BUSY_TIMEOUT_SECONDS):
            super().close()
            self._mutex.release()
        self._directory_lock.release()

    def checkpoint_log(self) -> bool:
        """Checkpoint the write-ahead log. Return whether the database file holds all data."""
        with suppress(sqlite3.Error):  # After an error the data remain in the log.
            return not self._query_value("PRAGMA wal_checkpoint(FULL)")
        return False

    def _has_daemon(self) -> bool:
        return True

    def begin_run(
        self,
        provenance: Provenance,
        *,
        simulated: bool,
        sweep: SweepAxis | None,
        job: int | None,
        axes: Sequence[SweepAxis] = (),
        height_unit: Literal["V", "A"] = "V",
    ) -> int:
        """Insert a run with its provenance, mark `job` as started, and return the run number."""
        self._run_config, config = provenance.config, redact_config(provenance.config)
        self._protect_settings(config)
        with self.open_transaction() as db:
            (run,) = db.execute("SELECT coalesce(max(run), 0) + 1 FROM runs").fetchone()
            db.execute(
                "INSERT INTO runs (run, name, notes, started, simulated, bias_resistance, sweep, "
                "axes, height_unit) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    run,
                    config["name"],
                    config["notes"],
                    time.time(),
                    simulated,
                    config["generator"].get("bias_resistance"),
                    sweep.model_dump_json() if sweep else None,
                    _dump_axes(sweep, axes),
                    height_unit,
                ),
            )
            identities = self._dump_identities(provenance.identities)
            db.execute(
                "INSERT INTO provenance VALUES (?, ?, ?, ?, ?)",
                (run, json.dumps(config), identities, provenance.software_version, provenance.seed),
            )
            db.execute("UPDATE jobs SET state = 'started', run = ? WHERE job = ?", (run, job))
        return int(run)

    def read_outcome(self, run: int) -> str | None:
        """Return the outcome, or None for an open run. This parses no stored point."""
        outcome: str | None = self._read_run_row("runs", run)["outcome"]
        return outcome

    def reopen_run(
        self, run: int, message: str, details: Mapping[str, Any], config: Mapping[str, Any]
    ) -> None:
        """Mark an ended run as open, and add its RESUMED event with `message` and `details`.

        `config` holds the unredacted tables with which the run continues.
        """
        self._run_config = config
        self._protect_settings(details)
        with self.open_transaction() as db:
            row = self._read_run_row("runs", run)
            # The outcome is NULL if the run's end could not be written, as on a full disk.
            previous_end = {"outcome": row["outcome"] or "interrupted", "reason": row["reason"]}
            self.add_event(run, EventKind.RESUMED, message, {**details, **previous_end})
            db.execute(
                "UPDATE runs SET outcome = NULL, reason = '', output_unconfirmed = 0 WHERE run = ?",
                [run],
            )

    def list_runs_with_unconfirmed_output(self) -> list[int]:
        """Return the runs that crashed, and whose output has not been turned off since."""
        return [run for (run,) in self._query_rows("SELECT run FROM runs WHERE output_unconfirmed")]

    def is_simulated(self, run: int) -> bool:
        return bool(self._read_run_row("runs", run)["simulated"])

    def confirm_output_off(self, run: int) -> None:
        self._execute_write("UPDATE runs SET output_unconfirmed = 0 WHERE run = ?", run)

    def abandon_run(self, run: int, reason: str) -> None:
        self._execute_write(
            "UPDATE runs SET outcome = 'aborted', reason = ? WHERE run = ?", reason, run
        )

    def end_run(
        self, run: int, outcome: Outcome, reason: str, warnings: list[Caution], elapsed: float
    ) -> None:
        self._execute_write(
            "UPDATE runs SET outcome = ?, reason = ?, warnings = ?, instrument_time = ? "
            "WHERE run = ?",
            outcome,
            redact_text(reason, self._run_config),
            _dump_json(redact_messages(to_jsonable_python(warnings), self._run_config)),
            elapsed,
            run,
        )

    def set_identities(self, run: int, identities: Mapping[str, str]) -> None:
        self._execute_write(
            "UPDATE provenance SET identities = ? WHERE run = ?",
            self._dump_identities(identities),
            run,
        )

    def mark_simulated(self, run: int) -> None:
        self._execute_write("UPDATE runs SET simulated = 1 WHERE run = ?", run)

    def add_burst(
        self, run: int, burst: BurstRow, elapsed: float, shots: Shots | None = None
    ) -> None:
        """Insert `burst` with its `shots`. `elapsed` is the run's instrument time in seconds."""
        with self.open_transaction() as db:
            *columns, period = burst
            db.execute(f"INSERT INTO bursts VALUES (?{', ?' * len(columns)})", (run, *columns))
            if period:
                db.execute(
                    "INSERT INTO burst_periods VALUES (?, ?, ?)", (run, burst.number, period)
                )
            if shots:
                row = run, burst.number, *pack_shots(shots)
                db.execute("INSERT INTO shots VALUES (?, ?, ?, ?, ?)", row)
                if shots.lag or shots.lag_error:
                    lag_row = run, burst.number, shots.lag, shots.lag_error
                    db.execute("INSERT INTO readout_lags VALUES (?, ?, ?, ?)", lag_row)
            db.execute(
                "UPDATE runs SET pulses = pulses + ?, stages = ?, instrument_time = ? "
                "WHERE run = ?",
                (burst.pulses, burst.stage, elapsed, run),
            )

    def save_points(self, run: int, rows: Iterable[PointRow]) -> None:
        with self.open_transaction() as db:
            for point, fit_range, first_burst, restarts, job, plan in rows:
                reason = redact_text(point.reason, self._run_config)
                result_json = point.model_copy(update={"reason": reason}).model_dump_json()
                db.execute(
                    "INSERT OR REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    (
                        *(run, point.point, point.value, result_json, first_burst),
                        *(
                            fit_range.first,
                            fit_range.stop,
                            json.dumps(sorted(fit_range.outlier_numbers)),
                        ),
                        *(json.dumps(restarts), json.dumps(job or {}), json.dumps(plan or {})),
                    ),
                )

    def set_axes(self, run: int, sweep: SweepAxis, axes: Sequence[SweepAxis]) -> None:
        statement = "UPDATE runs SET sweep = ?, axes = ? WHERE run = ?"
        self._execute_write(statement, sweep.model_dump_json(), _dump_axes(sweep, axes), run)

    def add_event(
        self, run: int | None, kind: str, message: str, details: Mapping[str, Any] | None = None
    ) -> None:
        """Log an event. `kind` is a value of EventKind, and `run` is None between runs."""
        if kind not in (EventKind.RESUMED, EventKind.CHANGED):  # These quote no error.
            message = redact_text(message, self._run_config)
        row = run, time.time(), EventKind(kind), message, _dump_json(details or {})
        self._execute_write("INSERT INTO events VALUES (?, ?, ?, ?, ?)", *row)

    def add_job(self, request: str, name: str, spec: Mapping[str, Any]) -> Job:
        """Queue a job. If the ID `request` is already stored, return that job instead."""
        if not self._query_jobs("request = ?", request):
            if self.count_queued_jobs() >= MAX_QUEUED_JOBS:
                raise InputError(f"the queue is full: it holds {MAX_QUEUED_JOBS:,} jobs")
            self._execute_write(
                "INSERT INTO jobs (request, name, submitted, spec) VALUES (?, ?, ?, ?)",
                request,
                name,
                time.time(),
                json.dumps(spec),
            )
        return self._query_jobs("request = ?", request)[0]

    def read_job_spec(self, job: int) -> dict[str, Any]:
        return dict(json.loads(self._query_value("SELECT spec FROM jobs WHERE job = ?", job)))

    def drop_job(self, job: int, state: str, reason: str = "") -> Job:
        """Remove a queued job from the queue by setting its `state`, and return the job."""
        stored_job = self.read_job(job)
        if stored_job.state == "started":
            raise InputError(f"job {job} has already started, as run {stored_job.run}. Use abort")
        if stored_job.state == "queued":
            self._execute_write(
                "UPDATE jobs SET state = ?, reason = ? WHERE job = ?", state, reason, job
            )
        return self.read_job(job)

    def _dump_identities(self, identities: Mapping[str, str]) -> str:
        config = self._run_config
        return json.dumps({role: redact_text(text, config) for role, text in identities.items()})

    def _protect_settings(self, settings: Mapping[str, Any]) -> None:
        if has_free_form_settings(settings):
            remove_world_access(self.path)

    def _execute_write(self, statement: str, *arguments: object) -> None:
        with self.open_transaction() as db:
            db.execute(statement, arguments)

    @contextmanager
    def open_transaction(self, timeout: float | None = None) -> Iterator[sqlite3.Connection]:
        """Make the block one transaction. `timeout` is the write lock's timeout in seconds."""
        deadline = time.monotonic() + (_WRITE_TIMEOUT_SECONDS if timeout is None else timeout)
        has_waited = False
        try:
            while True:
                with self._mutex:
                    if self._db.in_transaction:
                        yield self._db
                        return
                    if self._try_to_begin(deadline):
                        with self._db:
                            yield self._db
                        return
                if not has_waited:
                    log.warning("Waiting to write %s. %s", self.path, _LOCKED_EXPLANATION)
                has_waited = True
                time.sleep(_RETRY_INTERVAL_SECONDS)  # Other threads can read meanwhile.
        except sqlite3.Error as error:
            explanation = _LOCKED_EXPLANATION if _is_busy(error) else "The disk may be full"
            raise StoreError(f"{self.path} cannot be written ({error}). {explanation}") from error

    def _try_to_begin(self, deadline: float) -> bool:
        """Return whether the write lock was taken. Raise after `deadline`, or if cancelled."""
        try:
            # With a rollback journal, IMMEDIATE would let a reader make the commit fail.
            self._db.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if not _is_busy(error) or time.monotonic() > deadline or self._should_cancel():
                raise
            return False
        return True


def _is_busy(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _dump_json(value: object) -> str:
    return json.dumps(to_jsonable_python(value))


def _dump_axes(sweep: SweepAxis | None, axes: Sequence[SweepAxis]) -> str:
    """Return the column `axes`. If `axes` is empty, `sweep` is the only axis."""
    return _dump_json(axes or ([sweep] if sweep else []))
