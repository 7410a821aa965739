"""Applies a `TableSchema`: reshapes the table, converts its rows and groups them into curves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jjswitch.analysis.curves.curve_data import CurveData
from jjswitch.analysis.tables.formats import RawTable
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import GroupKey, TableSchema
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.errors import InputError

from . import pulse_rows, ramp_rows
from .labels import Group, Labels, label_blocks, label_polarities, label_scans, split_groups
from .stacking import stack_columns
from .sweeps import reduce_sweeps


def build_curves(table: RawTable, schema: TableSchema, notes: list[str]) -> list[CurveData]:
    """Return the curves in file order, and append to `notes` what was done to the data."""
    if schema.wide:
        table = stack_columns(table, schema.wide, notes)
    if schema.sweeps:
        table = reduce_sweeps(table, schema.sweeps, notes)
    table = drop_unmeasured_rows(table, schema, notes)
    rows = build_rows(table, schema, notes)
    if schema.kind == "pulses":
        table, rows = pulse_rows.drop_rows_without_pulses(table, rows, schema, notes)
    rows, groups = split_polarities(table, rows, schema, notes)
    for key in schema.group_keys:
        labels = build_labels(table, rows, groups, key)
        groups = split_groups(groups, labels) if labels else groups
        if labels and labels.is_averaged:
            notes.append(
                f"The readings of {quote_text(labels.title)} fall into levels. "
                "Each curve has its level's mean."
            )
    are_single_shots = rows.pulses.max() == 1
    curves = []
    for point, curve_rows in select_points(table, rows, groups, schema.point).items():
        ramps, outcomes = None, []
        if staircase := schema.staircases.get(point):
            curve_rows = ramp_rows.round_to_staircase(curve_rows, staircase)
        if schema.kind != "pulses":
            ramps = ramp_rows.build_ramps(curve_rows, schema.kind, schema.repeats, table.row_noun)
            ramps = ramp_rows.add_anchor_error(ramps, curve_rows, schema)
        elif "frequency" in schema.roles:
            curve_rows = pulse_rows.merge_outcomes(curve_rows)
        elif are_single_shots:
            switched, curve_rows = curve_rows.switches > 0, pulse_rows.merge_shots(curve_rows)
            outcomes = np.split(switched, curve_rows.pulses.cumsum()[:-1])
        # The polarity is the innermost coordinate, as in a run.
        at = dict(sorted(groups[point].at.items(), key=lambda item: item[0] == POLARITY))
        curves.append(
            CurveData(**vars(curve_rows), point=point, at=at, ramps=ramps, outcomes=tuple(outcomes))
        )
    if schema.staircases:
        notes.append(
            "Took the heights for noisy readings of a staircase ramp. --step 0 leaves them as read."
        )
    notes += ramp_rows.describe_bins([curve.ramps for curve in curves if curve.ramps], schema.kind)
    return curves


def drop_unmeasured_rows(table: RawTable, schema: TableSchema, notes: list[str]) -> RawTable:
    if (row_count := schema.measured_row_count) is None:
        return table
    unmeasured = table.columns[schema.roles["height"]].select_rows(
        np.arange(len(table)) >= row_count
    )
    cause = "with the height 0, as" if (unmeasured.to_numbers_or_nan() == 0).all() else ""
    note = f"Left out {table.describe_rows(unmeasured.lines)} {cause}".strip()
    is_list = set(schema.roles) <= {"height", "time"}
    advice = " If those ramps never switched, count them in --repeats." * is_list
    notes.append(f"{note} not measured, at the end.{advice}")
    return table.select_rows(np.arange(len(table)) < row_count)


def build_rows(table: RawTable, schema: TableSchema, notes: list[str]) -> CountRows:
    """Return a height and counts for each row of the reshaped table."""
    columns = table.bind_roles(schema.roles)
    if schema.kind == "pulses":
        rows = pulse_rows.build_pulse_rows(columns, schema, notes)
    elif schema.kind == "histogram":
        rows = ramp_rows.build_histogram_rows(columns, schema, notes)
    else:
        rows = ramp_rows.build_list_rows(columns, notes)
    if schema.uses_times:
        rows = replace(rows, times=table.bind_time(schema.roles).to_numbers())
    return rows


def split_polarities(
    table: RawTable, rows: CountRows, schema: TableSchema, notes: list[str]
) -> tuple[CountRows, list[Group]]:
    """Return magnitudes and a group for each sign; without `by_polarity`, `rows` as one group."""
    groups = [Group({}, np.arange(len(rows)))]
    if not schema.by_polarity:
        return rows, groups
    labels = label_polarities(rows, schema.kind, table.row_noun)
    notes.append("Negative heights are the other polarity, and are given as magnitudes.")
    return replace(rows, heights=np.abs(rows.heights)), split_groups(groups, labels)


def build_labels(
    table: RawTable, rows: CountRows, groups: Sequence[Group], key: GroupKey
) -> Labels | None:
    """Return None for blocks or scans if no group has several."""
    if isinstance(key, int):
        return Labels.from_column(table.columns[key])
    label_rows = label_blocks if key == "blocks" else label_scans
    return label_rows(rows, [group.rows for group in groups])


def select_points(
    table: RawTable, rows: CountRows, groups: Sequence[Group], point: int | None
) -> dict[int, CountRows]:
    """Return the rows of every group by its index, or only those of `point`."""
    for group in groups:
        if np.isnan(rows.heights[group.rows]).all():
            first_line = rows.lines[group.rows[0]]
            raise InputError(f"the curve from {table.row_noun} {first_line} has no height.")
    if point is not None and point >= len(groups):
        available = f"points 0 to {len(groups) - 1}" if groups[1:] else "one curve"
        raise InputError(f"--point {point} has no rows. The file holds {available}.")
    points = range(len(groups)) if point is None else [point]
    return {index: rows.take(groups[index].rows) if groups[1:] else rows for index in points}
