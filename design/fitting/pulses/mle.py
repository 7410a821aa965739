"""The plain maximum-likelihood fit: each row's switches are binomial, with P = F(a x + b).

x is the pulse height, F is the link, and z = a x + b. The errors come from the expected Fisher
information matrix J. This fit runs no diagnostic tests, and so gives no warnings.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats, Link, get_link
from jjswitch.design.model.rows import NoEstimate, Rows


class Likelihood(NamedTuple):
    """The log-likelihood at given values of z, and its derivatives with respect to each row's z."""

    log_likelihood: float
    score: Floats
    observed_information: Floats
    """The observed information, or the expected information if the link is not log-concave."""
    information_per_pulse: Floats
    """The expected information in one pulse of each row."""

    @classmethod
    def from_rows(cls, link: Link, rows: Rows, z: Floats) -> Self:
        switch, no_switch = link.compute_terms(z)
        information_per_pulse = switch.slope * no_switch.slope
        return cls(
            float(
                rows.switches @ switch.log_probability
                + rows.no_switch_counts @ no_switch.log_probability
            ),
            rows.switches * switch.slope - rows.no_switch_counts * no_switch.slope,
            rows.switches * switch.curvature + rows.no_switch_counts * no_switch.curvature
            if link.is_concave
            else rows.pulses * information_per_pulse,
            information_per_pulse,
        )


def fisher_information(
    heights: ArrayLike, pulses: ArrayLike, a: float, b: float, link: str = "cloglog"
) -> Floats:
    """Return the expected information matrix J of (a, b) for these pulses on F(a x + b)."""
    x = np.asarray(heights, dtype=float)
    weights = np.multiply(pulses, get_link(link).compute_weight(a * x + b))
    return np.array([[weights @ x**2, weights @ x], [weights @ x, weights.sum()]])


def fit(
    heights: ArrayLike,
    pulses: ArrayLike,
    switches: ArrayLike,
    link: str = "cloglog",
) -> Estimate:
    """Return the plain maximum-likelihood fit of all rows. Raises NoEstimate.

    It is not robust: one missed count can bias it strongly. For measured data, use `analyse`.
    """
    return fit_rows(Rows.from_columns(heights, pulses, switches), get_link(link))


def fit_rows(rows: Rows, link: Link, start: Estimate | None = None) -> Estimate:
    """Fit validated `rows` by Newton's method, from `start` if provided. Raises NoEstimate."""
    centre = _find_overlap_centre(rows)
    x = rows.heights - centre
    switches, no_switch_count = float(rows.switches.sum()), float(rows.no_switch_counts.sum())
    switch_fraction = switches / (switches + no_switch_count)
    flat_log_likelihood = switches * math.log(switch_fraction) + no_switch_count * math.log1p(
        -switch_fraction
    )
    if start is None:
        line = np.array(_estimate_initial_line(rows, link, x))
    else:
        line = np.array([link.median + start.a * (centre - start.midpoint), start.a])

    def evaluate_line(line: Floats) -> Likelihood:
        return Likelihood.from_rows(link, rows, line[0] + line[1] * x)

    def compute_newton_step(_: Floats, current: Likelihood) -> Floats:
        total_weight, mean, sum_of_squares = compute_moments(x, current.observed_information)
        level_score = float(current.score.sum())
        slope_step = (float(current.score @ x) - level_score * mean) / sum_of_squares
        return np.array([level_score / total_weight - slope_step * mean, slope_step])

    current = evaluate_line(line)
    # From a start that is less likely than a flat line, Newton's method may converge very slowly.
    if not current.log_likelihood >= flat_log_likelihood:
        current = evaluate_line(line := np.array([link.quantile(switch_fraction), 0.0]))
    line, current = maximise_likelihood(
        evaluate_line, compute_newton_step, line, start_evaluation=current
    )
    level, a = line.tolist()
    return build_line_estimate(
        link, centre, (level, a), x, rows.pulses * current.information_per_pulse
    )


def build_line_estimate(
    link: Link, centre: float, line: tuple[float, float], x: Floats, weights: Floats
) -> Estimate:
    """Return the estimate of z = level + a x, where `line` is (level, a).

    `x` holds the heights relative to `centre`, and `weights` each row's information about z.
    """
    level, a = line
    total_weight, mean, sum_of_squares = compute_moments(x, weights)
    if abs(a) * math.sqrt(sum_of_squares) < 1e-5:
        raise NoEstimate("the switching probability does not change with the height")
    return Estimate.from_line(
        link,
        centre + mean,
        (level + a * mean, a),
        (1 / total_weight, 0.0, 1 / sum_of_squares),
        information=abs(a) * math.sqrt(total_weight * sum_of_squares),
    )


def _estimate_initial_line(rows: Rows, link: Link, x: Floats) -> tuple[float, float]:
    """Return (level, a) by weighted least squares. This start halves the number of Newton steps."""
    pulses = rows.pulses + 1
    z, weights = (
        link.compute_quantiles((rows.switches + 0.5) / pulses),
        rows.switches * rows.no_switch_counts / pulses,
    )
    try:
        total_weight, mean, sum_of_squares = compute_moments(x, weights)
    except NoEstimate:
        return 0.0, 0.0
    weighted_z = weights * z
    a = float(weighted_z @ (x - mean)) / sum_of_squares
    return float(weighted_z.sum()) / total_weight - a * mean, a


def compute_moments(x: Floats, weights: Floats) -> tuple[float, float, float]:
    """Return the total weight, the weighted mean of `x`, and the sum of squares about the mean.

    They determine the information matrix J without numerical cancellation.
    """
    total_weight = float(weights.sum())
    mean = float(weights @ x) / total_weight if total_weight > 0 else 0.0
    offsets = x - mean
    sum_of_squares = float((weights * offsets) @ offsets)
    if not sum_of_squares > 0:
        raise NoEstimate("all the information lies at one height")
    return total_weight, mean, sum_of_squares


def _find_overlap_centre(rows: Rows) -> float:
    """Return the centre of the range of heights in which both outcomes occur. Raises NoEstimate.

    Perfectly separated data have no maximum-likelihood estimate, but an optimiser would report
    convergence on them, so the overlap is tested here.
    """
    switch_heights = rows.heights[rows.switches > 0]
    no_switch_heights = rows.heights[rows.no_switch_counts > 0]
    if not len(switch_heights):
        raise NoEstimate("no pulse made the junction switch")
    if not len(no_switch_heights):
        raise NoEstimate("every pulse made the junction switch")
    lowest_switch, highest_no_switch = float(switch_heights.min()), float(no_switch_heights.max())
    if lowest_switch >= highest_no_switch or no_switch_heights.min() >= switch_heights.max():
        raise NoEstimate(
            "the outcomes do not overlap, so a step of zero width fits best. "
            "Measure at two or more heights where only some of the pulses switch"
        )
    return (lowest_switch + highest_no_switch) / 2
