"""Reads one or several files, runs, tables and arrays as one set of curves.

A source is one such input. `at` holds a curve's coordinates, such as its temperature, by name.
"""

import difflib
import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import product
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jjswitch.design import NoEstimate
from jjswitch.design.planning.protocol import Report
from jjswitch.records.errors import InputError
from jjswitch.records.models import METER_PARAMETER, Point, Result, SweepAxis
from jjswitch.records.store import Reader
from jjswitch.records.toml_tables import convert_to_builtin
from jjswitch.records.units import parse_quantity

from .curves.curve_data import CurveData
from .curves.curve_set import Coordinates, RunFlags, join_coordinates
from .curves.run_replay import ReplayPoint, RunReplay
from .curves.stored_run import StoredRun, is_run, select_point
from .tables import Options, read_columns, read_table
from .tables.titles import normalize_unit

AtOption: TypeAlias = str | Sequence[str] | Mapping[str, Any]
"""The type of `at`: text such as "T (mK)=200,300", a list of it, or {"T (mK)": [200, 300]}."""

_SOURCE_COORDINATE = "from"
"""The coordinate that names each curve's file or run, if no other one distinguishes them."""
_MAX_NAMES_IN_TITLE = 3


class Origin(NamedTuple):
    """The file, run or table from which curves were read. `unit` is the unit of its heights."""

    name: str
    unit: str
    notes: Sequence[str] = ()
    file: Path | None = None
    run: Result | None = None
    flags: Sequence[str] = ()
    """Command-line arguments that state how a table was read."""


@dataclass(frozen=True)
class InputCurve:
    """One curve to fit: its source, its point number, its coordinates and its data."""

    origin: Origin
    point: int
    at: Coordinates
    data: CurveData | None
    """None for a run's point that has no burst to fit."""
    stored_point: Point | None = None
    """For a run's curve, the point as the run stored it."""
    outlier_indices: tuple[int, ...] = ()
    """The indices of the rows that the run excluded as outliers."""
    run_flags: RunFlags | None = None
    """For a curve of a run or of its export."""
    replay: Callable[[], Report] | None = None
    """Fits the curve as its run did, together with the run's other points."""


class Inputs(NamedTuple):
    """The curves of all sources, and `notes` on what was assumed in reading them."""

    origins: list[Origin]
    curves: list[InputCurve]
    notes: list[str]
    source_coordinate: str = ""
    """The name of the coordinate that holds each curve's source; empty if none was added."""

    @property
    def title(self) -> str:
        names = [origin.name for origin in self.origins]
        return ", ".join(
            names if len(names) <= _MAX_NAMES_IN_TITLE else [names[0], "...", names[-1]]
        )

    @property
    def is_simulated(self) -> bool:
        return any(curve.run_flags and curve.run_flags.is_simulated for curve in self.curves)

    @property
    def axes(self) -> list[SweepAxis]:
        """The runs' sweep axes. With several sources they form no grid, and only supply units."""
        axes = {
            axis.name: axis for origin in self.origins if origin.run for axis in origin.run.axes
        }
        changes = {"parameter": METER_PARAMETER} if len(self.origins) > 1 else {}
        return [axis.model_copy(update=changes) for axis in axes.values()]


def read_inputs(
    source: Any,
    data_directory: Path,
    at: AtOption,
    keywords: Mapping[str, Any],
    *,
    files_first: bool,
) -> Inputs:
    """Read the curves of `source`. `data_directory` holds the store of any runs.

    `keywords` are the table reader's options. With `files_first`, a name such as "12" means a
    file if one exists, and not a run.
    """
    options = _build_options(keywords)
    if not (sources := _expand_sources(source, options.ramp)):
        raise InputError("there is nothing to fit: the list of sources is empty")
    coordinate_sets, has_several_sources = _parse_at_option(at, len(sources)), len(sources) > 1
    are_runs = [is_run(item) and not (files_first and _is_file(item)) for item in sources]
    for field in fields(Options) if all(are_runs) else ():
        if field.name not in ("point", "ramp") and getattr(options, field.name):
            raise InputError(f"--{field.name.replace('_', '-')} is for a file, and not for a run")

    source_options = replace(options, point=None) if has_several_sources else options
    curve_groups = [
        _read_run_curves(item, data_directory, source_options.point)
        if is_stored_run
        else _read_table_curves(item, number, source_options)
        for number, (item, is_stored_run) in enumerate(zip(sources, are_runs, strict=True), 1)
    ]
    origins = [curves[0].origin for curves in curve_groups]
    _validate_value_order(origins, coordinate_sets)
    notes = _collect_notes(origins, coordinate_sets)
    source_coordinate = "" if any(coordinate_sets) else _choose_source_coordinate(curve_groups)
    coordinate_sets = (
        [{source_coordinate: origin.name} for origin in origins]
        if source_coordinate
        else coordinate_sets
    )
    curves = [
        _add_coordinates(curve, coordinates)
        for group, coordinates in zip(curve_groups, coordinate_sets, strict=True)
        for curve in group
    ]
    if has_several_sources:
        curves = [replace(curve, point=point) for point, curve in enumerate(curves)]
        if options.point is not None:
            if options.point >= len(curves):
                raise InputError(
                    f"--point: these are points 0 to {len(curves) - 1}, not {options.point}"
                )
            curves = [curves[options.point]]
    return Inputs(origins, curves, notes, source_coordinate)


def get_unit_factor(unit_text: str, si_unit: str) -> float | None:
    """Return the size of `unit_text` in `si_unit`, or None if it is of another quantity."""
    with suppress(ValueError):
        return parse_quantity(f"1 {normalize_unit(unit_text)}", si_unit) if unit_text else None
    return None


def _build_options(keywords: Mapping[str, Any]) -> Options:
    defaults, provided = (
        {field.name: field.default for field in fields(Options)},
        convert_to_builtin(keywords),
    )
    for name, value in provided.items():
        if name not in defaults:
            matches = difflib.get_close_matches(name, defaults, 1)
            raise InputError(
                f"there is no keyword {name!r}" + "".join(f". Try {match}" for match in matches)
            )
        if defaults[name] == () and value is not None:
            provided[name] = list(map(str, value if isinstance(value, list) else [value]))
    return Options(**{name: value for name, value in provided.items() if value is not None})


def _expand_sources(source: Any, are_ramps: bool) -> list[Any]:
    """Return a flat list of sources, with patterns expanded.

    Integers are run numbers, unless `are_ramps` is true.
    """
    if isinstance(source, Iterator | set):  # such as the result of Path.glob, which has no order
        has_order = getattr(source, "__name__", "") == "<genexpr>"
        source = list(source) if not isinstance(source, set) else sorted(source)
        if not has_order and all(isinstance(item, os.PathLike) for item in source):
            source.sort(key=_get_natural_sort_key)
    if isinstance(source, np.ndarray) and source.ndim == 1 and source.dtype.kind in "iUO":
        source = source.tolist()
    if isinstance(source, list | tuple | range):
        are_numbers = all(item is None or isinstance(item, Real) for item in source)
        are_runs = not are_ramps and all(isinstance(item, Integral) for item in source)
        if source and are_numbers and not are_runs:
            return [np.array(source, dtype=float)]
        return [
            expanded_source
            for item in source
            for expanded_source in _expand_sources(item, are_ramps)
        ]
    if isinstance(source, str | os.PathLike):
        # Expand patterns here, since neither a Windows shell nor a Python caller does it.
        pattern = os.path.expanduser(source)
        if re.search(r"[*?[]", pattern) and not os.path.exists(pattern):
            if matches := glob.glob(pattern):
                return [Path(name) for name in sorted(matches, key=_get_natural_sort_key)]
            raise InputError(f"no file matches {pattern}")
        if os.path.isdir(pattern) and not is_run(source):
            example = os.path.join(source, "*.csv")
            raise InputError(f'{source} is a directory. Name its files, as in "{example}"')
    return [source]


def _get_natural_sort_key(name: object) -> list[str | float]:
    """Return a sort key by which T20 comes before T100, and 0.25 before 0.3."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(name).casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _is_file(source: object) -> bool:
    return isinstance(source, str) and os.path.isfile(source)


def _parse_at_option(at: AtOption, source_count: int) -> list[Coordinates]:
    """Return the coordinates that `at` gives to each of `count` sources."""
    columns = convert_to_builtin(at) if isinstance(at, Mapping) else {}
    for text in [] if isinstance(at, Mapping) else [at] if isinstance(at, str) else at:
        name, equals, value_list = str(text).partition("=")
        if not (equals and name.strip()) or name.strip() in columns:
            raise InputError(
                f'--at needs a new name and values, as in "T (mK)=200,300", not {text!r:.60}'
            )
        columns[name.strip()] = value_list.split(",")
    coordinate_sets: list[dict[str, float | str]] = [{} for _ in range(source_count)]
    for name, provided in columns.items():
        values = provided if isinstance(provided, list) else [provided] * source_count
        if len(values) != source_count:
            raise InputError(
                f"--at {name!r:.40} needs one value for each file or run: {source_count}, "
                f"and not {len(values)}"
            )
        title, parsed = _parse_coordinate(str(name), [str(value).strip() for value in values])
        for coordinates, value in zip(coordinate_sets, parsed, strict=True):
            coordinates[title] = value
    return list(coordinate_sets)


def _parse_coordinate(name: str, texts: list[str]) -> tuple[str, Sequence[float | str]]:
    """Return the coordinate's title, and `texts` as numbers if possible.

    The unit of values such as "200 mK" is appended to the title, as in "T (mK)".
    """
    if any(text.lower() in ("", "nan", "none", "inf", "-inf") for text in texts):
        raise InputError(f"--at {name!r:.40} has a value that is empty or not finite")
    with suppress(ValueError):
        return name, [parse_quantity(text, "") for text in texts]
    units = [re.sub(r"^[-+\d.e]+\s*", "", text) for text in texts]
    if all(units) and "(" not in name:
        unit = units[0] if len(set(units)) == 1 else min(units, key=len)
        with suppress(ValueError):
            return f"{name} ({unit})", [parse_quantity(text, unit) for text in texts]
    return name, texts


def _validate_value_order(
    origins: Sequence[Origin], coordinate_sets: Sequence[Coordinates]
) -> None:
    """Raise InputError if the file names hold the same values as --at, in another order."""
    numbers_in_names = [
        _get_natural_sort_key(origin.file.name)[1::2] if origin.file else [] for origin in origins
    ]
    for name, numbers in product(coordinate_sets[0], zip(*numbers_in_names, strict=False)):
        provided = np.array([coordinates[name] for coordinates in coordinate_sets])
        from_names = np.array(numbers)
        are_serial_numbers = (np.diff(np.sort(from_names)) == 1).all()
        if provided.dtype.kind != "f" or are_serial_numbers:
            continue
        for values in (provided * prefix for prefix in (1e-3, 1, 1e3)):
            is_equal = np.isclose(values, from_names, atol=0)
            if np.allclose(np.sort(values), np.sort(from_names), atol=0) and not is_equal.all():
                index = int(is_equal.argmin())
                position = join_coordinates(coordinate_sets[index])
                raise InputError(
                    f"--at would put {origins[index].name} at {position}, but "
                    "its name says otherwise. Give the values in the order of the files. A shell "
                    "sorts T100 before T20, unless the pattern is in quotes"
                )


def _collect_notes(origins: Sequence[Origin], coordinate_sets: Sequence[Coordinates]) -> list[str]:
    """Return the notes of all sources. A note names its sources, unless it applies to all."""
    if len(origins) == 1:
        return list(origins[0].notes)
    names_by_note = defaultdict(list)
    for origin in origins:
        for note in origin.notes:
            names_by_note[note].append(origin.name)
    notes = [
        note if len(source_names) == len(origins) else f"{', '.join(source_names)}: {note}"
        for note, source_names in names_by_note.items()
    ]
    # A shell sorts T100 before T20, so the user must see which file got which value.
    if any(coordinate_sets):
        for origin, coordinates in zip(origins, coordinate_sets, strict=True):
            notes.append(f"{origin.name} is at {join_coordinates(coordinates)}.")
    return notes


def _choose_source_coordinate(curve_groups: Sequence[Sequence[InputCurve]]) -> str:
    """Return an unused name for the source coordinate; empty if no two sources overlap."""
    coordinate_sets = [{frozenset(curve.at.items()) for curve in curves} for curves in curve_groups]
    if len(set().union(*coordinate_sets)) == sum(map(len, coordinate_sets)):
        return ""
    used_names = {name for curves in curve_groups for curve in curves for name in curve.at}
    name = _SOURCE_COORDINATE
    while name in used_names:
        name += "_"
    return name


def _add_coordinates(curve: InputCurve, coordinates: Coordinates) -> InputCurve:
    if duplicates := [name for name in coordinates if name in curve.at]:
        raise InputError(
            f"--at: {curve.origin.name} has a coordinate {duplicates[0]!r:.40} already"
        )
    return replace(curve, at={**coordinates, **curve.at})


def _read_table_curves(source: Any, number: int, options: Options) -> list[InputCurve]:
    if isinstance(source, str | os.PathLike):
        file = Path(source).expanduser()
        table = read_table(file, options)
        origin = Origin(file.name, table.unit, table.notes, file, flags=table.flags)
    elif not isinstance(source, Sized):
        raise InputError(f"expected a file's name, a run, a table or an array, not {source!r:.40}")
    else:
        table = read_columns(source, options)
        origin = Origin(f"Table {number}", table.unit, table.notes, flags=table.flags)
    flags, replay = table.run or ({}, None)
    return [
        InputCurve(
            origin,
            data.point,
            data.at,
            data,
            run_flags=flags.get(data.point),
            replay=partial(replay.get_report, data.point, data.lines.tolist()) if replay else None,
        )
        for data in table.curves
    ]


def _read_run_curves(run: int | str, data_directory: Path, point: int | None) -> list[InputCurve]:
    with Reader(data_directory) as reader, reader.open_snapshot():
        stored_run = StoredRun.from_reader(reader, run)
        result, points = stored_run.result, stored_run.curves.points
        if point is not None:
            points = [select_point(result, stored_run.curves, point)]
        if not points:
            raise InputError(f"run {result.run} has no points yet")
        used_numbers = {row.number for row in stored_run.bursts if stored_run.is_used(row)}
        outlier_numbers = {row.number for row in stored_run.bursts if stored_run.is_outlier(row)}
        origin, curves = Origin(f"Run {result.run}", "V", run=result), []
        replay = RunReplay(partial(_read_replay_points, stored_run, data_directory))
        for stored_point in points:
            all_bursts = reader.read_bursts(result.run, stored_point.point)
            bursts = {
                number: burst for number, burst in all_bursts.items() if number in used_numbers
            }
            outlier_indices = tuple(
                index for index, number in enumerate(bursts) if number in outlier_numbers
            )
            curve_data = None
            with suppress(NoEstimate):
                curve_data = CurveData.from_bursts(bursts, stored_point.pulse) if bursts else None
            curves.append(
                InputCurve(
                    origin,
                    stored_point.point,
                    stored_point.at,
                    curve_data,
                    stored_point,
                    outlier_indices,
                    RunFlags.from_result(result),
                    partial(replay.get_report, stored_point.point, list(bursts))
                    if stored_point.point in stored_run.replay_settings
                    else None,
                )
            )
    return curves


def _read_replay_points(stored_run: StoredRun, data_directory: Path) -> Iterator[ReplayPoint]:
    """Read one point at a time, since the shots of a whole map may not fit into memory."""
    with Reader(data_directory) as reader:
        for point in stored_run.curves.points:
            if settings := stored_run.replay_settings.get(point.point):
                yield settings, point.at, reader.read_bursts(stored_run.result.run, point.point)
