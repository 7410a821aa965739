"""Finds the bath temperature among the curves' coordinates, and collects a series' warnings.

A series is a set of curves that differ in the bath temperature.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress

from jjswitch.analysis.inputs import Inputs, get_unit_factor
from jjswitch.analysis.results import get_unique_warnings
from jjswitch.analysis.tables.titles import find_columns_by_title
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.physics.temperature_series.series import TemperatureSeries
from jjswitch.records.errors import InputError
from jjswitch.records.models import Caution, MeasuredCurve
from jjswitch.records.units import parse_quantity

_KELVIN_IN_TITLE = re.compile(r"[\W_]([muµμ]?K|[kK]elvin)[)\]}]?$")
# A larger temperature without a unit is probably in mK, and is not accepted as kelvin.
_MAX_UNITLESS_KELVIN = 200.0
_MISSING_UNIT_NOTE = (
    'A temperature series needs a coordinate with its unit, as in --at "T (mK)=200,300".'
)
# Each of these warnings is a false positive on up to 0.6 % of good curves. In a series of at least
# `_MIN_LONG_SERIES_CURVES` curves, a single occurrence is therefore not reported for the series.
_FALSE_POSITIVE_CODES, _MIN_LONG_SERIES_CURVES = ("law", "miscounts", "wander", "bimodal"), 6


def collect_series_warnings(
    series: TemperatureSeries, curves: Sequence[MeasuredCurve]
) -> list[Caution]:
    """Return the curves' warnings followed by those of `series`, one for each code."""
    counts = Counter(warning.code for curve in curves for warning in curve.warnings)
    is_long_series = len(curves) >= _MIN_LONG_SERIES_CURVES
    isolated_codes = [
        code for code in _FALSE_POSITIVE_CODES if counts[code] == 1 and is_long_series
    ]
    warnings_by_code = {
        warning.code: warning
        for warning in get_unique_warnings(curves)
        if warning.code not in isolated_codes
    }
    warnings_by_code |= {warning.code: warning for warning in series.warnings}
    return list(warnings_by_code.values())


def find_bath_temperatures(
    inputs: Inputs, requested_name: str | None, timing_names: Collection[str]
) -> tuple[list[float], str]:
    """Return each curve's bath temperature in kelvin, and a note for the user or "".

    The list is empty if the curves are not a series. `requested_name` is the value of
    `--temperature`. If it is provided, an unusable coordinate raises InputError.
    """
    names = list(dict.fromkeys(name for curve in inputs.curves for name in curve.at))
    varying_names = [
        name for name in names if len({curve.at.get(name) for curve in inputs.curves}) > 1
    ]
    if requested_name is None:
        candidates = [
            name for name in varying_names if _read_kelvin_values(inputs, name, default_unit="")
        ]
    elif not (
        candidates := [names[index] for index in find_columns_by_title(names, requested_name)]
    ):
        advice = (
            f"They have {', '.join(names):.200}" if names else 'Give one with --at "T (mK)=..."'
        )
        raise InputError(
            f"--temperature: the curves have no coordinate {requested_name!r:.40}. {advice}"
        )
    if len(candidates) > 1:
        return [], f"For a series, choose {' or '.join(candidates):.200} with --temperature."
    if not candidates:
        may_be_series = inputs.source_coordinate or find_columns_by_title(varying_names, "T")
        return [], _MISSING_UNIT_NOTE if may_be_series and not any(timing_names) else ""
    name, note = candidates[0], ""
    if not (temperatures := _read_kelvin_values(inputs, name, default_unit="")):
        temperatures = _read_kelvin_values(inputs, name, default_unit="K")
        note = f"{name} is taken to be in kelvin."
        if not temperatures or max(temperatures) > _MAX_UNITLESS_KELVIN:
            raise InputError(
                f"--temperature: {name!r:.40} must give each curve a temperature, with its unit "
                'in the name, as in "T (mK)"'
            )
    # Another coordinate, such as a file name, may change with the temperature. It must not differ
    # between curves at the same temperature.
    settings = [
        setting
        for setting in varying_names
        if setting not in (POLARITY, inputs.source_coordinate, *timing_names)
    ]
    conflicting_names = [
        setting
        for setting in settings
        if _varies_at_one_temperature(
            temperatures, [curve.at.get(setting) for curve in inputs.curves]
        )
    ]
    if conflicting_names:
        reason = f"curves at one temperature differ in {conflicting_names[0]:.60}"
    elif len(set(temperatures)) < 2:
        reason = f"{name:.60} has only one value"
    else:
        return temperatures, note
    if requested_name is not None:
        raise InputError(f"--temperature: these curves are not one series: {reason}")
    return [], f"No temperature series is fitted: {reason}."


def _read_kelvin_values(inputs: Inputs, name: str, default_unit: str) -> list[float]:
    """Return the values of the coordinate `name` in kelvin, or [] unless all are temperatures.

    `default_unit` applies if neither the axis nor the coordinate's name has a unit.
    """
    unit_match = _KELVIN_IN_TITLE.search(name)
    axis_unit = next((axis.unit for axis in inputs.axes if axis.name == name), "")
    unit_text = re.sub(
        "[kK]elvin", "K", axis_unit or (unit_match[1] if unit_match else default_unit)
    )
    temperatures = []
    for curve in inputs.curves:
        value = curve.at.get(name)
        if isinstance(value, str) and value.endswith("K"):
            with suppress(ValueError):
                temperatures.append(parse_quantity(value, "K"))
        elif isinstance(value, int | float) and (
            kelvin_per_unit := get_unit_factor(unit_text, "K")
        ):
            temperatures.append(float(f"{value * kelvin_per_unit:.12g}"))
    return (
        temperatures if len(temperatures) == len(inputs.curves) and min(temperatures) >= 0 else []
    )


def _varies_at_one_temperature(temperatures: Sequence[float], values: Sequence[object]) -> bool:
    return len(set(zip(temperatures, values, strict=True))) > len(set(temperatures))
