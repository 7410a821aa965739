"""Parses the text of a table into columns, and accounts for every line."""

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import build_line_error, describe_rows, quote_text
from jjswitch.analysis.tables.titles import is_export
from jjswitch.records.errors import InputError

from .bulk_parser import parse_regular_body
from .columns import Column, TextColumn
from .dialects import PlainText, normalize_dialects
from .headers import is_header
from .raw_table import RawTable
from .text_cells import (
    count_numbers,
    get_comment_text,
    is_number_like,
    split_cells,
    split_lines,
    trim_cells,
)
from .text_layout import TextLayout, find_layout

_NumberedRow: TypeAlias = tuple[int, list[str]]

_BATCH_SIZE = 2000  # rows
_END_OF_DATA = re.compile(r"(?i)\W*end(.of.(data|file))?\W*")
_TOTAL_LABELS = {"total", "totals", "sum", "mean", "average"}


def parse_text_table(
    text: str, options: Options, notes: list[str], is_sheet: bool = False
) -> RawTable:
    """Return the columns. With `is_sheet`, cells have fixed columns, so rows may be any length."""
    plain_text = normalize_dialects(PlainText(text, "\t" if is_sheet else None))
    layout = find_layout(plain_text, options, notes)
    parser = _LineParser(plain_text.text, layout, options, is_sheet)
    rows = parser.iterate_rows()
    if (first_row := next(rows, None)) is None:
        raise InputError("the table has no rows.")
    first_line, first_cells = first_row
    body = plain_text.text.split("\n", first_line - 1)[-1]
    columns = parse_regular_body(body, first_line, first_cells, layout.separator, options.decimal)
    if columns is None:
        columns = _collect_columns(chain([first_row], rows), len(layout.titles))
    if parser.repeated_header_lines:
        notes.append(f"Skipped {describe_rows(parser.repeated_header_lines)} repeating the header.")
    if parser.commented_row_lines:
        commented_rows = describe_rows(parser.commented_row_lines)
        notes.append(f"Left out {commented_rows} of numbers marked as a comment.")
    columns = [
        replace(column, title=title or f"column {number}", decimal=options.decimal)
        for number, (title, column) in enumerate(zip(layout.titles, columns, strict=True), 1)
    ]
    return RawTable(layout.titles, columns, notes, layout.separator, plain_text.bin_anchor)


def _collect_columns(rows: Iterator[_NumberedRow], column_count: int) -> list[Column]:
    line_numbers = array("q")
    column_parts: list[list[str]] = [[] for _ in range(column_count)]
    while True:
        batch: list[str] = []  # flat, because a list for each row slows the garbage collector
        for line_number, cells in islice(rows, _BATCH_SIZE):
            line_numbers.append(line_number)
            batch += cells
        if not batch:
            break
        for index, parts in enumerate(column_parts):
            parts.append("\n".join(map(str.strip, batch[index::column_count])))
    lines = np.array(line_numbers, np.int64)
    return [TextColumn("\n".join(parts), lines=lines) for parts in column_parts]


class _LineParser:
    """Classifies each line of the body as a row, a line to skip or an error."""

    def __init__(self, text: str, layout: TextLayout, options: Options, is_sheet: bool) -> None:
        self.layout, self.options, self.is_sheet = layout, options, is_sheet
        self.column_count = len(layout.titles)
        self.numbered_lines = islice(enumerate(split_lines(text), 1), layout.start_line - 1, None)
        self.header_lines = {line.strip().casefold() for line in layout.header_lines}
        self.repeated_header_lines: list[int] = []
        self.commented_row_lines: list[int] = []

    def iterate_rows(self) -> Iterator[_NumberedRow]:
        separator, column_count = self.layout.separator, self.column_count
        for line_number, line in self.numbered_lines:
            starts_with_number = line.lstrip(' \t"-')[:1].isdigit()
            if not starts_with_number and (comment := get_comment_text(line)) is not None:
                self._handle_comment(line_number, line, comment)
                continue
            cells = (
                self._split_quoted(line_number, line)
                if '"' in line
                else split_cells(line, separator)
            )
            if self.is_sheet or (
                self.layout.is_last_cell_optional and len(cells) == column_count - 1
            ):
                cells = (cells + [""] * column_count)[:column_count]
            if starts_with_number and len(cells) == column_count and cells[0][-1:].isdigit():
                yield line_number, cells
            elif self._is_data_row(line_number, line, cells):
                yield line_number, cells[:column_count]

    def _handle_comment(self, line_number: int, line: str, comment: str) -> None:
        cells = split_cells(comment, self.layout.separator)
        has_plausible_cell_count = (
            max(self.column_count - 1, 1) <= len(cells) <= 3 * self.column_count
        )
        if has_plausible_cell_count and count_numbers(cells) >= min(self.column_count, 2):
            self.commented_row_lines.append(line_number)
        elif line.strip().casefold() not in self.header_lines:
            self._raise_if_header(line_number, line)

    def _split_quoted(self, line_number: int, line: str) -> list[str]:
        """Return the cells of a row whose quoted cells may continue on the following lines."""
        separator = self.layout.separator
        continuation_lines: list[str] = []

        def iterate_following_lines() -> Iterator[str]:
            for _, next_line in self.numbered_lines:
                continuation_lines.append(next_line)
                yield next_line

        try:
            cells = split_cells(line, separator, iterate_following_lines())
        except csv.Error:
            problem = f"the quotes in {quote_text(line)} do not pair up."
            raise build_line_error(line_number, problem) from None
        if not continuation_lines:
            return cells
        # Two unmatched quotes would hide the rows between them. An export's quoting is valid.
        if not is_export(self.layout.titles) and any(
            count_numbers(split_cells(next_line, separator)) >= self.options.min_column_count
            for next_line in continuation_lines
        ):
            problem = f"a quote in {quote_text(line)} is not closed on that line."
            raise build_line_error(line_number, problem)
        return [cell.replace("\n", " ") for cell in cells]

    def _is_data_row(self, line_number: int, line: str, cells: list[str]) -> bool:
        """Return False for a line to skip. Raises InputError for an invalid line."""
        trimmed_cells = trim_cells(cells)
        if not trimmed_cells:
            # In a single column, programs write an empty cell as a pair of quotes.
            return self.column_count == 1 and '"' in line
        if trimmed_cells[0] in self.layout.preamble_keys or _END_OF_DATA.fullmatch(line):
            return False
        if line.strip().casefold() in self.header_lines:
            self.repeated_header_lines.append(line_number)
            return False
        if trimmed_cells[0].casefold().rstrip(":") in _TOTAL_LABELS:
            raise build_line_error(
                line_number, f"{quote_text(line)} is a row of totals. Remove it."
            )
        if not len(trimmed_cells) <= self.column_count <= len(cells):
            self._raise_if_header(line_number, line)
            raise build_line_error(
                line_number,
                f"the table has {self.column_count} columns, but {quote_text(line)} has "
                f"{len(trimmed_cells)}. Correct it, or put # in front of the line to leave it out.",
            )
        if not any(map(is_number_like, reversed(trimmed_cells))):
            self._raise_if_header(line_number, line)
        return True

    def _raise_if_header(self, line_number: int, line: str) -> None:
        if is_header(line, self.options, self.column_count):
            raise build_line_error(
                line_number,
                f"{quote_text(line)} is a header that differs from the table above it. "
                "Put each table in a file of its own.",
            )
