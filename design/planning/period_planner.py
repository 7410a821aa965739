"""Wraps a planner of pulses or ramps, and keeps heating out of its curve.

It inserts a comparison with a longer period when one is due, and tests the order of the outcomes.
If either shows heating, a new planner measures the curve at a longer period. If the budget or the
bench does not allow that, the report is corrected instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from jjswitch.design.fitting.heating_correction import apply_heating
from jjswitch.design.fitting.pulses.heating import Heating
from jjswitch.design.fitting.pulses.shot_order import SINGLE_TEST_SIGMAS
from jjswitch.design.model.estimate import Estimate

from .goal import compute_ideal_pulses
from .period_comparison import REFERENCE_FACTOR, PeriodComparison, compute_test_periods
from .period_state import LENGTHENING_FACTOR, PeriodFinder, PeriodState
from .plan import Burst, Plan, Request
from .protocol import CurvePlanner, Ending, Progress, Report, Restart

# These affect the result and the run time. Check changes with
# `python -m benchmarks.planning.coverage heating/ clean/`.
# A curve of this many shots has an information of 1,000, and would be 4 errors off or more with a
# heating of 0.1 widths. It is always compared.
_PRECISE_PULSE_COUNT, _PRECISE_RAMP_COUNT = 2500, 780
# Less precise curves are compared once that takes at most the first fraction of the whole run's
# time. The comparison is repeated whenever it takes the second fraction of the time since the last.
_MAX_FIRST_TEST_FRACTION, _REPEATED_TEST_FRACTION = 0.04, 0.005
# A long run looks for a smaller shift, within this fraction of its time. The second value applies
# once heating has been found.
_TEST_TIME_FRACTION, _HEATED_TEST_TIME_FRACTION = 0.018, 0.06
# The range of that shift in widths, and its maximum for a precise curve.
_MIN_TESTED_SHIFT, _MAX_TESTED_SHIFT, _MAX_PRECISE_SHIFT = 0.03, 0.08, 0.06
# The order of the outcomes is tested after every burst, so its threshold is high. A lower
# significance at the end of a curve makes the comparison due.
_ORDER_SIGMAS = 4.2
_MAX_RELATIVE_WIDTH_ERROR = 0.2  # A rougher fit cannot choose the height of the comparison.
# The comparison starts when this fraction of a budget is spent, and uses up to the second fraction
# of what remains.
_BUDGET_FRACTION_AT_TEST, _MAX_TEST_BUDGET_FRACTION = 0.2, 0.7
_TYPICAL_EFFORT = 1.1  # The shots of a typical curve over the ideal number.
_SET_UP_CHANGES = 3  # A comparison's two set-ups and its height take about 3 changes of height.


class PeriodPlanner:
    """The planner of one point. `curve_planner` is the wrapped planner at the measuring period.

    `build_planner` returns a new planner for a plan. `later_point_count` is the number of points
    that the run will measure after this one. `bursts` and `restarts` resume a stored point, whose
    bursts `state` has already replayed.
    """

    def __init__(
        self,
        plan: Plan,
        state: PeriodState,
        build_planner: Callable[[Plan], CurvePlanner],
        find_period: PeriodFinder,
        later_point_count: int = 0,
        bursts: Sequence[Burst] = (),
        restarts: Sequence[Restart] = (),
    ) -> None:
        self._configured_plan, self.state = plan, state
        self._build_planner, self._find_period = build_planner, find_period
        self._later_point_count = later_point_count
        self.bursts = list(bursts)
        """Every burst of this point, at any period."""
        self._comparison: PeriodComparison | None = None
        self._stage_offset = self._last_stage = self._lost_pulse_count = 0
        self._restarts_by_period = {state.period: restarts}
        self._begin_curve_planner()

    def ask(self) -> Request | None:
        """Return the next burst to fire, or None at the end. This changes no state."""
        if self._comparison and (request := self._comparison.ask()):
            request = request._replace(stage=self._last_stage)
        elif request := self.curve_planner.ask():
            request = request._replace(stage=self._stage_offset + request.stage)
        else:
            return None
        period = request.period or self.plan.period
        return request._replace(period=None if period == self.state.configured_period else period)

    def tell(self, burst: Burst) -> None:
        """Record the burst that `ask` returned."""
        request, state = self.ask(), self.state
        self._last_stage = request.stage if request else self._last_stage
        self.bursts.append(burst)
        if self._get_period(burst) == state.period:
            state.record_burst(burst, self.plan)
        if comparison := self._comparison:
            self._process_comparison_burst(comparison, burst)
            return
        self.curve_planner.tell(burst)
        self.fitted_count += burst.pulses
        order = state.shot_order
        if not state.is_heated and order.is_significant(_ORDER_SIGMAS):
            self._avoid_heating(Heating(order.shift, order.error))
        elif burst.kind != "check":
            self._begin_comparison_if_due()

    def adopt_period(self) -> None:
        """Begin the curve again if another point has changed the measuring period."""
        if self.state.period != self.plan.period:
            self._restarts_by_period[self.plan.period] = self.restarts
            self._stage_offset, self._comparison = self._last_stage, None
            self._begin_curve_planner()

    def reject_period(self, period: float) -> None:
        """Continue without `period`, for which the bench could not be set up."""
        self.state.reject_period(period, self._find_period)
        self._comparison = None
        self.adopt_period()
        self._begin_comparison_if_due()

    def recheck(self) -> None:
        """After a pause, test that the curve has not moved. A comparison begins again later."""
        self._comparison = None
        self.curve_planner.recheck()
        if self.curve_planner.ending:
            self._begin_comparison_if_due()

    def record_lost_pulses(self, pulse_count: int) -> None:
        self._lost_pulse_count += pulse_count
        self.curve_planner.record_lost_pulses(pulse_count)

    def refit(self) -> Estimate | None:
        self.curve_planner.refit()
        return self.estimate

    @property
    def plan(self) -> Plan:
        """The plan with the measuring period."""
        return self.curve_planner.plan

    @property
    def is_comparing(self) -> bool:
        return self._comparison is not None

    @property
    def ending(self) -> Ending | None:
        return None if self._comparison else self.curve_planner.ending

    @property
    def restarts(self) -> list[Restart]:
        return self.curve_planner.restarts

    @property
    def estimate(self) -> Estimate | None:
        return self.report.estimate if self.state.heating_result else self.curve_planner.estimate

    @property
    def report(self) -> Report:
        return apply_heating(self.curve_planner.report, self.state.heating_result)

    @property
    def progress(self) -> Progress:
        return self.curve_planner.progress

    def _get_period(self, burst: Burst) -> float:
        return burst.period or self.state.configured_period

    def _begin_curve_planner(self) -> None:
        """Build a planner for the measuring period, and give it the bursts so far."""
        period = self.state.period
        first_index = next(
            (
                index
                for index, burst in enumerate(self.bursts)
                if burst.kind != "check" and self._get_period(burst) == period
            ),
            len(self.bursts),
        )
        planner = self._build_planner(replace(self._configured_plan, period=period))
        if first_index:
            planner.record_unfitted(self.bursts[:first_index])
        if bursts := self.bursts[first_index:]:
            restarts = self._restarts_by_period.get(period, ())
            planner.restore(
                [burst._replace(period=self._get_period(burst)) for burst in bursts],
                [restart for restart in restarts if restart.first > first_index],
            )
        if self._lost_pulse_count:
            planner.record_lost_pulses(self._lost_pulse_count)
        self.curve_planner = planner
        self.fitted_count = sum(burst.pulses for burst in bursts if burst.kind != "check")
        """The number of shots that `curve_planner` has requested."""
        self._next_attempt_count = 0.0
        if planner.ending:
            self._begin_comparison_if_due()

    def _compute_remaining_budgets(self) -> tuple[float, float]:
        """Return the seconds and the shots that this point may still use."""
        stop, progress = self.plan.stop, self.progress
        return (
            (stop.max_time or math.inf) - progress.elapsed,
            (stop.max_pulses or math.inf) - progress.pulses - self._lost_pulse_count,
        )

    @property
    def _precise_count(self) -> int:
        return _PRECISE_RAMP_COUNT if self.plan.ramp_rate else _PRECISE_PULSE_COUNT

    def _is_ready_for_comparison(self) -> bool:
        """Return whether the curve's own bursts can serve as the comparison's warm shots."""
        if ending := self.curve_planner.ending:
            return ending.completed
        stop, progress = self.plan.stop, self.progress
        if self.fitted_count < self._next_attempt_count or progress.searching:
            return False
        spent_fraction = max(
            progress.elapsed / (stop.max_time or math.inf),
            progress.pulses / (stop.max_pulses or math.inf),
        )
        # The end of a dwell at the upper height is best: its pulses are recent, and the height
        # changes anyway.
        burst, request = self.bursts[-1], self.curve_planner.ask()
        is_dwell_complete = bool(self.plan.ramp_rate) or (
            request is not None and request.height < burst.height == max(progress.next_heights)
        )
        min_count = self._precise_count * (2 if is_dwell_complete else 6)
        return self.fitted_count >= min_count or spent_fraction >= _BUDGET_FRACTION_AT_TEST

    def _choose_tested_shift(self) -> float | None:
        """Return the heating, in widths, that a comparison should look for. None if none is due."""
        plan, state, progress = self.plan, self.state, self.progress
        change_time = self.curve_planner.timing.estimate_new_height_time(plan)
        pulsing_time = compute_test_periods(plan, _MAX_TESTED_SHIFT) * plan.period
        min_test_time = pulsing_time + _SET_UP_CHANGES * change_time
        if min_test_time > _MAX_TEST_BUDGET_FRACTION * self._compute_remaining_budgets()[0]:
            return None
        if state.is_tested:
            is_due = min_test_time < _REPEATED_TEST_FRACTION * state.untested_time
            return _MAX_TESTED_SHIFT if is_due else None
        time_left = progress.time_left or 0.0
        # A point that was slow, as after a jump, is neither more precise nor typical of the run.
        shot_count = min(
            self.fitted_count + time_left / plan.period,
            _TYPICAL_EFFORT * compute_ideal_pulses(plan, None),
        )
        point_time = shot_count * plan.period + change_time
        run_time = state.untested_time + time_left + self._later_point_count * point_time
        is_precise = shot_count >= self._precise_count
        if not (
            is_precise
            or min_test_time < _MAX_FIRST_TEST_FRACTION * run_time
            or state.shot_order.is_significant(SINGLE_TEST_SIGMAS)
        ):
            return None
        allowed_time = run_time * (
            _HEATED_TEST_TIME_FRACTION if state.heating_result else _TEST_TIME_FRACTION
        )
        shift = _MAX_TESTED_SHIFT * math.sqrt(min(pulsing_time / allowed_time, 1.0))
        return max(min(shift, _MAX_PRECISE_SHIFT) if is_precise else shift, _MIN_TESTED_SHIFT)

    def _begin_comparison_if_due(self) -> None:
        plan, state = self.plan, self.state
        if state.is_heated or not (plan.has_probes and self._is_ready_for_comparison()):
            return
        if not (shift := self._choose_tested_shift()):
            return
        self._next_attempt_count = 1.5 * self.fitted_count
        if not (reference_period := state.find_longer_period(self._find_period, REFERENCE_FACTOR)):
            return
        # A refit makes the requests independent of whether live estimates are enabled.
        estimate = self.curve_planner.refit()
        fitted = self.curve_planner.report.fitted
        if not estimate or (self.restarts and fitted.start < self.restarts[-1].first):
            return
        if estimate.fitted_width_error > _MAX_RELATIVE_WIDTH_ERROR * estimate.fitted_width:
            return
        bursts = [burst for burst in self.bursts[fitted.start :] if burst.kind != "check"]
        budgets = (_MAX_TEST_BUDGET_FRACTION * left for left in self._compute_remaining_budgets())
        comparison = PeriodComparison(plan, estimate, bursts, reference_period, shift, *budgets)
        self._comparison = comparison if comparison.ask() else None

    def _process_comparison_burst(self, comparison: PeriodComparison, burst: Burst) -> None:
        comparison.tell(burst._replace(period=self._get_period(burst)))
        is_complete, timing = not comparison.ask(), self.curve_planner.timing
        if is_complete and self.plan.stop.max_time:
            # The current stage was sized before the comparison, so the time budget can end during
            # one of its changes of height. That time is reserved.
            burst = burst._replace(waited=burst.waited + timing.estimate_new_height_time(self.plan))
        self.curve_planner.record_unfitted([burst])
        timing.height = None  # After a set-up, the generator's height must be set again.
        if not is_complete:
            return
        self._comparison = None
        if comparison.heating:
            self._avoid_heating(comparison.heating)
        else:
            self.state.record_passed_test()

    def _avoid_heating(self, heating: Heating) -> None:
        """Lengthen the period, unless a correction gives the smaller errors within the budget."""
        plan, period = self.plan, None
        if plan.has_probes:
            period = self.state.find_longer_period(self._find_period, LENGTHENING_FACTOR)
        estimate, (time_left, pulses_left) = self.estimate, self._compute_remaining_budgets()
        ideal_count = compute_ideal_pulses(plan, estimate.fitted_width if estimate else None)
        if period and min(time_left / period, pulses_left) < min(ideal_count, self._precise_count):
            period = None
        self.state.record_heating(heating, period, bool(plan.ramp_rate))
        self.adopt_period()
