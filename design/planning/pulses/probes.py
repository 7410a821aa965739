"""Schedules probes: pulses away from the optimal heights that detect miscounts or a wrong shape.

The plateaus are the floor (side 0) and the ceiling (side 1). A rare outcome is a count on the
floor, or a missing count on the ceiling. z is the argument of the link function. This module only
chooses the probes' heights and pulse counts. `fitting/` evaluates the counts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jjswitch.design.fitting.pulses.evidence import CEILING, SIDES, Evidence, Plateau
from jjswitch.design.planning.plan import Burst, Plan

from .curve import Curve, InheritedData
from .designs import Design
from .objectives import PlanningContext

# These set the smallest detectable miscount rate. Check changes with the benchmark `miscounts`.
# With 1.6 √N of N pulses on a plateau, a rate that would shift a result by three standard errors
# gives about four rare outcomes there.
_PLATEAU_PULSE_FACTOR = 1.6
# For the ceiling with the aim "width", whose upper height is closer.
_WIDTH_CEILING_PULSE_FACTOR = 2.4
# In a sweep, the later points rely on these probes too.
_MIN_PLATEAU_PULSES, _MIN_SWEEP_PLATEAU_PULSES = 30, 120
_MAX_REPEATS = 3  # Each rare outcome adds a repeat, since it may be an outlier or a real rate.
_OTHER_SIDE_MISCOUNT_FACTOR = 2.5  # Miscounts on one plateau make them likelier on the other.
# A smaller deficit of the required pulses does not justify a height change.
_MIN_DEFICIT_FRACTION = 1 / 4
# The plateau may lie further out than estimated. These set the margin for that.
_BASE_MARGIN_Z, _GUESS_MARGIN_Z, _MAX_ERROR_Z = 0.3, 1.0, 1.0
_LIMIT_PROBE_PULSES = 100  # The size of a probe where a plateau is unreachable or may be a step.
# A higher miscount rate may really be a second step, which is sought at least this many widths
# beyond the plateau, with enough pulses to expect this many rare outcomes if it is a rate.
_SECOND_STEP_RATE, _SECOND_STEP_WIDTHS, _SECOND_STEP_RARE_COUNT = 0.02, 1.5, 12
# These set the bend's error and the smallest detectable shape error (benchmark `coverage`).
# Each probe's switching probability, and its pulses per pulse of the design. One lies below the two
# optimal heights, and one between them.
_BEND_PROBES = (0.05, 0.13), (0.62, 0.05)
_BEND_TIME_FRACTION = 0.065  # For the forecast; it includes the changes of height.
_MIN_BEND_PROBE_PULSES = 300
_MIN_BEND_PROBE_INFORMATION = 300  # Before the last stage, probes wait for a fit this precise.
_SAME_PROBE_Z = 0.5  # Earlier pulses within this distance count towards a probe.
# Shorter runs have no probes of the bend. One height at 50 % gives the midpoint of any shape, so
# the aim "midpoint" only tests the shape of a long run, with a fraction of the probes.
_MIN_RUN_PULSES, _MIN_MIDPOINT_RUN_PULSES, _MIDPOINT_PROBE_SCALE = 1500, 18_000, 0.02
_MISCOUNT_PROBE_SCALE = 0.5  # With miscounts, the same information takes about twice the pulses.
_MIN_PROBE_CHANGES = 14  # A probe is repeated once its deficit takes as long as this many changes.
_SHAPE_PULSES_FOR_SWEEP = 200
# A probe that is closer to the design's heights adds no information on the shape.
_MIN_SEPARATION_Z = 0.35
# These affect only the run time. Check changes with the benchmarks `curves` and `miscounts`.
# Part of the probing is done in the first half of the run, so that a large rate is found early.
_EARLY_FRACTION, _EARLY_PULSES = 1 / 3, 200
_UNSPLIT_PROBE_CHANGES = 4  # A probe that costs less than this many changes of height is not split.
# A probe of less than 1 / this of the pulses does not justify a change of height.
_MIN_PROBE_DIVISOR = 10


class Probe(NamedTuple):
    height: float
    pulses: int


def contains_shape_probe(bursts: Sequence[Burst], curve: Curve) -> bool:
    """Return whether a burst probed the shape of `curve`.

    Probes of the plateaus have the kind "shape" too, but lie over a width from the midpoint.
    """
    heights = (burst.height for burst in bursts if burst.kind == "shape")
    return any(abs(height - curve.midpoint) < curve.width for height in heights)


class ProbeScheduler:
    """Decides which probes are due in each stage of one curve."""

    def __init__(self, plan: Plan, shared: InheritedData) -> None:
        self._plan, self._shared = plan, shared
        self._is_shape_probed = False
        self._substituted_sides: set[int] = set()
        self._probed_ends: set[int] = set()

    def restore_state(self, bursts: list[Burst], curve: Curve) -> None:
        """Restore the state from the stored `bursts`, when a run resumes."""
        self._is_shape_probed = contains_shape_probe(bursts, curve)

    def plan_plateau_probes(
        self, context: PlanningContext, design: Design, fired_pulses: float, total_pulses: float
    ) -> list[Probe]:
        """Return the plateau probes that are due after `fired_pulses` of `total_pulses`."""
        if not self._plan.has_probes:
            return []
        probes = self._plan_second_step_probes(context.curve)
        evidence = context.fit.analysis.evidence if context.fit else Evidence()
        for side, plateau in zip(SIDES, evidence.plateaus, strict=True):
            pulses = max(
                self._count_detection_pulses(context, side, plateau, fired_pulses, total_pulses),
                self._count_measurement_pulses(
                    context, side, plateau, design.plateau_ratios[side] * fired_pulses
                ),
            )
            if pulses:
                height = context.curve.compute_plateau_heights(
                    self._plan, _compute_plateau_margin(context)
                )[side]
                if context.curve.find_unreachable_plateaus(self._plan)[side]:
                    probes += self._plan_substitute_probes(side, height, context.curve, design)
                else:
                    probes.append(Probe(height, math.ceil(pulses)))
        return probes

    def plan_shape_probes(
        self, context: PlanningContext, design: Design, fired_pulses: float, total_pulses: float
    ) -> list[Probe]:
        """Return the shape probes that are due after `fired_pulses` of `total_pulses`.

        A precise run spends a fixed fraction of its pulses on them, which measures the bend and
        tests the shape. A short run fires one, and only if the sweep asks.
        """
        plan, curve = self._plan, context.curve
        if plan.scan or not plan.has_probes:
            return []
        if self._compute_bend_probe_scale(total_pulses):
            return self._plan_bend_probes(context, fired_pulses, total_pulses)
        if self._is_shape_probed or fired_pulses < total_pulses / 2:
            return []
        candidates = [
            plan.round_height(curve.compute_height(curve.link.quantile(probability)))
            for probability in self._shared.shape_probabilities
        ]
        heights = _filter_distant_heights(candidates, design, curve)[:1]
        self._is_shape_probed = bool(heights)
        return [Probe(height, _SHAPE_PULSES_FOR_SWEEP) for height in heights]

    def compute_time_factor(self, total_pulses: float) -> float:
        """Return the factor by which the probes of the bend lengthen a run of `total_pulses`."""
        return 1 + _BEND_TIME_FRACTION * self._compute_bend_probe_scale(total_pulses)

    def _compute_bend_probe_scale(self, total_pulses: float) -> float:
        """Return the factor on the pulses of _BEND_PROBES, which is 0 for a run without them."""
        if self._plan.scan or not self._plan.has_probes:
            return 0.0
        if self._plan.aim == "midpoint":
            return _MIDPOINT_PROBE_SCALE * (total_pulses >= _MIN_MIDPOINT_RUN_PULSES)
        return float(total_pulses >= _MIN_RUN_PULSES)

    def _plan_bend_probes(
        self, context: PlanningContext, fired_pulses: float, total_pulses: float
    ) -> list[Probe]:
        """Return the pulses that are missing at each of _BEND_PROBES, if they justify a change."""
        curve, scale, probes = context.curve, self._compute_bend_probe_scale(total_pulses), []
        scale *= _MISCOUNT_PROBE_SCALE if any(curve.rates) else 1
        is_last_stage = fired_pulses >= total_pulses
        if not (is_last_stage or context.information > _MIN_BEND_PROBE_INFORMATION):
            return []
        for probability, fraction in _BEND_PROBES:
            z = curve.link.quantile(probability)
            required_pulses = max(scale * fraction * fired_pulses, _MIN_BEND_PROBE_PULSES)
            deficit = required_pulses - sum(
                burst.pulses
                for burst in context.bursts
                if abs(curve.compute_z(burst.height) - z) < _SAME_PROBE_Z
            )
            min_deficit = _MIN_DEFICIT_FRACTION * required_pulses
            if self._is_shape_probed and not is_last_stage:
                min_deficit = max(min_deficit, _MIN_PROBE_CHANGES * context.costs.new_height_cost)
            height = self._plan.round_height(curve.compute_height(z))
            if deficit > min_deficit and abs(curve.compute_z(height) - z) < _SAME_PROBE_Z:
                probes.append(Probe(height, math.ceil(deficit)))
        self._is_shape_probed = True
        return probes

    def _count_detection_pulses(
        self,
        context: PlanningContext,
        side: int,
        plateau: Plateau,
        fired_pulses: float,
        total_pulses: float,
    ) -> float:
        """Return the further pulses needed to detect a rate that matters at this precision."""
        required_pulses = self._count_due_pulses(
            side, fired_pulses, total_pulses, context.costs.new_height_cost
        )
        is_unclear = plateau.rare_count > 0 and not context.curve.rates[side]
        if is_unclear:
            required_pulses *= 1 + min(plateau.rare_count, _MAX_REPEATS)
        if context.curve.rates[1 - side]:
            required_pulses *= _OTHER_SIDE_MISCOUNT_FACTOR
        deficit = required_pulses - plateau.pulses
        if not (is_unclear or self._shared.is_plateau_probe_due):
            deficit -= self._shared.evidence.plateaus[side].pulses
        if deficit <= _MIN_DEFICIT_FRACTION * required_pulses:
            return 0.0
        return max(deficit, min(context.costs.low_cost_pulses, total_pulses / _MIN_PROBE_DIVISOR))

    def _count_measurement_pulses(
        self, context: PlanningContext, side: int, plateau: Plateau, required_pulses: float
    ) -> float:
        """Return the further pulses that the design requires to measure a detected rate."""
        deficit = required_pulses - plateau.pulses - self._shared.evidence.plateaus[side].pulses
        return (
            deficit
            if deficit
            > max(
                context.costs.new_height_cost,
                plateau.pulses / _MIN_PROBE_DIVISOR,
                _MIN_PLATEAU_PULSES,
            )
            else 0.0
        )

    def _count_due_pulses(
        self, side: int, fired_pulses: float, total_pulses: float, change_cost: float
    ) -> float:
        """Return the pulses that are due so far on a plateau without rare outcomes."""
        is_close = side == CEILING and self._plan.aim == "width"
        pulse_factor = _WIDTH_CEILING_PULSE_FACTOR if is_close else _PLATEAU_PULSE_FACTOR
        min_pulses = (
            _MIN_SWEEP_PLATEAU_PULSES if self._shared.is_plateau_probe_due else _MIN_PLATEAU_PULSES
        )
        pulses = max(pulse_factor * math.sqrt(total_pulses), min_pulses)
        if fired_pulses >= total_pulses / 2 or pulses <= _UNSPLIT_PROBE_CHANGES * change_cost:
            return pulses
        # A distant target may never be reached, so in the first half the probes grow with the run.
        return min(
            pulses * _EARLY_FRACTION, max(_EARLY_PULSES, pulse_factor * math.sqrt(fired_pulses))
        )

    def _plan_substitute_probes(
        self, side: int, limit: float, curve: Curve, design: Design
    ) -> list[Probe]:
        """Return the probes that replace the probe of an unreachable plateau.

        A curve that seems too wide for the height limits may be a narrow one with miscounts. One
        probe at `limit`, and one between the design's heights, distinguish the two cases.
        """
        if side in self._substituted_sides:
            return []
        middle = self._plan.round_height((design.heights[0] + design.heights[-1]) / 2)
        heights = [limit] if self._substituted_sides else [limit, middle]
        self._substituted_sides.add(side)
        return [
            Probe(height, _LIMIT_PROBE_PULSES)
            for height in _filter_distant_heights(heights, design, curve)
        ]

    def _plan_second_step_probes(self, curve: Curve) -> list[Probe]:
        """Return a probe far beyond each plateau that may lie between two steps, once."""
        plan, (floor, ceiling) = self._plan, curve.compute_plateau_heights(self._plan)
        distance, probes = _SECOND_STEP_WIDTHS * curve.width, []
        ends = min(plan.low, floor - distance), max(plan.high, ceiling + distance)
        for side, end, plateau_height in zip(SIDES, ends, (floor, ceiling), strict=True):
            rate, height = curve.rates[side], plan.round_height(end)
            # A rate that earlier points found has been tested there.
            is_new = side not in self._probed_ends and not self._shared.rates[side]
            if is_new and rate > _SECOND_STEP_RATE and height != plateau_height:
                self._probed_ends.add(side)
                pulses = max(math.ceil(_SECOND_STEP_RARE_COUNT / rate), _LIMIT_PROBE_PULSES)
                probes.append(Probe(height, pulses))
        return probes


def _filter_distant_heights(heights: list[float], design: Design, curve: Curve) -> list[float]:
    """Return the `heights` that are far enough from all heights of `design`."""
    min_distance = _MIN_SEPARATION_Z / curve.slope
    return [
        height
        for height in heights
        if all(abs(height - design_height) > min_distance for design_height in design.heights)
    ]


def _compute_plateau_margin(context: PlanningContext) -> float:
    """Return the margin in z for a plateau's position: twice its error and twice the wander."""
    if not (estimate := context.estimate):
        return _GUESS_MARGIN_Z
    error = float(estimate.compute_z_error(context.curve.midpoint + context.curve.width))
    return _BASE_MARGIN_Z + 2 * min(error, _MAX_ERROR_Z) + 2 * estimate.a * estimate.wander
