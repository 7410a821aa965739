"""Formats the daemon's state as a progress line or a status report."""

from jjswitch.analysis.reports.scales import build_text_scale
from jjswitch.analysis.reports.summary import Summary
from jjswitch.analysis.reports.text import (
    format_coordinates,
    format_summary_lines,
    format_warning_codes,
    format_warning_lines,
    indent_body,
)
from jjswitch.daemon.wire.messages import StateMessage
from jjswitch.records.errors import make_printable
from jjswitch.records.units import format_duration, format_quantity


def format_progress_line(state: StateMessage, columns: int | None = None) -> str:
    """Return `state` as one line of at most `columns` characters. Warnings are truncated last."""
    parts = [f"run {state.run} {state.state}" if state.run else state.state]
    if state.progress is not None:
        parts[0] += f" {state.progress:.0%}"
    if state.sweep and state.point is not None:
        parts.append(f"point {state.point + 1}/{state.sweep.count}")
    if state.eta is not None:
        parts.append(f"{format_duration(state.eta)} left")
    if state.detail:
        parts.append(make_printable(state.detail))
    elif state.estimate:
        parts.append(Summary(state.estimate).format_line(build_text_scale(state.bias_resistance)))
    line = " | ".join(parts)
    warning = f" | WARNING: {format_warning_codes(state.warnings)}" if state.warnings else ""
    if columns is None:
        return line + warning
    return (line[: max(columns - len(warning), 0)] + warning).removeprefix(" | ")[:columns]


def format_state(state: StateMessage) -> str:
    body = [f"At {format_coordinates(state.at)}."] if state.at else []
    if state.estimate:
        summary = Summary(state.estimate, state.distribution)
        body += format_summary_lines(summary, "V", state.bias_resistance)
    if state.next_heights:
        shot_noun = "ramps" if state.distribution else "pulses" if state.estimate else "shots"
        heights = " and ".join(format_quantity(height, "V") for height in state.next_heights)
        body.append(
            f"{state.pulses:,} {shot_noun} so far; this stage: {state.stage_size:,} at {heights}."
        )
    body += [f"Jobs in the queue: {state.queued}.", *format_warning_lines(state.warnings)]
    heading = format_progress_line(state.model_copy(update={"estimate": None, "warnings": []}))
    return indent_body(heading, body)
