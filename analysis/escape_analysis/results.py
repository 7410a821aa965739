"""`EscapeResults`: the text, tables, JSON and figure of `jjswitch.escape`."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jjswitch.analysis.curves.curve_set import Curves, get_polarity_sign
from jjswitch.analysis.curves.fields import (
    Field,
    build_coordinate_fields,
    build_number_fields,
    build_reported_fields,
)
from jjswitch.analysis.exports.run_export import format_csv, write_text
from jjswitch.analysis.figures.canvas import ResultFigure, create_figure
from jjswitch.analysis.figures.escape import RateSeries, draw_rates, draw_series
from jjswitch.analysis.figures.overview_panels import build_warning_annotations, plot_curves
from jjswitch.analysis.inputs import Inputs
from jjswitch.analysis.reports.text import (
    Columns,
    format_table_lines,
    format_warning_lines,
    indent_body,
)
from jjswitch.analysis.results import Results, get_unique_warnings
from jjswitch.design.physics.escape import get_corrected_delay
from jjswitch.design.physics.rates import MeasuredRates, compute_measured_rates
from jjswitch.design.physics.temperature_series.series import TemperatureSeries
from jjswitch.records.errors import make_printable
from jjswitch.records.extras import require_module
from jjswitch.records.models import Caution
from jjswitch.records.units import format_quantity

from .fits import (
    DELAY_FIELDS,
    NUMBER_FIELDS,
    QUANTITY_UNITS,
    SERIES_FIELDS,
    EscapeFit,
    EscapePoint,
    FitSettings,
    SeriesFit,
    apply_series_values,
)
from .rates import build_rate_columns, build_rate_fields
from .series import collect_series_warnings
from .text import (
    LAW_NAME,
    build_escape_columns,
    format_detail_lines,
    format_series_lines,
    format_timing,
    get_timing_name,
)

if TYPE_CHECKING:
    import pandas

_CURVE_VALUE_NAMES = ("midpoint", "midpoint_error", "width", "width_error")


class EscapeResults(Results[EscapePoint]):
    """The results of `escape`. `points` holds the result of each curve."""

    joint: list[EscapePoint]
    """One fit for each set of curves that differ only in their pulse width or ramp rate."""
    whole: EscapePoint | None
    """The fit that includes all the curves, or None if no fit does."""
    series: TemperatureSeries | None
    """For curves at several temperatures, the shared critical current, plateau and crossover."""

    def __init__(
        self,
        inputs: Inputs,
        settings: FitSettings,
        individual_fits: list[EscapeFit],
        joint_fits: list[EscapeFit],
        series: SeriesFit | None,
    ) -> None:
        self._inputs, self._capacitance = inputs, settings.capacitance
        self._is_plain = settings.is_plain
        self.series, self._series_numbers = series or (None, [])
        if series:
            individual_fits = apply_series_values(individual_fits, series)
            joint_fits = apply_series_values(joint_fits, series)
        self._individual_fits, self._joint_fits = individual_fits, joint_fits
        usable_curve_count = sum(bool(fit.data) for fit in individual_fits)
        overall_fits = (
            [fit for fit in joint_fits if len(fit.data) == usable_curve_count]
            if individual_fits[1:]
            else individual_fits
        )
        self._overall_fit = next(iter(overall_fits), None)
        self.joint = [fit.point for fit in joint_fits]
        self.whole = self._overall_fit.point if self._overall_fit else None
        points = [fit.point for fit in individual_fits]
        files = [origin.file for origin in inputs.origins]
        super().__init__(points, self._build_curve_set(points), inputs.title, inputs.notes, files)

    def compute_escape_rates(self) -> "pandas.DataFrame":
        """Return the escape rates of all curves, which assume no law and need no capacitance.

        A row has its curve's `point` and coordinates, the `current` in amperes, `escape_rate` and
        `escape_rate_error` in 1/s, and the number of `switches`. `attrs["units"]` holds the units.
        """
        require_module("pandas", "pandas")
        import pandas

        fields = build_rate_fields(self._curves, self._measured_rates)
        frame = pandas.DataFrame({name: field.values for name, field in fields.items()})
        frame.attrs["units"] = {name: field.unit for name, field in fields.items()}
        return frame

    def save_escape_rates(self, output: str | Path, *, overwrite: bool = False) -> None:
        """Write the table of `compute_escape_rates` as CSV.

        A file that jjswitch did not write is replaced only with `overwrite`.
        """
        fields = build_rate_fields(self._curves, self._measured_rates)
        chunks = format_csv({name: field.values for name, field in fields.items()})
        write_text(chunks, self._validate_output_path(output), overwrite=overwrite)

    @cached_property
    def _measured_rates(self) -> list[MeasuredRates]:
        """The rates of each point."""
        return [
            compute_measured_rates(fit.data[0].trials(self._is_plain))
            if fit.data
            else MeasuredRates(*np.empty((4, 0)))
            for fit in self._individual_fits
        ]

    def __str__(self) -> str:
        heading = make_printable(self._title) + " (simulated)" * self._inputs.is_simulated
        timings = {format_timing(curve) for fit in self._individual_fits for curve in fit.data}
        if len(timings) == 1:
            heading += f", {timings.pop()}"
        if not self._capacitance:
            body = format_table_lines(self._build_columns())
            body.append("The critical current and the escape temperature need --capacitance.")
            body += format_warning_lines(self._collect_warnings())
            return indent_body(f"{heading}, escape rates:", body)
        heading += f", {LAW_NAME} with a capacitance of {format_quantity(self._capacitance, 'F')}:"
        if self.series:
            body = [*format_table_lines(self._build_columns()), *format_series_lines(self.series)]
            return indent_body(heading, body + format_warning_lines(self._collect_warnings()))
        overall_fit, body = self._overall_fit, []
        if self.points[1:]:
            body += ["Each curve alone:", *format_table_lines(self._build_columns())]
        if overall_fit and self.joint:
            body.append(f"All {len(overall_fit.data)} curves together:")
        elif self.joint:
            body.append(f"The {get_timing_name(self._joint_fits[0].data[0])}s together:")
            body += format_table_lines(build_escape_columns(self._build_curve_set(self.joint)))
        if overall_fit:
            if overall_fit.escape and not overall_fit.point.reason:
                body += format_detail_lines(overall_fit.escape)
            else:
                body.append(f"No estimate: {overall_fit.point.reason}.")
            body += format_warning_lines(overall_fit.point.warnings)
        else:
            body.append("Errors are standard errors. --point N shows one curve in full.")
            body += format_warning_lines(self._collect_warnings())
        return indent_body(heading, body)

    def _collect_warnings(self) -> list[Caution]:
        if not self.series:
            return get_unique_warnings([*self.joint, *self.points])
        return collect_series_warnings(self.series, self._get_series_points())

    def _build_curve_set(self, points: Sequence[EscapePoint]) -> Curves:
        names = {name for point in points for name in point.at}
        axes = [axis for axis in self._inputs.axes if axis.name in names]
        units = {point.unit for point in points}
        unit = "" if len(units) > 1 else units.pop()
        curves = self._inputs.curves
        run_flags = {curve.point: curve.run_flags for curve in curves if curve.run_flags}
        return Curves.from_points(
            points, axes=axes, unit=unit, quantities=QUANTITY_UNITS, run_flags=run_flags
        )

    def _build_columns(self) -> Columns:
        if not self._capacitance:
            return build_rate_columns(self._curves, self._measured_rates)
        return build_escape_columns(self._curves)

    def _build_footer_lines(self) -> list[str]:
        joint_lines = [f"Together, {point!r}" for point in self.joint[:10]]
        return format_series_lines(self.series) if self.series else joint_lines

    def _build_json_document(self) -> object:
        """Return the JSON document. Its top-level values are null unless `whole` exists."""
        points = [
            {"point": fit.point.point, **_build_fit_json(fit)} for fit in self._individual_fits
        ]
        return {
            **_build_fit_json(self._overall_fit),
            "capacitance": self._capacitance,
            "law": LAW_NAME if self._capacitance else None,
            "simulated": self._inputs.is_simulated,
            "notes": self.notes,
            "points": points if len(points) > 1 else None,
            "joint": [
                {"points": fit.point.points, **_build_fit_json(fit)} for fit in self._joint_fits
            ],
            "series": self.series and _build_series_json(self.series, self._series_numbers),
        }

    def _build_fields(self) -> dict[str, Field]:
        base_fields = super()._build_fields()
        base_field_names = [*build_reported_fields(self._curves)] if self._curves.unit else []
        base_field_names += ["warnings", "reason", "point", "method", "null_reason"]
        base_field_names += ["simulated"] * ("simulated" in base_fields)
        numbers = (SERIES_FIELDS if self.series else {}) | NUMBER_FIELDS
        fields = build_number_fields(self.points, numbers)
        if self.series:
            fields["regime"] = Field([point.regime for point in self.points], str, "", "regime")
        return fields | {name: base_fields[name] for name in base_field_names}

    def _build_csv_columns(self) -> dict[str, list[Any]]:
        """Return the CSV columns, with a row for each curve and for each joint fit."""
        fits = [*self.points, *self.joint]
        curves = self._build_curve_set(fits)
        columns = {
            name: field.values for name, field in build_number_fields(fits, NUMBER_FIELDS).items()
        }
        capacitance = self.series.capacitance if self.series else self._capacitance
        columns["capacitance"] = [capacitance] * len(fits)
        columns["warnings"] = [" ".join(curves.list_warning_codes(fit)) for fit in fits]
        columns["reason"] = [fit.reason for fit in fits]
        has_delay = any(not math.isnan(point.delay) for point in self.joint)
        optional_fields = (SERIES_FIELDS if self.series else {}) | (
            DELAY_FIELDS if has_delay else {}
        )
        columns |= {
            name: field.values for name, field in build_number_fields(fits, optional_fields).items()
        }
        if self.series:
            columns["regime"] = [fit.regime for fit in fits]
        if curves.run_flags:
            columns["simulated"] = [self._inputs.is_simulated] * len(fits)
        reserved_names = ["point", *columns]
        coordinate_fields = build_coordinate_fields(curves, reserved_names)["at"]
        coordinate_columns = {
            key if field.description in reserved_names else field.description: field.values
            for key, field in coordinate_fields.items()
        }
        point_numbers = [" ".join(map(str, fit.points)) for fit in fits]
        return {"point": point_numbers, **coordinate_columns, **columns}

    def _draw_figure(self, title: str | None, against: Sequence[str]) -> ResultFigure:
        title = self._title if title is None else title
        simulated = ["simulated"] * self._inputs.is_simulated
        if not self._capacitance:
            with create_figure(title, simulated) as figure:
                draw_rates(figure, self._build_rate_series(self._individual_fits), None)
            return figure
        overall_fit = None if against else self._overall_fit
        joint_points = [] if against else [fit.point for fit in self._joint_fits if fit.escape]
        points = [overall_fit.point] if overall_fit else joint_points or self.points
        series = self.series if self.series and not (against or self.series.reason) else None
        if series:
            points = [self.points[0].model_copy(update={"warnings": self._collect_warnings()})]
        capacitance = float(f"{series.capacitance:.3g}") if series else self._capacitance
        annotations = [
            f"Tunnel junction, C = {format_quantity(capacitance, 'F')}",
            *build_warning_annotations(points),
            *simulated,
        ]
        if series:
            with create_figure(title, annotations) as figure:
                draw_series(figure, series, list(map(get_polarity_sign, self._get_series_points())))
        elif overall_fit and overall_fit.data:
            with create_figure(title, annotations, height=4.2) as figure:
                draw_rates(figure, self._build_rate_series([overall_fit]), overall_fit.escape)
        elif all(point.reason for point in points):
            with create_figure(title, annotations) as figure:
                draw_rates(figure, self._build_rate_series(self._individual_fits), None)
        else:
            figure = plot_curves(self._build_curve_set(points), title, annotations, against)
        return figure

    def _build_rate_series(self, fits: Sequence[EscapeFit]) -> list[RateSeries]:
        """Return the rates of each curve of `fits`, corrected for a fitted delay."""
        index_by_number = {point.point: index for index, point in enumerate(self.points)}
        series = []
        for fit in (fit for fit in fits if fit.data):
            delay = fit.escape and fit.escape.delay
            added_delay = delay - get_corrected_delay(fit.data) if delay else 0.0
            for number, data in zip(fit.point.points, fit.data, strict=True):
                rates = self._measured_rates[index_by_number[number]]
                currents = rates.currents - added_delay * getattr(data, "rate", 0.0)
                at = self._curves.points[index_by_number[number]].at
                coordinates = self._curves.format_coordinates(at) if fits[1:] else ""
                series.append(
                    RateSeries(
                        rates._replace(currents=currents),
                        coordinates or format_timing(data),
                        get_polarity_sign(fit.point),
                    )
                )
        return series

    def _get_series_points(self) -> list[EscapePoint]:
        """Return the fit behind each point of the series."""
        point_by_numbers = {tuple(point.points): point for point in (*self.points, *self.joint)}
        return [point_by_numbers[tuple(numbers)] for numbers in self._series_numbers]


def _build_series_json(
    series: TemperatureSeries, point_numbers: Sequence[list[int]]
) -> dict[str, object]:
    return asdict(series) | {
        "warnings": list(series.warnings),
        "points": [
            {**point._asdict(), "points": numbers}
            for point, numbers in zip(series.points, point_numbers, strict=True)
        ],
    }


def _build_fit_json(fit: EscapeFit | None) -> dict[str, object]:
    variants = fit.escape.other_capacitances if fit and fit.escape and not fit.point.regime else ()
    keys = (*NUMBER_FIELDS, *DELAY_FIELDS, *_CURVE_VALUE_NAMES)
    return {
        "at": fit.point.at if fit else {},
        **{key: getattr(fit.point, key) if fit else None for key in keys},
        "unit": fit.point.unit if fit else None,
        "other_capacitances": [variant._asdict() for variant in variants],
        "warnings": fit.point.warnings if fit else [],
        "reason": fit.point.reason if fit else "",
    }
