"""Turns a sheet of an .xlsx workbook into text, with one line for each of its rows."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.records.errors import InputError
from jjswitch.records.extras import require_module

from .decimal_marks import pad_ambiguous_decimals
from .dialects import PlainText, normalize_dialects
from .text_layout import find_layout

TitlePredicate: TypeAlias = Callable[[list[str]], bool]

MAX_UNPACKED_BYTES = 100_000_000
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 1_048_576, 1000, 3_000_000
# Unlike the sheets, the styles and the shared text are held in memory whole.
MAX_OTHER_BYTES = 10_000_000
MAX_SHEETS = 100
_PREVIEW_ROWS = 200
_SAVE_AS_CSV = "Save the sheet as CSV, which may be larger."


def read_sheet_text(
    path: Path, options: Options, notes: list[str], is_table: TitlePredicate
) -> str:
    """Return a sheet as tab-separated text.

    Without --sheet, it is the only sheet whose column titles satisfy `is_table`.
    """
    require_module("openpyxl", "xlsx")
    from openpyxl import load_workbook

    try:
        _validate_archive_size(path)
        # openpyxl warns of styles that it does not know, and judges a path by its suffix.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            workbook = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(workbook):
                return "\n".join(
                    _iterate_lines(_select_sheet(workbook.worksheets, options, notes, is_table))
                )
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise InputError(
            f"it is not a valid .xlsx workbook ({quote_text(str(error))}). Save it again, or as "
            "CSV."
        ) from None


def _validate_archive_size(path: Path) -> None:
    """Check the sizes in the zip directory, which bound what zipfile unpacks."""
    if path.stat().st_size > MAX_UNPACKED_BYTES:
        raise InputError(f"it is larger than the limit of {_format_megabytes(MAX_UNPACKED_BYTES)}.")
    with zipfile.ZipFile(path) as archive:
        sizes = {part.filename: part.file_size for part in archive.infolist()}
        if "xl/workbook.xml" not in sizes:
            raise InputError("it is a zip archive, but no .xlsx workbook. Save it as .xlsx or CSV.")
        shared_size = sum(
            size for name, size in sizes.items() if re.fullmatch(r"(xl/)?[^/]+", name)
        )
        if sum(sizes.values()) > MAX_UNPACKED_BYTES or shared_size > MAX_OTHER_BYTES:
            raise InputError(
                "unpacked, the workbook is larger than the limit of "
                f"{_format_megabytes(MAX_UNPACKED_BYTES)}, or of "
                f"{_format_megabytes(MAX_OTHER_BYTES)} for its text and styles. {_SAVE_AS_CSV}"
            )


def _validate_sheet_size(row_count: int, cell_count: int, column_count: int = 0) -> None:
    if row_count > MAX_ROWS or column_count > MAX_COLUMNS or cell_count > MAX_CELLS:
        raise InputError(
            f"a sheet is past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
            f"{MAX_CELLS:,} cells. {_SAVE_AS_CSV}"
        )


def _format_megabytes(size: int) -> str:
    return f"{size / 1e6:g} MB"


def _select_sheet(
    sheets: list[Any], options: Options, notes: list[str], is_table: TitlePredicate
) -> Any:
    names = ", ".join(quote_text(sheet.title) for sheet in sheets[:20])
    if options.sheet is not None:
        matches = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
        if not matches:
            raise InputError(
                f"it has no sheet {quote_text(options.sheet)}. The sheets are {names}."
            )
        return matches[0]
    if len(sheets) > MAX_SHEETS:
        raise InputError(f"it has over {MAX_SHEETS} sheets. Choose one with --sheet.")
    previews = {sheet: "\n".join(islice(_iterate_lines(sheet), _PREVIEW_ROWS)) for sheet in sheets}
    nonempty_sheets = [sheet for sheet, text in previews.items() if text.strip()] or sheets[:1]
    if len(nonempty_sheets) == 1:
        return nonempty_sheets[0]
    tables = [
        sheet for sheet in nonempty_sheets if _holds_table(previews[sheet], options, is_table)
    ]
    if len(tables) != 1:
        raise InputError(f"it has several sheets: {names}. Choose one with --sheet.")
    notes.append(f"Read the sheet {quote_text(tables[0].title)}, of {names}.")
    return tables[0]


def _iterate_lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    cell_count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cell_count += len(row)
        _validate_sheet_size(number, cell_count, len(row))
        yield "\t".join(map(_format_cell, row))


def _format_cell(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return re.sub(r"[\x00-\x1f]", " ", str(value)).replace('"', "'")
    # In quotes or after a backslash, a format's % is only text and scales nothing.
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{pad_ambiguous_decimals(f'{100 * value:.15g}')}%"
    return pad_ambiguous_decimals(repr(value))


def _holds_table(text: str, options: Options, is_table: TitlePredicate) -> bool:
    try:
        titles = find_layout(normalize_dialects(PlainText(text, "\t")), options, []).titles
    except InputError:
        return False
    return is_table(titles) and (any(titles) or text.count("\n") > 3)
