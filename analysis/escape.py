"""`jjswitch.escape`: fits the critical current and the escape temperature of runs and files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jjswitch import design
from jjswitch.records.errors import InputError

from .curves.stored_run import resolve_data_directory
from .escape_analysis.fits import FitSettings, fit_curves, fit_joint_groups, fit_temperature_series
from .escape_analysis.inputs import Quantity, build_escape_curves, parse_positive_quantity
from .escape_analysis.results import EscapeResults
from .escape_analysis.series import find_bath_temperatures
from .inputs import AtOption, read_inputs

_MAX_CAPACITANCE_FARADS = 1e-6


def escape(
    source: Any,
    *,
    capacitance: Quantity = None,
    pulse_width: Quantity = None,
    ramp_rate: Quantity = None,
    resistance: Quantity = None,
    critical_current: Quantity = None,
    temperature: str | None = None,
    at: AtOption = (),
    link: str | None = None,
    plain: bool = False,
    data: str | Path | None = None,
    config: str | Path | None = None,
    output: str | Path | None = None,
    rates: str | Path | None = None,
    plot: str | Path | None = None,
    title: str | None = None,
    against: str | Sequence[str] = (),
    overwrite: bool = False,
    **options: Any,
) -> EscapeResults:
    """Fit the thermal escape law to each curve, as `jjswitch escape` does, and return the results.

    `source` and the other keywords are those of `fit`. A quantity is a number in SI units, or text
    such as "135 fF". `capacitance` may be off by a factor of two. Without it, the results have only
    `compute_escape_rates`, whose table `rates` writes to a CSV file. A file also needs
    `pulse_width` or `ramp_rate`, and `resistance` if its heights are voltages.

    Each point has `critical_current` in amperes and `escape_temperature` in kelvin, each with its
    `_error`, or NaN and a `reason`. Curves that differ only in pulse width or ramp rate are also
    fitted together: see `joint` and `whole`. Curves at several temperatures share one critical
    current: see `series`. `temperature` names that coordinate, unless it is the one in kelvin.
    `critical_current` holds that current at a known value. Raises InputError if an input is missing
    or cannot be read.

    >>> jjswitch.escape("last", capacitance="135 fF").points[0].critical_current
    """
    settings = FitSettings(
        _parse_capacitance(capacitance),
        parse_positive_quantity(critical_current, "critical_current", "A"),
        plain,
    )
    if link not in (None, "cloglog"):
        raise InputError("the escape law sets the curve's shape, so --link does not apply")
    try:
        inputs = read_inputs(
            source, resolve_data_directory(data, config), at, options, files_first=False
        )
    except InputError as error:
        if ramp_rate is None or options.get("ramp"):
            raise
        raise InputError(f"--ramp-rate needs --ramp, to read a file of ramps. {error}") from None
    timings = {"pulse_width": pulse_width, "ramp_rate": ramp_rate}
    curves, timing_names = build_escape_curves(
        inputs, timings, parse_positive_quantity(resistance, "resistance", "Ohm"), plain
    )
    bath_values, note = find_bath_temperatures(inputs, temperature, timing_names)
    individual_fits = [fit_curves([curve], curve.fit.curve.at, settings) for curve in curves]
    joint_fits, series = [], None
    if settings.capacitance:
        joint_fits = fit_joint_groups(curves, [*timing_names, inputs.source_coordinate], settings)
    if settings.capacitance and bath_values:
        try:
            series = fit_temperature_series(
                individual_fits, joint_fits, bath_values, settings.critical_current
            )
        except design.NoEstimate as error:
            note = f"No temperature series is fitted: {error}."
    results = EscapeResults(inputs, settings, individual_fits, joint_fits, series)
    results.notes += [note] if note and settings.capacitance else []
    if rates:
        results.save_escape_rates(rates, overwrite=overwrite)
    results.write(output, plot, title, against, overwrite=overwrite)
    return results


def _parse_capacitance(quantity: Quantity) -> float | None:
    capacitance = parse_positive_quantity(quantity, "capacitance", "F")
    if capacitance and capacitance > _MAX_CAPACITANCE_FARADS:
        raise InputError(f"--capacitance {quantity!s:.40} needs its unit, as in 135fF")
    return capacitance
