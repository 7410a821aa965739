"""Decides which columns divide a table into curves, by fitting and comparing the parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from jjswitch.analysis.tables.curve_builder.labels import (
    Group,
    Labels,
    label_blocks,
    label_scans,
    split_groups,
)
from jjswitch.analysis.tables.rows import CountRows, Indices
from jjswitch.analysis.tables.schema import Kind
from jjswitch.records.errors import InputError

from .curve_comparison import (
    Difference,
    compare_locations,
    compare_switch_fractions,
    locate_midpoint,
)
from .label_traits import (
    describe_labels,
    format_by_value,
    is_incidental,
    is_narrow,
    is_repetition,
    is_setting,
    is_steady_thermometer,
)

_MAX_COMPARED_GROUPS, _MAX_COMPARED_PARTS = 8, 40  # only a sample is compared
_Item = TypeVar("_Item")


class _Comparison(NamedTuple):
    """How much the curves differ into which `labels` divide the rows."""

    labels: Labels
    difference: Difference
    is_regular: bool
    """Whether the parts are laid out alike, as a program's loop would leave them."""

    @property
    def separates_curves(self) -> bool:
        """Whether the column's values count as curves, given how much those curves differ."""
        labels, difference, is_regular = self
        if not (is_regular or labels.is_in_blocks):
            return is_setting(labels) and not is_narrow(labels) and difference > Difference.NONE
        if is_repetition(labels) or is_steady_thermometer(labels):
            return difference == Difference.LARGE
        if is_setting(labels):
            return is_regular or not is_narrow(labels) or difference > Difference.NONE
        return difference >= (Difference.SIGNIFICANT if is_regular else Difference.LARGE)


@dataclass(frozen=True)
class CurveFinder:
    rows: CountRows
    kind: Kind
    is_scanned: bool
    """Whether the heights were set one after another. Those of a list of ramps were not."""

    def split_by_columns(
        self, groups: list[Group], columns: Sequence[Labels], notes: list[str]
    ) -> tuple[list[Group], list[Labels]]:
        """Split the groups by each of `columns` that separates curves; also return those columns.

        Raises InputError if clearly different curves remain in one group.
        """
        # Settings come before readings that follow them, and outer loops before inner ones.
        candidates = sorted(
            columns, key=lambda labels: (is_incidental(labels), labels.change_count)
        )
        used_labels = []
        while True:
            comparisons = [
                comparison
                for labels in candidates
                if (comparison := self._compare_groups(groups, labels))
            ]
            selected = next(
                (comparison.labels for comparison in comparisons if comparison.separates_curves),
                None,
            )
            if selected is None:
                break
            used_labels.append(selected)
            groups, candidates = (
                split_groups(groups, selected),
                [
                    candidate_column
                    for candidate_column in candidates
                    if candidate_column is not selected
                ],
            )
        # A stable thermometer's last digit may correlate with the junction's drift.
        comparisons = [
            part_comparison
            for part_comparison in comparisons
            if part_comparison.labels.is_in_blocks
            or not is_steady_thermometer(part_comparison.labels)
        ]
        comparisons += self._compare_scans(groups)
        for labels, difference, _ in comparisons:
            if difference == Difference.LARGE:
                raise InputError(
                    f"it seems to hold several curves, because its {describe_labels(labels)} give "
                    "clearly different ones. Name the column that tells them apart with --by, or "
                    f"give --by {format_by_value(labels)}. If it is one curve that wandered, give "
                    "--by none."
                )
        if comparisons:
            labels = comparisons[0].labels
            notes.append(
                f"The {describe_labels(labels)} are read as one curve. "
                f"To fit each, give --by {format_by_value(labels)}."
            )
        return groups, used_labels

    def raise_if_drifting(self, groups: Sequence[Group], halves: Labels) -> None:
        """Raise InputError if the ramps of one group follow a reading that has no levels."""
        comparison = self._compare_groups(groups, halves)
        if comparison and comparison.difference == Difference.LARGE:
            raise halves.error or InputError(
                f"the heights follow the {describe_labels(halves)}, which fall into no distinct "
                "levels. Add a column with the value that was set. To fit one curve, give --by "
                "none."
            )

    def find_scans(self, groups: Sequence[Group]) -> Labels | None:
        """Return the blocks between empty lines or else the scans, if each holds a curve."""
        return next((comparison.labels for comparison in self._compare_scans(groups)), None)

    def _compare_scans(self, groups: Sequence[Group]) -> list[_Comparison]:
        rows = [group.rows for group in groups]
        scan_labels = [
            label_blocks(self.rows, rows),
            label_scans(self.rows, rows) if self.is_scanned else None,
        ]
        return [
            comparison
            for labels in scan_labels
            if labels and (comparison := self._compare_groups(groups, labels))
        ]

    def _compare_groups(self, groups: Sequence[Group], labels: Labels) -> _Comparison | None:
        """Compare the parts within each group. Return None if the parts are not curves."""
        if labels.is_in_blocks and self._changes_within_scans(labels):
            return None
        comparisons = [
            comparison
            for group in _sample_evenly(groups, _MAX_COMPARED_GROUPS)
            if (comparison := self._compare_parts(labels, labels.partition(group.rows)))
        ]
        if not comparisons:
            return None
        max_difference = max(comparison.difference for comparison in comparisons)
        return _Comparison(
            labels, max_difference, all(comparison.is_regular for comparison in comparisons)
        )

    def _compare_parts(self, labels: Labels, indices: Sequence[Indices]) -> _Comparison | None:
        if len(indices) < 2:
            return None
        parts = [self.rows.take(part) for part in _sample_evenly(indices, _MAX_COMPARED_PARTS)]
        complete_parts = parts[:-1] if parts[2:] else parts  # the last may have been interrupted
        first_heights = np.sort(parts[0].heights)
        is_grid = first_heights[0] < first_heights[-1] and all(
            np.array_equal(first_heights, np.sort(part.heights)) for part in complete_parts
        )
        is_ordered = labels.is_in_blocks or _is_periodic(indices[0]) or not self.is_scanned
        is_regular = is_grid or (is_ordered and len({len(part) for part in complete_parts}) == 1)
        # Two rows are enough for a fit, but more often they are just a stage of one measurement.
        min_row_count = 2 if is_setting(labels) else 3
        is_irregular = not (is_regular or labels.is_in_blocks)
        sizes = [len(np.unique(part.heights)) if is_irregular else len(part) for part in parts]
        locations = [
            locate_midpoint(part_rows, self.kind)
            for part_rows, size in zip(parts, sizes, strict=True)
            if size >= min_row_count
        ]
        # A width found from other heights differs if the link does not fit.
        max_difference = compare_locations(
            locations, compare_widths=is_grid or self.kind != "pulses"
        )
        if is_grid and self.kind == "pulses" and len(first_heights) >= min_row_count:
            same_height_parts = [
                part for part in parts if np.array_equal(first_heights, np.sort(part.heights))
            ]
            return _Comparison(
                labels, max(max_difference, compare_switch_fractions(same_height_parts)), is_regular
            )
        curve_count = sum(location.holds_curve for location in locations)
        min_curve_count = max(2, len(parts) * (3 / 4 if is_irregular else 1 / 3))
        return (
            _Comparison(labels, max_difference, is_regular)
            if curve_count >= min_curve_count
            else None
        )

    def _changes_within_scans(self, labels: Labels) -> bool:
        """Whether the label mostly changes in the middle of a scan, as a drifting reading does."""
        boundaries = np.flatnonzero(np.diff(labels.codes))
        boundaries = boundaries[(boundaries > 0) & (boundaries < len(self.rows) - 2)]
        if not (len(boundaries) and self._is_in_scans):
            return False
        before, across, after = (np.diff(self.rows.heights)[boundaries + i] for i in (-1, 0, 1))
        is_smooth = np.abs(across - before) + np.abs(across - after) < np.abs(across)
        return bool(is_smooth.mean() >= 0.5)

    @cached_property
    def _is_in_scans(self) -> bool:
        return self.is_scanned and label_scans(self.rows, [np.arange(len(self.rows))]) is not None


def _is_periodic(rows: Indices) -> bool:
    steps = np.diff(rows)
    return len(steps) > 3 and bool(np.mean(steps == np.median(steps)) > 0.8)


def _sample_evenly(items: Sequence[_Item], max_count: int) -> list[_Item]:
    """Return at most `max_count` evenly spaced items."""
    return [
        items[i] for i in np.linspace(0, len(items) - 1, min(max_count, len(items))).astype(int)
    ]
