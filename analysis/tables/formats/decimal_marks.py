"""Detects the decimal mark of a table's text, and rejects ambiguous numbers such as 1,234."""

import re
from collections.abc import Sequence
from dataclasses import replace

from .columns import (
    DIGIT_GROUP_MARKS,
    Column,
    NumericColumn,
    TextColumn,
    build_grouped_digits_pattern,
)

# The values of `Column.role`, the quantity in a column, that are integer counts.
_COUNT_ROLES = ("pulses", "switches", "non-switches", "frequency")


def detect_decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """Return the decimal mark of `columns`. Raises InputError if it is mixed or ambiguous."""
    parsed_columns = [
        table_column
        for table_column in columns
        if isinstance(table_column, NumericColumn) and table_column.source
    ]
    has_text = any(isinstance(column, TextColumn) for column in columns)
    if not has_text and not any(
        _may_be_ambiguous(table_column, separator) for table_column in parsed_columns
    ):
        return next((column.source.decimal for column in parsed_columns if column.source), ".")
    text_columns = [
        table_column.to_text()
        for table_column in columns
        if table_column in parsed_columns or isinstance(table_column, TextColumn)
    ]
    return _detect_in_text(text_columns, separator)


def apply_decimal_mark(column: Column, decimal: str) -> Column:
    """Return the column as read with `decimal`, from its text if it was parsed with the other."""
    is_parsed_float = isinstance(column, NumericColumn) and column.values.dtype.kind == "f"
    source = column.source if is_parsed_float and isinstance(column, NumericColumn) else None
    return replace(
        column.to_text() if source and source.decimal != decimal else column, decimal=decimal
    )


def pad_ambiguous_decimals(number_text: str) -> str:
    """Return "1.2340" for "1.234", which could be read as a thousand. For cells among text."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", number_text)


def _may_be_ambiguous(column: NumericColumn, separator: str) -> bool:
    if column.values.dtype.kind != "f" or (separator == "," and column.role not in _COUNT_ROLES):
        return False
    return column.source is not None and column.source.may_be_ambiguous()


def _detect_in_text(columns: Sequence[TextColumn], separator: str) -> str:
    evidence: dict[str, tuple[TextColumn, int]] = {}  # a cell in which the mark must be decimal
    ambiguous_cells: list[tuple[str, TextColumn, int]] = []
    for column in columns:
        for mark in (mark for mark in ".," if mark in column.text):
            ambiguous = f"{build_grouped_digits_pattern(mark)}$"
            if column.role == "probability":  # which is never as large as a thousand
                ambiguous = "(?!)"
            decimal_number = rf"[-+−\d.,{DIGIT_GROUP_MARKS}]*[{mark}]\d+(?:[eE]\S+| ?%)?$"
            if (row_index := column.find_row(f"(?!{ambiguous}){decimal_number}")) is not None:
                evidence.setdefault(mark, (column, row_index))
            if (row_index := column.find_row(ambiguous)) is not None:
                ambiguous_cells.append((mark, column, row_index))
    if len(evidence) == 2:
        (first, first_index), (second, second_index) = sorted(
            evidence.values(), key=lambda cell: cell[1]
        )
        raise second.build_error(
            second_index,
            f"has another decimal mark than the {first.role} on {first.row_noun} "
            f"{first.lines[first_index]}. Use the same mark throughout.",
        )
    count_columns = [column for column in columns if column.role in _COUNT_ROLES]
    for mark, column, row_index in ambiguous_cells:
        # A fixed format writes 950.000 beside 1.000; only digit grouping writes a bare 950 there.
        if column.role in _COUNT_ROLES:
            is_decimal = mark in evidence and all(
                count_column.find_row(r"\d+$") is None for count_column in count_columns
            )
        elif evidence or mark == ",":
            is_decimal = mark in evidence
        else:
            is_decimal = separator == "," or (
                separator != ";" and column.find_row(r"-?\d+$") is None
            )
        if not is_decimal:
            raise column.build_error(
                row_index,
                f"is ambiguous: {mark!r} may mark decimals or thousands. "
                "Give the file's decimal mark with --decimal '.' or --decimal ','.",
            )
    return next(iter(evidence), ".")
