"""Builds the chart data of a sweep or a map (a sweep of two axes), as JSON of bounded size."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.figures.overview import (
    QUALITY_LABELS,
    Cells,
    Layer,
    Overview,
    PointGroup,
    arrange_on_grid,
    build_layers,
    build_overview,
    compute_cells,
)
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.models import Point, SweepAxis

Json: TypeAlias = dict[str, Any]
MAX_POINTS = 500
MAX_CELLS = 64  # The limit applies to each axis of a map.


def build_sweep_view(curves: Curves, sweep: SweepAxis, selected_point: Point) -> Json:
    """Return the view of a sweep. `selected_point` is the point whose curve is displayed.

    A sweep of nothing but the two polarities has no chart.
    """
    is_single_setpoint = curves.is_single_setpoint or not (curves.points or curves.swept_names)
    is_polarity_pair = is_single_setpoint and POLARITY in curves.coordinate_names
    is_unfinished = selected_point.outcome not in ("completed", "running")
    return {
        "done": sum(point.outcome != "running" for point in curves.points),
        "count": sweep.count,
        "point": selected_point.point,
        "caption": curves.format_caption(selected_point.point, selected_point.at),
        "trouble": f"{selected_point.outcome}: {selected_point.reason}" if is_unfinished else "",
        **(
            {}
            if is_polarity_pair
            else _build_chart(build_overview({"": curves}), selected_point.point)
        ),
    }


def _build_chart(overview: Overview, point: int) -> Json:
    groups = overview.panels[0].groups
    selected_positions = [
        position for group in groups for position in group.positions[group.points == point].tolist()
    ]
    return {
        "axes": [{"label": axis.format_label(), "is_log": axis.is_log} for axis in overview.axes],
        "legends": QUALITY_LABELS,
        **(
            _build_map_chart(overview)
            if len(overview.axes) == 2 and groups
            else _build_line_chart(overview)
        ),
        "remarks": overview.annotations,
        "place": selected_positions[0] if selected_positions else None,
    }


def _build_line_chart(overview: Overview) -> Json:
    def serialize_group(group: PointGroup) -> Json:
        # Each group is downsampled separately, so that a few failed points stay visible.
        selection = _get_downsampling_slice(len(group.points), MAX_POINTS)
        return {
            "series": group.series,
            "trust": group.quality,
            "points": group.points[selection].tolist(),
            "x": to_json_list(group.positions[selection, 0]),
            "values": to_json_list(group.values[selection]),
            "errors": to_json_list(group.errors[selection]),
        }

    group_sizes = (len(group.points) for panel in overview.panels for group in panel.groups)
    return {
        "series": overview.series,
        "styles": overview.styles,
        "panels": [
            {"quantity": quantity, "label": label, "marks": list(map(serialize_group, groups))}
            for quantity, label, groups, _ in overview.panels
        ],
        "thinned": max(group_sizes, default=0) > MAX_POINTS,
    }


def _build_map_chart(overview: Overview) -> Json:
    layers = build_layers(overview)
    columns, rows = (
        compute_cells(layers, axis_index, is_log=axis.is_log)
        for axis_index, axis in enumerate(overview.axes)
    )
    views = []
    for layer in layers:
        view = {name: getattr(layer, name) for name in ("quantity", "label", "series", "limits")}
        view["trouble"] = {
            quality: _serialize_dots(layer, layer.qualities == quality)
            for quality in ("doubtful", "missing")
        }
        if overview.is_grid:
            view["grid"] = _serialize_grid(layer, columns, rows)
        else:
            view["dots"] = _serialize_dots(layer, layer.qualities != "missing")
        views.append(view)
    if overview.is_grid:
        is_downsampled = max(len(columns.centres), len(rows.centres)) > MAX_CELLS
    else:
        is_downsampled = max(len(layer.points) for layer in layers) > MAX_POINTS
    return {"layers": views, "thinned": is_downsampled}


def _serialize_grid(layer: Layer, columns: Cells, rows: Cells) -> Json:
    column_slice, row_slice = (
        _get_downsampling_slice(len(cells.centres), MAX_CELLS) for cells in (columns, rows)
    )
    return {
        "x": to_json_list(columns.centres[column_slice]),
        "y": to_json_list(rows.centres[row_slice]),
        "values": list(
            map(
                to_json_list,
                arrange_on_grid(layer, layer.values, columns, rows)[row_slice, column_slice],
            )
        ),
        "points": list(
            map(
                to_json_list,
                arrange_on_grid(layer, layer.points, columns, rows)[row_slice, column_slice],
            )
        ),
    }


def _serialize_dots(layer: Layer, mask: NDArray[np.bool_]) -> Json:
    selection = np.flatnonzero(mask)[_get_downsampling_slice(int(mask.sum()), MAX_POINTS)]
    x, y = map(to_json_list, layer.positions[selection].T)
    values, points = to_json_list(layer.values[selection]), layer.points[selection].tolist()
    return {"x": x, "y": y, "values": values, "points": points}


def _get_downsampling_slice(count: int, max_count: int) -> slice:
    """Return a strided slice that selects at most `max_count` of `count` items."""
    return slice(None, None, math.ceil(count / max_count) or 1)


def to_json_list(values: NDArray[Any]) -> list[float | None]:
    """Return `values` rounded to 12 digits, with None for each value that is not finite."""
    return [float(f"{value:.12g}") if math.isfinite(value) else None for value in values.tolist()]
