"""Builds curves from the CSV that `jjswitch export` writes, whose columns need no inference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from jjswitch.analysis.curves.curve_data import CurveData
from jjswitch.analysis.exports.replay_column import BURST_DETAIL_COLUMNS, REPLAY_COLUMN
from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.formats import Column, RawTable
from jjswitch.analysis.tables.rows import Coordinates, CountRows, Indices
from jjswitch.analysis.tables.schema import TableSchema
from jjswitch.analysis.tables.titles import (
    parse_title,
    resolve_column,
    resolve_column_flags,
    resolve_unit,
)
from jjswitch.design import Burst, NoEstimate, Ramps
from jjswitch.design.model.links import Floats
from jjswitch.design.planning.ramps.accumulator import bin_ramp_bursts
from jjswitch.records.errors import InputError

from .export_replay import ExportedRun, read_exported_run
from .labels import Group, Labels, label_by_flag, split_groups
from .pulse_rows import build_pulse_rows, drop_rows_without_pulses
from .times import read_usable_times

_COUNT_COLUMNS = ("height", "pulses", "switches")
_FIXED_COLUMNS = {*_COUNT_COLUMNS, "stage", "used", "point", "time", "kind", "value", "run", "name"}
_TRAILING_COLUMNS = {*BURST_DETAIL_COLUMNS, "warnings", "simulated", REPLAY_COLUMN}
_SHOT_COLUMNS = ("burst", "ramp_top", "ramp_rate", "ramp_start", "made_rate")


def build_export_curves(
    table: RawTable, options: Options, notes: list[str]
) -> tuple[list[CurveData], str, ExportedRun]:
    """Return a curve for each point with the bursts that were fitted, the unit, and the run."""
    schema, whole_table = _build_schema(table, options), table
    table = _select_used_rows(table, options.point, notes)
    rows = build_pulse_rows(table.bind_roles(schema.roles), schema, notes)
    is_time_flagged = options.time is not None
    times = read_usable_times(table, schema.roles, notes, is_flagged=is_time_flagged, is_ramp=False)
    table, rows = drop_rows_without_pulses(table, replace(rows, times=times), schema, notes)

    by_labels = [
        label_by_flag(table, schema.roles, resolve_column(table.titles, "by", name), name)
        for name in options.by
        if name != "none"
    ]
    run_column = _find_column(table, "run")
    if run_column and not by_labels and run_column.count_distinct() > 1:
        notes.append("The rows come from several runs, and are read as one. --by run fits each.")
    shot_columns = {
        name: table.columns[table.titles.index(name)].to_numbers()
        for name in _get_shot_titles(table.titles)
    }
    point_groups = _group_by_point(table)
    curves = [
        CurveData(**_merge_bursts(rows, indices, shot_columns, table.row_noun), point=point, at=at)
        for point, group in point_groups.items()
        for at, indices in reduce(split_groups, by_labels, [group])
    ]
    if len(curves) > len(point_groups):
        curves = [replace(curve, point=point) for point, curve in enumerate(curves)]
    if by_labels or options.column_flags:  # The curves may then differ from the run's points.
        return curves, schema.unit, ExportedRun({})
    return curves, schema.unit, read_exported_run(whole_table, _group_by_point(whole_table), notes)


def raise_if_ramp_bursts(table: RawTable) -> None:
    """Reject an export of ramp bursts, whose counts and ramp tops would be fitted as pulses."""
    has_counts = set(_COUNT_COLUMNS) <= {parse_title(title)[0] for title in table.titles}
    if not has_counts or "ramp_top" in _get_shot_titles(table.titles):
        return
    if any("ramp" in column.get_keys() for column in table.columns if column.title == "kind"):
        raise InputError(
            "these are bursts of ramps, without the heights at which they switched. Fit the run "
            "itself, or what `jjswitch export RUN --format shots` writes."
        )


def _build_schema(table: RawTable, options: Options) -> TableSchema:
    has_ramp_shots = "ramp_top" in _get_shot_titles(table.titles)
    if (options.ramp and not has_ramp_shots) or options.repeats or options.probability:
        advice = " Only `export --format shots` gives each ramp." * (
            options.ramp and not has_ramp_shots
        )
        raise InputError(
            f"an export of jjswitch needs no --ramp, --repeats or --probability.{advice}"
        )
    raise_if_ramp_bursts(table)
    names = [parse_title(title)[0] for title in table.titles]
    roles = {role: names.index(role) for role in (*_COUNT_COLUMNS, "time") if role in names}
    roles |= resolve_column_flags(table.titles, options)
    height_name, unit = parse_title(table.titles[roles["height"]])
    unit = resolve_unit(unit or ("V" if height_name == "height" else ""), options)
    return TableSchema("pulses", roles, unit=unit)


def _select_used_rows(table: RawTable, point: int | None, notes: list[str]) -> RawTable:
    """Return the rows with used = 1, of `point` or else of all points."""
    used_column, points = _find_column(table, "used"), _read_points(table)
    assert used_column is not None
    used = used_column.to_numbers()
    used_column.raise_if_any((used != 0) & (used != 1), "must be 1 or 0.")
    is_selected = points == point if point is not None else np.ones(len(points), bool)
    if not is_selected.any():
        low, high = points.min(), points.max()
        available = f"points {low:g} to {high:g}" if low < high else f"only point {low:g}"
        raise InputError(f"--point {point} has no rows. The file holds {available}.")
    is_used = is_selected & (used == 1)
    if not is_used.any():
        raise InputError("no row is left to fit: all are marked used = 0.")
    if (is_unused := is_selected & ~is_used).any():
        notes.append(
            f"Left out {table.describe_rows(used_column.lines[is_unused])} marked used = 0."
        )
    return table.select_rows(is_used)


def _group_by_point(table: RawTable) -> dict[int, Group]:
    """Return each point's rows, with the coordinate columns that are constant in them."""
    names = [parse_title(title)[0] for title in table.titles]
    fixed_indices = {names.index(name) for name in _FIXED_COLUMNS if name in names}
    if REPLAY_COLUMN in names:
        fixed_indices |= {names.index(name) for name in _TRAILING_COLUMNS if name in names}
    fixed_indices |= set(map(table.titles.index, _get_shot_titles(table.titles)))
    columns = [
        column
        for index, column in enumerate(table.columns)
        if index not in fixed_indices and not column.title.startswith(("read_", "column "))
    ]
    if not columns and "value" in names:
        columns = [table.columns[names.index("value")]]
    coordinates = {_get_coordinate_name(c.title): c.to_numbers_or_nan() for c in columns}
    points = _read_points(table)
    groups = {}
    for indices in Labels.from_numbers("point", points).partition(np.arange(len(points))):
        at: Coordinates = {
            name: float(values[indices[0]])
            for name, values in coordinates.items()
            if (values[indices] == values[indices[0]]).all()  # which also excludes NaN
        }
        groups[int(points[indices[0]])] = Group(at, indices)
    return groups


def _merge_bursts(
    rows: CountRows, indices: Indices, shot_columns: Mapping[str, Floats], row_noun: str
) -> dict[str, Any]:
    """Return the fields of the curve with the rows `indices`, with shots merged into bursts."""
    rows = rows.take(indices)
    if not shot_columns:
        return vars(rows)
    starts = np.flatnonzero(np.diff(shot_columns["burst"][indices], prepend=np.nan))
    pulses, switches = (np.add.reduceat(counts, starts) for counts in (rows.pulses, rows.switches))
    by_burst = {name: column[indices[starts]].tolist() for name, column in shot_columns.items()}
    if not any(by_burst.get("made_rate", ())):
        outcomes = np.split(rows.switches > 0, starts[1:])
        burst_rows = replace(rows.take(starts), pulses=pulses, switches=switches)
        return vars(burst_rows) | {"outcomes": tuple(outcomes)}
    if not (all(by_burst["made_rate"]) and all(by_burst["ramp_rate"]) and rows.pulses.max() == 1):
        raise InputError(
            f"the curve from {row_noun} {rows.lines[0]} has rows that are not single ramps."
        )
    heights = np.split(np.where(rows.switches, rows.heights, np.nan), starts[1:])
    bursts = (
        Burst(top, len(shots), int(switch_count), shots=shots, rate=rate)
        for top, switch_count, shots, rate in zip(
            by_burst["ramp_top"], switches, heights, by_burst["made_rate"], strict=True
        )
    )
    try:
        ramps = bin_ramp_bursts(bursts, by_burst["ramp_rate"][0], by_burst["ramp_start"][0])
    except NoEstimate:  # The fit reports the reason.
        ramps = Ramps.of_events(rows.heights, rows.switches > 0)
    return vars(rows) | {"ramps": ramps}


def _get_shot_titles(titles: Sequence[str]) -> list[str]:
    """Return the titles that only the format "shots" has.

    There "burst" precedes "time". In the format "csv" it can only be a coordinate, after "time".
    """
    if not ("burst" in titles and "time" in titles[titles.index("burst") :]):
        return []
    return list(_SHOT_COLUMNS) if set(_SHOT_COLUMNS) <= set(titles) else ["burst"]


def _get_coordinate_name(title: str) -> str:
    """Remove the "at_" that the export puts before a coordinate named like a fixed column."""
    is_reserved = title[3:].casefold() in _FIXED_COLUMNS | _TRAILING_COLUMNS
    return title[3:] if is_reserved and title[:3] == "at_" else title


def _find_column(table: RawTable, name: str) -> Column | None:
    indices = (index for index, title in enumerate(table.titles) if parse_title(title)[0] == name)
    return next((table.get_column(index, name) for index in indices), None)


def _read_points(table: RawTable) -> Floats:
    column = _find_column(table, "point")
    return (
        np.zeros(len(table))
        if column is None or column.find_missing().all()
        else column.to_numbers()
    )
