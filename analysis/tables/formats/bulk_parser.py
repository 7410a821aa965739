"""Parses a regular table body with np.loadtxt, without Python code for each line.

A body is regular if it has only data rows of equal length and empty lines. Otherwise, the caller
parses line by line, which also locates errors.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .columns import Column, NumericColumn, TextColumn, TextSource
from .text_cells import WHITESPACE, is_number_like, split_line_blocks


def parse_regular_body(
    body: str, first_line: int, first_row: Sequence[str], separator: str, decimal: str | None
) -> list[Column] | None:
    """Return untitled columns, or None if `body` is not regular.

    `body` begins with the line numbered `first_line`, whose cells `first_row` set the data types.
    `decimal` is the decimal mark, or None to detect it.
    """
    # loadtxt would split at a no-break space between thousands.
    if '"' in body or "#" in body or (separator == WHITESPACE and not body.isascii()):
        return None
    has_decimal_commas = separator != "," and "," in body and "." not in body
    mark = decimal or ("," if has_decimal_commas else ".")
    dtypes = [_choose_dtype(cell.strip()) for cell in first_row]
    if mark == "," and (not has_decimal_commas or "O" in dtypes):
        return None
    numeric_body = body.replace(",", ".") if mark == "," else body
    # A column may begin with integers and continue with fractions.
    float_dtypes = ["f8" if dtype == "i8" else dtype for dtype in dtypes]
    for candidate_dtypes in [dtypes] + [float_dtypes] * (float_dtypes != dtypes):
        try:
            lines, contents = _load_columns(numeric_body, first_line, candidate_dtypes, separator)
            break
        except (ValueError, DeprecationWarning):
            continue
    else:
        return None

    # In a cell such as 1.234, the mark may be a decimal mark or a thousands separator.
    may_be_ambiguous = cache(lambda: re.search(rf"\{mark}\d\d\d(?![\deE])", body) is not None)
    load_texts = cache(lambda: _load_columns(body, first_line, ["O"] * len(dtypes), separator)[1])

    def get_text_column(index: int) -> TextColumn:
        return TextColumn(str(load_texts()[index]), lines=lines)

    columns: list[Column] = []
    for index, content in enumerate(contents):
        if isinstance(content, str):
            columns.append(TextColumn(content, lines=lines))
        else:
            source = TextSource(partial(get_text_column, index), mark, may_be_ambiguous)
            columns.append(NumericColumn(content, source, lines=lines))
    # A line that does not begin with a digit may be a comment or a row of totals.
    if isinstance(columns[0], TextColumn) and columns[0].find_row(r"(?!\d)") is not None:
        return None
    return columns


def _choose_dtype(cell: str) -> str:
    if re.fullmatch(r"[-+]?\d{1,15}", cell):
        return "i8"
    return "f8" if is_number_like(cell) and not re.search("(?i)%|true|false|yes|no", cell) else "O"


def _load_columns(
    body: str, first_line: int, dtypes: Sequence[str], separator: str
) -> tuple[NDArray[np.int64], list[NDArray[Any] | str]]:
    """Return the line numbers, and each column as an array or as text with a cell on each line."""
    capacity, row_count = body.count("\n") + 1, 0
    line_numbers = np.empty(capacity, np.int64)
    contents: list[Any] = [[] if dtype == "O" else np.empty(capacity, dtype) for dtype in dtypes]
    row_dtype = np.dtype([(f"f{index}", dtype) for index, dtype in enumerate(dtypes)])
    for offsets, rows in _load_blocks(body, separator, dtype=row_dtype):
        block = slice(row_count, row_count + len(rows))
        line_numbers[block], row_count = first_line + offsets, block.stop
        for index, content in enumerate(contents):
            if isinstance(content, list):
                content.append("\n".join(map(str.strip, rows[f"f{index}"].tolist())))
            else:
                content[block] = rows[f"f{index}"]
    contents = [
        "\n".join(column_content)
        if isinstance(column_content, list)
        else column_content[:row_count]
        for column_content in contents
    ]
    return line_numbers[:row_count], contents


def _load_blocks(
    body: str, separator: str, dtype: np.dtype[Any]
) -> Iterator[tuple[NDArray[np.intp], NDArray[Any]]]:
    """Yield the rows block by block, with the offset of each row's line from the first line."""
    delimiter, line_count = None if separator == WHITESPACE else separator, 0
    for lines in split_line_blocks(body):
        if any(lines):
            # Before NumPy 2.3, loadtxt only warns when it truncates a fraction to an integer.
            with warnings.catch_warnings(action="error", category=DeprecationWarning):
                warnings.simplefilter("ignore", UserWarning)  # a block of only whitespace
                rows = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=1, dtype=dtype)
            offsets = np.arange(len(lines))
            if len(rows) < len(lines):
                offsets = np.flatnonzero(np.fromiter(map(len, map(str.strip, lines)), np.intp))
            if len(rows) != len(offsets):
                raise ValueError(f"{len(rows)} rows were parsed from {len(offsets)} lines")
            yield line_count + offsets, rows
        line_count += len(lines)
