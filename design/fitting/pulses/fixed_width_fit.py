"""Fits the midpoint of a curve whose width is known from other curves, even from one height.

The model is that of `wander_model`, with a normal prior on the slope of z, the link's argument.
Outliers and wander are tested as for any curve. The rates of false and missed counts come from the
other curves, and the shape is not tested.
"""

import math
from dataclasses import replace

import numpy as np

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, Link, MiscountLink
from jjswitch.design.model.rows import NoEstimate, Rows

from .evidence import Evidence, Plateau, ShapeScore
from .model_selection import CandidateFit
from .outliers import mark_improbable_rows
from .wander import WanderFit, estimate_moving_curve, find_deviation
from .wander_model import STEADY, WanderModel

# These thresholds affect results. Check changes with `python -m benchmarks aims`.
# A row is an outlier only if it is one for every z within a tolerance. The tolerance is the sum of
# an allowance for wander, in z, and the effect of this many standard errors of the width.
_WANDER_Z_TOLERANCE = 0.5
_WIDTH_TOLERANCE_SIGMAS = 3
# The minimum Fisher information about z that the rows must hold for a fit.
_MIN_INFORMATION = 0.5


def fit_with_width_prior(
    rows: Rows,
    times: Floats,
    link: Link,
    shared_evidence: Evidence | None,
    width: tuple[float, float],
) -> CandidateFit:
    """Fit `rows`, which are in time order, with the prior `width`, a pair (value, error)."""
    slope, relative_slope_error = link.span / width[0], width[1] / width[0]
    plateaus = [
        candidate if candidate.has_miscounts else Plateau()
        for candidate in (shared_evidence or Evidence()).plateaus
    ]
    rates = [plateau.rate for plateau in plateaus]
    counted_link = MiscountLink(link, *rates) if any(rates) else link

    centre = _estimate_initial_midpoint(rows, counted_link, slope)
    z_offsets = slope * (rows.heights - centre)
    z_tolerance = _WANDER_Z_TOLERANCE + _WIDTH_TOLERANCE_SIGMAS * relative_slope_error * abs(
        z_offsets
    )
    is_outlier = mark_improbable_rows(rows, counted_link, link.median + z_offsets, z_tolerance)
    columns = np.column_stack([np.ones(len(z_offsets)), z_offsets])
    model = WanderModel(
        counted_link,
        rows.exclude_rows(is_outlier),
        times,
        columns,
        slope_error=relative_slope_error,
    )
    start = np.array([link.median, 1.0])
    noise, mode = None, model.find_mode(STEADY, start)
    if np.count_nonzero(~is_outlier) > 3:
        noise, mode, _ = find_deviation(model, start)

    estimate, motion = model.build_estimate(mode, centre, slope), None
    if noise:
        estimate, motion = estimate_moving_curve(model, noise, mode, centre, slope)
    if isinstance(counted_link, MiscountLink):
        estimate = _add_miscount_rates(estimate, counted_link, plateaus)
    estimate = replace(estimate, width_borrowed=True)
    fit = WanderFit(estimate, motion, False, ShapeScore(), mode.log_marginal)
    return CandidateFit(fit, motion.z if motion else mode.z, is_outlier, np.zeros_like(is_outlier))


def _estimate_initial_midpoint(rows: Rows, link: Link, slope: float) -> float:
    """Return the median of the midpoints that the rows imply, weighted by their information."""
    z = link.compute_quantiles((rows.switches + 0.5) / (rows.pulses + 1))
    weights = (
        rows.pulses * link.compute_weight(z) * ((rows.switches > 0) & (rows.no_switch_counts > 0))
    )
    if not weights.sum() > _MIN_INFORMATION:
        raise NoEstimate("no height lies on the curve")
    # A mean would not do: a miscount far out in a tail has little weight, but an unbounded offset.
    implied_midpoints = rows.heights - (z - link.median) / slope
    order = np.argsort(implied_midpoints)
    return float(
        implied_midpoints[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    )


def _add_miscount_rates(
    estimate: Estimate, link: MiscountLink, plateaus: list[Plateau]
) -> Estimate:
    """Return `estimate` with the rates of miscounts, and their errors added to the midpoint's."""
    rate_errors = [
        math.sqrt(plateau.rare_count) / plateau.pulses if plateau.pulses else 0.0
        for plateau in plateaus
    ]
    z_sensitivity, *rate_sensitivities = link.compute_sensitivities(np.array([link.median]))[
        0
    ].tolist()
    error_from_rates = math.hypot(*np.multiply(rate_sensitivities, rate_errors)) / (
        z_sensitivity * estimate.a
    )
    midpoint_error = math.hypot(estimate.midpoint_error, error_from_rates)
    return replace(
        estimate,
        midpoint_error=midpoint_error,
        b_error=math.hypot(estimate.b_error, estimate.a * error_from_rates),
        correlation=estimate.correlation * estimate.midpoint_error / midpoint_error,
        false_counts=link.false_rate,
        false_counts_error=rate_errors[0],
        missed_counts=link.missed_rate,
        missed_counts_error=rate_errors[1],
    )
