"""Reads and decodes the text files of users, in the encodings that common programs write."""

import math
import os
from pathlib import Path

from charset_normalizer import from_bytes

from .errors import InputError

_CANDIDATE_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_CONTROL_CHARACTERS = list(map(chr, [*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)]))
_CHUNK_BYTES = 1 << 20


def read_text(path: Path, *, limit: int, encoding: str | None = None) -> str:
    """Return the file's text, without a byte-order mark and with "\\n" ending its lines.

    charset-normalizer detects the encoding; `encoding` overrides it unless there is a byte-order
    mark. Raises InputError if the file cannot be read, is not text, or exceeds `limit` bytes.
    """
    # DOS programs end a file with Ctrl-Z.
    text = _decode_bytes(path, _read_bytes(path, limit), encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        # Python's csv module, used without newline="" on Windows, ends lines with "\r\r\n".
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if offsets := [offset for offset in map(text.find, _CONTROL_CHARACTERS) if offset >= 0]:
        line_number = text.count("\n", 0, min(offsets)) + 1
        raise InputError(
            f"{path} is binary or damaged: line {line_number} holds the control character "
            f"{text[min(offsets)]!r}. Save it as plain text in UTF-8."
        )
    return text


def _decode_bytes(path: Path, data: bytearray, encoding: str | None) -> str:
    # The default threshold rejects valid text that has many symbols, as tables do.
    matches = from_bytes(data, cp_isolation=_CANDIDATE_ENCODINGS, threshold=math.inf)
    # The matches are ranked by how much they resemble prose, which says little about a table.
    # Valid UTF-8 outranks the others, except ASCII with null bytes, which is UTF-16 or UTF-32.
    may_be_utf_8 = not (data.isascii() and b"\0" in data)
    match = max(matches, key=lambda m: m.encoding == "utf_8" and may_be_utf_8, default=None)
    if match is not None and (encoding is None or match.bom):
        return str(match)
    if encoding is None:
        raise InputError(
            f"{path} is binary, damaged or in an encoding other than UTF-8, UTF-16, UTF-32 and "
            "Windows-1252. Save it as plain text in UTF-8."
        )
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"{encoding!r} is not a text encoding. Examples are utf-8, cp1252 and shift_jis."
        ) from None
    except UnicodeError as error:
        line_number = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path} is binary, damaged or in another encoding: line {line_number} is not valid "
            f"{encoding}. Correct --encoding, or save it as plain text in UTF-8."
        ) from None


def _read_bytes(path: Path, limit: int) -> bytearray:
    data = bytearray()
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the reading is bounded too.
            while size <= limit and (chunk := file.read(min(_CHUNK_BYTES, limit + 1 - len(data)))):
                data += chunk
                size = len(data)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        cause = "it is a directory" if os.path.isdir(path) else error.strerror
        raise InputError(f"{path} cannot be read: {cause}.") from None
    if size > limit:
        limit_text = f"{limit / 1e6:g} MB" if limit >= 1e6 else f"{limit:,} bytes"
        raise InputError(f"{path} is larger than the limit of {limit_text}.")
    return data
