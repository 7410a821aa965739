"""Reads the arrays in a MATLAB, NumPy or HDF5 file.

Declared sizes are checked before an array is read. Nothing is unpickled, and no link is followed.
"""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.titles import append_unit
from jjswitch.records.errors import InputError
from jjswitch.records.extras import require_module

MAX_BYTES, MAX_ARRAYS = 100_000_000, 1000
Arrays: TypeAlias = dict[tuple[str, ...], NDArray[Any]]
"""Arrays by path, such as ("run 2", "Isw (A)")."""
Entries: TypeAlias = Iterator[tuple[tuple[str, ...], Any]]


class _SkipReason(str):
    """Why an entry is not read."""


_MATLAB_INTERNAL_GROUPS = ("#refs#", "#subsystem#")
_MAX_HDF5_OBJECTS = 100 * MAX_ARRAYS  # groups included
_LABBER_ADVICE = """it is a Labber log. Pass its channels to jj.fit in Python:

    with h5py.File(path) as file:
        names = [name.decode() for name, *_ in file["Data/Channel names"]]
        channels = file["Data/Data"][()].transpose(1, 2, 0).reshape(len(names), -1)
    jj.fit(dict(zip(names, channels)), ramp=True)
"""
_TOO_MANY_CELLS = _SkipReason(f"has more entries than the limit of {MAX_ARRAYS:,} arrays")
_MATLAB_OBJECT = _SkipReason("is a MATLAB table or object. Save its columns as plain arrays")


def read_container(path: Path, read_entries: Callable[[Path], Entries], notes: list[str]) -> Arrays:
    """Return the plain arrays among the file's entries, and add a note on the others."""
    _validate_size(path.stat().st_size)
    try:
        with warnings.catch_warnings(action="ignore"):
            leaves = (leaf for entry in read_entries(path) for leaf in _flatten_entry(*entry))
            entries = dict(islice(leaves, MAX_ARRAYS + 1))
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise nearly anything
        raise InputError(f"it is damaged or cut short ({quote_text(str(error))}).") from None
    _validate_size(0, len(entries))
    arrays = {name: value for name, value in entries.items() if not isinstance(value, _SkipReason)}
    skipped = [
        f"{quote_text('/'.join(name) or path.name)} {reason}"
        for name, reason in entries.items()
        if name not in arrays
    ]
    if not any(array.ndim for array in arrays.values()):
        raise InputError("; ".join(["it holds no array of numbers", *skipped[:5]]) + ".")
    if skipped:
        notes.append(f"Not read: {'; '.join(skipped[:5])}.")
    return arrays


def _validate_size(byte_count: int, array_count: int = 0) -> None:
    if byte_count > MAX_BYTES or array_count > MAX_ARRAYS:
        raise InputError(
            f"it is past the limit of {MAX_BYTES / 1e6:g} MB, packed or unpacked, or of "
            f"{MAX_ARRAYS:,} arrays. Save only the arrays to fit, or load them and call jj.fit."
        )


def read_npy_entries(path: Path) -> Entries:
    with path.open("rb") as file:
        yield (), _read_npy(file)


def read_npz_entries(path: Path) -> Entries:
    with zipfile.ZipFile(path) as archive:  # which unpacks no more than its directory declares
        members = archive.infolist()
        _validate_size(sum(member.file_size for member in members), len(members))
        for member in members:
            with archive.open(member) as file:
                yield (member.filename.removesuffix(".npy"),), _read_npy(file)


def _read_npy(file: Any) -> Any:
    npy = np.lib.format
    is_version_1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return _SkipReason("holds pickled objects, which could run code. Save plain arrays")
    _validate_size(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_matlab_entries(path: Path) -> Entries:
    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
        _validate_size(0, len(variables))
        names, byte_count = [], 0
        for name, shape, matlab_class in variables:
            if matlab_class in ("struct", "cell") and math.prod(shape) > MAX_ARRAYS:
                yield (name,), _TOO_MANY_CELLS
                continue
            names.append(name)
            is_numeric = re.fullmatch(r"double|single|u?int\d+", matlab_class)
            item_size = np.dtype(matlab_class).itemsize if is_numeric else 1
            byte_count += math.prod(shape) * item_size * (matlab_class != "sparse")
        _validate_size(byte_count)
        values = scipy.io.loadmat(file, simplify_cells=True, variable_names=names)
    # whosmat does not report the contents of structs and cells, so those are checked as loaded.
    byte_count = 0
    for name in (name for name in values if not name.startswith("__")):
        for leaf_path, value in _flatten_entry((name,), values[name]):
            byte_count += getattr(value, "nbytes", 0)
            _validate_size(byte_count)
            yield leaf_path, value


def read_hdf5_entries(path: Path) -> Entries:
    with _open_hdf5(path) as file:
        datasets = _find_datasets(file)
        if {"Data/Data", "Data/Channel names"} <= set(datasets):
            raise InputError(_LABBER_ADVICE)
        _validate_size(sum(map(_compute_unpacked_size, datasets.values())))
        yield from _read_datasets(datasets)


def _open_hdf5(path: Path) -> Any:
    """Open without a lock, so that another program may still be writing the file."""
    require_module("h5py", "hdf5")
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # A writer in single-writer, multiple-reader mode requires a reader in it.
        return h5py.File(path, "r", locking=False, swmr=True)


def _find_datasets(file: Any) -> dict[str, Any]:
    """Return the non-empty datasets by path. `visititems` follows no link."""
    import h5py

    datasets: dict[str, Any] = {}
    object_counter = count(1)

    def add_dataset(name: str, item: Any) -> None:
        if next(object_counter) > _MAX_HDF5_OBJECTS:
            raise InputError(f"it is past the limit of {_MAX_HDF5_OBJECTS:,} groups and arrays.")
        is_internal = name.partition("/")[0] in _MATLAB_INTERNAL_GROUPS
        if isinstance(item, h5py.Dataset) and item.size and not is_internal:
            datasets[name] = item
            _validate_size(0, len(datasets))

    file.visititems(add_dataset)
    return datasets


def _read_datasets(datasets: dict[str, Any]) -> Entries:
    import h5py

    for name, dataset in datasets.items():
        unit = _get_text_attribute(dataset, "units") or _get_text_attribute(dataset, "unit")
        matlab_class = _get_text_attribute(dataset, "MATLAB_class")
        *groups, title = name.split("/")
        if dataset.is_virtual or dataset.external:
            yield (name,), _SkipReason("is stored in other files, which are not opened")
        elif dataset.dtype.hasobject and not h5py.check_string_dtype(dataset.dtype):
            yield (name,), _SkipReason("is not a plain array")
        elif "MATLAB_object_decode" in dataset.attrs:
            yield (name,), _MATLAB_OBJECT
        elif matlab_class != "char" and "MATLAB_empty" not in dataset.attrs:
            values = _decode_netcdf_values(np.asarray(dataset[()]), dataset.attrs)
            yield (*groups, append_unit(title, unit)), values.T if matlab_class else values


def _decode_netcdf_values(values: NDArray[Any], attributes: Any) -> NDArray[Any]:
    """Apply netCDF's attributes for missing values, scale and offset."""
    if values.dtype.kind not in "fiu":
        return values
    for key in {"_FillValue", "missing_value"} & set(attributes):
        if (is_missing := np.isin(values, attributes[key])).any():
            values = np.where(is_missing, np.nan, values)
    if {"scale_factor", "add_offset"} & set(attributes):
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = np.asarray(values.astype(float) * np.squeeze(scale) + np.squeeze(offset))
    return values


def _compute_unpacked_size(dataset: Any) -> int:
    """Return the size in bytes, rounded up to whole chunks, which HDF5 unpacks whole."""
    dimensions = zip(dataset.shape, dataset.chunks or dataset.shape, strict=True)
    return int(
        dataset.dtype.itemsize
        * math.prod(-(-dimension // chunk) * chunk for dimension, chunk in dimensions)
    )


def _get_text_attribute(dataset: Any, key: str) -> str:
    text = dataset.attrs.get(key)
    text = text.item() if isinstance(text, np.ndarray) and text.size == 1 else text
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text.strip() if isinstance(text, str) else ""


def _flatten_entry(name: tuple[str, ...], value: Any) -> Entries:
    """Yield the plain arrays in a struct, a cell array or a structured array."""
    is_array = isinstance(value, np.ndarray)
    if isinstance(value, scipy.io.matlab.MatlabOpaque) or scipy.sparse.issparse(value):
        yield name, _MATLAB_OBJECT
    elif isinstance(value, dict) or (is_array and value.dtype.names):
        for key in value.dtype.names if is_array else value:
            yield from _flatten_entry((*name, key), value[key])
    elif isinstance(value, list) or (
        is_array and value.size and isinstance(value.flat[0], np.ndarray)
    ):
        for number, part in enumerate(value.flat if is_array else value, 1):
            yield from _flatten_entry((*name[:-1], f"{name[-1]} {number}"), part)
    elif np.size(value):
        yield name, value if isinstance(value, _SkipReason) else np.squeeze(value)
