"""Exports a stored run as CSV, JSON or netCDF, and formats any table as CSV."""

import csv
import io
import json
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, dropwhile, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.curves.fields import (
    build_burst_fields,
    build_coordinate_fields,
    build_point_fields,
)
from jjswitch.analysis.curves.stored_run import StoredRun
from jjswitch.records.errors import InputError, detect_closed_pipe
from jjswitch.records.store import Reader

from .dataset import build_run_dataset, write_netcdf
from .file_output import resolve_output_path, write_output_file
from .replay_column import (
    LAG_COLUMNS,
    REPLAY_COLUMN,
    TIME_COLUMNS,
    ReplayCell,
    compute_count_checksum,
)

FORMATS = ("csv", "json", "netcdf", "points", "shots")
_SUFFIXES_BY_FILE_TYPE = {
    "csv": (".csv",),
    "json": (".json",),
    "netcdf": (".nc", ".nc4", ".netcdf"),
}
# The suffixes of other file types. A file with such a name is never written.
_FOREIGN_SUFFIXES = (
    *(".toml", ".yaml", ".yml", ".ini", ".xml", ".html", ".md", ".tex", ".docx", ".secret"),
    *(".py", ".ipynb", ".m", ".sh", ".bat", ".exe", ".png", ".jpg", ".jpeg", ".pdf", ".svg"),
    *(".h5", ".hdf5", ".hdf", ".mat", ".npy", ".npz", ".pkl", ".parquet", ".db", ".zip", ".gz"),
    *(".itx", ".ibw", ".lvm", ".tdms", ".public"),
)
# Programs may rely on the indices of these columns, so any other column comes after them.
_BURST_COLUMNS = ("time", "stage", "height", "pulses", "switches", "kind", "used")
_POINT_COLUMNS = (
    *("point", "value", "outcome", "midpoint", "midpoint_error", "width", "width_error"),
    *("wander", "link", "pulses", "began", "instrument_time", "wall_time", "warnings", "reason"),
    *("run", "name"),
)
# The fields from this one on follow the coordinates, whose indices are therefore stable too.
_FIRST_TRAILING_COLUMN = "method"
_LINE_BREAKS_AND_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# Where the decimal mark is a comma, a spreadsheet begins a new cell after each semicolon.
_FORMULA_START = re.compile(r'(^|;)(?=[\s"]*[-=+@\uff0b\uff0d\uff1d\uff20])')


def export_run(
    reader: Reader,
    run: int | str,
    format: str | None,
    output: Path | None,
    *,
    overwrite: bool = False,
) -> None:
    """Write `run` in `format` to the file `output`, or to standard output if that is None.

    If `format` is None, the suffix of `output` selects it, and the default is CSV.
    """
    if output:
        resolve_output_path(output)
    format = choose_format(format, output)
    stored_run = StoredRun.from_reader(reader, run, with_shots=format in ("netcdf", "shots"))
    if format == "netcdf":
        if output is None:
            raise InputError("netCDF is not text, and needs a file: add --output FILE.nc")
        write_netcdf(build_run_dataset(stored_run), output, overwrite=overwrite)
        return
    if format == "points":
        constants = {"run": stored_run.result.run, "name": stored_run.result.name}
        chunks = format_csv(build_point_csv_columns(stored_run.curves, constants, stored_run.jobs))
    elif format == "shots":
        chunks = _format_shots_csv(stored_run)
    else:
        chunks = (
            _format_json(stored_run)
            if format == "json"
            else format_csv(_build_burst_columns(stored_run))
        )
    write_text(chunks, output, overwrite=overwrite)


def choose_format(format: str | None, output: Path | None) -> str:
    """Return `format`, or else the format that the suffix of `output` implies, or else "csv".

    Raises InputError if the suffix belongs to another file type, since such a file could be lost.
    """
    if format and format not in FORMATS:
        raise InputError(f"unknown format {format!r:.40}: use one of {', '.join(FORMATS)}")
    suffix = output.suffix.lower() if output else ""
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError("jjswitch writes no workbooks. Write a .csv, which spreadsheets open")
    implied_type = next(
        (
            file_type
            for file_type in _SUFFIXES_BY_FILE_TYPE
            if suffix in _SUFFIXES_BY_FILE_TYPE[file_type]
        ),
        None,
    )
    format = format or implied_type or "csv"
    file_type = format if format in _SUFFIXES_BY_FILE_TYPE else "csv"
    is_foreign = suffix in _FOREIGN_SUFFIXES and not (
        file_type == "netcdf" and suffix in (".h5", ".hdf5")
    )
    if is_foreign or implied_type not in (None, file_type):
        raise InputError(
            f"{output} would hold {file_type}, but its suffix is that of another kind of file. "
            f"End the name in {_SUFFIXES_BY_FILE_TYPE[file_type][0]}"
            + (", .json or .nc" if format == "csv" else "")
        )
    return format


def write_text(chunks: Iterable[str], output: Path | None, *, overwrite: bool = False) -> None:
    """Write UTF-8 to `output`, or else to standard output, whatever its code page is."""
    if output:
        with write_output_file(output, overwrite=overwrite) as path, path.open("wb") as file:
            file.writelines(map(str.encode, chunks))
    elif buffer := getattr(sys.stdout, "buffer", None):
        with detect_closed_pipe():
            sys.stdout.flush()
            buffer.writelines(map(str.encode, chunks))
            buffer.flush()
    else:
        sys.stdout.writelines(chunks)


def _build_burst_columns(stored_run: StoredRun, **extra_columns: list[Any]) -> dict[str, list[Any]]:
    """Return the columns of the format "csv", which has a row for each burst."""

    fields = build_burst_fields(stored_run)
    points = stored_run.curves.points
    burst_count = len(stored_run.bursts)

    def expand_to_bursts(point_values: list[Any]) -> list[Any]:
        value_by_point = {
            point.point: value for point, value in zip(points, point_values, strict=True)
        }
        return [value_by_point.get(burst.point) for burst in stored_run.bursts]

    columns = {name: fields[name].values for name in _BURST_COLUMNS}
    columns["point"] = fields["burst_point"].values
    columns["value"] = expand_to_bursts([point.value for point in points])
    columns |= {
        "run": [stored_run.result.run] * burst_count,
        "name": [stored_run.result.name] * burst_count,
    }
    columns |= extra_columns
    warning_texts = [" ".join(stored_run.curves.list_warning_codes(point)) for point in points]
    trailing_columns = {
        **{name: fields[name].values for name in TIME_COLUMNS},
        **_build_lag_columns(stored_run),
        "warnings": expand_to_bursts(warning_texts),
        REPLAY_COLUMN: _build_replay_column(stored_run),
        "simulated": [stored_run.result.simulated] * burst_count,
    }
    coordinates = _build_coordinate_columns(stored_run.curves, [*columns, *trailing_columns])
    columns |= {name: expand_to_bursts(values) for name, values in coordinates.items()}
    return columns | trailing_columns


def _build_lag_columns(stored_run: StoredRun) -> dict[str, list[float]]:
    shots = [stored_run.shots.get(burst.number) for burst in stored_run.bursts]
    columns = {name: [getattr(item, name, 0.0) for item in shots] for name in LAG_COLUMNS}
    return columns if any(map(any, columns.values())) else {}


def _build_replay_column(stored_run: StoredRun) -> list[str]:
    """Return a cell for each burst. Only that of each point's first burst is not empty."""
    rows_by_point = defaultdict(list)
    for row in stored_run.bursts:
        rows_by_point[row.point].append(row)
    cells = {}
    for point in stored_run.curves.points:
        settings, rows = stored_run.replay_settings.get(point.point), rows_by_point.get(point.point)
        if settings and rows:
            bursts = [row.to_burst(None) for row in rows]
            cells[rows[0].number] = ReplayCell(
                settings=settings,
                point_count=len(rows_by_point),
                count_checksum=compute_count_checksum(bursts, list(map(stored_run.is_used, rows))),
                height_sum=sum(row.height for row in rows),
            ).encode()
    return [cells.get(row.number, "") for row in stored_run.bursts]


def _format_shots_csv(stored_run: StoredRun) -> Iterator[str]:
    """Yield the CSV text of the format "shots", which repeats a burst's row for each shot.

    The height of a ramp that did not switch is its top.
    """
    bursts, shots = stored_run.bursts, stored_run.shots
    if bursts and not shots:
        raise InputError(
            f"run {stored_run.result.run} holds no single shots, because its counter gave only "
            "their sum for each burst. --format csv gives those"
        )
    extra_columns: dict[str, list[Any]] = {"burst": [burst.number for burst in bursts]}
    if any(burst_shots.rate for burst_shots in shots.values()):
        pulses = {point.point: point.pulse for point in stored_run.curves.points}
        extra_columns["ramp_top"] = [burst.height for burst in bursts]
        for key in ("ramp_rate", "ramp_start"):
            extra_columns[key] = [getattr(pulses.get(burst.point), key, 0.0) for burst in bursts]
        extra_columns["made_rate"] = [
            shots[row_burst.number].rate if row_burst.number in shots else 0.0
            for row_burst in bursts
        ]
    columns = _build_burst_columns(stored_run, **extra_columns)
    repeated_names = [
        name for name in columns if name not in ("height", "pulses", "switches", "name")
    ]
    text = "".join(format_csv({name: columns[name] for name in ("burst", *repeated_names)}))
    header, *rows = text.splitlines(keepends=True)
    yield f"height,pulses,switches,{header}"
    for burst, row in zip(bursts, rows, strict=True):
        if (burst_shots := shots.get(burst.number)) is None:
            yield f"{burst.height},{burst.pulses},{burst.switches},{row}"
            continue
        switched = np.isfinite(burst_shots.outcomes) if burst_shots.rate else burst_shots.outcomes
        heights = np.where(
            switched & bool(burst_shots.rate), burst_shots.outcomes, burst.height
        ).tolist()
        # The cell of REPLAY_COLUMN, the last but one, is not repeated.
        leading_cells, _, last_cell = row.rsplit(",", 2)
        shot_rows = chain([row], repeat(f"{leading_cells},,{last_cell}"))
        yield "".join(
            f"{height},1,{has_switched:d},{shot_row}"
            for height, has_switched, shot_row in zip(
                heights, switched.tolist(), shot_rows, strict=False
            )
        )


def build_point_csv_columns(
    curves: Curves, constants: Mapping[str, object], jobs: Mapping[int, Any] | None = None
) -> dict[str, list[Any]]:
    """Return the columns of the format "points". Each of `constants` is repeated in every row."""
    columns = {name: field.values for name, field in build_point_fields(curves, jobs).items()}
    trailing_names = list(dropwhile(lambda name: name != _FIRST_TRAILING_COLUMN, columns))
    columns |= {name: [value] * len(curves.points) for name, value in constants.items()}
    columns = {name: columns[name] for name in (*_POINT_COLUMNS, *columns) if name in columns}
    coordinates = _build_coordinate_columns(curves, [*columns, *_POINT_COLUMNS])
    trailing_columns = {name: columns.pop(name) for name in trailing_names}
    return columns | coordinates | trailing_columns


def _build_coordinate_columns(
    curves: Curves, reserved_names: Collection[str]
) -> dict[str, list[Any]]:
    field_groups = build_coordinate_fields(curves, reserved_names).values()
    return {name: field.values for fields in field_groups for name, field in fields.items()}


def format_csv(columns: Mapping[str, list[Any]]) -> Iterator[str]:
    """Yield the CSV text of `columns`: the header row and the data, in chunks of 1000 rows."""
    rows = chain([tuple(columns)], zip(*columns.values(), strict=True))
    while batch := list(islice(rows, 1000)):
        text = io.StringIO()
        plain_writer = csv.writer(text, lineterminator="\n")
        quoting_writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for row in batch:
            # Readers take an unquoted "#" for the start of a comment.
            has_comment_mark = any(isinstance(cell, str) and "#" in cell for cell in row)
            (quoting_writer if has_comment_mark else plain_writer).writerow(map(_escape_cell, row))
        yield text.getvalue()


def _escape_cell(value: object) -> object:
    """Return `value` as it is written in a CSV cell.

    Text is put on one line, with an apostrophe wherever a spreadsheet would start a formula.
    """
    if isinstance(value, str):
        return _FORMULA_START.sub(r"\1'", _LINE_BREAKS_AND_CONTROLS.sub(" ", value))
    return int(value) if isinstance(value, bool) else value


def _format_json(stored_run: StoredRun) -> Iterator[str]:
    encode_strictly = json.JSONEncoder(allow_nan=False, ensure_ascii=False).encode
    yield f'{{\n"result": {stored_run.result.model_dump_json(indent=2)},\n'
    yield f'"provenance": {stored_run.provenance.model_dump_json(indent=2)},\n'
    events = [event._asdict() for event in stored_run.events]
    yield f'"events": {encode_strictly(events)},\n"bursts": ['
    for index, burst in enumerate(stored_run.bursts):
        flags = {"used": stored_run.is_used(burst), "stray": stored_run.is_outlier(burst)}
        yield f"{',' if index else ''}\n  {encode_strictly(burst._asdict() | flags)}"
    yield f'\n],\n"point_jobs": {encode_strictly(stored_run.jobs)}\n}}\n'
