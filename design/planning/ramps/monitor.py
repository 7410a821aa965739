"""Tests of the latest ramps: whether the curve has moved, and what the detector cannot see.

Bursts are compared by the Kolmogorov distance, the largest gap between their cumulative curves,
which needs no model. After a pause, the false-positive rate of the test is about 0.1 %.

A ramp's top is its maximum height. The blind end is the range below the top in which the detector
cannot see a switch. z is the argument of the link function.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model.estimate import LINK_METHOD, CurveValues, Estimate
from jjswitch.design.model.links import Floats
from jjswitch.design.model.peaks import Peaks
from jjswitch.design.planning.plan import Burst, Plan
from jjswitch.design.planning.pulses.curve import Curve

from .accumulator import get_switch_heights

# These constants affect results. Check a change with `python -m benchmarks ramps`.
# The numbers of latest ramps that are used to detect a jump, to choose the top, and to check the
# curve after a pause. A larger window detects a smaller move, but later.
JUMP_WINDOW, TRACKING_WINDOW, CHECK_WINDOW = 128, 512, 1024
# The Kolmogorov distance that starts a new curve. The first is that of a move by half a width. It
# grows with the known wander, up to the second.
_JUMP_DISTANCE, _MAX_JUMP_DISTANCE = 0.5, 0.75
_DISTANCE_PER_Z = 0.37  # This is the steepest slope of the cloglog link.
# Critical values of the Kolmogorov distribution, for significances of 10 % and 0.1 %.
_JUMP_CRITICAL_VALUE, _CHECK_CRITICAL_VALUE = 1.2, 1.95
# The median of n ramps has moved if it is off by 1.4 widths / sqrt(n): three standard errors.
_MEDIAN_TOLERANCE = 1.4
# A switch is immediate within this fraction of the rise, or a tenth of it for a rise from zero.
_IMMEDIATE_FRACTION = 0.03
# A generator's initial step is at most the first fraction of the top, and repeats to the second.
_MAX_INITIAL_STEP, _INITIAL_STEP_TOLERANCE = 0.51, 1e-5
# At least this many switches, within this Kolmogorov distance of a uniform distribution, are noise.
_MIN_NOISE_SWITCHES, _MAX_NOISE_DISTANCE = 50, 0.2
# If this many switches are expected, their absence without a blind end has a probability of 0.25 %.
_MIN_UNSEEN_SWITCHES = 6.0
_MIN_MISSED_SIGMAS = 1.5  # Three ramps without a switch exceed this.


class DetectorLimits(NamedTuple):
    """The detector's resolution and blind end as the ramps show them, in the heights' unit."""

    step: float = 0.0
    """The spacing of the grid on which the detector reports heights."""
    blind_length: float = 0.0
    """The range below each top in which the detector sees no switch."""


def get_latest_heights(bursts: Sequence[Burst], ramp_count: int) -> Floats:
    """Return the heights of the last `ramp_count` ramps, or of those since the top last changed."""
    parts: list[Floats] = []
    for burst in reversed(bursts):
        if ramp_count <= 0 or burst.height != bursts[-1].height:
            break
        parts.append(get_switch_heights(burst)[-ramp_count:])
        ramp_count -= burst.pulses
    return np.concatenate(parts[::-1])


def has_jumped(
    earlier: Sequence[Burst], latest: Sequence[Burst], plan: Plan, wander: float, step: float
) -> bool:
    """Return whether the curve jumped between the `earlier` and the `latest` bursts.

    `wander` is the known rms wander in z, and `step` is that of the heights' grid.
    """
    min_distance = min(_JUMP_DISTANCE + 2 * _DISTANCE_PER_Z * wander, _MAX_JUMP_DISTANCE)
    # A jump near the end of `earlier` shows in full only against the bursts before that.
    distances = (
        _compute_distance(reference, latest, JUMP_WINDOW, plan, step)
        for reference in (earlier, earlier[: -len(latest)])
    )
    return any(
        distance > min_distance + _JUMP_CRITICAL_VALUE * scale for distance, scale in distances
    )


def has_moved(
    earlier: Sequence[Burst], checks: Sequence[Burst], plan: Plan, wander: float, step: float
) -> bool:
    """As `has_jumped`, for the `checks` after a pause. Any significant move counts there."""
    distance, scale = _compute_distance(earlier, checks, CHECK_WINDOW, plan, step)
    wander_distance = min(4 * _DISTANCE_PER_Z * wander, _JUMP_DISTANCE)
    return distance > _CHECK_CRITICAL_VALUE * scale + wander_distance


def get_highest_curve(estimate: Estimate, peaks: Peaks | None) -> CurveValues:
    """Return the curve that the top must clear: the upper peak, or else the whole curve."""
    if peaks:
        return peaks[1]
    return estimate.link_fit if estimate.reason else estimate


def estimate_hidden_fraction(fit: Analysis, bursts: Sequence[Burst]) -> float:
    """Return the fraction of the ramps that may belong to a peak above the top."""
    estimate = fit.estimate
    if estimate.method == LINK_METHOD:
        is_significant = estimate.missed_counts > _MIN_MISSED_SIGMAS * estimate.missed_counts_error
        return estimate.missed_counts * is_significant
    is_unswitched = np.isnan(get_latest_heights(bursts, CHECK_WINDOW))
    return float(is_unswitched.mean()) * bool(is_unswitched.sum() > _MIN_MISSED_SIGMAS**2)


def track_curve(curve: Curve, fit: Analysis | None, bursts: Sequence[Burst], step: float) -> Curve:
    """Return `curve`, moved to the median of the latest ramps if that differs significantly."""
    if fit and any(warning.code in ("shape", "partial", "bimodal") for warning in fit.warnings):
        return curve
    heights = np.sort(get_latest_heights(bursts, TRACKING_WINDOW))
    level = float(fit.estimate.counted_link.probability(curve.link.median)) if fit else 0.5
    median = float(np.fmin(heights[int(level * len(heights))], bursts[-1].height))
    tolerance = _MEDIAN_TOLERANCE * curve.width / math.sqrt(len(heights)) + step / 2
    return curve._replace(midpoint=median) if abs(median - curve.midpoint) > tolerance else curve


def find_second_step_top(probe: Burst, usual_top: float) -> float:
    """Return a top that covers a second step above `usual_top`, or 0 if `probe` shows none."""
    heights = get_switch_heights(probe)
    above = heights[heights > usual_top]
    if len(above) < max(3, np.isnan(heights).sum() / 3):
        return 0.0
    return min(float(2 * above.max() - np.median(above)), probe.height)


def find_immediate_switch_height(heights: Floats, top: float, plan: Plan) -> float | None:
    """Return the ramps' start height if most of them switched immediately, or else None."""
    start_height, count = plan.ramp_start * top, len(heights)
    lower, median, upper = np.sort(heights)[[count // 10, count // 2, -count // 4]]
    rise = min(top - start_height, max(start_height, top / 10))
    if median < start_height + _IMMEDIATE_FRACTION * rise:
        return start_height
    # A generator may begin each ramp with a step of its own, of up to half the top.
    is_step = median < _MAX_INITIAL_STEP * top and upper - lower < _INITIAL_STEP_TOLERANCE * top
    return float(median) if is_step else None


def is_noise(heights: Floats, top: float) -> bool:
    """Return whether the switching `heights` are uniform between 0 and `top`."""
    fractions = np.sort(heights[np.isfinite(heights)]) / top
    if len(fractions) < _MIN_NOISE_SWITCHES:
        return False
    return bool(abs(fractions - np.linspace(0, 1, len(fractions))).max() < _MAX_NOISE_DISTANCE)


def is_end_blind(estimate: Estimate, ramp_counts: Mapping[float, int], length: float) -> bool:
    """Return whether many switches are expected within `length` of the tops, where none was seen.

    `ramp_counts` holds the number of ramps at each top.
    """
    tops, counts = np.array([*ramp_counts.items()]).T
    probabilities = estimate.probability(tops) - estimate.probability(tops - length)
    return bool(counts @ probabilities > _MIN_UNSEEN_SWITCHES)


def _compute_distance(
    earlier: Sequence[Burst], later: Sequence[Burst], ramp_count: int, plan: Plan, step: float
) -> tuple[float, float]:
    """Return the Kolmogorov distance between the last `ramp_count` ramps of `earlier` and `later`,
    within the heights that both observed, and the scale of its distribution."""
    if not (earlier and later):
        return 0.0, math.inf
    tops = earlier[-1].height, later[-1].height
    samples = [np.sort(get_latest_heights(bursts, ramp_count)) for bursts in (earlier, later)]
    max_height, tolerance = min(tops), 0.0
    if tops[0] != tops[1]:  # The start, the blind end and the grid then lie at different heights.
        samples = [sample[~(sample < plan.ramp_start * max(tops))] for sample in samples]
        max_height -= min(
            top - np.nanmax(sample, initial=-np.inf)
            for top, sample in zip(tops, samples, strict=True)
        )
        tolerance = step
    heights = np.concatenate(samples)
    heights = heights[heights <= max_height]
    if not (len(heights) and min(map(len, samples))):
        return 0.0, math.inf
    first, second = (
        np.searchsorted(sample, [heights, heights + tolerance], "right") / len(sample)
        for sample in samples
    )
    distance = max((first[0] - second[1]).max(), (second[0] - first[1]).max())
    return float(distance), math.sqrt(sum(1 / len(sample) for sample in samples))
