"""Converts arrays, dicts of arrays and DataFrames to a `RawTable`. Numbers stay arrays."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError

from .columns import Column, NumericColumn, TextColumn
from .decimal_marks import pad_ambiguous_decimals
from .raw_table import RawTable
from .text_cells import MAX_LINES

TitledArrays: TypeAlias = list[tuple[str, NDArray[Any]]]
_NULL_VALUES = ("None", "<NA>", "NaT")


def read_in_memory_table(source: Any, options: Options) -> RawTable:
    if options.sheet is not None or options.encoding is not None:
        raise InputError("--sheet and --encoding apply only to a file.")
    return build_array_table(_extract_arrays(source), options, [])


def build_array_table(arrays: TitledArrays, options: Options, notes: list[str]) -> RawTable:
    """Return a column for each array, with rows numbered from 1. A scalar fills every row."""
    for title, values in arrays:
        if sum(size > 1 for size in values.shape) > 1:
            raise InputError(
                f"{quote_text(title) if title else 'the array'} has the shape {values.shape}, "
                "but a column is one list of values."
            )
    row_count = max((values.size for _, values in arrays), default=0)
    if not row_count:
        raise InputError("the table has no rows.")
    if row_count > MAX_LINES:
        raise InputError(f"it is longer than the limit of {MAX_LINES:,} rows.")
    if any(values.size != row_count and values.ndim for _, values in arrays):
        lengths = ", ".join(
            f"{quote_text(array_title)} has {values.size:,}" for array_title, values in arrays[:20]
        )
        raise InputError(f"the columns differ in length: {lengths}.")
    metadata = {"lines": np.arange(1, row_count + 1), "row_noun": "row", "decimal": options.decimal}
    columns = [
        _build_column(
            np.broadcast_to(values.ravel(), row_count),
            title=title or f"column {number}",
            **metadata,
        )
        for number, (title, values) in enumerate(arrays, 1)
    ]
    return RawTable([title for title, _ in arrays], columns, notes)


def _extract_arrays(source: Any) -> TitledArrays:
    if hasattr(source, "to_frame"):  # a Series
        source = source.to_frame()
    if hasattr(source, "reset_index") and any(source.index.names):
        source = source.reset_index(allow_duplicates=True)
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        names = list(source) if isinstance(source, Mapping) else list(source.columns)
        columns = (
            [column_values for _, column_values in source.items()]
            if hasattr(source, "items")
            else list(source)
        )
        is_untitled = names == list(range(len(names)))  # pandas' default titles
        titles = ["" if is_untitled else " ".join(str(name).split()) for name in names]
        return list(zip(titles, map(_convert_to_array, columns), strict=True))
    array = _convert_to_array(source)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim == 2 and len(array) > 1:
        return [("", column) for column in array.T]
    return [("", array)]


def _convert_to_array(values: Any) -> NDArray[Any]:
    """Masked values become NaN, and dates and durations become seconds."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("its rows differ in length, so they make no table.") from None
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    if array.dtype.kind in "mM":
        start = array.min() if array.dtype.kind == "M" and array.size else np.timedelta64(0, "s")
        array = (array - start) / np.timedelta64(1, "s")
    return array


def _build_column(values: NDArray[Any], **metadata: Any) -> Column:
    if values.dtype.kind == "O":
        types = set(map(type, values)) - {type(None)}
        if bool not in types and all(issubclass(cell_type, Real) for cell_type in types):
            with suppress(OverflowError):
                values = values.astype(np.float64)
    if values.dtype.kind in "biuf":
        is_float = values.dtype.kind == "f"
        return NumericColumn(_widen_floats(values) if is_float else values.copy(), **metadata)
    decimal = metadata["decimal"] or "."
    return TextColumn("\n".join(_format_cell(value, decimal) for value in values), **metadata)


def _widen_floats(values: NDArray[Any]) -> Floats:
    """Return 64-bit floats. A narrower 0.1 becomes 0.1, and not 0.10000000149.

    Each value is rounded to the fewest decimal digits that convert back to the same narrow float.
    """
    exact: Floats = values.astype(np.float64)
    if values.dtype.itemsize >= 8:
        return exact
    widened = exact.copy()
    with np.errstate(all="ignore"):  # 0, NaN and inf give NaN here, and stay as they are
        exponents = np.floor(np.log10(np.abs(exact)))
        for digit_count in range(9, np.finfo(values.dtype).precision - 1, -1):
            scale = 10.0 ** (digit_count - 1 - exponents)
            rounded = np.round(exact * scale) / scale
            np.copyto(widened, rounded, where=rounded.astype(values.dtype) == values)
    return widened


def _format_cell(value: Any, decimal: str) -> str:
    """Return the text of a cell in a column that is not purely numeric."""
    if isinstance(value, float | np.floating):
        return pad_ambiguous_decimals(str(value)).replace(".", decimal)
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "nan" if text in _NULL_VALUES else " ".join(text.split())
