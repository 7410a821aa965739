"""Labels that divide a table's rows: the values of a column, or the number of the scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.tables.formats import Column, NumericColumn, RawTable, TextColumn
from jjswitch.analysis.tables.messages import build_line_error, quote_text
from jjswitch.analysis.tables.rows import Coordinates, CountRows, Indices
from jjswitch.analysis.tables.schema import GroupKey, Kind
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.errors import InputError

from .levels import average_levels

SCAN = "scan"
MAX_CURVES = 100_000
_SIGNS = {"1": 1, "+1": 1, "+": 1, "pos": 1, "-1": -1, "-": -1, "neg": -1}


@dataclass(frozen=True)
class Labels:
    title: str
    values: Sequence[float | str]
    codes: Indices
    """For each row, the index of its value."""
    error: InputError | None = None
    """Raised if the labels are used to split curves."""
    is_averaged: bool = False
    """Whether each value is the mean of noisy readings."""
    key: GroupKey = 0
    """Identifies these labels in `TableSchema.group_keys`."""

    @classmethod
    def from_numbers(cls, title: str, numbers: NDArray[np.float64]) -> Self:
        values, codes = np.unique(numbers + 0.0, return_inverse=True)  # + 0.0 turns -0 into 0
        return cls(title, values.tolist(), codes)

    @classmethod
    def from_column(cls, column: Column) -> Self:
        """The values are numbers if all cells are, and otherwise text."""
        is_polarity = column.title.casefold() == POLARITY
        if isinstance(column, NumericColumn) and column.values.dtype.kind != "b":
            numbers = column.to_numbers_or_nan()
            if is_polarity and (np.abs(numbers) == 1).all():
                return cls(POLARITY, [1, -1], (numbers < 0).astype(np.intp))
            if np.isfinite(numbers).all():
                return cls.from_numbers(column.title, numbers)._average_readings()
        code_by_cell: dict[str, int] = {}
        cells = column.to_text().get_keys()
        codes = np.fromiter(
            (code_by_cell.setdefault(cell_text, len(code_by_cell)) for cell_text in cells), np.intp
        )
        signs = [_SIGNS.get(cell.casefold()[:3], 0) for cell in code_by_cell]
        if is_polarity and all(signs):
            return cls(POLARITY, [1, -1], (np.array(signs) < 0).astype(np.intp)[codes])
        distinct = TextColumn.from_cells(list(code_by_cell), column.decimal)
        numbers = distinct.to_numbers_or_nan()
        if np.isfinite(numbers).all():
            return cls.from_numbers(column.title, numbers[codes])._average_readings()
        # Among numbers, a text label that only one row has is a typo.
        is_typo = distinct.find_missing() | (~np.isfinite(numbers) & (np.bincount(codes) == 1))
        error = None
        if is_typo.any() and np.isfinite(numbers).any():
            error = build_label_error(column, int(is_typo[codes].argmax()))
        return cls(column.title, list(code_by_cell), codes, error)

    def _average_readings(self) -> Self:
        """Average noisy readings into levels. Keep setpoints (in blocks or equally frequent)."""
        counts = np.bincount(self.codes)
        if counts.min() > 1 and (self.is_in_blocks or 2 * counts.min() >= counts.max()):
            return self
        if self.is_in_blocks and 2 * len(counts) <= len(self.codes):
            return self
        levels, codes = np.unique(
            average_levels(np.array(self.values)[self.codes]), return_inverse=True
        )
        is_averaged = len(levels) < len(self.values)
        return replace(self, values=(levels + 0.0).tolist(), codes=codes, is_averaged=is_averaged)

    @cached_property
    def change_count(self) -> int:
        return int(np.count_nonzero(np.diff(self.codes)))

    @cached_property
    def is_in_blocks(self) -> bool:
        """Whether each value has one contiguous run of rows, or else all runs are long."""
        run_lengths = np.diff(np.flatnonzero(np.diff(self.codes, prepend=-1)))
        if len(run_lengths) < len(self.values):
            return True
        return bool(run_lengths.min() >= max(3, run_lengths.max() / 4))

    def partition(self, rows: Indices) -> list[Indices]:
        """Split the row indices `rows` by their value."""
        codes = self.codes[rows]
        order = codes.argsort(kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)


def build_label_error(column: Column, row: int) -> InputError:
    problem = "is not a number, so the row belongs to no curve. Correct it."
    return replace(column, role=quote_text(column.title)).build_error(row, problem)


def label_blocks(rows: CountRows, groups: Sequence[Indices]) -> Labels | None:
    """Number the blocks separated by empty lines, comments or headers, within each group."""
    block_numbers = np.cumsum(np.diff(rows.lines, prepend=0) > 1)
    return _number_segments(
        "blocks",
        len(rows),
        groups,
        [np.flatnonzero(np.diff(block_numbers[block_group])) + 1 for block_group in groups],
    )


def label_scans(rows: CountRows, groups: Sequence[Indices]) -> Labels | None:
    """Number the scans within each group. A scan ends where the heights reset or reverse."""
    return _number_segments(
        "scans", len(rows), groups, [_find_scan_starts(rows.heights[group]) for group in groups]
    )


def _find_scan_starts(heights: NDArray[np.float64]) -> Indices:
    change_indices = np.flatnonzero(np.diff(heights))
    reversals = np.flatnonzero(np.diff(np.diff(heights)[change_indices] > 0)) + 1
    starts: list[int] = []
    if 2 * len(reversals) <= len(change_indices):  # otherwise the heights are unordered
        for reversal in reversals.tolist():
            if not starts or reversal > starts[-1] + 1:  # a reset causes two adjacent reversals
                starts.append(reversal)
    return change_indices[starts] + 1


def _number_segments(
    key: GroupKey, row_count: int, groups: Sequence[Indices], starts: Sequence[Indices]
) -> Labels | None:
    codes = np.zeros(row_count, np.intp)
    for group, group_starts in zip(groups, starts, strict=True):
        codes[group] = np.searchsorted(group_starts, np.arange(len(group)), "right")
    return Labels(SCAN, range(1, codes.max() + 2), codes, key=key) if codes.any() else None


class Group(NamedTuple):
    at: Coordinates
    rows: Indices


def split_groups(groups: Sequence[Group], labels: Labels) -> list[Group]:
    """Return a group for each label within each group, in the order of the file."""
    if labels.error:
        raise labels.error
    parts = [
        Group(group.at | {labels.title: labels.values[labels.codes[rows[0]]]}, rows)
        for group in groups
        for rows in labels.partition(group.rows)
    ]
    if len(parts) > MAX_CURVES:
        raise InputError(f"it holds more than the limit of {MAX_CURVES:,} curves.")
    return sorted(parts, key=lambda group: group.rows[0])


def label_by_flag(table: RawTable, roles: Mapping[str, int], index: int, flag_value: str) -> Labels:
    """Return the labels of the column `index`, which `--by flag_value` names."""
    if role := next((role for role in roles if roles[role] == index and role != "time"), None):
        raise InputError(
            f"--by {flag_value} names the {role} column, which cannot tell curves apart."
        )
    labels = Labels.from_column(table.columns[index])
    if 2 * len(labels.values) > len(labels.codes) > 1:
        raise InputError(
            f"--by {flag_value} has {len(labels.values):,} values in {len(labels.codes):,} rows, "
            "so they cannot each be a curve. Add a column with the value that was set, "
            f"or try --by {SCAN}."
        )
    return replace(labels, key=index)


def label_polarities(rows: CountRows, kind: Kind, row_noun: str) -> Labels:
    """Label each row by the sign of its height."""
    is_negative, has_no_height = rows.heights < 0, np.isnan(rows.heights)
    if kind == "pulses":
        if not (rows.heights > 0).any():
            is_negative[:] = True  # a row at 0 belongs to the only polarity
    elif is_negative[rows.switches > 0].all():
        is_negative |= has_no_height
    elif has_no_height.any():
        raise build_line_error(
            rows.lines[has_no_height][0],
            "this ramp has no height, so its polarity is unknown. Give the height at which it "
            "ended, and a column `switched`.",
            row_noun,
        )
    return Labels(POLARITY, [1, -1], is_negative.astype(np.intp))
