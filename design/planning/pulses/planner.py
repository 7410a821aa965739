"""The planner of pulses. Its requests depend only on the bursts that were passed to it.

A stage is the sequence of bursts between two fits. `ask` returns the current stage's next burst.
`tell` records a burst, and has the tracker compare it with the curve. When the stage is complete,
`_plan_next_stage` uses the modules of this package in this order:

1. `history` fits the bursts. Without a significant fit or a guess, `search` gives the next height.
2. `designs` finds the optimal heights, and `objectives` chooses among them and their variants.
3. `goal` computes the pulses that the targets still need, or the reason to stop.
4. `stages` builds the next stage, with lengths from `costs` and extra pulses from `probes`.
"""

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace

from jjswitch.design.fitting.pulses.evidence import Evidence
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import get_link
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.planning.goal import Goal
from jjswitch.design.planning.plan import Burst, Plan, Request
from jjswitch.design.planning.protocol import Ending, Progress, Report, Restart

from .costs import DeadTime, StageCosts
from .curve import Curve, InheritedData
from .designs import HeightPair, find_best_pair
from .history import History
from .objectives import PlanningContext
from .probes import contains_shape_probe
from .search import (
    ESTABLISHED_INFORMATION,
    SEARCH_PULSES,
    NeverSwitchesError,
    UnmeasurableError,
    is_measurable,
    raise_if_unmeasurable,
)
from .stages import Stage, StageBuilder
from .tracking import Tracker, align_guess, has_moved

# These affect which jumps of the curve are detected, and which bursts are excluded for a jump.
# Check changes with `python -m benchmarks sweeps`.
_CHECK_PULSES = 200  # Fired at each of two heights after a pause.
_BURSTS_EXCLUDED_AT_JUMP = 3  # The jump may have happened before the burst that first showed it.
_MAX_RESTARTS = 3
# The interval between refits during a stage grows with the elapsed time, which bounds their cost.
_REFIT_INTERVAL_FRACTION, _MIN_REFIT_INTERVAL_SECONDS = 0.1, 5.0


class Planner:
    """Call `ask`, fire that burst, `tell` what happened, and repeat until `ask` gives None.

    `bursts` are replayed, which rebuilds the planner of an interrupted run. `guess` is a
    (midpoint, width) that replaces the search; it is used only to choose heights. `timing` holds
    an earlier planner's measured dead times, and `shared` the data of a sweep's earlier points.
    """

    def __init__(
        self,
        plan: Plan,
        bursts: Iterable[Burst] = (),
        *,
        guess: tuple[float, float] | None = None,
        timing: DeadTime | None = None,
        shared: InheritedData | None = None,
    ) -> None:
        self.plan = plan
        self.timing = deepcopy(timing) if timing else DeadTime()
        self.stages = 0
        """The number of stages started. Each step of the search counts as one."""
        self.ending: Ending | None = None
        """The reason why the measurement stopped, or None while it continues."""
        self.never_switched = False
        """Whether it failed because the junction never or seldom switched, up to max_height."""
        self.searched = False
        """False if a guess replaced the search."""
        self._goal, self._history = Goal(plan), History(plan, shared or InheritedData())
        self._layout = StageBuilder(plan, self._goal, self._history)
        self._stage, self._has_stage_begun = Stage(()), False
        self._tracker: Tracker | None = None
        self._check_bursts: list[Burst] | None = None
        self.restarts: list[Restart] = []
        self._last_fit_time = 0.0
        if guess and not (math.isfinite(guess[0]) and 0 < guess[1] < math.inf):
            raise ValueError(f"guess needs a finite midpoint and a positive width, got {guess}")
        self._plan_next_stage(
            Curve(get_link(plan.link), *guess, self.shared.rates) if guess else None
        )
        for burst in bursts:
            self.tell(burst)

    def ask(self) -> Request | None:
        """Return the next burst to fire, or None at the end. This changes no state."""
        if self.ending:
            return None
        max_pulses = max(
            1, int(min(self.plan.max_request_pulses, self._goal.compute_affordable_pulses()))
        )
        if self._check_bursts is not None and self._tracker:
            height = find_best_pair(self._tracker.curve, self.plan).heights[len(self._check_bursts)]
            return Request(height, min(_CHECK_PULSES, max_pulses), self.stages, "check")
        height, pulses, kind = self._stage.get_next_burst()
        return Request(
            height, min(pulses, max_pulses), self.stages + (not self._has_stage_begun), kind
        )

    def tell(self, burst: Burst) -> None:
        """Record a burst as it was fired. Raises ValueError if its numbers are impossible."""
        burst = self._record_burst(burst)
        if self.ending:
            self.refit()
            return
        if burst.kind == "check":
            self._process_check_burst(burst)
        else:
            self._process_stage_burst(burst)
        if not self.ending and self._goal.compute_affordable_pulses() < 1:
            self._plan_next_stage()
        interval = max(_REFIT_INTERVAL_FRACTION * self._last_fit_time, _MIN_REFIT_INTERVAL_SECONDS)
        if self.plan.live_estimate and self.elapsed > self._last_fit_time + interval:
            self._last_fit_time = self.elapsed
            self.refit()

    def restore(self, bursts: Sequence[Burst], restarts: Sequence[Restart] = ()) -> None:
        """Continue from stored `bursts` and `restarts`, without testing for jumps again.

        A replay would test each burst again, and another release might decide differently.
        """
        for burst in bursts:
            self._record_burst(burst)
        self.restarts = list(restarts)
        for restart in restarts:
            self._history.start_new_curve(restart.first, restart.old_stop)
        if any(burst.kind == "search" for burst in bursts):
            self.searched = True
            self._history.drop_shared_width()
        self._layout = StageBuilder(self.plan, self._goal, self._history)
        self._layout.restore_state(
            fit.curve if (fit := self._history.update_planning_fit()) else None
        )
        guess, tracker, current_bursts = None, self._tracker, self._history.get_current_bursts()
        if tracker and not (
            restarts or self.searched or any(map(tracker.is_mismatch, current_bursts))
        ):
            guess = align_guess(tracker.curve, current_bursts)
        self._plan_next_stage(guess)
        if self._tracker and self._history.planning_fit is None:
            self._tracker.is_confirmed = True  # This makes `recheck` test a guess too.
        self.recheck()

    def record_unfitted(self, bursts: Sequence[Burst]) -> None:
        """Count `bursts` that this planner did not request in its budgets and burst indices."""
        for burst in bursts:
            self._goal.record_burst(burst.pulses, burst.waited + (burst.duration or 0.0))
            self._history.bursts.append(burst._replace(kind="check"))
        if not self._history.get_current_bursts():
            self._history.start_new_curve(len(self.bursts), 0)

    def record_lost_pulses(self, pulse_count: int) -> None:
        """Deduct `pulse_count` shots that were fired, but gave no result, from the budget."""
        self._goal.lost_pulses += pulse_count
        if not self.ending and self._goal.compute_affordable_pulses() < 1:
            self._plan_next_stage()

    def recheck(self) -> None:
        """After a pause, make the next two bursts test that the curve has not moved."""
        if self._check_bursts is None and self._is_established():
            self._check_bursts = []

    def refit(self) -> Estimate | None:
        """Update the estimate during a stage. This never changes what `ask` returns."""
        # After a failure, a refit must not restore an estimate that was discarded.
        if not self.ending or self.ending.completed:
            self._history.update_fit()
        return self.estimate

    @property
    def estimate(self) -> Estimate | None:
        """The latest fit. It is updated after each stage, and whenever the run grows by 10 %."""
        return fit.estimate if (fit := self._history.reported_fit) else None

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """The warnings about the estimate."""
        return self.report.warnings

    @property
    def report(self) -> Report:
        """The `estimate`, `warnings`, `model_free`, `fitted` and `strays` together."""
        report, has_ended = Report(None), bool(self.ending and self.ending.completed)
        if fit := self._history.reported_fit:
            report = fit.build_report(self.bursts, self.plan, self.shared, has_ended=has_ended)
        moved_warnings = (Caution("moved", restart.message) for restart in self.restarts[-1:])
        return replace(report, warnings=(*moved_warnings, *report.warnings))

    @property
    def bursts(self) -> Sequence[Burst]:
        """The bursts passed to `tell`, with any missing `time` filled in."""
        return self._history.bursts

    @property
    def shared(self) -> InheritedData:
        """The data that the estimate takes from other points of a sweep."""
        return self._history.shared

    @property
    def evidence(self) -> Evidence:
        """This curve's counts that other points of a sweep can use."""
        return fit.analysis.evidence if (fit := self._history.reported_fit) else Evidence()

    @property
    def fitted(self) -> range:
        """The indices of the fitted bursts. Those of kind "check" in this range are not used."""
        return fit.bursts if (fit := self._history.reported_fit) else range(0)

    @property
    def strays(self) -> tuple[int, ...]:
        """The indices into `bursts` of the outliers that the fit excluded."""
        return self.report.strays

    @property
    def pulses(self) -> int:
        """The total number of pulses passed to `tell`."""
        return self._goal.pulses

    @property
    def elapsed(self) -> float:
        """The total time of the bursts in seconds, including dead time."""
        return self._goal.elapsed

    @property
    def time_left(self) -> float | None:
        """A forecast in seconds, or None while nothing is known."""
        return 0.0 if self.ending else self._goal.time_left

    @property
    def searching(self) -> bool:
        """Whether the curve has yet to be found."""
        return self._tracker is None

    @property
    def next_heights(self) -> tuple[float, ...]:
        """The heights of the current stage, excluding its probes."""
        return () if self.ending else self._stage.heights

    @property
    def stage_size(self) -> int:
        """The pulses of the current stage, including its probes."""
        return 0 if self.ending else self._stage.size

    @property
    def progress(self) -> Progress:
        """The totals and the current state, in one record."""
        return Progress(*(getattr(self, name) for name in Progress._fields))

    def _record_burst(self, burst: Burst) -> Burst:
        burst.check()
        self._goal.record_burst(
            burst.pulses, burst.waited + self.timing.record_burst(burst, self.plan)
        )
        if burst.time is None:
            burst = burst._replace(time=self.elapsed - burst.pulses * self.plan.period / 2)
        self._history.bursts.append(burst)
        return burst

    def _process_stage_burst(self, burst: Burst) -> None:
        self._check_bursts = None
        self.stages += not self._has_stage_begun
        self._has_stage_begun = True
        is_probe = not self._stage.consume_pulses(burst.pulses)
        if self._tracker and self._track_curve(self._tracker, burst, is_probe=is_probe):
            return
        if self._stage.is_complete:
            self._plan_next_stage()

    def _track_curve(self, tracker: Tracker, burst: Burst, *, is_probe: bool) -> bool:
        """Compare `burst` with the curve, and return whether that has ended the stage."""
        if is_probe and not contains_shape_probe([burst], tracker.curve):
            return False
        # Scans and probes must allow for other shapes, so only a contradiction interrupts them.
        is_scan = is_probe or len(self._stage.heights) > 2
        if tracker.is_mismatch(burst):
            earlier_bursts = self._history.get_current_bursts()
            if self._is_established() and tracker.is_contradicted(
                burst, earlier_bursts, include_nearby=not is_scan
            ):
                description = (
                    "jumped" if self._history.planning_fit else "jumped or was mispredicted"
                )
                self._restart_search(description, excluded_count=_BURSTS_EXCLUDED_AT_JUMP)
                return True
            if not is_scan:
                self._history.drop_shared_width()
                self._plan_next_stage()
                return True
        if is_scan:
            return False
        if tracker.is_drop_suspected(burst):
            self._stage.prepend_lowest_height(SEARCH_PULSES)
        if not (self._can_follow_drift() and tracker.follow_drift(burst)):
            return False
        pair = find_best_pair(tracker.curve, self.plan)
        if not pair.is_useful:
            self._history.drop_shared_width()
            self._plan_next_stage()
        elif self.plan.aim == "midpoint" or len(self._stage.heights) == 1:
            self._history.drop_shared_width()
            self._plan_next_stage(tracker.curve)
        else:
            self._stage.heights = self._build_context(tracker.curve, pair).optimal_design.heights
            return False
        return True

    def _process_check_burst(self, burst: Burst) -> None:
        self._check_bursts = [*(self._check_bursts or ()), burst]
        if len(self._check_bursts) == 2:
            checks, self._check_bursts, planning_fit = (
                self._check_bursts,
                None,
                self._history.planning_fit,
            )
            estimate = planning_fit.estimate if planning_fit else None
            is_scan = bool(self.plan.scan)
            if self._tracker and has_moved(
                checks, self._tracker.curve, estimate, allow_shape_error=is_scan
            ):
                self._restart_search("had moved after the break", excluded_count=len(checks))

    def _is_established(self) -> bool:
        """Return whether the curve is known so well that an unexpected count implies a jump."""
        if not self._tracker:
            return False
        planning_fit = self._history.planning_fit
        return (
            planning_fit.estimate.information > ESTABLISHED_INFORMATION
            if planning_fit
            else self._tracker.is_confirmed
        )

    def _can_follow_drift(self) -> bool:
        is_guess = self._history.planning_fit is None
        return is_guess or (self.plan.interleave and self._is_established())

    def _restart_search(self, description: str, excluded_count: int) -> None:
        first_index = len(self._history.bursts)
        message = warning_messages.build_moved_warning(description, self.elapsed).message
        self.restarts.append(Restart(first_index, max(first_index - excluded_count, 0), message))
        self._history.start_new_curve(first_index, self.restarts[-1].old_stop)
        self._layout = StageBuilder(self.plan, self._goal, self._history)
        if len(self.restarts) > _MAX_RESTARTS:
            self.ending = Ending(False, "the curve keeps jumping. Check for flux or bias noise")
        else:
            self._plan_next_stage()

    def _plan_next_stage(self, guess: Curve | None = None) -> None:
        """Refit, then end the measurement or build its next stage."""
        fit = self._history.update_planning_fit()
        curve = fit.curve if fit else guess
        self._has_stage_begun, self._last_fit_time = False, self.elapsed
        try:
            pair = find_best_pair(curve, self.plan) if curve else None
            if curve and pair and fit:
                raise_if_unmeasurable(self.plan, curve, pair, fit.estimate)
            if curve and pair and pair.is_useful:
                self._plan_design_stage(self._build_context(curve, pair))
            else:
                self._tracker, self.searched = None, True
                self._history.drop_shared_width()
                costs = StageCosts(self.plan, self.timing, self._goal, None)
                self._stage = self._layout.build_search_stage(costs)
        except UnmeasurableError as error:
            self.ending = Ending(False, str(error))
            self.never_switched = isinstance(error, NeverSwitchesError)
            # A fit of a curve outside the measurable range is an extrapolation, so discard it.
            if not (fit and is_measurable(self.plan, fit.estimate)):
                self._history.discard_fits()

    def _build_context(self, curve: Curve, pair: HeightPair) -> PlanningContext:
        fit = self._history.planning_fit
        noise = fit.motion.noise if fit and fit.motion else None
        costs = StageCosts(self.plan, self.timing, self._goal, noise)
        return PlanningContext(curve, pair, self._history, costs)

    def _plan_design_stage(self, context: PlanningContext) -> None:
        self._tracker = Tracker(context.curve, context.costs.noise)
        choice = self._layout.objective.choose_design(context)
        if not choice.needed_pulses and (
            probe_stage := self._layout.build_final_probe_stage(context, choice)
        ):
            self._stage = probe_stage
            return
        fired_pulses = sum(burst.pulses for burst in context.bursts)
        self.ending = self._goal.decide_ending(
            context.fit.estimate if context.fit else None,
            fired_pulses,
            choice.needed_pulses,
            context.costs.compute_affordable_pulses(),
        )
        if not self.ending:
            self._stage = self._layout.build_design_stage(context, choice)
