"""The errors of the difference of two midpoints whose curves were measured in alternating turns.

Wander that is slow compared with a turn moves both midpoints alike, and cancels in the difference.
What remains is estimated from the offsets of the turns from their own curves.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.estimate import LINK_METHOD, Estimate
from jjswitch.design.model.links import Floats

from .pulses.reported_values import BEND_METHOD

# Without wander, the midpoint's error is at most this fraction of the width's, at two heights and
# for ramps.
_MIDPOINT_TO_WIDTH_ERROR = 0.5
_MIN_PROBABILITY, _MAX_PROBABILITY = 0.03, 0.98  # Counts nearer to 0 or 1 show mostly miscounts.
_MIN_TURN_COUNT = 4


class TimedCount(NamedTuple):
    """The switches among `pulses` shots at `height`, for the curve with the index `curve`."""

    time: float
    duration: float
    curve: int
    height: float
    pulses: int
    switches: int


def compute_paired_errors(
    estimates: Sequence[Estimate], counts: Sequence[TimedCount]
) -> tuple[float, float] | None:
    """Return the part of each of two midpoints' errors that the other does not share.

    Return None unless the curves alternated.
    """
    turns = [
        _summarise_turn(estimates[curve], list(turn_counts))
        for curve, turn_counts in groupby(
            sorted(count for count in counts if _is_informative(estimates[count.curve], count)),
            key=lambda count: count.curve,
        )
    ]
    if len(turns) < _MIN_TURN_COUNT:
        return None
    variance = _compute_residual_variance(*np.array(turns).T)
    first, second = (
        math.sqrt(_compute_steady_error(estimate) ** 2 + variance / 2) for estimate in estimates
    )
    return first, second


def _is_informative(estimate: Estimate, count: TimedCount) -> bool:
    return bool(_MIN_PROBABILITY < estimate.probability(count.height) < _MAX_PROBABILITY)


def _compute_steady_error(estimate: Estimate) -> float:
    """Return the midpoint's error without the part that wander contributes."""
    if not estimate.wander or estimate.method not in (LINK_METHOD, BEND_METHOD):
        return estimate.midpoint_error
    return min(estimate.midpoint_error, _MIDPOINT_TO_WIDTH_ERROR * estimate.width_error)


def _summarise_turn(estimate: Estimate, counts: Sequence[TimedCount]) -> tuple[float, ...]:
    """Return a turn's time, duration and curve, and the midpoint's offset with its variance."""
    times, durations, _, heights, pulses, switches = np.array(counts).T
    probabilities = estimate.probability(heights)
    weights = estimate.a**2 * estimate.counted_link.compute_weight(estimate.compute_z(heights))
    scores = (pulses * probabilities - switches) * np.sqrt(
        weights / (probabilities * (1 - probabilities))
    )
    information = float(weights @ pulses)
    time = float(np.average(times, weights=durations))
    return time, durations.sum(), counts[0].curve, scores.sum() / information, 1 / information


def _compute_residual_variance(
    times: Floats, durations: Floats, curves: Floats, offsets: Floats, variances: Floats
) -> float:
    """Return the variance that wander adds to the difference of the two midpoints.

    It is the larger of two estimates: for a random walk, and for movement within a turn.
    """
    gaps = np.diff(times)
    step_excess = np.sum(np.diff(offsets) ** 2 - variances[1:] - variances[:-1])
    diffusion = step_excess / (2 / 3 * gaps.sum())
    # The walk's contribution is the integral of the squared difference of the cumulative weights.
    weights = sum(
        sign * durations * (curves == curve) / durations[curves == curve].sum()
        for curve, sign in enumerate((1, -1))
    )
    ends = np.cumsum(weights)
    starts = ends - weights
    walk_variance = diffusion * np.sum(durations * (starts**2 + starts * ends + ends**2) / 3)
    curvatures = offsets[1:-1] - (offsets[:-2] + offsets[2:]) / 2
    binomial_variances = variances[1:-1] + (variances[:-2] + variances[2:]) / 4
    fast_variance = 2 * np.mean(curvatures**2 - binomial_variances) / len(times)
    return float(max(walk_variance, fast_variance, 0.0))
