"""Builds the views of the page: JSON of bounded size, with scaled numbers and formatted text."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jjswitch.analysis.curves.counts import Counts
from jjswitch.analysis.curves.curve_set import POLARITY_NAMES, Curves, get_polarity_sign
from jjswitch.analysis.figures.plot_data import (
    LEGENDS,
    DotSizes,
    build_plot_data,
    fit_drift,
    get_heights,
)
from jjswitch.analysis.reports.histogram import Bars
from jjswitch.analysis.reports.scales import (
    Scale,
    build_height_scale,
    build_time_scale,
    relabel_for_ramps,
)
from jjswitch.analysis.reports.summary import Summary
from jjswitch.analysis.reports.text import (
    describe_sweep,
    format_asymmetry,
    format_curve_cells,
    format_diode_efficiency,
    format_shared_settings,
)
from jjswitch.daemon.wire.messages import StateMessage
from jjswitch.design import Estimate, Histogram
from jjswitch.records.models import OUTPUT_ON, Caution, Job, MeasuredCurve, Point, Result
from jjswitch.records.units import format_duration

from .stream_monitor import StreamSnapshot
from .sweep_view import Json as Json
from .sweep_view import build_sweep_view, to_json_list

_PIXELS_PER_POINT = 1.9  # Converts a marker size in typographic points to CSS pixels.


def find_output_alarm(warnings: Iterable[Caution]) -> str:
    """Return the message of the warning that the output may be on, or "" if there is none."""
    return next((warning.message for warning in warnings if warning.code == OUTPUT_ON), "")


def build_status_view(snapshot: StreamSnapshot, endpoint: str) -> Json:
    """Return the view of the daemon's state. Its "revision" changes when there is new data."""
    state = snapshot.state
    alarm = find_output_alarm(state.warnings) if state else ""
    if state is None or not snapshot.is_fresh:
        offline_notice = (
            f"Stale: the daemon at {endpoint} has been silent for {format_duration(snapshot.age)}."
            if state
            else f"Not live: no daemon has been heard at {endpoint}."
        )
        if state and state.output_off is False and not alarm:
            alarm = "The daemon went silent with the generator's output on. It may still be on."
        notice = f"{offline_notice} {snapshot.error_message}".strip()
        return {"live": False, "alarm": alarm, "notice": notice, "revision": ""}
    is_busy = snapshot.run_state is not None
    fallback_notice = (
        f"The stream at {endpoint} is silent, so this state is from the control endpoint."
    )
    revision_fields = (
        state.session,
        state.run,
        state.state,
        state.pulses,
        state.point,
        state.queued,
    )
    return {
        "live": True,
        "alarm": alarm,
        "notice": fallback_notice if snapshot.is_polled else "",
        "revision": repr((*revision_fields, state.last_run)),
        "state": state.state,
        "detail": state.detail,
        "run": state.run if is_busy else None,
        "progress": state.progress if is_busy else None,
        "left": format_duration(state.eta) if is_busy and state.eta is not None else None,
        "queued": state.queued,
    }


def build_run_view(
    result: Result,
    point: int,
    read_counts: Callable[[], Counts],
    live_state: StateMessage | None,
    config: Mapping[str, Any] | None = None,
    job: Mapping[str, Any] | None = None,
) -> Json:
    """Return the view of `result`, with the curve of the point at index `point`.

    `read_counts` returns the counts of that point, and `job` holds its own config tables.
    `live_state` is the daemon's state if it is measuring this run, else None.

    Ramps are drawn from their histogram, so their bursts and shots are not read.
    """
    curves = Curves.from_run(result, config)
    stored_point = next(
        (candidate for candidate in curves.points if candidate.point == point), None
    )
    is_unfinished = stored_point is None or stored_point.outcome == "running"
    point_state = (
        live_state if live_state and is_unfinished and (live_state.point or 0) == point else None
    )
    single_curve = Curves.from_run(
        result.model_copy(
            update={
                "points": [stored_point or _build_placeholder_point(result, point, point_state)]
            }
        ),
        config,
    )
    (curve,) = single_curve.points
    summary, histogram = Summary.from_curve(curve), curve.histogram
    if point_state and point_state.estimate:
        summary, histogram = (
            Summary(point_state.estimate, point_state.distribution),
            point_state.histogram,
        )
    estimate = summary.fitted_curve if summary else None
    data = histogram or read_counts()
    next_heights = point_state.next_heights if point_state else []
    typical_heights = (
        [estimate.fitted_midpoint]
        if estimate
        else [get_heights(data).max(initial=0), *next_heights]
    )
    scale = build_height_scale(typical_heights, result.bias_resistance)
    if are_ramps := bool(histogram) or single_curve.shot_noun == "ramps":
        scale = relabel_for_ramps(scale)
    asymmetry, partner = curves.asymmetries.get(point), _find_opposite_polarity(curves, point)
    # A later warning replaces an earlier one with the same code, since it is more recent.
    warnings = [*result.warnings, *curve.warnings, *(point_state.warnings if point_state else ())]
    return {
        "run": result.run,
        "name": result.name,
        "notes": result.notes,
        "started": result.started,
        "simulated": result.simulated,
        "outcome": result.outcome,
        "reason": result.reason,
        "noun": "ramps" if are_ramps and curves.shot_noun == "pulses" else curves.shot_noun,
        "pulses": f"{result.pulses:,}",
        "stages": result.stages,
        "time": format_duration(result.instrument_time),
        "warnings": _serialize_warnings(result.warnings if result.sweep else [], warnings),
        "settings": _format_settings(single_curve, result, job or {}) if stored_point else "",
        "numbers": summary and _format_numbers(summary, scale, result.bias_resistance),
        "diode_efficiency": format_diode_efficiency(asymmetry) if asymmetry else "",
        "asymmetry": format_asymmetry(asymmetry) if asymmetry else "",
        "partner": partner
        and {"point": partner.point, "name": POLARITY_NAMES[get_polarity_sign(partner)]},
        "polarity": POLARITY_NAMES[get_polarity_sign(curve)],
        "are_ramps": are_ramps,
        "curve": _build_curve_chart(data, estimate, partner, next_heights, scale),
        "histogram": histogram
        and _build_histogram_chart(Bars.from_histogram(histogram, estimate), scale),
        "drift": _build_drift_chart(data, estimate, scale)
        if estimate and isinstance(data, Counts)
        else None,
        "sweep": result.sweep and build_sweep_view(curves, result.sweep, curve),
    }


def _build_placeholder_point(result: Result, point: int, state: StateMessage | None) -> Point:
    """Return a placeholder for a point that is not stored yet, with only its coordinates."""
    coordinates = state.at if state else {}
    placeholder_fields: Json = {
        "outcome": "running",
        "reason": "",
        "warnings": [],
        "at": coordinates,
        "value": None,
    }
    return Point.model_validate(
        {**dict(result), **placeholder_fields, "point": point, "searched": True}
    )


def _find_opposite_polarity(curves: Curves, point: int) -> Point | None:
    """Return the point with the opposite polarity at the same setpoint, if there is one."""
    if asymmetry := curves.asymmetries.get(point):
        return next(
            candidate
            for candidate in curves.points
            if candidate.point == sum(asymmetry.points) - point
        )
    other_points = [candidate for candidate in curves.points if candidate.point != point]
    return other_points[0] if other_points and curves.is_single_setpoint else None


def _serialize_warnings(
    sweep_warnings: Sequence[Caution], ordered_warnings: Iterable[Caution]
) -> list[Json]:
    """Serialize the last of `ordered_warnings` for each code, and then `sweep_warnings`."""
    warnings_by_code = {warning.code: warning for warning in ordered_warnings}
    return [
        warning.model_dump()
        for warning in dict.fromkeys([*warnings_by_code.values(), *sweep_warnings])
    ]


def _format_settings(curves: Curves, result: Result, job: Mapping[str, Any]) -> str:
    """Format a point's coordinates (outside sweeps), pulse, readings and own config tables."""
    (point,) = curves.points
    tables = {key: table for key, table in job.items() if key != "at"}
    parts = {
        "At": "" if result.sweep else curves.format_coordinates(point.at),
        f"{curves.shot_noun.capitalize()}:": format_shared_settings(curves),
        "Read:": curves.format_coordinates(point.read),
        "Its own settings:": json.dumps(tables, ensure_ascii=False) if tables else "",
    }
    return " · ".join(f"{title} {text}" for title, text in parts.items() if text)


def _format_numbers(summary: Summary, scale: Scale, bias_resistance: float | None) -> Json:
    """Return the text of each fitted value, and its annotations under "<name>_remark"."""
    estimate = summary.estimate
    voltage_scale = build_height_scale([estimate.fitted_midpoint])
    annotations: dict[str, list[str]] = {"midpoint": [], "width": []}
    for value, link_value in zip(
        summary.primary_values, Summary(estimate.link_fit).primary_values, strict=True
    ):
        if math.isnan(value.value):
            annotations[value.name].append(estimate.reason)
            continue
        if bias_resistance:
            annotations[value.name].append(value.format_value(voltage_scale))
        if summary.method_label:
            link_text = f"{estimate.link} gives {link_value.format_value(scale)}"
            annotations[value.name] += [summary.method_label, link_text]
    if not math.isnan(estimate.width):
        annotations["width"].append(f"± {100 * estimate.width_error / estimate.width:.2g} %")
    if estimate.width_borrowed:
        annotations["width"].append("borrowed from other points")
    numbers = {number.name: number.format_value(scale) for number in summary.primary_values}
    for number in summary.brief_values:
        if number.name in ("mean", "deviation"):
            numbers[number.name] = number.format_value(scale)
        else:
            annotated_name = "width" if number.name.endswith("counts") else "midpoint"
            annotations[annotated_name].append(f"{number.name} {number.format_value(scale)}")
    return numbers | {f"{name}_remark": " · ".join(parts) for name, parts in annotations.items()}


def _build_curve_chart(
    data: Counts | Histogram,
    estimate: Estimate | None,
    partner: MeasuredCurve | None,
    next_heights: Sequence[float],
    scale: Scale,
) -> Json:
    """Return the chart data of one curve. `partner` is the curve of the opposite polarity."""
    partner_estimate = partner.estimate if partner else None
    partner_range = (
        [
            partner_estimate.fitted_midpoint + offset * partner_estimate.fitted_width
            for offset in (-1, 0.7)
        ]
        if partner_estimate
        else []
    )
    plot_data = build_plot_data(data, estimate, [*next_heights, *partner_range])
    sizes, partner_line = DotSizes.from_plots([plot_data]), None
    if partner and partner_estimate and plot_data.line:
        probabilities = partner_estimate.probability(plot_data.line.heights).round(4).tolist()
        partner_line = {
            "name": POLARITY_NAMES[get_polarity_sign(partner)],
            "probabilities": probabilities,
        }

    def serialize_marks(marks: Any) -> Json:
        scaled = marks._replace(heights=scale(marks.heights))
        return {name: column.tolist() for name, column in scaled._asdict().items()}

    return {
        "label": scale.format_label(),
        "link": estimate and estimate.link,
        "are_binned": isinstance(data, Histogram),
        "dots": [
            {"role": role, "legend": LEGENDS[role], **serialize_marks(dots)}
            | {"sizes": (_PIXELS_PER_POINT * sizes(dots.pulses)).round(1).tolist()}
            for role, dots in plot_data.dots.items()
        ],
        "line": serialize_marks(plot_data.line) if plot_data.line else None,
        "partner": partner_line,
        "plateaus": plot_data.plateaus,
        "next_heights": scale(next_heights).tolist(),
        "out_of_view": plot_data.out_of_view,
    }


def _build_histogram_chart(bars: Bars, scale: Scale) -> Json:
    return {
        "label": scale.format_label(),
        "density_label": f"Probability density (1/{scale.unit})",
        "edges": scale(bars.edges).tolist(),
        "densities": (bars.densities * scale.factor).tolist(),
        "switches": bars.switches.tolist(),
        "expected": bars.expected_switches.tolist(),
        "heights": scale(bars.heights).tolist(),
        "line": (bars.fitted_densities * scale.factor).tolist(),
        "total": bars.ramp_count,
        "out_of_view": bars.outside_count,
    }


def _build_drift_chart(counts: Counts, estimate: Estimate, scale: Scale) -> Json:
    drift = fit_drift(counts, estimate)
    time_scale = build_time_scale(drift.times.max(initial=0))
    average, average_error = to_json_list(scale([estimate.midpoint, estimate.midpoint_error]))
    return {
        "time_label": time_scale.format_label(),
        "label": scale.format_label("Midpoint"),
        "times": time_scale(drift.times).tolist(),
        "midpoints": scale(drift.midpoints).tolist(),
        "errors": scale(drift.errors).tolist(),
        "average": average,
        "average_error": average_error,
    }


def build_run_row(result: Result) -> Json:
    """Return the row of `result` in the table of runs."""
    cells = ["", ""]
    if result.estimate:
        cells = format_curve_cells(result, result.bias_resistance)
    elif result.sweep:
        cells[0] = re.sub(r"\d$", r"\g<0> points", describe_sweep(result))
    return {
        "run": result.run,
        "name": result.name,
        "started": result.started,
        "outcome": result.outcome,
        "simulated": result.simulated,
        "midpoint": cells[0],
        "width": cells[1],
        "warnings": [warning.code for warning in result.warnings],
    }


def build_job_row(job: Job) -> Json:
    return job.model_dump(include={"job", "name", "submitted"})
