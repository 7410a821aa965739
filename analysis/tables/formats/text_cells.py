"""Splits text into lines, and lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from jjswitch.analysis.tables.messages import build_line_error

MAX_LINES = 10_000_000
MAX_LINE_LENGTH = 100_000
WHITESPACE = " "  # as a separator: any run of spaces and tabs
SEPARATORS = (";", "\t", "|", ",", WHITESPACE)

# A spreadsheet's #N/A or #DIV/0! in the first column marks a damaged row, not a comment.
_SPREADSHEET_ERROR = r'#[#A-Z][#A-Z/0]*[!?]?"?[,;\t]\s*"?[-+]?\d|#N/A|#[A-Z/0]+[!?](\s+[-+]?\d|$)'
_COMMENT_MARK = re.compile(rf'\s*"?(?!{_SPREADSHEET_ERROR})(#+|%+|//|```)')
_END_OF_LINE_COMMENT = re.compile(r" #\s.*")
_WORD = re.compile(r"[^ \t]+")
_NUMBER_LIKE = re.compile(
    r"(?i)[-+−]?(?:[.,]?\d[\d.,'\u2019\xa0\u202f]*(?:e[-+−]?\d+)?(?:\s?%)?|nan|inf)|true|false|yes|no"
)


def get_comment_text(line: str) -> str | None:
    """Return the text after the comment marker, or None if the line is not a comment."""
    mark = _COMMENT_MARK.match(line)
    return line[mark.end() :] if mark else None


def split_cells(
    line: str, separator: str, following_lines: Iterable[str] | None = None
) -> list[str]:
    """Return the cells of one row.

    With `following_lines`, a quoted cell may continue on them, and invalid quoting raises
    csv.Error. Without them, parsing is lenient, which suffices to detect the layout.
    """
    if '"' not in line:
        if "#" in line:
            line = _END_OF_LINE_COMMENT.sub("", line)
        if separator != WHITESPACE:
            return line.split(separator)
        # split() is quicker, but would also cut at a no-break space between thousands.
        return line.split() if line.isascii() else _WORD.findall(line)

    def iterate_lines() -> Iterator[str]:
        yield (
            line.replace("\t", " ").strip() if separator == WHITESPACE else line.rstrip(" ")
        ) + "\n"
        for next_line in following_lines or ():
            yield next_line + "\n"

    strict = following_lines is not None
    return next(
        csv.reader(iterate_lines(), delimiter=separator, skipinitialspace=True, strict=strict)
    )


def trim_cells(cells: list[str]) -> list[str]:
    """Return the cells without padding, and without trailing empty cells."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell.strip()) is not None


def count_numbers(cells: list[str]) -> int:
    return sum(map(is_number_like, cells))


def split_line_blocks(text: str) -> Iterator[list[str]]:
    """Yield the lines of `text` in lists of at most MAX_LINE_LENGTH characters in total."""
    start = 0
    while len(text) - start > MAX_LINE_LENGTH:
        end = text.rfind("\n", start, start + MAX_LINE_LENGTH + 1)
        if end < 0:
            raise build_line_error(
                text.count("\n", 0, start) + 1,
                f"it is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
                "Give each row of the table a line of its own.",
            )
        yield text[start:end].split("\n")
        start = end + 1
    yield text[start:].split("\n")


def split_lines(text: str) -> Iterator[str]:
    """Iterate over the lines of `text` without holding all of them in memory."""
    return chain.from_iterable(split_line_blocks(text))
