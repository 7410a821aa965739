"""The output columns of points and bursts. A field added here appears in every export."""

import json
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jjswitch.design.model.peaks import PEAK_NAMES
from jjswitch.records.pulse import Pulse

from .curve_set import Curves, RunFlags
from .stored_run import StoredRun


class Field(NamedTuple):
    """One column of an export: its values, their type, their unit and a description."""

    values: list[Any]
    """A value for each point or burst, or None where it has none."""
    value_type: type
    unit: str
    description: str


def add_error_fields(**specs: tuple[str, str]) -> dict[str, tuple[str, str]]:
    """Return each (unit, description) in `specs`, followed by that of its `_error` field."""
    fields = {}
    for name, (unit, description) in specs.items():
        fields[name] = unit, description
        fields[f"{name}_error"] = unit, f"standard error of {name}"
    return fields


# Field name: (unit, description).
_CURVE_FIELDS = add_error_fields(midpoint=("V", "midpoint"), width=("V", "width from 10 % to 90 %"))
_ESTIMATE_FIELDS = {
    **_CURVE_FIELDS,
    **add_error_fields(a=("1/V", "a in P = F(a height + b)"), b=("1", "b in P = F(a height + b)")),
    "correlation": ("1", "correlation of the errors of midpoint and width"),
    "information": ("1", "a sqrt(det J)"),
    "wander": ("V", "rms movement of the midpoint"),
    **add_error_fields(
        missed_counts=("1", "fraction of the switches that were not counted"),
        false_counts=("1", "fraction of the other pulses that were counted"),
    ),
}
_LINK_FIT_FIELDS = add_error_fields(
    fitted_midpoint=("V", "midpoint of the link's own fit"),
    fitted_width=("V", "width of the link's own fit"),
)
_DISTRIBUTION_FIELDS = add_error_fields(
    mean=("V", "mean of the switching heights"),
    deviation=("V", "standard deviation of the switching heights"),
)
_NOISE_FIELDS = {
    "pickup": ("V", "amplitude of the periodic part of the wander"),
    "pickup_frequency": ("Hz", "frequency of the pickup, if it is that of the mains"),
    "resolution_time": ("s", "faster movement counts as width"),
}
_SKEWNESS_FIELDS = add_error_fields(skewness=("1", "skewness of the switching heights"))
_PEAK_FIELDS = _CURVE_FIELDS | add_error_fields(fraction=("1", "fraction of the shots"))
CURRENT_FIELD_NAMES = {
    name: re.sub("^[a-z]+", r"\g<0>_current", name) for name in _CURVE_FIELDS | _DISTRIBUTION_FIELDS
}
"""For each field that is a height, the name of its current, such as "width_current_error"."""
CURRENT_FIELD_NAMES["height"] = "current"
_ASYMMETRY_FIELDS = add_error_fields(
    asymmetry=("1", "fraction by which the negative midpoint is smaller")
)
_DIODE_FIELDS = add_error_fields(
    diode_efficiency=("1", "difference of the two polarities' midpoints over their sum")
)
# Field name: (type, unit, description).
_POINT_FIELDS = {
    "point": (int, "", "point"),
    "outcome": (str, "", "outcome"),
    "reason": (str, "", "reason for the outcome"),
    "pulses": (int, "1", "pulses"),
}
_RUN_POINT_FIELDS = {
    "began": (float, "s", "time at its start"),
    "instrument_time": (float, "s", "instrument time"),
    "wall_time": (float, "s", "time of its first burst, on the PC's clock"),
    "value": (float, "", ""),
}
_BURST_FIELDS = {
    "time": (float, "s", "middle of the burst, on the run's instrument clock"),
    "height": (float, "V", "height of the pulses, or top of the ramps"),
    "pulses": (int, "1", "pulses"),
    "switches": (int, "1", "switches"),
    "stage": (int, "", "stage"),
    "kind": (str, "", "search, stage, shape, ramp or check"),
    "duration": (float, "s", "duration of the burst"),
    "waited": (float, "s", "set-up and recovery before the burst"),
    "period": (float, "s", "period of the shots, if it is not the configured one"),
}


def build_burst_fields(stored_run: StoredRun) -> dict[str, Field]:
    bursts = stored_run.bursts
    return {
        name: Field(_collect_values(bursts, name), *spec) for name, spec in _BURST_FIELDS.items()
    } | {
        "burst": Field(_collect_values(bursts, "number"), int, "", "burst"),
        "burst_point": Field(_collect_values(bursts, "point"), int, "", "the burst's point"),
        "used": Field(list(map(stored_run.is_used, bursts)), bool, "", "given to the fit"),
        "stray": Field(
            list(map(stored_run.is_outlier, bursts)), bool, "", "left out as an outlier"
        ),
    }


def build_point_fields(curves: Curves, jobs: Mapping[int, Any] | None = None) -> dict[str, Field]:
    """Return all fields but the coordinates. `jobs` holds a meter's settings by point number."""
    points = curves.points
    specs = _POINT_FIELDS | _RUN_POINT_FIELDS if curves.is_timed else _POINT_FIELDS
    fields = {name: Field(_collect_values(points, name), *spec) for name, spec in specs.items()}
    codes = [" ".join(curves.list_warning_codes(point)) for point in points]
    fields["warnings"] = Field(codes, str, "", "warning codes of the point and of its run")

    estimates = _collect_values(points, "estimate")
    fields["link"] = Field(_collect_values(estimates, "link"), str, "", "the link F")
    fields |= build_number_fields(estimates, _ESTIMATE_FIELDS, curves.unit)
    borrowed_flags = _collect_values(estimates, "width_borrowed")
    fields["width_borrowed"] = Field(
        borrowed_flags, bool, "", "the width is taken from other points"
    )
    model_free_values = _collect_values(points, "model_free")
    for name, field in build_number_fields(model_free_values, _CURVE_FIELDS, curves.unit).items():
        fields[f"model_free_{name}"] = field._replace(
            description=f"{field.description}, with no link assumed"
        )
    for key in Pulse.model_fields if curves.is_timed else ():
        if key.startswith("ramp_") and not any(
            point.pulse and point.pulse.is_ramp for point in points
        ):
            continue
        values = _collect_values(_collect_values(points, "pulse"), key)
        unit = Pulse.get_unit(key).replace("%", "1")
        description = f"the pulse's {key.replace('_', ' ')}"
        fields[f"pulse_{key}"] = Field(values, float if unit else str, unit, description)
    pairs = []
    if len(curves.signs) > 1 or any(axis.parameter == "pulse.polarity" for axis in curves.axes):
        pairs = [curves.asymmetries.get(point.point) for point in points]
        fields |= build_number_fields(pairs, _ASYMMETRY_FIELDS)
    fields |= _build_distribution_fields(curves)
    if jobs:
        job_texts = [json.dumps(jobs.get(point.point, {}), ensure_ascii=False) for point in points]
        fields["job"] = Field(
            job_texts, str, "", "what the meter was given for this point, as JSON"
        )
    # New columns go last, so that a script which reads the others by position keeps working.
    fields["method"] = Field(
        _collect_values(estimates, "method"), str, "", "the model that gave midpoint and width"
    )
    fields |= build_number_fields(estimates, _LINK_FIT_FIELDS, curves.unit)
    fields["null_reason"] = Field(
        _collect_values(points, "null_reason"), str, "", "why midpoint or width is null"
    )
    if pairs:
        fields |= build_number_fields(pairs, _DIODE_FIELDS)
    if curves.run_flags:
        flags = [curves.run_flags.get(point.point, RunFlags()) for point in points]
        fields["simulated"] = Field(
            _collect_values(flags, "is_simulated"), bool, "", "the run was simulated"
        )
    fields |= build_number_fields(estimates, _NOISE_FIELDS, curves.unit)
    return fields | _build_shape_fields(curves)


def build_reported_fields(curves: Curves) -> dict[str, Field]:
    """Return the leading columns of a DataFrame, also as currents if the resistance is known."""
    fields = build_number_fields(curves.points, _CURVE_FIELDS, curves.unit)
    fields |= _build_distribution_fields(curves)
    return fields | build_current_fields(fields, curves.resistance)


def _build_shape_fields(curves: Curves) -> dict[str, Field]:
    """Return the skewness of ramps, and each peak's values if any curve has two peaks."""
    fields: dict[str, Field] = {}
    if any(distributions := _collect_values(curves.points, "distribution")):
        fields |= build_number_fields(distributions, _SKEWNESS_FIELDS)
    pairs = _collect_values(curves.points, "peaks")
    for index, peak_name in enumerate(PEAK_NAMES if any(pairs) else ()):
        peaks = [pair and pair[index] for pair in pairs]
        for name, field in build_number_fields(peaks, _PEAK_FIELDS, curves.unit).items():
            description = f"{field.description}, of the {peak_name} peak"
            fields[f"{peak_name}_peak_{name}"] = field._replace(description=description)
    return fields


def _build_distribution_fields(curves: Curves) -> dict[str, Field]:
    distributions = _collect_values(curves.points, "distribution")
    return (
        build_number_fields(distributions, _DISTRIBUTION_FIELDS, curves.unit)
        if any(distributions)
        else {}
    )


def build_current_fields(fields: Mapping[str, Field], resistance: float | None) -> dict[str, Field]:
    """Convert the heights among `fields` to currents. Empty if `resistance` is None."""
    return {
        CURRENT_FIELD_NAMES[name]: Field(
            [value and value / resistance for value in field.values],
            float,
            "A",
            f"{field.description}, as current",
        )
        for name, field in fields.items()
        if resistance and name in CURRENT_FIELD_NAMES
    }


def build_number_fields(
    records: Collection[Any], specs: Mapping[str, tuple[str, str]], heights_unit: str = "V"
) -> dict[str, Field]:
    """Collect attributes of `records`. A V in the units of `specs` becomes `heights_unit`."""
    return {
        name: Field(
            _collect_numbers(records, name),
            float,
            unit.replace("V", heights_unit or "1"),
            description,
        )
        for name, (unit, description) in specs.items()
    }


def build_coordinate_fields(
    curves: Curves, reserved_names: Collection[str]
) -> dict[str, dict[str, Field]]:
    """Return the coordinates ("at") and readings ("read"), with names not in `reserved_names`."""
    used_names = set(reserved_names)
    fields: dict[str, dict[str, Field]] = {"at": {}, "read": {}}
    for name in dict.fromkeys([*curves.coordinate_names, *curves.reading_names]):
        unit, column_name = curves.get_axis(name).unit, _reserve_column_name(name, used_names)
        values: list[Any] = [point.at.get(name) for point in curves.points]
        if texts := curves.texts.get(name):
            values = [None if value is None else texts[int(value)] for value in values]
        if name in curves.coordinate_names:
            are_integers = values and all(isinstance(value, int) for value in values)
            number_type = int if are_integers else float
            fields["at"][column_name] = Field(values, str if texts else number_type, unit, name)
        if name in curves.reading_names:
            readings = [point.read.get(name) for point in curves.points]
            fields["read"][f"read_{column_name}"] = Field(readings, float, unit, f"{name}, as read")
    return fields


def _reserve_column_name(name: str, used_names: set[str]) -> str:
    """Return a unique column name, and add it to `used_names`.

    "at_" is prepended if `name` is used, or begins like a spreadsheet formula or with "read_".
    """
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).strip()
    while not name[:1].isalnum() or name.startswith("read_") or name in used_names:
        name = f"at_{name}"
    used_names.add(name)
    return name


def _collect_numbers(records: Collection[Any], name: str) -> list[float | None]:
    """Return the attribute `name` of each record, with None in place of NaN."""
    return [
        None if value is None or math.isnan(value) else value
        for value in _collect_values(records, name)
    ]


def _collect_values(records: Collection[Any], name: str) -> list[Any]:
    return [getattr(record, name, None) for record in records]
