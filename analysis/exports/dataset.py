"""Converts results to an xarray Dataset, and writes that as netCDF.

The points of a map (a sweep of two axes), or of both polarities, are arranged in a grid whose
dimensions are the axes. Other points lie along the dimension `point`.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.curves.fields import (
    CURRENT_FIELD_NAMES,
    Field,
    build_burst_fields,
    build_coordinate_fields,
    build_current_fields,
    build_point_fields,
)
from jjswitch.analysis.curves.stored_run import StoredRun, resolve_data_directory
from jjswitch.analysis.figures.layout import choose_layout, find_grid_names
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.axis_values import VALUE_KEYS, expand_axis_values
from jjswitch.records.extras import require_module
from jjswitch.records.models import METER_PARAMETER
from jjswitch.records.store import Reader

from .file_output import write_output_file

if TYPE_CHECKING:
    import xarray

# A variable as xarray takes it: (dimensions, values, attributes).
_Variable: TypeAlias = tuple[tuple[str, ...], Any, dict[str, str]]
_Variables: TypeAlias = dict[str, _Variable]

# The dataset's names for the fields of a point that could be confused with those of a burst.
_RENAMED_POINT_FIELDS = {
    "pulses": "point_pulses",
    "began": "point_began",
    "instrument_time": "point_time",
    "wall_time": "point_wall_time",
}
_SWEEP_ONLY_VARIABLES = ("point", "value", "burst_point", *_RENAMED_POINT_FIELDS.values())
_FILL_VALUES = {float: np.nan, int: 0, bool: False, str: ""}
_VISIT_DIMENSION = "visit"
_MAX_CELLS_PER_POINT = 20


class Grid(NamedTuple):
    """The arrangement of points along their axes."""

    axes: dict[str, Sequence[float]]
    """The values of each coordinate, with the outermost axis first."""
    visit_count: int
    """The largest number of points in one cell. Above 1, `cells` has an extra first dimension."""
    cells: NDArray[np.intp]
    """For each cell, the index of its point, or -1 if it was not measured."""


def load_dataset(run: int | str, data: str | Path = "data") -> "xarray.Dataset":
    """Return a run, by its number or as "last", as an xarray Dataset with units and provenance.

    The bursts lie along `burst`. The estimate (`midpoint`, `width`, `midpoint_error`, ...) is
    scalar for a single curve, and lies along `point` for a sweep. With two axes or both polarities,
    the axes are its dimensions. It is NaN for a curve that has no estimate.
    """
    with Reader(resolve_data_directory(data)) as reader:
        return build_run_dataset(StoredRun.from_reader(reader, run, with_shots=True))


def write_netcdf(dataset: "xarray.Dataset", output: Path, *, overwrite: bool = False) -> None:
    # h5py has no wheel for the newest Pythons, on which the extra installs netCDF4.
    uses_h5netcdf = all(map(find_spec, ("h5py", "h5netcdf"))) or not find_spec("netCDF4")
    for library in ("h5py", "h5netcdf") if uses_h5netcdf else ("netCDF4",):
        require_module(library, "netcdf")
    with write_output_file(output, overwrite=overwrite) as temporary_path:
        dataset.to_netcdf(temporary_path, engine="h5netcdf" if uses_h5netcdf else "netcdf4")


def build_curves_dataset(
    curves: Curves,
    fields: dict[str, Field],
    config: Mapping[str, Any] | None = None,
    extra_variables: _Variables | None = None,
) -> "xarray.Dataset":
    """Return a Dataset with each curve's `fields` and coordinates, and any `extra_variables`."""
    require_module("xarray", "netcdf")
    import xarray

    grid = None if curves.texts else build_grid(curves, config or {})
    variables = dict(extra_variables or {})
    coordinate_fields, reading_fields = build_coordinate_fields(
        curves, [*fields, *variables, *CURRENT_FIELD_NAMES.values(), _VISIT_DIMENSION]
    ).values()
    fields = fields | coordinate_fields | reading_fields
    if grid:
        variables |= _build_grid_variables(
            fields, grid, dict(zip(curves.coordinate_names, coordinate_fields, strict=True))
        )
    else:
        variables |= {name: _build_variable("point", field) for name, field in fields.items()}
    # netCDF lists the coordinates with spaces between them, so no name in the list may have one.
    names_without_spaces = [name for name in coordinate_fields if len(name.split()) == 1]
    coordinates = [
        name for name in ("time", "value", "point", *names_without_spaces) if name in variables
    ]
    return xarray.Dataset(variables).set_coords(coordinates)


def build_run_dataset(stored_run: StoredRun) -> "xarray.Dataset":
    sweep, resistance = stored_run.result.sweep, stored_run.result.bias_resistance
    burst_fields = build_burst_fields(stored_run)
    fields = build_point_fields(stored_run.curves, stored_run.jobs)
    if sweep:
        fields["value"] = fields["value"]._replace(unit=sweep.unit, description=sweep.parameter)
    if not stored_run.jobs:  # Only a meter can change the link from point to point.
        del fields["link"]
    fields = {_RENAMED_POINT_FIELDS.get(name, name): field for name, field in fields.items()}
    fields |= build_current_fields(fields, resistance)
    burst_fields |= build_current_fields(burst_fields, resistance)
    extra_variables = {
        name: _build_variable("burst", field) for name, field in burst_fields.items()
    }
    wall_times = np.array(
        [round(burst.wall_time * 1e6) * 1000 for burst in stored_run.bursts], "M8[ns]"
    )
    extra_variables["wall_time"] = ("burst",), wall_times, {"long_name": "the PC's clock, in UTC"}
    extra_variables |= _build_ramp_variables(stored_run)
    dataset = build_curves_dataset(
        stored_run.curves, fields, stored_run.provenance.config, extra_variables
    )
    dataset.attrs = _build_attributes(stored_run)
    return dataset if sweep else dataset.isel(point=0).drop_vars(_SWEEP_ONLY_VARIABLES)


def _build_ramp_variables(stored_run: StoredRun) -> _Variables:
    """Return the variables along the dimension `shot`. A run of pulses has none."""
    heights_by_burst = {
        burst: shots.outcomes for burst, shots in stored_run.shots.items() if shots.rate
    }
    if not heights_by_burst:
        return {}
    heights = np.concatenate([*heights_by_burst.values()])
    description = "where the ramp switched, or NaN"
    burst_numbers = np.repeat([*heights_by_burst], [*map(len, heights_by_burst.values())])
    variables: _Variables = {
        "shot_height": (("shot",), heights, {"long_name": description, "units": "V"}),
        "shot_burst": (("shot",), burst_numbers, {"long_name": "the ramp's burst"}),
    }
    if resistance := stored_run.result.bias_resistance:
        variables["shot_current"] = (
            ("shot",),
            heights / resistance,
            {"long_name": description, "units": "A"},
        )
    return variables


def _build_variable(dimension: str, field: Field) -> _Variable:
    values, value_type, unit, description = field
    values = [_FILL_VALUES[value_type] if value is None else value for value in values]
    attributes = {"long_name": _replace_null_characters(description)}
    if unit:
        attributes["units"] = _replace_null_characters(unit)
    if "since" in unit:  # xarray would take the values for dates, and refuse the file.
        original_unit = attributes["units"]
        attributes |= {
            "units": original_unit.replace("since", "after"),
            "units_as_written": original_unit,
        }
    values = list(map(_replace_null_characters, values)) if value_type is str else values
    return (dimension,), np.array(values, np.int64 if value_type is int else value_type), attributes


def _build_grid_variables(
    fields: dict[str, Field], grid: Grid, dimension_names: dict[str, str]
) -> _Variables:
    """Return `fields` as variables on `grid`.

    `dimension_names` maps each coordinate's name to its name in the dataset.
    """
    dimensions = (
        *[_VISIT_DIMENSION] * (grid.visit_count > 1),
        *(dimension_names[name] for name in grid.axes),
    )
    variables, signs = {}, grid.axes.get(POLARITY, ())
    for name, field in fields.items():
        # The cells with the index -1 select this last value.
        fill_value = -1 if name == "point" else None
        _, values, attributes = _build_variable(
            "", field._replace(values=[*field.values, fill_value])
        )
        cells, field_dimensions = values[grid.cells], dimensions
        if name.startswith(("asymmetry", "diode_efficiency")) and sorted(signs) == [-1, 1]:
            axis = dimensions.index(dimension_names[POLARITY])
            cells = cells.take(signs.index(1), axis)
            field_dimensions = dimensions[:axis] + dimensions[axis + 1 :]
        variables[name] = field_dimensions, cells, attributes
    for name, axis_values in grid.axes.items():
        field = fields[dimension_names[name]]._replace(values=list(axis_values))
        variables[dimension_names[name]] = _build_variable(dimension_names[name], field)
    return variables


def _build_attributes(stored_run: StoredRun) -> dict[str, Any]:
    result, provenance = stored_run.result, stored_run.provenance
    attributes = {
        "run": result.run,
        "name": _replace_null_characters(result.name),
        "notes": _replace_null_characters(result.notes),
        "started": datetime.fromtimestamp(result.started, UTC).isoformat(timespec="seconds"),
        "simulated": int(result.simulated),
        "link": provenance.config.get("design", {}).get("link"),
        "bias_resistance": result.bias_resistance,
        "software_version": provenance.software_version,
        "seed": provenance.seed,
        # netCDF attributes cannot nest, so these are JSON.
        "config": json.dumps(provenance.config),
        "identities": json.dumps(provenance.identities),
        "events": json.dumps([event._asdict() for event in stored_run.events]),
        "result": result.model_dump_json(),
    }
    return {name: value for name, value in attributes.items() if value is not None}


def _replace_null_characters(text: str) -> str:
    """Return `text` with each null character replaced, because HDF5 rejects it."""
    return text.replace("\0", "\ufffd")


def build_grid(curves: Curves, config: Mapping[str, Any]) -> Grid | None:
    """Return the grid of the points, or None if they lie on one axis or are scattered."""
    axes = _read_planned_axes(curves, config) or _infer_axes(curves)
    if len(axes) < 2 and POLARITY not in axes:
        return None
    if not all(name in point.at for point in curves.points for name in axes):
        return None
    indices: dict[str, dict[float, list[int]]] = {name: defaultdict(list) for name in axes}
    for name, values in axes.items():
        for index, value in enumerate(values):
            indices[name][value].append(index)

    # A value that a sweep lists twice has two cells, which are filled in order.
    setpoint_counts: Counter[tuple[float, ...]] = Counter()
    point_cells = []
    last_point_by_setpoint = {frozenset(point.at.items()): point for point in curves.points}
    # A point that was interrupted, and then measured again, is replaced by the later point.
    included_points = [
        (index, point)
        for index, point in enumerate(curves.points)
        if point.outcome != "interrupted"
        or last_point_by_setpoint[frozenset(point.at.items())] is point
    ]
    for _, point in included_points:
        setpoint = tuple(point.at[name] for name in axes)
        candidate_indices = [indices[name][point.at[name]] for name in axes]
        if not all(candidate_indices):
            return None
        visit, repeat_index = divmod(setpoint_counts[setpoint], prod(map(len, candidate_indices)))
        choices = np.unravel_index(
            repeat_index, [len(candidates) for candidates in candidate_indices]
        )
        axis_indices = [
            candidates[choice]
            for candidates, choice in zip(candidate_indices, choices, strict=True)
        ]
        point_cells.append((visit, *axis_indices))
        setpoint_counts[setpoint] += 1

    visit_count = 1 + max((cell[0] for cell in point_cells), default=0)
    shape = (visit_count, *map(len, axes.values()))
    # A meter that repeats one setpoint many times would give a nearly empty grid.
    if not curves.swept_names and prod(shape) > _MAX_CELLS_PER_POINT * len(point_cells):
        return None
    cells = np.full(shape, -1, np.intp)
    for (index, _), cell in zip(included_points, point_cells, strict=True):
        cells[cell] = index
    return Grid(axes, visit_count, cells if visit_count > 1 else cells[0])


def _read_planned_axes(curves: Curves, config: Mapping[str, Any]) -> dict[str, Sequence[float]]:
    """Return each axis's values as the config lists them, including any that were not measured."""
    sweep = config.get("sweep") or {}
    tables = (sweep.get("outer") or {}, sweep)
    value_lists = [expand_axis_values(*map(table.get, VALUE_KEYS)) for table in tables]
    value_lists = list(filter(None, value_lists))
    if config.get("pulse", {}).get(POLARITY) == "both":
        value_lists.append((1.0, -1.0))
    names = [axis.name for axis in curves.axes if axis.parameter != METER_PARAMETER]
    return dict(zip(names, value_lists, strict=False)) if len(value_lists) >= len(names) else {}


def _infer_axes(curves: Curves) -> dict[str, Sequence[float]]:
    """Return the axes that a meter's coordinates form, each with its sorted values."""
    names = find_grid_names(curves) or choose_layout(curves).names
    if curves.varying_names and len(names) != 1 and not find_grid_names(curves):
        return {}
    axes: dict[str, Sequence[float]] = {
        name: sorted(set(curves.get_values(name))) for name in names
    }
    return axes | ({POLARITY: (1.0, -1.0)} if len(set(curves.get_values(POLARITY))) > 1 else {})
