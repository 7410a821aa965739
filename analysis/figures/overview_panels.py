"""Draws the midpoints, widths and diode efficiencies of many curves, as lines or as maps."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.reports.scales import Scale
from jjswitch.records.errors import make_printable
from jjswitch.records.models import MeasuredCurve

from .canvas import (
    BLACK,
    GREY,
    MARKER_STYLE,
    RED,
    TWO_COLUMN_INCHES,
    ResultFigure,
    create_figure,
    create_legend_marker,
    draw_centred_message,
    get_series_style,
)
from .overview import (
    QUALITY_LABELS,
    Layer,
    Overview,
    PointGroup,
    arrange_on_grid,
    build_layers,
    build_overview,
    compute_cells,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_OPEN_SQUARE_STYLE: dict[str, Any] = {"marker": "s", "markerfacecolor": "white"}
_CROSS_STYLE: dict[str, Any] = {"marker": "x", "color": RED, "markersize": 4}
_PEAK_MARKERS = {"lower": "v", "upper": "^"}
_COLOUR_MAPS = {"midpoint": "viridis", "diode efficiency": "RdBu_r"}
# A group of more points than this is drawn with small markers and pale error bars.
_MAX_FULL_SIZE_POINTS = 150
# A group of more points than this is rasterised, which keeps PDF and SVG files small.
_MAX_VECTOR_POINTS = 2000
_MAX_TEXT_TICKS = 25


def plot_curves(
    curves: Curves | Mapping[str, Curves],
    title: str,
    annotations: Sequence[str] = (),
    against: Sequence[str] = (),
) -> ResultFigure:
    """Return a line plot or a map of the curves' midpoints, widths and diode efficiencies.

    `curves` may map legend names to several runs. `annotations` are shown under the title, and
    `against` names the coordinates for the axes.
    """
    runs = {"": curves} if isinstance(curves, Curves) else curves
    overview, (first_run, *other_runs) = build_overview(runs, against), runs.values()
    if first_run.points and not other_runs:
        constant_coordinates = {
            name: value
            for name, value in first_run.points[0].at.items()
            if set(first_run.get_values(name)) == {value}
        }
        annotations = [
            *filter(None, [first_run.format_coordinates(constant_coordinates)]),
            *annotations,
        ]
    is_map, series_count = len(overview.axes) == 2, len(overview.series)
    size = {"height": 1.3 + len(overview.panels) + (0.14 * series_count if series_count > 2 else 0)}
    if is_map:
        size = {"width": TWO_COLUMN_INCHES, "height": 3.9} if series_count > 1 else {"height": 4.4}
    with create_figure(title, [*annotations, *overview.annotations], **size) as figure:
        draw = _draw_maps if is_map and overview.panels[0].groups else _draw_lines
        if entries := draw(figure, overview):
            column_count = 2 if max(map(len, entries)) < 30 and len(entries) > 1 else 1
            labels = [fill(name, 52, max_lines=2) for name in entries]
            figure.legend(entries.values(), labels, loc="outside lower center", ncols=column_count)
    return figure


def build_warning_annotations(curves: Sequence[MeasuredCurve]) -> list[str]:
    """Return one figure annotation that lists the curves' warning codes, or [] if none."""
    codes = dict.fromkeys(warning.code for curve in curves for warning in curve.warnings)
    return [f"warnings: {', '.join(codes)}"] if codes else []


def _draw_lines(figure: ResultFigure, overview: Overview) -> dict[str, Any]:
    """Draw one panel per quantity against a shared x axis, and return the legend's entries."""
    height_ratios = [3, 2, 2][: len(overview.panels)]
    panels = figure.subplots(len(height_ratios), sharex=True, height_ratios=height_ratios)
    is_single_series = len(overview.series) < 2
    series_styles = zip(overview.series, overview.styles, strict=True)
    entries = {
        name: create_legend_marker(get_series_style(style_index))
        for name, style_index in series_styles
        if name
    }
    for axes, panel in zip(panels, overview.panels, strict=True):
        axes.set_ylabel(panel.label)
        if panel.quantity == "diode efficiency":
            axes.axhline(0, color=GREY, linewidth=0.6)
        has_one_series = len({group.series for group in panel.groups}) == 1
        for group in panel.groups:
            style = get_series_style(overview.styles[group.series])
            if panel.quantity == "diode efficiency" and has_one_series:
                style = {"color": BLACK, "marker": "o"}
            style |= {
                "borrowed": {"color": GREY, "markerfacecolor": "white", "zorder": 1},
                "doubtful": _OPEN_SQUARE_STYLE | ({"color": RED} if is_single_series else {}),
                "missing": _CROSS_STYLE,
            }.get(group.quality, {})
            if group.quality != "missing":
                _draw_marks(axes, group, style)
            elif axes is panels[0]:
                x, x_axis_transform = group.positions[:, 0], axes.get_xaxis_transform()
                axes.plot(
                    x, np.full(len(x), 0.04), transform=x_axis_transform, **MARKER_STYLE | style
                )
            if group.quality != "sound":
                legend_colour = (
                    {"color": BLACK} if group.quality == "doubtful" and not is_single_series else {}
                )
                entries.setdefault(
                    QUALITY_LABELS[group.quality], create_legend_marker(style | legend_colour)
                )
        for name, group in panel.peak_groups:
            style = get_series_style(overview.styles[group.series]) | {
                "marker": _PEAK_MARKERS[name]
            }
            _draw_marks(axes, group, style)
            entries.setdefault(f"{name.capitalize()} peak", create_legend_marker(style))
    for group in overview.crossovers:
        crossover_style: dict[str, Any] = {"marker": "_", "color": BLACK, "markersize": 4}
        panels[1].plot(group.positions[:, 0], group.values, **MARKER_STYLE | crossover_style)
        entries["Crossover"] = create_legend_marker(crossover_style, 4)
    if not any(group.quality != "missing" for group in overview.panels[0].groups):
        draw_centred_message(panels[0], "No estimate" if overview.panels[0].groups else "No data")
    panels[-1].set_xlabel(fill(overview.axes[0].format_label(), 44))
    _set_ticks(panels[-1], "x", overview.axes[0])
    figure.align_ylabels()
    return entries


def _draw_marks(axes: "Axes", group: PointGroup, style: dict[str, Any]) -> None:
    point_count = len(group.points)
    dense_style: dict[str, Any] = (
        {"markersize": 1, "ecolor": "#cccccc"} if point_count > _MAX_FULL_SIZE_POINTS else {}
    )
    axes.errorbar(
        group.positions[:, 0],
        group.values,
        group.errors,
        elinewidth=0.6,
        rasterized=point_count > _MAX_VECTOR_POINTS,
        **MARKER_STYLE | style | dense_style,
    )


def _draw_maps(figure: ResultFigure, overview: Overview) -> dict[str, Any]:
    """Draw a map for each quantity and polarity, and return the legend's entries."""
    layers, (x, y) = build_layers(overview), overview.axes
    first_quantity, second_quantity = (panel.quantity for panel in overview.panels[:2])
    row_quantities = (
        (first_quantity, "diode efficiency"),
        (second_quantity, "diode efficiency error"),
    )
    rows = [[layer for layer in layers if layer.quantity in row] for row in row_quantities]
    axes_grid = figure.subplots(2, len(rows[0]), sharex=True, sharey=True, squeeze=False)
    entries: dict[str, Any] = {}
    for panels, row in zip(axes_grid, rows, strict=True):
        for column, (axes, layer) in enumerate(zip(panels, row, strict=True)):
            image = _draw_layer(axes, layer, layers, overview)
            axes.set_title(layer.series.capitalize() if row is rows[0] else "")
            if layer.quantity not in (later_layer.quantity for later_layer in row[column + 1 :]):
                figure.colorbar(image, ax=axes, label=layer.label, pad=0.03, aspect=16)
            entries |= _mark_unreliable_points(axes, layer)
        panels[0].set_ylabel(fill(y.format_label(), 28))
    for axes in axes_grid[1]:
        axes.set_xlabel(fill(x.format_label(), 30))
    for axis_index, axis_name in enumerate("xy"):
        positions = np.unique(np.concatenate([layer.positions[:, axis_index] for layer in layers]))
        _set_ticks(axes_grid[1, 0], axis_name, overview.axes[axis_index], positions.tolist())
    return entries


def _draw_layer(axes: "Axes", layer: Layer, layers: list[Layer], overview: Overview) -> Any:
    """Draw one map as grid cells or scattered points, and return the artist for its colour bar."""
    colour_options: dict[str, Any] = {"vmin": layer.limits[0], "vmax": layer.limits[1]}
    colour_options["cmap"] = _COLOUR_MAPS.get(layer.quantity, "cividis")
    if not overview.is_grid:
        marker_area = np.clip(3000 / len(layer.values), 2, 30)
        x, y = layer.positions.T
        return axes.scatter(
            x, y, marker_area, layer.values, edgecolors=GREY, linewidths=0.2, **colour_options
        )
    columns, rows = (
        compute_cells(layers, index, is_log=scale.is_log)
        for index, scale in enumerate(overview.axes)
    )
    values = arrange_on_grid(layer, layer.values, columns, rows)
    axes.tick_params(which="both", direction="out", top=False, right=False)
    # The mesh is rasterised, because PDF and SVG viewers draw seams between vector cells.
    return axes.pcolormesh(columns.edges, rows.edges, values, rasterized=True, **colour_options)


def _mark_unreliable_points(axes: "Axes", layer: Layer) -> dict[str, Any]:
    """Mark the points that have a warning or no estimate, and return the legend's entries."""
    marker_size = float(np.clip(60 / np.sqrt(len(layer.values)), 0.8, 4))
    styles: dict[str, dict[str, Any]] = {}
    styles["doubtful"] = _OPEN_SQUARE_STYLE | {"color": RED, "markersize": 0.7 * marker_size}
    styles["missing"] = _CROSS_STYLE | {"markersize": marker_size}
    entries = {}
    for quality, style in styles.items():
        if len(positions := layer.positions[layer.qualities == quality]):
            axes.plot(
                *positions.T, rasterized=len(positions) > _MAX_VECTOR_POINTS, **MARKER_STYLE | style
            )
            entries[QUALITY_LABELS[quality]] = create_legend_marker(style)
    return entries


def _set_ticks(axes: "Axes", axis_name: str, scale: Scale, positions: Sequence[float] = ()) -> None:
    """Set the ticks of axis "x" or "y". If there are at most four `positions`, each gets a tick."""
    from matplotlib.ticker import NullFormatter

    axis: Axis = getattr(axes, f"{axis_name}axis")
    if scale.is_log:
        axes.set(**{f"{axis_name}scale": "log"})
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif scale.texts:
        tick_indices = range(0, len(scale.texts), -(-len(scale.texts) // _MAX_TEXT_TICKS))
        labels = [make_printable(scale.texts[index][:20]) for index in tick_indices]
        should_rotate = axis_name == "x" and len(labels) * max(map(len, labels)) > 36
        axis.set_ticks(tick_indices, labels, rotation=90 * should_rotate)
    if 0 < len(positions) <= 4 and not scale.texts:
        axis.set_ticks(positions)
