"""Decoding of users' text files, and the errors for files that cannot be read."""

import codecs
import os
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.records.errors import InputError
from jjswitch.records.text_file import read_text

TEXT = 'width = "100 µs"\nname = "Müller"\n'


@pytest.fixture(scope="module")
def read_bytes_as_text(tmp_path_factory):
    path = tmp_path_factory.mktemp("textfile") / "input.txt"

    def read_bytes_as_text(data, limit=10_000, **options):
        path.write_bytes(data)
        return read_text(path, limit=limit, **options)

    return read_bytes_as_text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
def test_detects_encoding_without_byte_order_mark(read_bytes_as_text, encoding):
    assert read_bytes_as_text(TEXT.encode(encoding)) == TEXT


@pytest.mark.parametrize(
    "text",
    ['name="Échantillon №3"\n', "x\n0.802,18\n−0.749,15\n0.649,63\n", "°C,µs,±\n0.198,45\n"],
)
def test_valid_utf8_is_never_decoded_as_another_encoding(read_bytes_as_text, text):
    assert read_bytes_as_text(text.encode()) == text


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    lines=st.lists(st.text(st.characters(categories=["L", "N", "P"]), min_size=1), max_size=4),
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_text_with_byte_order_mark_round_trips_with_normalised_newlines(
    read_bytes_as_text, lines, encoding, newline
):
    assert read_bytes_as_text(("\ufeff" + newline.join(lines)).encode(encoding)) == "\n".join(lines)


def test_encoding_overrides_detection_but_not_a_byte_order_mark(read_bytes_as_text):
    assert read_bytes_as_text("電流".encode("shift_jis"), encoding="shift_jis") == "電流"
    assert read_bytes_as_text(codecs.BOM_UTF8 + "µ".encode(), encoding="cp1252") == "µ"


def test_drops_the_end_of_file_mark_of_dos(read_bytes_as_text):
    assert read_bytes_as_text(b"1,2\r\n\x1a") == "1,2\n"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"first line\nsecond\x00line", {"encoding": "utf-8"}, "binary or damaged: line 2"),
        (b"a\n\x81\x8d.", {}, "other than UTF-8, UTF-16, UTF-32 and Windows-1252"),
        (b"\xb5", {"encoding": "utf-8"}, "line 1 is not valid utf-8"),
        ("abc".encode("utf-16")[:-1], {}, "binary or damaged"),
        (b"a", {"encoding": "klingon"}, "'klingon' is not a text encoding"),
        (b"12345", {"limit": 4}, "limit of 4 bytes"),
    ],
)
def test_invalid_input_raises_with_the_cause(read_bytes_as_text, data, options, message):
    with pytest.raises(InputError, match=message):
        read_bytes_as_text(data, **options)


def test_a_file_may_be_exactly_as_long_as_the_limit(read_bytes_as_text):
    assert read_bytes_as_text(b"1234", limit=4) == "1234"


def test_error_names_a_missing_file_or_a_directory(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        read_text(tmp_path / "absent.csv", limit=10)
    with pytest.raises(InputError, match="it is a directory"):
        read_text(tmp_path, limit=10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_the_limit_holds_for_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[b"x" * 100])
    writer.start()
    with pytest.raises(InputError, match="limit of 10 bytes"):
        read_text(pipe, limit=10)
    writer.join()


def test_repetitive_ascii_of_even_length_is_not_decoded_as_utf_16(tmp_path):
    text = "a." * 12_000 + "a = 1\n"
    path = tmp_path / "ascii.txt"
    path.write_bytes(text.encode("ascii"))
    assert read_text(path, limit=100_000)[:4] == "a.a."
