"""Reads a store, also while a daemon writes to it."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

from jjswitch.design.fitting.result import FIT_FIELDS
from jjswitch.design.planning.plan import Burst
from jjswitch.design.planning.protocol import Restart
from jjswitch.records.asymmetry import compute_asymmetries
from jjswitch.records.errors import InputError
from jjswitch.records.models import (
    OUTPUT_ON,
    Break,
    Caution,
    Job,
    Point,
    Provenance,
    Result,
    SweepAxis,
    summarise_warnings,
)
from jjswitch.records.shots import Shots

from .connections import connect_read_only
from .locking import is_locked
from .rows import DATABASE_NAME, BurstRow, Event, EventKind, FitRange, PointRow, unpack_shots

CRASH_REASON = "the daemon stopped without warning"
# The fields that a run of a single curve takes from its only point.
_CURVE_FIELDS = (*FIT_FIELDS, "at", "read", "pulse")
_MAX_SQLITE_INTEGER = 2**63 - 1


class Reader:
    """Read access to the store in a data directory. It is thread-safe."""

    def __init__(self, data_directory: Path) -> None:
        self.data_directory = data_directory
        self.path = data_directory / DATABASE_NAME
        self._mutex = threading.RLock()
        with ExitStack() as resources:
            try:
                self._db = self._open_connection(resources)
            except sqlite3.Error as error:
                raise InputError(f"{self.path} cannot be opened: {error}") from None
            self._db.row_factory = sqlite3.Row
            self._resources = resources.pop_all()

    def _open_connection(self, resources: ExitStack) -> sqlite3.Connection:
        """Return a connection to a store of the current format, which `resources` closes."""
        if not self.path.is_file():
            raise InputError(
                f"there are no runs in {self.data_directory}. Name the data directory with --data"
            )
        return resources.enter_context(connect_read_only(self.path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    @contextmanager
    def open_snapshot(self) -> Iterator[None]:
        """Make all reads inside the block one read transaction."""
        with self._mutex:
            self._db.execute("SAVEPOINT snapshot")
            try:
                yield
            finally:
                self._db.execute("RELEASE snapshot")

    def read_last_run_number(self) -> int:
        """Return the highest run number, or 0. Runs are numbered from 1 without gaps."""
        return int(self._query_value("SELECT coalesce(max(run), 0) FROM runs"))

    def read_result(self, run: int, *, with_points: bool = True) -> Result:
        """Return the result of `run`. Without `with_points`, a sweep's points are not read."""
        with self.open_snapshot():
            row = self._read_run_row("runs", run)
            if row["outcome"] is None and self._has_daemon():
                row.update(outcome="running", reason="")
            elif row["outcome"] is None:
                row.update(outcome="interrupted", reason=CRASH_REASON, output_unconfirmed=True)
            sweep = json.loads(row["sweep"] or "null")
            points = self.read_points(run) if with_points or not sweep else []
            row["breaks"] = self._read_breaks(run)
        warnings, row["estimate"] = json.loads(row["warnings"]), None
        if row["output_unconfirmed"]:
            warnings.insert(0, _build_output_warning(run))
        if sweep:
            warnings += summarise_warnings(points)
            run_outcome = {"outcome": row["outcome"]}
            points = [
                point.model_copy(update=run_outcome) if point.outcome == "running" else point
                for point in points
            ]
        elif points:
            warnings += points[0].warnings
            row.update({key: getattr(points[0], key) for key in _CURVE_FIELDS})
        axes = json.loads(row["axes"])
        row.update(
            sweep=sweep, axes=axes, warnings=warnings, asymmetries=compute_asymmetries(points)
        )
        return Result(**row, points=points if sweep and with_points else None)

    def read_output_warning(self) -> Caution | None:
        """Return the warning of the latest crashed run whose output has not been turned off."""
        query = "SELECT max(run) FROM runs WHERE output_unconfirmed OR (outcome IS NULL AND NOT ?)"
        run = self._query_value(query, self._has_daemon())
        return _build_output_warning(run) if run else None

    def read_sweep_axis(self, run: int) -> SweepAxis | None:
        text = self._read_run_row("runs", run)["sweep"]
        return SweepAxis.model_validate_json(text) if text else None

    def read_points(self, run: int, *, first: int = 0) -> list[Point]:
        """Return the points of `run` from number `first` on."""
        query = "SELECT result FROM points WHERE run = ? AND point >= ? ORDER BY point"
        rows = self._query_rows(query, run, first)
        return [Point.model_validate_json(text) for (text,) in rows]

    def read_point_rows(self, run: int) -> list[PointRow]:
        """Return the points with the decisions of their planners, without their jobs."""
        query = "SELECT first_burst, restarts, plan FROM points WHERE run = ? ORDER BY point"
        with self.open_snapshot():
            return [
                PointRow(
                    point,
                    self.read_fit_range(run, point.point),
                    first_burst,
                    tuple(map(Restart._make, json.loads(restarts))),
                    plan=json.loads(plan),
                )
                for point, (first_burst, restarts, plan) in zip(
                    self.read_points(run), self._query_rows(query, run), strict=True
                )
            ]

    def read_point_jobs(self, run: int) -> dict[int, dict[str, Any]]:
        """Return the job tables that were passed to `Meter.measure`, by point number."""
        rows = self._query_rows("SELECT point, job FROM points WHERE run = ?", run)
        return {point: job for point, text in rows if (job := json.loads(text))}

    def read_provenance(self, run: int) -> Provenance:
        row = self._read_run_row("provenance", run)
        return Provenance(**row | {key: json.loads(row[key]) for key in ("config", "identities")})

    def read_burst_rows(
        self, run: int, point: int | None = None, *, first: int = 0
    ) -> list[BurstRow]:
        """Return the bursts from number `first` on, in time order."""
        query = (
            f"SELECT {', '.join(BurstRow._fields)} FROM bursts "
            "LEFT JOIN burst_periods USING (run, number) WHERE run = ? AND number >= ?"
        )
        if point is None:
            rows = self._query_rows(f"{query} ORDER BY number", run, first)
        else:
            query = query.replace("FROM bursts", "FROM bursts INDEXED BY bursts_by_point")
            rows = self._query_rows(f"{query} AND point = ? ORDER BY number", run, first, point)
        return list(map(BurstRow._make, rows))

    def read_shots(self, run: int, point: int | None = None, *, first: int = 0) -> dict[int, Shots]:
        """Return the shots by burst number. A burst with only a count has no entry."""
        query = (
            "SELECT number, rate, delay, outcomes, pulses, coalesce(lag, 0.0), "
            "coalesce(lag_error, 0.0) FROM bursts {} JOIN shots USING (run, number) "
            "LEFT JOIN readout_lags USING (run, number) "
            "WHERE run = ? AND number >= ? {} ORDER BY number"
        )
        if point is None:
            rows = self._query_rows(query.format("", ""), run, first)
        else:
            point_query = query.format("INDEXED BY bursts_by_point", "AND point = ?")
            rows = self._query_rows(point_query, run, first, point)
        return {number: unpack_shots(*columns) for number, *columns in rows}

    def read_bursts(self, run: int, point: int) -> dict[int, Burst]:
        """Return a point's bursts with their shots, by burst number."""
        with self.open_snapshot():
            rows, shots = self.read_burst_rows(run, point), self.read_shots(run, point)
        return {row.number: row.to_burst(shots.get(row.number)) for row in rows}

    def count_bursts(self, run: int) -> int:
        return int(
            self._query_value("SELECT coalesce(max(number) + 1, 0) FROM bursts WHERE run = ?", run)
        )

    def read_fit_range(self, run: int, point: int) -> FitRange:
        query = "SELECT fitted_from, fitted_to, strays FROM points WHERE run = ? AND point = ?"
        for first, stop, outliers in self._query_rows(query, run, point):
            return FitRange(first, stop, frozenset(json.loads(outliers)))
        return FitRange()

    def read_events(self, run: int) -> list[Event]:
        query = "SELECT wall_time, kind, message, details FROM events WHERE run = ? ORDER BY rowid"
        return [
            Event(wall_time, kind, message, json.loads(details))
            for wall_time, kind, message, details in self._query_rows(query, run)
        ]

    def read_queue(self, limit: int = -1) -> list[Job]:
        """Return the first `limit` queued jobs. A negative `limit` returns all of them."""
        return self._query_jobs("state = 'queued' ORDER BY job LIMIT ?", limit)

    def count_queued_jobs(self) -> int:
        return int(self._query_value("SELECT count(*) FROM jobs WHERE state = 'queued'"))

    def read_job(self, job: int) -> Job:
        if not (jobs := self._query_jobs("job = ?", min(max(job, 0), _MAX_SQLITE_INTEGER))):
            raise InputError(f"there is no job {job}")
        return jobs[0]

    def _read_breaks(self, run: int) -> list[Break]:
        query = "SELECT wall_time, details FROM events WHERE run = ? AND kind = ? ORDER BY rowid"
        breaks = []
        for wall_time, text in self._query_rows(query, run, EventKind.RESUMED):
            details = json.loads(text)
            outcome, reason = details["outcome"], details["reason"]
            description = f"{outcome} ({reason})" if reason else outcome
            breaks.append(Break(resumed=wall_time, reason=description))
        return breaks

    def _query_jobs(self, condition: str, argument: object) -> list[Job]:
        query = f"SELECT {', '.join(Job.model_fields)} FROM jobs WHERE {condition}"
        return [Job(**row) for row in self._query_rows(query, argument)]

    def _read_run_row(self, table: str, run: int) -> dict[str, Any]:
        query = f"SELECT * FROM {table} WHERE run = ?"
        if not (rows := self._query_rows(query, min(max(run, 0), _MAX_SQLITE_INTEGER))):
            raise InputError(
                f"there is no run {run} in {self.data_directory}; the last is "
                f"{self.read_last_run_number()}"
            )
        return dict(rows[0])

    def _query_value(self, query: str, *arguments: object) -> Any:
        rows = self._query_rows(query, *arguments)
        return rows[0][0] if rows else None

    def _query_rows(self, query: str, *arguments: object) -> list[sqlite3.Row]:
        with self._mutex:
            return self._db.execute(query, arguments).fetchall()

    def _has_daemon(self) -> bool:
        return is_locked(self.data_directory)


def _build_output_warning(run: int) -> Caution:
    message = (
        f"THE GENERATOR'S OUTPUT MAY STILL BE ON: run {run} was cut off, and jjswitch has not "
        "turned the output off since. Turn it off by hand, or start `jjswitch serve` with that "
        "run's config."
    )
    return Caution(code=OUTPUT_ON, message=message)
