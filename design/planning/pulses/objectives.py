"""One objective class per aim, which chooses a stage's design, size and order of heights.

A stage is the sequence of bursts between two fits. z is the argument of the link function. A guess
is a predicted curve that has not been fitted yet. "The paper" is Karvanen's (see README.md).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.pulses.evidence import CEILING
from jjswitch.design.model.links import get_link
from jjswitch.design.planning.goal import Targets
from jjswitch.design.planning.plan import Burst, BurstKind, Plan

from .costs import SHORT_STAGE_CHANGES, StageCosts
from .curve import Curve
from .designs import Design, HeightPair, Precision, find_best_design
from .history import History
from .search import ESTABLISHED_INFORMATION, SEARCH_PULSES, Level, pool_by_height

TABLE_2 = {
    "logit": (1.01515, 1.43396, 0.41042, -0.01388),
    "probit": (0.12859, 1.41891, 0.40324, -0.00949),
    "cloglog": (0.48044, 1.34593, 0.39711, -0.00778),
}
"""Karvanen's (alpha, beta, gamma, delta) for each link."""

# These affect only the run time. Check changes with the benchmarks `curves`, `aims` and `sweeps`.
_GUESS_INFORMATION = 60.0  # The information of a prediction that is accurate to about 0.15 in z.
_SAME_HEIGHT_Z = 0.1  # Heights that are closer than this are interchangeable.
# A height further than this from the optimum relies too much on an approximate fit.
_MAX_OFFSET_Z = 0.5
_SPREADS_Z = (0.3, 0.5, 0.75, 1.1, 1.5)  # Candidate distances on both sides of the midpoint.
_WIDTH_TARGET_FACTOR = 1.3  # Missing the width target would cost two more changes of height.
_WIDTH_FIRST_PULSES = 1000  # A longer run measures the width first, and then uses one height.
_MIN_SINGLE_HEIGHT_PULSES = 1000
# This fraction of a midpoint's pulses is fired on a guess. The others correct the guess's error.
_GUESS_PULSE_FRACTION = 0.7
# These affect only the run time. Check changes with the benchmark `scans`.
# The information to collect before a scan's heights are chosen.
_PRE_SCAN_INFORMATION = 1.4 * ESTABLISHED_INFORMATION
# A scan gets new heights if an end falls short by the first fraction of the required span, or if
# its span exceeds the second multiple of the required span.
_MAX_UNCOVERED_FRACTION, _MAX_SPAN_RATIO = 0.2, 2.0
# These set how much of the curve a scan covers. Check changes with the benchmark `scans`.
# The ends, measured from the midpoint, reach past 2 % and 99 % for every link.
_SCAN_WIDTHS_BELOW, _SCAN_WIDTHS_ABOVE = 1.25, 1.1
# A rise beyond those ends extends the scan, if it exceeds this probability and these errors.
_MIN_EXTENDING_RISE, _RISE_SIGMAS = 0.05, 3.5
# These set the errors of a free shape. Check changes with the benchmark `coverage`.
_CROSSING_FRACTIONS = (0.45, 0.25, 0.3)  # Of the pulses, at the crossings of 10, 50 and 90 %.
# The distance of a height from its crossing, in standard errors, and its limit.
_CROSSING_SIGMAS, _MAX_CROSSING_DISTANCE_WIDTHS = 2.0, 0.15
_TOP_FRACTION = 0.2  # Added at max_height if that hides the ceiling, to bound the missed counts.
_MIN_FREE_SHAPE_PULSES, _MIN_STAGE_FRACTION = 450, 0.05


def stage_size(information: float, stage_cost: float, link: str = "cloglog") -> int:
    """The pulses of the paper's cost-efficient stage, at both heights together.

    `information` is that of the fit so far, and `stage_cost` is in pulses.
    """
    alpha, beta, gamma, delta = TABLE_2[get_link(link).name]
    log_information, log_cost = math.log(max(information, 1)), math.log(max(stage_cost, 1))
    return max(
        2,
        round_to_even(
            math.exp(
                alpha
                + beta * log_information
                + gamma * log_cost
                + delta * log_information * log_cost
            )
        ),
    )


def round_to_even(pulses: float) -> int:
    return 2 * round(pulses / 2)


class PlanningContext:
    """The inputs for choosing the next stage. If `fit` is None, `curve` is a guess."""

    def __init__(self, curve: Curve, pair: HeightPair, history: History, costs: StageCosts) -> None:
        self.curve, self.costs, self.plan, self.goal = curve, costs, costs.plan, costs.goal
        self.fit, self.bursts, shared = (
            history.planning_fit,
            history.get_current_bursts(),
            history.shared,
        )
        self.estimate = self.fit.estimate.link_fit if self.fit else None
        """The link's own fit."""
        self.information = self.estimate.information if self.estimate else 0.0
        self.design_information = self.information or _GUESS_INFORMATION
        """The information for choosing heights. A guess counts here, but not for the result."""
        self.current_height = costs.timing.height if self.fit else None
        """The generator's height, if a stage may keep it. None on a guess, which sets its own."""
        self.targets = self.goal.compute_targets(curve.width, borrowed=bool(shared.width))
        """The targets for the link's own fit."""
        if self.fit and self.plan.has_probes:
            self.targets = self.goal.tighten_targets(self.targets, self.fit.estimate, curve)
        self.precision = Precision()
        if self.estimate:
            self.precision = Precision.from_estimate(self.estimate)
        elif shared.width:
            self.precision = Precision(slope=(shared.width[0] / shared.width[1]) ** 2)
        self._shared_ratios = self.goal.compute_shared_plateau_ratios(curve, shared)
        self.optimal_design = find_best_design(curve, self.plan, pair, self._shared_ratios)
        """The optimal two-height design, for a long stage."""

    def build_design(self, heights: Sequence[float], fractions: Sequence[float] = ()) -> Design:
        return Design.from_heights(self.curve, heights, fractions, self._shared_ratios)

    def compute_needed_pulses(self, design: Design) -> float:
        """Return the further pulses that the targets need with `design`."""
        return self.goal.compute_needed_pulses(self.targets, self.precision, design, self.estimate)

    def select_fastest_design(self, designs: Sequence[Design], targets: Targets) -> Design:
        def compute_cost(design: Design) -> float:
            changes = sum(height != self.current_height for height in design.heights)
            return (
                targets.compute_required_pulses(self.precision, design.per_pulse)
                + changes * self.costs.new_height_cost
            )

        return min(designs, key=compute_cost)

    def choose_heights(self, design: Design, pulses: int) -> tuple[float, ...]:
        """Return the heights of `design`, keeping the current one if that saves time overall."""
        if (
            self.current_height is None
            or self.current_height in design.heights
            or len(design.heights) != 2
        ):
            return design.heights
        heights = design.replace_nearest_height(
            self.current_height, _SAME_HEIGHT_Z / self.curve.slope
        )
        adjusted_design = self.build_design(heights, design.fractions)
        loss = 1 - adjusted_design.compute_information_per_pulse(
            self.plan.aim
        ) / design.compute_information_per_pulse(self.plan.aim)
        return heights if loss * pulses < self.costs.new_height_cost else design.heights


class DesignChoice(NamedTuple):
    """The design that an objective has chosen for the next stage."""

    design: Design
    needed_pulses: float
    """The further pulses that the targets need with `design`."""
    max_pulses: float = math.inf
    """The design must be chosen again after this many pulses."""
    kind: BurstKind = "stage"
    is_scan: bool = False
    is_split: bool = False
    """Whether to refit after the first height, before firing at the second."""


class CurveObjective:
    """Optimises midpoint and width together, at the paper's two heights. The base objective."""

    def restore_state(self, stage_bursts: Sequence[Burst]) -> None:
        """Restore the state from the stored bursts of kind "stage", when a run resumes."""

    def choose_design(self, context: PlanningContext) -> DesignChoice:
        design, needed_pulses = (
            context.optimal_design,
            context.compute_needed_pulses(context.optimal_design),
        )
        is_last = (
            context.plan.interleave
            and 0 < needed_pulses < SHORT_STAGE_CHANGES * context.costs.new_height_cost
        )
        # Saving a change of height requires a fit, no wander, and a burst below the midpoint.
        is_steady = context.fit and not context.fit.motion
        if (
            is_last
            and is_steady
            and any(burst.height < context.curve.midpoint for burst in context.bursts)
        ):
            design = self._choose_final_design(context)
            is_imprecise = (
                context.information < ESTABLISHED_INFORMATION / 2 and len(design.heights) == 2
            )
            return DesignChoice(
                design, context.compute_needed_pulses(design), is_split=is_imprecise
            )
        return DesignChoice(design, needed_pulses)

    def compute_stage_size(
        self, context: PlanningContext, choice: DesignChoice, needed_pulses: float
    ) -> float:
        """Return the pulses until the next fit. `needed_pulses` would end the measurement."""
        fired_pulses, change_cost = context.goal.pulses, context.costs.new_height_cost
        if len(choice.design.heights) == 1:
            # One height has no change cost, so refit whenever the data have doubled.
            size = max(fired_pulses, SHORT_STAGE_CHANGES * change_cost, _MIN_SINGLE_HEIGHT_PULSES)
            return size if context.fit else min(size, _GUESS_PULSE_FRACTION * needed_pulses)
        size = stage_size(context.design_information, 2 * change_cost, context.plan.link)
        if not context.plan.interleave:
            return size
        # The heights alternate anyway, so refitting as the data double is nearly free.
        size = min(size, max(fired_pulses, 2 * context.costs.compute_dwell_pulses()))
        # A short remainder gains less from a refit than its changes of height cost.
        return (
            needed_pulses if needed_pulses - size < SHORT_STAGE_CHANGES / 2 * change_cost else size
        )

    def order_heights(
        self, context: PlanningContext, heights: Sequence[float], size: int, stage: int
    ) -> tuple[list[int], int]:
        """Return the order of the indices into `heights`, and the number of passes through them."""
        rounds = max(
            round(size / context.costs.compute_dwell_pulses() * min(2 / len(heights), 1)), 1
        )
        return list(range(len(heights)))[
            :: -1 if context.current_height == heights[-1] else 1
        ], rounds

    def _choose_final_design(self, context: PlanningContext) -> Design:
        """Return the optimal design, or a similar one that saves one or two changes of height."""
        best = context.optimal_design
        designs = [best, *(context.build_design([height]) for height in best.heights)]
        if context.current_height is not None:
            adjusted_heights = best.replace_nearest_height(
                context.current_height, 2 * _MAX_OFFSET_Z / context.curve.slope
            )
            if context.current_height in adjusted_heights:
                designs += [
                    context.build_design(adjusted_heights, best.fractions),
                    context.build_design([context.current_height]),
                ]
        # The miscount rates apply to all pulses so far, so keep the optimal plateau ratios.
        return context.select_fastest_design(designs, context.targets)._replace(
            plateau_ratios=best.plateau_ratios
        )


class MidpointObjective(CurveObjective):
    """One height at the midpoint, or two about it while its error needs a better width."""

    def choose_design(self, context: PlanningContext) -> DesignChoice:
        if context.information < context.targets.information or not context.compute_needed_pulses(
            context.optimal_design
        ):
            return super().choose_design(context)
        targets, precision, link = context.targets, context.precision, context.curve.link
        per_pulse = float(link.compute_weight(link.median))
        if not context.plan.stop.has_target:
            # Without a target, aim for the midpoint precision that the budgets allow.
            extra_information = context.costs.compute_affordable_pulses() * per_pulse
            targets = targets._replace(
                midpoint_information=precision.midpoint_information + extra_information
            )
        if precision.width_information >= targets.width_information:
            designs = self._generate_single_height_designs(
                context, max(targets.midpoint_information - precision.midpoint_information, 1.0)
            )
        else:
            interim_target = min(
                targets.midpoint_information,
                precision.midpoint_information + per_pulse * _WIDTH_FIRST_PULSES,
            )
            targets = Targets(0.0, _WIDTH_TARGET_FACTOR * targets.width_information, interim_target)
            designs = self._generate_balanced_designs(context)
        design = context.select_fastest_design([*designs, context.optimal_design], targets)
        max_pulses = (
            targets.compute_required_pulses(precision, design.per_pulse)
            if len(design.heights) > 1
            else math.inf
        )
        return DesignChoice(design, context.compute_needed_pulses(design), max_pulses)

    def _generate_single_height_designs(
        self, context: PlanningContext, missing_information: float
    ) -> Iterator[Design]:
        curve = context.curve
        # Pulses on one side add the width's error to the midpoint. Balance them on the other side.
        offset = min(
            max(-context.precision.cross / missing_information, -_MAX_OFFSET_Z), _MAX_OFFSET_Z
        )
        yield context.build_design(
            [context.plan.round_height(curve.midpoint + offset / curve.slope)]
        )
        if (
            context.current_height is not None
            and abs(context.current_height - curve.midpoint) * curve.slope < _MAX_OFFSET_Z
        ):
            yield context.build_design([context.current_height])

    def _generate_balanced_designs(self, context: PlanningContext) -> Iterator[Design]:
        curve = context.curve
        for spread in _SPREADS_Z:
            low, high = (
                context.plan.round_height(curve.midpoint + z / curve.slope)
                for z in (-spread, spread)
            )
            weights = curve.rates.build_counted_link(curve.link).compute_weight(
                (curve.compute_z(low), curve.compute_z(high))
            )
            below, above = (weights * (curve.midpoint - low, high - curve.midpoint)).tolist()
            if below > 0 and above > 0:
                # Balanced, so that an error of the slope does not move the midpoint.
                yield context.build_design(
                    (low, high), (above / (below + above), below / (below + above))
                )


class FreeShapeObjective(CurveObjective):
    """Heights around the crossings of 10, 50 and 90 %, for a curve that the link may not describe.

    Pulses at those levels measure midpoint and width whatever the shape. Each level gets a height
    on either side of its crossing, which also gives the slope there.
    """

    def __init__(self) -> None:
        self._stage_count = 0

    def choose_design(self, context: PlanningContext) -> DesignChoice:
        assert context.fit
        assert context.fit.crossings
        curve, (centres, errors) = context.curve, context.fit.crossings
        shift = curve.midpoint - context.fit.estimate.fitted_midpoint
        is_short = context.goal.pulses < SHORT_STAGE_CHANGES * context.costs.new_height_cost
        # In a short run the two sides take turns, which halves the changes of height.
        signs = ((-1) ** self._stage_count / 2,) if is_short else (-1, 1)
        fractions: defaultdict[float, float] = defaultdict(float)
        for centre, error, fraction in zip(centres, errors, _CROSSING_FRACTIONS, strict=True):
            distance = min(_CROSSING_SIGMAS * error, _MAX_CROSSING_DISTANCE_WIDTHS * curve.width)
            for sign in signs:
                height = context.plan.round_height(centre + shift + sign * distance)
                fractions[height] += fraction / len(signs)
        if curve.find_unreachable_plateaus(context.plan)[CEILING]:
            fractions[context.plan.round_height(context.plan.max_height)] += _TOP_FRACTION
        heights, total = sorted(fractions), sum(fractions.values())
        design = context.build_design(heights, [fractions[height] / total for height in heights])
        if needed_pulses := context.compute_needed_pulses(design):
            # The link may overrate these heights, and ever smaller stages would then never end.
            needed_pulses = max(needed_pulses, _MIN_STAGE_FRACTION * context.goal.pulses)
        is_rejected = any(
            warning.code in ("shape", "bimodal") for warning in context.fit.analysis.warnings
        )
        if self._stage_count < 1 + is_rejected:
            needed_pulses = max(needed_pulses, _MIN_FREE_SHAPE_PULSES)
        return DesignChoice(design, needed_pulses, is_scan=True)

    def compute_stage_size(
        self, context: PlanningContext, choice: DesignChoice, needed_pulses: float
    ) -> float:
        # The crossings, and the pulses that they need, are uncertain until they have been measured.
        fraction = 1 if self._stage_count > 1 else 1 / 2
        return max(fraction * context.goal.pulses, _MIN_FREE_SHAPE_PULSES)

    def order_heights(
        self, context: PlanningContext, heights: Sequence[float], size: int, stage: int
    ) -> tuple[list[int], int]:
        self._stage_count += 1
        order, rounds = super().order_heights(context, heights, size, stage)
        return _scramble_order(order, stage), rounds


class ScanObjective(CurveObjective):
    """Evenly spaced heights across the curve, which show its real shape."""

    def __init__(self, count: int) -> None:
        self._height_count = count
        self._heights: tuple[float, ...] = ()

    def restore_state(self, stage_bursts: Sequence[Burst]) -> None:
        latest = list(dict.fromkeys(burst.height for burst in reversed(stage_bursts)))
        if len(latest) >= self._height_count:
            self._heights = tuple(sorted(latest[: self._height_count]))

    def choose_design(self, context: PlanningContext) -> DesignChoice:
        has_begun = bool(self._heights)
        if not has_begun and context.information <= ESTABLISHED_INFORMATION:
            # A scan keeps its heights, so locate the curve accurately before choosing them.
            max_pulses = (
                _PRE_SCAN_INFORMATION - context.information
            ) / context.optimal_design.per_pulse.information
            return DesignChoice(
                context.optimal_design,
                max(context.compute_needed_pulses(context.optimal_design), max_pulses),
                max_pulses,
                "search",
            )
        self._update_heights(context.curve, context.plan, pool_by_height(context.bursts))
        design = context.build_design(self._heights)
        min_pulses = 0 if has_begun else SEARCH_PULSES * len(self._heights)
        return DesignChoice(
            design, max(context.compute_needed_pulses(design), min_pulses), is_scan=True
        )

    def compute_stage_size(
        self, context: PlanningContext, choice: DesignChoice, needed_pulses: float
    ) -> float:
        if not self._heights:
            return super().compute_stage_size(context, choice, needed_pulses)
        return max(
            context.goal.pulses, 2 * len(self._heights) * context.costs.compute_dwell_pulses()
        )

    def order_heights(
        self, context: PlanningContext, heights: Sequence[float], size: int, stage: int
    ) -> tuple[list[int], int]:
        order, rounds = super().order_heights(context, heights, size, stage)
        if not self._heights:
            return order, rounds
        if context.plan.interleave and size >= 2 * SEARCH_PULSES * len(heights):
            rounds = max(rounds, 2)  # Two passes distinguish wander from the curve's shape.
        return _scramble_order(order, stage), rounds

    def _update_heights(self, curve: Curve, plan: Plan, levels: Sequence[Level]) -> None:
        """Choose the scan's heights, unless the existing ones still cover `curve` well."""
        low = plan.round_height(
            _find_plateau_start(levels, curve.midpoint - _SCAN_WIDTHS_BELOW * curve.width)
        )
        high = plan.round_height(
            _find_plateau_start(levels[::-1], curve.midpoint + _SCAN_WIDTHS_ABOVE * curve.width)
        )
        old_heights, span = self._heights, high - low
        is_covered = (
            old_heights
            and max(old_heights[0] - low, high - old_heights[-1]) < _MAX_UNCOVERED_FRACTION * span
        )
        if not (is_covered and old_heights[-1] - old_heights[0] < _MAX_SPAN_RATIO * span):
            heights = np.linspace(low, high, self._height_count).tolist()
            self._heights = tuple(sorted(set(map(plan.round_height, heights))))


def build_objective(plan: Plan) -> CurveObjective:
    """Return the objective for `plan`. The aim "width" differs from "curve" only in its design."""
    if plan.scan:
        return ScanObjective(int(plan.scan))
    return MidpointObjective() if plan.aim == "midpoint" else CurveObjective()


def _scramble_order(order: Sequence[int], stage: int) -> list[int]:
    """Separate adjacent heights in time, so that wander cannot resemble a shape."""
    golden_ratio = (5**0.5 - 1) / 2
    return sorted(order, key=lambda index: index * golden_ratio % 1, reverse=stage % 2 == 1)


def _find_plateau_start(levels_inward: Sequence[Level], end: float) -> float:
    """Return `end`, or the height beyond it where the counts become flat, as after a second step.

    `levels_inward` is ordered from the outermost height towards the curve.
    """
    for outer, level in pairwise(levels_inward):
        if (level.height - end) * (outer.height - level.height) < 0:
            break
        outermost = levels_inward[0]
        pooled_fraction = (level.switches + outermost.switches) / (level.pulses + outermost.pulses)
        error = math.sqrt(
            pooled_fraction * (1 - pooled_fraction) * (1 / level.pulses + 1 / outermost.pulses)
        )
        if abs(level.fraction - outermost.fraction) > max(
            _RISE_SIGMAS * error, _MIN_EXTENDING_RISE
        ):
            return outer.height
    return end
