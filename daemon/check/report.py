"""The report of `check`, and its text format.

The field names are the keys of `check --json`. Heights are in volts, and times in seconds.
"""

from typing import Self

from pydantic import Field

from jjswitch.daemon.config import Config
from jjswitch.records.errors import make_printable
from jjswitch.records.models import Caution, Record
from jjswitch.records.units import format_duration, format_quantity


class BurstCounts(Record):
    """The switch count at one end of the search range."""

    height: float
    pulses: int
    switches: int
    polarity: int = 1
    median: float | None = None
    """The median switching height of ramps. It is None unless more than half of them switched."""


class TraceReport(Record):
    """Statistics of an oscilloscope's or DAQ card's traces at search.high, in input volts."""

    polarity: int
    interval: float
    """The time between samples."""
    baseline: float
    noise: float
    """The rms noise of the baseline."""
    signal: float | None
    """The level of the voltage state, or None if it cannot be separated from the noise."""
    rise_time: float | None
    """The signal's 10 % to 90 % rise time, or 0 if the samples do not resolve it."""
    false_chance: float
    """The probability per shot that noise alone crosses the configured `counter.threshold`."""
    proposed_threshold: float | None
    proposed_false_chance: float | None
    figure: str | None = None


class PeriodHeating(Record):
    """The heating that was measured at one period."""

    period: float
    heating: float
    """How far a switch lowers the midpoint for the next pulse, in widths of the curve."""
    heating_error: float


class HeatingReport(Record):
    height: float
    reference_period: float
    """The heating at each other period is measured against this one."""
    periods: list[PeriodHeating]
    shortest_safe_period: float | None
    most_heating: float | None
    """The upper bound (95 % confidence) on the heating at `shortest_safe_period`, in widths."""


class CheckReport(Record):
    ok: bool
    problems: list[str]
    warnings: list[Caution] = Field(default_factory=list)
    identities: dict[str, str] = Field(default_factory=dict)
    verified: list[str] = Field(default_factory=list)
    """What was read back or recorded, and found right."""
    unverified: list[str] = Field(default_factory=list)
    """What could not be read back or recorded."""
    source_value: float | None = None
    lowest_height: float | None = None
    """The lowest height that the generator accepts while its range is fixed at `max_height`."""
    stage_cost: float | None = None
    """The seconds that two changes of height take."""
    setting_time: float | None = None
    """The seconds that one change takes, without `generator.settling_time`."""
    upload_time: float | None = None
    """For ramps, the extra seconds that a change of height takes if it needs a waveform upload."""
    dead_time: float | None = None
    """The duration of a burst in seconds, minus that of its pulses."""
    predicted_time: float | None = None
    shots: list[BurstCounts] = Field(default_factory=list)
    traces: list[TraceReport] = Field(default_factory=list)
    heating: HeatingReport | None = None
    _text: str = ""

    def attach_text(self, config: Config, fire_option: str) -> Self:
        """Make `repr` and `str` return the formatted report, and return `self`.

        `fire_option` is the caller's syntax for enabling firing, such as "--fire".
        """
        self._text = _format_report(self, config, fire_option)
        return self

    def __repr__(self) -> str:
        return self._text or super().__repr__()

    __str__ = __repr__


def _format_report(report: CheckReport, config: Config, fire_option: str) -> str:
    lines = [f"{role}: {make_printable(identity)}" for role, identity in report.identities.items()]
    shot_noun = "ramps" if config.pulse.is_ramp else "pulses"
    if report.source_value is not None:
        lines.append(f"The source stands at {report.source_value:g}.")
    lines += [f"Verified: {phrase}." for phrase in report.verified]
    lines += [f"Not verified: {phrase}." for phrase in report.unverified]
    if report.stage_cost is not None:
        stage_cost_text = _format_rounded(report.stage_cost)
        equivalent_pulses = report.stage_cost / config.pulse.period
        lines.append(
            f"Stage cost: {stage_cost_text} for two changes of height, "
            f"or {equivalent_pulses:,.0f} {shot_noun}."
        )
        setting_time_text = _format_rounded(report.setting_time or 0.0)
        lines.append(
            f'For a study of this bench, set simulator.setting_time = "{setting_time_text}".'
        )
    if report.upload_time:
        lines.append(f"A ramp's new waveform takes {_format_rounded(report.upload_time)} more.")
    if report.dead_time:
        lines.append(f"Dead time: {_format_rounded(report.dead_time)} for each burst.")
    if report.lowest_height:
        lines.append(f"The lowest height is {format_quantity(report.lowest_height, 'V')}.")
    if report.predicted_time is not None:
        lines.append(f"The run should take about {format_duration(report.predicted_time)}.")
    for counts in report.shots:
        height = format_quantity(counts.polarity * counts.height, "V")
        preposition = "Up to" if config.pulse.is_ramp else "At"
        median_text = (
            f", at about {_format_rounded(counts.polarity * counts.median, 'V', 3)}"
            if counts.median
            else ""
        )
        lines.append(
            f"{preposition} {height}, {counts.switches} of {counts.pulses} "
            f"{shot_noun} switched{median_text}."
        )
    for traces in report.traces:
        lines += _format_traces(traces)
    if report.traces and (figure_path := report.traces[0].figure):
        lines.append(f"The traces are drawn in {make_printable(figure_path)}.")
    if report.heating:
        lines += _format_heating(report.heating)
    lines += [
        f"Warning ({warning.code}): {make_printable(warning.message)}"
        for warning in report.warnings
    ]
    lines += [f"PROBLEM: {make_printable(problem)}" for problem in report.problems]
    if report.ok:
        has_fired = report.shots or report.heating
        fire_advice = "" if has_fired else f" Nothing was fired; {fire_option} tests the wiring."
        summary_prefix = (
            "Heed the warnings above. The" if report.warnings else "No problem found, and the"
        )
        lines.append(f"{summary_prefix} output is off.{fire_advice}")
    return "\n".join(lines)


def _format_traces(traces: TraceReport) -> list[str]:
    def format_frequency(probability: float | None) -> str:
        if not probability or probability < 1e-9:
            return "in fewer than one of a billion shots"
        if probability > 0.01:
            return f"in {100 * probability:.0f} % of the shots"
        return f"in one of about {float(f'{1 / probability:.1g}'):,.0f} shots"

    lines = [
        f"The {'negative shots' if traces.polarity < 0 else 'shots'} rest at "
        f"{_format_rounded(traces.baseline, 'V')}, "
        f"with noise of {_format_rounded(traces.noise, 'V')} rms. "
        f"At the present threshold, that makes a false switch "
        f"{format_frequency(traces.false_chance)}."
    ]
    if traces.signal and traces.proposed_threshold:
        rise_time_text = _format_rounded(traces.rise_time or traces.interval)
        lines += [
            f"Their signal is {_format_rounded(traces.signal, 'V')}, and rises in "
            f"{'about' if traces.rise_time else 'one sample of'} {rise_time_text}.",
            f'Proposed: counter.threshold = "{_format_rounded(traces.proposed_threshold, "V")}", '
            f"with a false switch {format_frequency(traces.proposed_false_chance)}.",
        ]
    return lines


def _format_heating(heating: HeatingReport) -> list[str]:
    reference_text = format_quantity(heating.reference_period, "s")
    lines = [f"Heating in widths of the curve, against a period of {reference_text}:"]
    for measurement in heating.periods:
        heating_text = format_quantity(measurement.heating, "", measurement.heating_error)
        lines.append(f"{format_quantity(measurement.period, 's'):>12}  {heating_text:>14}")
    if not (safe_period := heating.shortest_safe_period):
        return [*lines, "No period was found safe."]
    return [
        *lines,
        f"The shortest period found safe is {format_quantity(safe_period, 's')}: "
        "its heating is below "
        f"{heating.most_heating:.2f} widths.",
    ]


def _format_rounded(value: float, unit: str = "s", digits: int = 2) -> str:
    """Format `value` with `unit`, rounded to `digits` significant digits."""
    return format_quantity(float(f"{value:.{digits}g}"), unit)
