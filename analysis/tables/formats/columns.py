"""A table's column, stored as numbers or as text, with the line number of each row."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import compress, islice
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.tables.messages import build_line_error, quote_text
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError

from .text_cells import split_lines

Mask: TypeAlias = NDArray[np.bool_]

DIGIT_GROUP_MARKS = " \xa0\u2009\u202f'\u2019"  # these can only separate thousands
_OVERLOAD = 1e30  # instruments write 9.9E37 for an overload, and 9.91E37 for no reading
_BOOLEAN_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_OVERLOAD_TEXT = r"[\d.,]++e\+?0*([3-9]\d|[1-9]\d\d)|[1-9]\d{30}[\d.,]*"
_MISSING = re.compile(rf"|[-+−]?(nan|inf|{_OVERLOAD_TEXT})|n/?a|#n/a|none|null|--", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True, eq=False)
class Column(ABC):
    lines: NDArray[np.int64]
    title: str = ""
    """The header's title, or "column N" without one."""
    role: str = ""
    """What the column holds, such as "height"; empty until a schema assigns it."""
    row_noun: str = "line"
    """What messages call the numbers in `lines`: "line" for a file's text, otherwise "row"."""
    decimal: str | None = None
    """The decimal mark of the column's text, if it is known."""

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def to_numbers_or_nan(self) -> Floats:
        """Return the values, with NaN for each cell that is not a number."""

    @abstractmethod
    def to_text(self) -> "TextColumn": ...

    @abstractmethod
    def select_rows(self, mask: Mask) -> Self: ...

    @abstractmethod
    def take_first(self, row_count: int) -> Self: ...

    @abstractmethod
    def find_missing(self) -> Mask:
        """Return which cells are empty, NaN, infinite or an instrument's overload value."""

    @abstractmethod
    def is_binary(self) -> bool:
        """Whether every value is 0 or 1, or a word such as "True". NaN is allowed."""

    @abstractmethod
    def get_keys(self) -> Sequence[Hashable]:
        """Return a value for each cell that is equal for equal cells."""

    @abstractmethod
    def drop_minus_signs(self) -> Self: ...

    def count_distinct(self) -> int:
        return len(set(self.get_keys()))

    def is_last_missing(self) -> bool:
        return bool(self.find_missing()[-1])

    def is_last_empty(self) -> bool:
        return False

    def has_percent_signs(self) -> bool:
        return False

    def is_whole(self) -> bool:
        values = self.to_numbers()
        return bool((values == np.floor(values)).all())

    def to_numbers(self) -> Floats:
        """Return the values. Raises InputError at the first that is not a finite number."""
        values = self.to_numbers_or_nan()
        qualifier = " with a decimal comma" if self.decimal == "," else ""
        fix = "put # in front of the line to leave it out"
        fix = fix if self.row_noun == "line" else "leave the row out"
        problem = f"is not a finite number{qualifier}. Correct it, or {fix}."
        self.raise_if_any(~(np.abs(values) < _OVERLOAD), problem)
        return values

    def build_error(self, row_index: int, problem: str) -> InputError:
        cell = self.select_rows(np.arange(len(self)) == row_index).to_text().text
        subject = f"{quote_text(cell) if cell else 'the empty cell'} in the {self.role} column"
        return build_line_error(int(self.lines[row_index]), f"{subject} {problem}", self.row_noun)

    def raise_if_any(self, is_invalid: Mask, problem: str) -> None:
        if is_invalid.any():
            raise self.build_error(int(is_invalid.argmax()), problem)

    def get_metadata(self) -> dict[str, Any]:
        """Return the fields that all columns have, to construct one with other values."""
        return {field.name: getattr(self, field.name) for field in fields(Column)}


@dataclass(frozen=True, eq=False)
class TextColumn(Column):
    text: str
    """The cells joined by newlines, so that one regular expression searches all of them."""

    @classmethod
    def from_cells(cls, cells: Sequence[str], decimal: str | None = None) -> Self:
        return cls("\n".join(cells), lines=np.arange(len(cells)), decimal=decimal)

    def get_keys(self) -> list[str]:
        return self.text.split("\n")

    def drop_minus_signs(self) -> Self:
        return replace(self, text=self.text.replace("\n-", "\n").removeprefix("-"))

    def find_row(self, pattern: str) -> int | None:
        """Return the index of the first cell whose start matches `pattern`."""
        match = re.search(f"(?m)^{pattern}", self.text)
        return self.text.count("\n", 0, match.start()) if match else None

    def to_numbers_or_nan(self) -> Floats:
        return self._values

    def to_text(self) -> "TextColumn":
        return self

    def select_rows(self, mask: Mask) -> Self:
        if mask.all():
            return self
        text = "\n".join(compress(split_lines(self.text), mask.tolist()))
        return replace(self, text=text, lines=self.lines[mask])

    def take_first(self, row_count: int) -> Self:
        if row_count >= len(self):
            return self
        text = "\n".join(islice(split_lines(self.text), row_count))
        return replace(self, text=text, lines=self.lines[:row_count])

    def find_missing(self) -> Mask:
        if self.find_row(f"(?i:{_MISSING.pattern})$") is None:
            return np.zeros(len(self), bool)
        return np.fromiter(map(bool, map(_MISSING.fullmatch, split_lines(self.text))), bool)

    def is_binary(self) -> bool:
        binary_value = r"[01]([.,]0*)?(e[-+]?0+)?|" + "|".join(_BOOLEAN_WORDS)
        return self.find_row(rf"(?!(?i:{binary_value}|nan|)$)") is None

    def is_last_missing(self) -> bool:
        return bool(_MISSING.fullmatch(self.text, self.text.rfind("\n") + 1))

    def is_last_empty(self) -> bool:
        return self.text.endswith("\n")

    def has_percent_signs(self) -> bool:
        return "%" in self.text

    @cached_property
    def _values(self) -> Floats:
        """An unknown decimal mark is a comma if the column has commas and no point."""
        decimal = self.decimal or ("," if "," in self.text and "." not in self.text else ".")
        group_marks = DIGIT_GROUP_MARKS + ("," if decimal == "." else ".")
        text = self.text.replace("−", "-")
        if self.role == "probability":
            text = re.sub(r"(?m)[^\S\n]?%$", "", text)
        if any(mark in text for mark in group_marks):
            grouped = rf"(?m)^{build_grouped_digits_pattern(group_marks)}(?=[{decimal}]\d*$|$)"
            text = re.sub(grouped, lambda match: re.sub(r"[^-\d]", "", match.group()), text)
        # float() must not accept a point beside decimal commas, or Python's 1_000.
        text = text.replace(group_marks[-1], "?").replace("_", "?").replace(decimal, ".")
        try:
            return np.fromiter(map(float, split_lines(text)), np.float64)
        except ValueError:
            value_by_cell = {cell: self._parse_cell(cell) for cell in set(split_lines(text))}
            return np.fromiter(map(value_by_cell.get, split_lines(text)), np.float64)

    def _parse_cell(self, cell: str) -> float:
        if self.role in ("switches", "used") and cell.lower() in _BOOLEAN_WORDS:
            return _BOOLEAN_WORDS[cell.lower()]
        try:
            return float(cell)
        except ValueError:
            return np.nan


@dataclass(frozen=True)
class TextSource:
    """The text from which a numeric column was parsed in bulk."""

    load: Callable[[], TextColumn]
    decimal: str
    """The mark with which it was parsed."""
    may_be_ambiguous: Callable[[], bool]
    """Whether the file may have a cell such as 1.234, in which the mark may group thousands."""


@dataclass(frozen=True, eq=False)
class NumericColumn(Column):
    values: NDArray[Any]
    """Booleans, integers or 64-bit floats."""
    source: TextSource | None = None

    def to_numbers_or_nan(self) -> Floats:
        return self.values.astype(np.float64, copy=False)

    def to_text(self) -> TextColumn:
        """Return the file's own cells if there are any. Messages quote them."""
        if self.source:
            column = self.source.load()
            text = column.select_rows(np.isin(column.lines, self.lines)).text
        else:
            text = "\n".join(self.values.astype(str).tolist())
        return TextColumn(text, **self.get_metadata())

    def select_rows(self, mask: Mask) -> Self:
        if mask.all():
            return self
        return replace(self, values=self.values[mask], lines=self.lines[mask])

    def take_first(self, row_count: int) -> Self:
        return replace(self, values=self.values[:row_count], lines=self.lines[:row_count])

    def get_keys(self) -> list[float]:
        return list(np.nan_to_num(self.values, nan=np.inf).tolist())

    def drop_minus_signs(self) -> Self:
        return replace(self, values=np.abs(self.values), source=None)

    def find_missing(self) -> Mask:
        return ~(np.abs(self.to_numbers_or_nan()) < _OVERLOAD)

    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1) | np.isnan(self.values)).all())


def concatenate_columns(parts: Sequence[Column]) -> Column:
    """Return the rows of all parts, with the metadata of the first."""
    metadata = parts[0].get_metadata()
    metadata["lines"] = np.concatenate([part.lines for part in parts])
    numeric_parts = [part for part in parts if isinstance(part, NumericColumn)]
    # The result has no source, so cells that may be ambiguous must stay text to be checked.
    may_be_ambiguous = any(part.source and part.source.may_be_ambiguous() for part in numeric_parts)
    if len(numeric_parts) == len(parts) and not may_be_ambiguous:
        return NumericColumn(np.concatenate([part.values for part in numeric_parts]), **metadata)
    return TextColumn("\n".join(part.to_text().text for part in parts), **metadata)


def build_grouped_digits_pattern(marks: str) -> str:
    """Return a pattern for an integer such as 1,234, with one of `marks` between thousands."""
    return rf"[-+−]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
