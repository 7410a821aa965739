"""Interpolates midpoint and width from a scan, assuming only a smooth and monotonic curve.

Isotonic regression brackets the 10, 50 and 90 % levels, and a monotone spline of the log odds gives
their heights. Each error comes from inverting a 95 % test of its level. A curve with a *reversal*,
which both rises and falls significantly, has no model-free result.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.estimate import Estimate, ModelFree
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import Rows

# All these thresholds affect results. Check changes with `python -m benchmarks scans`.

# The curve's transition runs from this fraction above its floor to this fraction below its ceiling.
# A model-free result needs a minimum number of heights and pulses in the transition.
_PLATEAU_MARGIN = 0.015
_MIN_HEIGHT_COUNT = 4
_MIN_PULSE_COUNT = 100
# The probability must rise by less than this between adjacent groups of heights.
_MAX_PROBABILITY_STEP = 0.7
# Data are not a scan if two intervals of 0.15 widths hold over 75 % of the transition's pulses.
_CLUSTER_SPAN_WIDTHS = 0.15
_MAX_CLUSTERED_FRACTION = 0.75

# The confidence interval of a crossing excludes each height whose log odds are off by 1.96 standard
# errors, and all heights beyond one whose log odds are off by 3.5.
_INTERVAL_SIGMAS = 1.96
_CUTOFF_SIGMAS = 3.5
_MIN_GROUPS_PER_WIDTH = 5
# Overdispersion is estimated from rows with more than this binomial variance, and only if together
# they have this many degrees of freedom.
_MIN_ROW_VARIANCE = 2
_MIN_DEGREES_OF_FREEDOM = 5

# A reversal is a change of at least 0.05 in probability, plus 3 standard errors at each end.
# For this test the rows are merged into at most about 100 groups.
_MIN_REVERSAL_PROBABILITY = 0.05
_REVERSAL_SIGMAS = 3.0
_REVERSAL_GROUP_COUNT = 100


class _Crossing(NamedTuple):
    height: float
    error: float


def is_dense_scan(rows: Rows) -> bool:
    """Return whether the heights cover the curve densely enough for a model-free result."""
    merged = rows.merge_by_height()
    return any(
        _group_scan_rows(oriented_rows, (0.0, 1.0))
        for oriented_rows in (merged, _mirror_rows(merged))
    )


def estimate_model_free(
    rows: Rows, link_estimate: Estimate, is_misshapen: bool
) -> ModelFree | None:
    """Return the model-free midpoint and width, or None unless the heights cover the curve densely.

    `link_estimate` supplies only the curve's direction, its plateaus and the error due to wander.
    """
    sign, merged = math.copysign(1.0, link_estimate.a), rows.merge_by_height()
    plateaus = link_estimate.false_counts, 1 - link_estimate.missed_counts
    groups = _group_scan_rows(merged if sign > 0 else _mirror_rows(merged), plateaus)
    if groups is None:
        return None
    # Where the link does not fit, a plateau may be a tail, so the whole rate is uncertain.
    rate_errors = (
        max(
            link_estimate.false_counts_error,
            is_misshapen * link_estimate.false_counts / _INTERVAL_SIGMAS,
        ),
        max(
            link_estimate.missed_counts_error,
            is_misshapen * link_estimate.missed_counts / _INTERVAL_SIGMAS,
        ),
    )
    overdispersion = _estimate_overdispersion(rows, merged)

    def find_crossing(level: float) -> _Crossing:
        level_error = math.hypot((1 - level) * rate_errors[0], level * rate_errors[1])
        return _interpolate_crossing(
            groups, _scale_to_plateaus(level, plateaus), level_error, overdispersion
        )

    low, middle, high = map(find_crossing, (0.1, 0.5, 0.9))
    wander_error = link_estimate.midpoint_error if link_estimate.wander else 0.0
    return ModelFree(
        sign * middle.height,
        math.hypot(middle.error, wander_error),
        high.height - low.height,
        math.hypot(low.error, high.error),
    )


def find_reversal(rows: Rows, link_estimate: Estimate) -> tuple[Estimate, Floats] | None:
    """Return None unless the switching probability both rises and falls significantly.

    Otherwise return `link_estimate` with errors that cover the midpoints and widths of all the
    crossings, and the heights at which the curve crosses 50 %.
    """
    groups = merge_adjacent_rows(
        rows.merge_by_height(), math.inf, max(rows.pulses.sum() / _REVERSAL_GROUP_COUNT, 20)
    )
    fractions = groups.switches / groups.pulses
    tail_probability = scipy.special.ndtr(-_REVERSAL_SIGMAS)
    lower_bounds, upper_bounds = (
        scipy.special.betaincinv(groups.switches + 0.5, groups.no_switch_counts + 0.5, level)
        for level in (tail_probability, 1 - tail_probability)
    )
    fall = np.maximum.accumulate(lower_bounds) - upper_bounds
    rise = lower_bounds - np.minimum.accumulate(upper_bounds)
    if min(fall.max(), rise.max()) < _MIN_REVERSAL_PROBABILITY:
        return None

    def find_crossings(level: float) -> Floats:
        indices = np.flatnonzero(np.diff(fractions > level))
        inverse_slopes = np.diff(groups.heights)[indices] / np.diff(fractions)[indices]
        crossing_heights: Floats = (
            groups.heights[indices] + (level - fractions[indices]) * inverse_slopes
        )
        return crossing_heights

    def widen_error(alternatives: Floats, value: float, fit_error: float) -> float:
        return max(fit_error, float(np.abs(alternatives - value).max(initial=0)) / _INTERVAL_SIGMAS)

    widths = np.abs(np.subtract.outer(find_crossings(0.9), find_crossings(0.1)))
    midpoint_error = widen_error(
        find_crossings(0.5), link_estimate.midpoint, link_estimate.midpoint_error
    )
    width_error = widen_error(
        widths if widths.size else np.zeros(1), link_estimate.width, link_estimate.width_error
    )
    widened = replace(link_estimate, midpoint_error=midpoint_error, width_error=width_error)
    return widened, find_crossings(0.5)


def _mirror_rows(rows: Rows) -> Rows:
    return Rows(-rows.heights[::-1], rows.switches[::-1], rows.no_switch_counts[::-1])


def _scale_to_plateaus(level: float, plateaus: tuple[float, float]) -> float:
    """Map a probability of the true curve to the range `plateaus`, a pair (floor, ceiling)."""
    return plateaus[0] + level * (plateaus[1] - plateaus[0])


def _find_crossing_index(rows: Rows, level: float) -> int:
    """Return the index of the first row at which the isotonic regression exceeds `level`."""
    return int(np.concatenate([[0.0], np.cumsum(rows.switches - level * rows.pulses)]).argmin())


def _group_scan_rows(rows: Rows, plateaus: tuple[float, float]) -> Rows | None:
    """Merge ascending `rows` into groups. Return None unless they cover the curve densely."""
    levels = [
        _scale_to_plateaus(level, plateaus)
        for level in (_PLATEAU_MARGIN, 0.1, 0.9, 1 - _PLATEAU_MARGIN)
    ]
    start_index, low_index, high_index, stop_index = (
        _find_crossing_index(rows, level) for level in levels
    )
    if (
        stop_index - start_index < _MIN_HEIGHT_COUNT
        or low_index == 0
        or high_index == len(rows.heights)
    ):
        return None
    width = float(
        rows.heights[high_index - 1 : high_index + 1].mean()
        - rows.heights[low_index - 1 : low_index + 1].mean()
    )
    heights, pulses = rows.heights[start_index:stop_index], rows.pulses[start_index:stop_index]
    if not (width > 0 and pulses.sum() >= _MIN_PULSE_COUNT):
        return None
    if (
        _compute_clustered_fraction(heights, pulses, _CLUSTER_SPAN_WIDTHS * width)
        > _MAX_CLUSTERED_FRACTION
    ):
        return None
    # The cube root balances the noise of small groups against the bias of large ones.
    groups = merge_adjacent_rows(
        rows, width / _MIN_GROUPS_PER_WIDTH, float(pulses.sum()) ** (2 / 3)
    )
    are_levels_bracketed = all(
        0 < _find_crossing_index(groups, level) < len(groups.heights) for level in levels[1:3]
    )
    is_dense = (
        are_levels_bracketed
        and np.diff(groups.switches / groups.pulses).max() < _MAX_PROBABILITY_STEP
    )
    return groups if is_dense else None


def _compute_clustered_fraction(heights: Floats, pulses: Floats, interval_width: float) -> float:
    """Return the fraction of the pulses in the two fullest intervals of `interval_width`."""
    remaining_pulses = pulses.copy()
    end_indices = np.searchsorted(heights, heights + interval_width, side="right")
    for _ in range(2):
        cumulative_pulses = np.concatenate([[0.0], np.cumsum(remaining_pulses)])
        fullest_index = int((cumulative_pulses[end_indices] - cumulative_pulses[:-1]).argmax())
        remaining_pulses[fullest_index : end_indices[fullest_index]] = 0
    return 1 - float(remaining_pulses.sum() / pulses.sum())


def merge_adjacent_rows(rows: Rows, max_span: float, group_pulses: float) -> Rows:
    """Merge ascending `rows` into groups of about `group_pulses` pulses, at most `max_span` wide.

    The height of a group is the pulse-weighted mean of its rows' heights.
    """
    cumulative_pulses, start_indices = np.concatenate([[0.0], np.cumsum(rows.pulses)]), [0]
    ends_by_pulses = np.searchsorted(cumulative_pulses, cumulative_pulses[:-1] + group_pulses)
    ends_by_span = np.searchsorted(rows.heights, rows.heights + max_span, side="right")
    while (
        start := int(min(ends_by_pulses[start_indices[-1]], ends_by_span[start_indices[-1]]))
    ) < len(rows.heights):
        start_indices.append(start)
    height_sums, switches, no_switch_counts = (
        np.add.reduceat(column, start_indices) for column in (rows.heights * rows.pulses, *rows[1:])
    )
    return Rows(height_sums / (switches + no_switch_counts), switches, no_switch_counts)


def _estimate_overdispersion(rows: Rows, merged: Rows) -> float:
    """Return the ratio of observed to binomial variance among rows of equal height; at least 1."""
    has_pulses = rows.pulses > 0
    height_indices = np.searchsorted(merged.heights, rows.heights[has_pulses])
    pulses = rows.pulses[has_pulses]
    fractions = (merged.switches / merged.pulses)[height_indices]
    variance = pulses * fractions * (1 - fractions)
    is_informative = variance > _MIN_ROW_VARIANCE
    degrees_of_freedom = is_informative.sum() - len(np.unique(height_indices[is_informative]))
    if degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM:
        return 1.0
    residuals = (rows.switches[has_pulses] - pulses * fractions)[is_informative]
    return max(float(residuals**2 @ (1 / variance[is_informative])) / degrees_of_freedom, 1.0)


def _interpolate_crossing(
    groups: Rows, level: float, level_error: float, overdispersion: float
) -> _Crossing:
    """Return the height, with its error, where a monotone spline through `groups` is `level`.

    The error comes from the range of heights at which `level` is not rejected, so it is large where
    the curve is flat. The difference from linear interpolation is added in quadrature.
    """
    heights, switches, no_switch_counts = (
        groups.heights,
        groups.switches + 0.5,
        groups.no_switch_counts + 0.5,
    )
    log_odds = np.log(switches / no_switch_counts) - scipy.special.logit(level)
    pulse_variance = level * (1 - level)
    variances = overdispersion * np.minimum(
        1 / switches + 1 / no_switch_counts, 1 / (groups.pulses * pulse_variance)
    )
    upper_index = _find_crossing_index(groups, level)
    spline = scipy.interpolate.PchipInterpolator(heights, log_odds)
    bracket_heights = np.linspace(heights[upper_index - 1], heights[upper_index], 257)
    height = float(np.interp(0.0, spline(bracket_heights), bracket_heights))
    rise = max(float(log_odds[upper_index] - log_odds[upper_index - 1]), 1e-9)
    max_deviation = abs(
        spline(bracket_heights) - np.interp(bracket_heights, heights, log_odds)
    ).max()
    interpolation_error = max_deviation * (heights[upper_index] - heights[upper_index - 1]) / rise

    half_interval = 0.0
    for end in (heights[0], heights[-1]):
        trial_heights = height + (end - height) * np.geomspace(1e-7, 1, 800)
        left_indices = np.clip(np.searchsorted(heights, trial_heights) - 1, 0, len(heights) - 2)
        fractions = (trial_heights - heights[left_indices]) / (
            heights[left_indices + 1] - heights[left_indices]
        )
        left_variances, right_variances = variances[left_indices], variances[left_indices + 1]
        variance = (1 - fractions) ** 2 * left_variances + fractions**2 * right_variances
        errors = np.sqrt(variance + (level_error / pulse_variance) ** 2)
        z_scores = np.sign(end - height) * spline(trial_heights) / errors
        # Where the curve is flat, one row's statistical fluctuation must not end the interval.
        is_in_interval = (z_scores < _INTERVAL_SIGMAS) & (
            np.maximum.accumulate(z_scores) < _CUTOFF_SIGMAS
        )
        half_interval = max(
            half_interval, float(abs(trial_heights[is_in_interval] - height).max(initial=0.0))
        )
    return _Crossing(
        height, math.hypot(half_interval / _INTERVAL_SIGMAS, float(interpolation_error))
    )
