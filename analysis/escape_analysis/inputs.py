"""Converts the curves of runs and files to amperes and seconds, for `jjswitch.escape`.

A curve's timing is its pulse width or its ramp rate.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jjswitch import design
from jjswitch.analysis.fit import CurveFit, fit_curve
from jjswitch.analysis.inputs import InputCurve, Inputs, get_unit_factor
from jjswitch.analysis.tables.titles import parse_title
from jjswitch.records.errors import InputError
from jjswitch.records.toml_tables import convert_to_builtin
from jjswitch.records.units import parse_quantity

Quantity = float | str | None
"""A number in SI units, or text such as "135 fF"."""

# For each timing keyword: its unit, a pattern for the title of its column, and an example value.
_TIMING_FORMATS = {
    "pulse_width": ("s", r"(pulse)?(width|length|duration)|pulsetime|t?pulse|tp|tau", "10us"),
    "ramp_rate": ("A/s", r"(ramp|sweep|pulseramp)?(rate|speed)|di/?dt", "100uA/s"),
}
# The units of the timing columns that jjswitch exports, whose titles include no unit.
_EXPORTED_COLUMN_UNITS = {"pulse.width": "s", "pulse.ramp_rate": "V/s"}
# The SI prefix that an error message suggests for a unit. The default is "u".
_SUGGESTED_PREFIXES = {"F": "f"}


class EscapeCurve(NamedTuple):
    """One curve's inputs to the escape fit. `data` is None if the curve is unusable."""

    fit: CurveFit
    """The fit of the switching curve."""
    data: design.PulseData | design.RampData | None


def parse_positive_quantity(quantity: Quantity, keyword: str, unit: str) -> float | None:
    """Return `quantity` in SI units, or None if it is None. Errors name the flag for `keyword`."""
    if quantity is None:
        return None
    text, flag = str(convert_to_builtin(quantity)), f"--{keyword.replace('_', '-')}"
    try:
        value = parse_quantity(text, unit)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not 1e-30 < value < 1e30:
        raise InputError(f"{flag} must be a positive quantity, and not {text!r:.60}")
    # A bare number of 1 s, 1 F or 1 A/s or more is implausible, so its unit was probably omitted.
    if unit != "Ohm" and value >= 1 and not any(map(str.isalpha, text.lower().replace("e", ""))):
        example = f"{text:.40}{_SUGGESTED_PREFIXES.get(unit, 'u')}{unit}"
        raise InputError(f"{flag} {text:.40} needs its unit, as in {example}")
    return value


def build_escape_curves(
    inputs: Inputs, timings: dict[str, Quantity], resistance: float | None, is_plain: bool
) -> tuple[list[EscapeCurve], list[str]]:
    """Return the curves, and the names of the coordinates that represent their timing."""
    run_curves = [curve for curve in inputs.curves if curve.stored_point]
    file_curves = [curve for curve in inputs.curves if not curve.stored_point]
    timing_keywords = {curve.data.timing_keyword for curve in inputs.curves if curve.data}
    if timings["pulse_width"] and timing_keywords == {"ramp_rate"}:
        if file_curves:
            raise InputError("ramps take --ramp-rate, and not --pulse-width")
        raise InputError("ramps of a run know their rate. Leave out --pulse-width")
    if timings["ramp_rate"] and not file_curves:
        raise InputError("--ramp-rate is for a file, and not for a run")
    if timings["ramp_rate"] and "ramp_rate" not in timing_keywords:
        raise InputError("--ramp-rate is for ramps. If the file holds those, add --ramp")

    curves_by_point, timing_names = {}, _find_timing_coordinates(run_curves)
    for keyword in timing_keywords:
        if matching_curves := [
            curve for curve in file_curves if curve.data and curve.data.timing_keyword == keyword
        ]:
            timing_values, title = _read_timings(
                matching_curves, keyword, timings[keyword], resistance
            )
            timing_names.append(title)
            for curve, timing in zip(matching_curves, timing_values, strict=True):
                assert curve.data
                amperes_per_unit = _compute_amperes_per_unit(
                    curve.origin.unit, resistance, timing * (keyword == "ramp_rate")
                )
                fit = fit_curve(curve, "cloglog", is_plain)
                data = curve.data.build_escape_data(timing, amperes_per_unit, fit.analysis, None)
                curves_by_point[curve.point] = EscapeCurve(fit, data)
    pulse_width = (
        parse_positive_quantity(timings["pulse_width"], "pulse_width", "s") if run_curves else None
    )
    pulses = [
        curve.stored_point.pulse
        for curve in run_curves
        if curve.stored_point and curve.stored_point.pulse
    ]
    recorded_widths = {pulse.width for pulse in pulses} - {0}
    if pulse_width and len(recorded_widths) > 1:
        raise InputError(f"{inputs.title}: with several pulse widths, --pulse-width does not apply")
    curves_by_point |= {
        curve.point: _convert_run_curve(curve, resistance, pulse_width, is_plain)
        for curve in run_curves
    }
    return [curves_by_point[curve.point] for curve in inputs.curves], timing_names


def _convert_run_curve(
    curve: InputCurve, resistance: float | None, pulse_width: float | None, is_plain: bool
) -> EscapeCurve:
    """Convert a curve of a stored run. `pulse_width` overrides the width that the run recorded."""
    point, run = curve.stored_point, curve.origin.run
    assert point and run
    if not (resistance := resistance or run.bias_resistance):
        raise InputError(
            f"run {run.run} has no generator.bias_resistance to turn its heights into currents. "
            "Give it with --resistance, such as --resistance 1MOhm"
        )
    if point.estimate is None or curve.data is None:
        return EscapeCurve(CurveFit(curve, None, point.reason or "no curve was found"), None)
    ramp_rate = point.pulse.ramp_rate / resistance if point.pulse else 0.0
    if not (timing := ramp_rate or pulse_width or (point.pulse and point.pulse.width)):
        raise InputError("the run does not record its pulse width. Give it with --pulse-width")
    fit = fit_curve(curve, None, is_plain)
    is_cloglog = fit.analysis and fit.analysis.estimate.link == "cloglog"
    cloglog_analysis = fit.analysis if is_cloglog else None
    return EscapeCurve(
        fit, curve.data.build_escape_data(timing, 1 / resistance, cloglog_analysis, point.pulse)
    )


def _find_timing_coordinates(curves: Sequence[InputCurve]) -> list[str]:
    """Return the names of the runs' coordinates that are proportional to the timing."""
    pulses = [(curve.at, curve.stored_point.pulse) for curve in curves if curve.stored_point]
    names = []
    for name in curves[0].at if curves else ():
        ratios = [
            value / (pulse.width or pulse.ramp_rate)
            for coordinates, pulse in pulses
            if pulse and not isinstance(value := coordinates.get(name, 0.0), str)
        ]
        if ratios and ratios[0] and np.allclose(ratios, ratios[0], rtol=0.02, atol=0):
            names.append(name)
    runs = [curve.origin.run for curve in curves if curve.origin.run]
    parameter_by_axis = {axis.name: axis.parameter for run in runs for axis in run.axes}
    return names + [
        name
        for name in parameter_by_axis
        if parameter_by_axis[name] in ("pulse.width", "pulse.ramp_rate")
    ]


def _compute_amperes_per_unit(unit: str, resistance: float | None, ramp_rate: float) -> float:
    """Return the current in amperes for one `unit` of height.

    Heights in a unit of time are measured from the start of a ramp, at zero current.
    """
    if amperes := get_unit_factor(unit, "A") or ramp_rate * (get_unit_factor(unit, "s") or 0):
        if resistance:
            raise InputError("the heights are currents already, so --resistance does not apply")
        return amperes
    if not (volts := get_unit_factor(unit, "V")):
        problem = (
            f"is {unit!r:.40}, which is no current or voltage" if unit else "is not in the file"
        )
        raise InputError(
            f"the unit of the heights {problem}. Give it with --unit, such as --unit uA"
        )
    if not resistance:
        raise InputError(
            f"the heights are in {unit}. Give the bias resistance that turns them into currents "
            "with --resistance, such as --resistance 1MOhm"
        )
    return volts / resistance


def _read_timings(
    curves: Sequence[InputCurve], keyword: str, provided: Quantity, resistance: float | None
) -> tuple[list[float], str]:
    """Return each curve's timing in SI units, and the title of the column it came from, or ""."""
    unit, title_pattern, example = _TIMING_FORMATS[keyword]
    timing_label, flag = keyword.replace("_", " "), f"--{keyword.replace('_', '-')}"
    titles = list(curves[0].at)
    matching_titles = [
        title for title in titles if re.fullmatch(title_pattern, parse_title(title)[0])
    ]
    requested_titles = [
        title
        for title in titles
        if provided and parse_title(str(provided))[0] == parse_title(title)[0]
    ]
    if provided is not None and not requested_titles:
        if any(len({curve.at.get(title) for curve in curves}) > 1 for title in matching_titles):
            raise InputError(
                f"the column {matching_titles[0]!r:.60} gives each {timing_label}. Leave out {flag}"
            )
        unit, factor = _resolve_timing_unit(str(provided), unit, resistance)
        return [factor * (parse_positive_quantity(provided, keyword, unit) or 0.0)] * len(
            curves
        ), ""
    if not (title := next(iter(requested_titles or matching_titles), "")):
        column_advice = ", or name the column that holds it" if titles else ""
        raise InputError(
            f"give the {timing_label} with {flag}, such as {flag} {example}{column_advice}"
        )
    unit_text = _EXPORTED_COLUMN_UNITS.get(title) or parse_title(title)[1]
    unit, factor = _resolve_timing_unit(unit_text, unit, resistance)
    values = [curve.at.get(title) for curve in curves]
    if not (si_factor := factor * (get_unit_factor(unit_text, unit) or 0)):
        raise InputError(f"the column {title!r:.60} needs its unit in its title, such as ({unit})")
    if not all(isinstance(value, float | int) and value > 0 for value in values):
        raise InputError(
            f"the column {title!r:.60} must hold a positive {timing_label} for each curve"
        )
    return [si_factor * float(value or 0) for value in values], title


def _resolve_timing_unit(unit_text: str, unit: str, resistance: float | None) -> tuple[str, float]:
    """Return the unit in which to parse a timing, and the factor that converts it to `unit`.

    The result is `(unit, 1.0)` unless `unit_text` shows that a ramp rate is in V/s.
    """
    if unit != "A/s" or not unit_text.endswith("V/s"):
        return unit, 1.0
    if not resistance:
        raise InputError("a ramp rate in V/s needs --resistance, such as --resistance 1MOhm")
    return "V/s", 1 / resistance
