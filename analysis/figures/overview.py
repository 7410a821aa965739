"""Converts many curves to the scaled and labelled data of a line plot or a two-dimensional map.

A panel shows one quantity, such as the midpoint. A series is a set of points with one legend entry,
such as one polarity of one run. matplotlib and the dashboard both draw from this data.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.curves.curve_set import (
    POLARITY_NAMES,
    RUN_COORDINATE,
    Curves,
    get_polarity_sign,
)
from jjswitch.analysis.reports.scales import (
    Scale,
    build_shared_height_scales,
    build_si_scale,
    build_time_scale,
)
from jjswitch.analysis.reports.text import format_varying_settings
from jjswitch.design.model.links import Floats
from jjswitch.design.model.peaks import PEAK_NAMES
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.models import Point

from .canvas import assign_style_indices
from .layout import Layout, choose_layout

# The legend label for each quality of a point. The keys also appear in the dashboard's JSON.
QUALITY_LABELS = {
    "sound": "Measured",
    "borrowed": "Width borrowed",
    "doubtful": "Unfinished, or with a warning",
    "missing": "No estimate",
}
# The maximum number of series that one plot distinguishes.
MAX_SERIES = 10


class PointGroup(NamedTuple):
    """The points of one series that have the same quality, which is a key of `QUALITY_LABELS`."""

    series: int
    quality: str
    points: NDArray[np.int64]
    positions: Floats
    """The scaled coordinates, with a row for each point and a column for each axis."""
    values: Floats
    errors: Floats


class Panel(NamedTuple):
    """The data of one quantity, with its axis label."""

    quantity: str
    """The quantity's name, such as "midpoint", "width" or "diode efficiency"."""
    label: str
    groups: list[PointGroup]
    peak_groups: Sequence[tuple[str, PointGroup]] = ()
    """For the curves with two peaks, the same quantity of the "lower" and the "upper" one."""


class Overview(NamedTuple):
    """All the data of a line plot or a map."""

    axes: list[Scale]
    """One scale for a line plot, or the x and y scales for a map."""
    is_grid: bool
    series: list[str]
    """The legend name of each series."""
    panels: list[Panel]
    annotations: list[str]
    """Notes on what the panels omit, such as other coordinates that varied."""
    styles: Sequence[int] = ()
    """The style index of each series, from `assign_style_indices`."""
    crossovers: Sequence[PointGroup] = ()
    """The crossover temperatures, which are drawn in the panel of the escape temperatures."""


class _PositionedPoint(NamedTuple):
    """A point with the indices of its run and series, and its unscaled position on the axes."""

    run_index: int
    series_index: int
    position: tuple[float, ...]
    point: Point


def build_overview(runs: Mapping[str, Curves], against: Sequence[str] = ()) -> Overview:
    """Return the plot data of `runs`, which maps legend names to curves.

    `against` names the coordinates for the axes. Raises InputError if the runs share no axis.
    """
    curve_sets = list(runs.values())
    layout = _choose_shared_layout(runs, against)
    series_indices: dict[str, int] = {}
    signs: dict[int, int] = {}
    positioned_points, annotations = [], []
    for run_index, (name, curves) in enumerate(runs.items()):
        series_coordinates = (
            _find_series_coordinates(curves, layout) if against or curves.texts else []
        )
        points = [
            point for point in curves.points if all(name in point.at for name in layout.names)
        ]
        annotations += _describe_omissions(curves, layout, series_coordinates, points)
        for point in sorted(points, key=get_polarity_sign, reverse=True):
            name_parts = [
                name,
                curves.format_coordinates(
                    {key: point.at[key] for key in series_coordinates if key in point.at}
                ),
            ]
            name_parts.append(
                POLARITY_NAMES[get_polarity_sign(point)] if len(curves.signs) > 1 else ""
            )
            series_index = series_indices.setdefault(
                ", ".join(filter(None, name_parts)), len(series_indices)
            )
            signs[series_index] = get_polarity_sign(point)
            positioned_points.append(
                _PositionedPoint(
                    run_index, series_index, _get_position(curves, layout, point), point
                )
            )

    axes = [
        curve_sets[0].get_scale(
            name, [positioned.position[index] for positioned in positioned_points]
        )
        for index, name in enumerate(layout.names)
    ]
    if not axes:
        max_time = max((positioned.position[0] for positioned in positioned_points), default=0.0)
        axes = [build_time_scale(max_time) if curve_sets[0].is_timed else Scale("Point", "")]
    panels = [
        _build_panel(name, curve_sets, positioned_points, axes) for name in curve_sets[0].quantities
    ]
    if any(curves.asymmetries for curves in curve_sets):
        panels.append(_build_diode_panel(curve_sets, positioned_points, axes))
    distinct_positions = {
        (positioned.series_index, positioned.position) for positioned in positioned_points
    }
    if len(axes) == 2 and len(distinct_positions) < len(positioned_points):
        annotations.append("repeated points: the latest is shown")
    styles = assign_style_indices(list(signs.values()))
    annotations = list(dict.fromkeys(annotations))
    crossovers = _build_crossover_groups(curve_sets[0], positioned_points, axes)
    return Overview(
        axes, layout.is_grid, list(series_indices), panels, annotations, styles, crossovers
    )


def _choose_shared_layout(runs: Mapping[str, Curves], against: Sequence[str]) -> Layout:
    layouts = {name: choose_layout(curves, against) for name, curves in runs.items()}
    axis_labels = {
        name: " and ".join(
            runs[name].get_scale(coordinate, []).format_label() for coordinate in layout.names
        )
        or "time"
        for name, layout in layouts.items()
    }
    if len(runs) > 1 and any(len(layout.names) == 2 for layout in layouts.values()):
        raise InputError("maps cannot be drawn over each other. Name one axis with --against")
    if len(set(axis_labels.values())) > 1 or len({layout.names for layout in layouts.values()}) > 1:
        description = "; ".join(f"{name} is against {axis}" for name, axis in axis_labels.items())
        raise InputError(make_printable(f"these runs have no axis in common: {description}"))
    return next(iter(layouts.values()))


def _find_series_coordinates(curves: Curves, layout: Layout) -> list[str]:
    """Return the varying coordinates, other than the axis, whose values each get their own series.

    The result is empty for a map, or if there would be too many series or too few points in each.
    """
    other_names = [name for name in curves.varying_names if name not in layout.names]
    series_count = len(
        {(get_polarity_sign(point), *map(point.at.get, other_names)) for point in curves.points}
    )
    is_legible = len(layout.names) < 2 and series_count <= min(MAX_SERIES, len(curves.points) / 2)
    return other_names if is_legible else []


def _describe_omissions(
    curves: Curves, layout: Layout, series_coordinates: Sequence[str], drawn_points: Sequence[Point]
) -> list[str]:
    """Return annotations on the coordinates and the points that the plot does not show."""
    annotations = []
    hidden_names = [
        name
        for name in curves.varying_names
        if name not in (*layout.names, *series_coordinates, RUN_COORDINATE)
    ]
    hidden_names = [
        name for name in hidden_names if layout.names or curves.get_axis(name).parameter != "time"
    ]
    if not curves.swept_names:
        hidden_names += [key for key in format_varying_settings(curves) if key != "pulse.polarity"]
    if hidden_names:
        annotations.append(f"also varied: {', '.join(hidden_names)}")
    if omitted_count := len(curves.points) - len(drawn_points):
        annotations.append(
            f"not drawn, for lack of {' or '.join(layout.names)}: {omitted_count:,} of the points"
        )
    return annotations


def _get_position(curves: Curves, layout: Layout, point: Point) -> tuple[float, ...]:
    """Return the point's coordinates on the axes; without any, its central time or its number."""
    if layout.names:
        return tuple(point.at[name] for name in layout.names)
    return (point.began + point.instrument_time / 2 if curves.is_timed else point.point,)


def _get_quality(point: Point, quantity: str = "midpoint") -> str:
    """Return the key of `QUALITY_LABELS` for the point's value of `quantity`."""
    if np.isnan(getattr(point, quantity)):
        return "missing"
    return "sound" if point.outcome == "completed" and not point.warnings else "doubtful"


def _build_scales(quantity: str, runs: Sequence[Curves]) -> list[Scale]:
    """Return each run's scale for `quantity`. All of the scales have the same display unit."""
    values = [
        [value for point in run.points if not np.isnan(value := getattr(point, quantity))]
        for run in runs
    ]
    if unit := runs[0].quantities[quantity]:
        return [
            build_si_scale("", unit, (value for run_values in values for value in run_values))
        ] * len(runs)
    return build_shared_height_scales(values, [run.resistance for run in runs], runs[0].unit)


def _build_panel(
    quantity: str,
    runs: Sequence[Curves],
    positioned_points: Sequence[_PositionedPoint],
    axes: Sequence[Scale],
) -> Panel:
    scales, rows = _build_scales(quantity, runs), []
    for positioned in positioned_points:
        point = positioned.point
        quality = _get_quality(positioned.point, quantity)
        factor = scales[positioned.run_index].factor
        is_borrowed = quantity == "width" and point.estimate and point.estimate.width_borrowed
        if is_borrowed and quality != "missing":
            quality = "borrowed"
        if point.estimate or point.outcome != "running":
            value, error = (getattr(point, key) for key in (quantity, f"{quantity}_error"))
            rows.append((positioned, quality, value / factor, error / factor))
    return Panel(
        quantity,
        scales[0].format_label(quantity.replace("_", " ").capitalize()),
        _group_points(rows, axes),
        _build_peak_groups(quantity, scales, positioned_points, axes),
    )


def _build_peak_groups(
    quantity: str,
    scales: Sequence[Scale],
    positioned_points: Sequence[_PositionedPoint],
    axes: Sequence[Scale],
) -> list[tuple[str, PointGroup]]:
    peak_groups: list[tuple[str, PointGroup]] = []
    for index, name in enumerate(PEAK_NAMES if quantity in ("midpoint", "width") else ()):
        rows = []
        for positioned in positioned_points:
            if peaks := positioned.point.peaks:
                factor = scales[positioned.run_index].factor
                value, error = (
                    getattr(peaks[index], key) for key in (quantity, f"{quantity}_error")
                )
                rows.append((positioned, "sound", value / factor, error / factor))
        peak_groups += [(name, group) for group in _group_points(rows, axes)]
    return peak_groups


def _build_crossover_groups(
    curves: Curves, positioned_points: Sequence[_PositionedPoint], axes: Sequence[Scale]
) -> list[PointGroup]:
    if "escape_temperature" not in curves.quantities:
        return []
    (scale,) = _build_scales("escape_temperature", [curves])
    temperatures = scale(
        [dict(positioned.point)["crossover_temperature"] for positioned in positioned_points]
    )
    return _group_points(
        [
            (positioned, "sound", temperature, 0.0)
            for positioned, temperature in zip(positioned_points, temperatures, strict=True)
        ],
        axes,
    )


def _build_diode_panel(
    runs: Sequence[Curves], positioned_points: Sequence[_PositionedPoint], axes: Sequence[Scale]
) -> Panel:
    qualities = {
        (positioned.run_index, positioned.point.point): _get_quality(positioned.point)
        for positioned in positioned_points
    }
    rows = []
    for positioned in positioned_points:
        pair = runs[positioned.run_index].asymmetries.get(positioned.point.point)
        if pair and get_polarity_sign(positioned.point) > 0:
            is_reliable = all(
                qualities[positioned.run_index, point_number] == "sound"
                for point_number in pair.points
            )
            quality = "sound" if is_reliable else "doubtful"
            percents = 100 * pair.diode_efficiency, 100 * pair.diode_efficiency_error
            rows.append((positioned, quality, *percents))
    return Panel("diode efficiency", "Diode efficiency (%)", _group_points(rows, axes))


def _group_points(
    rows: Sequence[tuple[_PositionedPoint, str, float, float]], axes: Sequence[Scale]
) -> list[PointGroup]:
    """Group `rows` of (point, quality, value, error) by series and quality."""
    rows_by_key = defaultdict(list)
    for positioned, quality, value, error in rows:
        rows_by_key[positioned.series_index, quality].append(
            (positioned.point.point, value, error, *positioned.position)
        )
    factors, point_groups = [axis.factor for axis in axes], []
    for series, quality in sorted(
        rows_by_key, key=lambda key: (list(QUALITY_LABELS).index(key[1]), key[0])
    ):
        table = np.array(rows_by_key[series, quality], dtype=float)
        points, positions = table[:, 0].astype(np.int64), table[:, 3:] / factors
        point_groups.append(
            PointGroup(series, quality, points, positions, table[:, 1], table[:, 2])
        )
    return point_groups


class Layer(NamedTuple):
    """The map of one quantity in one polarity. Its arrays have a row for each position."""

    quantity: str
    label: str
    series: str
    limits: tuple[float, float]
    """The range of the colour scale, which both polarities share."""
    points: NDArray[np.int64]
    positions: Floats
    values: Floats
    qualities: NDArray[np.str_]


def build_layers(overview: Overview) -> list[Layer]:
    """Return a map's layers. The diode efficiency's error gets one: maps have no error bars."""
    panels, layers = list(overview.panels), []
    if panels[-1].quantity == "diode efficiency":
        errors = [group._replace(values=group.errors) for group in panels[-1].groups]
        panels.append(Panel("diode efficiency error", "Efficiency error (%)", errors))
    for panel in panels:
        is_borrowed = any(group.quality == "borrowed" for group in panel.groups)
        label = f"{panel.label}, partly borrowed" if is_borrowed else panel.label
        for series in sorted({group.series for group in panel.groups}):
            name = "" if panel.quantity.startswith("diode efficiency") else overview.series[series]
            series_groups = [group for group in panel.groups if group.series == series]
            layers.append(
                Layer(
                    panel.quantity,
                    label,
                    name,
                    _compute_colour_limits(panel),
                    *_select_latest_points(series_groups),
                )
            )
    return layers


def _compute_colour_limits(panel: Panel) -> tuple[float, float]:
    values = np.concatenate([group.values for group in panel.groups])
    if not len(values := values[np.isfinite(values)]):
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    # The limits are symmetric, so that an efficiency of zero gets the neutral colour.
    if panel.quantity == "diode efficiency":
        low, high = min(low, -high), max(-low, high)
    margin = 0 if low < high else abs(low) / 10 or 1
    return low - margin, high + margin


def _select_latest_points(
    groups: list[PointGroup],
) -> tuple[NDArray[np.int64], Floats, Floats, NDArray[np.str_]]:
    """Return the point numbers, positions, values and qualities, with one point per position.

    That point is the latest one with an estimate, or the latest one if none has an estimate.
    """
    points = np.concatenate([group.points for group in groups])
    positions = np.concatenate([group.positions for group in groups])
    values = np.concatenate([group.values for group in groups])
    qualities = np.concatenate([np.full(len(group.points), group.quality) for group in groups])
    order = np.lexsort((-points, np.isnan(values)))
    selected_indices = order[np.unique(positions[order], axis=0, return_index=True)[1]]
    return (
        points[selected_indices],
        positions[selected_indices],
        values[selected_indices],
        qualities[selected_indices],
    )


class Cells(NamedTuple):
    """The columns or the rows of a grid, in scaled coordinates."""

    centres: Floats
    edges: Floats


def compute_cells(layers: list[Layer], axis: int, *, is_log: bool) -> Cells:
    """Return the columns (`axis` 0) or the rows (`axis` 1) of the grid of `layers`."""
    centres = np.unique(np.concatenate([layer.positions[:, axis] for layer in layers]))
    transformed_centres = np.log(centres) if is_log else centres
    if len(transformed_centres) == 1:
        edges = transformed_centres + np.array([-0.5, 0.5]) * (abs(transformed_centres[0]) or 1.0)
    else:
        padded = np.concatenate(
            [
                [2 * transformed_centres[0] - transformed_centres[1]],
                transformed_centres,
                [2 * transformed_centres[-1] - transformed_centres[-2]],
            ]
        )
        edges = (padded[1:] + padded[:-1]) / 2
    return Cells(centres, np.exp(edges) if is_log else edges)


def arrange_on_grid(
    layer: Layer, values: NDArray[np.generic], columns: Cells, rows: Cells
) -> Floats:
    """Return `values`, one per position of `layer`, as a 2-D array with NaN in empty cells."""
    grid = np.full((len(rows.centres), len(columns.centres)), np.nan)
    x, y = layer.positions.T
    grid[np.searchsorted(rows.centres, y), np.searchsorted(columns.centres, x)] = values
    return grid
