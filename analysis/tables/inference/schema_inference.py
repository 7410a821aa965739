"""Infers a `TableSchema`, one decision after another.

A later decision depends on the data as the earlier ones shape them. So this module previews the
data with the steps of `curve_builder`, and discards the notes of those previews.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.curve_builder.curves import (
    build_rows,
    drop_unmeasured_rows,
    select_points,
    split_polarities,
)
from jjswitch.analysis.tables.curve_builder.exports import raise_if_ramp_bursts
from jjswitch.analysis.tables.curve_builder.labels import SCAN, Group, label_by_flag, split_groups
from jjswitch.analysis.tables.curve_builder.pulse_rows import drop_rows_without_pulses
from jjswitch.analysis.tables.curve_builder.stacking import stack_columns
from jjswitch.analysis.tables.curve_builder.sweeps import reduce_sweeps
from jjswitch.analysis.tables.curve_builder.times import read_usable_times
from jjswitch.analysis.tables.formats import RawTable
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import GroupKey, TableSchema
from jjswitch.analysis.tables.titles import (
    find_columns_by_title,
    normalize_unit,
    parse_title,
    resolve_column,
    resolve_column_flags,
    resolve_unit,
)
from jjswitch.records.errors import InputError

from . import pulse_validation, ramp_validation
from .grouping import CurveFinder
from .label_traits import find_candidate_labels, label_upper_half
from .polarity import has_negative_polarity
from .roles import RoleAssignment, describe_roles, infer_roles
from .scales import infer_bin_anchor, infer_histogram_scales, infer_probability_scale, is_histogram
from .staircase import find_staircase
from .sweep_layout import infer_sweep_layout
from .unmeasured_rows import count_measured_rows
from .wide_layout import infer_wide_layout

_POOL = "none"  # the value of --by that disables the inference of groups


class Inference(NamedTuple):
    schema: TableSchema
    role_notes: list[str]
    """Which column was taken for which role, if that may be in doubt."""
    notes: list[str]
    """The other assumptions."""


def infer_schema(table: RawTable, options: Options) -> Inference:
    """Raises InputError, with the flags that would settle it, if the table is ambiguous."""
    notes: list[str] = []
    source_titles = table.titles
    fixed_roles = resolve_column_flags(table.titles, options)
    if wide := infer_wide_layout(table, fixed_roles, options, notes):
        table = stack_columns(table, wide, [])
        fixed_roles = {role: wide.shared_indices.index(i) for role, i in fixed_roles.items()}
        fixed_roles[wide.role] = len(wide.shared_indices)
    sweeps = infer_sweep_layout(table, fixed_roles, options) if options.ramp else None
    if sweeps:
        table = reduce_sweeps(table, sweeps, [])
        fixed_roles.pop("voltage", None)
        fixed_roles |= {"height": sweeps.current_index, "switches": sweeps.voltage_index}
    raise_if_ramp_bursts(table)

    assignment = infer_roles(table, fixed_roles, options)
    schema = TableSchema(
        kind="ramps" if options.ramp else "pulses",
        roles=assignment.roles,
        wide=wide,
        sweeps=sweeps,
        measured_row_count=count_measured_rows(assignment),
        repeats=options.repeats,
        point=options.point,
    )
    assignment = replace(assignment, table=drop_unmeasured_rows(table, schema, []))
    schema, assignment, rows = _infer_row_format(assignment, schema, notes)

    by_flags = _resolve_by_flags(assignment.table, schema, source_titles, options)
    if not _pools_everything(assignment.table, options):
        schema = replace(schema, by_polarity=has_negative_polarity(rows, schema.kind, schema.unit))
    rows, groups = split_polarities(assignment.table, rows, schema, [])
    groups, group_keys = _infer_groups(assignment, schema, rows, groups, by_flags, notes)

    staircases = {}
    for point, curve_rows in select_points(assignment.table, rows, groups, options.point).items():
        if schema.kind == "histogram":
            ramp_validation.validate_histogram(curve_rows, table.row_noun)
        if schema.kind == "ramps":
            ramp_validation.validate_list(curve_rows.heights, assignment)
            if staircase := find_staircase(curve_rows.heights, options.step):
                staircases[point] = staircase
    schema = replace(schema, group_keys=tuple(group_keys), staircases=staircases)
    return Inference(schema, describe_roles(assignment, coordinate_titles=groups[0].at), notes)


def _infer_row_format(
    assignment: RoleAssignment, schema: TableSchema, notes: list[str]
) -> tuple[TableSchema, RoleAssignment, CountRows]:
    """Add the kind, scales, times and unit. Also return the table and rows that remain."""
    table, options = assignment.table, assignment.options
    columns = table.bind_roles(schema.roles)
    if not options.ramp:
        pulse_validation.validate_columns(columns, options.repeats, notes)
        if "probability" in columns:
            scale = infer_probability_scale(columns, options.repeats, notes)
            schema = replace(schema, probability_scale=scale)
    elif is_histogram(columns):
        schema = replace(schema, kind="histogram", bin_anchor=infer_bin_anchor(assignment))
        schema = replace(schema, histogram_scales=infer_histogram_scales(columns, schema))
    rows = build_rows(table, schema, [])
    is_flagged = "time" in assignment.fixed_roles
    times = read_usable_times(
        table, schema.roles, notes, is_flagged=is_flagged, is_ramp=options.ramp
    )
    rows = replace(rows, times=times)
    if schema.kind == "pulses":
        pulse_validation.validate_rows(rows, assignment, notes)
        table, rows = drop_rows_without_pulses(table, rows, schema, [])
    unit = resolve_unit(parse_title(table.titles[schema.roles["height"]])[1], options)
    if options.ramp and re.fullmatch(".?s", normalize_unit(unit)):
        notes.append("The heights are times. Currents follow if they count from 0 A.")
    if schema.kind == "ramps":
        ramp_validation.validate_height_column(rows.heights, assignment)
        ramp_validation.validate_order(rows.heights, assignment)
    schema = replace(schema, uses_times=times is not None, unit=unit)
    return schema, replace(assignment, table=table), rows


def _is_keyword(table: RawTable, value: str, keyword: str) -> bool:
    """Whether a value of --by is `keyword`, and no column has that title."""
    return value == keyword and not find_columns_by_title(table.titles, keyword)


def _pools_everything(table: RawTable, options: Options) -> bool:
    return bool(options.by) and all(_is_keyword(table, value, _POOL) for value in options.by)


def _resolve_by_flags(
    table: RawTable, schema: TableSchema, source_titles: Sequence[str], options: Options
) -> list[tuple[str, int | None]]:
    """Return each value of --by with its column index, which is None for `--by scan`.

    The label column of a wide table comes first. A number refers to the table before stacking.
    """
    by_flags: list[tuple[str, int | None]] = []
    if schema.wide and schema.wide.label_title and not _pools_everything(table, options):
        by_flags.append((schema.wide.label_title, len(table.columns) - 1))
    for value in options.by:
        if _is_keyword(table, value, SCAN):
            by_flags.append((value, None))
        elif schema.wide and value.isdecimal():
            index = resolve_column(source_titles, "by", value)
            shared_indices = schema.wide.shared_indices
            by_flags.append(
                (
                    value,
                    shared_indices.index(index) if index in shared_indices else len(shared_indices),
                )
            )
        elif not _is_keyword(table, value, _POOL):
            by_flags.append((value, resolve_column(table.titles, "by", value)))
    return by_flags


def _infer_groups(
    assignment: RoleAssignment,
    schema: TableSchema,
    rows: CountRows,
    groups: list[Group],
    by_flags: Sequence[tuple[str, int | None]],
    notes: list[str],
) -> tuple[list[Group], list[GroupKey]]:
    """Split the groups by --by, and then by each column that distinguishes curves."""
    table, roles = assignment.table, schema.roles
    finder = CurveFinder(
        rows, schema.kind, is_scanned=schema.kind != "ramps" and "frequency" not in roles
    )
    group_keys: list[GroupKey] = []
    for value, index in by_flags:
        labels = (
            finder.find_scans(groups)
            if index is None
            else label_by_flag(table, roles, index, value)
        )
        if labels is None:
            raise InputError("--by scan: the rows do not fall into scans that each hold a curve.")
        groups = split_groups(groups, labels)
        group_keys.append(labels.key)
    if any(_is_keyword(table, value, _POOL) for value in assignment.options.by):
        return groups, group_keys

    free_indices = [index for index in range(len(table.columns)) if index not in roles.values()]
    candidates = [
        replace(labels, key=index)
        for index in free_indices
        if (labels := find_candidate_labels(table.columns[index]))
    ]
    groups, inferred_labels = finder.split_by_columns(groups, candidates, notes)
    for column in (table.columns[index] for index in free_indices if schema.kind == "ramps"):
        if column.title not in groups[0].at and (halves := label_upper_half(column)):
            finder.raise_if_drifting(groups, halves)
    return groups, group_keys + [labels.key for labels in inferred_labels]
