"""One attempt to measure one point, and the conversion between its report and its stored row.

A point is one switching curve of a run, and a burst is a series of shots at one height. A planner
indexes its bursts from 0, and the store numbers them through the run. `burst_numbers` maps one
to the other.
"""

import time
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jjswitch.daemon.config import SweepSetpoint
from jjswitch.design.fitting.heating_correction import apply_heating
from jjswitch.design.fitting.result import get_fit_fields
from jjswitch.design.planning.period_planner import PeriodPlanner
from jjswitch.design.planning.protocol import Report
from jjswitch.design.planning.sweep.replay import dump_plan
from jjswitch.records.models import RUN_ONLY_CODES, Caution, Outcome, Point
from jjswitch.records.pulse import Pulse
from jjswitch.records.store import BurstRow, FitRange, PointRow

_TRACE_WARNING_CODE = "traces"


@dataclass
class Attempt:
    """A point gets a new attempt if a source left its setpoint during the measurement."""

    point_index: int
    """The index of the point in its run."""
    setpoint: SweepSetpoint
    planner: PeriodPlanner
    first_burst: int
    """The point's bursts with smaller numbers belong to earlier attempts."""
    first_burst_row: BurstRow | None = None
    """None until the first burst has been fired."""
    job: Mapping[str, Any] | None = None
    """The config tables that a meter was given for this point."""
    trace_warning: str = ""
    """The detector's latest warning about its voltage traces."""

    actual_pulse: Pulse | None = None
    """The generator's actual pulse at the measuring period."""
    burst_numbers: list[int] = field(default_factory=list)
    pulse_count: int = 0
    stage_count: int = 0
    """The point's totals, which include its earlier attempts."""
    planner_stage: int = 0
    """The planner's number of the latest burst's stage."""
    paired_midpoint_error: float | None = None

    def add_burst(self, row: BurstRow, new_stage_count: int) -> None:
        self.first_burst_row = self.first_burst_row or row
        self.burst_numbers.append(row.number)
        self.pulse_count += row.pulses
        self.stage_count += new_stage_count
        self.planner_stage += new_stage_count

    def restore_bursts(
        self, point_rows: Sequence[BurstRow], attempt_rows: Sequence[BurstRow]
    ) -> None:
        """Take over the stored bursts of the whole point, and those of this attempt."""
        self.pulse_count = sum(row.pulses for row in point_rows)
        self.stage_count = len({row.stage for row in point_rows})
        self.burst_numbers = [row.number for row in attempt_rows]
        if attempt_rows:
            self.first_burst_row, self.first_burst = attempt_rows[0], attempt_rows[0].number

    def build_row(
        self, outcome: Outcome, reason: str, elapsed: float, readings: dict[str, float]
    ) -> PointRow:
        """Return the point's current state, after `elapsed` seconds of the run."""
        planner, start_time, wall_time = self.planner, elapsed, time.time()
        if burst := self.first_burst_row:
            pulsing_time = burst.pulses * (burst.period or self.setpoint.pulse.period)
            start_time = burst.time + pulsing_time / 2 - burst.duration - burst.waited
            start_time = round(start_time, 9) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
            wall_time = burst.wall_time
        trace_warning = self.trace_warning
        point = Point(
            point=self.point_index,
            value=self.setpoint.value,
            at=self.setpoint.at,
            outcome=outcome,
            reason=reason,
            estimate=None,
            warnings=[Caution(code=_TRACE_WARNING_CODE, message=trace_warning)]
            if trace_warning
            else [],
            began=start_time,
            wall_time=wall_time,
            instrument_time=elapsed - start_time,
            searched=planner.progress.searched,
            pulse=self.actual_pulse or self.setpoint.pulse,
            read=readings,
            pulses=self.pulse_count,
            stages=self.stage_count,
            paired_midpoint_error=self.paired_midpoint_error,
        )
        unfitted_row = PointRow(
            point,
            FitRange(),
            self.first_burst,
            tuple(planner.restarts),
            self.job,
            dump_plan(planner.plan),
        )
        report = planner.report
        row = apply_report(unfitted_row, report, self.burst_numbers)
        if outcome == "running" and report.estimate and report.fitted.stop == len(planner.bursts):
            return row._replace(fitted=row.fitted._replace(stop=None))  # Later bursts count too.
        return row


def apply_report(row: PointRow, report: Report, burst_numbers: Sequence[int]) -> PointRow:
    """Return `row` with the fit of `report`, and the numbers of the bursts that it used."""
    report = apply_heating(report, row.point.heating)
    report = replace(report, paired_midpoint_error=row.point.paired_midpoint_error)
    new_codes = {warning.code for warning in report.warnings}
    kept_warnings = [
        warning for warning in row.point.warnings if warning.code in RUN_ONLY_CODES - new_codes
    ]
    fit_fields = get_fit_fields(report, warnings=[*report.warnings, *kept_warnings])
    fitted = FitRange(row.first_burst)
    if report.estimate and (numbers := burst_numbers[report.fitted.start : report.fitted.stop]):
        outlier_numbers = frozenset(burst_numbers[outlier] for outlier in report.strays)
        fitted = FitRange(numbers[0], numbers[-1] + 1, outlier_numbers)
    return row._replace(point=Point(**row.point.__dict__ | fit_fields), fitted=fitted)


def get_trace_warnings(row: PointRow) -> list[Caution]:
    return [warning for warning in row.point.warnings if warning.code == _TRACE_WARNING_CODE]


def rebuild_report(row: PointRow, burst_numbers: Sequence[int]) -> Report:
    """Rebuild the planner's report from a stored point whose attempt has `burst_numbers`."""
    point, fitted = row.point, row.fitted
    stop = len(burst_numbers) if fitted.stop is None else bisect_left(burst_numbers, fitted.stop)
    return replace(
        point.to_analysis(),
        fitted=range(bisect_left(burst_numbers, fitted.first), stop)
        if point.estimate
        else range(0),
        strays=tuple(
            sorted(bisect_left(burst_numbers, number) for number in fitted.outlier_numbers)
        ),
    )
