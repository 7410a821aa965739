"""Rejects a table of pulses whose values indicate another kind of table, or swapped columns."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.tables.curve_builder.pulse_rows import read_counts, require_pulses
from jjswitch.analysis.tables.formats import Column
from jjswitch.analysis.tables.messages import COLUMN_FLAGS_ADVICE, build_line_error
from jjswitch.analysis.tables.patterns import is_peaked
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.records.errors import InputError

from .roles import RoleAssignment


def validate_columns(columns: Mapping[str, Column], repeats: int | None, notes: list[str]) -> None:
    """Reject a normalised histogram of ramps, and per cent in the column of switches."""
    heights = columns["height"].to_numbers()
    column = columns["probability" if "probability" in columns else "switches"]
    if "probability" in columns or not column.is_whole():
        _raise_if_histogram(column.to_numbers(), heights, (1, 100))
    elif ("pulses" in columns or repeats) and not {"non-switches", "frequency"} & set(columns):
        switches, pulses = read_counts(column), require_pulses(columns, repeats)
        _raise_if_histogram(switches / pulses.max(initial=1), heights, (1,))
        _raise_if_percent(column, switches, pulses, notes)


def validate_rows(rows: CountRows, assignment: RoleAssignment, notes: list[str]) -> None:
    """Reject columns in the wrong roles, and an unlabelled row of totals."""
    if "frequency" not in assignment and not assignment.options.repeats:
        _raise_if_wrong_columns(rows, assignment)
    _validate_last_row(rows, assignment.table.row_noun, notes)


def _raise_if_histogram(
    fractions: NDArray[np.float64], heights: NDArray[np.float64], totals: tuple[int, ...]
) -> None:
    order = heights.argsort()
    if not is_peaked(fractions[order]) or max(fractions[order[[0, -1]]]) > fractions.max() / 2:
        return
    sums = {f"sum to {total}": fractions.sum() / total for total in totals}
    sums["have an area of 1"] = fractions.sum() * np.median(np.diff(heights[order]))
    if description := next(
        (description for description, value in sums.items() if abs(value - 1) < 0.03), None
    ):
        raise InputError(
            f"the fractions that switched rise and fall again, and {description}, so this is a "
            "histogram of ramps. Add --ramp, and give the number of ramps with --repeats N."
        )


def _raise_if_percent(
    column: Column, switches: NDArray[np.int64], pulses: NDArray[np.int64], notes: list[str]
) -> None:
    """Counts do not level off at exactly 100, unless that is the number of pulses."""
    is_hundred = (switches == 100) & (pulses != 100)
    if switches.max() != 100 or not is_hundred.any():
        return
    problem = "so the column may hold per cent. If it does, name it with --probability."
    if is_hundred.sum() > 1 or pulses[is_hundred][0] < 100:
        column.raise_if_any(
            is_hundred, f"is the largest value, but not the number of pulses, {problem}"
        )
    notes.append(f"The switches end at exactly 100, {problem}")


def _raise_if_wrong_columns(rows: CountRows, assignment: RoleAssignment) -> None:
    """Other tables can pass every check of a row, such as shots with a running number."""
    heights, pulses, switches = rows.heights, rows.pulses, rows.switches
    if len(heights) < 3:
        return
    by_position = assignment.is_by_position
    look_like_shots = switches.max() <= 1 < pulses.max() and "pulses" not in assignment.fixed_roles
    if look_like_shots and (by_position or (np.diff(pulses) == 1).all()):
        raise InputError(
            "the switches are all 0 or 1, so the column taken for the pulses may hold something "
            f"else. {COLUMN_FLAGS_ADVICE} For single shots, name only the height and the switches."
        )
    if by_position and heights.min() == heights.max():
        raise InputError(f"there is no header, and column 1 never changes. {COLUMN_FLAGS_ADVICE}")
    if by_position and (heights[0], pulses[0], switches[0]) == (0, 1, 1):
        raise build_line_error(
            rows.lines[0],
            "0 and 1 may be a row, or the column numbers that pandas writes as a header. "
            "Remove the line, or put a header above it.",
            assignment.table.row_noun,
        )


def _validate_last_row(rows: CountRows, row_noun: str, notes: list[str]) -> None:
    """Detect a last row that holds the sums of the rows above it."""
    sums = [
        np.isclose(column[-1], column[:-1].sum(dtype=float), rtol=1e-6, atol=0)
        for column in (rows.pulses, rows.switches, rows.heights)
    ]
    if len(rows) > 2 and all(sums):
        raise build_line_error(
            rows.lines[-1], "this row is the sum of the rows above it. Remove it.", row_noun
        )
    if len(rows) > 2 and all(sums[:2]):
        notes.append(
            f"The counts on {row_noun} {rows.lines[-1]} are the sums of those above. "
            "It was read as data; remove it if it is a row of totals."
        )
