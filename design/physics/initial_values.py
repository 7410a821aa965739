"""Estimates the escape rate and its steepness from a straight line, to start the escape fit."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jjswitch.design.fitting.pulses.mle import compute_moments, fit_rows
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate

from .trials import CLOGLOG, Trials


def estimate_initial_parameters(curves: Sequence[Trials]) -> tuple[float, Floats]:
    """Return the weighted mean current, and initial values of ln(rate) and ln(steepness) there."""
    currents, log_rates, weights = np.hstack([_estimate_log_rates(curve) for curve in curves])
    try:
        total_weight, current, sum_of_squares = compute_moments(currents, weights)
    except NoEstimate:
        raise build_too_few_heights_error() from None
    if sum_of_squares < total_weight * (1e-9 * current) ** 2:
        raise build_too_few_heights_error()
    if not current > 0:
        raise NoEstimate(f"the currents must be positive, but their mean is {current:.4g} A")
    slope = float(weights * log_rates @ (currents - current)) / sum_of_squares
    if not slope > 0:
        raise NoEstimate("the escape rate does not rise with the current")
    return current, np.array([weights @ log_rates / total_weight, math.log(slope * current)])


def _estimate_log_rates(trials: Trials) -> Floats:
    """Return an array with three rows: currents, approximate ln(rate), and weights.

    The rates come from a cloglog fit if one is possible, and otherwise from the raw counts.
    """
    if trials.is_ramp:
        return _estimate_ramp_log_rates(trials)
    rows = trials.rows
    with suppress(NoEstimate):
        if trials.curve_fit:
            z = trials.curve_fit.estimate.compute_z(rows.heights / trials.amperes_per_unit)
        else:
            z = fit_rows(rows, CLOGLOG).compute_z(rows.heights)
        return np.array(
            [rows.heights, z - np.log(trials.durations), rows.pulses * CLOGLOG.compute_weight(z)]
        )
    z = CLOGLOG.compute_quantiles((rows.switches + 0.5) / (rows.pulses + 1))
    return np.array(
        [
            rows.heights,
            z - np.log(trials.durations),
            rows.switches * rows.no_switch_counts / rows.pulses,
        ]
    )


def _estimate_ramp_log_rates(trials: Trials) -> Floats:
    """Return currents, ln(rate) and weights from the moments of the ramps' switching currents.

    A narrow bin holds too few switches to give a rate by itself.
    """
    currents, switches = trials.rows.heights, trials.rows.switches
    if np.count_nonzero(switches) < 2:
        raise NoEstimate("it takes ramps that switch at two or more heights")
    switch_count, mean_current, sum_of_squares = compute_moments(currents, switches)
    # A cloglog curve with this variance has this slope of z against the current.
    slope = math.pi / math.sqrt(6 * sum_of_squares / switch_count)
    relative_log_rates = np.minimum(slope * (currents - mean_current), 50.0)
    log_rate_at_mean = math.log(
        switch_count / float(trials.rows.pulses * trials.durations @ np.exp(relative_log_rates))
    )
    return np.array([currents, log_rate_at_mean + relative_log_rates, switches])


def build_too_few_heights_error() -> NoEstimate:
    return NoEstimate("it takes two or more heights at which only some of the pulses switch")
