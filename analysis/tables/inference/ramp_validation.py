"""Refuses a curve of ramps whose numbers look like those of another kind of table.

Titles can mislead: an oscilloscope calls a histogram's counts "Ampl". Each refusal names the flags
for every reading that the numbers allow.
"""

import numpy as np

from jjswitch.analysis.tables.messages import describe_columns, quote_text
from jjswitch.analysis.tables.patterns import is_grid, is_peaked, is_swept
from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.titles import rank_title
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError

from .roles import RoleAssignment

_MIN_ROW_COUNT = 10  # rows, for any pattern to count
_SAMPLE_SIZE = 2000  # rows
# In standard errors of the skewness. That of switching currents is about -1, and of noise 0.
_SKEWED, _SYMMETRIC = -3.5, -2.0


def validate_order(heights: Floats, assignment: RoleAssignment) -> None:
    """Reject heights in even steps. Switching heights are scattered or sorted, never swept."""
    if "switches" in assignment:
        return
    finite_heights = heights[np.isfinite(heights)]
    steps = np.abs(np.diff(finite_heights))
    # Sorted lists, one for each curve, jump back like sweeps, but their steps are uneven.
    is_steady = (
        len(steps) >= 3 * _MIN_ROW_COUNT and np.quantile(steps, 0.2) > np.median(steps) / 2.5
    )
    is_even = len(finite_heights) >= _MIN_ROW_COUNT and is_grid(
        np.sort(finite_heights), use_all_values=True
    )
    if is_grid(finite_heights) or is_even or (is_steady and is_swept(finite_heights)):
        raise InputError(
            "the heights rise or fall in even steps, like the bins of a histogram. "
            "Name the column of its counts with --switches. If these are raw sweeps, name the "
            "junction's voltage with --voltage, or give --wide if each sweep has its own column."
        )


def validate_list(heights: Floats, assignment: RoleAssignment) -> None:
    """Reject heights that form a peak like a histogram's counts.

    --height overrides this, unless they are integers.
    """
    is_whole = not (heights[np.isfinite(heights)] % 1).any()
    if not is_peaked(heights) or ("height" in assignment.fixed_roles and not is_whole):
        return
    grid_indices = [
        i
        for i, column in enumerate(assignment.table.columns)
        if is_grid(column.to_numbers_or_nan())
    ]
    advice = "it needs a column of bins for --height, and one of counts for --switches"
    if len(grid_indices) == 1:
        advice = f"give --height {grid_indices[0] + 1} --switches {assignment.roles['height'] + 1}"
    raise InputError(
        f"{quote_text(assignment['height'].title)} rises from near 0 and falls again, like the "
        f"counts of a histogram. If it is one, {advice}. Raw sweeps need --height and --voltage."
        + " If ramps did switch at these heights, name them with --height."
        * (not is_whole)
    )


def validate_height_column(heights: Floats, assignment: RoleAssignment) -> None:
    """Reject a generic title such as "bias" if another column has the skewness of switching."""
    if (
        "height" in assignment.fixed_roles
        or rank_title(assignment["height"].title, "switching height") is not None
    ):
        return
    if _compute_skewness(heights[:_SAMPLE_SIZE]) < _SYMMETRIC:
        return
    for index, column in enumerate(assignment.table.columns):
        if index in assignment.roles.values():
            continue
        values = column.take_first(_SAMPLE_SIZE).to_numbers_or_nan()
        is_scattered = len(np.unique(values)) > _MIN_ROW_COUNT and not is_swept(values)
        if is_scattered and _compute_skewness(values) < _SKEWED:
            raise InputError(
                f"{quote_text(assignment['height'].title)} has the title of the heights, but "
                f"{quote_text(column.title)} is distributed like them. "
                f"{describe_columns(assignment.table.titles)} Name the heights at which the ramps "
                "switched with --height."
            )


def validate_histogram(rows: CountRows, row_noun: str) -> None:
    """Reject counts that do not start near 0, or that level off like cumulative sums."""
    counts = rows.switches[rows.heights.argsort()]
    if len(np.unique(rows.heights)) < max(_MIN_ROW_COUNT, len(rows)):
        return
    is_cumulative = (np.diff(counts) >= 0).all() and counts[-3] == counts[-1] >= _MIN_ROW_COUNT
    if is_cumulative or counts[:3].min() > max(counts.max() / 2, _MIN_ROW_COUNT):
        raise InputError(
            f"the counts from {row_noun} {rows.lines[0]} on do not rise from near 0 and fall "
            "again, as a histogram's do. If they are running sums, give their differences. If "
            "they are switches out of a number of pulses, leave out --ramp. If they are the "
            "heights at which ramps switched, name them with --height."
        )


def _compute_skewness(values: Floats) -> float:
    """Return the skewness of the magnitudes in standard errors, without failed readings."""
    magnitudes = np.abs(values[np.isfinite(values)])
    if len(magnitudes) < _MIN_ROW_COUNT:
        return 0.0
    low, high = np.quantile(magnitudes, [0.1, 0.9])
    magnitudes = magnitudes[np.abs(magnitudes - (low + high) / 2) <= 2 * (high - low)]
    if not np.ptp(magnitudes):
        return 0.0
    return float(
        np.mean(((magnitudes - magnitudes.mean()) / magnitudes.std()) ** 3)
        * np.sqrt(len(magnitudes) / 6)
    )
