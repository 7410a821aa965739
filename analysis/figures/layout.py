"""Chooses the coordinates for the axes of a line plot or a two-dimensional map of many curves."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from math import prod
from typing import NamedTuple

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.errors import InputError, make_printable

TIME = "time"
"""The value of `--against` that selects time as the axis."""

# Points form a grid if they fill at least this fraction of its cells. A map that was interrupted in
# its second row still fills half.
_MIN_GRID_FILL_FRACTION = 0.4
# The maximum number of coordinates whose combinations are tested for a grid.
_MAX_GRID_CANDIDATES = 6


class Layout(NamedTuple):
    names: tuple[str, ...] = ()
    """The axes' coordinates: one for a line plot, x and y for a map, or none to use time."""
    is_grid: bool = False
    """Whether a map's points lie in rows and columns, rather than being scattered."""


def choose_layout(curves: Curves, against: Sequence[str] = ()) -> Layout:
    """Return the layout for `curves`. If `against` names coordinates, those are used."""
    if against:
        return _build_requested_layout(curves, against)
    if curves.swept_names:
        names = [
            name for name in curves.swept_names if name in curves.varying_names
        ] or curves.swept_names[-1:]
        if len(names) == 1 and curves.get_axis(names[0]).parameter == "time":
            return Layout()
        return Layout(tuple(reversed(names)), len(names) == 2)
    if text_names := [name for name in curves.varying_names if name in curves.texts]:
        # A map would hide the error bars, and text values have no order for its axis.
        numeric_names = [name for name in _get_common_coordinates(curves) if name not in text_names]
        return Layout(
            (max(numeric_names or text_names, key=lambda name: len(set(curves.get_values(name)))),)
        )
    if grid_coordinates := find_grid_names(curves):
        # A map of a grid with three dimensions would hide most of its points.
        return (
            Layout(tuple(reversed(grid_coordinates)), True)
            if len(grid_coordinates) == 2
            else Layout()
        )
    names = sorted(
        _get_common_coordinates(curves), key=lambda name: -len(set(curves.get_values(name)))
    )
    stepped_names = [
        name for name in _get_common_coordinates(curves) if _is_stepped(curves.get_values(name))
    ]
    return Layout(tuple(stepped_names[:1] or names[:2]))


def find_grid_names(curves: Curves) -> list[str]:
    """Return the coordinates that span a grid, slowest-changing first; [] if there is no grid.

    A thermometer's reading, or a coordinate that depends on another, is not an axis of the grid.
    """
    value_counts = {
        name: len(set(curves.get_values(name))) for name in _get_common_coordinates(curves)
    }
    candidates = sorted(value_counts, key=value_counts.__getitem__)[:_MAX_GRID_CANDIDATES]
    best_names: Sequence[str] = ()
    max_position_count = 0
    for names in (*combinations(candidates, 2), *combinations(candidates, 3)):
        sizes = [value_counts[name] for name in names]
        position_count = _count_positions(curves, names)
        if position_count > max(
            max_position_count, *sizes
        ) and position_count >= _MIN_GRID_FILL_FRACTION * prod(sizes):
            best_names, max_position_count = names, position_count
    return sorted(best_names, key=lambda name: len(_compute_nonzero_steps(curves.get_values(name))))


def _build_requested_layout(curves: Curves, names: Sequence[str]) -> Layout:
    """Return the layout for the `names` that `--against` gave. Raises InputError if invalid."""
    if list(names) == [TIME] and TIME not in curves.coordinate_names:
        return Layout()
    if len(names) > 2 or len(set(names) - {POLARITY}) < len(names) == 2:
        raise InputError("--against takes one coordinate, or for a map two besides the polarity")
    for name in names:
        if name not in curves.coordinate_names:
            advice = (
                f"Use {', '.join(map(repr, curves.coordinate_names))}"
                if curves.coordinate_names
                else "There is none"
            )
            raise InputError(
                make_printable(f"--against: {name!r:.60} is not a coordinate. {advice}")
            )
    cell_count = prod(len(set(curves.get_values(name))) for name in names)
    return Layout(
        tuple(names),
        len(names) == 2 and _count_positions(curves, names) >= _MIN_GRID_FILL_FRACTION * cell_count,
    )


def _get_common_coordinates(curves: Curves) -> list[str]:
    """Return the names of the varying coordinates that more than half of the points have."""
    return [
        name
        for name in curves.varying_names
        if 2 * len(curves.get_values(name)) > len(curves.points)
    ]


def _count_positions(curves: Curves, names: Sequence[str]) -> int:
    """Return the number of distinct positions among the points that have all of `names`."""
    positions = {tuple(map(point.at.get, names)) for point in curves.points}
    return sum(None not in position for position in positions)


def _compute_nonzero_steps(values: Sequence[float]) -> list[float]:
    return [after - before for before, after in pairwise(values) if after != before]


def _is_stepped(values: Sequence[float]) -> bool:
    """Return whether `values` look like a sweep's setpoints.

    They must reverse direction at most once, and have at most two points per step on average.
    """
    steps = _compute_nonzero_steps(values)
    reversal_count = sum((first > 0) != (second > 0) for first, second in pairwise(steps))
    return reversal_count <= 1 and 2 * (len(steps) + 1) >= len(values)
