"""Monitors, which pool the data of a sweep's points (curves) for tests that one point cannot make.

Each monitor contributes to what the next point inherits, and is updated when that point ends.

- Width: a Kalman filter on its logarithm, as a random walk. A width more than 2.5 standard errors
  from the prediction counts as changed. With a steady width, about 1 % of measurements do that.
- Plateaus (the curve's floor and ceiling): the points' counts there are pooled and tested together.
- Shape: a change-point scan of the summed score statistics of the last blocks of points. The false
  positive rate is about 1 % per sweep.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, combinations, islice, takewhile
from statistics import median
from typing import Protocol

from jjswitch.design.fitting.pulses.evidence import Evidence, Plateau, ShapeScore
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.planning.plan import Burst, Plan
from jjswitch.design.planning.protocol import Report
from jjswitch.design.planning.pulses.curve import Curve, InheritedData
from jjswitch.design.planning.pulses.history import fit_bursts
from jjswitch.design.planning.pulses.probes import contains_shape_probe

# A later finding can change the reports of this many earlier points.
MAX_REVISABLE_POINTS = 500
# These set the error of a reused width. Check changes with the benchmark `aims`.
_WIDTH_STEP_FRACTION = 0.045  # The assumed relative change of the width per point.
_MAX_WIDTH_ERROR = 0.115  # Above this relative error, a point measures its width.
_WIDTH_CHANGE_SIGMAS = 2.5
# These affect the run time, and how late a fault is detected (benchmark `sweeps`). The interval
# between probing points is _INTERVAL_FACTOR / √pulses, within the two limits.
_INTERVAL_FACTOR, _MIN_INTERVAL_POINTS, _MAX_INTERVAL_POINTS = 500, 2, 20
_LONG_SWEEP_POINTS = 200  # After this many points, the interval has doubled.
# The remaining constants affect the result (benchmarks `miscounts` and `sweeps`).
# A point is refitted if a miscount rate has changed by this many of its earlier standard errors.
_REFIT_SIGMAS = 1.5
# Shape probes alternate between a probability below the two optimal heights and one between them.
# The later values of each tuple are fallbacks, for designs with a height close to the first.
_SHAPE_PROBABILITIES = (0.07, 0.02), (0.75, 0.45, 0.96)
_MAX_BLOCKS = 12  # Many more blocks would detect deviations too small to matter to one point.
# Thresholds on log-likelihood ratios. The first is high because many ranges of blocks are tested.
_WRONG_LOG_RATIO, _SUSPECT_LOG_RATIO, _CORRECT_LOG_RATIO = 7.5, 3.5, 7.0
# The fit of one point cannot reproduce these warnings.
_PERSISTENT_WARNING_CODES = {"moved"}


@dataclass
class EndedPoint:
    """A finished point, retained so that the data of later points can revise its report."""

    number: int
    coordinates: Mapping[str, float]
    plan: Plan
    bursts: Sequence[Burst]
    estimate: Estimate
    """The estimate at the time when the point ended. Refits do not change it."""
    report: Report
    shared: InheritedData
    evidence: Evidence
    can_revise: bool
    """False for a point restored on resume, whose revisions of reports are stored already."""
    has_width_changed: bool = False
    _added_warnings: dict[str, Caution] = field(default_factory=dict)
    """The warnings that monitors have added, by code."""
    _has_refit_failed: bool = False

    def add_warning(self, warning: Caution) -> bool:
        """Add a `warning` that persists through refits, and return whether it is new."""
        if warning.code in self._added_warnings:
            return False
        self._added_warnings[warning.code] = warning
        self.report = self.report.add_warning(warning)
        return True

    def refit_report(self) -> None:
        if not (fit := fit_bursts(self.bursts, self.report.fitted, self.plan, self.shared)):
            if not self._has_refit_failed:
                self.report = self.report.add_warning(warning_messages.REFIT_FAILED_WARNING)
            self._has_refit_failed = True
            return
        self._has_refit_failed = False
        report = fit.build_report(self.bursts, self.plan, self.shared, has_ended=True)
        codes = _PERSISTENT_WARNING_CODES - {warning.code for warning in report.warnings}
        persistent_warnings = (warning for warning in self.report.warnings if warning.code in codes)
        self.report = replace(report, warnings=(*persistent_warnings, *report.warnings))
        for code, warning in self._added_warnings.items():
            if code not in _PERSISTENT_WARNING_CODES:
                self.report = self.report.add_warning(warning)


class SweepMonitor(Protocol):
    """One test or estimate that uses several points of a sweep."""

    def update_inherited_data(
        self,
        inherited: InheritedData,
        plan: Plan,
        coordinates: Mapping[str, float],
        midpoint: float | None,
    ) -> InheritedData:
        """Return `inherited` with this monitor's part, for a point predicted at `midpoint`."""

    def add_point(self, point: EndedPoint, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
        """Add `point`; return the points whose reports changed. `recent_points` is newest first."""


def build_monitors() -> tuple[SweepMonitor, ...]:
    """Return new monitors. The width is first: a point that reuses it cannot fire probes."""
    return WidthMonitor(), PlateauMonitor(), ShapeMonitor()


class WidthMonitor:
    """Predicts the width, so that points with the aim "midpoint" can reuse it."""

    def __init__(self) -> None:
        self._log_width, self._variance, self._midpoint = 0.0, math.inf, 0.0
        self._coordinates: Mapping[str, float] = {}
        self._recent_steps: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=5))

    def update_inherited_data(
        self,
        inherited: InheritedData,
        plan: Plan,
        coordinates: Mapping[str, float],
        midpoint: float | None,
    ) -> InheritedData:
        if not plan.can_reuse_width or midpoint is None:
            return inherited
        width, error = (
            math.exp(self._log_width),
            math.sqrt(self._predict_variance(coordinates, midpoint)),
        )
        return (
            inherited._replace(width=(width, width * error))
            if error < _MAX_WIDTH_ERROR
            else inherited
        )

    def add_point(self, point: EndedPoint, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
        estimate = point.estimate.link_fit
        self._variance = self._predict_variance(point.coordinates, estimate.midpoint)
        for name, step in self._compute_steps(point.coordinates).items():
            self._recent_steps[name].append(step)
        self._coordinates, self._midpoint = point.coordinates, estimate.midpoint
        if estimate.width_borrowed:
            return []
        log_width, variance = math.log(estimate.width), (estimate.width_error / estimate.width) ** 2
        if abs(log_width - self._log_width) <= _WIDTH_CHANGE_SIGMAS * math.sqrt(
            self._variance + variance
        ):
            weight = 1 / (1 + variance / self._variance)
            self._log_width, self._variance = (
                self._log_width + weight * (log_width - self._log_width),
                weight * variance,
            )
            return []
        # Until a second point confirms the width, its rate of change is unknown.
        self._log_width, self._variance = log_width, max(variance, _MAX_WIDTH_ERROR**2)
        point.has_width_changed = True
        return (
            _interpolate_widths(islice(recent_points, 1, None), estimate.width)
            if point.can_revise
            else []
        )

    def _predict_variance(self, coordinates: Mapping[str, float], midpoint: float) -> float:
        # A long step, such as the return to the start of a map's row, counts as many points.
        relative_steps = (
            step / median(self._recent_steps[name])
            for name, step in self._compute_steps(coordinates).items()
            if self._recent_steps[name]
        )
        # A relative change of the midpoint may come with an equal relative change of the width.
        midpoint_change = (midpoint - self._midpoint) / max(
            abs(midpoint), abs(self._midpoint), 1e-300
        )
        return (
            self._variance
            + _WIDTH_STEP_FRACTION**2 * max([1.0, *relative_steps])
            + midpoint_change**2
        )

    def _compute_steps(self, coordinates: Mapping[str, float]) -> dict[str, float]:
        steps = {
            name: abs(value - self._coordinates.get(name, value))
            for name, value in coordinates.items()
        }
        return {name: step for name, step in steps.items() if step}


def _interpolate_widths(
    earlier_points: Iterable[EndedPoint], measured_width: float
) -> list[EndedPoint]:
    """Refit the points that reused a width that has changed, interpolating from old to new."""
    reusing_points = list(takewhile(lambda point: point.shared.width, earlier_points))
    for points_back, point in enumerate(reusing_points, 1):
        assert point.shared.width
        (width, error), fraction = point.shared.width, 1 - points_back / (len(reusing_points) + 1)
        change = measured_width - width
        # The change may have been one step, either before this point or after it.
        error = math.sqrt(error**2 + fraction * (1 - fraction) * change**2)
        point.shared = point.shared._replace(width=(width + fraction * change, error))
        point.refit_report()
    return reusing_points


class PlateauMonitor:
    """Schedules plateau probes, and refits the points that a miscount rate affects."""

    def __init__(self) -> None:
        self._pool = Evidence()
        # Point numbers: where the rates last changed, and where the plateaus were last probed.
        self._first_pooled_point = self._last_probing_point = 0
        self._point_count, self._next_probe_count = 0, 0.0

    def update_inherited_data(
        self,
        inherited: InheritedData,
        plan: Plan,
        coordinates: Mapping[str, float],
        midpoint: float | None,
    ) -> InheritedData:
        if not (plan.has_probes and self._point_count):
            return inherited
        is_due = self._point_count >= self._next_probe_count and not inherited.width
        return inherited._replace(evidence=self._pool, is_plateau_probe_due=is_due)

    def add_point(self, point: EndedPoint, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
        if not point.plan.has_probes:
            return []
        self._schedule_next_probe(point)
        evidence, pool = point.evidence, self._pool
        if not evidence.floor.pulses + evidence.ceiling.pulses:
            return []
        self._pool = Evidence(
            _pool_plateau(pool.floor, evidence.floor), _pool_plateau(pool.ceiling, evidence.ceiling)
        )
        changed_points = []
        if not evidence.is_consistent_with(pool):
            self._first_pooled_point = point.number
            unprobed_points = (
                _get_points_since(self._last_probing_point + 1, recent_points)[1:]
                if point.can_revise
                else []
            )
            changed_points = [
                other_point
                for other_point in unprobed_points
                if other_point.add_warning(warning_messages.RATE_CHANGED_WARNING)
            ]
        if point.shared.is_plateau_probe_due or not point.shared.evidence.ceiling.pulses:
            self._last_probing_point = point.number
        pooled_points = (
            _get_points_since(self._first_pooled_point, recent_points)
            if self._pool.has_miscounts
            else []
        )
        for other_point in filter(self._is_outdated, pooled_points):
            other_evidence = self._pool - Evidence(*other_point.evidence.plateaus)
            other_point.shared = other_point.shared._replace(evidence=other_evidence)
            if point.can_revise:
                other_point.refit_report()
                changed_points.append(other_point)
        return changed_points

    def _schedule_next_probe(self, point: EndedPoint) -> None:
        if point.has_width_changed:
            self._next_probe_count = 0  # The onset of miscounts looks like a wider curve.
        elif point.shared.is_plateau_probe_due:
            self._next_probe_count = self._point_count + _compute_probe_interval(
                point, self._point_count
            )
        elif not self._point_count:
            # The first point probes only as much as one curve needs, so probe again early.
            self._next_probe_count = _compute_probe_interval(point, self._point_count) / 2
        self._point_count += 1

    def _is_outdated(self, point: EndedPoint) -> bool:
        previous, current = point.shared.evidence + point.evidence, self._pool
        estimate = point.report.estimate or point.estimate
        fitted_rates = estimate.false_counts, estimate.missed_counts
        return any(map(_has_rate_changed, previous.plateaus, current.plateaus, fitted_rates))


def _pool_plateau(earlier: Plateau, latest: Plateau) -> Plateau:
    return earlier + latest if latest.is_consistent_with(earlier) else latest


def _has_rate_changed(previous: Plateau, current: Plateau, fitted_rate: float) -> bool:
    """Return whether a fit lacked the `current` miscount rate, or used a very different one."""
    if not (current.has_miscounts and previous.has_miscounts and fitted_rate):
        return current.has_miscounts and current.rare_count > previous.rare_count
    return (
        abs(current.rate - previous.rate)
        > _REFIT_SIGMAS * math.sqrt(previous.rare_count) / previous.pulses
    )


class ShapeMonitor:
    """Schedules shape probes, and refits the points whose shape differs from the link."""

    def __init__(self) -> None:
        # A block holds the points since the previous shape probe, up to and including the next.
        self._blocks: deque[tuple[int, ShapeScore]] = deque(maxlen=_MAX_BLOCKS)
        self._pending_score, self._block_start = ShapeScore(), 0
        # The first point with a wrong shape, for as long as the latest points have it too.
        self._first_wrong_point: int | None = None
        self._is_suspicious = False  # True if the test is inconclusive, and needs another probe.
        self._point_count, self._probe_count, self._next_probe_count = 0, 0, 0.0

    def update_inherited_data(
        self,
        inherited: InheritedData,
        plan: Plan,
        coordinates: Mapping[str, float],
        midpoint: float | None,
    ) -> InheritedData:
        inherited = inherited._replace(has_wrong_shape=self._first_wrong_point is not None)
        is_due = self._point_count >= self._next_probe_count or self._is_suspicious
        if plan.has_probes and self._point_count and is_due and not inherited.width:
            return inherited._replace(
                shape_probabilities=_SHAPE_PROBABILITIES[self._probe_count % 2]
            )
        return inherited

    def add_point(self, point: EndedPoint, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
        if not point.plan.has_probes:
            return []
        previous_first_wrong, has_probed = self._first_wrong_point, _has_probed_shape(point)
        self._probe_count += has_probed
        if has_probed and self._probe_count >= len(_SHAPE_PROBABILITIES):
            self._next_probe_count = (
                self._point_count + _compute_probe_interval(point, self._point_count) / 2
            )
        self._point_count += 1
        self._pending_score += point.evidence.shape
        if has_probed or point.evidence.shape.log_likelihood_ratio > _SUSPECT_LOG_RATIO:
            self._blocks.append((self._block_start, self._pending_score))
            self._pending_score, self._block_start = ShapeScore(), point.number + 1
            self._find_wrong_blocks()
        if self._first_wrong_point is None or not point.can_revise:
            return []
        wrong_points = (
            [point]
            if self._first_wrong_point == previous_first_wrong
            else _get_points_since(self._first_wrong_point, recent_points)
        )
        # A point that reuses a width has only one height, at 50 %, which suits every shape.
        outdated_points = [
            other_point
            for other_point in wrong_points
            if not (other_point.shared.has_wrong_shape or other_point.shared.width)
        ]
        for other_point in outdated_points:
            other_point.shared = other_point.shared._replace(has_wrong_shape=True)
            other_point.refit_report()
        return outdated_points

    def _find_wrong_blocks(self) -> None:
        """Find the range of blocks with the largest score statistic, and its first point."""
        count = len(self._blocks)
        sums = [ShapeScore(), *accumulate(score for _, score in self._blocks)]
        block_ranges = combinations(range(count + 1), 2)
        log_ratio, start, stop = max(
            ((sums[last] - sums[first]).log_likelihood_ratio, first, last)
            for first, last in block_ranges
        )
        self._first_wrong_point = None
        self._is_suspicious = _SUSPECT_LOG_RATIO < log_ratio <= _WRONG_LOG_RATIO and stop == count
        if log_ratio <= _WRONG_LOG_RATIO:
            return
        # The blocks on both sides are warned too, unless two or more clearly fit the link.
        ends = range(stop, count)
        link_log_ratios = [
            _compute_link_log_ratio(sums[-1] - sums[end], sums[end] - sums[start]) for end in ends
        ]
        if max(link_log_ratios[:-1], default=0.0) > _CORRECT_LOG_RATIO:
            return
        self._is_suspicious = max(link_log_ratios, default=0.0) > _CORRECT_LOG_RATIO / 3
        was_correct = (
            start >= 2
            and _compute_link_log_ratio(sums[start], sums[stop] - sums[start]) > _CORRECT_LOG_RATIO
        )
        self._first_wrong_point = self._blocks[start if was_correct else 0][0]


def _compute_link_log_ratio(blocks: ShapeScore, wrong_shape: ShapeScore) -> float:
    """Return the log-likelihood ratio of the link to `wrong_shape`, for the data in `blocks`."""
    terms = wrong_shape.coefficients
    log_ratio = float(terms @ blocks.information @ terms / 2 - terms @ blocks.score)
    return log_ratio if blocks.log_likelihood_ratio < _SUSPECT_LOG_RATIO else 0.0


def _has_probed_shape(point: EndedPoint) -> bool:
    return bool(point.plan.scan or point.shared.has_wrong_shape) or contains_shape_probe(
        point.bursts, Curve.from_estimate(point.estimate)
    )


def _compute_probe_interval(point: EndedPoint, earlier_count: int) -> float:
    """Return the number of points between plateau probes: 16 at 1000 pulses, fewer at more."""
    pulses = sum(burst.pulses for burst in point.bursts)
    interval = min(
        max(_INTERVAL_FACTOR / math.sqrt(pulses), _MIN_INTERVAL_POINTS), _MAX_INTERVAL_POINTS
    )
    return interval * (1 + min(earlier_count / _LONG_SWEEP_POINTS, 1))


def _get_points_since(number: int, recent_points: Sequence[EndedPoint]) -> list[EndedPoint]:
    return list(takewhile(lambda point: point.number >= number, recent_points))
