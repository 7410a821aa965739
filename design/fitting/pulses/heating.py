"""Measures heating by comparing the switching at one height between pulse periods, despite drift.

The switching fraction is modelled as a level for each period, plus a linear drift, plus a random
walk. The walk's variance is unknown, so the result is a likelihood-weighted average over a grid of
variances. The significance test and its false-positive rate are in `planning/heating.py`
and `planning/period_comparison.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.model.links import Floats, Link

# The grid of the random walk's variance per sample, as multiples of a sample's binomial variance.
# It affects results. Check changes with `python -m benchmarks heating`.
_WALK_VARIANCE_RATIOS = 4.0 ** np.arange(-5, 4)


class Sample(NamedTuple):
    """The counts of one burst, or of a few consecutive bursts, with one `period` in seconds."""

    period: float
    time: float
    """The time in seconds at which the sample ended."""
    pulses: int
    switches: int


class Heating(NamedTuple):
    """How far a switch lowers the midpoint for the next pulse, in widths of the curve."""

    shift: float
    error: float


def compare_periods(
    samples: Sequence[Sample], reference_period: float, link: Link, all_switch: bool = False
) -> dict[float, Heating]:
    """Return the heating at each other period, relative to the heating at `reference_period`.

    At least one period must occur twice in `samples`, or drift and heating are indistinguishable.
    If `all_switch` is true, the shots are ramps that continue past the height until they switch, so
    every shot heats the next.
    """
    periods, times, pulses, switches = np.array(samples, dtype=float).T
    other_periods = [
        float(period) for period in dict.fromkeys(periods) if period != reference_period
    ]
    mean_fraction = _estimate_fraction(switches.sum(), pulses.sum())
    reference_fraction = _estimate_fraction(
        switches[periods == reference_period].sum(), pulses[periods == reference_period].sum()
    )
    # A bench that is simulated in another process may reply in less time than its pulses last.
    durations = pulses * periods
    centre_times = (
        np.cumsum(np.maximum(np.diff(times, prepend=times[0]), durations)) - durations / 2
    )
    scaled_times = (
        (centre_times - centre_times[0]) / (centre_times[-1] - centre_times[0]) * (len(times) - 1)
    )
    columns = [*(periods == period for period in other_periods), np.ones(len(times)), scaled_times]
    design_matrix = np.column_stack(columns)
    binomial_variances = mean_fraction * (1 - mean_fraction) / pulses
    walk_covariance = binomial_variances.mean() * np.minimum.outer(scaled_times, scaled_times)
    fits = [
        _fit_least_squares(
            design_matrix, switches / pulses, np.diag(binomial_variances) + ratio * walk_covariance
        )
        for ratio in _WALK_VARIANCE_RATIOS
    ]
    log_marginal, levels, variances = map(np.array, zip(*fits, strict=True))
    weights = np.exp(log_marginal - log_marginal.max())
    level = np.average(levels, axis=0, weights=weights)
    error = np.sqrt(np.average(variances + (levels - level) ** 2, axis=0, weights=weights))
    # Only a shot that follows a switch is heated. To first order, the fraction of such pulses is
    # `reference_fraction`.
    density = math.sqrt(
        float(link.compute_weight(link.quantile(reference_fraction)))
        * reference_fraction
        * (1 - reference_fraction)
    )
    fraction_per_width = (1.0 if all_switch else reference_fraction) * density * link.span
    return {
        period: Heating(
            float(level[index]) / fraction_per_width, float(error[index]) / fraction_per_width
        )
        for index, period in enumerate(other_periods)
    }


def compare_fractions(
    samples: Sequence[Sample], reference_period: float, link: Link, all_switch: bool = False
) -> Heating:
    """Return the heating of the samples at other periods than `reference_period`, without drift.

    The error is infinite if either group is empty. `all_switch` is as for `compare_periods`.
    """
    periods, _, pulses, switches = np.array(samples, dtype=float).T
    groups = periods != reference_period, periods == reference_period
    if not all(group.any() for group in groups):
        return Heating(0.0, math.inf)
    warm, cold = (
        _estimate_fraction(switches[group].sum(), pulses[group].sum()) for group in groups
    )
    mean_z = link.quantile(_estimate_fraction(switches.sum(), pulses.sum()))
    variance = sum(1 / pulses[group].sum() for group in groups) / float(link.compute_weight(mean_z))
    z_per_width = link.span * (1.0 if all_switch else warm)
    shift = (link.quantile(warm) - link.quantile(cold)) / z_per_width
    return Heating(shift, math.sqrt(variance) / z_per_width)


def count_switches_up_to(height: float, switching_heights: ArrayLike | None) -> int:
    """Return the number of ramps that switched at or below `height`."""
    return int(np.count_nonzero(np.asarray(switching_heights, dtype=float) <= height))


def _estimate_fraction(switches: float, pulses: float) -> float:
    """Return the switching fraction, with half a count added to each outcome to avoid 0 and 1."""
    return float((switches + 0.5) / (pulses + 1))


def _fit_least_squares(
    design_matrix: Floats, fractions: Floats, covariance: Floats
) -> tuple[float, Floats, Floats]:
    """Fit `fractions` by generalised least squares.

    Return the restricted log-likelihood, the coefficients and their variances.
    """
    cholesky_factor = np.linalg.cholesky(covariance)
    design_matrix = np.linalg.solve(cholesky_factor, design_matrix)
    fractions = np.linalg.solve(cholesky_factor, fractions)
    information = design_matrix.T @ design_matrix
    coefficients = np.linalg.solve(information, design_matrix.T @ fractions)
    chi_squared = np.sum((fractions - design_matrix @ coefficients) ** 2)
    log_determinant = 2 * np.log(np.diag(cholesky_factor)).sum() + np.linalg.slogdet(information)[1]
    variances = np.diag(np.linalg.inv(information))
    return (
        float(-(chi_squared + log_determinant) / 2),
        coefficients.astype(float),
        variances.astype(float),
    )
