"""The result of reading any format: named columns, whose meaning is not yet known."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.tables.messages import describe_rows
from jjswitch.records.errors import InputError

from .columns import Column, Mask
from .decimal_marks import apply_decimal_mark, detect_decimal_mark


@dataclass(frozen=True)
class RawTable:
    titles: Sequence[str]
    """One for each column; all empty without a header."""
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    """What the format's reader skipped or assumed."""
    separator: str = "\t"
    scale_anchor: str | None = None
    """If the last column is an Igor wave's scale: "left", "centre" or "right" of each bin."""
    has_centred_bins: bool = False
    """Whether a container's bin edges were converted to centres."""

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def row_noun(self) -> str:
        return self.columns[0].row_noun

    def describe_rows(self, lines: NDArray[np.int64]) -> str:
        return describe_rows(lines, self.row_noun)

    def select_rows(self, mask: Mask) -> Self:
        return replace(self, columns=[column.select_rows(mask) for column in self.columns])

    def bind_columns(self, columns: Sequence[Column]) -> list[Column]:
        """Return `columns`, which have roles, with one decimal mark detected from all of them."""
        decimal = columns[0].decimal or detect_decimal_mark(columns, self.separator)
        return [apply_decimal_mark(column, decimal) for column in columns]

    def bind_roles(self, roles: Mapping[str, int]) -> dict[str, Column]:
        """Return the column of each role but "time", ready to be converted to numbers."""
        columns = [self.get_column(index, role) for role, index in roles.items() if role != "time"]
        return {column.role: column for column in self.bind_columns(columns)}

    def bind_time(self, roles: Mapping[str, int]) -> Column:
        """Return the time column. A logger's times may have a point beside decimal commas."""
        with suppress(InputError):
            return self.bind_columns([self.get_column(roles["time"], "time")])[0]
        columns = self.bind_columns([self.get_column(index, role) for role, index in roles.items()])
        return columns[list(roles).index("time")]

    def get_column(self, index: int, role: str) -> Column:
        return replace(self.columns[index], role=role)
