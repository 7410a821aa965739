"""Finds the rows at the end of a table that an interrupted program never measured."""

import numpy as np

from jjswitch.analysis.tables.formats import Column

from .roles import RoleAssignment


def count_measured_rows(assignment: RoleAssignment) -> int | None:
    """Return the number of rows before the unmeasured ones, or None if all were measured."""
    roles, row_count = assignment.roles, len(assignment.table)
    count_columns = [assignment[role] for role in roles if role not in ("height", "time")]
    result = next(
        assignment[role] for role in ("switches", "probability", "height") if role in roles
    )
    if not result.is_last_missing():
        return (
            _count_rows_before_zeros(assignment["height"], count_columns)
            if assignment.options.ramp
            else None
        )
    measured_count = row_count - int(result.find_missing()[::-1].argmin())
    # One empty cell is a typo. A program writes NaN, or leaves all counts of a row empty.
    has_other_counts = not all(column.is_last_missing() for column in count_columns)
    if measured_count == row_count - 1 and result.is_last_empty() and has_other_counts:
        return None
    if not count_columns:
        # At the end of a sorted list, rows without a height are ramps that never switched.
        steps = np.diff(result.take_first(measured_count).to_numbers_or_nan())
        if np.isnan(steps).any() or (steps >= 0).all() or (steps <= 0).all():
            return None
    return measured_count if measured_count < row_count else None


def _count_rows_before_zeros(heights: Column, count_columns: list[Column]) -> int | None:
    """A preallocated array of ramps ends in rows of exact zeros. No ramp switches at exactly 0."""
    is_zero = heights.to_numbers_or_nan() == 0
    if not is_zero[-1]:
        return None
    for column in count_columns:
        is_zero &= column.to_numbers_or_nan() == 0
    zero_count = int(is_zero[::-1].argmin())
    # A histogram may have one empty bin at 0.
    return len(heights) - zero_count if zero_count > bool(count_columns) else None
