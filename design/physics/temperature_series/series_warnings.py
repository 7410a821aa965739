"""Builds the warnings of a temperature series. Each says what was seen, and what was done."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from jjswitch.design.model.links import Floats
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.physics.escape_warnings import format_temperature
from jjswitch.design.physics.law import Well

from .plateau import MAX_CAPACITANCE_RATIO, Plateau
from .series_curves import SCATTER_P_VALUE, SIGNIFICANT_SIGMAS, SeriesCurve, SharedValues

# A fallen critical current is reported if the curves' own fits confirm it by this many errors.
# Otherwise the thermometer may be the cause.
_CONFIRMATION_SIGMAS = 2.0
# Errors of the thermometer, the bias resistor and the capacitance can explain a relative difference
# between the escape and bath temperatures up to this value.
_BATH_TOLERANCE = 0.1
# The given capacitance may differ from the true one by this factor.
_CAPACITANCE_FACTOR = 2.0

NO_THERMAL_CURVE_WARNING = Caution(
    "tunnelling",
    "No curve follows the thermal law and is free of tunnelling, so the series gives no critical "
    "current. Measure above the crossover, or give --critical-current.",
)


def check_shared_current(
    thermal_curves: Sequence[SeriesCurve], shared: SharedValues, *, is_given: bool
) -> Caution | None:
    """Return a warning if the thermal curves' own critical currents are not the shared one."""
    if not (degrees_of_freedom := len(thermal_curves) - (not is_given)) > 0:
        return None
    residuals = _compute_steepness_residuals(thermal_curves, shared)
    if scipy.special.chdtrc(degrees_of_freedom, residuals @ residuals) > SCATTER_P_VALUE:
        return None
    deviations = [
        curve.fit.law.critical_current / shared.critical_current - 1 for curve in thermal_curves
    ]
    return Caution(
        "critical_current",
        f"The critical current is not {'the one given' if is_given else 'constant'}: alone, the "
        f"thermal curves give from {100 * min(deviations):+.1f} % to "
        f"{100 * max(deviations):+.1f} %. Each 1 % moves an escape temperature by 5 to 15 %."
        + " The errors include this scatter."
        * (not is_given),
    )


def check_fallen_current(curves: Sequence[SeriesCurve], shared: SharedValues) -> Caution | None:
    """Return a warning if the own fits of the fallen `curves` confirm a lower critical current."""
    residuals = _compute_steepness_residuals(curves, shared)
    if not residuals.sum() > _CONFIRMATION_SIGMAS * math.sqrt(len(curves)):
        return None
    decrease = 1 - curves[-1].fit.law.critical_current / shared.critical_current
    return Caution(
        "critical_current",
        f"The critical current falls, by about {100 * decrease:.2g} % at "
        f"{format_temperature(curves[-1].bath_temperature)}. From "
        f"{format_temperature(curves[0].bath_temperature)} on, each curve has its own critical "
        "current, and takes no part in the shared one.",
    )


def _compute_steepness_residuals(curves: Sequence[SeriesCurve], shared: SharedValues) -> Floats:
    return np.array(
        [
            curve.compute_steepness_residual(
                Well(curve.fit.current, shared.critical_current, shared.capacitance),
                shared.blur_variance,
            )
            for curve in curves
            if curve.fit.current < shared.critical_current
        ]
    )


def check_bath_agreement(
    points: Sequence[tuple[float, float, float]],
    plateau_temperature: float,
    *,
    is_plateau_measured: bool,
) -> Caution | None:
    """Return a warning if an escape temperature differs from max(bath, plateau temperature).

    Each point is the bath temperature, the escape temperature and its error.
    """
    # A plateau that was computed, and not measured, is as uncertain as the capacitance.
    uncertainty_factor = 1.0 if is_plateau_measured else math.sqrt(_CAPACITANCE_FACTOR)

    def is_outside_tolerance(point: tuple[float, float, float]) -> bool:
        bath_temperature, escape_temperature, error = point
        min_expected, max_expected = (
            max(bath_temperature, plateau_temperature * factor)
            for factor in (1 / uncertainty_factor, uncertainty_factor)
        )
        return (
            not min_expected * (1 - _BATH_TOLERANCE) - SIGNIFICANT_SIGMAS * error
            < escape_temperature
            < max_expected * (1 + _BATH_TOLERANCE) + SIGNIFICANT_SIGMAS * error
        )

    if not (deviating_points := sorted(filter(is_outside_tolerance, points))):
        return None
    bath_text, escape_text = map(format_temperature, deviating_points[-1][:2])
    return Caution(
        "bath",
        f"In {len(deviating_points)} of {len(points)} curves the escape temperature is not the "
        f"bath's: it is {escape_text} at {bath_text}. Noise or poor cooling raises it. A wrong "
        "thermometer, bias resistor or critical current can move it either way, and so can a "
        "junction with another law than a tunnel junction's.",
    )


def build_diffusion_warning(curves: Sequence[SeriesCurve]) -> Caution | None:
    if not curves:
        return None
    return Caution(
        "narrowing",
        "The warmest curves are narrower than thermal escape allows, as in phase diffusion. From "
        f"{format_temperature(curves[0].bath_temperature)} on, they are left out, and give no "
        "escape temperature.",
    )


def build_plateau_warning(plateau: Plateau, given_capacitance: float) -> Caution:
    """Return a warning that says whether tunnelling or noise is the plateau's cause."""
    ratio = plateau.capacitance.value / given_capacitance
    code = "tunnelling"
    if plateau.shared.capacitance != given_capacitance:
        conclusion = (
            "The curves have the shape of tunnelling, so the capacitance given is probably wrong. "
            "The series uses the plateau's."
        )
    elif plateau.cause == "noise" and ratio < 1:
        code = "noise"
        conclusion = (
            "The curves have the shape of thermal escape, so it is more likely noise or poor "
            "cooling."
        )
    elif abs(math.log(ratio)) > math.log(MAX_CAPACITANCE_RATIO):
        other_cause = "noise causes the plateau" if ratio < 1 else "damping slows the tunnelling"
        conclusion = f"Either that capacitance is wrong, or {other_cause}."
    elif plateau.cause == "tunnelling":
        conclusion = "That is close enough, and the curves have the shape of tunnelling."
    else:
        conclusion = (
            "That is close enough, but noise could give it too. To tell them apart, lower the "
            "critical current with a field: a plateau from tunnelling falls with it."
        )
    return Caution(
        code,
        f"Tunnelling would give this plateau at {100 * ratio:.0f} % of the capacitance given. "
        f"{conclusion}",
    )
