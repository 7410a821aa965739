"""The curves of a temperature series, and the fit of what they share.

A curve's own fit gives the escape rate at its mean current, and the steepness of the rate there.
The rate is far more precise, so at a known critical current it alone gives the escape temperature.
For thermal escape, the steepness gives the critical current. The shared critical current and the
shared blur are the least-squares fit of the thermal curves' steepnesses and blurs.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.physics.blur import Gaussian, decide_blur, weigh_covariance
from jjswitch.design.physics.escape import Escape, propagate_errors
from jjswitch.design.physics.law import EscapeLaw, Well

SIGNIFICANT_SIGMAS = 3.0
"""A difference of more than this many standard errors is significant."""
SCATTER_P_VALUE = 0.005
"""Below this, the curves' own critical currents disagree, and the errors are scaled up."""
_BLUR_INDEX = 2  # In `LocalRate.free_blur`.


class ValueWithError(NamedTuple):
    value: float
    error: float


class SharedValues(NamedTuple):
    """What all curves of a series share."""

    estimate: Gaussian
    """The critical current in amperes, and the blur's variance in amperes squared."""
    capacitance: float

    @property
    def critical_current(self) -> float:
        return float(self.estimate.mean[0])

    @property
    def blur_variance(self) -> float:
        return float(self.estimate.mean[1])

    def replace_mean(self, mean: Floats) -> "SharedValues":
        return self._replace(estimate=self.estimate._replace(mean=mean))


WellFunction = Callable[[Well, float], float]
"""A function of the well at a curve's current, and of ln(rate) there."""


class SeriesCurve(NamedTuple):
    """The escape fit of one curve, with its bath temperature in kelvin."""

    position: int
    """The curve's index in the caller's list."""
    bath_temperature: float
    fit: Escape

    @property
    def blur_variance(self) -> ValueWithError:
        """This curve's own estimate in amperes squared, which may be negative."""
        estimate, unit = self.fit.local_rate.free_blur, self.fit.current**2
        return ValueWithError(
            float(estimate.mean[_BLUR_INDEX]) * unit, estimate.get_error(_BLUR_INDEX) * unit
        )

    def get_rate(self, blur_variance: float) -> Gaussian:
        """Return ln(rate) and ln(steepness), given the blur's variance in amperes squared."""
        mean, covariance = self.fit.local_rate.free_blur.fix_parameter(
            _BLUR_INDEX, blur_variance / self.fit.current**2
        )
        return Gaussian(mean[:2], covariance[:2, :2])

    def compute_steepness_residual(self, well: Well, blur_variance: float) -> float:
        """Return the measured ln(steepness) minus that of thermal escape, in standard errors."""
        (log_rate, log_steepness), covariance = self.get_rate(blur_variance)
        steepness = max(well.compute_thermal_steepness(log_rate), 1e-3)
        gradient = np.array([1 / (well.log_attempt_rate - log_rate), 1.0])
        return float(log_steepness - math.log(steepness)) / math.sqrt(
            gradient @ covariance @ gradient
        )

    def evaluate_quantity(self, shared: SharedValues, quantity: WellFunction) -> ValueWithError:
        """Return `quantity` at the shared values, with the error of only this curve's rate."""
        well = Well(self.fit.current, shared.critical_current, shared.capacitance)
        rate = self.get_rate(shared.blur_variance)
        value = quantity(well, rate.mean[0])
        return ValueWithError(value, abs(quantity(well, rate.mean[0] + rate.get_error(0)) - value))

    def fit_individual_values(self, blur: Gaussian, capacitance: float) -> Gaussian:
        """Return this curve's own critical current and escape temperature. Raises NoEstimate.

        `blur` holds only the blur's variance.
        """
        rate = self.get_rate(blur.mean[0])

        def compute_values(parameters: Floats) -> tuple[float, float]:
            log_rate, log_steepness = self.get_rate(parameters[2]).mean + parameters[:2]
            return EscapeLaw.from_rate_and_steepness(
                self.fit.current, log_rate, math.exp(log_steepness), capacitance
            )[:2]

        covariance = scipy.linalg.block_diag(rate.covariance, blur.covariance)
        return propagate_errors(compute_values, Gaussian(np.append([0, 0], blur.mean), covariance))


def compute_log_temperature(well: Well, log_rate: float) -> float:
    return math.log(well.compute_escape_temperature(log_rate))


def fit_shared_values(
    curves: Sequence[SeriesCurve], capacitance: float, other_blurs: Sequence[ValueWithError] = ()
) -> SharedValues:
    """Return the critical current and the blur that fit the thermal `curves` best.

    `other_blurs` are further measurements of the blur's variance, in amperes squared.
    """
    highest = max(curves, key=lambda curve: curve.fit.current).fit
    distance = highest.law.critical_current - highest.current
    blurs = np.array([*(curve.blur_variance for curve in curves), *other_blurs])
    blur_unit = float(blurs[:, 1].min())

    # The parameters are ln of the distance above the highest curve, and the variance, both scaled.
    def convert_parameters(parameters: Floats) -> tuple[float, float]:
        return highest.current + distance * math.exp(parameters[0]), blur_unit * parameters[1]

    def compute_residuals(parameters: Floats) -> Floats:
        critical_current, variance = convert_parameters(parameters)
        steepness_residuals = [
            curve.compute_steepness_residual(
                Well(curve.fit.current, critical_current, capacitance), variance
            )
            for curve in curves
        ]
        return np.append(steepness_residuals, (blurs[:, 0] - variance) / blurs[:, 1])

    bounds = ([-5.0, -np.inf], [5.0, np.inf])
    solution = scipy.optimize.least_squares(compute_residuals, np.zeros(2), bounds=bounds)
    estimate = Gaussian(solution.x, np.linalg.inv(solution.jac.T @ solution.jac))
    decay_length = highest.current / math.exp(highest.local_rate.selected.mean[1])
    is_fitted, weight = decide_blur(estimate, 1, 0, decay_length**2 / blur_unit)
    mean = estimate.mean if is_fitted else estimate.fix_parameter(1, 0.0).mean
    if not is_fitted:
        # Without a blur, the maximum may be too far away for a linear extrapolation.
        mean[0] = scipy.optimize.least_squares(
            lambda parameters: compute_residuals(np.append(parameters, 0.0)), 0.0, bounds=(-5, 5)
        ).x[0]
    covariance = weigh_covariance(estimate, 1, weight)
    chi_square = float(np.sum(compute_residuals(mean)[: len(curves)] ** 2))
    if curves[1:] and scipy.special.chdtrc(len(curves) - 1, chi_square) < SCATTER_P_VALUE:
        covariance = covariance * chi_square / (len(curves) - 1)
    estimate = Gaussian(mean, covariance)
    return SharedValues(propagate_errors(convert_parameters, estimate), capacitance)


def average_over_curves(
    curves: Sequence[SeriesCurve], shared: SharedValues, log_quantity: WellFunction
) -> ValueWithError:
    """Return exp of the weighted mean of `log_quantity` over `curves`. Raises NoEstimate.

    The error includes those of the shared values, and grows if the curves scatter by more than
    their errors.
    """
    for curve in curves:
        if curve.fit.current >= shared.critical_current:
            raise NoEstimate(
                f"at {curve.bath_temperature:.3g} K the junction switches above the series' "
                f"critical current of {shared.critical_current:.4g} A"
            )

    def evaluate_curves(mean: Floats) -> Floats:
        values = shared.replace_mean(mean)
        return np.array([curve.evaluate_quantity(values, log_quantity) for curve in curves]).T

    log_values, errors = evaluate_curves(shared.estimate.mean)
    weights = errors**-2 / np.sum(errors**-2)
    average = propagate_errors(lambda mean: [weights @ evaluate_curves(mean)[0]], shared.estimate)
    chi_square = float(np.sum(((log_values - average.mean[0]) / errors) ** 2))
    individual_variance = max(chi_square / max(len(curves) - 1, 1), 1.0) / np.sum(errors**-2)
    value = math.exp(average.mean[0])
    return ValueWithError(value, value * math.sqrt(individual_variance + average.covariance[0, 0]))
