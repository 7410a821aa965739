"""Builds the responses of /api/status, /api/run and /api/runs from the stream and the store."""

import sqlite3
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from jjswitch.analysis.curves.counts import Counts, build_burst_array
from jjswitch.daemon.wire.messages import StateMessage
from jjswitch.records.errors import InputError
from jjswitch.records.models import METER_PARAMETER, Result
from jjswitch.records.store import FitRange, Reader
from jjswitch.records.store.rows import DATABASE_NAME

from .stream_monitor import StreamMonitor, StreamSnapshot
from .views import (
    Json,
    build_job_row,
    build_run_row,
    build_run_view,
    build_status_view,
    find_output_alarm,
)

RUNS_PER_PAGE = 15
MAX_LISTED_JOBS = 15


class RequestHandlers:
    def __init__(self, data_directory: Path, monitor: StreamMonitor) -> None:
        self._data_directory, self._monitor = data_directory, monitor
        self._lock = threading.Lock()
        # Cache the bursts of a few curves, so that each request reads only the new bursts.
        self._burst_cache = lru_cache(maxsize=4)(_BurstCache)

    def get_status(self) -> Json:
        return build_status_view(self._monitor.snapshot, self._monitor.status_endpoint)

    def get_run(self, run: int | None = None, point: int | None = None) -> Json:
        """Return the view of `run`, which defaults to the current or latest run."""
        snapshot = self._monitor.snapshot
        response = self._query_store(
            snapshot, lambda reader: self._read_stored_run(reader, snapshot, run, point)
        )
        if response["no_history"] and run is None:
            return response | _build_streamed_run(snapshot, point)
        return response

    def list_runs(self, newest: int | None = None) -> Json:
        """Return the job queue, and one page of runs in descending order from `newest`."""
        snapshot = self._monitor.snapshot

        def read_listing(reader: Reader) -> Json:
            last_run = reader.read_last_run_number()
            first_listed_run = min(newest or last_run, last_run)
            page = range(first_listed_run, max(first_listed_run - RUNS_PER_PAGE, 0), -1)
            return {
                "runs": [build_run_row(reader.read_result(run, with_points=False)) for run in page],
                "alarm": _read_stored_alarm(reader, snapshot),
                "last": last_run,
                "page_size": RUNS_PER_PAGE,
                "queue": [build_job_row(job) for job in reader.read_queue(MAX_LISTED_JOBS)],
                "queued": reader.count_queued_jobs(),
            }

        return self._query_store(snapshot, read_listing)

    def _query_store(self, snapshot: StreamSnapshot, read: Callable[[Reader], Json]) -> Json:
        """Return `read(reader)`, or the reason why the store is unusable under "no_history".

        The store is opened for each request, since it may be created, deleted or replaced.
        """
        data_directory = self._data_directory.absolute()
        try:
            if not (data_directory / DATABASE_NAME).exists():
                return {"no_history": f"There are no runs in {data_directory}."}
            with self._lock, Reader(data_directory) as reader, reader.open_snapshot():
                if not _is_daemon_store(reader, snapshot):
                    return {"no_history": f"The runs in {data_directory} are not this daemon's."}
                return {"no_history": "", **read(reader)}
        except (InputError, sqlite3.Error, OSError) as error:
            return {"no_history": f"The store cannot be read: {error}."}

    def _read_stored_run(
        self, reader: Reader, snapshot: StreamSnapshot, run: int | None, point: int | None
    ) -> Json:
        last_run = reader.read_last_run_number()
        if not 1 <= (run := run or last_run) <= last_run:
            return {"absent": f"There is no run {run}." if run else "No runs yet."}
        result = reader.read_result(run)
        state = snapshot.run_state
        is_live = snapshot.is_fresh and state and state.run == run and result.outcome == "running"
        live_state = state if is_live else None
        point = _select_point(result, live_state, point)
        read_counts = partial(self._burst_cache(run, point, result.started).read_counts, reader)
        is_meter_run = result.sweep and result.sweep.parameter == METER_PARAMETER
        job = reader.read_point_jobs(run).get(point) if is_meter_run else None
        return {
            "shown": build_run_view(
                result, point, read_counts, live_state, reader.read_provenance(run).config, job
            )
        }


class _BurstCache:
    """The bursts of one curve. `started` is only a cache key, which differs between stores."""

    def __init__(self, run: int, point: int, started: float) -> None:
        self._run, self._point = run, point
        self._bursts = build_burst_array([])

    def read_counts(self, reader: Reader) -> Counts:
        next_number = int(self._bursts["number"][-1]) + 1 if len(self._bursts) else 0
        if new_bursts := reader.read_burst_rows(self._run, self._point, first=next_number):
            self._bursts = np.concatenate([self._bursts, build_burst_array(new_bursts)])
        return Counts.from_bursts(self._bursts, reader.read_fit_range(self._run, self._point))


def _read_stored_alarm(reader: Reader, snapshot: StreamSnapshot) -> str:
    """Return the alarm of a crashed run or of the last run, unless the output is known off."""
    if warning := reader.read_output_warning():
        return warning.message
    if not (run := reader.read_last_run_number()) or (snapshot.state and snapshot.state.output_off):
        return ""
    alarm = find_output_alarm(reader.read_result(run, with_points=False).warnings)
    return alarm and f"When run {run} ended: {alarm}"


def _is_daemon_store(reader: Reader, snapshot: StreamSnapshot) -> bool:
    """Return whether the store has the streamed data. The daemon stores before it publishes."""
    state, burst = snapshot.state, snapshot.burst
    if state and max(state.run or 0, state.last_run or 0) > reader.read_last_run_number():
        return False
    if (state := snapshot.run_state) and state.run:
        stored_result = reader.read_result(state.run, with_points=False)
        if stored_result.name != state.name or stored_result.pulses < state.pulses:
            return False
    if burst and burst.run:
        rows = reader.read_burst_rows(burst.run, burst.point, first=burst.number)[:1]
        return [(row.height, row.switches) for row in rows] == [(burst.height, burst.switches)]
    return True


def _select_point(
    result: Result, live_state: StateMessage | None, requested_point: int | None
) -> int:
    """Return the index of the point to display: `requested_point`, or else the latest one."""
    if not result.sweep:
        return 0
    if requested_point is not None:
        return max(min(requested_point, result.sweep.count - 1), 0)
    # A warm-started point has no estimate until it is nearly complete, so show the previous one.
    if (
        live_state
        and live_state.point is not None
        and (live_state.estimate or live_state.state == "searching")
    ):
        return live_state.point
    if not result.points:
        return (live_state.point or 0) if live_state else 0
    return result.points[-1].point


def _build_streamed_run(snapshot: StreamSnapshot, point: int | None) -> Json:
    """Return the view of a run from the stream alone, which has the estimate but no bursts."""
    state, live_state = snapshot.run_state, None
    result: Result | None = snapshot.result
    if state and (not snapshot.result or snapshot.result.seq < state.seq):
        live_state, point = state, None
        placeholder_fields = {
            "reason": "",
            "notes": "",
            "started": 0,
            "simulated": False,
            "points": None,
        }
        result = Result.model_validate({**dict(state), **placeholder_fields, "outcome": "running"})
        if not snapshot.is_fresh:
            live_state = state.model_copy(update={"next_heights": []})
    if not result:
        return {"absent": "There is no run to show."}
    read_empty_counts = partial(Counts.from_bursts, build_burst_array([]), FitRange())
    return {
        "shown": build_run_view(
            result, _select_point(result, live_state, point), read_empty_counts, live_state
        )
    }
