"""Predicates on a column's values: a grid, a sweep, a row counter or a histogram's peak."""

import numpy as np

from jjswitch.design.model.links import Floats

_GRID_SAMPLE_SIZE = 200  # rows
_MIN_ROW_COUNT = 30  # fewer rows cannot distinguish bins from a list of ramps


def is_grid(values: Floats, use_all_values: bool = False) -> bool:
    """Whether the first values, or all, mostly rise or fall in even steps."""
    steps = np.diff(values[np.isfinite(values)][: None if use_all_values else _GRID_SAMPLE_SIZE])
    if len(steps) < 5 or not (median_step := np.median(steps)):
        return False
    return bool(np.mean(np.abs(steps / median_step - 1) < 0.1) > 0.8)


def is_swept(values: Floats) -> bool:
    """Whether over 80 % of consecutive changes have the same sign; 33 % do in random order."""
    for stride in (1, 4):  # noise may hide a single step
        directions = np.sign(np.diff(values[::stride]))
        directions = directions[np.abs(directions) > 0]
        if len(directions) > 4 * stride and np.mean(directions[1:] == directions[:-1]) > 0.8:
            return True
    return False


def are_bins(values: Floats) -> bool:
    """Whether the values are in order, or fill a grid evenly. A list of ramps does neither."""
    finite_values = values[np.isfinite(values)]
    distinct, occurrence_counts = np.unique(finite_values, return_counts=True)
    if (
        len(finite_values) < _MIN_ROW_COUNT
        or len(distinct) < 2
        or is_swept(finite_values)
        or is_grid(finite_values)
    ):
        return True
    is_filled = np.diff(distinct).min() * len(distinct) > np.ptp(distinct) / 5
    return bool(is_filled and np.median(occurrence_counts) == occurrence_counts.max())


def is_running_number(values: Floats) -> bool:
    """Whether the values count the rows, or blocks of them."""
    steps = np.diff(values)
    counts_blocks = np.isin(steps, (0, 1)).all() and steps.any() and values.max() > 1
    return len(steps) > 0 and bool(counts_blocks or np.mean(steps == 1) > 0.8)


def is_peaked(values: Floats) -> bool:
    """Whether the values rise from near zero and fall again, as a histogram's counts do."""
    values = values[np.isfinite(values)]
    if len(values) < 5 or not 0 <= values.min() < values.max():
        return False
    # Unlike failed readings in a list of ramps, the low values are adjacent.
    is_smooth = np.mean(np.diff(values) ** 2) < 1.6 * values.var()
    tail_level = min(values[:2].max(), values[-2:].max())
    return bool(
        is_smooth and tail_level < values.max() / 4 and 0 < values.argmax() < len(values) - 1
    )
