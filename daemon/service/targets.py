"""Describes a run's stop targets and its expected duration, for the log."""

from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.design.planning.goal import compute_ideal_pulses
from jjswitch.drivers import Bench
from jjswitch.records.units import format_duration, format_quantity


def describe_targets(record: RunRecord, bench: Bench) -> str:
    """Return sentences on the targets, budgets and duration of the run's remaining points."""
    config, stop = record.config, record.config.stop
    targets = [
        stop.information and f"information {stop.information:,.0f}",
        stop.width_precision and f"the width to {100 * stop.width_precision:g} %",
        stop.midpoint_precision
        and f"the midpoint to {format_quantity(stop.midpoint_precision, 'V')}",
    ]
    shot_noun, qualifier = ("ramps", "at least") if config.pulse.is_ramp else ("pulses", "about")
    budgets = [
        stop.max_time and format_duration(stop.max_time),
        stop.max_pulses and f"{stop.max_pulses:,} {shot_noun}",
    ]
    setpoints = [*([record.attempt.setpoint] if record.attempt else ()), *record.pending_setpoints]
    if not setpoints:
        return "Every point has been measured."
    per_point_text = f" for each of {len(setpoints):,} points" if len(setpoints) > 1 else ""
    sentences = []
    if active_targets := [target for target in targets if target]:
        sentences.append(f"Targets{per_point_text}: {' and '.join(active_targets)}.")
    if active_budgets := [budget for budget in budgets if budget]:
        sentences.append(f"At most {' or '.join(active_budgets)}{per_point_text}.")

    plan = build_plan(config, bench, setpoints[0].pulse)
    pulses_per_point = min(compute_ideal_pulses(plan, None), stop.max_pulses or float("inf"))
    total_seconds = sum(
        min(pulses_per_point * setpoint.pulse.period, stop.max_time or float("inf"))
        for setpoint in setpoints
    )
    if stop.midpoint_precision:
        sentences.append("The time depends on the curve's width, and shows once that is found.")
    elif plan.scan and plan.stop.has_target:
        sentences.append(
            f"A scan takes 2 to 3 times the {format_duration(total_seconds)} of the best heights."
        )
    else:
        sentences.append(
            f"The {shot_noun} alone take {qualifier} {format_duration(total_seconds)}."
        )
    return " ".join([*sentences, plan.speed_advice]).strip()
