"""The planner of ramps. It chooses their top (maximum height), and when to stop.

The top rises from below until ramps switch, and then stays just above the curve. Its exact value
matters little: any top from 0.6 widths above the median gives 98 % of the information.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from itertools import takewhile

import numpy as np

from jjswitch.design.fitting.ramps.analysis import analyse_ramps
from jjswitch.design.fitting.ramps.reported_values import add_offset_error, shift_to_nominal_rate
from jjswitch.design.fitting.result import Analysis
from jjswitch.design.model import warning_messages
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import get_link
from jjswitch.design.model.rows import NoEstimate
from jjswitch.design.model.warning_messages import Caution
from jjswitch.design.planning.goal import Goal, compute_ideal_pulses
from jjswitch.design.planning.plan import Burst, BurstKind, Plan, Request
from jjswitch.design.planning.protocol import Ending, Progress, Report, Restart
from jjswitch.design.planning.pulses.costs import DeadTime
from jjswitch.design.planning.pulses.curve import Curve
from jjswitch.design.planning.pulses.search import NeverSwitchesError, UnmeasurableError

from . import errors, monitor
from .accumulator import RampAccumulator, get_switch_heights

# These constants affect results. Check a change with `python -m benchmarks ramps`.
# The best top, and the range in which it is not changed, in widths above the median. With a lower
# top, missed switches look like a wider curve. A higher one only heats the sample.
_BEST_TOP_WIDTHS, _MIN_TOP_WIDTHS, _MAX_TOP_WIDTHS = 0.92, 0.78, 1.12
_ESTABLISHED_SWITCH_COUNT = 100  # This gives the width to 8 %.
_CHECK_RAMP_COUNT = 200  # This detects a move of 0.1 widths after a pause.
_JUMP_RAMP_COUNT = 32  # This detects a jump of 0.7 widths.
_MAX_RESTARTS = 3
# With fewer widths between the median and max_height, missed switches cannot be detected.
_MIN_HEADROOM_WIDTHS = 0.6
# The probe for an upper peak has at most this fraction of the run's ramps, a top this many widths
# above the median, and this many expected ramps that look like missed switches.
_PROBE_FRACTION, _PROBE_TOP_WIDTHS, _PROBE_MISS_COUNT = 0.7, 6.0, 12

# These constants affect only the run time.
# The number of ramps in a burst of the search, and of switches that the first fit needs.
_SEARCH_COUNT = 20
_MAX_SEARCH_COUNT = 3 * _SEARCH_COUNT  # A search burst grows to this if few of its ramps switch.
# If fewer ramps switch than the first fraction, the top is below the curve; if more than the
# second, it is above the curve.
_LOW_FRACTION, _HIGH_FRACTION = 0.1, 0.9
# A run of n ramps crosses the search range in sqrt(n / 80) steps, within these limits.
_MIN_SEARCH_STEPS, _MAX_SEARCH_STEPS, _SEARCH_STEP_SCALE = 2, 4, 80
_MAX_RAMPS_ON_PREDICTION = 400  # After this many ramps, the first fit replaces a predicted curve.
_LONG_RUN_RAMP_COUNT = 2000  # Between refits, the ramps grow fourfold up to here, and then double.
_OVERSHOOT_FRACTION = 2e-4  # This fraction of the ramps is fired beyond the target to save a refit.
# The curve may scatter by this many widths before the top follows it.
_MAX_TOP_TOLERANCE = 0.2
# The run fails after this many reductions of the top. Each is at least twice the previous one.
_MAX_TOP_REDUCTIONS = 10
_LIVE_REFIT_GROWTH = 0.1  # The ramp count grows by this fraction between live estimates.


class RampPlanner:
    """The `CurvePlanner` for a plan with a `ramp_rate`. Each burst needs its `shots`.

    `guess` is a predicted (midpoint, width), which replaces the search. `timing` holds the dead
    times that earlier points of a sweep have measured.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        guess: tuple[float, float] | None = None,
        timing: DeadTime | None = None,
    ) -> None:
        self.plan = plan
        self.timing = deepcopy(timing) if timing else DeadTime()
        self.ending: Ending | None = None
        self.restarts: list[Restart] = []
        self._link, self._goal = get_link(plan.link), Goal(plan)
        self._bursts: list[Burst] = []
        self._report = Report(None)
        self._stage, self._check_ramps_left = 1, 0
        self._has_searched, self._never_switched = not guess, False
        self._excessive_tops: list[float] = []
        """The tops of ramps that switched immediately at their start."""
        self._detector = monitor.DetectorLimits()
        self._begin_curve(0)
        self._last_known_curve = Curve(self._link, *guess) if guess else None
        self._curve: Curve | None = self._last_known_curve
        """The curve from which the top is chosen: a prediction, and later the fit."""
        self._top = plan.low
        if self._curve:
            self._top = self._choose_top(self._curve, self.timing.height or math.inf)
            self._final_count = compute_ideal_pulses(plan, self._curve.width)
            self._refit_count = min(self._final_count, _MAX_RAMPS_ON_PREDICTION)
        else:
            self._top = plan.round_height(plan.low + self._max_top_increase)

    def ask(self) -> Request | None:
        """Return the next burst to fire, or None at the end. It changes no state."""
        if self.ending:
            return None
        size = min(
            self._check_ramps_left or self._burst_size,
            self.plan.max_request_pulses,
            self._affordable_count,
        )
        kind: BurstKind = "check" if self._check_ramps_left else "ramp"
        return Request(self._top, max(1, int(size)), self._stage, kind)

    def tell(self, burst: Burst) -> None:
        """Record a fired `burst`, and plan the next. Raises ValueError if it is impossible."""
        self._record_burst(burst)
        self._check_ramps_left = (
            max(self._check_ramps_left - burst.pulses, 0) if burst.kind == "check" else 0
        )
        if self.ending:
            return
        curve_bursts, plan = self._accumulator.bursts[-monitor.CHECK_WINDOW :], self.plan
        fit, step = self._planning_fit, self._detector.step
        wander = fit.estimate.wander * fit.estimate.a if fit else 0.0
        if burst.kind == "check":
            checks = list(takewhile(lambda other: other.kind == "check", reversed(self._bursts)))
            is_complete = not self._check_ramps_left
            if is_complete and monitor.has_moved(curve_bursts, checks[::-1], plan, wander, step):
                self._restart_search("had moved after the break", excluded_count=len(checks))
        elif self._curve:
            latest_count = math.ceil(_JUMP_RAMP_COUNT / plan.max_request_pulses)
            earlier, latest = curve_bursts[:-latest_count], curve_bursts[-latest_count:]
            if monitor.has_jumped(earlier, latest, plan, wander, step):
                self._restart_search("jumped", excluded_count=2 * latest_count)
        self._plan_next_burst()

    def restore(self, bursts: Sequence[Burst], restarts: Sequence[Restart] = ()) -> None:
        """Continue from stored `bursts` and `restarts`, without testing for jumps again."""
        restarts_by_index = {restart.first: restart for restart in restarts}
        for burst in bursts:
            self._record_burst(burst)
            if restart := restarts_by_index.get(len(self._bursts)):
                self._apply_restart(restart)
            if (
                self._accumulator.ramp_count < 2 * monitor.JUMP_WINDOW
                and self._find_immediate_switch_height() is not None
            ):
                self._begin_curve(len(self._bursts))
        self._top = self.plan.round_height(bursts[-1].height)
        self._plan_next_burst()
        self.recheck()

    def record_unfitted(self, bursts: Sequence[Burst]) -> None:
        """Count `bursts` that this planner did not request in its budgets and burst indices."""
        for burst in bursts:
            self._goal.record_burst(burst.pulses, burst.waited + (burst.duration or 0.0))
            self._bursts.append(burst._replace(kind="check"))
        if not self._accumulator.ramp_count:
            self._first_burst_index = len(self._bursts)

    def record_lost_pulses(self, pulse_count: int) -> None:
        """Deduct `pulse_count` shots that were fired, but gave no result, from the budget."""
        self._goal.lost_pulses += pulse_count
        if self._affordable_count < 2:
            self._plan_next_burst()

    def recheck(self) -> None:
        """After a pause, use the next ramps to test that the curve has not moved."""
        if self._accumulator.switch_count >= _SEARCH_COUNT:
            # With a long period, a check takes a tenth of the run.
            max_count = max(self.plan.max_request_pulses, self._final_count / 10, _SEARCH_COUNT)
            self._check_ramps_left = int(min(_CHECK_RAMP_COUNT, max_count))

    def refit(self) -> Estimate | None:
        """Update the estimate with all bursts. This never changes what `ask` returns."""
        if not self.ending:
            self._fit_curve()
        return self.estimate

    @property
    def estimate(self) -> Estimate | None:
        """The latest fit."""
        return self._report.estimate

    @property
    def report(self) -> Report:
        """The estimate, with its warnings and the indices of the fitted bursts."""
        report, estimate = self._report, self.estimate
        if estimate and not {warning.code for warning in report.warnings} & {"partial", "shape"}:
            visible_end = self.plan.max_height - self._detector.blind_length
            curve = monitor.get_highest_curve(estimate, report.peaks)
            headroom = (visible_end - curve.midpoint) / curve.width
            if headroom < _MIN_HEADROOM_WIDTHS:
                report = report.add_warning(warning_messages.UNREACHABLE_PLATEAU_WARNINGS[1])
        moved_warnings = (Caution("moved", restart.message) for restart in self.restarts[-1:])
        return replace(report, warnings=(*moved_warnings, *report.warnings))

    @property
    def progress(self) -> Progress:
        """The totals so far, and the next top."""
        return Progress(
            pulses=self._goal.pulses,
            elapsed=self._goal.elapsed,
            time_left=0.0 if self.ending else self._goal.time_left,
            searching=self._curve is None,
            searched=self._has_searched,
            never_switched=self._never_switched,
            next_heights=() if self.ending else (self._top,),
            stage_size=0 if self.ending else int(self._burst_size),
        )

    def _begin_curve(self, first_index: int) -> None:
        self._first_burst_index, self._curve = first_index, None
        self._accumulator: RampAccumulator = RampAccumulator(
            self.plan.ramp_rate, self.plan.ramp_start
        )
        self._planning_fit: Analysis | None = None
        """The fit from which the top is chosen. Live refits do not change it."""
        self._latest_fit: Analysis | None = None
        self._fitted_ramp_count, self._latest_grid_step = 0, 0.0
        # Numbers of ramps: in the next burst, in total at the next refit, and in total at the end.
        self._burst_size, self._refit_count, self._final_count = float(_SEARCH_COUNT), 0.0, math.inf
        self._second_step_top = self._top_before_probe = 0.0
        self._has_probed = False

    def _record_burst(self, burst: Burst) -> None:
        burst.check()
        if np.isfinite(get_switch_heights(burst)).sum() != burst.switches:
            raise ValueError(
                f"a burst's switches must be the number of finite heights in its shots, got "
                f"{burst.switches}"
            )
        self._goal.record_burst(
            burst.pulses, burst.waited + self.timing.record_burst(burst, self.plan)
        )
        self._bursts.append(burst)
        self._accumulator.add_burst(burst)

    def _restart_search(self, description: str, excluded_count: int) -> None:
        first_index = len(self._bursts)
        message = warning_messages.build_moved_warning(description, self._goal.elapsed).message
        self._apply_restart(Restart(first_index, max(first_index - excluded_count, 0), message))
        if len(self.restarts) > _MAX_RESTARTS:
            self.ending = Ending(False, "the curve keeps jumping. Check for flux or bias noise")

    def _apply_restart(self, restart: Restart) -> None:
        """Start a new curve. The old one stays in the report until the new one has a fit."""
        self.restarts.append(restart)
        old_bursts = self._bursts[self._first_burst_index : restart.old_stop]
        self._accumulator = RampAccumulator(self.plan.ramp_rate, self.plan.ramp_start, old_bursts)
        self._fitted_ramp_count = 0
        self._clear_report()
        self._fit_curve(stop=restart.old_stop)
        self._begin_curve(restart.first)
        self._excessive_tops, self._has_searched = [], True

    def _clear_report(self) -> None:
        """Clear the report, if it is of the current curve."""
        if self._report.fitted.start == self._first_burst_index:
            self._report = Report(None)

    def _fit_curve(self, stop: int | None = None) -> Analysis | None:
        """Fit the current curve and update the report. `stop` is the end index of its bursts."""
        if (
            self._accumulator.ramp_count != self._fitted_ramp_count
            and self._accumulator.switch_count >= _SEARCH_COUNT / 2
        ):
            self._latest_fit, self._fitted_ramp_count = None, self._accumulator.ramp_count
            fitted = range(self._first_burst_index, len(self._bursts) if stop is None else stop)
            with suppress(NoEstimate):
                binned = self._accumulator.build_ramps(self.plan.period)
                self._latest_grid_step = binned.step
                fit = self._latest_fit = analyse_ramps(
                    binned, self.plan.link, unit=self.plan.unit, peak_count=self.plan.peak_count
                )
                histogram = shift_to_nominal_rate(binned, fit.estimate).build_summary()
                # Planning ignores the offset's error, since no number of ramps reduces it.
                report = add_offset_error(fit, self._accumulator.offset_error)
                self._report = replace(report, strays=(), fitted=fitted, histogram=histogram)
        return self._latest_fit

    def _plan_next_burst(self) -> None:
        if self.ending:
            return
        top, planning_fit = self._top, self._planning_fit
        try:
            if self._affordable_count >= 2 and not self._check_ramps_left:
                self._choose_next_burst()
            if self._affordable_count < 2 and not self.ending:
                self._end_on_budget()
        except UnmeasurableError as error:
            self.ending = Ending(False, str(error))
            self._never_switched = isinstance(error, NeverSwitchesError)
            self._clear_report()
        self._stage += self._top != top or self._planning_fit is not planning_fit
        is_stale = self._accumulator.ramp_count > (1 + _LIVE_REFIT_GROWTH) * self._fitted_ramp_count
        if self.plan.live_estimate and self._planning_fit and is_stale:
            self.refit()

    @property
    def _affordable_count(self) -> float:
        """The number of ramps that the budgets allow, after the time for a change of the top."""
        is_new = bool(self._bursts) and self._top != self._bursts[-1].height
        return self._goal.compute_affordable_pulses(
            self.timing.estimate_new_height_time(self.plan) if is_new else 0.0
        )

    def _end_on_budget(self) -> None:
        if not (fit := self._fit_curve()) and not self.estimate:
            raise UnmeasurableError("the budget was spent before the curve was found")
        self.ending = self._goal.decide_ending(
            self.estimate, 0, self._count_missing_ramps(fit) if fit else 1.0, 0
        )

    def _choose_next_burst(self) -> None:
        """Lower or raise the top until most ramps switch during their rise, and then measure."""
        accumulator, last_burst = self._accumulator, self._bursts[-1]
        latest_heights = monitor.get_latest_heights(
            self._bursts, max(_SEARCH_COUNT, min(last_burst.pulses, monitor.TRACKING_WINDOW))
        )
        switched_fraction = float(np.isfinite(latest_heights).mean())
        has_enough_ramps = len(latest_heights) >= _SEARCH_COUNT
        if self._top_before_probe:
            self._second_step_top = monitor.find_second_step_top(last_burst, self._top_before_probe)
            self._top, self._top_before_probe = self._top_before_probe, 0.0
            self._refit_count = 0.0
            self._plan_measurement(switched_fraction)
        elif (start_height := self._find_immediate_switch_height()) is not None:
            self._lower_top(start_height)
        elif monitor.is_noise(
            monitor.get_latest_heights(self._bursts, monitor.TRACKING_WINDOW), last_burst.height
        ):
            if switched_fraction > _HIGH_FRACTION or not self._raise_top():
                raise errors.build_noise_error()
        elif has_enough_ramps and switched_fraction < _LOW_FRACTION:
            count_at_top = len(monitor.get_latest_heights(self._bursts, _MAX_SEARCH_COUNT))
            if not self._raise_top() and count_at_top == _MAX_SEARCH_COUNT:
                raise errors.build_no_switch_error(self.plan)
        elif accumulator.switch_count >= _SEARCH_COUNT or (
            self._curve and accumulator.switch_count and switched_fraction > 0.5
        ):
            errors.raise_if_unsettled(latest_heights, last_burst.delay, self.plan)
            self._plan_measurement(switched_fraction)
        elif has_enough_ramps:
            required_count = (_SEARCH_COUNT - accumulator.switch_count) / switched_fraction
            self._burst_size = min(max(required_count, _SEARCH_COUNT), _MAX_SEARCH_COUNT)

    def _plan_measurement(self, switched_fraction: float) -> None:
        """Plan a burst on the curve. `switched_fraction` is that of the latest ramps."""
        is_due = self._accumulator.ramp_count >= self._refit_count or (
            not self._planning_fit and switched_fraction <= 0.5
        )
        if is_due and not self._update_planning_fit():
            self._burst_size = _MAX_SEARCH_COUNT
            if switched_fraction < _HIGH_FRACTION:
                self._raise_top()
            elif self._accumulator.switch_count > 2 * _ESTABLISHED_SWITCH_COUNT:
                height = np.nanmedian(monitor.get_latest_heights(self._bursts, _SEARCH_COUNT))
                raise errors.build_too_narrow_error(float(height), self.plan)
        elif self._curve and not self._plan_probe(self._curve) and not self.ending:
            bursts, step = self._accumulator.bursts, self._detector.step
            self._follow_curve(monitor.track_curve(self._curve, self._planning_fit, bursts, step))

    def _update_planning_fit(self) -> bool:
        """Refit, and update the ramps that are still needed. Return whether there is a fit."""
        if not (fit := self._fit_curve()):
            return False
        estimate, ramp_count = fit.estimate, self._accumulator.ramp_count
        missing_count = self._count_missing_ramps(fit)
        highest = monitor.get_highest_curve(estimate, fit.peaks)
        self._planning_fit, self._curve = fit, Curve(self._link, highest.midpoint, highest.width)
        self._detector = self._estimate_detector_limits(fit)
        if self._accumulator.switch_count >= _ESTABLISHED_SWITCH_COUNT or not missing_count:
            if not fit.peaks:
                errors.raise_if_unmeasurable(
                    estimate.link_fit, self._top, self.plan, self._detector
                )
            self._last_known_curve = self._curve
        # A further burst costs dead time, so a small overshoot of the target is cheaper.
        overshoot = (
            math.sqrt(missing_count) / 4
            + self.timing.gap / self.plan.period
            + _OVERSHOOT_FRACTION * ramp_count
        )
        self._final_count = ramp_count + missing_count + overshoot * bool(missing_count)
        self._refit_count = min(
            self._final_count, ramp_count * (4 if ramp_count < _LONG_RUN_RAMP_COUNT else 2)
        )
        self.ending = self._goal.decide_ending(
            estimate, ramp_count, missing_count, self._goal.compute_affordable_pulses()
        )
        return True

    def _estimate_detector_limits(self, fit: Analysis) -> monitor.DetectorLimits:
        step, length = self._latest_grid_step, self._accumulator.binner.blind_length
        # A curve of the wrong shape can predict switches that do not exist.
        is_misshapen = any(warning.code in ("shape", "bimodal") for warning in fit.warnings)
        ramp_counts = self._accumulator.ramp_counts_by_top
        if is_misshapen or not monitor.is_end_blind(fit.estimate, ramp_counts, length - step / 2):
            return monitor.DetectorLimits(step)
        # On a grid, the last step before the blind end is lost too.
        return monitor.DetectorLimits(step, length + step)

    def _count_missing_ramps(self, fit: Analysis) -> float:
        """Return the number of further ramps that the targets need."""
        if not self.plan.stop.has_target:
            return math.inf
        # More ramps cannot determine a null value, so the link's fit then decides.
        estimate = fit.estimate.link_fit if fit.estimate.reason else fit.estimate
        targets = self._goal.compute_targets(estimate.width, borrowed=False)
        shortfall = targets.compute_shortfall(estimate)
        return max(self._accumulator.switch_count * (shortfall - 1), 0.0)

    def _follow_curve(self, curve: Curve) -> None:
        """Choose the top for `curve`, and the size of the next burst."""
        ramp_count, plan = self._accumulator.ramp_count, self.plan
        remaining_count = min(
            self._final_count - ramp_count, self._goal.compute_affordable_pulses()
        )
        # The last few ramps do not justify the time for a change of the top.
        if remaining_count > min(ramp_count / 10, _ESTABLISHED_SWITCH_COUNT):
            top = min(self._choose_top(curve, self._top), self._top + self._max_top_increase)
            self._top = plan.round_height(max(top, self._second_step_top))
        self._burst_size = max(self._refit_count - ramp_count, 1.0) + 1
        overhead = self.timing.gap / plan.period / plan.max_request_pulses
        self._goal.update_forecast(max(remaining_count, 0.0), overhead)

    def _choose_top(self, curve: Curve, current_top: float) -> float:
        """Return `current_top` if it is in the accepted range for `curve`, or else the best top."""
        tolerance = error = 0.0
        if fit := self._planning_fit:  # The top does not follow the fit's error or fast wander.
            width_error = monitor.get_highest_curve(fit.estimate, fit.peaks).width_error
            error = min(width_error / curve.width, _MAX_TOP_TOLERANCE)
            tolerance = min(2 * fit.estimate.wander / curve.width + error, _MAX_TOP_TOLERANCE)
        # A blind end shifts the best top upward by its length.
        origin = curve.midpoint + self._detector.blind_length
        top_in_widths = (current_top - origin) / curve.width
        if _MIN_TOP_WIDTHS - tolerance < top_in_widths < _MAX_TOP_WIDTHS + tolerance / 4:
            return self.plan.round_height(current_top)
        # While the width is uncertain, a lower top heats less.
        return self.plan.round_height(origin + (_BEST_TOP_WIDTHS - error / 2) * curve.width)

    def _plan_probe(self, curve: Curve) -> bool:
        """Plan one burst with a high top, since missed switches may really be an upper peak.

        Return whether it was planned. A run that has met its targets ends only after it.
        """
        plan, fit = self.plan, self._planning_fit
        if self._has_probed or not (fit and plan.has_probes) or plan.peak_count == 1:
            return False
        if not (missed := monitor.estimate_hidden_fraction(fit, self._accumulator.bursts)):
            return False
        required_count = max(_PROBE_MISS_COUNT / missed, _SEARCH_COUNT)
        ramp_count = min(
            required_count,
            _PROBE_FRACTION * self._final_count,
            plan.max_request_pulses,
            self._goal.compute_affordable_pulses(self.timing.estimate_new_height_time(plan)),
        )
        top = plan.round_height(max(plan.high, curve.midpoint + _PROBE_TOP_WIDTHS * curve.width))
        if ramp_count * missed < _PROBE_MISS_COUNT / 3 or top < self._top + curve.width:
            return False
        self._has_probed, self._top_before_probe = True, self._top
        self._top, self._burst_size, self.ending = top, ramp_count, None
        return True

    @property
    def _max_top_increase(self) -> float:
        """The largest increase of the top between two bursts.

        It grows with the distance from the expected curve. A longer run takes smaller steps.
        """
        plan, known_curve, span = self.plan, self._last_known_curve, self.plan.high - self.plan.low
        if known_curve:
            return max(2 * known_curve.width, (self._top - known_curve.midpoint) / 2)
        ramp_count = min(
            compute_ideal_pulses(plan, span / 8), Goal(plan).compute_affordable_pulses()
        )
        step_count = min(
            max(math.sqrt(ramp_count / _SEARCH_STEP_SCALE), _MIN_SEARCH_STEPS), _MAX_SEARCH_STEPS
        )
        return max(span / round(step_count), (self._top - plan.high) / 2)

    def _raise_top(self) -> bool:
        """Raise the top by one step of the search. Return False if it is at its limit."""
        self._curve, self._planning_fit, self._has_searched = None, None, True
        self._burst_size, self._refit_count = float(_SEARCH_COUNT), 0.0
        top = self._top + max(self._max_top_increase, self.plan.get_resolution(self._top))
        top = self.plan.round_height(
            min(top, (self._top + min(self._excessive_tops, default=math.inf)) / 2)
        )
        was_raised, self._top = top > self._top, max(top, self._top)
        return was_raised

    def _find_immediate_switch_height(self) -> float | None:
        latest_heights = monitor.get_latest_heights(self._bursts, _SEARCH_COUNT)
        if len(latest_heights) < _SEARCH_COUNT / 2:
            return None
        return monitor.find_immediate_switch_height(
            latest_heights, self._bursts[-1].height, self.plan
        )

    def _lower_top(self, start_height: float) -> None:
        """Discard the ramps, which started above the curve at `start_height`, and lower the top."""
        self._clear_report()
        self._begin_curve(len(self._bursts))
        self._excessive_tops, self._has_searched = [*self._excessive_tops, self._top], True
        # The new top is below the start of those ramps, by a distance that doubles each time.
        distance = self._max_top_increase * 2 ** (len(self._excessive_tops) - 2)
        top = max(min(start_height, self._top - distance), start_height / 2)
        if start_height > 1.03 * self.plan.ramp_start * self._top:
            top = 1.2 * start_height  # The generator has a first step of its own.
        top = self.plan.round_height(top)
        if (
            not (start_height and top < self._top)
            or len(self._excessive_tops) > _MAX_TOP_REDUCTIONS
        ):
            raise errors.build_immediate_switch_error(start_height, self.plan)
        self._top = top
