"""Builds each stage: a step of the search, or a design's pulses plus the probes that are due.

A stage is the sequence of bursts between two fits. A probe tests a plateau or the curve's shape.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from jjswitch.design.planning.goal import (
    MIN_EFFORT_TO_ABANDON,
    SHORT_RUN_PULSES,
    Goal,
    compute_ideal_pulses,
)
from jjswitch.design.planning.plan import BurstKind, Plan

from .costs import SHORT_STAGE_CHANGES, StageCosts
from .curve import Curve
from .history import History
from .objectives import (
    CurveObjective,
    DesignChoice,
    FreeShapeObjective,
    PlanningContext,
    build_objective,
    round_to_even,
)
from .probes import Probe, ProbeScheduler
from .search import UnmeasurableError, build_too_flat_error, choose_search_step

# The first stage size and the growth factor of the "geometric" rule, as in Karvanen's experiment.
_FIRST_GEOMETRIC_PULSES, _GEOMETRIC_GROWTH = 100, 1.1
# These affect only the run time. Check changes with the benchmarks `curves`, `search` and `sweeps`.
_MIN_GUESS_PULSES = 160  # Fewer pulses on a predicted curve give no fit, and would start a search.
# The largest fraction of the curve's pulses that one search height gets.
_MAX_SEARCH_HEIGHT_FRACTION = 1 / 8
# Heights chosen from a fit lose a fraction of about _LOSS_COEFFICIENT / information of their yield.
_LOSS_COEFFICIENT, _MAX_LOSS_FRACTION = 1.5, 0.2
# A refit changes the needed pulses by about a stage's cost divided by this.
_REFIT_COST_DIVISOR = 20
# The margin at a single height is small, because missing the target costs only one more burst.
_ONE_HEIGHT_MARGIN, _SPARE_PULSES = 1.03, 10
# These decide when a run stops trying. Check changes with the benchmark `search`.
_MAX_SEARCH_STEPS = 40
_MAX_FINAL_PROBE_STAGES = 4  # This keeps an unstable fit from prolonging a run indefinitely.


def compute_geometric_size(earlier_stages: int) -> int:
    return round_to_even(_FIRST_GEOMETRIC_PULSES * _GEOMETRIC_GROWTH**earlier_stages)


@dataclass
class _StageSegment:
    target: int | Probe
    """An index into the stage's heights, whose values may still change, or a probe."""
    pulses: int


class Stage:
    """The queue of segments (consecutive pulses at one height) that remain until the next fit."""

    def __init__(
        self, heights: tuple[float, ...], max_burst_pulses: int = 1, kind: BurstKind = "stage"
    ) -> None:
        self.heights = heights
        self.size = 0
        self._max_burst_pulses, self._kind = max_burst_pulses, kind
        self._segments: deque[_StageSegment] = deque()

    def queue_alternating(
        self, order: Sequence[int], pulses: Sequence[int], rounds: int = 1, trial_pulses: int = 0
    ) -> None:
        """Queue `pulses[i]` at height i, in the order AB BA AB ..., which cancels a drift.

        The first `trial_pulses` form a separate burst.
        """
        segments = self._segments
        for round_index in range(rounds):
            for height_index in order[:: -1 if round_index % 2 else 1]:
                segment_pulses = (round_index + 1) * pulses[
                    height_index
                ] // rounds - round_index * pulses[height_index] // rounds
                if segments and segments[-1].target == height_index:
                    segments[-1].pulses += segment_pulses
                elif segment_pulses:
                    segments.append(_StageSegment(height_index, segment_pulses))
        if segments and 0 < trial_pulses < segments[0].pulses:
            segments[0].pulses -= trial_pulses
            segments.appendleft(_StageSegment(segments[0].target, trial_pulses))
        self.size += sum(pulses)

    def prepend_lowest_height(self, pulses: int) -> None:
        """Queue `pulses` at the lowest height, ahead of all other segments."""
        self._segments.appendleft(_StageSegment(0, pulses))
        self.size += pulses

    def insert_probes(self, probes: Sequence[Probe]) -> None:
        """Insert `probes` at the first change of height, or at the end if there is none."""
        targets = [segment.target for segment in self._segments]
        insert_index = next(
            (i for i, target in enumerate(targets) if target != targets[0]), len(targets)
        )
        for probe in reversed(probes):
            self._segments.insert(insert_index, _StageSegment(probe, probe.pulses))
            self.size += probe.pulses

    @property
    def is_complete(self) -> bool:
        return not self._segments

    def get_next_burst(self) -> tuple[float, int, BurstKind]:
        segment = self._segments[0]
        pulses = math.ceil(segment.pulses / math.ceil(segment.pulses / self._max_burst_pulses))
        if isinstance(segment.target, Probe):
            return segment.target.height, pulses, "shape"
        return self.heights[segment.target], pulses, self._kind

    def consume_pulses(self, pulses: int) -> bool:
        """Deduct fired `pulses`. Return whether they were at a design height and not a probe."""
        segment = self._segments[0]
        segment.pulses -= pulses
        if segment.pulses <= 0:
            self._segments.popleft()
        return not isinstance(segment.target, Probe)


class StageBuilder:
    """Builds the stages of one curve. After a jump, the planner creates a new instance."""

    def __init__(self, plan: Plan, goal: Goal, history: History) -> None:
        self._plan, self._goal, self._history = plan, goal, history
        self._link_objective, self._free_shape_objective = (
            build_objective(plan),
            FreeShapeObjective(),
        )
        self._probe_scheduler = ProbeScheduler(plan, history.shared)
        self._search_steps = self._design_stages = self._final_probe_stages = 0

    @property
    def objective(self) -> CurveObjective:
        """The objective for the next stage. A scan, or one height at 50 %, suits every shape."""
        plan, fit = self._plan, self._history.planning_fit
        can_adapt = plan.has_probes and not plan.scan and plan.aim != "midpoint"
        is_free_shape = can_adapt and fit and fit.crossings
        return self._free_shape_objective if is_free_shape else self._link_objective

    def restore_state(self, curve: Curve | None) -> None:
        """Restore the state from the stored bursts, when a run resumes."""
        bursts = self._history.get_current_bursts()
        if curve:
            self._probe_scheduler.restore_state(bursts, curve)
        stage_bursts = [burst for burst in bursts if burst.kind == "stage"]
        self._link_objective.restore_state(stage_bursts)
        # Invert the geometric series to find the stage that follows the pulses fired so far.
        growth = (
            sum(burst.pulses for burst in stage_bursts)
            * (_GEOMETRIC_GROWTH - 1)
            / _FIRST_GEOMETRIC_PULSES
        )
        self._design_stages = round(math.log(1 + growth, _GEOMETRIC_GROWTH))

    def build_search_stage(self, costs: StageCosts) -> Stage:
        """Return a stage with the search's next step. Raises UnmeasurableError."""
        plan, goal, history = self._plan, self._goal, self._history
        if goal.compute_affordable_pulses() < 1:
            raise UnmeasurableError("the budget was spent before the curve was found")
        total_pulses = min(compute_ideal_pulses(plan, None), goal.compute_affordable_pulses())
        on_curve_pulses = (
            min(costs.new_height_cost, _MAX_SEARCH_HEIGHT_FRACTION * total_pulses)
            if plan.interleave
            else 0.0
        )
        bursts, known_rates = history.get_current_bursts(), history.shared.rates
        height, pulses = choose_search_step(
            bursts, plan, known_rates, costs.compute_search_pulses(total_pulses), on_curve_pulses
        )
        self._search_steps += not bursts or height != bursts[-1].height
        if self._search_steps > _MAX_SEARCH_STEPS:
            raise build_too_flat_error()
        stage = Stage((height,), plan.max_request_pulses, "search")
        stage.queue_alternating([0], [pulses])
        goal.update_forecast(total_pulses, 0.0)
        return stage

    def build_design_stage(self, context: PlanningContext, choice: DesignChoice) -> Stage:
        """Return a stage with the pulses of `choice.design` and the probes that are due."""
        costs, plateau_factor = context.costs, 1 + sum(choice.design.plateau_ratios)
        needed_pulses, affordable_pulses = (
            self._add_margin(context, choice, choice.needed_pulses),
            costs.compute_affordable_pulses(),
        )
        needed_pulses = needed_pulses if context.fit else max(needed_pulses, _MIN_GUESS_PULSES)
        remaining_pulses = min(needed_pulses, affordable_pulses / plateau_factor)
        time_factor = self._probe_scheduler.compute_time_factor(
            self._goal.pulses + remaining_pulses
        )
        self._goal.update_forecast(
            min(remaining_pulses * plateau_factor * time_factor, affordable_pulses),
            costs.compute_overhead(remaining_pulses / 2),
        )
        size = min(self._compute_size(context, choice, needed_pulses), remaining_pulses + 1)

        probes = self._plan_probes(context, choice, size, remaining_pulses)
        # Probes of the shape add information too, so they replace some of the design's pulses.
        size -= min(_count_equivalent_pulses(context, probes), size / 2)
        change_cost = len(probes) * costs.new_height_cost if self._plan.stop.max_time else 0.0
        probe_cost = sum(probe.pulses for probe in probes) + change_cost
        if probe_cost > affordable_pulses / 2:
            probes, probe_cost = [], 0
        stage = self._build_alternating_stage(
            context, choice, max(round_to_even(min(size, affordable_pulses - probe_cost - 0.5)), 2)
        )
        stage.insert_probes(probes)
        self._design_stages += 1
        return stage

    def build_final_probe_stage(
        self, context: PlanningContext, choice: DesignChoice
    ) -> Stage | None:
        """Return a stage of the probes still due when the targets are met, if the budgets allow."""
        design, fired_pulses = (
            choice.design._replace(plateau_ratios=(0.0, 0.0)),
            _count_pulses_on_curve(context),
        )
        probes = self._probe_scheduler.plan_plateau_probes(
            context, design, fired_pulses, fired_pulses
        )
        reserve = len(probes) * context.costs.new_height_cost * self._plan.period
        is_affordable = sum(
            probe.pulses for probe in probes
        ) <= self._goal.compute_affordable_pulses(reserve)
        if not (probes and is_affordable and self._final_probe_stages < _MAX_FINAL_PROBE_STAGES):
            return None
        self._final_probe_stages += 1
        stage = Stage(design.heights, self._plan.max_request_pulses)
        stage.insert_probes(probes)
        return stage

    def _add_margin(self, context: PlanningContext, choice: DesignChoice, pulses: float) -> float:
        """Return `pulses` plus a margin, because missing the target costs one more stage."""
        height_count = len(choice.design.heights)
        if pulses == math.inf or height_count == 1:
            return _ONE_HEIGHT_MARGIN * pulses + _SPARE_PULSES + context.costs.gap_cost
        cost = height_count * context.costs.new_height_cost
        loss_fraction = min(_LOSS_COEFFICIENT / context.design_information, _MAX_LOSS_FRACTION)
        loss = max(pulses * loss_fraction, cost / _REFIT_COST_DIVISOR, 1.0)
        # The loss is roughly exponential, so the best margin is its mean times log(cost / mean).
        margin = loss * math.log(max(cost / loss, math.e))
        # With interleaving, the last few pulses need no change of height, so half suffices.
        return pulses + (margin / 2 if self._plan.interleave and not choice.is_scan else margin)

    def _compute_size(
        self, context: PlanningContext, choice: DesignChoice, needed_pulses: float
    ) -> float:
        if self._plan.stage_size == "geometric":
            size = compute_geometric_size(self._design_stages) * max(
                len(choice.design.heights) / 2, 1
            )
        else:
            size = self.objective.compute_stage_size(context, choice, needed_pulses)
        # Wander can make `needed_pulses` huge. Refit in time to decide whether to abandon.
        abandon_pulses = MIN_EFFORT_TO_ABANDON * compute_ideal_pulses(
            self._plan, context.curve.width
        )
        max_pulses = max(abandon_pulses, self._goal.pulses, SHORT_RUN_PULSES)
        return min(size, self._add_margin(context, choice, choice.max_pulses), max_pulses)

    def _plan_probes(
        self, context: PlanningContext, choice: DesignChoice, size: float, remaining_pulses: float
    ) -> list[Probe]:
        fired_pulses, stop = _count_pulses_on_curve(context), self._plan.stop
        pulses_after_stage, total_pulses = fired_pulses + size, fired_pulses + remaining_pulses
        # A short run probes last, so that wander has little time to act between its two heights.
        is_short = (
            context.fit
            and not choice.is_scan
            and total_pulses < SHORT_STAGE_CHANGES * context.costs.new_height_cost
        )
        can_wait = is_short and not (stop.max_time or stop.max_pulses or any(context.curve.rates))
        probes = (
            []
            if can_wait
            else self._probe_scheduler.plan_plateau_probes(
                context, choice.design, pulses_after_stage, total_pulses
            )
        )
        if self._history.shared.width or choice.is_scan:
            return probes  # A single height has no shape to test, and a scan tests it anyway.
        return probes + self._probe_scheduler.plan_shape_probes(
            context, choice.design, pulses_after_stage, total_pulses
        )

    def _build_alternating_stage(
        self, context: PlanningContext, choice: DesignChoice, size: int
    ) -> Stage:
        heights = context.choose_heights(choice.design, size)
        order, rounds = self.objective.order_heights(context, heights, size, self._design_stages)
        ends = (
            round(size * fraction) for fraction in accumulate(choice.design.fractions, initial=0.0)
        )
        pulses = [end - start for start, end in pairwise(ends)]
        if choice.is_split and rounds == 1 and size >= choice.needed_pulses and all(pulses):
            pulses[order[1]] = 0
        stage = Stage(heights, context.costs.max_burst_pulses, choice.kind)
        stage.queue_alternating(
            order,
            pulses,
            rounds,
            trial_pulses=0 if context.fit else context.costs.compute_search_pulses(size),
        )
        return stage


def _count_equivalent_pulses(context: PlanningContext, probes: Sequence[Probe]) -> float:
    """Return the pulses of the optimal design that add as much information as `probes`."""
    optimal = context.optimal_design.per_pulse
    if not (probes and optimal.determinant) or any(context.curve.rates):
        return 0.0
    heights, pulses = zip(*probes, strict=True)
    added = context.build_design(heights, pulses).per_pulse
    trace = optimal.slope * added.level + optimal.level * added.slope
    return (trace / 2 - optimal.cross * added.cross) / optimal.determinant


def _count_pulses_on_curve(context: PlanningContext) -> int:
    return sum(burst.pulses for burst in context.bursts if burst.kind != "shape")
