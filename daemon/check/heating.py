"""Tests whether the period is long enough for the junction to cool between shots.

The switching probability at one height is compared between the configured period, a much longer
reference period, and some other periods. Heating is the shift of the midpoint that a switch causes
for the next pulse, in widths of the curve. Ramps rise past the whole curve, and count as switches
if they switched at or below the test height.
"""

import logging
import math
from dataclasses import replace

from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.periods import find_usable_period, is_same_width, replace_period
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.design import Burst, Plan, Stop, get_link
from jjswitch.design.fitting.pulses.heating import Sample, count_switches_up_to
from jjswitch.design.planning.heating import (
    HEATING_TEST_PROBABILITY,
    REFERENCE_PERIOD_FACTOR,
    Block,
    HeatingTrial,
    compute_shift_upper_bound,
)
from jjswitch.design.planning.pulses.curve import Curve
from jjswitch.design.planning.sweep.series import Series
from jjswitch.drivers import BurstResult
from jjswitch.records.errors import DaemonError
from jjswitch.records.models import Caution
from jjswitch.records.pulse import Pulse
from jjswitch.records.units import format_duration, format_quantity

from .report import HeatingReport, PeriodHeating
from .wiring import fire_unless_lost

log = logging.getLogger("jjswitch")

_TEST_DURATION_PERIODS = 13_000  # The typical duration of the test, in configured periods.
_LONG_TEST_SECONDS = 300.0  # A test that will take longer than this is announced in the log.
_COARSE_STOP = Stop(information=60, max_pulses=20_000)
_SAMPLES_PER_BLOCK = 4  # The scatter of a block's samples measures how fast the junction wanders.
_MAX_PERIOD_HALVINGS = 3
# Ramps end this many widths above the midpoint, so that every ramp switches.
_RAMP_TOP_WIDTHS = 1.5
_LOST_BURST_RETRIES = 4
# A period shorter than the configured one is tested only if the pulse fills at most this fraction
# of it, so that the junction has time to recover.
_MAX_DUTY_CYCLE = 0.25


def check_heating(hardware: Hardware, config: Config) -> tuple[HeatingReport, list[Caution]]:
    """Measure the heating at several periods, and return the report and the warnings.

    In a sweep, the pulse with the shortest cooling time is tested.
    """
    pulse = min(config.list_extreme_pulses(), key=lambda pulse: pulse.period - pulse.total_duration)
    configured_period, link = pulse.period, get_link(config.design.link)
    reference_period = find_usable_period(
        hardware.bench,
        pulse,
        REFERENCE_PERIOD_FACTOR * configured_period,
        configured_period,
    )
    if reference_period is None:
        raise DaemonError(
            "heating cannot be tested: the generator cannot make the same pulse with a period "
            f"{REFERENCE_PERIOD_FACTOR // 2} to {REFERENCE_PERIOD_FACTOR} times as long"
        )
    longer_periods = _build_period_series(hardware, pulse, 2, 2)
    longer_periods = [period for period in longer_periods if 2 * period <= reference_period * 1.001]
    shorter_periods = _build_period_series(hardware, pulse, 1 / 2, _MAX_PERIOD_HALVINGS)
    shorter_periods = [
        period
        for period in shorter_periods
        if _get_pulse_duration(config, pulse) <= _MAX_DUTY_CYCLE * period
    ]

    if _TEST_DURATION_PERIODS * configured_period > _LONG_TEST_SECONDS:
        log.warning(
            "The test for heating will take about %s",
            format_duration(_TEST_DURATION_PERIODS * configured_period),
        )
    if hardware.output.pulse != pulse:
        hardware.output.set_up(pulse)
    actual_pulse, plan = (
        hardware.output.actual_pulse or pulse,
        build_plan(config, hardware.bench, pulse),
    )
    curve = _find_curve(hardware, plan, pulse)
    test_height = plan.round_height(curve.compute_height(link.quantile(HEATING_TEST_PROBABILITY)))
    burst_height = (
        plan.round_height(curve.midpoint + _RAMP_TOP_WIDTHS * curve.width)
        if pulse.is_ramp
        else test_height
    )
    trial = HeatingTrial(
        link,
        configured_period,
        reference_period,
        longer_periods,
        shorter_periods,
        all_switch=pulse.is_ramp,
    )
    for block in trial.generate_blocks():
        trial.samples += _measure_block(
            hardware, config, pulse, actual_pulse, burst_height, test_height, block
        )

    measurements = [
        PeriodHeating(period=period, heating=estimate.shift, heating_error=estimate.error)
        for period, estimate in sorted(trial.heating.items())
    ]
    safe_period = trial.shortest_safe_period
    report = HeatingReport(
        height=test_height,
        reference_period=reference_period,
        periods=measurements,
        shortest_safe_period=safe_period,
        most_heating=compute_shift_upper_bound(trial.heating[safe_period]) if safe_period else None,
    )
    return report, _build_warnings(trial, configured_period, reference_period)


def _get_pulse_duration(config: Config, pulse: Pulse) -> float:
    """Return the duration of `pulse` in seconds; for a ramp, up to `generator.max_height`."""
    return (
        pulse.compute_rise_time(config.generator.max_height)
        if pulse.is_ramp
        else pulse.total_duration
    )


def _fire_with_retries(hardware: Hardware, pulse: Pulse, height: float, pulses: int) -> BurstResult:
    for _ in range(_LOST_BURST_RETRIES):
        if result := fire_unless_lost(hardware, pulse, height, pulses):
            return result
    return hardware.output.fire_until_unambiguous(height, pulses)


def _find_curve(hardware: Hardware, plan: Plan, pulse: Pulse) -> Curve:
    """Measure the switching curve coarsely. Raise DaemonError if there is none."""
    coarse_plan = replace(plan, stop=_COARSE_STOP, aim="curve", scan=None, shape_check=False)
    planner, clock = Series().begin_point(coarse_plan, {}), hardware.clock
    while request := planner.ask():
        start_time = clock.now()
        height, switches, shots = _fire_with_retries(
            hardware, pulse, request.height, request.pulses
        )
        end_time = clock.now()
        burst = Burst(
            height, request.pulses, switches, end_time - start_time, end_time, request.kind
        )
        planner.tell(burst._replace(shots=shots.outcomes, rate=shots.rate) if shots else burst)
    if not ((estimate := planner.estimate) and estimate.width > 0):
        reason = planner.ending.reason if planner.ending else ""
        raise DaemonError(f"heating cannot be tested, since no curve was found: {reason}")
    return Curve(get_link(plan.link), estimate.midpoint, estimate.width)


def _measure_block(
    hardware: Hardware,
    config: Config,
    configured_pulse: Pulse,
    actual_pulse: Pulse,
    burst_height: float,
    test_height: float,
    block: Block,
) -> list[Sample]:
    """Fire the pulses of `block` at `burst_height`, and count the switches up to `test_height`.

    `actual_pulse` is `configured_pulse` after the generator's rounding. The two heights differ
    only for ramps.
    """
    output, pulse = hardware.output, replace_period(configured_pulse, block.period)
    if output.pulse != pulse:
        output.set_up(pulse)
    if output.actual_pulse and not is_same_width(output.actual_pulse.width, actual_pulse.width):
        raise DaemonError(
            f"heating cannot be tested: with a period of {_format_seconds(block.period)}, "
            f"the pulse is {_format_seconds(output.actual_pulse.width)} long, "
            f"and not {_format_seconds(actual_pulse.width)}"
        )
    max_burst_pulses = build_plan(config, hardware.bench, pulse).max_request_pulses
    burst_count = math.ceil(block.pulses / _SAMPLES_PER_BLOCK / max_burst_pulses)
    pulses, samples = math.ceil(block.pulses / _SAMPLES_PER_BLOCK / burst_count), []
    for _ in range(_SAMPLES_PER_BLOCK):
        results = [
            _fire_with_retries(hardware, pulse, burst_height, pulses) for _ in range(burst_count)
        ]
        switches = sum(_count_switches_up_to(test_height, result) for result in results)
        samples.append(Sample(block.period, hardware.clock.now(), burst_count * pulses, switches))
    return samples


def _count_switches_up_to(height: float, result: BurstResult) -> int:
    shots = result.shots
    return count_switches_up_to(height, shots.outcomes) if shots and shots.rate else result.switches


def _build_period_series(
    hardware: Hardware, pulse: Pulse, factor: float, max_count: int
) -> list[float]:
    """Return up to `max_count` periods, each about `factor` times the previous one.

    The series starts from `pulse.period`, which is excluded. It ends early if the bench cannot
    generate the next period.
    """
    periods = [pulse.period]
    while len(periods) <= max_count and (
        period := find_usable_period(hardware.bench, pulse, factor * periods[-1], periods[-1])
    ):
        periods.append(period)
    return periods[1:]


def _build_warnings(
    trial: HeatingTrial, configured_period: float, reference_period: float
) -> list[Caution]:
    estimate, safe_period = trial.heating[configured_period], trial.shortest_safe_period
    if not trial.is_too_short:
        inconclusive_message = (
            "The test for heating is inconclusive: it cannot rule out "
            f"{compute_shift_upper_bound(estimate):.2f} widths. The curve may have moved "
            f"meanwhile. Try again."
        )
        return [] if safe_period else [Caution(code="inconclusive", message=inconclusive_message)]
    effect = (
        f"A switch lowers the midpoint for the next pulse by about {estimate.shift:.2g} widths, "
        "which makes the curve too narrow"
    )
    if estimate.shift < 0:
        effect = (
            f"Fewer switches are counted than with {_format_seconds(reference_period)}, "
            "as when an amplifier or a filter has not recovered"
        )
    advice = (
        f"{_format_seconds(safe_period)} showed no heating"
        if safe_period
        else f"Try {_format_seconds(reference_period)}"
    )
    message = (
        f"pulse.period ({_format_seconds(configured_period)}) is too short. {effect}. "
        f"{advice}; test that again."
    )
    return [Caution(code="heating", message=message)]


def _format_seconds(seconds: float) -> str:
    return format_quantity(seconds, "s")
