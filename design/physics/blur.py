"""Decides how a fit allows for a Gaussian blur of the current, for one curve and for a series.

A blur that is too small to be significant still moves the results by several errors. So a fit keeps
every positive estimate of the blur's variance, with its error, and only reports a significant one.
"""

import math
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.links import Floats

# These constants affect results.
SIGNIFICANT_BLUR_SIGMAS = 2.33
"""A blur is reported above this many errors, which 1 % of curves without one exceed."""
# Up to this many errors, the blur's share of the covariance rises from nothing to all of it.
_FULL_WEIGHT_SIGMAS = 0.5
# If a free blur multiplies the error by more than this, as for pulses, it is poorly determined.
# An insignificant blur is then not fitted, and the errors allow for at most a typical one.
_MAX_ERROR_RATIO = 2.0
# The variance of a typical blur in squared decay lengths: a fifth of the curve's rms width.
_TYPICAL_VARIANCE = 0.07
# The same holds if a typical blur is under this many errors, as for a few hundred ramps.
_MIN_TYPICAL_SIGMAS = 0.6


class Gaussian(NamedTuple):
    """The estimates of some parameters, and their covariance."""

    mean: Floats
    covariance: Floats

    def get_error(self, index: int) -> float:
        return math.sqrt(max(self.covariance[index, index], 0.0))

    def get_correlation(self, first_index: int, second_index: int) -> float:
        """Return the correlation of two parameters' errors, or 0 if one of them is exact."""
        error_product = self.get_error(first_index) * self.get_error(second_index)
        return error_product and float(self.covariance[first_index, second_index]) / error_product

    def get_sigmas(self, index: int) -> float:
        """Return a parameter's estimate in units of its error."""
        return float(self.mean[index]) / self.get_error(index)

    def fix_parameter(self, index: int, value: float) -> "Gaussian":
        """Return the conditional distribution, given that a parameter equals `value`."""
        slopes = self.covariance[index] / self.covariance[index, index]
        mean = self.mean + slopes * (value - self.mean[index])
        mean[index] = value
        return Gaussian(mean, self.covariance - np.outer(slopes, self.covariance[index]))


class BlurDecision(NamedTuple):
    is_fitted: bool
    """If false, the blur is held at 0."""
    weight: float
    """The share of the blur's contribution that the covariance includes, from 0 to 1."""


def decide_blur(
    estimate: Gaussian, blur_index: int, result_index: int, squared_decay_length: float = 1.0
) -> BlurDecision:
    """Return how a fit allows for the blur.

    `estimate` leaves the blur's variance free, also to be negative. `result_index` is the parameter
    whose precision matters. `squared_decay_length` is in the unit of the variance.
    """
    sigmas = estimate.get_sigmas(blur_index)
    if sigmas > SIGNIFICANT_BLUR_SIGMAS:
        return BlurDecision(is_fitted=True, weight=1.0)
    weight = min(max(sigmas / _FULL_WEIGHT_SIGMAS, 0.0), 1.0)
    unblurred_error = estimate.fix_parameter(blur_index, 0.0).get_error(result_index)
    typical_sigmas = _TYPICAL_VARIANCE * squared_decay_length / estimate.get_error(blur_index)
    is_affordable = estimate.get_error(result_index) <= _MAX_ERROR_RATIO * unblurred_error
    if is_affordable and typical_sigmas > _MIN_TYPICAL_SIGMAS:
        return BlurDecision(is_fitted=weight > 0, weight=weight)
    # One factor limits the allowance to a typical blur. The other removes it if the data could not
    # show such a blur, since the estimate's sign is then chance.
    typical_fraction = min(typical_sigmas**2, 1.0)
    return BlurDecision(is_fitted=False, weight=weight * typical_fraction * typical_fraction)


def weigh_covariance(estimate: Gaussian, blur_index: int, weight: float) -> Floats:
    """Return the covariance that includes the share `weight` of the blur's contribution."""
    unblurred = estimate.fix_parameter(blur_index, 0.0).covariance
    return unblurred + weight * (estimate.covariance - unblurred)


def compute_bias_noise(variance: float, error: float) -> tuple[float, float] | tuple[None, None]:
    """Return the rms of the blur and its error, or Nones unless `variance` is significant."""
    if not variance > SIGNIFICANT_BLUR_SIGMAS * error > 0:
        return None, None
    return math.sqrt(variance), error / (2 * math.sqrt(variance))
