import pytest

from jjswitch.analysis.tables import Options, read_table


@pytest.fixture(scope="module")
def read_text_table(tmp_path_factory):
    """Saves the text, and reads it as a table."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_text_table(text, file_encoding="utf-8", **options):
        path.write_bytes(text.encode(file_encoding))
        return read_table(path, Options(**options))

    return read_text_table
