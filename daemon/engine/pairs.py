"""Alternates between the two polarities of a pair, so that slow wander moves both alike.

Each polarity is a point with its own planner, and its *partner* is the point of opposite polarity.
A point stays active until its firing time exceeds its partner's by one time slot. This gives the
order A BB AA BB: the fewest changes of polarity that cancel a drift.
"""

import math

from jjswitch.daemon.config import SweepSetpoint
from jjswitch.design.fitting.paired_errors import TimedCount, compute_paired_errors
from jjswitch.design.fitting.pulses.heating import count_switches_up_to
from jjswitch.design.model.coordinates import POLARITY

from .attempt import Attempt

# Each change of polarity moves the output relay. So a slot lasts at least this many seconds of
# shots, and a pair has about this many changes at most. Ramps resolve the same wander sooner. Check
# changes with `python -m benchmarks.planning.coverage polarity/`.
_MIN_PULSE_SLOT_SECONDS, _MIN_RAMP_SLOT_SECONDS, _MAX_SLOT_COUNT = 4.0, 1.8, 24


def should_begin_partner(attempt: Attempt, next_setpoint: SweepSetpoint) -> bool:
    """Return whether `next_setpoint` is the other polarity, and alternation should start."""
    planner, coordinates = attempt.planner, attempt.setpoint.at
    if POLARITY not in coordinates or not planner.plan.has_probes or planner.is_comparing:
        return False
    if next_setpoint.at != coordinates | {POLARITY: -coordinates[POLARITY]}:
        return False
    slot_seconds = _compute_slot_seconds(attempt)
    return min(_get_firing_time(attempt), planner.progress.time_left or 0.0) >= slot_seconds


def should_switch_polarity(attempt: Attempt, partner: Attempt) -> bool:
    """Return whether to continue with `partner`. If both have ended, the earlier goes first."""
    if attempt.planner.ending:
        return not partner.planner.ending or partner.point_index < attempt.point_index
    if partner.planner.ending or attempt.planner.is_comparing:
        return False
    firing_time_difference = _get_firing_time(attempt) - _get_firing_time(partner)
    return firing_time_difference >= max(map(_compute_slot_seconds, (attempt, partner)))


def set_paired_errors(first: Attempt, second: Attempt) -> None:
    """Set `paired_midpoint_error` of two ended attempts, if they alternated."""
    reports = [attempt.planner.report for attempt in (first, second)]
    estimates = [report.estimate for report in reports if report.estimate]
    if len(estimates) < 2 or any(math.isnan(estimate.midpoint) for estimate in estimates):
        return
    counts = []
    for curve_index, (attempt, report) in enumerate(zip((first, second), reports, strict=True)):
        plan, midpoint = attempt.planner.plan, estimates[curve_index].fitted_midpoint
        for index in report.fitted:
            burst = attempt.planner.bursts[index]
            if burst.kind == "check" or index in report.strays:
                continue
            height, switches = burst.height, burst.switches
            if plan.ramp_rate and height > midpoint:
                height, switches = midpoint, count_switches_up_to(midpoint, burst.shots)
            duration = burst.pulses * plan.period
            counts.append(
                TimedCount(burst.time or 0.0, duration, curve_index, height, burst.pulses, switches)
            )
    if errors := compute_paired_errors(estimates, counts):
        first.paired_midpoint_error, second.paired_midpoint_error = errors


def _get_firing_time(attempt: Attempt) -> float:
    return attempt.planner.fitted_count * attempt.planner.plan.period


def _compute_slot_seconds(attempt: Attempt) -> float:
    total_time = _get_firing_time(attempt) + (attempt.planner.progress.time_left or 0.0)
    min_slot_seconds = (
        _MIN_RAMP_SLOT_SECONDS if attempt.planner.plan.ramp_rate else _MIN_PULSE_SLOT_SECONDS
    )
    return max(min_slot_seconds, total_time / _MAX_SLOT_COUNT)
