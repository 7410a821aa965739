"""Statistics of binned ramps that assume no link: their moments and their quantiles."""

import math
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.estimate import Distribution, Estimate, ModelFree
from jjswitch.design.model.links import Floats, get_link

from .binning import Ramps

# The model-free midpoint and width need this many ramps, and this many bins in a width.
_MIN_RAMP_COUNT, _MIN_BINS_PER_WIDTH = 50, 5
_LEVELS = np.array([0.1, 0.5, 0.9])
QUANTILE_LEVELS = (np.arange(4000) + 0.5) / 4000
"""Evenly spaced probabilities. The fitted curve's heights at them represent its distribution."""


class _Moments(NamedTuple):
    mean: float
    variance: float
    skewness: float
    deviation_scatter: float
    """The relative error of the deviation, times the square root of the number of ramps."""
    skewness_scatter: float
    """The error of the skewness, times the square root of the number of ramps."""


def compute_distribution(
    ramps: Ramps | None,
    quantiles: Floats,
    switch_count: float,
    *,
    mean_error: float = 0.0,
    relative_error: float = 0.0,
) -> Distribution:
    """Return the mean, the standard deviation and the skewness of the switching heights.

    `quantiles` are the fitted curve's heights at QUANTILE_LEVELS. They replace the ramps without a
    switch, or all ramps if `ramps` is None. The errors are those of `switch_count` independent
    samples, but at least `mean_error` for the mean and `relative_error` for the deviation.
    """
    moments = fitted = _compute_moments(quantiles, np.full(len(quantiles), 1 / len(quantiles)))
    rounding_variance = 0.0
    if ramps:
        is_above_top = min(ramps.cumulative_fractions[-1], QUANTILE_LEVELS[-1]) <= QUANTILE_LEVELS
        tail = np.maximum(quantiles, ramps.edges[-1])[is_above_top]
        heights, bin_weights = np.append(ramps.centres, tail), np.diff(ramps.cumulative_fractions)
        weights = np.append(bin_weights, np.full(len(tail), (1 - bin_weights.sum()) / len(tail)))
        moments = _compute_moments(heights, weights)
        # Sheppard's correction: rounding to bins of width h adds h^2 / 12 to the variance.
        rounding_variance = float(bin_weights @ np.diff(ramps.edges) ** 2) / 12
    variance = max(moments.variance - rounding_variance, moments.variance / 2)
    deviation, root_count = math.sqrt(variance), math.sqrt(switch_count)

    # A sample that lacks the tail's rare values underestimates both its moments and their scatter,
    # so each error is at least that of the fitted curve.
    deviation_scatter = max(moments.deviation_scatter, fitted.deviation_scatter)
    deviation_error = deviation * max(deviation_scatter / root_count, relative_error)
    return Distribution(
        moments.mean,
        max(mean_error, deviation / root_count),
        deviation,
        # The interval is symmetric in the logarithm. This error covers its longer side.
        deviation_error * (1 + min(deviation_error / deviation, 1.0)),
        moments.skewness * (moments.variance / variance) ** 1.5,
        max(moments.skewness_scatter, fitted.skewness_scatter) / root_count,
    )


def _compute_moments(heights: Floats, weights: Floats) -> _Moments:
    mean = float(weights @ heights)
    variance = float(weights @ (heights - mean) ** 2)
    scores = (heights - mean) / math.sqrt(variance)
    skewness = float(weights @ scores**3)
    # The influence of one ramp on ln(deviation), and on the skewness.
    influences = (scores**2 - 1) / 2, scores**3 - 3 * scores - skewness * (1.5 * scores**2 - 0.5)
    deviation_scatter, skewness_scatter = (math.sqrt(weights @ row**2) for row in influences)
    return _Moments(mean, variance, skewness, deviation_scatter, skewness_scatter)


def compute_model_free(ramps: Ramps, estimate: Estimate, wander_error: float) -> ModelFree | None:
    """Return `read_quantiles`, or None if the ramps are too few, end too low, or have wide bins."""
    values = read_quantiles(ramps, estimate, wander_error)
    if ramps.total < _MIN_RAMP_COUNT or math.isnan(values.width + values.midpoint):
        return None
    bins = np.searchsorted(_compute_fractions(ramps, estimate), _LEVELS) - 1
    return None if np.diff(ramps.edges)[bins].max() > values.width / _MIN_BINS_PER_WIDTH else values


def read_quantiles(ramps: Ramps, estimate: Estimate, wander_error: float) -> ModelFree:
    """Return midpoint and width from the 10, 50 and 90 % heights of the cumulative counts.

    A value is NaN if the ramps end too low for it. `wander_error` adds to the midpoint's error.
    """
    fractions = _compute_fractions(ramps, estimate)
    level_variances = _LEVELS * (1 - _LEVELS) / ramps.total
    level_variances += (_LEVELS * estimate.missed_counts_error) ** 2
    margins = np.minimum(2 * np.sqrt(level_variances), 0.99 * np.minimum(_LEVELS, 1 - _LEVELS))

    # Between two edges, the cumulative curve is interpolated linearly on the link's scale.
    link = get_link(estimate.link)
    z = link.compute_quantiles(np.clip(fractions, 0.5 / ramps.total, 1 - 0.5 / ramps.total))
    lowest, heights, highest = (
        np.interp(link.compute_quantiles(levels), z, ramps.edges)
        for levels in (_LEVELS - margins, _LEVELS, _LEVELS + margins)
    )
    # Next to a gap between peaks, the interval is far longer on one side.
    errors = np.maximum(highest - lowest, 1.5 * np.maximum(highest - heights, heights - lowest)) / 4
    # The error of the interpolation is the curve's unknown curvature within a bin.
    bin_widths = np.diff(ramps.edges)[np.searchsorted(ramps.edges[1:-1], heights)]
    errors = np.hypot(errors, np.minimum(bin_widths / np.ptp(heights), 1) * bin_widths / 4)
    is_reached = _LEVELS + margins <= fractions[-1]
    (low, midpoint, high), (low_error, midpoint_error, high_error) = np.where(
        is_reached, [heights, errors], math.nan
    ).tolist()
    # The 10 % and 90 % heights of one sample have the correlation 1/9.
    width_error = math.sqrt(low_error**2 + high_error**2 - 2 * low_error * high_error / 9)
    return ModelFree(midpoint, math.hypot(midpoint_error, wander_error), high - low, width_error)


def _compute_fractions(ramps: Ramps, estimate: Estimate) -> Floats:
    """Return the cumulative fractions between the curve's floor and its ceiling."""
    amplitude = 1 - estimate.false_counts - estimate.missed_counts
    return (ramps.cumulative_fractions - estimate.false_counts) / amplitude
