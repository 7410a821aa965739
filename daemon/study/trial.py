"""Simulates one run with one method, and pairs each measured curve with its true parameters.

The limit is the time that a curve would take if it were already known.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jjswitch.daemon.config import Config, SweepSetpoint
from jjswitch.daemon.engine.journal import NullJournal
from jjswitch.daemon.engine.loop import Listener, MeasuringLoop
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.engine.positioner import Positioner
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.design import Distribution, Estimate, ModelFree, NoEstimate, Plan, fit, get_link
from jjswitch.design.fitting.pulses.mle import fit_rows
from jjswitch.design.model.rows import Rows
from jjswitch.design.planning.goal import Targets
from jjswitch.design.planning.pulses.curve import Curve
from jjswitch.drivers import BurstResult
from jjswitch.records.models import Point
from jjswitch.records.store import BurstRow
from jjswitch.sim_instruments import Junction

from .time_limit import compute_limit_time

Method: TypeAlias = Literal["cost-efficient", "geometric", "scan"]
Trace: TypeAlias = tuple[tuple[float, float], ...]

SCAN_HEIGHT_COUNT = 41
# A scan's time is capped at this multiple of the limit. Without the cap, a scan with almost no
# heights on the curve would never end.
_MAX_SCAN_TIME_RATIO = 100


class CurveResult(NamedTuple):
    """The measured result of one curve."""

    estimate: Estimate | None
    failure: str
    """The reason for the failure, or "" if the measurement was completed."""
    warning_codes: tuple[str, ...] = ()
    searched: bool = False
    trace: Trace = ()
    """The information and the time at each refit."""
    model_free: ModelFree | None = None
    distribution: Distribution | None = None


class Trial(NamedTuple):
    """The result of one curve, with its true parameters in volts and its times in seconds."""

    result: CurveResult
    midpoint: float
    """The true midpoint, averaged over the curve's pulses, without the bursts of kind "check"."""
    wander_offset: float
    """The offset of `midpoint` from its long-term mean."""
    width: float
    time: float
    """The instrument time, including the preceding source moves, settling and set-up."""
    limit: float
    hint: str = ""
    moments: tuple[float, float] = (math.nan, math.nan)
    """For ramps, the true mean and standard deviation of the switching heights."""


class _TrialRecorder(Listener):
    """Records each curve with the junction's true parameters, which the loop cannot access."""

    def __init__(self, hardware: Hardware, junction: Junction, costs: Costs) -> None:
        self.trials: list[Trial] = []
        self._clock, self._junction, self._costs = hardware.clock, junction, costs
        self._previous_end_time = 0.0
        self._offset_sum, self._pulse_count = 0.0, 0

    def on_burst(self, burst: BurstRow, ended_stage: bool) -> None:
        # A check is not fitted, so the wander during it is not part of the curve's midpoint.
        self.record_offset(0 if burst.kind == "check" else burst.pulses)

    def record_offset(self, pulse_count: int) -> None:
        """Add the junction's mean offset since the last call, with a weight of `pulse_count`."""
        self._offset_sum += pulse_count * self._junction.get_mean_offset()
        self._pulse_count += pulse_count
        self._junction.reset_mean()

    def get_true_curve(self, plan: Plan, setpoint: SweepSetpoint) -> tuple[Curve, float]:
        """Return the true curve at `setpoint`, and its limit in seconds."""
        midpoint, width, *_ = self._get_true_parameters(setpoint)
        curve = Curve(get_link(plan.link), midpoint, width)
        return curve, compute_limit_time(plan, abs(width), self._costs)

    def add_trial(
        self, result: CurveResult, plan: Plan, setpoint: SweepSetpoint, is_last_of_pair: bool = True
    ) -> None:
        """Record a curve. Two polarities that alternated share their mean offset."""
        midpoint, width, mean, deviation = self._get_true_parameters(setpoint)
        limit = compute_limit_time(plan, abs(width), self._costs)
        offset = self._offset_sum / max(self._pulse_count, 1)
        time, self._previous_end_time = (
            self._clock.now() - self._previous_end_time,
            self._clock.now(),
        )
        truth, moments = (midpoint + offset, offset, abs(width)), (mean + offset, deviation)
        self.trials.append(Trial(result, *truth, time, limit, plan.speed_advice, moments))
        if is_last_of_pair:
            self._offset_sum, self._pulse_count = 0.0, 0

    def _get_true_parameters(self, setpoint: SweepSetpoint) -> tuple[float, float, float, float]:
        """Return the true midpoint, width, mean and deviation. The last two are NaN for pulses."""
        pulse = setpoint.pulse
        if pulse.is_ramp:
            return self._junction.ramp_truth(pulse.ramp_rate, pulse.sign)
        return *self._junction.truth(pulse.width, pulse.sign), math.nan, math.nan


def simulate_run(config: Config, junction: Junction, method: Method) -> list[Trial]:
    costs = Costs.from_simulator(config)
    hardware = build_virtual_hardware(config, junction, costs)
    recorder = _TrialRecorder(hardware, junction, costs)
    if method == "scan":
        _scan_each_point(config, hardware, costs, recorder)
        return recorder.trials
    # A study covers the whole sweep, so points without a curve must not abort it.
    sweep = config.sweep and config.sweep.model_copy(update={"max_dead_points": sys.maxsize})
    design = config.design.model_copy(update={"stage_size": method})
    return _run_measuring_loop(
        config.model_copy(update={"design": design, "sweep": sweep}), hardware, recorder
    )


def _run_measuring_loop(
    config: Config, hardware: Hardware, recorder: _TrialRecorder
) -> list[Trial]:
    record = RunRecord(0, config, hardware.bench, NullJournal(), live_estimate=False)
    record.add_points(config)
    loop = MeasuringLoop(hardware, record, recorder)
    traces: defaultdict[int, dict[float, float]] = defaultdict(dict)
    while loop.has_work:
        attempts = record.unfinished_attempts
        loop.step()
        for attempt in attempts:
            planner, trace = attempt.planner, traces[attempt.point_index]
            if estimate := planner.curve_planner.estimate:
                trace.setdefault(estimate.information, planner.progress.elapsed)
            if attempt.point_index < len(record.rows):
                recorder.add_trial(
                    CurveResult(None, "", trace=tuple(trace.items())),
                    replace(planner.plan, period=attempt.setpoint.pulse.period),
                    attempt.setpoint,
                    is_last_of_pair=not record.attempt,
                )
    if loop.exit and loop.exit.error:
        raise loop.exit.error
    # Read the results after the run, since a later point may have revised an earlier one.
    return [
        trial._replace(result=_build_curve_result(row.point, trial.result.trace))
        for trial, row in zip(recorder.trials, record.rows, strict=True)
    ]


def _build_curve_result(point: Point, trace: Trace) -> CurveResult:
    failure = "" if point.outcome == "completed" else point.reason
    warning_codes = tuple(warning.code for warning in point.warnings)
    optional_estimates = point.model_free, point.distribution
    return CurveResult(
        point.estimate, failure, warning_codes, point.searched, trace, *optional_estimates
    )


def _scan_each_point(
    config: Config, hardware: Hardware, costs: Costs, recorder: _TrialRecorder
) -> None:
    positioner, output = Positioner(config, hardware), hardware.output
    hardware.connect()
    for setpoint in config.list_setpoints():
        positioner.set_target(setpoint)
        while positioner.activity:
            positioner.step()
        if output.pulse != setpoint.pulse:
            output.set_up(setpoint.pulse)
        plan = build_plan(config, hardware.bench, setpoint.pulse)
        result = _scan_curve(output.fire, plan, costs, *recorder.get_true_curve(plan, setpoint))
        recorder.record_offset(1)  # The whole scan is one sample of the offset.
        recorder.add_trial(result, plan, setpoint)


def _scan_curve(
    fire: Callable[[float, int], BurstResult],
    plan: Plan,
    costs: Costs,
    true_curve: Curve,
    limit: float,
) -> CurveResult:
    """Scan the search range once, with the fewest pulses that reach the target, and fit it."""
    heights = [
        plan.round_height(height)
        for height in np.linspace(plan.low, plan.high, SCAN_HEIGHT_COUNT).tolist()
    ]
    dead_time = costs.set_up_time + SCAN_HEIGHT_COUNT * (costs.height_change_time + costs.burst_gap)
    available_time = (plan.stop.max_time or math.inf) - dead_time
    max_pulses = (
        min(available_time / plan.period, plan.stop.max_pulses or math.inf) / SCAN_HEIGHT_COUNT
    )
    required_pulses = min(_compute_required_pulses(plan, true_curve, heights), max_pulses)
    pulses = int(
        min(required_pulses, _MAX_SCAN_TIME_RATIO * limit / plan.period / SCAN_HEIGHT_COUNT + 1)
    )
    if pulses < 1:
        return CurveResult(None, "the budget is too small for a scan")
    switches = [fire(height, pulses).switches for height in heights]
    try:
        estimate = fit(heights, [pulses] * SCAN_HEIGHT_COUNT, switches, plan.link)
    except NoEstimate as error:
        return CurveResult(None, str(error))
    return CurveResult(
        estimate, "the scan sees too little of the curve" * (pulses < required_pulses - 1)
    )


def _compute_required_pulses(plan: Plan, true_curve: Curve, heights: list[float]) -> float:
    """Return the pulses that a scan needs at each of `heights` to reach the target of `plan`.

    A fit to the expected outcome of one pulse per height gives the errors for one pulse.
    """
    if not (plan.stop.has_target and true_curve.width):
        return math.inf
    probabilities = true_curve.link.probability(
        [true_curve.compute_z(height) for height in heights]
    )
    try:
        single_pulse_fit = fit_rows(
            Rows(np.array(heights), probabilities, 1 - probabilities), true_curve.link
        )
    except NoEstimate:
        return math.inf
    return max(
        math.ceil(
            Targets.from_stop(plan.stop, true_curve.link, single_pulse_fit.width).compute_shortfall(
                single_pulse_fit
            )
        ),
        1,
    )
