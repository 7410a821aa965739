"""Formats the parts of notes and error messages that refer to a table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jjswitch.records.errors import InputError

COLUMN_FLAGS_ADVICE = "Name the columns with --height, --pulses and --switches."


def build_line_error(line_number: int, problem: str, row_noun: str = "line") -> InputError:
    return InputError(f"{row_noun} {line_number}: {problem}")


def quote_text(text: str) -> str:
    """Return text from the file in quotes, truncated to 60 characters."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def describe_rows(line_numbers: Sequence[int] | NDArray[np.int64], row_noun: str = "line") -> str:
    """Return a phrase such as "2 rows (lines 4, 9)"."""
    listed = ", ".join(map(str, line_numbers[:5])) + (", ..." if len(line_numbers) > 5 else "")
    plural = "s" * (len(line_numbers) != 1)
    return f"{len(line_numbers)} row{plural} ({row_noun}{plural} {listed})"


def describe_columns(titles: Sequence[str]) -> str:
    """Return a sentence that lists the columns by number and title."""
    if not any(titles):
        return f"It has {len(titles)} column{'s' * (len(titles) != 1)}."
    listed = ", ".join(f"{i} {quote_text(title)}" for i, title in enumerate(titles[:20], 1))
    return f"The columns are {listed}."
