"""Parses single lines as column titles, as units or as remarks on the columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import build_line_error, quote_text
from jjswitch.analysis.tables.titles import (
    UNIT,
    append_unit,
    count_roles,
    find_curve_titles,
    parse_title,
)

from .dialects import Line
from .text_cells import (
    SEPARATORS,
    WHITESPACE,
    get_comment_text,
    is_number_like,
    split_cells,
    trim_cells,
)

_UNIT_CELL = (
    rf"{UNIT}|[(\[](1|\D*)[)\]]|[-=]*|[#%]|[mµμ]?[KT]|[kMG]?Hz|dBm?"
    "|(?i:counts?|number|none|pulses|shots|switches|events|units?)"
)
REMARK_TITLE = re.compile(r"(?i)(comment|note|remark)s?")


@dataclass(frozen=True)
class Header:
    line: int
    text: str
    titles: list[str]
    role_count: int
    in_comment: bool
    is_last_cell_optional: bool = False
    """Whether rows may lack a cell under the last title."""

    def align_titles(self, rows: Sequence[list[str]]) -> list[str] | None:
        """Return a title for each column, or None if no row has a matching number of cells."""
        column_count = len(self.titles)
        if any(
            len(trim_cells(cells)) <= column_count <= len(cells) + self.is_last_cell_optional
            for cells in rows
        ):
            return self.titles
        # R writes no title over its row numbers.
        if all(
            len(cell_text) == column_count + 1 and cell_text[0].strip() == str(i)
            for i, cell_text in enumerate(rows, 1)
        ):
            return ["", *self.titles]
        return None


def parse_header_candidates(line: Line, options: Options) -> list[Header]:
    """Return each valid split of a line into titles, with any separator."""
    number, text = line
    comment = get_comment_text(text)
    title_text = (
        text if comment is None else re.sub(r"(?i)^\s*(columns?|fields)\s*[:=]", "", comment)
    )
    if not re.search(r"[^\W\d_]", title_text):
        return []
    splits = [split_cells(title_text, separator) for separator in SEPARATORS[:-1]]
    splits.append(re.split(r"\s{2,}|\t", title_text.strip()))
    # Between single spaces, a unit in brackets stays with its name, and so does a "not".
    words = re.findall(
        r'"([^"]*)"|((?:[Nn]ot )?[^\s(\[]+(?:\s?[(\[][^()\[\]]*[)\]])?|\S+)', title_text
    )
    splits.append([quoted or unquoted for quoted, unquoted in words])
    candidates = []
    for cells in splits:
        titles = trim_cells(cells)
        numeric_title_count = sum(
            bool(re.match(r"[-+.]?\d", title)) or is_number_like(title) for title in titles
        )
        if numeric_title_count and (curves := find_curve_titles(titles)):
            numeric_title_count -= sum(
                bool(re.match(r"[-+.]?\d", titles[i])) for i in curves.labels
            )
        if len(titles) < options.min_column_count or numeric_title_count > 2:
            continue
        if len(titles) == 1 and re.search(r"[,;|\t]", titles[0]) and not parse_title(title_text)[1]:
            continue
        role_count = count_roles(titles, options)
        # When split at single spaces, an extra word may belong to the previous title.
        has_extra_title = (
            cells is not splits[-1] and role_count == count_roles(titles[:-1], options) == 3
        )
        is_last_cell_optional = len(titles) > 1 and (
            has_extra_title or bool(REMARK_TITLE.fullmatch(titles[-1]))
        )
        if numeric_title_count < max(role_count, 1):
            candidates.append(
                Header(number, text, titles, role_count, comment is not None, is_last_cell_optional)
            )
    return candidates


def is_header(line: str, options: Options, column_count: int) -> bool:
    """Whether the line is a header. A comment must also have `column_count` titles."""
    return any(
        header.role_count >= options.min_column_count
        and (len(header.titles) == column_count or not header.in_comment)
        and (header.role_count > 1 or column_count > 1 or not header.in_comment)
        for header in parse_header_candidates((0, line), options)
    )


def parse_unit_row(
    line: str, separator: str, column_count: int, *, under_titles: bool
) -> list[str] | None:
    """Return each column's unit, or None if the line is not a row of units.

    With `under_titles`, one recognised unit suffices.
    """
    comment = get_comment_text(line)
    cells = [cell.strip() for cell in split_cells(comment or line, separator)]
    units = [cell.strip("()[]-=") for cell in cells]
    allowed = _UNIT_CELL
    if any(re.fullmatch(UNIT, unit) for unit in units):
        # A 1 is the unit of a count, but only beside a real unit: "-,1,1" is a damaged row.
        allowed += "|1"
        if under_titles and comment is None and separator != WHITESPACE:
            allowed += r"|[^\W\d][\w./]{0,7}|arb\. ?u\w*\.?|°C|\w*(?i:unit)\w*"
            units += [""] * (column_count - len(units))  # empty cells at the end may be left off
    if len(trim_cells(cells)) <= column_count <= len(units) and all(
        re.fullmatch(allowed, cell_text) for cell_text in cells
    ):
        return [
            unit_text if unit_text != "1" and "unit" not in unit_text.casefold() else ""
            for unit_text in units[:column_count]
        ]
    return None


def is_label_row(line: str, separator: str) -> bool:
    """Whether a line under the titles holds only words, such as remarks on the columns."""
    cells = trim_cells(split_cells(line, separator))
    has_number = any(
        is_number_like(part) for cell_text in cells for part in re.split("[;\t]", cell_text)
    )
    is_prose = len(cells) > 3 and separator == WHITESPACE and not is_number_like(cells[0])
    has_words = re.search(r"[^\W\d_]{2}", line) is not None
    return has_words and (not has_number or (is_prose and sum(map(is_number_like, cells)) < 2))


def apply_unit_row(titles: list[str], units: list[str], line: int) -> list[str]:
    for title, unit in zip(titles, units, strict=True):
        if unit and parse_title(title)[1] not in ("", unit):
            raise build_line_error(
                line, f"the unit {quote_text(unit)} contradicts {quote_text(title)}. Remove one."
            )
    return list(map(append_unit, titles, units))
