"""Regular text is parsed in bulk, with the same result as line by line."""

import numpy as np
import pytest

from jjswitch.analysis.tables import Options, read_columns
from jjswitch.analysis.tables.formats import NumericColumn
from jjswitch.analysis.tables.formats.text_table import parse_text_table


@pytest.mark.parametrize(
    ("separator", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")]
)
def test_bulk_and_line_parsers_agree(separator, decimal):
    rows = [f"{index / 4:g}|9|{index % 10}" + "\n" * (index % 999 == 0) for index in range(15_000)]
    text = "\n".join(["x|n|k", *rows]).replace(".", decimal).replace("|", separator)
    bulk_table, line_table = (
        parse_text_table(text + end, Options(), []) for end in ("", "\n# end")
    )
    for bulk_column, line_column in zip(bulk_table.columns, line_table.columns, strict=True):
        assert isinstance(bulk_column, NumericColumn)
        assert not isinstance(line_column, NumericColumn)
        assert bulk_column.to_numbers().tolist() == line_column.to_numbers().tolist()
        assert bulk_column.lines.tolist() == line_column.lines.tolist()


def test_float32_values_keep_their_decimal_digits():
    columns = {"I": np.float32([0.1, 0.245, 1.7e-6]), "pulses": 9, "switches": [4, 8, 0]}
    assert read_columns(columns).curves[0].heights.tolist() == [0.1, 0.245, 1.7e-6]
