"""Tests whether the curve moved between blocks of ramps, and gives the error of its average.

Each block's shift is an Ornstein-Uhlenbeck process plus an independent Gaussian error. The
restricted likelihood is evaluated on a grid of variances and correlation times, and compared with
that of a steady curve. The false-positive rate is about 0.3 %. The shifts come from ranks, so
this rate holds for any shape. `fast_noise` tests for movement that is too fast for the blocks.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.links import Floats

# The gain in log-likelihood that wander needs. A lower value detects smaller wander, with more
# false positives.
_MIN_GAIN = 4.5
# The logarithm of the prior odds of a steady curve. The error of the average is weighted with the
# posterior probability of wander, so a chance detection hardly increases it.
_STEADY_LOG_ODDS = 9.0


class WanderTest(NamedTuple):
    is_significant: bool
    error_of_average: float
    """The error of the mean shift about its long-term value: the 95 % half-width over 1.96."""


def compute_rank_shifts(switches: Floats, reached: Floats) -> tuple[Floats, Floats]:
    """Return each block's shift against all blocks, and its variance, for any distribution.

    The arguments have a row for each block and a column for each bin. The shift is the logarithm of
    the block's switches over those that the pooled hazard predicts, as in the log-rank test. For
    cloglog its unit is that of z.
    """
    hazards = switches.sum(axis=0) / np.maximum(reached.sum(axis=0), 1e-300)
    observed, expected = switches.sum(axis=1), reached @ hazards
    # Ties in wide bins reduce the variance of the counts, and the response to a shift.
    tie_factor = max(1 - float(hazards @ switches.sum(axis=0) / observed.sum()), 0.1)
    return np.log(observed / expected) / tie_factor, 1 / (observed * tie_factor)


def detect_wander(shifts: Floats, variances: Floats, times: Floats) -> WanderTest:
    """Test the blocks' `shifts`, which have these error `variances` and mean `times`."""
    errors, duration = np.sqrt(variances), float(np.ptp(times))
    # The data and the regressor of their mean, both divided by the errors.
    data, regressor = shifts / errors, 1 / errors
    steady_chi_square = data @ data - (data @ regressor) ** 2 / (regressor @ regressor)
    if steady_chi_square < 2 * _MIN_GAIN or not duration:
        return WanderTest(False, 0.0)

    # A run cannot distinguish correlation times longer than its duration.
    correlation_times = duration * np.geomspace(0.3 / len(times), 1, 6)
    kernels = np.exp(-abs(np.subtract.outer(times, times)) / correlation_times[:, None, None])
    eigenvalues, eigenvectors = np.linalg.eigh(kernels / np.outer(errors, errors))
    min_variance = variances.min()
    wander_variances = np.geomspace(min_variance / 30, 30 * (shifts.var() + min_variance), 60)
    # Axes: wander variance, correlation time, eigenvector.
    weights = 1 / (1 + np.multiply.outer(wander_variances, np.maximum(eigenvalues, 0)))
    rotated_data, rotated_regressor = data @ eigenvectors, regressor @ eigenvectors
    mean_information = np.sum(weights * rotated_regressor**2, axis=2)
    chi_squares = np.sum(weights * rotated_data**2, axis=2)
    chi_squares -= (
        np.sum(weights * rotated_data * rotated_regressor, axis=2) ** 2 / mean_information
    )
    information_loss = np.log(mean_information / (regressor @ regressor))
    gains = (steady_chi_square - chi_squares + np.log(weights).sum(axis=2) - information_loss) / 2

    block_weights = regressor**2 / (regressor @ regressor)
    average_errors = np.sqrt(np.outer(wander_variances, block_weights @ kernels @ block_weights))
    likelihoods = np.exp(gains - gains.max())

    def compute_excess_probability(half_width: float) -> float:
        """Return the probability that the average lies outside this interval, less 5 %."""
        probabilities = 2 * scipy.special.ndtr(-half_width / average_errors)
        return float(np.average(probabilities, weights=likelihoods)) - 0.05

    max_half_width = 2 * average_errors.max()
    half_width = scipy.optimize.brentq(compute_excess_probability, 0, max_half_width, rtol=1e-3)
    probability = scipy.special.expit(gains.max() - _STEADY_LOG_ODDS)
    return WanderTest(bool(gains.max() > _MIN_GAIN), half_width / 1.96 * math.sqrt(probability))
