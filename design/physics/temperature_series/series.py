"""Fits one shared critical current to curves that were measured at several bath temperatures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.physics.blur import Gaussian, compute_bias_noise
from jjswitch.design.physics.escape import Escape, find_tunnelling_current, propagate_errors
from jjswitch.design.physics.escape_warnings import build_bias_noise_warning
from jjswitch.design.physics.law import Well
from jjswitch.design.physics.trials import require_positive

from . import series_warnings
from .plateau import fit_plateau
from .regimes import Regimes, find_regimes
from .series_curves import (
    SIGNIFICANT_SIGMAS,
    SeriesCurve,
    SharedValues,
    average_over_curves,
    compute_log_temperature,
    fit_shared_values,
)

_DIFFUSION_REASON = "the junction is in phase diffusion, where the escape law does not hold"
_NO_THERMAL_CURVE_REASON = "no curve shows thermal escape alone"


class SeriesPoint(NamedTuple):
    """The result for one curve of a series, in kelvin and amperes. A missing value is NaN."""

    temperature: float
    """The bath temperature."""
    escape_temperature: float
    """The value at this point's critical current. Its error includes that current's error."""
    escape_temperature_error: float
    regime: str
    """One of "plateau", "crossover", "thermal" and "diffusion"."""
    critical_current: float = math.nan
    """The shared one, or the curve's own where the critical current has fallen."""
    critical_current_error: float = math.nan
    correlation: float = math.nan
    """Between the errors of the critical current and the escape temperature."""
    shares_critical_current: bool = False
    reason: str = ""
    """Why the values are NaN, if they are."""


@dataclass(frozen=True)
class TemperatureSeries:
    """The result of `fit_series`, in amperes, kelvin and farads.

    Errors are standard errors. They assume that a given capacitance is exact.
    """

    critical_current: float
    """NaN if the curves do not determine it, for a `reason`."""
    critical_current_error: float
    """0 if the caller provided the critical current."""
    capacitance: float
    """The one given, unless a plateau from tunnelling refutes it. Then it is the plateau's."""
    warnings: tuple[Caution, ...]
    points: tuple[SeriesPoint, ...]
    """One point for each fit, in the order of the fits."""
    plateau_temperature: float | None = None
    """The escape temperature on the plateau; None if there is no plateau."""
    plateau_temperature_error: float | None = None
    plateau_capacitance: float | None = None
    """The capacitance at which tunnelling would explain the plateau."""
    plateau_capacitance_error: float | None = None
    crossover_temperature: float = math.nan
    """Below this temperature, a junction of `capacitance` escapes mostly by tunnelling."""
    tunnelling_temperature: float = math.nan
    """The plateau temperature that tunnelling would give with `capacitance`."""
    bias_noise: float | None = None
    """The rms of a Gaussian blur of the current. None unless the data need one."""
    bias_noise_error: float | None = None
    reason: str = ""


def fit_series(
    temperatures: Sequence[float], fits: Sequence[Escape], critical_current: float | None = None
) -> TemperatureSeries:
    """Combine results of `fit_escape`, one for each bath temperature in kelvin.

    If `critical_current` is None, it is fitted to the curves that show thermal escape alone.
    Raises NoEstimate.
    """
    are_temperatures_valid = all(0 <= temperature < math.inf for temperature in temperatures)
    if len(fits) != len(temperatures) or not are_temperatures_valid:
        raise ValueError(
            "temperatures must hold one finite value of at least 0 K for each of the "
            f"{len(fits)} fits, got {list(temperatures)}"
        )
    if critical_current is not None:
        require_positive(critical_current=critical_current)
    if len(set(temperatures)) < 2:
        raise NoEstimate("a series takes fits at two or more temperatures")
    curves = list(map(SeriesCurve, range(len(fits)), temperatures, fits))
    sorted_curves = sorted(curves, key=lambda curve: curve.bath_temperature)
    regimes, capacitance = find_regimes(sorted_curves, critical_current), fits[0].capacitance
    diffusion_warning = series_warnings.build_diffusion_warning(regimes.diffusion)
    if not (regimes.thermal or critical_current):
        return TemperatureSeries(
            critical_current=math.nan,
            critical_current_error=math.nan,
            capacitance=capacitance,
            warnings=_merge_warnings(diffusion_warning, series_warnings.NO_THERMAL_CURVE_WARNING),
            points=tuple(_build_point(curve, regimes, None) for curve in curves),
            reason=_NO_THERMAL_CURVE_REASON,
        )
    fitted = fit_shared_values(regimes.thermal, capacitance) if regimes.thermal else None
    shared = _hold_shared_current(fitted, critical_current, capacitance)
    plateau = None
    if regimes.plateau:
        plateau = fit_plateau(regimes.plateau, [] if critical_current else regimes.thermal, shared)
        shared = plateau.shared
    points = tuple(_build_point(curve, regimes, shared) for curve in curves)

    coldest = sorted_curves[0]
    log_rate = float(coldest.get_rate(shared.blur_variance).mean[0])
    tunnelling_well = find_tunnelling_current(
        Well(coldest.fit.current, shared.critical_current, shared.capacitance), log_rate
    )
    tunnelling_temperature = tunnelling_well.compute_escape_temperature(log_rate)
    bias_noise, bias_noise_error = compute_bias_noise(
        shared.blur_variance, shared.estimate.get_error(1)
    )
    warnings = _merge_warnings(
        series_warnings.check_shared_current(
            regimes.thermal, shared, is_given=critical_current is not None
        ),
        series_warnings.check_fallen_current(regimes.fallen, shared),
        series_warnings.check_bath_agreement(
            [point[:3] for point in points if not point.reason],
            plateau.temperature.value if plateau else tunnelling_temperature,
            is_plateau_measured=bool(plateau),
        ),
        diffusion_warning,
        build_bias_noise_warning(bias_noise, coldest.fit.current) if bias_noise else None,
        series_warnings.build_plateau_warning(plateau, capacitance) if plateau else None,
    )
    return TemperatureSeries(
        critical_current=shared.critical_current,
        critical_current_error=shared.estimate.get_error(0),
        capacitance=shared.capacitance,
        warnings=warnings,
        points=points,
        plateau_temperature=plateau.temperature.value if plateau else None,
        plateau_temperature_error=plateau.temperature.error if plateau else None,
        plateau_capacitance=plateau.capacitance.value if plateau else None,
        plateau_capacitance_error=plateau.capacitance.error if plateau else None,
        crossover_temperature=tunnelling_well.crossover_temperature,
        tunnelling_temperature=tunnelling_temperature,
        bias_noise=bias_noise,
        bias_noise_error=bias_noise_error,
    )


def _hold_shared_current(
    fitted: SharedValues | None, known_current: float | None, capacitance: float
) -> SharedValues:
    """Return the `fitted` values, with the critical current replaced by `known_current` if any."""
    if fitted and not known_current:
        return fitted
    variance = error = 0.0
    if fitted and known_current:
        estimate = fitted.estimate
        # A critical current that agrees with the curves' steepness also determines the blur.
        difference = abs(known_current - fitted.critical_current)
        if difference < SIGNIFICANT_SIGMAS * estimate.get_error(0):
            estimate = estimate.fix_parameter(0, known_current)
        variance, error = max(float(estimate.mean[1]), 0.0), estimate.get_error(1)
    estimate = Gaussian(np.array([known_current, variance]), np.diag([0.0, error**2]))
    return SharedValues(estimate, capacitance)


def _build_point(curve: SeriesCurve, regimes: Regimes, shared: SharedValues | None) -> SeriesPoint:
    regime_by_position = {
        member.position: regime
        for regime, members in (
            ("plateau", regimes.plateau),
            ("thermal", regimes.thermal + regimes.fallen),
            ("diffusion", regimes.diffusion),
        )
        for member in members
    }
    # A curve that no model describes has the regime of the next colder thermal curve, if any.
    is_warm = any(other.bath_temperature <= curve.bath_temperature for other in regimes.thermal)
    regime = regime_by_position.get(curve.position, "thermal" if is_warm else "crossover")
    point = SeriesPoint(curve.bath_temperature, math.nan, math.nan, regime)
    if regime == "diffusion":
        return point._replace(reason=_DIFFUSION_REASON)
    if not curve.fit.local_rate.is_valid:
        return point._replace(reason=curve.fit.reason)
    if shared is None:
        return point._replace(reason=_NO_THERMAL_CURVE_REASON)
    if any(curve.position == other.position for other in regimes.fallen):
        blur = Gaussian(shared.estimate.mean[1:], shared.estimate.covariance[1:, 1:])
        individual = curve.fit_individual_values(blur, shared.capacitance)
        return point._replace(
            escape_temperature=float(individual.mean[1]),
            escape_temperature_error=individual.get_error(1),
            critical_current=float(individual.mean[0]),
            critical_current_error=individual.get_error(0),
            correlation=individual.get_correlation(0, 1),
        )
    temperature = average_over_curves([curve], shared, compute_log_temperature)
    from_shared = propagate_errors(
        lambda mean: [
            mean[0],
            curve.evaluate_quantity(shared.replace_mean(mean), Well.compute_escape_temperature)[0],
        ],
        shared.estimate,
    )
    from_shared.covariance[1, 1] = temperature.error**2
    return point._replace(
        correlation=from_shared.get_correlation(0, 1),
        escape_temperature=temperature.value,
        escape_temperature_error=temperature.error,
        critical_current=shared.critical_current,
        critical_current_error=shared.estimate.get_error(0),
        shares_critical_current=True,
    )


def _merge_warnings(*warnings: Caution | None) -> tuple[Caution, ...]:
    """Return the last warning with each code."""
    return tuple({warning.code: warning for warning in warnings if warning}.values())
