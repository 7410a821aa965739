"""The inputs of a replay, which refits a stored or exported run as the run itself fitted it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import Any, Self, TypeAlias

from jjswitch.design import Burst
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.planning.protocol import Report, Restart
from jjswitch.design.planning.sweep.replay import RecordedCurve, load_plan, replay_run
from jjswitch.records.models import RUN_ONLY_CODES, Caution, Record
from jjswitch.records.store import BurstRow, PointRow

from .curve_set import get_polarity_sign


class ReplaySettings(Record):
    """What a replay needs of one point, besides its coordinates and its bursts."""

    point: int
    plan: dict[str, Any]
    sign: int
    skipped_burst_count: int
    """The number of bursts of earlier attempts, which precede those that the planner saw."""
    restarts: tuple[Restart, ...]
    has_ended: bool
    is_width_borrowed: bool
    heated_burst_count: int = 0
    """The number of the attempt's bursts that precede those at the fitted period."""
    heating: HeatingResult | None = None
    paired_midpoint_error: float | None = None
    run_only_warnings: tuple[Caution, ...] = ()

    @classmethod
    def from_row(cls, row: PointRow, bursts: Sequence[BurstRow]) -> Self:
        """`bursts` are those of all the point's attempts."""
        point, plan = row.point, dict(row.plan or {})
        attempt_bursts = [burst for burst in bursts if burst.number >= row.first_burst]
        heated_burst_count = 0
        if point.heating and point.heating.is_period_lengthened:
            heated_bursts = takewhile(
                lambda burst: burst.kind == "check" or burst.period != plan["period"],
                attempt_bursts,
            )
            heated_burst_count = len(list(heated_bursts))
        return cls(
            point=point.point,
            plan=plan,
            sign=get_polarity_sign(point),
            skipped_burst_count=len(bursts) - len(attempt_bursts),
            heated_burst_count=heated_burst_count,
            heating=point.heating,
            paired_midpoint_error=point.paired_midpoint_error,
            run_only_warnings=tuple(
                warning for warning in point.warnings if warning.code in RUN_ONLY_CODES
            ),
            restarts=row.restarts,
            has_ended=point.outcome in ("completed", "failed"),
            is_width_borrowed=bool(point.estimate and point.estimate.width_borrowed),
        )

    def find_missing_warnings(self, report: Report) -> list[Caution]:
        """Return the `run_only_warnings` whose codes `report` lacks."""
        codes = {warning.code for warning in report.warnings}
        return [warning for warning in self.run_only_warnings if warning.code not in codes]


ReplayPoint: TypeAlias = tuple[ReplaySettings, Mapping[str, Any], Mapping[int, Burst]]
"""A point's settings, its coordinates, and all its bursts by their line or their number."""


class RunReplay:
    """Replays a run when the first report is requested. `read_points` yields the run's points."""

    def __init__(self, read_points: Callable[[], Iterable[ReplayPoint]]) -> None:
        self._read_points = read_points

    def get_report(self, point: int, row_keys: Iterable[int]) -> Report:
        """Return the report of `point`, in which `strays` are indices into `row_keys`.

        `row_keys` holds the line or the number of each burst that is shown with the result.
        """
        report = self._reports[point]
        outlier_indices = (index for index, key in enumerate(row_keys) if key in report.strays)
        return replace(report, strays=tuple(outlier_indices))

    @cached_property
    def _reports(self) -> dict[int, Report]:
        """The reports by point number. Their `strays` are the keys of the bursts."""
        burst_keys: dict[int, list[int]] = {}
        all_settings: list[ReplaySettings] = []

        def build_curve(point: ReplayPoint) -> RecordedCurve:
            settings, coordinates, bursts = point
            all_settings.append(settings)
            keys = burst_keys[settings.point] = list(bursts)[settings.skipped_burst_count :]
            return RecordedCurve(
                load_plan(settings.plan),
                {**coordinates, POLARITY: -1.0} if settings.sign < 0 else coordinates,
                [bursts[key] for key in keys],
                settings.restarts,
                settings.has_ended,
                settings.is_width_borrowed,
                settings.heated_burst_count,
                settings.heating,
            )

        reports = replay_run(map(build_curve, self._read_points()))
        return {
            settings.point: replace(
                report,
                warnings=(*report.warnings, *settings.find_missing_warnings(report)),
                strays=tuple(burst_keys[settings.point][index] for index in report.strays),
                paired_midpoint_error=settings.paired_midpoint_error,
            )
            for settings, report in zip(all_settings, reports, strict=True)
        }
