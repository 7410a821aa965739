"""Fires at both ends of the search range, and diagnoses wiring faults from the switch counts."""

import math
from statistics import median

import numpy as np

from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.drivers import BurstResult
from jjswitch.drivers.errors import BurstLostError
from jjswitch.records.errors import DaemonError
from jjswitch.records.pulse import Pulse
from jjswitch.records.units import format_quantity

from .report import BurstCounts

_MAX_BURST_PULSES = 100
_MIN_TOTAL_PULSES = 20
# A counter gate that opens late misses every single-pulse burst. It is diagnosed if a longer arm
# time raises the count by at least _MIN_COUNT_INCREASE out of _SINGLE_PULSE_COUNT such bursts.
_SINGLE_PULSE_COUNT = 12
_MIN_COUNT_INCREASE = 8
_LONG_ARM_SECONDS = 0.5


def fire_at_both_ends(
    hardware: Hardware, config: Config, pulse: Pulse
) -> tuple[BurstCounts, BurstCounts, float]:
    """Return the counts at search.low and search.high, and the dead time in s at search.high."""
    output, clock = hardware.output, hardware.clock
    if output.pulse != pulse:
        output.set_up(pulse)
    plan, counts = build_plan(config, hardware.bench, pulse), []
    pulses = min(_MAX_BURST_PULSES, plan.max_request_pulses)
    burst_count = math.ceil(_MIN_TOTAL_PULSES / pulses)
    for height in (plan.round_height(plan.low), plan.round_height(plan.high)):
        results, dead_times = [], []
        output.prepare(height, pulses)
        for _ in range(burst_count):
            start_time = clock.now()
            results.append(_fire_twice_if_lost(hardware, pulse, height, pulses))
            dead_times.append(max(clock.now() - start_time - pulses * pulse.period, 0.0))
        counts.append(_sum_bursts(results, burst_count * pulses, pulse))
    return counts[0], counts[1], median(dead_times)


def diagnose_wiring(
    hardware: Hardware, pulse: Pulse, low_counts: BurstCounts, high_counts: BurstCounts
) -> str:
    """Return a message that names the likely wiring fault, or "" if there is none.

    If switches are missing at search.high, fire single pulses to test the counter's gate.
    """
    low_fraction, high_fraction = (
        low_counts.switches / low_counts.pulses,
        high_counts.switches / high_counts.pulses,
    )
    shot_noun = ("negative " if pulse.sign < 0 else "") + ("ramps" if pulse.is_ramp else "pulses")
    if low_fraction - high_fraction > 0.3:
        return (
            f"more {shot_noun} switch at search.low than at search.high. Check counter.slope, "
            "counter.threshold and the amplifier's polarity"
        )
    if high_fraction < 1 and (problem := _diagnose_late_gate(hardware, pulse, high_counts.height)):
        return problem
    if high_fraction < 0.5 and pulse.is_ramp:
        return (
            f"few or no {shot_noun} switch below search.high. Check the cables, the amplifier and "
            "counter.threshold, and that the bias reaches the counter too, to start its clock; "
            "or the curve lies above the search range"
        )
    if high_fraction < 0.5:
        hold_advice = "a longer pulse.hold_time" if pulse.has_hold else "a hold (pulse.hold_time)"
        return (
            f"few or no {shot_noun} switch at search.high. Check the cables, the amplifier and "
            "counter.threshold; or the curve lies above the search range; or a switch is too "
            f"short to be seen, and needs {hold_advice}"
        )
    if (
        high_counts.median is not None
        and high_counts.median < 0.95 * low_counts.height
        and low_fraction < 0.2
    ):
        return (
            f"{shot_noun} to search.high switch at {format_quantity(high_counts.median, 'V')}, "
            "but those to search.low pass that height without switching. Check counter.delay; "
            "or that your class gives volts at the generator, with pulse.ramp_start allowed for"
        )
    if low_fraction > 0.5:
        return (
            f"most {shot_noun} switch even at search.low. Check that counter.threshold is above "
            "the noise and the crosstalk; or the curve lies below the search range"
        )
    return ""


def _fire_twice_if_lost(
    hardware: Hardware, pulse: Pulse, height: float, pulses: int
) -> BurstResult:
    """Fire a burst. If it is lost, test for a late gate, and then fire it once more.

    On the slope of the curve, a burst of ramps can look by chance as if a start signal was lost.
    """
    if result := fire_unless_lost(hardware, pulse, height, pulses):
        return result
    if problem := _diagnose_late_gate(hardware, pulse, height):
        raise DaemonError(problem)
    return hardware.output.fire_until_unambiguous(height, pulses)


def fire_unless_lost(
    hardware: Hardware, pulse: Pulse, height: float, pulses: int
) -> BurstResult | None:
    """Fire a burst. If the detector loses it, set the bench up again and return None."""
    try:
        return hardware.output.fire_until_unambiguous(height, pulses)
    except BurstLostError:
        hardware.output.set_up(pulse)
        return None


def _sum_bursts(results: list[BurstResult], pulses: int, pulse: Pulse) -> BurstCounts:
    switches, median_height = sum(result.switches for result in results), None
    if pulse.is_ramp and 2 * switches > pulses:
        heights = np.concatenate([result.shots.outcomes for result in results if result.shots])
        median_height = float(np.nanmedian(heights))
    height = results[-1].height
    return BurstCounts(
        height=height, pulses=pulses, switches=switches, polarity=pulse.sign, median=median_height
    )


def _diagnose_late_gate(hardware: Hardware, pulse: Pulse, height: float) -> str:
    """Return a message that proposes a `counter.arm_time`, or "" if a longer one does not help."""
    bench = hardware.bench
    if (configured_arm_time := bench.counter_arm_time) is None:
        return ""

    def count_switches(arm_time: float) -> int:
        bench.counter_arm_time = arm_time
        try:
            results = (
                fire_unless_lost(hardware, pulse, height, 1) for _ in range(_SINGLE_PULSE_COUNT)
            )
            return sum(result.switches for result in results if result)
        finally:
            bench.counter_arm_time = configured_arm_time

    baseline_count = count_switches(configured_arm_time)
    if baseline_count + _MIN_COUNT_INCREASE > _SINGLE_PULSE_COUNT:
        return ""
    max_arm_time = max(_LONG_ARM_SECONDS, 2 * configured_arm_time)
    if count_switches(max_arm_time) < baseline_count + _MIN_COUNT_INCREASE:
        return ""
    arm_time = max(2 * configured_arm_time, 0.004)
    while (
        arm_time < max_arm_time and count_switches(arm_time) < baseline_count + _MIN_COUNT_INCREASE
    ):
        arm_time *= 2
    proposed_arm_time = format_quantity(float(f"{2 * min(arm_time, max_arm_time):.2g}"), "s")
    return (
        "the counter's gate opens late, so the first pulses of each burst are not counted. "
        f'Set counter.arm_time = "{proposed_arm_time}"'
    )
