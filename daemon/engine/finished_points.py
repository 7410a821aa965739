"""The points of a run that have ended, and the revisions that later points make to them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jjswitch.design.fitting.heating_correction import apply_heating
from jjswitch.design.fitting.result import get_fit_fields
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.planning.protocol import Report
from jjswitch.design.planning.sweep.discontinuity import DISCONTINUITY_CODE, DiscontinuityDetector
from jjswitch.records.asymmetry import UNPAIRED_WARNING, is_split_by_jump, pair_points
from jjswitch.records.models import Caution, Point
from jjswitch.records.store import PointRow

from .attempt import apply_report

# A discontinuity is judged again for two more points of each polarity, which lie within this many.
_MAX_REJUDGED_POINTS = 8


class FinishedPoints:
    """`rows` holds the points in order. Each method returns the rows that it has changed."""

    def __init__(self) -> None:
        self.rows: list[PointRow] = []
        self._burst_numbers: list[Sequence[int]] = []
        self._discontinuities = DiscontinuityDetector()

    def restore_row(self, row: PointRow, burst_numbers: Sequence[int]) -> dict[int, Caution | None]:
        """Append `row` without revising any, and return the verdicts on discontinuities."""
        self.rows.append(row)
        self._burst_numbers.append(burst_numbers)
        point = row.point
        if point.outcome != "completed" or not point.estimate or math.isnan(point.midpoint):
            return {}
        return self._discontinuities.add_point(point.point, point.at, point.estimate)

    def add_row(
        self,
        row: PointRow,
        burst_numbers: Sequence[int],
        reports: Mapping[int, Report],
        heating_results: Mapping[int, HeatingResult],
    ) -> list[PointRow]:
        """Append `row`, and apply the new `reports` and `heating_results`, by point number."""
        verdicts = self.restore_row(row, burst_numbers)
        changed_numbers = {row.point.point, *reports, *heating_results}
        for number, report in reports.items():
            self.rows[number] = apply_report(self.rows[number], report, self._burst_numbers[number])
        for number, heating_result in heating_results.items():
            analysis = apply_heating(self.rows[number].point.to_analysis(), heating_result)
            self._update_point(number, get_fit_fields(analysis))
        for number, warning in verdicts.items():
            if self._set_warning(number, DISCONTINUITY_CODE, warning):
                changed_numbers.add(number)
        for pair in pair_points(row.point for row in self.rows[-_MAX_REJUDGED_POINTS:]):
            warning = UNPAIRED_WARNING if is_split_by_jump(*pair) else None
            for point in pair:
                if self._set_warning(point.point, UNPAIRED_WARNING.code, warning):
                    changed_numbers.add(point.point)
        return [self.rows[number] for number in sorted(changed_numbers)]

    def _set_warning(self, number: int, code: str, warning: Caution | None) -> bool:
        """Add or remove the warning `code` of a point, and return whether that changed it."""
        warnings = self.rows[number].point.warnings
        other_warnings = [other for other in warnings if other.code != code]
        if bool(warning) == (len(other_warnings) < len(warnings)):
            return False
        self._update_point(number, {"warnings": [*other_warnings, *filter(None, [warning])]})
        return True

    def _update_point(self, number: int, fields: Mapping[str, Any]) -> None:
        row = self.rows[number]
        self.rows[number] = row._replace(point=Point(**row.point.__dict__ | dict(fields)))
