"""Recognises a wide table, which has a column for each curve or sweep."""

import re
from collections.abc import Mapping

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.formats import Column, RawTable
from jjswitch.analysis.tables.messages import describe_columns
from jjswitch.analysis.tables.patterns import is_grid, is_running_number, is_swept
from jjswitch.analysis.tables.schema import WideLayout
from jjswitch.analysis.tables.titles import (
    CurveTitles,
    append_unit,
    find_columns_by_role,
    find_curve_titles,
    find_signal_columns,
    parse_title,
    rank_title,
    resolve_column,
)
from jjswitch.records.errors import InputError


def infer_wide_layout(
    table: RawTable, fixed_roles: Mapping[str, int], options: Options, notes: list[str]
) -> WideLayout | None:
    """Return None if the table does not have a column for each curve or sweep."""
    curve_titles = find_curve_titles(table.titles)
    if not curve_titles and options.wide:
        curve_titles = _select_all_columns(table, fixed_roles, options, notes)
    if not curve_titles or not (
        role := _infer_stacked_role(table, curve_titles, fixed_roles, options)
    ):
        return None
    labels = curve_titles.labels
    # Beside shared heights, every row counts. A list of ramps ends at its last value.
    row_counts = dict.fromkeys(labels, len(table))
    if role == "height":
        row_counts = {
            index: count for index in labels if (count := _count_values(table.columns[index]))
        }
        if not row_counts:
            raise InputError("no row has a height.")
    are_sweeps = role == "voltage" and curve_titles.name == "column"
    return WideLayout(
        role=role,
        value_title=curve_titles.stem or role,
        label_title=None if are_sweeps else curve_titles.name,
        labels=labels,
        row_counts=row_counts,
        shared_indices=tuple(index for index in range(len(table.titles)) if index not in labels),
    )


def _count_values(column: Column) -> int:
    """Return the number of rows before the padding, which is missing values or exact zeros."""
    is_padding = column.find_missing() | (column.to_numbers_or_nan() == 0)
    return 0 if is_padding.all() else len(column) - int(is_padding[::-1].argmin())


def _infer_stacked_role(
    table: RawTable, curve_titles: CurveTitles, fixed_roles: Mapping[str, int], options: Options
) -> str | None:
    """Return the role of the curves' columns.

    It is None if a flag selects one of them, or if the other columns are a complete table.
    """
    shared_titles = [
        "" if i in curve_titles.labels else title for i, title in enumerate(table.titles)
    ]
    if set(fixed_roles.values()) & set(curve_titles.labels) or {"switches", "probability"} & set(
        fixed_roles
    ):
        return None
    if not options.ramp:
        if (
            find_columns_by_role(shared_titles, "switches")
            or find_columns_by_role(shared_titles, "probability")
            or not any(shared_titles)
        ):
            return None
        return "switches" if rank_title(curve_titles.stem, "probability") is None else "probability"
    heights = (
        [fixed_roles["height"]]
        if "height" in fixed_roles
        else find_columns_by_role(shared_titles, "ramp height")
    )
    if not heights or (
        "height" not in fixed_roles
        and find_columns_by_role([curve_titles.stem], "switching height")
    ):
        return "height"
    values = table.columns[heights[0]].to_numbers_or_nan()
    if find_signal_columns([curve_titles.stem], "V") and is_swept(values):
        return "voltage"
    return (
        "switches"
        if is_grid(values) and not find_columns_by_role(shared_titles, "ramp switches")
        else None
    )


def _select_all_columns(
    table: RawTable, fixed_roles: Mapping[str, int], options: Options, notes: list[str]
) -> CurveTitles:
    """For --wide: return every column except those that flags name, times and counters."""
    titles, by_values = table.titles, set(options.by) - {"none", "scan"}
    flagged_indices = {
        *fixed_roles.values(),
        *(resolve_column(titles, "by", name) for name in by_values),
    }
    labels = {
        index: column.title
        for index, column in enumerate(table.columns)
        if index not in flagged_indices
        and rank_title(column.title, "time") is None
        and not _is_counter(column)
    }
    units, row_count = {parse_title(label_text)[1] for label_text in labels.values()}, len(table)
    if len(units) != 1 or not len(set(labels.values())) == len(labels) <= row_count:
        raise InputError(
            "--wide needs one unit, different titles, and more rows than curves. If each row is a "
            f"curve, save the table transposed. {describe_columns(titles)}"
        )
    if not any(titles):
        notes.append("There are no titles, so the first row was read as data.")
    are_voltages = all(
        find_signal_columns([re.sub(r"[\d_]", "", title)], "V") for title in labels.values()
    )
    return CurveTitles(
        "column", labels, append_unit("V" if are_voltages else "values", units.pop())
    )


def _is_counter(column: Column) -> bool:
    values = column.to_numbers_or_nan()
    return is_running_number(values) or is_grid(values)
