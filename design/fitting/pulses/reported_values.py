"""Decides the reported midpoint and width of a curve of pulses, after the link has been fitted.

The values are an average over the models of `shape_model` that the data allow, and the errors
include the differences between those models:

- The link with a bend, unless its shape is rejected.
- Free shapes, if the shape is rejected or in doubt, or if 10 or 90 % lies beyond the heights.
- Each of these with several rates of missed counts, if the ceiling lies beyond the heights.

z is the argument of the link's own fit.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.estimate import Estimate, ModelFree
from jjswitch.design.model.links import Floats, Link, MiscountLink, get_link
from jjswitch.design.model.rows import NoEstimate, Rows

from .evidence import CEILING, Evidence, ShapeScore
from .miscounts import MIN_RATE_LOG_RATIO
from .model_free import estimate_model_free, is_dense_scan
from .model_selection import CandidateFit
from .shape_model import ShapeFit, ShapeModel

BEND_METHOD, FREE_SHAPE_METHOD, MODEL_FREE_METHOD = "bend", "free shape", "model-free"

# These affect results. Check changes with `python -m benchmarks coverage`.
# The roughnesses of the free shapes, and their prior weights. A probit curve has about 0.2 against
# cloglog, and two separate steps have about 2.
_ROUGHNESS_PRIORS = {0.15: 0.5, 0.35: 0.35, 0.9: 0.12, 2.2: 0.025, 5.0: 0.005}
# The shape is in doubt if its terms gain this log-likelihood, and the free shapes have this weight.
_MIN_WRONG_SHAPE_LOG_RATIO, _MIN_WRONG_SHAPE_WEIGHT = 2.0, 0.3
# A doubt needs this fraction of the link's information on the shape. Otherwise a fluctuation in the
# search's few pulses would multiply the errors of a long run at two heights.
_MIN_SHAPE_INFORMATION_FRACTION = 0.004
# The link is not trusted beyond heights that start above the first probability, or end below the
# second. The two optimal heights of every link lie outside this range.
_MAX_LOWEST_PROBABILITY, _MIN_HIGHEST_PROBABILITY = 0.35, 0.8
# A ceiling is unseen with fewer pulses, and unreachable if the highest height is below this.
_MIN_PLATEAU_PULSES, _CEILING_PROBABILITY = 15, 0.999
# The errors allow for missed counts up to this rate under an unseen ceiling, in this many steps.
_MAX_UNSEEN_RATE, _UNSEEN_RATE_COUNT = 0.05, 5
_ZERO_RATE_WEIGHT = 2.5  # The prior weight of no missed counts, against 1 for each other step.
_RATE_BOUND_CONFIDENCE = 0.99
# A higher rate is taken for a tail only if the outermost rows rule out even half of it.
_MAX_TAIL_RATE = 0.05

_VALUE_MATRIX = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])
"""Converts the three crossings to the midpoint and the width."""


class Crossings(NamedTuple):
    """The heights at which a free shape crosses 10, 50 and 90 %, and their standard errors."""

    heights: tuple[float, ...]
    errors: tuple[float, ...]


class ReportedCurve(NamedTuple):
    """An estimate with its reported values. `crossings` is None unless a free shape contributes."""

    estimate: Estimate
    crossings: Crossings | None = None


def select_reported_values(
    rows: Rows,
    times: Floats,
    selected: CandidateFit,
    shared_evidence: Evidence,
    height_limits: tuple[float, float] | None,
) -> ReportedCurve:
    """Return the estimate of `selected` with the values to report.

    `rows` have no outliers. `shared_evidence` has the plateaus of other curves. `height_limits`
    are the lowest and the highest height that a run may use; for a file they are None.
    """
    link_fit, motion = selected.fit.estimate, selected.fit.motion
    link = get_link(link_fit.link)
    evidence = Evidence.from_rows(rows, link, selected.z) + shared_evidence
    limit_z = link_fit.compute_z(height_limits) if height_limits else selected.z[rows.pulses > 0]
    lowest, highest = link.probability([limit_z.min(), limit_z.max()]).tolist()
    is_extrapolated = lowest > _MAX_LOWEST_PROBABILITY or highest < _MIN_HIGHEST_PROBABILITY
    is_ceiling_hidden = bool(
        highest < _CEILING_PROBABILITY
        and evidence.ceiling.pulses < _MIN_PLATEAU_PULSES
        # A file of a few central heights avoids both plateaus by design, and was not cut off.
        and (
            height_limits
            or is_extrapolated
            or evidence.floor.pulses >= _MIN_PLATEAU_PULSES
            or is_dense_scan(rows)
        )
    )
    # Below a hidden ceiling, a fitted rate of missed counts may be a wrong shape instead.
    is_rate_doubtful = is_ceiling_hidden and link_fit.missed_counts > 0
    free_weight = (
        1.0
        if selected.fit.is_misshapen or is_extrapolated or is_rate_doubtful
        else _compute_wrong_shape_weight(selected.fit.shape_score, link_fit.information)
    )
    if not (free_weight or is_ceiling_hidden or link.name == "cloglog"):
        return ReportedCurve(link_fit)

    model, counted_link = ShapeModel(rows, times, link_fit, motion), link_fit.counted_link
    rate_bounds = (
        _bound_rate(rows.switches, rows.no_switch_counts, selected.z),
        _bound_rate(rows.no_switch_counts, rows.switches, -selected.z),
    )
    try:
        line = model.fit_line(counted_link)
        if free_weight and selected.rate_count and not shared_evidence.has_miscounts:
            counted_link = _remove_tail_rates(model, link_fit, rate_bounds)
        links = [counted_link]
        if is_ceiling_hidden:
            max_rate = min(rate_bounds[CEILING], link_fit.missed_counts + _MAX_UNSEEN_RATE)
            links = [
                MiscountLink(link, _get_rates(counted_link)[0], missed_rate)
                for missed_rate in np.linspace(0, max_rate, _UNSEEN_RATE_COUNT).tolist()
            ]
        fits, weights = [], []
        if free_weight < 1:
            fits.append(_average_over_rates(model.fit_bend, links))
            weights.append(1 - free_weight)
        if free_weight:
            fits.append(_average_over_rates(lambda each: _fit_free_shapes(model, each), links))
            weights.append(free_weight)
    except NoEstimate as error:
        unknown = ModelFree(math.nan, math.nan, math.nan, math.nan)
        reason = f"the curve's shape could not be fitted: {error}"
        return ReportedCurve(link_fit.report_values(FREE_SHAPE_METHOD, unknown, reason))
    average = _average_fits(fits, np.log(weights))
    has_link_rates = _get_rates(counted_link) == (link_fit.false_counts, link_fit.missed_counts)
    values, reason = _convert_to_values(average, link_fit, line if has_link_rates else None)
    if not free_weight:
        return ReportedCurve(link_fit.report_values(BEND_METHOD, values))
    free_shape = fits[-1]
    crossings = Crossings(
        tuple((link_fit.midpoint + (free_shape.crossings - link.median) / link_fit.a).tolist()),
        tuple((np.sqrt(free_shape.covariance.diagonal()) / abs(link_fit.a)).tolist()),
    )
    estimate = link_fit.report_values(FREE_SHAPE_METHOD, values, reason)
    # A run fires at the crossings, but a file's heights may be too sparse there for the spline.
    if selected.fit.is_misshapen and not (height_limits or motion):
        estimate = _check_by_interpolation(estimate, estimate_model_free(rows, link_fit, True))
    return ReportedCurve(estimate, crossings)


def _check_by_interpolation(estimate: Estimate, interpolated: ModelFree | None) -> Estimate:
    """Allow for a spline that is too smooth for the spacing of the heights.

    It must agree with the `interpolated` counts, and gets at least half their errors.
    """
    if interpolated is None:
        return estimate
    midpoint_difference = abs(estimate.midpoint - interpolated.midpoint)
    width_difference = abs(estimate.width - interpolated.width)
    # The comparisons are false for NaN.
    if not (
        midpoint_difference < interpolated.midpoint_error
        and width_difference < interpolated.width_error
    ):
        return estimate.report_values(MODEL_FREE_METHOD, interpolated)
    return replace(
        estimate,
        midpoint_error=max(estimate.midpoint_error, interpolated.midpoint_error / 2),
        width_error=max(estimate.width_error, interpolated.width_error / 2),
    )


def _compute_wrong_shape_weight(shape_score: ShapeScore, information: float) -> float:
    """Return the probability of a wrong shape that the test did not reject, or 0 if it is small."""
    is_tested = shape_score.information[0, 0] > _MIN_SHAPE_INFORMATION_FRACTION * information
    if not is_tested or shape_score.log_likelihood_ratio < _MIN_WRONG_SHAPE_LOG_RATIO:
        return 0.0
    weight = float(scipy.special.expit(shape_score.log_bayes_factor))
    return weight if weight > _MIN_WRONG_SHAPE_WEIGHT else 0.0


def _get_rates(link: Link) -> tuple[float, float]:
    return (link.false_rate, link.missed_rate) if isinstance(link, MiscountLink) else (0.0, 0.0)


def _remove_tail_rates(
    model: ShapeModel, link_fit: Estimate, rate_bounds: tuple[float, float]
) -> Link:
    """Return the counted link without the rates that a free shape explains as its tails."""
    link = get_link(link_fit.link)
    rate_choices = (
        [rate] if _MAX_TAIL_RATE < rate < 2 * bound else sorted({0.0, rate})
        for rate, bound in zip(_get_rates(link_fit.counted_link), rate_bounds, strict=True)
    )

    def compute_score(candidate: MiscountLink) -> float:
        rate_count = np.count_nonzero(_get_rates(candidate))
        return float(
            _fit_free_shapes(model, candidate).log_marginal - MIN_RATE_LOG_RATIO * rate_count
        )

    return max((MiscountLink(link, *rates) for rates in product(*rate_choices)), key=compute_score)


def _bound_rate(rare_counts: Floats, common_counts: Floats, inward_z: Floats) -> float:
    """Return the highest rate of miscounts that the outermost rows of one side allow."""
    order = np.argsort(inward_z, kind="stable")
    bounds = scipy.special.betaincinv(
        rare_counts[order].cumsum() + 1, common_counts[order].cumsum() + 0.5, _RATE_BOUND_CONFIDENCE
    )
    return float(bounds.min())


def _fit_free_shapes(model: ShapeModel, counted_link: Link) -> ShapeFit:
    """Return the average of the free shapes of all roughnesses. Raises NoEstimate."""
    fits, log_weights = [], []
    for roughness, prior in _ROUGHNESS_PRIORS.items():
        with suppress(NoEstimate):
            fits.append(model.fit_free_shape(counted_link, roughness))
            log_weights.append(fits[-1].log_marginal + math.log(prior))
    if not fits:
        raise NoEstimate("no smooth curve converges")
    return _average_fits(fits, np.array(log_weights))


def _average_over_rates(fit_shape: Callable[[Link], ShapeFit], links: Sequence[Link]) -> ShapeFit:
    """Return the average of the fits with each of `links`, whose rates are evenly spaced."""
    fits = [fit_shape(link) for link in links]
    log_weights = np.array([fit.log_marginal for fit in fits])
    log_weights[0] += math.log(_ZERO_RATE_WEIGHT) * (len(fits) > 1)
    average = _average_fits(fits, log_weights)
    # The true rate lies between two of those tried.
    step = (fits[-1].crossings - fits[0].crossings) / max(len(fits) - 1, 1)
    return average._replace(covariance=average.covariance + np.outer(step, step) / 4)


def _average_fits(fits: Sequence[ShapeFit], log_weights: Floats) -> ShapeFit:
    """Return the mean and covariance of the mixture of `fits`."""
    log_total = float(np.logaddexp.reduce(log_weights))
    weights = np.exp(log_weights - log_total)
    crossings, covariances, are_unbounded, _ = map(np.array, zip(*fits, strict=True))
    deviations = crossings - weights @ crossings
    covariance = np.tensordot(weights, covariances, 1) + deviations.T * weights @ deviations
    return ShapeFit(weights @ crossings, covariance, weights @ are_unbounded > 0.5, log_total)


def _convert_to_values(
    fit: ShapeFit, link_fit: Estimate, line: ShapeFit | None
) -> tuple[ModelFree, str]:
    """Return the midpoint and width of `fit` in the unit of the heights, and why any is NaN.

    `link_fit` also corrects for wander within bursts, and includes the errors of that and of the
    rates. Its difference from `line`, the same model without those steps, is carried over.
    """
    link, scale = get_link(link_fit.link), abs(link_fit.a)
    values = _VALUE_MATRIX @ fit.crossings
    variances = (_VALUE_MATRIX @ fit.covariance @ _VALUE_MATRIX.T).diagonal()
    if line:
        values = values + np.array([link.median, link.span]) - _VALUE_MATRIX @ line.crossings
        line_variances = (_VALUE_MATRIX @ line.covariance @ _VALUE_MATRIX.T).diagonal()
        link_variances = (scale * np.array([link_fit.midpoint_error, link_fit.width_error])) ** 2
        variances = variances + np.maximum(link_variances - line_variances, 0.0)
    is_null = abs(_VALUE_MATRIX) @ fit.is_unbounded > 0
    (midpoint_z, span), errors = np.where(is_null, math.nan, [values, np.sqrt(variances)]).tolist()
    midpoint = link_fit.midpoint + (midpoint_z - link.median) / link_fit.a
    levels = " or ".join(np.array(["10 %", "50 %", "90 %"])[fit.is_unbounded])
    reason = f"the heights do not show where the curve reaches {levels}" if levels else ""
    return ModelFree(midpoint, errors[0] / scale, span / scale, errors[1] / scale), reason
