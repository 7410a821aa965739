import zipfile

import openpyxl
import pytest
from synthetic_ramps import get_rows

from jjswitch.analysis.tables import Options, read_table
from jjswitch.analysis.tables.formats import workbook
from jjswitch.records.errors import InputError

ROWS = [(0.245, 200, 3), (1.234, 200, 101), (2, 200, 198)]
TABLE = [("I (nA)", "pulses", "switches"), *ROWS]


@pytest.fixture
def save_workbook(tmp_path):
    def save_workbook(change=lambda sheet: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            change(sheet)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save_workbook


def read_rows(path, **options):
    return get_rows(read_table(path, Options(**options)))


def rewrite_zip_member(path, part, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[part] = change(parts[part])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return path


def test_table_is_found_at_an_offset_in_the_sheet(save_workbook):
    rows = [["Sample B"], [], *([None, None, *row] for row in TABLE)]
    rows[4] += [None, 'looks "odd"\nhere']
    path = save_workbook(data=rows, empty=[], notes=[["Cooldown", 3], ["Fridge", "left"]])
    assert read_rows(path) == ROWS
    assert read_table(path).curves[0].lines.tolist() == [4, 5, 6]


def test_cells_shown_as_per_cent_are_read_as_shown(save_workbook):
    def apply_percent_format(sheet):
        for cell in sheet["C"]:
            cell.number_format = "0.0%"

    rows = [
        ("I", "N", "P (%)"),
        *(
            (height, pulse_count, switch_count / pulse_count)
            for height, pulse_count, switch_count in ROWS
        ),
    ]
    assert read_rows(save_workbook(apply_percent_format, data=rows)) == ROWS


def test_several_tables_need_a_sheet(save_workbook):
    path = save_workbook(cold=TABLE[:3], warm=TABLE)
    with pytest.raises(InputError, match=r"'cold', 'warm'\. Choose one with --sheet"):
        read_table(path)
    assert read_rows(path, sheet="Warm") == ROWS


@pytest.mark.parametrize("cell", ["1,234", "=1+1", "#DIV/0!"])
def test_ambiguous_cell_raises_with_its_row_number(save_workbook, cell):
    with pytest.raises(InputError, match="line 2: "):
        read_table(save_workbook(data=[TABLE[0], (cell, 200, 1), *ROWS]))


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("worksheets/sheet1", lambda xml: xml + b" " * 200_000, "unpacked, .* limit of 0.2 MB"),
        ("styles", lambda xml: xml + b" " * 50_000, "unpacked, .* 0.05 MB"),
        ("worksheets/sheet1", lambda xml: xml.replace(b'"C4"', b'"XFD4"'), "1,000 columns"),
        ("worksheets/sheet1", lambda xml: xml.replace(b'r="4"', b'r="999999999"'), "500 rows"),
        (
            "worksheets/sheet1",
            lambda xml: xml.replace(b"</sheetData>", b"<row/>" * 500 + b"</sheetData>"),
            "500 rows",
        ),
        ("worksheets/sheet1", lambda xml: xml[:-50], "not a valid"),
        ("worksheets/sheet1", lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "not a valid"),
    ],
)
def test_huge_or_damaged_workbook_is_rejected(save_workbook, monkeypatch, part, change, message):
    for limit, size in ("UNPACKED_BYTES", 200_000), ("OTHER_BYTES", 50_000), ("ROWS", 500):
        monkeypatch.setattr(workbook, f"MAX_{limit}", size)
    with pytest.raises(InputError, match=message):
        read_table(rewrite_zip_member(save_workbook(data=TABLE), f"xl/{part}.xml", change))
