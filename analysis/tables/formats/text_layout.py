"""Finds the separator, the header and the start of the data in the first lines of a plain table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import build_line_error, describe_rows, quote_text
from jjswitch.analysis.tables.titles import append_unit, count_roles, rank_title
from jjswitch.records.errors import InputError

from .dialects import HEAD_LINES, Line, PlainText
from .headers import (
    REMARK_TITLE,
    Header,
    apply_unit_row,
    is_header,
    is_label_row,
    parse_header_candidates,
    parse_unit_row,
)
from .text_cells import (
    SEPARATORS,
    WHITESPACE,
    count_numbers,
    get_comment_text,
    is_number_like,
    split_cells,
    trim_cells,
)

_SEPARATOR_SAMPLE_SIZE = 20  # the rows that decide the separator
_MAX_HEADER_ROWS = 12  # rows of titles, units and remarks
_MIN_NUMERIC_FRACTION = 0.7  # more than the fraction of numbers in a title such as "Range,200,300"


@dataclass(frozen=True)
class TextLayout:
    separator: str
    titles: list[str]  # one for each column; all empty without a header
    start_line: int  # every line from this one on belongs to the table
    header_lines: list[str]  # the lines that gave the titles, which joined files repeat
    is_last_cell_optional: bool = False  # whether a row may lack its last cell
    preamble_keys: frozenset[str] = frozenset()  # first cells of the preamble's lines


class _HeaderRank(NamedTuple):
    """A sort key, in order of priority. A header has one of the first three fields true."""

    names_the_columns: bool
    has_two_roles: bool
    fits_the_rows: bool
    comment_role_count: int
    """Only comments differ here: QCoDeS names the columns in one, and labels them in the next."""
    line: int
    role_count: int


class _SeparatorRank(NamedTuple):
    """A sort key, in order of priority."""

    gives_numbers: bool
    splits_the_rows: bool = False
    suits_a_header: bool = False
    equal_length_row_count: int = 0
    numeric_fraction: float = 0
    occurrences: int = 0


def find_layout(plain_text: PlainText, options: Options, notes: list[str]) -> TextLayout:
    """Return the layout, with what a preamble adds: its own lines, and perhaps the units."""
    notes += plain_text.notes
    layout = _LayoutDetector(plain_text, options).build_layout(plain_text.skipped_line_count, notes)
    titles, header_lines, keys = layout.titles, layout.header_lines, set()
    for line in plain_text.preamble:
        key, *units = (cell.strip() for cell in split_cells(line, layout.separator))
        if not re.match(r"(?i)(y.)?unit", key):
            keys.add(key)
            continue
        header_lines = [*header_lines, line]  # a segment in other units is not a repeated header
        # Programs write a default such as "Volts" for every channel, counts included.
        for index, unit in enumerate(units[: len(titles) - 1], 1):
            if rank_title(titles[index], "ramp height") is not None:
                titles = [*titles[:index], append_unit(titles[index], unit), *titles[index + 1 :]]
    return replace(
        layout, titles=titles, header_lines=header_lines, preamble_keys=frozenset(keys - {""})
    )


class _LayoutDetector:
    """Detects the layout from the first non-empty lines of a file.

    It finds the first valid data row, and then the best header above it. Every line under that
    header belongs to the table, so an invalid first row is never skipped as a title.
    """

    def __init__(self, plain_text: PlainText, options: Options) -> None:
        self.lines, self.options, self.min_column_count = (
            plain_text.get_head_lines(),
            options,
            options.min_column_count,
        )
        separators = [
            separator_option
            for separator_option in SEPARATORS
            if not (options.ramp and separator_option == options.decimal)
        ]
        separators = [plain_text.separator] if plain_text.separator else separators
        self.uncommented_lines = [line for line in self.lines if get_comment_text(line[1]) is None]
        self.first_data_line = self._find_first_data_line(separators)
        above = [line for line in self.lines if line[0] < self.first_data_line]
        self.headers = [
            header for line in above for header in parse_header_candidates(line, options)
        ]
        if plain_text.titles and plain_text.titles[0] < self.first_data_line:
            last, titles = plain_text.titles
            self.headers.append(Header(last, "", titles, count_roles(titles, options) or 1, True))
        self.sample = [
            line
            for line_number, line in self.uncommented_lines
            if line_number >= self.first_data_line
        ][:_SEPARATOR_SAMPLE_SIZE]
        self.separator = max(separators, key=self._rank_separator)
        if options.ramp and not any(self.separator in line for line in self.sample):
            self.separator = "\t"  # A single column has none, and ";" would hint at decimal commas.
        self.rows = [split_cells(line, self.separator) for line in self.sample]

    def build_layout(self, skipped_line_count: int, notes: list[str]) -> TextLayout:
        header = self._select_header()
        if header is None:
            return self._build_headerless_layout(skipped_line_count, notes)
        _report_skipped_lines(
            [line for line in self.uncommented_lines if line[0] < header.line], notes
        )
        titles = header.align_titles(self.rows) or header.titles
        is_short = all(len(cells) < len(titles) for cells in self.rows)
        is_last_cell_optional = header.is_last_cell_optional and bool(
            is_short or REMARK_TITLE.fullmatch(titles[-1])
        )
        start_line, header_lines = header.line + 1, [header.text]
        below = [line for line in self.lines if header.line < line[0] <= self.first_data_line]
        for number, line in below if header.text else []:
            is_comment = get_comment_text(line) is not None
            if is_comment and number > below[0][0]:
                continue
            if units := parse_unit_row(line, self.separator, len(titles), under_titles=True):
                notes.append(f"Took line {number}, {quote_text(line)}, as the units.")
                titles = apply_unit_row(titles, units, number)
            elif is_comment:
                if header.in_comment and is_header(line, self.options, len(titles)):
                    header_lines = [
                        *header_lines,
                        line,
                    ]  # the labels, under the program's own names
                continue
            elif (
                number < self.first_data_line and titles[1:] and is_label_row(line, self.separator)
            ):
                notes.append(f"Skipped line {number}, {quote_text(line)}, under the titles.")
            else:
                break
            start_line, header_lines = number + 1, [*header_lines, line]
        return TextLayout(self.separator, titles, start_line, header_lines, is_last_cell_optional)

    def _select_header(self) -> Header | None:
        headers = [
            header
            for header in self.headers
            if header.role_count >= 2
            or not self._is_units(header)
            or self._is_only_candidate(header)
        ]
        best = max(self._filter_headers_above_units(headers), key=self._rank_header, default=None)
        return best if best and any(self._rank_header(best)[:3]) else None

    def _filter_headers_above_units(self, headers: list[Header]) -> list[Header]:
        """Return the candidates directly above a row of units, or all if there is no such row."""
        above = [line for line in self.uncommented_lines if line[0] < self.first_data_line]
        for (previous, _), (number, line) in pairwise(above[-_MAX_HEADER_ROWS:]):
            titles = [
                candidate_header
                for candidate_header in headers
                if candidate_header.line == previous and candidate_header.align_titles(self.rows)
            ]
            if any(
                candidate_header.line == number and candidate_header.role_count >= 2
                for candidate_header in headers
            ):
                continue
            for header in titles:
                is_named = header.role_count >= self.min_column_count
                if parse_unit_row(line, self.separator, len(header.titles), under_titles=is_named):
                    return titles
        return headers

    def _is_units(self, header: Header) -> bool:
        column_count = len(header.titles)
        return bool(
            header.text
            and parse_unit_row(header.text, self.separator, column_count, under_titles=False)
        )

    def _is_only_candidate(self, header: Header) -> bool:
        """Whether it names a role and no other line could, as "counts" or "V" may."""
        return header.role_count >= self.min_column_count and all(
            candidate_header.line == header.line for candidate_header in self.headers
        )

    def _build_headerless_layout(self, skipped_line_count: int, notes: list[str]) -> TextLayout:
        column_count = mode(len(trim_cells(cells)) for cells in self.rows)
        # A line that may be a damaged row starts the table, where it will be refused.
        start_line = next(
            number
            for number, line in self.uncommented_lines
            if number == self.first_data_line or _may_be_row(line, self.separator, column_count)
        )
        above = [line for line in self.uncommented_lines if line[0] < start_line]
        _report_skipped_lines(above, notes)
        return TextLayout(
            self.separator,
            [""] * column_count,
            (above[-1][0] if above else skipped_line_count) + 1,
            [],
        )

    def _find_first_data_line(self, separators: Sequence[str]) -> int:
        """Return the first line that is mostly numeric, or has numbers and matches a header."""
        headers: list[Header] = []
        candidate_lines: list[tuple[bool, int]] = []
        for number, line in self.lines:
            if get_comment_text(line) is None:
                numeric_fractions = []
                for separator in separators:
                    cells = split_cells(line, separator)
                    if (numbers := count_numbers(cells)) < self.min_column_count:
                        continue
                    matching_headers = (
                        candidate_header
                        for candidate_header in headers
                        if separator in candidate_header.text + WHITESPACE
                        or candidate_header.in_comment
                    )
                    # With one number, a line may as well be prose, such as "Sample 3".
                    is_row = numbers > 1 or re.match(r'[\s"]*[-+.]?\d[^ ]*(,|;|\t|$| \d)', line)
                    if is_row and any(header.align_titles([cells]) for header in matching_headers):
                        return number
                    numeric_fractions.append(numbers / sum(map(bool, trim_cells(cells))))
                candidate_lines += [
                    (fraction < _MIN_NUMERIC_FRACTION, number) for fraction in numeric_fractions
                ]
                if (
                    max(numeric_fractions, default=0) > 0.9
                ):  # no title looks like this, so no header follows
                    break
            headers += [
                candidate_header
                for candidate_header in parse_header_candidates((number, line), self.options)
                if candidate_header.role_count >= self.min_column_count
            ]
        if candidate_lines:
            return min(candidate_lines)[1]
        # Without a valid row, start under the header, so that the error names that line.
        last = max((header.line for header in headers), default=None)
        for number, _ in self.uncommented_lines:
            if last is not None and number > last:
                return number
        if self.uncommented_lines and is_number_like(self.uncommented_lines[-1][1]):
            raise InputError("a list of the heights at which ramps switched needs --ramp.")
        raise InputError(
            f"found no rows of numbers (in the first {HEAD_LINES} lines). Expected a height, "
            "pulses and switches on each line, separated by commas, semicolons, tabs or spaces."
        )

    def _rank_header(self, header: Header) -> _HeaderRank:
        fits = header.align_titles(self.rows) is not None
        return _HeaderRank(
            names_the_columns=fits and header.role_count >= self.min_column_count,
            has_two_roles=header.role_count >= 2 and not header.in_comment,
            fits_the_rows=fits and (header.role_count > 0 or not header.in_comment),
            comment_role_count=header.role_count if header.in_comment else 3,
            line=header.line,
            role_count=header.role_count,
        )

    def _rank_separator(self, separator: str) -> _SeparatorRank:
        rows = [split_cells(line, separator) for line in self.sample]
        rows = [cells for cells in rows if count_numbers(cells) >= self.min_column_count]
        if not rows:
            separator_count = sum(
                line.count(separator) for line in self.sample if separator != WHITESPACE
            )
            return _SeparatorRank(gives_numbers=False, occurrences=separator_count)
        role_count = max(
            (
                candidate_header.role_count
                for candidate_header in self.headers
                if candidate_header.align_titles(rows)
            ),
            default=0,
        )
        column_counts = [len(cells) for cells in rows]
        # Commas and spaces also occur inside cells, so they win only by giving cleaner numbers.
        numeric_fraction = (
            sum(map(count_numbers, rows)) / sum(column_counts) if separator in ", " else 2
        )
        # "250,3" is one number or two. Only a header of one title makes it one.
        last = max(
            (
                candidate_header.line
                for candidate_header in self.headers
                if candidate_header.role_count
            ),
            default=0,
        )
        is_titled = any(
            candidate_header.line == last and separator in candidate_header.text
            for candidate_header in self.headers
        )
        is_split = max(column_counts) > 1 and (
            self.min_column_count > 1 or separator != "," or is_titled or not last
        )
        equal_length_row_count = max(map(column_counts.count, column_counts))
        return _SeparatorRank(
            True,
            is_split,
            role_count >= self.min_column_count,
            equal_length_row_count,
            numeric_fraction,
        )


def _may_be_row(line: str, separator: str, column_count: int) -> bool:
    cells = trim_cells(split_cells(line, separator))
    numbers = count_numbers(cells)
    return (
        re.match(r"\W*\d", line) is not None
        or 2 * numbers >= len(cells) + (separator == WHITESPACE)  # "Sample 3" is still a title
        or (len(cells) == column_count and re.search(r"\d|^\W+$", line) is not None)
    )


def _report_skipped_lines(skipped_lines: list[Line], notes: list[str]) -> None:
    """Add a note on the lines above the table. Raises InputError if one looks like data."""
    for number, line in skipped_lines:
        cells = re.findall(r'[^\s,;|"]+', line)
        if 2 * count_numbers(cells) > len(cells) and is_number_like(cells[0]) and cells[1:]:
            raise build_line_error(
                number,
                f"{quote_text(line)} looks like data, but stands above the header. "
                "Move it, or put # in front of it.",
            )
    if skipped_lines:
        skipped = describe_rows([number for number, _ in skipped_lines])
        notes.append(
            f"Skipped {skipped} above the table, beginning {quote_text(skipped_lines[0][1])}."
        )
