"""A consistent snapshot of one stored run, and the selection of runs and points."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from jjswitch.records.errors import InputError
from jjswitch.records.models import Point, Provenance, Result
from jjswitch.records.shots import Shots
from jjswitch.records.store import BurstRow, Event, FitRange, Reader
from jjswitch.records.toml_tables import read_daemon_options

from .curve_set import Curves
from .run_replay import ReplaySettings


@dataclass(frozen=True)
class StoredRun:
    """All that the store holds about one run, read in one transaction."""

    result: Result
    provenance: Provenance
    events: list[Event]
    bursts: list[BurstRow]
    fit_ranges: Mapping[int, FitRange]
    """By point number, the range of bursts in its fit. Points without bursts are absent."""
    jobs: Mapping[int, dict[str, Any]]
    """By point number, the config tables that were passed to `Meter.measure`."""
    shots: Mapping[int, Shots]
    """By burst number, the burst's shots. It is empty unless the run was read `with_shots`."""
    replay_settings: Mapping[int, ReplaySettings]
    """By point number. It is empty unless every point was stored with its plan."""

    @classmethod
    def from_reader(cls, reader: Reader, run: int | str, *, with_shots: bool = False) -> Self:
        with reader.open_snapshot():
            run = resolve_run_number(reader, run)
            result, provenance = reader.read_result(run), reader.read_provenance(run)
            bursts, shots = (
                reader.read_burst_rows(run),
                reader.read_shots(run) if with_shots else {},
            )
            fit_ranges = {
                point: reader.read_fit_range(run, point) for point in {row.point for row in bursts}
            }
            events, jobs = reader.read_events(run), reader.read_point_jobs(run)
            rows = reader.read_point_rows(run)
        bursts_by_point = defaultdict(list)
        for burst in bursts:
            bursts_by_point[burst.point].append(burst)
        replay_settings = {
            row.point.point: ReplaySettings.from_row(row, bursts_by_point[row.point.point])
            for row in (rows if all(row.plan for row in rows) else ())
        }
        return cls(result, provenance, events, bursts, fit_ranges, jobs, shots, replay_settings)

    def is_used(self, burst: BurstRow) -> bool:
        return self.fit_ranges[burst.point].includes_burst(burst)

    def is_outlier(self, burst: BurstRow) -> bool:
        return burst.number in self.fit_ranges[burst.point].outlier_numbers

    @cached_property
    def curves(self) -> Curves:
        return Curves.from_run(self.result, self.provenance.config)


def is_run(source: object) -> bool:
    """Return whether `source` names a run: an integer, a string of digits or "last"."""
    if isinstance(source, str):
        return bool(re.fullmatch(r"last|[0-9]{1,40}", source))
    return isinstance(source, Integral) and not isinstance(source, bool)


def resolve_run_number(reader: Reader, run: int | str) -> int:
    if not is_run(run):
        raise InputError(f"expected a run's number or last, but got {run!r:.40}")
    return reader.read_last_run_number() if run == "last" else int(run)


def resolve_data_directory(data: str | Path | None, config: str | Path | None = None) -> Path:
    """Return `data`, or else `daemon.data` of the file `config`, or else the directory "data"."""
    if data is None and config is not None:
        data = read_daemon_options(Path(config).expanduser(), ["data"])["data"]
    return Path(data or "data").expanduser()


def select_point(result: Result, curves: Curves, number: int) -> Point:
    """Return the point that --point selects. A single curve is point 0."""
    for point in curves.points:
        if point.point == number:
            return point
    if not result.sweep:
        raise InputError(f"run {result.run} is a single curve, so --point does not apply")
    available_points = (
        f"points 0 to {curves.points[-1].point}" if curves.points else "no points yet"
    )
    raise InputError(f"run {result.run} has no point {number!r}; it has {available_points}")
