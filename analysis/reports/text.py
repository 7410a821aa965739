"""Formats results, points and the queue as text for a terminal."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, TypeAlias

from jjswitch.analysis.curves.curve_set import (
    POLARITY_NAMES,
    Coordinates,
    Curves,
    get_polarity_sign,
    join_coordinates,
)
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.errors import make_printable
from jjswitch.records.models import Asymmetry, Caution, Job, MeasuredCurve, Point, Result
from jjswitch.records.pulse import Pulse
from jjswitch.records.units import format_duration, format_quantity

from .histogram import Bars
from .scales import Scale, build_height_scale, build_text_scale
from .summary import Summary, format_percent

Columns: TypeAlias = list[tuple[str, list[str]]]
"""The title and the cells of each column of a table."""

_OPTIONAL_COLUMN_NAMES = (
    *("lower peak", "upper peak", "upper fraction"),
    *("mean", "deviation", "missed counts", "false counts"),
)
_LINE_WIDTH = 96  # in characters
_SHAPE_SPECIFIC_KEYS = ("width", "ramp_rate")
_HISTOGRAM_ROWS = 10
_MAX_BAR_LENGTH = 40  # in characters


def format_summary_lines(
    summary: Summary, unit: str = "V", resistance: float | None = None
) -> list[str]:
    """Return a line for each value of a curve, with its current if `resistance` is known."""
    height_unit_scale, current_scale = build_text_scale(None, unit), build_text_scale(resistance)
    rows = [
        [
            value.name,
            value.format_value(height_unit_scale),
            value.format_value(current_scale) if resistance and value.is_height else "",
            value.description,
        ]
        for value in (*summary.primary_values, *summary.alternative_values, *summary.extra_values)
    ]
    estimate = summary.estimate
    a = format_quantity(estimate.a, "", estimate.a_error)
    b = format_quantity(estimate.b, "", estimate.b_error)
    return [
        *align_rows(rows),
        *textwrap.wrap(make_printable(summary.null_note), _LINE_WIDTH, subsequent_indent="    "),
        f"{estimate.link}: a = {a}{f' per {height_unit_scale.unit}' if unit else ''}, b = {b}; "
        f"information {estimate.information:,.0f}. Errors are standard errors.",
    ]


def format_warning_lines(warnings: Iterable[Caution]) -> list[str]:
    return [
        line
        for warning in warnings
        for line in textwrap.wrap(
            make_printable(f"WARNING ({warning.code}): {warning.message}"),
            _LINE_WIDTH,
            subsequent_indent="    ",
        )
    ]


def format_result(result: Result, config: Mapping[str, Any] | None = None) -> str:
    """Return the text of `jjswitch show`. `config` supplies the pulse if `result` has none."""
    curves = Curves.from_run(result, config)
    name = f' "{make_printable(result.name)}"' if result.name else ""
    simulated = " (simulated)" if result.simulated else ""
    reason = f": {make_printable(result.reason).rstrip('.')}" if result.reason else ""
    body = [make_printable(line) for line in result.notes.splitlines()]
    if result.sweep:
        body += format_table_lines(build_point_columns(curves))
        if result.asymmetries:
            body.append("The diode efficiency is (I+ - |I-|) / (I+ + |I-|), from the midpoints.")
            body.append("The negative midpoint is smaller than the positive one by the asymmetry.")
    else:
        body += [f"At {format_coordinates(result.at)}."] if result.at else []
        body += _format_curve_lines(result, result.bias_resistance)
    body += _format_setting_lines(curves)
    duration = format_duration(result.instrument_time)
    shot_count_text = f"{result.pulses:,} {curves.shot_noun}"
    body.append(f"{shot_count_text} in {result.stages:,} stages; {duration} of instrument time.")
    for interruption in result.breaks:
        resume_time, outcome = _format_timestamp(interruption.resumed), interruption.reason
        body.append(f"Resumed at {resume_time}, after it had ended as {make_printable(outcome)}.")
    body += format_warning_lines(result.warnings)
    return indent_body(f"Run {result.run}{name}{simulated} {result.outcome}{reason}.", body)


def format_runs(results: Sequence[Result]) -> str:
    rows = [["run", "started", "outcome", "midpoint", "width", "warnings", "name"]]
    for result in results:
        curve_cells = format_curve_cells(result, result.bias_resistance)
        if result.sweep:
            curve_cells = [describe_sweep(result), ""]
        first_cells = [str(result.run), _format_timestamp(result.started), result.outcome]
        rows.append(
            [
                *first_cells,
                *curve_cells,
                format_warning_codes(result.warnings),
                make_printable(result.name),
            ]
        )
    return "\n".join(align_rows(rows)) if results else "No runs yet."


def format_queue(jobs: Sequence[Job]) -> str:
    rows = [
        [str(job.job), _format_timestamp(job.submitted), make_printable(job.name)] for job in jobs
    ]
    table = align_rows([["job", "submitted", "name"], *rows])
    return "\n".join(table) if jobs else "The queue is empty."


def describe_sweep(result: Result) -> str:
    """Return text such as "sweep of 41" or "map of 21 x 21"."""
    assert result.sweep
    swept_names = Curves.from_run(result).swept_names
    counts = [axis.count for axis in result.axes if axis.name in swept_names]
    if len(counts) == 2:
        return f"map of {counts[0]} x {counts[1]}"
    if result.sweep.parameter == "pulse.polarity" and len(result.axes) == 1:
        return "both polarities"
    return f"sweep of {result.sweep.count}"


def format_point(
    point: Point, resistance: float | None, job: Mapping[str, Any] | None = None
) -> str:
    """Return the full text of one point. `job` holds the tables passed to `Meter.measure`."""
    body = _format_curve_lines(point, resistance) + _format_setting_lines(Curves([point]))
    if tables := {key: table for key, table in (job or {}).items() if key != "at"}:
        body.append(f"Its own settings: {make_printable(json.dumps(tables, ensure_ascii=False))}")
    duration = format_duration(point.instrument_time)
    body.append(f"{point.pulses:,} {Curves([point]).shot_noun}; {duration}.")
    reason = f": {make_printable(point.reason).rstrip('.')}" if point.reason else ""
    heading = f"{format_point_name(point)} {point.outcome}{reason}."
    return indent_body(heading, body + format_warning_lines(point.warnings))


def format_point_line(point: Point, resistance: float | None, unit: str = "V") -> str:
    summary = Summary.from_curve(point)
    values = summary.format_line(build_text_scale(resistance, unit)) if summary else point.outcome
    warnings = f" | WARNING: {format_warning_codes(point.warnings)}" if point.warnings else ""
    return f"{format_point_name(point)}: {values}{warnings}"


def _format_curve_lines(curve: MeasuredCurve, resistance: float | None) -> list[str]:
    summary = Summary.from_curve(curve)
    lines = format_summary_lines(summary, "V", resistance) if summary else ["No estimate."]
    if curve.histogram:
        bars = Bars.from_histogram(
            curve.histogram, summary.fitted_curve if summary else None, _HISTOGRAM_ROWS
        )
        lines += _format_histogram_lines(bars, build_height_scale(bars.edges, resistance))
    return lines


def _format_histogram_lines(bars: Bars, scale: Scale) -> list[str]:
    edges = scale(bars.edges)
    decimal_count = max(1 - math.floor(math.log10(min(edges[1:] - edges[:-1]))), 0)
    lengths = _MAX_BAR_LENGTH * bars.densities / bars.densities.max()
    columns = [
        (
            scale.unit,
            [
                f"{low:.{decimal_count}f} to {high:.{decimal_count}f}"
                for low, high in pairwise(edges)
            ],
        ),
        ("switched", [f"{count:,.0f}".rjust(8) for count in bars.switches]),
        ("  fitted", [f"{count:,.0f}".rjust(8) for count in bars.expected_switches]),
        ("probability density", ["#" * round(length) for length in lengths]),
    ]
    lines = format_table_lines([column for column in columns if column[1]])
    if bars.outside_count:
        lines.append(f"{bars.outside_count:,} more switched outside this range.")
    return lines


def _format_setting_lines(curves: Curves) -> list[str]:
    title = "Ramps" if curves.shot_noun == "ramps" else "Pulse"
    lines = [f"{title}: {settings}."] if (settings := format_shared_settings(curves)) else []
    readings = _get_constant_readings(curves)
    return [*lines, f"The sources read {format_coordinates(readings)}."] if readings else lines


def format_point_name(point: Point) -> str:
    return f"Point {point.point}" + (f" at {format_coordinates(point.at)}" if point.at else "")


def format_coordinates(at: Coordinates) -> str:
    return make_printable(join_coordinates(at))


def _format_timestamp(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp):%Y-%m-%d %H:%M}"


def format_table_lines(columns: Columns) -> list[str]:
    rows = zip(*([title, *cells] for title, cells in columns), strict=True)
    return align_rows([list(map(make_printable, row)) for row in rows])


def build_coordinate_columns(curves: Curves) -> Columns:
    """Return a column for each coordinate, and for each reading that differs from it or varies."""
    columns, constant_readings = [], _get_constant_readings(curves)
    for name in dict.fromkeys([*curves.coordinate_names, *curves.reading_names]):
        cells = [_format_coordinate(curves, name, point.at.get(name)) for point in curves.points]
        readings = [
            _format_coordinate(curves, name, point.read.get(name)) for point in curves.points
        ]
        if name not in curves.coordinate_names:
            columns += [] if name in constant_readings else [(name, readings)]
            continue
        columns.append((name, cells))
        if any(reading not in ("", cell) for reading, cell in zip(readings, cells, strict=True)):
            columns.append(("read", readings))
    return columns


def build_point_columns(curves: Curves) -> Columns:
    """Return the table of a sweep, with a row for each point. Empty columns are omitted."""
    points, columns = curves.points, build_coordinate_columns(curves)
    if len(curves.coordinate_names) != 1 or not curves.swept_names:
        columns.insert(0, ("point", [str(point.point) for point in points]))
    elif curves.coordinate_names == ["repeat"] and curves.get_axis("repeat").parameter == "time":
        columns[0] = ("point", columns[0][1])
    columns += format_varying_settings(curves).items()
    if curves.is_timed:
        columns.append(("began", [format_duration(point.began) for point in points]))

    curve_rows = [format_curve_cells(point, curves.resistance, curves.unit) for point in points]
    columns += [
        ("midpoint", [row[0] for row in curve_rows]),
        ("width", [row[1] for row in curve_rows]),
    ]
    scale = build_text_scale(curves.resistance, curves.unit)
    extra_cells = [
        {value.name: value.format_value(scale) for value in summary.extra_values} if summary else {}
        for summary in map(Summary.from_curve, points)
    ]
    optional_columns = [
        (name.removesuffix(" counts"), [by_name.get(name, "") for by_name in extra_cells])
        for name in _OPTIONAL_COLUMN_NAMES
    ]
    pairs = [
        curves.asymmetries.get(point.point) if get_polarity_sign(point) < 0 else None
        for point in points
    ]
    optional_columns += [
        ("diode efficiency", [format_diode_efficiency(pair) if pair else "" for pair in pairs]),
        ("asymmetry", [format_asymmetry(pair) if pair else "" for pair in pairs]),
    ]
    columns += [(title, cells) for title, cells in optional_columns if any(cells)]
    return [*columns, ("", list(map(_format_status_cell, points, [None, *points])))]


def _get_constant_readings(curves: Curves) -> dict[str, float]:
    """Return the readings of the unswept sources that read the same at every point."""
    unswept_names = [
        name
        for name in curves.reading_names
        if name not in curves.coordinate_names or not curves.points[1:]
    ]
    values = {
        name: {point.read[name] for point in curves.points if name in point.read}
        for name in unswept_names
    }
    return {
        name: distinct_values.pop()
        for name, distinct_values in values.items()
        if len(distinct_values) == 1
    }


def format_varying_settings(curves: Curves) -> dict[str, list[str]]:
    """Return a column for each pulse setting that varies, but is not a coordinate."""
    settings_by_pulse = {
        pulse: _format_pulse_fields(pulse) for pulse in {point.pulse for point in curves.points}
    }
    return {
        f"pulse.{key}": [settings_by_pulse[point.pulse].get(key, "") for point in curves.points]
        for key in Pulse.model_fields
        if len({settings[key] for settings in settings_by_pulse.values() if settings}) > 1
        and not _is_coordinate(curves, key)
    }


def format_shared_settings(curves: Curves) -> str:
    """Return the pulse settings that all points share, or an empty string."""
    pulses = {point.pulse for point in curves.points if point.pulse}
    settings = list(map(_format_pulse_fields, pulses))
    keys = ["ramp_rate" if curves.shot_noun == "ramps" else "width"]
    keys += ["ramp_start"] * any(pulse.ramp_start for pulse in pulses) + ["period", POLARITY]
    keys += ["hold_level", "hold_time"] if any(pulse.has_hold for pulse in pulses) else []
    parts = []
    for key in keys:
        if len(values := {by_key[key] for by_key in settings}) == 1:
            parts.append(("" if key == POLARITY else f"{key.replace('_', ' ')} ") + values.pop())
        elif values and key == POLARITY:
            parts.append("both polarities")
    return ", ".join(parts)


def _format_pulse_fields(pulse: Pulse | None) -> dict[str, str]:
    def format_value(value: float | str, unit: str) -> str:
        if isinstance(value, str):
            return value
        return format_percent(value) if unit == "%" else format_quantity(value, unit)

    # A ramp has no width, and a flat pulse no rate.
    return {
        key: format_value(value, Pulse.get_unit(key))
        if value or key not in _SHAPE_SPECIFIC_KEYS
        else ""
        for key, value in pulse or ()
    }


def _is_coordinate(curves: Curves, key: str) -> bool:
    if key == POLARITY:
        return all(POLARITY in point.at for point in curves.points)
    return any(f"pulse.{key}" in (axis.parameter, axis.name) for axis in curves.axes)


def _format_coordinate(curves: Curves, name: str, value: float | None) -> str:
    if value is None:
        return ""
    if name in curves.texts:
        return _shorten_label(curves.texts[name][int(value)])
    if name == POLARITY:
        return POLARITY_NAMES[-1 if value < 0 else 1]
    return f"{value:.9g} {curves.get_axis(name).unit}"  # The unit may have a prefix already.


def _format_status_cell(point: Point, previous: Point | None) -> str:
    """Return the warning codes of `point`, any failure, and the reason for any null value.

    `previous` is the point in the row above.
    """
    reason = "likewise" if previous and previous.reason == point.reason else point.reason
    failure = "" if point.outcome == "completed" else f"{point.outcome} {reason}"
    null_text = ""
    if point.estimate and point.null_reason:
        is_repeated = previous and previous.null_reason == point.null_reason
        null_text = f"({'likewise' if is_repeated else point.null_reason})"
    return " ".join(
        filter(None, [format_warning_codes(point.warnings), failure, null_text])
    ).strip()


def indent_body(heading: str, body: Iterable[str]) -> str:
    return "\n".join([heading, *(f"  {line}" for line in body)])


def align_rows(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row, with the cells padded into columns. Empty columns are omitted."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join(
            cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width
        ).rstrip()
        for row in rows
    ]


def format_curve_cells(
    curve: MeasuredCurve, resistance: float | None, unit: str = "V"
) -> list[str]:
    """Return the cells of the midpoint and the width, which are "-" if there is no estimate."""
    summary = Summary.from_curve(curve)
    return summary.format_cells(build_text_scale(resistance, unit)) if summary else ["-", "-"]


def format_diode_efficiency(pair: Asymmetry) -> str:
    return format_percent(pair.diode_efficiency, pair.diode_efficiency_error)


def describe_pair(pair: Asymmetry, suffix: str = "") -> str:
    """Return the diode efficiency and the asymmetry in one line. `suffix` can name the run."""
    efficiency, asymmetry = format_diode_efficiency(pair), format_asymmetry(pair)
    return f"Diode efficiency{suffix} {efficiency}, asymmetry {asymmetry}"


def format_asymmetry(pair: Asymmetry) -> str:
    return format_percent(pair.asymmetry, pair.asymmetry_error)


def format_warning_codes(warnings: Iterable[Caution]) -> str:
    return ", ".join(warning.code for warning in warnings)


def _shorten_label(label: str) -> str:
    """Remove the middle of a long label, since the file names of a series differ at either end."""
    return label if len(label) <= 60 else f"{label[:27]}...{label[-30:]}"
