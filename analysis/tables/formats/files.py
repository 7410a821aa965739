"""Chooses a file's format from its first bytes, and calls that format's reader."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.own_results import raise_if_result_names, raise_if_result_text
from jjswitch.records.errors import InputError
from jjswitch.records.text_file import read_text

from . import containers
from .alignment import align_arrays
from .raw_table import RawTable
from .text_cells import MAX_LINES
from .text_table import parse_text_table
from .workbook import TitlePredicate, read_sheet_text

MAX_BYTES = 1_000_000_000
_ZIP_SIGNATURE = b"PK\x03\x04"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SAVE_AS_TEXT = ", not text. Save it as plain text, such as CSV."
_UNSUPPORTED_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": f"an Excel workbook or another Office document{_SAVE_AS_TEXT}",
    b"\x1f\x8b": f"a gzip archive{_SAVE_AS_TEXT}",
    b"\x80\x04\x95": f"a Python pickle{_SAVE_AS_TEXT}",
    b"\x80\x05\x95": f"a Python pickle{_SAVE_AS_TEXT}",
    b"CDF\x01": f"a netCDF 3 file{_SAVE_AS_TEXT}",
    b"CDF\x02": f"a netCDF 3 file{_SAVE_AS_TEXT}",
    b"TDSm": f"a LabVIEW TDMS file{_SAVE_AS_TEXT}",
    b"%PDF-": f"a PDF document{_SAVE_AS_TEXT}",
    b"SQLite format 3": "an SQLite database. If it is from QCoDeS, export the run with "
    'dataset.export("netcdf"), and fit the .nc file.',
}


def read_file(path: Path, options: Options, is_table: TitlePredicate) -> RawTable:
    """Read a container, a workbook or text. `is_table` selects among a workbook's sheets."""
    prefix = _read_prefix(path)
    notes: list[str] = []
    with prefix_errors(path):
        _raise_if_unsupported(prefix)
        if read_entries := _find_container_reader(path, prefix):
            arrays = containers.read_container(path, read_entries, notes)
            raise_if_result_names(("".join(key[-1:]) for key in arrays), "netCDF export")
            return align_arrays(arrays, options, notes)
        raise_if_result_text(prefix)
        if prefix.startswith(_ZIP_SIGNATURE):
            text = read_sheet_text(path, options, notes, is_table)
            return parse_text_table(text, options, notes, is_sheet=True)
    text = read_text(path, limit=MAX_BYTES, encoding=options.encoding)
    with prefix_errors(path):
        if options.sheet is not None:
            raise InputError("--sheet applies only to a workbook or a container.")
        if text.count("\n", 0, -1) >= MAX_LINES:
            raise InputError(f"it is longer than the limit of {MAX_LINES:,} lines.")
        return parse_text_table(text, options, notes)


@contextmanager
def prefix_errors(path: Path) -> Iterator[None]:
    """Put the file's path before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_prefix(path: Path) -> bytes:
    """Return the first bytes, or none for a pipe, from which reading would remove them."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4096)
    return b""


def _raise_if_unsupported(prefix: bytes) -> None:
    for signature, description in _UNSUPPORTED_SIGNATURES.items():
        if prefix.startswith(signature):
            raise InputError(f"it is {description}")
    if b"WAVEDESC\0" in prefix[:64]:
        raise InputError(
            "it is a LeCroy trace file. Load its traces in Python, pass them to jj.switch_times, "
            "and fit the result with jj.fit."
        )


def _find_container_reader(
    path: Path, prefix: bytes
) -> Callable[[Path], containers.Entries] | None:
    if prefix and _is_hdf5(path):
        return containers.read_hdf5_entries
    is_matlab_5 = prefix.startswith(b"MATLAB 5") and prefix[126:128] in (b"IM", b"MI")
    # Version 4 has no signature. It begins with a 32-bit type code below 5000.
    is_matlab_4 = path.suffix.lower() == ".mat" and b"\0\0" in (prefix[:2], prefix[2:4])
    if is_matlab_5 or is_matlab_4:
        return containers.read_matlab_entries
    if prefix.startswith(b"\x93NUMPY"):
        return containers.read_npy_entries
    first_member_name = prefix[30 : 30 + int.from_bytes(prefix[26:28], "little")]
    is_npz = prefix.startswith(_ZIP_SIGNATURE) and first_member_name.endswith(b".npy")
    return containers.read_npz_entries if is_npz else None


def _is_hdf5(path: Path) -> bool:
    """The signature is at offset 0, or after a user block of 512 bytes times a power of two."""
    offset, file_size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < file_size:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
            offset = max(512, 2 * offset)
    return False
