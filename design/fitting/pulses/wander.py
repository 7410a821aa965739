"""Tests whether the midpoint moved (wander) and whether the link fits, and corrects the estimate.

Wander (see `wander_model`) is accepted by a ratio of marginal likelihoods against a steady curve,
which about 1 % of steady runs pass. It must also fit better than a steady curve of free, smooth
shape. The link is tested by the likelihood ratio of a quadratic and a cubic *shape term* in z, the
link's argument; under 1 % of correct links fail. The *path* is the offset that wander adds to each
row's z, and *blur* is the widening of the curve by movement that the fitted path does not resolve.
"""

import math
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, Link, get_link
from jjswitch.design.model.rows import Rows

from .evidence import ShapeScore
from .mle import Likelihood
from .model_free import is_dense_scan, merge_adjacent_rows
from .wander_model import STEADY, Mode, Noise, WanderModel

# These thresholds affect results. Check changes with the benchmarks `curves`, `wander` and `scans`.
# The gains in log-likelihood above which wander, and a wrong shape, are accepted.
_WANDER_LOG_RATIO = 3.3
SHAPE_LOG_RATIO = 5.0
# The relative error of the blur correction, which is extrapolated from slower movement.
_BLUR_RELATIVE_ERROR = 0.5
# The blur's second-order expansion holds up to this variance in z, and for probabilities at least
# this far from 0 and 1.
_MAX_BLUR_VARIANCE = 0.2
_MIN_BLUR_PROBABILITY = 0.005
# The minimum correlation length, in z, of a free shape's deviation from the link.
_MIN_SHAPE_LENGTH = 1.0
# Outside this range of z, the shape terms are constant.
_MIN_SHAPE_Z, _MAX_SHAPE_Z = -4, 3
# The noise is not refitted if wander changes every z by less than 0.5, or once a refit changes the
# logarithm of its rms by less than 0.1.
_MIN_REFIT_Z_CHANGE = 0.5
_LOG_RMS_TOLERANCE = 0.1
# Heights are merged down to this many per width, which only saves computing time.
_MAX_HEIGHTS_PER_WIDTH = 200


class Motion(NamedTuple):
    """The fitted movement of the midpoint during a measurement."""

    noise: Noise
    last_shift: float
    """The midpoint at the last row, less its average, in the unit of the heights."""
    z: Floats
    """The z of each row, including the wander at the row's time."""
    z_error: Floats
    path: Floats
    """The part of z that is due to the movement."""


class WanderFit(NamedTuple):
    """An estimate, with the results of the tests for wander and for a wrong shape."""

    estimate: Estimate
    motion: Motion | None
    is_misshapen: bool
    shape_score: ShapeScore
    log_marginal: float
    """The log-likelihood with the curve and its path integrated out."""


class Deviation(NamedTuple):
    """A correlated deviation of the rows from a steady curve, along time or along height."""

    noise: Noise | None
    mode: Mode
    log_ratio: float


def fit_wander(rows: Rows, times: Floats, link: Link, steady_estimate: Estimate) -> WanderFit:
    """Test `rows`, which are in time order, for wander and shape, starting from their plain fit."""
    if np.count_nonzero(rows.pulses) < 3:
        return WanderFit(steady_estimate, None, False, ShapeScore(), -math.inf)
    columns = _build_design_matrix(link, steady_estimate.compute_z(rows.heights))
    start = np.array([link.median, 1.0, 0.0, 0.0])
    shape_model = WanderModel(link, rows, times, columns)
    noise, shape_mode, log_ratio = find_deviation(shape_model, start)
    is_misshapen = False
    if (
        _can_shape_explain_wander(rows, link, steady_estimate, log_ratio)
        if noise
        else is_dense_scan(rows)
    ):
        free_shape_log_ratio = _compute_free_shape_log_ratio(rows, link, steady_estimate, start)
        if noise is None:
            is_misshapen = free_shape_log_ratio > SHAPE_LOG_RATIO
        elif not _is_distinct_from_shape(rows, log_ratio - free_shape_log_ratio):
            noise, is_misshapen = None, True
    link_model = WanderModel(link, rows, times, columns[:, :2])
    blurred_mode = link_model.find_mode(noise or STEADY, start[:2])
    shape_score = _build_shape_score(
        *shape_model.compute_score(noise or STEADY, blurred_mode.z, blurred_mode.path)
    )
    shape_log_ratio = shape_mode.max_log_posterior - blurred_mode.max_log_posterior
    is_misshapen = is_misshapen or shape_log_ratio - shape_score.bend_log_ratio > SHAPE_LOG_RATIO
    if noise is None:
        return WanderFit(
            steady_estimate, None, is_misshapen, shape_score, blurred_mode.log_marginal
        )

    estimate, motion = estimate_moving_curve(
        link_model, noise, blurred_mode, steady_estimate.midpoint, steady_estimate.a
    )
    return WanderFit(estimate, motion, is_misshapen, shape_score, blurred_mode.log_marginal)


def estimate_moving_curve(
    model: WanderModel, noise: Noise, blurred_mode: Mode, centre: float, slope: float
) -> tuple[Estimate, Motion]:
    """Return the instantaneous curve at its average midpoint, corrected for blur, and its motion.

    `blurred_mode` is the uncorrected fit. The model's columns are 1 and slope * (height - centre).
    """
    pulses, variance = model.rows.pulses, model.compute_path_variance(noise, blurred_mode.z)
    within_row_variance = noise.compute_variance_within(
        _estimate_durations(model.rows, model.times)
    )
    corrected_mode = model.shift_z(
        _compute_blur_shift(model.link, blurred_mode.z, within_row_variance, variance)
    ).find_mode(noise, blurred_mode.beta)
    blur_error = _BLUR_RELATIVE_ERROR * (corrected_mode.beta[1] - blurred_mode.beta[1])
    mean_path = float(np.average(corrected_mode.path, weights=pulses))
    path = corrected_mode.path - mean_path
    covariance = corrected_mode.covariance + np.diag([0.0, blur_error**2])
    centred_mode = corrected_mode._replace(
        beta=corrected_mode.beta + np.array([mean_path, 0.0]), covariance=covariance
    )
    rms = math.sqrt(np.average(path**2 + variance, weights=pulses))
    estimate = model.build_estimate(centred_mode, centre, slope, rms)
    return estimate, Motion(
        noise, -float(path[-1]) / estimate.a, corrected_mode.z, np.sqrt(variance), path
    )


def has_monotonic_heights(rows: Rows) -> bool:
    """Return whether the heights of the rows are strictly ascending or strictly descending."""
    steps = np.diff(rows.heights[rows.pulses > 0])
    return bool((steps > 0).all() or (steps < 0).all())


def _build_design_matrix(link: Link, z: Floats) -> Floats:
    """Return columns for the level, the slope, and two shape terms that are 0 at the optimal z."""
    clipped_z, (z1, z2) = np.clip(z, _MIN_SHAPE_Z, _MAX_SHAPE_Z), get_link(link.name).optimal_points
    quadratic_term = (clipped_z - z1) * (clipped_z - z2) / 4
    return np.column_stack(
        [np.ones(len(z)), z - link.median, quadratic_term, quadratic_term * clipped_z / 2]
    )


def _build_shape_score(score: Floats, information: Floats) -> ShapeScore:
    """Return the score and information of the shape terms, with level and slope projected out."""
    projection = np.linalg.lstsq(information[:2, :2], information[:2, 2:], rcond=None)[0].T
    residual_information = information[2:, 2:] - projection @ information[:2, 2:]
    return ShapeScore(score[2:] - projection @ score[:2], residual_information)


def _can_shape_explain_wander(
    rows: Rows, link: Link, steady_estimate: Estimate, log_ratio: float
) -> bool:
    """Return False if free probabilities at each height cannot reach `log_ratio`."""
    merged = rows.merge_by_height()
    max_log_ratio = (
        merged.saturated_log_likelihood
        - Likelihood.from_rows(
            link, merged, steady_estimate.compute_z(merged.heights)
        ).log_likelihood
    )
    return not _is_distinct_from_shape(rows, log_ratio - max_log_ratio)


def _compute_free_shape_log_ratio(
    rows: Rows, link: Link, steady_estimate: Estimate, start: Floats
) -> float:
    """Return the log-likelihood ratio of a free, smooth shape to the link.

    The free shape is the wander model, with z instead of time as the coordinate.
    """
    merged = rows.merge_by_height()
    if len(merged.heights) < 3:
        return 0.0
    if len(merged.heights) > _MAX_HEIGHTS_PER_WIDTH:
        merged = merge_adjacent_rows(
            merged, steady_estimate.width / _MAX_HEIGHTS_PER_WIDTH, math.inf
        )
    z = steady_estimate.compute_z(merged.heights)
    z_distances = abs(z - z[0])
    model = WanderModel(link, merged, z_distances, _build_design_matrix(link, z))
    return find_deviation(model, start, min(_MIN_SHAPE_LENGTH, z_distances[-1] / 3)).log_ratio


def _is_distinct_from_shape(rows: Rows, log_ratio: float) -> bool:
    """Return whether `log_ratio`, the gain of wander over a free shape, is significant.

    The threshold rises with the rank correlation of height and time, because a scan in order of
    height makes wander and a wrong shape look alike.
    """
    heights = rows.heights[rows.pulses > 0]
    ranks = np.unique(heights, return_inverse=True)[1]
    rank_correlation = abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1])
    return not has_monotonic_heights(rows) and log_ratio > _WANDER_LOG_RATIO * rank_correlation


def find_deviation(
    model: WanderModel, start: Floats, min_correlation_time: float = 0.0
) -> Deviation:
    """Return the most likely noise and its mode. The noise is None unless it is significant."""
    steady_mode = model.find_mode(STEADY, start)
    no_deviation = Deviation(None, steady_mode, 0.0)
    if model.rows.saturated_log_likelihood - steady_mode.max_log_posterior < _WANDER_LOG_RATIO:
        return no_deviation
    noise, log_ratio = model.fit_noise(steady_mode.z, min_correlation_time=min_correlation_time)
    if log_ratio < _WANDER_LOG_RATIO / 2:
        return no_deviation
    moving_mode = model.find_mode(noise, start)
    # The expansion about a steady curve holds only for a small wander.
    for _ in range(3):
        if abs(moving_mode.z - steady_mode.z).max() < _MIN_REFIT_Z_CHANGE:
            break
        previous_noise = noise
        noise = model.fit_noise(moving_mode.z, noise, min_correlation_time)[0]
        moving_mode = model.find_mode(noise, start)
        if abs(math.log(noise.rms / previous_noise.rms)) < _LOG_RMS_TOLERANCE:
            break
    log_ratio = moving_mode.log_marginal - steady_mode.log_marginal
    return (
        Deviation(noise, moving_mode, log_ratio) if log_ratio > _WANDER_LOG_RATIO else no_deviation
    )


def estimate_resolution_time(rows: Rows, times: Floats) -> float:
    """Return the duration of the row of a typical pulse, to three digits."""
    period = np.quantile(_compute_times_per_pulse(rows, times), 0.1, method="lower")
    return float(f"{period * np.average(rows.pulses, weights=rows.pulses):.3g}")


def _estimate_durations(rows: Rows, times: Floats) -> Floats:
    """Return each row's duration, assuming that most rows follow each other without a pause."""
    return rows.pulses * float(np.median(_compute_times_per_pulse(rows, times)))


def _compute_times_per_pulse(rows: Rows, times: Floats) -> Floats:
    """Return the time per pulse between successive rows: the period, plus a share of any pause."""
    pulses_between_rows = (rows.pulses[1:] + rows.pulses[:-1]) / 2
    return np.diff(times)[pulses_between_rows > 0] / pulses_between_rows[pulses_between_rows > 0]


def _compute_blur_shift(
    link: Link, z: Floats, within_row_variance: Floats, path_variance: Floats
) -> Floats:
    """Return the shift in each row's z that models the movement missed by the fitted path.

    Without it, movement within a row and the path's error would both be fitted as width. To second
    order, movement within a row shifts z by half its variance times F''/F', where F is the link.
    The path's error shifts z by half its variance times the ratio of the log-likelihood's third
    derivative to its second.
    """
    switch, no_switch = link.compute_terms(
        np.clip(z, link.quantile(_MIN_BLUR_PROBABILITY), link.quantile(1 - _MIN_BLUR_PROBABILITY))
    )
    curvature = switch.slope - switch.curvature / switch.slope
    skew = curvature + 2 * (no_switch.curvature - switch.curvature) / (
        switch.slope + no_switch.slope
    )
    within_row_variance = np.minimum(within_row_variance, _MAX_BLUR_VARIANCE)
    path_variance = np.minimum(path_variance, _MAX_BLUR_VARIANCE)
    return (within_row_variance * curvature + path_variance * skew) / 2
