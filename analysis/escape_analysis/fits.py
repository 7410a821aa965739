"""Fits the escape law to the curves of `jjswitch.escape`: alone, jointly, and as a series.

A curve's timing is its pulse width or ramp rate. Curves that differ only in their timing get a
joint fit. Curves at several bath temperatures form a series, which shares one critical current.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jjswitch import design
from jjswitch.analysis.curves.curve_set import Coordinates
from jjswitch.analysis.curves.fields import add_error_fields
from jjswitch.analysis.reports.text import format_point_name
from jjswitch.analysis.results import ResultPoint
from jjswitch.design.physics.escape import hold_critical_current
from jjswitch.design.physics.temperature_series.series import (
    SeriesPoint,
    TemperatureSeries,
    fit_series,
)

from .inputs import EscapeCurve
from .text import format_result_cells, format_timing

QUANTITY_UNITS = {"critical_current": "A", "escape_temperature": "K"}
NUMBER_FIELDS = {
    **add_error_fields(
        **{name: (unit, name.replace("_", " ")) for name, unit in QUANTITY_UNITS.items()}
    ),
    "correlation": ("1", "correlation of the two errors"),
    "crossover_temperature": ("K", "below this, the junction escapes mostly by tunnelling"),
    "tunnelling_temperature": ("K", "the escape temperature that tunnelling alone would give"),
    **add_error_fields(bias_noise=("A", "rms of a Gaussian blur of the current")),
}
"""The numeric fields of a result, each mapped to its unit and description."""
DELAY_FIELDS = add_error_fields(delay=("s", "from a switch to its detection"))
SERIES_FIELDS = add_error_fields(
    series_escape_temperature=("K", "escape temperature at the series' critical current")
)
_NO_CAPACITANCE_REASON = "no capacitance was given"
# The series decides these matters for all of its curves, and has warnings of its own for them.
_SERIES_CODES = ("tunnelling", "bias_noise", "rough", "critical_current")


class EscapePoint(ResultPoint):
    """The escape law's fit to one curve, or jointly to several. A missing value is NaN.

    In a temperature series, the values are those of the series.
    """

    critical_current: float = math.nan
    critical_current_error: float = math.nan
    escape_temperature: float = math.nan
    escape_temperature_error: float = math.nan
    correlation: float = math.nan
    crossover_temperature: float = math.nan
    tunnelling_temperature: float = math.nan
    bias_noise: float = math.nan
    """The rms of a Gaussian blur of the current in amperes, if the data need one."""
    bias_noise_error: float = math.nan
    delay: float = math.nan
    """The detection delay in seconds, which only ramps at several rates give."""
    delay_error: float = math.nan
    series_escape_temperature: float = math.nan
    """In a temperature series, the same as `escape_temperature`."""
    series_escape_temperature_error: float = math.nan
    regime: str = ""
    """In a temperature series, "plateau", "crossover", "thermal" or "diffusion"."""
    points: list[int]
    """The numbers of the curves that were fitted."""

    def __repr__(self) -> str:
        result_text = "critical current {}, escape temperature {}".format(
            *format_result_cells(self)
        )
        warning_text = "".join(f" | WARNING: {warning.code}" for warning in self.warnings)
        return f"{format_point_name(self)}: {self.reason or result_text}{warning_text}"


class EscapeFit(NamedTuple):
    """One fit's result row, its input `data`, and its `escape` result (None if it failed)."""

    point: EscapePoint
    data: Sequence[design.PulseData | design.RampData]
    escape: design.Escape | None
    unconstrained: design.Escape | None
    """The result with the critical current fitted, even if the user provided that current."""


class FitSettings(NamedTuple):
    """What the user provided, in farads and amperes."""

    capacitance: float | None
    critical_current: float | None
    is_plain: bool


class SeriesFit(NamedTuple):
    result: TemperatureSeries
    point_numbers: list[list[int]]
    """The numbers of the curves behind each point of the series."""


def fit_joint_groups(
    curves: Sequence[EscapeCurve], timing_names: Sequence[str], settings: FitSettings
) -> list[EscapeFit]:
    """Return a joint fit for each group of curves that differ only in their timing."""
    groups = defaultdict(list)
    for curve in curves:
        if curve.data:
            coordinates = curve.fit.curve.at
            key = tuple(item for item in coordinates.items() if item[0] not in timing_names)
            groups[key].append(curve)
    return [
        fit_curves(group, dict(coordinates), settings)
        for coordinates, group in groups.items()
        if group[1:] and len({format_timing(curve.data) for curve in group if curve.data}) > 1
    ]


def fit_curves(
    curves: Sequence[EscapeCurve], coordinates: Coordinates, settings: FitSettings
) -> EscapeFit:
    """Fit the escape law to `curves` jointly. The point's `reason` says why values are missing."""
    data, reason = [curve.data for curve in curves if curve.data], curves[0].fit.reason
    # A joint fit has no single midpoint, so the switching curve's analysis is dropped.
    curve_point = (curves[0].fit._replace(analysis=None) if curves[1:] else curves[0].fit).point
    result = unconstrained = None
    if data and settings.capacitance:
        try:
            unconstrained = design.fit_escape(
                *data, capacitance=settings.capacitance, plain=settings.is_plain
            )
            result = (
                hold_critical_current(unconstrained, settings.critical_current)
                if settings.critical_current
                else unconstrained
            )
            reason = result.reason
        except design.NoEstimate as error:
            reason = str(error)
    has_only_rates = bool(data) and not settings.capacitance
    numbers = {name: getattr(result, name, None) for name in NUMBER_FIELDS | DELAY_FIELDS}
    fields = dict(curve_point) | {
        name: value for name, value in numbers.items() if value is not None
    }
    fields |= {
        "at": dict(coordinates),
        "points": [curve.fit.curve.point for curve in curves],
        "outcome": "completed" if result or has_only_rates else "failed",
        "reason": _NO_CAPACITANCE_REASON if has_only_rates else reason,
    }
    if not has_only_rates:
        fields["warnings"] = list(result.warnings) if result else []
    return EscapeFit(EscapePoint(**fields), data, result, unconstrained)


def fit_temperature_series(
    individual_fits: Sequence[EscapeFit],
    joint_fits: Sequence[EscapeFit],
    bath_values: Sequence[float],
    critical_current: float | None,
) -> SeriesFit:
    """Fit the temperature series, using a joint fit instead of its curves. Raises NoEstimate."""
    bath_by_point = {
        fit.point.point: bath for fit, bath in zip(individual_fits, bath_values, strict=True)
    }
    joint_fit_by_point = {
        number: fit for fit in joint_fits if fit.unconstrained for number in fit.point.points
    }
    selected_fits = (joint_fit_by_point.get(fit.point.point, fit) for fit in individual_fits)
    fits = list({fit.point.point: fit for fit in selected_fits if fit.unconstrained}.values())
    result = fit_series(
        [bath_by_point[fit.point.point] for fit in fits],
        [fit.unconstrained for fit in fits if fit.unconstrained],
        critical_current,
    )
    return SeriesFit(result, [fit.point.points for fit in fits])


def apply_series_values(fits: Sequence[EscapeFit], series: SeriesFit) -> list[EscapeFit]:
    """Return `fits` with the series' values in their points, in place of each curve's own."""
    series_point_by_number = {
        number: point
        for numbers, point in zip(series.point_numbers, series.result.points, strict=True)
        for number in numbers
    }
    return [
        fit._replace(point=_build_series_point(fit.point, series_point, series.result))
        if (series_point := series_point_by_number.get(fit.point.point))
        else fit
        for fit in fits
    ]


def _build_series_point(
    point: EscapePoint, series_point: SeriesPoint, series: TemperatureSeries
) -> EscapePoint:
    values = series_point._asdict()
    numbers = {name: values.get(name, getattr(series, name, None)) for name in NUMBER_FIELDS}
    replaced_codes = _SERIES_CODES + ("law", "bimodal") * (series_point.regime == "diffusion")
    return point.model_copy(
        update={name: math.nan if value is None else value for name, value in numbers.items()}
        | {name: values[name.removeprefix("series_")] for name in SERIES_FIELDS}
        | {
            "regime": series_point.regime,
            "reason": series_point.reason,
            "outcome": "completed",
            "warnings": [item for item in point.warnings if item.code not in replaced_codes],
        }
    )
