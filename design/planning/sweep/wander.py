"""Estimates the wander that a sweep's short points cannot see alone, and the errors that it adds.

A short point measures its two heights one after the other, so a midpoint that moves between them
changes the width. The wander is modelled as a random walk of z, the argument of the link. Its
*diffusion*, in z squared per second, is estimated from the scatter of successive widths and from
each point's own bursts. It is 0 unless the midpoints also scatter about a smooth line, which is
the more sensitive test, but which the dependence on the swept value can pass too.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.pulses.analysis import sort_by_time
from jjswitch.design.fitting.pulses.wander_score import WalkResponse
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import Rows
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.planning.plan import Plan
from jjswitch.design.planning.pulses.curve import InheritedData

from .monitors import MAX_REVISABLE_POINTS, EndedPoint

# These affect results. Check changes with the `noise` cells of the benchmark `coverage`.
_MIN_POINT_COUNT = 8
# The residual of a point from the cubic through its four neighbours, scaled to a variance of 1.
_RESIDUAL_FILTER = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
_UPPER_QUARTILE_SQUARE = 1.323  # The upper quartile of a squared standard normal variable.
# The scores that the midpoints' scatter needs: alone, and if the widths' scatter is significant.
# About 5 % and 30 % of steady sweeps reach them.
_MIN_SCATTER_SCORE, _MIN_SUPPORTING_SCORE = 4.5, 1.5
# The variances that the wander may add to a typical width, as multiples of its binomial variance.
_VARIANCE_RATIOS = np.append(0.0, np.geomspace(0.05, 50, 31))
# The swept value may change the width by this multiple of the midpoint's relative change.
_WIDTH_CHANGE_FACTOR = 2.0
# Width differences have a Student distribution with these degrees of freedom, to allow for steps.
_DEGREES_OF_FREEDOM = 12
# The points' own bursts rule out a diffusion that loses this much log-likelihood.
_MAX_POINT_LOSS = 4.0
# The gains in log-likelihood at which the wander becomes significant, and stays so.
_SIGNIFICANT_GAIN, _RETAINED_GAIN = 2.5, 1.5
# A point is revised if its width's variance changes by more than this fraction.
_MIN_VARIANCE_CHANGE = 0.15

_WANDER_WARNING = Caution(
    "wander",
    "The midpoints and widths of successive points scatter, as when the midpoint moves between the "
    "bursts of a point. The errors allow for this. The midpoint given is the average over the "
    "point. Movement within a burst is not resolved, and counts as width.",
)


class Diffusion(NamedTuple):
    value: float = 0.0
    is_significant: bool = False


@dataclass
class _ShortPoint:
    """A point that is too short to resolve wander, and the errors that it has been given."""

    point: EndedPoint
    response: WalkResponse
    point_gains: Floats
    """The gain in log-likelihood of its bursts for each trial diffusion."""
    estimate: Estimate | None
    """Its estimate with those errors. A refit replaces it with one that lacks them."""
    diffusion: float = 0.0


class WanderMonitor:
    """Adds the wander's errors to the short points. It must follow the monitors that refit them."""

    def __init__(self) -> None:
        self._short_points: deque[_ShortPoint] = deque(maxlen=MAX_REVISABLE_POINTS)
        self._trial_diffusions = np.zeros(0)
        self._diffusion = Diffusion()

    def update_inherited_data(
        self,
        inherited: InheritedData,
        plan: Plan,
        coordinates: Mapping[str, float],
        midpoint: float | None,
    ) -> InheritedData:
        return inherited

    def add_point(self, point: EndedPoint, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
        if response := _compute_response(point):
            if not self._short_points:
                unit_diffusion = response.width_variance / response.width_sensitivity
                self._trial_diffusions = _VARIANCE_RATIOS * unit_diffusion
            point_gains = response.scores.compute_gains(self._trial_diffusions)
            self._short_points.append(
                _ShortPoint(point, response, point_gains, point.report.estimate)
            )
        self._diffusion = self._estimate_diffusion()
        return [
            short_point.point
            for short_point in self._short_points
            if _revise_point(short_point, self._diffusion, can_revise=point.can_revise)
        ]

    def _estimate_diffusion(self) -> Diffusion:
        # With a wrong shape, the link's width depends on the heights, and so scatters too.
        points = [
            short_point
            for short_point in self._short_points
            if all(
                warning.code not in ("shape", "bimodal")
                for warning in short_point.point.report.warnings
            )
        ]
        if len(points) < _MIN_POINT_COUNT:
            return Diffusion()
        if (scatter_score := _compute_scatter_score(points)) < _MIN_SUPPORTING_SCORE:
            return Diffusion()
        point_gains = np.sum([short_point.point_gains for short_point in points], axis=0)
        gains = point_gains + _compute_width_gains(points, self._trial_diffusions)
        gains[point_gains < point_gains.max() - _MAX_POINT_LOSS] = -np.inf
        min_gain = _RETAINED_GAIN if self._diffusion.is_significant else _SIGNIFICANT_GAIN
        is_significant = bool(gains.max() > min_gain)
        if not (is_significant or (scatter_score > _MIN_SCATTER_SCORE and gains.argmax() > 0)):
            return Diffusion()
        # The prior is uniform in the square root of the diffusion.
        weights = np.exp(gains - gains.max()) * np.sqrt(self._trial_diffusions)
        return Diffusion(float(np.average(self._trial_diffusions, weights=weights)), is_significant)


def _compute_scatter_score(points: Sequence[_ShortPoint]) -> float:
    """Return ln(variance ratio) * sqrt(count) for the midpoints' residuals from a smooth line.

    The ratio is that of the upper quartiles, so that a few jumps have no effect.
    """
    midpoints = [item.point.estimate.fitted_midpoint for item in points]
    variances = [item.response.midpoint_variance / item.point.estimate.a**2 for item in points]
    squares = np.convolve(midpoints, _RESIDUAL_FILTER, "valid") ** 2 / np.convolve(
        variances, _RESIDUAL_FILTER**2, "valid"
    )
    variance_ratio = max(float(np.quantile(squares, 0.75)) / _UPPER_QUARTILE_SQUARE, 1.0)
    return math.log(variance_ratio) * math.sqrt(len(squares))


def _compute_width_gains(points: Sequence[_ShortPoint], diffusions: Floats) -> Floats:
    """Return the gain in log-likelihood of the successive widths for each of `diffusions`."""
    midpoints = np.array([item.point.estimate.fitted_midpoint for item in points])
    widths = np.array([item.point.estimate.fitted_width for item in points])
    variances = np.outer(diffusions, [item.response.width_sensitivity for item in points])
    variances += [item.response.width_variance for item in points]
    real_changes = _WIDTH_CHANGE_FACTOR * np.diff(midpoints) / (abs(midpoints) + widths)[1:]
    step_variances = variances[:, 1:] + variances[:, :-1] + real_changes**2
    squares = np.diff(np.log(widths)) ** 2 / step_variances
    tail_terms = (_DEGREES_OF_FREEDOM + 1) * np.log1p(squares / (_DEGREES_OF_FREEDOM - 2))
    log_likelihoods = -np.sum(np.log(step_variances) + tail_terms, axis=1) / 2
    # Successive differences share a point, which leaves 2/3 of their information.
    gains: Floats = (log_likelihoods - log_likelihoods[0]) * 2 / 3
    return gains


def _compute_response(point: EndedPoint) -> WalkResponse | None:
    """Return the response of the point's fitted bursts, or None if it is no short, steady point."""
    bursts = [
        point.bursts[index]
        for index in point.report.fitted
        if point.bursts[index].kind != "check" and index not in point.report.strays
    ]
    if not bursts:
        return None
    heights, pulses, switches, _, times, *_ = zip(*bursts, strict=True)
    rows = Rows.from_columns(heights, pulses, switches)
    rows, row_times, _ = sort_by_time(rows, None if None in times else times)
    return WalkResponse.from_rows(rows, row_times, point.estimate)


def _revise_point(short_point: _ShortPoint, diffusion: Diffusion, *, can_revise: bool) -> bool:
    """Give the point the errors and the warning of `diffusion`. Return whether its report changed.

    Without `can_revise`, the stored report has them already, and only `short_point` is updated.
    """
    point, response = short_point.point, short_point.response
    report = point.report
    if not (estimate := report.estimate) or estimate.wander:
        return False
    applied = short_point.diffusion if estimate is short_point.estimate else 0.0
    variance = response.width_variance + applied * response.width_sensitivity
    change = diffusion.value - applied
    if abs(change) * response.width_sensitivity > _MIN_VARIANCE_CHANGE * variance:
        applied = diffusion.value
        if can_revise:
            point.report = replace(report, estimate=response.add_errors(estimate, change))
    short_point.estimate, short_point.diffusion = point.report.estimate, applied
    is_due = bool(applied and diffusion.is_significant)
    if can_revise and is_due != (_WANDER_WARNING in report.warnings):
        warnings = tuple(warning for warning in report.warnings if warning != _WANDER_WARNING)
        point.report = replace(point.report, warnings=warnings + (_WANDER_WARNING,) * is_due)
    return point.report is not report
