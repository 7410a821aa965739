"""Measures the signal and noise in oscilloscope or DAQ card traces, and proposes a threshold."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jjswitch.analysis.figures.canvas import (
    BLACK,
    BLUE,
    GREY,
    RED,
    TWO_COLUMN_INCHES,
    create_and_save_figure,
)
from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.design.traces.switch_detection import DEFECT_DESCRIPTIONS, TraceDefect
from jjswitch.drivers import CompositeBench
from jjswitch.drivers.detectors.switch_times import InvalidTracesError
from jjswitch.drivers.detectors.trace_detector import CHECK_ADVICE, TraceDetector
from jjswitch.drivers.detectors.trace_quality import MIN_CLEARANCE, Traces
from jjswitch.drivers.errors import BurstLostError
from jjswitch.records.errors import InputError
from jjswitch.records.models import Caution
from jjswitch.records.pulse import Pulse
from jjswitch.records.units import choose_si_prefix, format_quantity

from .report import TraceReport

FIGURE_FILE_NAME = "traces.png"
_SHOT_COUNT, _DRAWN_TRACE_COUNT = 100, 12
# A rise time above this fraction of the shot's length is reported as the cause of a small signal.
_SLOW_RISE_FRACTION = 0.1


class _RecordedBurst(NamedTuple):
    """A burst at one end of the search range. `defect` and `warning` are messages, or empty."""

    height: float
    traces: Traces
    defect: str
    warning: str


def check_traces(
    hardware: Hardware, config: Config, problems: list[str], warnings: list[Caution]
) -> list[TraceReport]:
    """Return a report for each polarity, or an empty list if no traces were recorded.

    Append to `problems` and `warnings`, and save a figure of the traces in the data directory.
    """
    results = []
    for setpoint in config.list_setpoints()[: len(config.pulse.pulses)]:
        plan = build_plan(config, hardware.bench, setpoint.pulse)
        shot_count = min(_SHOT_COUNT, plan.max_request_pulses)
        low_burst = _record_burst(hardware, setpoint.pulse, plan.round_height(plan.low), shot_count)
        high_burst = low_burst and _record_burst(
            hardware, setpoint.pulse, plan.round_height(plan.high), shot_count
        )
        if not (low_burst and high_burst):
            return []
        report = _measure_traces(setpoint.pulse, low_burst, high_burst)
        if (
            problem := _diagnose_traces(report, high_burst) or low_burst.defect
        ) and problem not in problems:
            problems.append(problem)
        elif (
            not problem
            and high_burst.warning
            and not any(warning.code == "traces" for warning in warnings)
        ):
            warnings.append(Caution(code="traces", message=high_burst.warning))
        results.append((report, low_burst, high_burst))
    figure_path = config.data_directory / FIGURE_FILE_NAME
    try:
        config.data_directory.mkdir(parents=True, exist_ok=True)
        _draw_traces(results, figure_path)
    except (InputError, OSError) as error:
        warnings.append(Caution(code="traces", message=f"The traces were not drawn: {error}"))
        return [report for report, _, _ in results]
    return [report.model_copy(update={"figure": str(figure_path)}) for report, _, _ in results]


def _record_burst(
    hardware: Hardware, pulse: Pulse, height: float, shot_count: int
) -> _RecordedBurst | None:
    """Fire one burst and return its traces, or None if the detector does not record any."""
    output, bench = hardware.output, hardware.bench
    if not (isinstance(bench, CompositeBench) and isinstance(bench.detector, TraceDetector)):
        return None
    if output.pulse != pulse:
        output.set_up(pulse)
    defect = ""
    try:
        output.fire(height, shot_count)
    except BurstLostError as error:
        defect = (
            str(error).removesuffix(CHECK_ADVICE) if isinstance(error, InvalidTracesError) else ""
        )
        output.set_up(pulse)
    traces = bench.detector.latest_traces
    return (
        _RecordedBurst(pulse.sign * height, traces, defect, bench.detector.warning_message)
        if traces
        else None
    )


def _measure_traces(
    pulse: Pulse, low_burst: _RecordedBurst, high_burst: _RecordedBurst
) -> TraceReport:
    traces = high_burst.traces
    signal, resting_level = traces.measure_signal(), traces.baseline
    # A series resistance adds the bias to every trace, and the threshold must exceed that.
    crosstalk = (
        (low_burst.traces.measure_signal().level - resting_level)
        * high_burst.height
        / low_burst.height
    )
    if traces.noise < abs(crosstalk) < 0.7 * abs(signal.level - resting_level):
        resting_level += crosstalk
    has_signal = abs(signal.level - traces.baseline) > MIN_CLEARANCE * traces.noise + 1e-9
    has_signal &= DEFECT_DESCRIPTIONS[TraceDefect.CLIPPED] not in high_burst.defect
    proposed_threshold = float(f"{(resting_level + signal.level) / 2:.2g}") if has_signal else None
    return TraceReport(
        polarity=pulse.sign,
        interval=traces.interval,
        baseline=traces.baseline,
        noise=traces.noise,
        signal=signal.level if has_signal else None,
        rise_time=signal.rise_time if has_signal else None,
        false_chance=traces.estimate_false_probability(traces.threshold),
        proposed_threshold=proposed_threshold and pulse.sign * proposed_threshold,
        proposed_false_chance=proposed_threshold
        and traces.estimate_false_probability(proposed_threshold),
    )


def _diagnose_traces(report: TraceReport, high_burst: _RecordedBurst) -> str:
    """Return a message that describes the problem with the signal, or "" if there is none."""
    threshold = high_burst.traces.threshold
    if report.signal is None or not report.proposed_threshold:
        return high_burst.defect or (
            "the signal is missing: the traces at search.high show only noise. Check the cables, "
            "the amplifier and counter.channel; or the curve lies above the search range"
        )
    if abs(report.baseline) > abs(report.signal - report.baseline) / 2:
        return f"the traces rest at {report.baseline:.2g} V. Null the amplifier's offset"
    advice = f'counter.threshold = "{format_quantity(report.proposed_threshold, "V")}"'
    if report.signal / threshold < 0:
        return f"the signal is inverted. Swap the amplifier's inputs, or set {advice}"
    if report.signal / threshold > 1:
        return high_burst.defect
    if (report.rise_time or 0) > _SLOW_RISE_FRACTION * high_burst.traces.length:
        return (
            "the signal is too slow to reach counter.threshold within a shot. Open the "
            "amplifier's filter, or add a hold (pulse.hold_time), or lower pulse.ramp_rate"
        )
    return f"the signal does not reach the threshold. Set {advice}"


def _draw_traces(
    results: list[tuple[TraceReport, _RecordedBurst, _RecordedBurst]], output_path: Path
) -> None:
    title = f"{_DRAWN_TRACE_COUNT} traces from each end of the search range"
    with create_and_save_figure(
        output_path, title, width=TWO_COLUMN_INCHES, height=2.6 * len(results)
    ) as figure:
        rows = figure.subplots(len(results), 2, sharey="row", squeeze=False)
        for row, (report, *bursts) in zip(rows, results, strict=True):
            for axes, (height, traces, _, _) in zip(row, bursts, strict=True):
                prefix, factor = choose_si_prefix(traces.length)
                times = np.add.outer(
                    traces.times - traces.times[0], traces.first_times[:_DRAWN_TRACE_COUNT]
                )
                axes.axvspan(0, traces.length / factor, color=GREY, alpha=0.15, lw=0, label="shot")
                axes.plot(
                    times / factor,
                    traces.volts[:_DRAWN_TRACE_COUNT].T,
                    color=BLUE,
                    alpha=0.5,
                    lw=0.4,
                )
                axes.axhline(traces.threshold, color=RED, lw=1, label="threshold")
                if proposed_threshold := report.proposed_threshold:
                    axes.axhline(
                        report.polarity * proposed_threshold,
                        c=BLACK,
                        ls="--",
                        lw=1,
                        label="proposed",
                    )
                axes.set_title(format_quantity(height, "V"))
                axes.set_xlabel(f"Time from the shot's start ({prefix}s)")
            row[0].set_ylabel("Junction's channel (V)")
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
