"""A measurement's targets and budgets: the pulses still needed, and the decision to stop.

z is the argument of the link function: the switching probability is `link.probability(z)`.
"""

import math
from typing import NamedTuple, Self

from jjswitch.design.fitting.ramps.likelihood import compute_ramp_information
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Link, get_link

from .plan import Plan, Stop
from .protocol import Ending
from .pulses.curve import Curve, InheritedData, MiscountRates
from .pulses.designs import Design, Precision, compute_ideal_design
from .pulses.search import UnmeasurableError

# The next limits affect the result. Check changes with `python -m benchmarks wander`.
# A target is abandoned once the pulses fired exceed the first multiple of the ideal pulse count,
# and the pulses fired plus those still needed exceed the second multiple.
MIN_EFFORT_TO_ABANDON, _MAX_PROJECTED_EFFORT = 3, 20
# A scan multiplies the ideal pulse count by the first factor. Miscounts multiply it by
# 1 + the second factor * the sum of the miscount rates.
_SCAN_EFFORT_FACTOR, _MISCOUNT_EFFORT_FACTOR = 3, 20
# The midpoint's error is proportional to the width, so the aim "midpoint" also measures the width
# to this relative error. This affects the result. Check changes with `python -m benchmarks aims`.
_WIDTH_ERROR_FOR_MIDPOINT = 0.1
# That error applies to runs of up to this length. A run 16 times as long halves it.
SHORT_RUN_PULSES = 1000
# No bench fires enough pulses for a larger target, and the square of this value stays finite.
_MAX_TARGET = 1e12
_LIMITED_REASON = (
    "the target cannot be reached, because the curve's shape or the height limits set the errors"
)
# More pulses may not reduce a reported error. A run pursues its target for at most this many times
# the pulses that the link's own error needs. The second value applies if a plateau is unreachable.
_MAX_VARIANCE_RATIO, _MAX_HIDDEN_VARIANCE_RATIO = 10.0, 3.0
# The ratio in an early fit says little about the last, so it is limited to this until the link's
# errors are within this factor of their targets.
_MAX_EARLY_VARIANCE_RATIO = 1.8


class Targets(NamedTuple):
    """The minimum values of the `Precision` properties of the same names. 0 means no target."""

    information: float = 0.0
    width_information: float = 0.0
    midpoint_information: float = 0.0

    @classmethod
    def from_stop(cls, stop: Stop, link: Link, width: float | None) -> Self:
        """Convert the targets in `stop`. The midpoint's target needs `width`, and is 0 without."""
        return cls(
            min(stop.information or 0.0, _MAX_TARGET),
            min(1 / (stop.width_precision or math.inf), _MAX_TARGET) ** 2,
            min((width or 0.0) / link.span / (stop.midpoint_precision or math.inf), _MAX_TARGET)
            ** 2,
        )

    def compute_shortfall(self, estimate: Estimate) -> float:
        """Return the factor by which the data must grow to meet all targets (at most 1 if met)."""
        current = Precision.from_estimate(estimate)
        return max(
            self.information / estimate.information,
            self.width_information / current.width_information,
            self.midpoint_information / current.midpoint_information,
        )

    def compute_required_pulses(self, current: Precision, per_pulse: Precision) -> float:
        """Return the pulses needed for all targets, from `current` at `per_pulse`."""
        # The determinant is quadratic in the pulse count, and so is the condition for each target.
        quadratic, constant = per_pulse.determinant, current.determinant
        level, cross, slope = per_pulse
        linear = current.level * slope + current.slope * level - 2 * current.cross * cross
        conditions = (
            (self.information**2, 0.0, 1.0),
            (self.width_information, level, current.level),
            (self.midpoint_information, slope, current.slope),
        )
        return max(
            _solve_quadratic(quadratic, linear - target * increment, constant - target * initial)
            if target
            else 0.0
            for target, increment, initial in conditions
        )


def _solve_quadratic(quadratic: float, linear: float, constant: float) -> float:
    """Return the smallest n >= 0 above which quadratic * n^2 + linear * n + constant > 0."""
    if constant > 0:
        return 0.0
    discriminant_root = math.sqrt(linear**2 - 4 * quadratic * constant)
    if linear > 0:
        return -2 * constant / (linear + discriminant_root)
    return (discriminant_root - linear) / (2 * quadratic) if quadratic else math.inf


def compute_ideal_pulses(plan: Plan, width: float | None) -> float:
    """Return the pulses that the targets need on a known, steady curve at the optimal heights.

    The result is infinite if `plan` has no target, or has only a midpoint target and no `width`.
    """
    link = get_link(plan.link)
    targets, midpoint_pulses = Targets.from_stop(plan.stop, link, width), 0.0
    if plan.aim == "midpoint" and not plan.ramp_rate:
        midpoint_pulses = targets.midpoint_information / float(link.compute_weight(link.median))
        targets = targets._replace(midpoint_information=0.0)
    if plan.ramp_rate:
        per_shot = Precision(*compute_ramp_information(link))
    else:
        per_shot = compute_ideal_design(link, plan.aim, MiscountRates()).per_pulse
    pulses = max(targets.compute_required_pulses(Precision(), per_shot), midpoint_pulses)
    if plan.stop.has_target and (width or pulses):
        return max(pulses, 1.0)
    return math.inf


class Goal:
    """Counts the pulses and seconds used, and compares them with the targets and budgets."""

    def __init__(self, plan: Plan) -> None:
        self.pulses = 0
        self.lost_pulses = 0
        """The pulses that were fired but gave no count. Only the budget includes them."""
        self.elapsed = 0.0
        self.expected_pulses = math.inf
        """The forecast of the whole measurement's pulse count."""
        self._plan, self._stop, self._period = plan, plan.stop, plan.period
        self._overhead = 0.0

    def record_burst(self, pulses: int, duration: float) -> None:
        self.pulses += pulses
        self.elapsed += duration

    def update_forecast(self, remaining_pulses: float, overhead: float) -> None:
        """Forecast `remaining_pulses` more, with `overhead` = dead time / pulsing time."""
        self.expected_pulses, self._overhead = self.pulses + remaining_pulses, overhead

    @property
    def time_left(self) -> float | None:
        remaining_seconds = (
            max(self.expected_pulses - self.pulses, 0) * self._period * (1 + self._overhead)
        )
        remaining_seconds = min(remaining_seconds, (self._stop.max_time or math.inf) - self.elapsed)
        return max(remaining_seconds, 0.0) if math.isfinite(remaining_seconds) else None

    def compute_affordable_pulses(self, reserve: float = 0.0, overhead: float = 0.0) -> float:
        """Return the pulses that the budgets still allow, after `reserve` seconds are deducted."""
        remaining_seconds = (self._stop.max_time or math.inf) - self.elapsed - reserve
        return min(self._remaining_pulses, remaining_seconds / self._period / (1 + overhead))

    @property
    def _remaining_pulses(self) -> float:
        return (self._stop.max_pulses or math.inf) - self.pulses - self.lost_pulses

    def compute_targets(self, width: float, *, borrowed: bool) -> Targets:
        """Return the user's targets, plus the width target that the midpoint's error requires.

        `borrowed` means that the width comes from earlier points, and so needs no target.
        """
        targets = Targets.from_stop(self._stop, get_link(self._plan.link), width)
        if self._plan.aim != "midpoint" or borrowed:
            return targets
        pulses = min(
            compute_ideal_pulses(self._plan, width), self.pulses + self.compute_affordable_pulses()
        )
        width_information = (
            math.sqrt(max(pulses / SHORT_RUN_PULSES, 1)) / _WIDTH_ERROR_FOR_MIDPOINT**2
        )
        return targets._replace(width_information=max(targets.width_information, width_information))

    def tighten_targets(self, targets: Targets, estimate: Estimate, curve: Curve) -> Targets:
        """Return the targets at which the link's fit gives reported errors that meet the user's."""
        is_hidden = any(curve.find_unreachable_plateaus(self._plan))
        max_ratio = _MAX_HIDDEN_VARIANCE_RATIO if is_hidden else _MAX_VARIANCE_RATIO
        user_targets = Targets.from_stop(self._stop, curve.link, curve.width)
        if user_targets.compute_shortfall(estimate.link_fit) > _MAX_EARLY_VARIANCE_RATIO:
            max_ratio = _MAX_EARLY_VARIANCE_RATIO
        width_ratio, midpoint_ratio = (
            ratio**2 if ratio**2 < max_ratio else max_ratio  # The comparison is false for NaN.
            for ratio in (
                estimate.width_error / estimate.width * abs(estimate.a) / estimate.a_error,
                estimate.midpoint_error / estimate.fitted_midpoint_error,
            )
        )
        width_information = user_targets.width_information * width_ratio
        if self._plan.aim == "midpoint":
            width_information = max(width_information, targets.width_information)
        return targets._replace(
            width_information=width_information,
            midpoint_information=user_targets.midpoint_information * midpoint_ratio,
        )

    def compute_shared_plateau_ratios(
        self, curve: Curve, shared: InheritedData
    ) -> tuple[float, float]:
        """Return other points' pulses on the floor and the ceiling, per pulse of this curve."""
        if not any(curve.rates):
            return 0.0, 0.0
        # Miscounts about double the pulses.
        total_pulses = min(
            2 * compute_ideal_pulses(self._plan, curve.width),
            self.pulses + self.compute_affordable_pulses(),
        )
        floor, ceiling = (
            plateau.pulses / max(total_pulses, 1) for plateau in shared.evidence.plateaus
        )
        return floor, ceiling

    def compute_needed_pulses(
        self, targets: Targets, current: Precision, design: Design, estimate: Estimate | None
    ) -> float:
        """Return the further pulses that meet `targets` with `design`; infinite without targets."""
        if not self._stop.has_target:
            return math.inf
        if estimate and targets.compute_shortfall(estimate) <= 1:
            return 0.0
        if not (estimate and estimate.wander):
            return max(targets.compute_required_pulses(current, design.per_pulse), 2)
        # Assume that wander's part of the errors shrinks no faster than the total error has.
        growth = targets.compute_shortfall(estimate) - 1
        # The information of a single height is zero, so scale the pulse count instead.
        if len(design.heights) == 1 or (self._plan.aim == "midpoint" and not targets.information):
            return max(self.pulses * growth, 2)
        return max(estimate.information * growth / design.per_pulse.information, 2)

    def decide_ending(
        self,
        estimate: Estimate | None,
        fired_pulses: int,
        needed_pulses: float,
        affordable_pulses: float,
    ) -> Ending | None:
        """Return the reason to stop, or None to continue. Raises UnmeasurableError.

        `fired_pulses` were used on this curve, `needed_pulses` more would meet the targets, and the
        budgets allow `affordable_pulses` more.
        """
        if estimate is None:
            if affordable_pulses < 2:
                raise UnmeasurableError("the budget is too small for a stage")
            return None
        if needed_pulses <= 0:
            is_limited = self._plan.has_probes and self._misses_precision(estimate)
            return Ending(True, _LIMITED_REASON if is_limited else "the target was reached")
        if affordable_pulses < 2:
            budget_name = "pulse" if self._remaining_pulses < 2 else "time"
            suffix = " before the target was reached" if self._stop.has_target else ""
            return Ending(True, f"the {budget_name} budget was spent{suffix}")
        ideal_count = max(compute_ideal_pulses(self._plan, estimate.fitted_width), SHORT_RUN_PULSES)
        # A scan and miscounts need more pulses too, but never make a target unreachable.
        ideal_count *= _SCAN_EFFORT_FACTOR if self._plan.scan else 1
        ideal_count *= 1 + _MISCOUNT_EFFORT_FACTOR * (
            estimate.missed_counts + estimate.false_counts
        )
        is_unreachable = (
            fired_pulses > MIN_EFFORT_TO_ABANDON * ideal_count
            and fired_pulses + needed_pulses > _MAX_PROJECTED_EFFORT * ideal_count
        )
        if is_unreachable and not needed_pulses <= affordable_pulses < math.inf:
            cause = "the midpoint wanders" if estimate.wander else "the counts scatter"
            return Ending(
                False,
                f"the target cannot be reached, because {cause}: it would take about "
                f"{needed_pulses * self._period:.0f} s more. Relax it, or allow that in "
                "stop.max_time",
            )
        return None

    def _misses_precision(self, estimate: Estimate) -> bool:
        """Return whether a reported error that has a target is null or exceeds it."""
        errors_and_targets = (
            (estimate.width_error / estimate.width, self._stop.width_precision),
            (estimate.midpoint_error, self._stop.midpoint_precision),
        )
        return any(target and not error <= target for error, target in errors_and_targets)
