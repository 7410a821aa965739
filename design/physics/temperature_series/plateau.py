"""Interprets the plateau of a temperature series as tunnelling, or as heating by noise.

At the same rate and critical current, a curve that tunnels is about a sixth narrower than a thermal
one. So the plateau's steepness tells the two apart, whatever capacitance was given.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.links import Floats
from jjswitch.design.physics.escape import propagate_errors
from jjswitch.design.physics.law import Well

from .regimes import compute_log_capacitance
from .series_curves import (
    SeriesCurve,
    SharedValues,
    ValueWithError,
    average_over_curves,
    compute_log_temperature,
    fit_shared_values,
)

# These constants affect results.
# The law leaves out damping and a channel's transmission, which both slow tunnelling. They make the
# plateau's capacitance too large, by 55 % at a quality factor of 3.6. This is its relative error.
_CAPACITANCE_MODEL_ERROR = 0.2
MAX_CAPACITANCE_RATIO = 1.8
"""Beyond this factor between the plateau's capacitance and the given one, they disagree."""
# One cause is preferred if its chi-square is lower than the other's by this much.
_MIN_CHI_SQUARE_DIFFERENCE = 4.0
_CAPACITANCE_ITERATIONS = 3
# A thermal fit takes the longer lower tail of tunnelling for a negative blur. Its variance is this
# number over the barrier in kT, in squared decay lengths, as fits of exact histograms show.
_TUNNELLING_BLUR, _TUNNELLING_BLUR_RELATIVE_ERROR = -0.29, 0.15


class Plateau(NamedTuple):
    """The values of a plateau, and the shared values that go with them."""

    temperature: ValueWithError
    capacitance: ValueWithError
    """The capacitance at which tunnelling would explain the plateau."""
    cause: Literal["tunnelling", "noise"] | None
    """The cause that the curves' shape shows; None if it does not decide."""
    shared: SharedValues
    """Refined by the plateau. These have the plateau's capacitance if it refutes the given one."""


def fit_plateau(
    curves: Sequence[SeriesCurve], thermal_curves: Sequence[SeriesCurve], shared: SharedValues
) -> Plateau:
    """Fit the plateau's `curves`. `thermal_curves` is empty if the critical current was given."""

    given_capacitance, other_blurs = shared.capacitance, list[ValueWithError]()

    def refit_shared_values(capacitance: float) -> SharedValues:
        if not thermal_curves:
            return shared._replace(capacitance=capacitance)
        return fit_shared_values(thermal_curves, capacitance, other_blurs)

    def compare_causes(given: SharedValues) -> tuple[float, SharedValues]:
        """Return the chi-square of noise minus that of tunnelling, and the values of tunnelling."""
        # The critical current depends weakly on the capacitance, and the plateau's on that current.
        tunnelling = given
        for _ in range(_CAPACITANCE_ITERATIONS):
            capacitance = average_over_curves(curves, tunnelling, compute_log_capacitance)
            tunnelling = refit_shared_values(capacitance.value)
        noise_chi_square = _compute_chi_square(curves, given, Well.compute_thermal_steepness)
        tunnelling_chi_square = _compute_chi_square(
            curves, tunnelling, _compute_tunnelling_steepness
        )
        return noise_chi_square - tunnelling_chi_square, tunnelling

    # The plateau's curves are the narrowest, so they measure the blur best.
    other_blurs.append(_measure_blur(curves, scipy.special.expit(compare_causes(shared)[0] / 2)))
    shared = refit_shared_values(given_capacitance)
    difference, tunnelling = compare_causes(shared)
    cause: Literal["tunnelling", "noise"] | None = None
    if abs(difference) > _MIN_CHI_SQUARE_DIFFERENCE:
        cause = "tunnelling" if difference > 0 else "noise"
    if abs(math.log(tunnelling.capacitance / given_capacitance)) > math.log(MAX_CAPACITANCE_RATIO):
        if cause == "tunnelling":
            alternative = tunnelling.capacitance * (1 + _CAPACITANCE_MODEL_ERROR)
            shared = _cover_alternative(tunnelling, refit_shared_values(alternative))
        elif cause is None:
            shared = _cover_alternative(shared, tunnelling)
    capacitance = average_over_curves(curves, shared, compute_log_capacitance)
    error = math.hypot(capacitance.error, _CAPACITANCE_MODEL_ERROR * capacitance.value)
    temperature = average_over_curves(curves, shared, compute_log_temperature)
    return Plateau(temperature, capacitance._replace(error=error), cause, shared)


def _compute_tunnelling_steepness(well: Well, log_rate: float) -> float:
    """Return the steepness of tunnelling at the capacitance that gives `log_rate`."""
    capacitance = well.compute_tunnelling_capacitance(log_rate)
    return well._replace(capacitance=capacitance).tunnelling_steepness


def _cover_alternative(shared: SharedValues, alternative: SharedValues) -> SharedValues:
    """Return `shared` with its difference from `alternative` added to its errors."""
    shift = alternative.estimate.mean - shared.estimate.mean
    covariance = shared.estimate.covariance + np.outer(shift, shift)
    return shared._replace(estimate=shared.estimate._replace(covariance=covariance))


def _measure_blur(curves: Sequence[SeriesCurve], tunnelling_probability: float) -> ValueWithError:
    """Return the blur's variance in amperes squared, from the plateau's `curves`."""
    variances, errors = np.array([curve.blur_variance for curve in curves]).T
    fit = curves[0].fit
    decay_length = fit.current / math.exp(fit.local_rate.selected.mean[1])
    barrier_in_kt = fit.law.get_well(fit.current).barrier / fit.law.temperature
    offset = _TUNNELLING_BLUR / barrier_in_kt * decay_length**2
    relative_variance = tunnelling_probability * (1 - tunnelling_probability)
    relative_variance += _TUNNELLING_BLUR_RELATIVE_ERROR**2
    return ValueWithError(
        float(np.average(variances, weights=errors**-2)) - tunnelling_probability * offset,
        math.sqrt(1 / np.sum(errors**-2) + relative_variance * offset**2),
    )


def _compute_chi_square(
    curves: Sequence[SeriesCurve],
    shared: SharedValues,
    compute_steepness: Callable[[Well, float], float],
) -> float:
    """Return the chi-square of the curves' mean ln(steepness) against a law's."""
    weights = np.array([curve.get_rate(0.0).get_error(1) ** -2 for curve in curves])

    def compute_mean_residual(mean: Floats) -> list[float]:
        residuals = []
        for curve in curves:
            log_rate, log_steepness = curve.get_rate(mean[1]).mean
            well = Well(curve.fit.current, mean[0], shared.capacitance)
            residuals.append(log_steepness - math.log(max(compute_steepness(well, log_rate), 1e-3)))
        return [float(np.average(residuals, weights=weights))]

    residual = propagate_errors(compute_mean_residual, shared.estimate)
    return float(residual.mean[0] ** 2 / (residual.covariance[0, 0] + 1 / weights.sum()))
