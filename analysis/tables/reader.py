"""Runs the reader's three stages on a file, or on columns in memory."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from jjswitch.analysis.curves.curve_data import CurveData
from jjswitch.analysis.options import Options

from .curve_builder import ExportedRun, build_curves, build_export_curves
from .flags import build_flags
from .formats import RawTable, read_file, read_in_memory_table
from .formats.files import prefix_errors
from .inference import has_height_column, infer_schema
from .own_results import raise_if_result_names
from .titles import is_export


@dataclass(frozen=True)
class ParsedTable:
    curves: list[CurveData]
    unit: str
    """The unit of the heights, as the file writes it; empty if unknown."""
    notes: list[str]
    """What was assumed or left out, for the user."""
    flags: list[str]
    """Command-line arguments that give the same curves; empty for an export of jjswitch."""
    run: ExportedRun | None = None
    """For an export of jjswitch, what it says about its run."""


def read_table(path: Path | str, options: Options | None = None) -> ParsedTable:
    """Read a text table, a workbook or a container, or raise InputError with the fix."""
    path, options = Path(path), options or Options()
    table = read_file(path, options, is_table=partial(has_height_column, options=options))
    with prefix_errors(path):
        return _parse_table(table, options)


def read_columns(columns: Any, options: Options | None = None) -> ParsedTable:
    """Read a dict of named columns, a DataFrame or an array, by the same rules as a file.

    Messages and each curve's `lines` count the rows from 1.
    """
    options = options or Options()
    raise_if_result_names(map(str, getattr(columns, "data_vars", ())), "dataset")
    return _parse_table(read_in_memory_table(columns, options), options)


def _parse_table(table: RawTable, options: Options) -> ParsedTable:
    notes = list(table.notes)
    if is_export(table.titles):
        curves, unit, run = build_export_curves(table, options, notes)
        return ParsedTable(curves, unit, notes, [], run)
    raise_if_result_names(table.titles, "table of points")
    inference = infer_schema(table, options)
    curves = build_curves(table, inference.schema, notes)
    notes = [*inference.role_notes, *notes, *inference.notes]
    flags = build_flags(inference.schema, table.titles, options)
    return ParsedTable(curves, inference.schema.unit, notes, flags)
