"""Formats the results of `jjswitch.escape` as lines of text and table columns."""

import math
from typing import Any

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.reports.text import (
    Columns,
    align_rows,
    build_coordinate_columns,
    format_warning_codes,
)
from jjswitch.design import Escape, PulseData, RampData
from jjswitch.design.physics.temperature_series.series import TemperatureSeries
from jjswitch.records.units import format_quantity

LAW_NAME = "thermal escape of a tunnel junction"
# A joint fit's table row lists at most this many point numbers, followed by "...".
_MAX_LISTED_POINTS = 3


def format_timing(curve: PulseData | RampData) -> str:
    """Return the curve's pulse width or ramp rate as a phrase, such as "pulses of 1 ms"."""
    if isinstance(curve, PulseData):
        return f"pulses of {format_quantity(curve.width, 's')}"
    return f"ramps of {format_quantity(curve.rate, 'A/s')}"


def get_timing_name(curve: PulseData | RampData) -> str:
    return "ramp rate" if isinstance(curve, RampData) else "pulse width"


def format_result_cells(result: Any) -> tuple[str, str]:
    """Format the critical current and escape temperature of an `Escape` or an `EscapePoint`."""
    if math.isnan(result.critical_current):
        return "-", "-"
    return (
        format_quantity(result.critical_current, "A", result.critical_current_error),
        format_quantity(result.escape_temperature, "K", result.escape_temperature_error),
    )


def format_detail_lines(result: Escape) -> list[str]:
    """Return the full report of one fit, including its sensitivity to the capacitance."""
    current, temperature = format_result_cells(result)
    rows = [["", "critical current", "escape temperature"], ["result", current, temperature]]
    for variant in result.other_capacitances:
        factor_name = "half" if variant.capacitance < result.capacitance else "twice"
        relative_changes = (
            variant.critical_current / result.critical_current - 1,
            variant.escape_temperature / result.escape_temperature - 1,
        )
        rows.append(
            [
                f"with {factor_name} the capacitance",
                *(f"{100 * change:+.2f} %" for change in relative_changes),
            ]
        )
    lines = [
        *align_rows(rows),
        f"Errors are standard errors, with a correlation of {result.correlation:.4f}."
        if result.critical_current_error
        else "The critical current was given. The temperature's is a standard error.",
        f"The crossover to tunnelling lies at "
        f"{format_rounded_temperature(result.crossover_temperature)}.",
    ]
    lines += _format_bias_noise_lines(result)
    if result.delay is not None:
        delay = format_quantity(result.delay, "s", result.delay_error or 0.0)
        lines.append(f"A switch is detected {delay} late. Only this result allows for that.")
    return lines


def format_rounded_temperature(temperature: float) -> str:
    """Format a temperature in kelvin to three significant digits, with an SI prefix."""
    return format_quantity(float(f"{temperature:.3g}"), "K")


def format_series_lines(series: TemperatureSeries) -> list[str]:
    if series.reason:
        return [f"The series gives no critical current: {series.reason}."]
    current = format_quantity(series.critical_current, "A", series.critical_current_error)
    sharing_points = [point for point in series.points if point.shares_critical_current]
    thermal_count = sum(point.regime == "thermal" for point in sharing_points)
    source = f"from {thermal_count} of the curves" if series.critical_current_error else "as given"
    holders = "all" if len(sharing_points) == len(series.points) else len(sharing_points)
    plateau_line = "The escape temperature shows no plateau."
    if series.plateau_temperature and series.plateau_capacitance:
        plateau_temperature = format_quantity(
            series.plateau_temperature, "K", series.plateau_temperature_error or 0.0
        )
        plateau_capacitance = format_quantity(
            series.plateau_capacitance, "F", series.plateau_capacitance_error or 0.0
        )
        plateau_line = (
            f"The plateau lies at {plateau_temperature}. "
            f"Tunnelling would need {plateau_capacitance} for that."
        )
    return [
        f"The critical current is {current}, {source}. It is held for {holders}.",
        *_format_bias_noise_lines(series),
        plateau_line,
        f"With {format_quantity(float(f'{series.capacitance:.3g}'), 'F')}, the crossover lies at "
        f"{format_rounded_temperature(series.crossover_temperature)}, and tunnelling gives "
        f"{format_rounded_temperature(series.tunnelling_temperature)}.",
        "Twice that capacitance would lower both by about a third.",
        "Errors are standard errors. --point N fits one curve alone, with its warnings.",
    ]


def _format_bias_noise_lines(result: Escape | TemperatureSeries) -> list[str]:
    if result.bias_noise is None:
        return []
    noise = format_quantity(result.bias_noise, "A", result.bias_noise_error or 0.0)
    return [f"The noise on the bias is {noise} rms."]


def build_escape_columns(curves: Curves) -> Columns:
    """Return the table of fits: point numbers, coordinates, results, and warnings or failure."""
    fits: list[Any] = list(curves.points)
    point_numbers = [
        [*map(str, fit.points[:_MAX_LISTED_POINTS]), "..."][: len(fit.points)] for fit in fits
    ]
    currents, temperatures = map(list, zip(*map(format_result_cells, fits), strict=True))
    regimes = [fit.regime for fit in fits]
    return [
        ("point", list(map(", ".join, point_numbers))),
        *build_coordinate_columns(curves),
        ("critical current", currents),
        ("escape temperature", temperatures),
        *([("regime", regimes)] if any(regimes) else []),
        (
            "",
            [
                f"no estimate: {fit.reason}" if fit.reason else format_warning_codes(fit.warnings)
                for fit in fits
            ],
        ),
    ]
