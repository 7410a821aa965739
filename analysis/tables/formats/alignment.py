"""Aligns the named arrays of a container file, such as HDF5, as the columns of one table."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.messages import quote_text
from jjswitch.analysis.tables.patterns import is_swept
from jjswitch.analysis.tables.titles import (
    find_columns_by_role,
    find_columns_by_title,
    find_curve_titles,
    parse_title,
    rank_title,
)
from jjswitch.records.errors import InputError

from .arrays import build_array_table
from .containers import MAX_ARRAYS, Arrays
from .raw_table import RawTable
from .text_cells import MAX_LINES

MAX_VALUES = 30_000_000
_ArraysByTitle: TypeAlias = dict[str, NDArray[Any]]


def align_arrays(by_path: Arrays, options: Options, notes: list[str]) -> RawTable:
    """Return the table of the arrays that the flags, or else their names, select."""
    arrays = _select_arrays(by_path, options)
    has_centred_bins = options.ramp and _centre_bins(arrays, options)
    shape = _find_table_shape(arrays, options)
    # A scalar is a column only if a flag or a title such as "pulses" names it.
    flags = [*options.column_flags.values(), *options.by]
    used = {
        title: array
        for title, array in arrays.items()
        if array.shape == shape
        or (array.ndim == 1 and len(array) in shape)
        or (
            not array.ndim
            and (
                any(find_columns_by_title([title], flag_value) for flag_value in flags)
                or rank_title(title, "pulses") == 0
            )
        )
    }
    if len(used) < len(arrays):
        unused = [title for title in arrays if title not in used]
        read, unread = (", ".join(map(quote_text, titles[:10])) for titles in (list(used), unused))
        notes.append(f"Read {read}, but not {unread}.")
    scalars = [(title, array) for title, array in used.items() if not array.ndim]
    is_matrix = len(shape) == 2 and len(used) - len(scalars) == 1 and min(shape) <= MAX_ARRAYS
    # A matrix whose title names the height, such as "Isw", contains only heights.
    is_matrix &= not (scalars and _has_height_array(used, options))
    row_count = max(shape) if is_matrix else math.prod(shape)
    if row_count > MAX_LINES or math.prod(shape) * len(used) > MAX_VALUES:
        raise InputError(f"it is past the limit of {MAX_LINES:,} rows or {MAX_VALUES:,} values.")
    if is_matrix:
        (matrix,) = (array for array in used.values() if array.ndim)
        columns = [
            ("", column) for column in (matrix.T if len(matrix) == row_count else matrix)
        ] + scalars
    else:
        columns = _flatten_arrays(used, shape, options)
    return replace(build_array_table(columns, options, notes), has_centred_bins=has_centred_bins)


def _centre_bins(arrays: _ArraysByTitle, options: Options) -> bool:
    """Replace n + 1 bin edges beside n counts by the bin centres. Return whether it did."""
    count_titles = _find_arrays(arrays, options.switches, "ramp switches", "density", "probability")
    for title in _find_arrays(arrays, options.height, "ramp height"):
        edges = arrays[title]
        is_vector = edges.ndim == 1 and edges.dtype.kind in "fiu"
        if is_vector and any(
            len(edges) - 1 in arrays[count_title].shape for count_title in count_titles
        ):
            arrays[title] = edges[:-1] / 2 + edges[1:] / 2
            return True
    return False


def _find_table_shape(arrays: _ArraysByTitle, options: Options) -> tuple[int, ...]:
    """Return the shape of the measured arrays. Pads lists of ramps to one length with NaN."""
    if options.ramp:
        result_titles = _find_arrays(arrays, options.height, "ramp height")
        is_scan = any(
            arrays[title].ndim == 1 and _is_swept(arrays[title]) for title in result_titles
        )
        if is_scan and not find_columns_by_role(result_titles, "switching height"):
            result_titles += _find_arrays(
                arrays, options.voltage or options.switches, "ramp switches", "height"
            )
    else:
        result_titles = _find_arrays(
            arrays, options.switches or options.probability, "switches", "probability"
        )
    vector_titles = [
        title for title in arrays if arrays[title].ndim == 1 and arrays[title].dtype.kind in "fiu"
    ]
    curves = find_curve_titles(vector_titles)
    if options.ramp and not result_titles and (curves or options.wide):
        result_titles = (
            [vector_titles[index] for index in curves.labels] if curves else vector_titles
        )
    if (
        options.ramp
        and (curves or options.wide)
        and set(result_titles) <= set(vector_titles)
        and result_titles[1:]
    ):
        longest = max(len(arrays[title]) for title in result_titles)
        for title in result_titles if longest * len(result_titles) <= MAX_VALUES else ():
            padding = (0, longest - len(arrays[title]))
            arrays[title] = np.pad(arrays[title].astype(float), padding, constant_values=np.nan)
    shapes = {arrays[title].shape for title in result_titles or arrays} - {()}
    shape: tuple[int, ...] = max(shapes, key=len)
    if not all(
        other_shape == shape
        or (result_titles and len(other_shape) == 1 and other_shape[0] in shape)
        for other_shape in shapes
    ):
        raise InputError(
            f"it holds several tables. {_describe_arrays(arrays)} Name the heights with --height, "
            "or a group or a matrix with --sheet."
        )
    return shape


def _find_arrays(arrays: _ArraysByTitle, flag: str | int | None, *roles: str) -> list[str]:
    """Return the titles that `flag` names, or else those that best match one of `roles`.

    A role is the quantity in a column, such as "switches". `flag` is a command-line flag's value.
    """
    titles = [title for title in arrays if arrays[title].ndim]
    searches = (
        [find_columns_by_title(titles, str(flag))]
        if flag
        else [find_columns_by_role(titles, role_name) for role_name in roles]
    )
    indices = next(filter(None, searches), [])
    return [titles[index] for index in indices]


def _flatten_arrays(
    arrays: _ArraysByTitle, shape: tuple[int, ...], options: Options
) -> list[tuple[str, NDArray[Any]]]:
    """Return a row for each matrix element. A vector is broadcast along the axis of its size."""
    axes, broadcast_arrays = range(len(shape)), {}
    for title, array in arrays.items():
        if array.ndim == 1 and shape.count(len(array)) > 1:
            raise InputError(
                f"{quote_text(title)} fits either side of a matrix. Save it as a matrix too."
            )
        broadcast_shape = [size if size == array.size else 1 for size in shape]
        broadcast_arrays[title] = np.broadcast_to(
            array.reshape(broadcast_shape) if array.ndim == 1 else array, shape
        )
    # The innermost axis is the one along which the heights are swept, or else an unlabelled one.
    heights = [
        broadcast_arrays[title] for title in _find_arrays(arrays, options.height, "ramp height")[:1]
    ]
    labelled_axes = {shape.index(len(array)) for array in arrays.values() if array.ndim == 1}
    swept_axes = [
        other_axis
        for other_axis in axes
        for height_array in heights
        if _is_swept(height_array[tuple(slice(None) if axis == other_axis else 0 for axis in axes)])
    ]
    order = sorted(
        axes, key=lambda axis: (axis in swept_axes, axis not in labelled_axes, shape[axis])
    )
    for axis in set(order[:-1]) - labelled_axes:
        broadcast_arrays[f"axis {axis + 1}"] = np.broadcast_to(
            np.indices(shape, sparse=True)[axis] + 1, shape
        )
    return [(title, array.transpose(order).ravel()) for title, array in broadcast_arrays.items()]


def _is_swept(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "fiu" and is_swept(values[:10_000].astype(float))


def _describe_arrays(arrays: _ArraysByTitle) -> str:
    array_listing = [
        f"{quote_text(title)} {array.shape}" for title, array in arrays.items() if array.ndim
    ]
    return f"Its arrays are {', '.join(array_listing[:20])}."


def _select_arrays(by_path: Arrays, options: Options) -> _ArraysByTitle:
    """Return the arrays under --sheet, and the scalars outside it that --by names.

    An array's title is its name, or its path if the name is not unique or a flag gives the path.
    """
    sheet = (options.sheet or "").strip("/")
    prefixes = (f"{sheet}/", f"{sheet} (") if sheet else ""
    paths = [path for path in by_path if f"{'/'.join(path)}/".startswith(prefixes)]
    if not any(by_path[path].ndim for path in paths):
        all_arrays = {"/".join(path): array for path, array in by_path.items()}
        raise InputError(
            f"it has no group or array {quote_text(sheet)}. {_describe_arrays(all_arrays)}"
        )
    for name in options.by:
        if not find_columns_by_title([path[-1] for path in paths if path], name):
            scalars = [path for path, array in by_path.items() if path and not array.ndim]
            indices = find_columns_by_title([path[-1] for path in scalars], name)
            paths += [scalars[index] for index in indices]
    flags = [str(flag) for flag in (*options.column_flags.values(), options.voltage) if flag]
    name_counts = Counter(parse_title(path[-1])[0] for path in paths if path[1:])
    arrays = {}
    for path in paths:
        is_duplicate = path[1:] and name_counts[parse_title(path[-1])[0]] > 1
        is_flagged = any(find_columns_by_title(["/".join(path)], flag) for flag in flags)
        title = "/".join(path if is_duplicate or is_flagged else path[-1:])
        arrays[" ".join(title.split())] = by_path[path]
    return arrays


def _has_height_array(arrays: _ArraysByTitle, options: Options) -> bool:
    return bool(_find_arrays(arrays, options.height, "ramp height"))
