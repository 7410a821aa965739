"""Fits the switching curves of files, runs, tables and arrays."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from jjswitch import design
from jjswitch.design.fitting.heating_correction import HEATING_CODE, apply_heating
from jjswitch.design.fitting.result import FIT_FIELDS, get_fit_fields
from jjswitch.records.asymmetry import compute_asymmetries
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.models import RUN_ONLY_CODES, summarise_warnings

from .curves.curve_data import CurveData
from .curves.curve_set import Curves
from .curves.stored_run import resolve_data_directory
from .figures.canvas import ResultFigure
from .figures.curve_panels import Trace, plot_traces
from .figures.overview import MAX_SERIES
from .figures.overview_panels import build_warning_annotations, plot_curves
from .inputs import AtOption, InputCurve, Inputs, get_unit_factor, read_inputs
from .reports.scales import Scale
from .reports.summary import Summary
from .reports.text import (
    describe_pair,
    format_summary_lines,
    format_table_lines,
    format_warning_lines,
    indent_body,
)
from .results import ResultPoint, Results

_LINKS = ("cloglog", "logit", "probit")
_MAX_LISTED_LINES = 10
_JSON_FIT_FIELDS = [name for name in FIT_FIELDS if name not in ("warnings", "histogram")]


def fit(
    source: Any,
    *,
    at: AtOption = (),
    link: str | None = None,
    plain: bool = False,
    peak_count: int | None = None,
    data: str | Path | None = None,
    config: str | Path | None = None,
    output: str | Path | None = None,
    plot: str | Path | None = None,
    title: str | None = None,
    against: str | Sequence[str] = (),
    overwrite: bool = False,
    **options: Any,
) -> "FitResults":
    """Fit each switching curve in `source`, as `jjswitch fit` does, and return the results.

    `source` is a file's path or a pattern such as "T*.csv"; a run's number or "last"; a DataFrame
    or dict of columns; an array of the heights at which ramps switched; or a list of such sources.

    The keywords are the command's flags. `height`, `pulses` and `switches` name columns, `by`
    names the columns that distinguish curves, `ramp=True` says that each row is a ramp, and `unit`
    is the unit of the heights. `at={"T (mK)": [200, 300]}` gives each source a coordinate.
    `peak_count` is 1 or 2 to skip the test for two peaks. `overwrite=True` is `--force`.

    Raises InputError if the source cannot be read. A curve that cannot be fitted has NaN for its
    values, and a `reason`.

    >>> jjswitch.fit("scan.csv", by="flux").plot("flux.pdf")
    >>> jjswitch.fit(currents, ramp=True, unit="nA").points[0].midpoint
    """
    if link is not None and link not in _LINKS:
        raise InputError(f"--link must be one of {', '.join(_LINKS)}, and not {link!r:.40}")
    if peak_count not in (None, 1, 2):
        raise InputError(f"--peak-count must be 1 or 2, and not {peak_count!r:.40}")
    if plain and peak_count == 2:
        raise InputError("--plain fits one peak, so it does not go with --peak-count 2")
    inputs = read_inputs(
        source, resolve_data_directory(data, config), at, options, files_first=True
    )
    unit = inputs.curves[0].origin.unit
    fits = [
        fit_curve(_convert_unit(curve, inputs.curves[0]), link, plain, peak_count)
        for curve in inputs.curves
    ]
    results = FitResults(inputs, fits, unit, plain)
    results.write(output, plot, title, against, overwrite=overwrite)
    return results


class CurveFit(NamedTuple):
    """An input curve, and its analysis if it could be fitted."""

    curve: InputCurve
    analysis: design.Analysis | None
    reason: str = ""
    """The reason why there is no estimate, if `analysis` is None."""

    @property
    def point(self) -> ResultPoint:
        stored_point = self.curve.stored_point
        fields = get_fit_fields(self.analysis or design.Analysis(None))
        if stored_point:
            missing_codes = RUN_ONLY_CODES - {warning.code for warning in fields["warnings"]}
            fields["warnings"] += tuple(
                warning for warning in stored_point.warnings if warning.code in missing_codes
            )
        return ResultPoint(
            **fields,
            point=self.curve.point,
            at=dict(self.curve.at),
            unit=self.curve.origin.unit,
            outcome="completed" if self.analysis else "failed",
            reason=self.analysis.estimate.reason if self.analysis else self.reason,
            pulse=stored_point.pulse if stored_point else None,
            pulses=self.curve.data.shot_count if self.curve.data else 0,
        )

    @property
    def outlier_indices(self) -> tuple[int, ...]:
        return self.analysis.strays if self.analysis else ()

    @property
    def outlier_lines(self) -> list[int]:
        if not (self.curve.data and self.outlier_indices):
            return []
        return self.curve.data.find_outlier_lines(self.outlier_indices)


def fit_curve(
    curve: InputCurve, link: str | None, plain: bool, peak_count: int | None = None
) -> CurveFit:
    """Fit one curve. `link` defaults to the link of its run, or else to cloglog.

    A run's curve is fitted as the run fitted it, unless an argument selects another model.
    """
    if curve.data is None:
        return CurveFit(
            curve, None, (curve.stored_point and curve.stored_point.reason) or "it has no bursts"
        )
    if curve.data.ramps and curve.data.shot_count == 1:
        return CurveFit(curve, None, "one ramp gives no curve. Record many ramps")
    if curve.replay and not (plain or peak_count):
        report = curve.replay()
        if report.estimate and link in (None, report.estimate.link):
            return CurveFit(curve, cast(design.Analysis, report))
        if link is None:
            reason = (
                curve.stored_point.reason
                if curve.stored_point
                else _find_failure_reason(curve.data, curve.origin.unit)
            )
            return CurveFit(curve, None, reason)
    default_link = (
        curve.stored_point.estimate.link
        if curve.stored_point and curve.stored_point.estimate
        else _LINKS[0]
    )
    try:
        analysis = curve.data.fit_curve(link or default_link, plain, curve.origin.unit, peak_count)
    except design.NoEstimate as error:
        return CurveFit(curve, None, str(error))
    # A fit of cold outcomes has avoided the heating by itself.
    is_corrected = any(warning.code == HEATING_CODE for warning in analysis.warnings)
    if curve.stored_point and not (plain or is_corrected):
        analysis = apply_heating(analysis, curve.stored_point.heating)
    return CurveFit(curve, analysis)


def _find_failure_reason(data: CurveData, unit: str) -> str:
    """Return why an exported curve has no estimate. An export omits its run's own reason."""
    try:
        data.fit_curve(_LINKS[0], plain=False, unit=unit)
    except design.NoEstimate as error:
        return str(error)
    return "its run found no curve"


def _convert_unit(curve: InputCurve, reference: InputCurve) -> InputCurve:
    """Return `curve` with its heights converted to the unit of `reference`."""
    source_unit, target_unit = curve.origin.unit, reference.origin.unit
    if source_unit == target_unit:
        return curve
    for si_unit in "AV":
        source_factor = get_unit_factor(source_unit, si_unit)
        target_factor = get_unit_factor(target_unit, si_unit)
        if source_factor and target_factor:
            data = curve.data.scale_heights(source_factor / target_factor) if curve.data else None
            origin = curve.origin._replace(unit=target_unit)
            return replace(curve, data=data, origin=origin, replay=None)
    raise InputError(
        f"the heights of {curve.origin.name} are in {source_unit or 'no unit'}, and those of "
        f"{reference.origin.name} in {target_unit or 'no unit'}. Fit them separately, "
        "or give --unit"
    )


class FitResults(Results[ResultPoint]):
    """The results that `fit` returns."""

    flags: dict[str, list[str]]
    """By the name of each file or table, the command-line arguments that state how it was read."""

    def __init__(self, inputs: Inputs, fits: Sequence[CurveFit], unit: str, plain: bool) -> None:
        points = [fit.point for fit in fits]
        resistances = {origin.run and origin.run.bias_resistance for origin in inputs.origins}
        resistance = None if len(resistances) > 1 else resistances.pop()
        run_flags = {curve.point: curve.run_flags for curve in inputs.curves if curve.run_flags}
        curves = Curves.from_points(
            points, axes=inputs.axes, unit=unit, resistance=resistance, run_flags=run_flags
        )
        files = [origin.file for origin in inputs.origins]
        super().__init__(points, curves, inputs.title, inputs.notes, files)
        self.flags = {origin.name: list(origin.flags) for origin in inputs.origins if origin.flags}
        self._inputs, self._fits, self._is_plain = inputs, fits, plain

    def __str__(self) -> str:
        curves, datasets = self._curves, [fit.curve.data for fit in self._fits if fit.curve.data]
        fit_kind = "plain fit, with binomial errors," if self._is_plain else "fit"
        shot_nouns = " and ".join(dict.fromkeys(data.shot_noun for data in datasets)) or "pulses"
        heading = f"A {fit_kind} of {sum(data.shot_count for data in datasets):,} {shot_nouns}"
        heading += f" in {sum(len(data) for data in datasets):,} rows"
        heading += " (simulated)" if self._inputs.is_simulated else ""
        first_point, *other_points = curves.points
        if other_points:
            heading += f", as {len(curves.points):,} curves"
            body = format_table_lines(self._build_columns())
            body.append("Errors are standard errors. --point N shows one curve in full.")
        elif summary := Summary.from_curve(first_point):
            heading += (
                f" ({make_printable(curves.format_coordinates(first_point.at))})"
                if first_point.at
                else ""
            )
            body = format_summary_lines(summary, curves.unit, curves.resistance)
            body += format_warning_lines(first_point.warnings)
        else:
            body = [f"No estimate exists: {first_point.reason}."]
        origin, *other_origins = self._inputs.origins
        if not other_origins and (lines := self._get_outlier_lines()):
            line_list = ", ".join(map(str, lines[:_MAX_LISTED_LINES]))
            line_list += ", ..." if len(lines) > _MAX_LISTED_LINES else ""
            body.append(f"{'Bursts' if origin.run else 'Lines'} left out: {line_list}")
        return indent_body(f"{heading}:", body)

    def _get_outlier_lines(self) -> list[int]:
        return sorted(line for fit in self._fits for line in fit.outlier_lines)

    def _build_json_document(self) -> object:
        """Return the fields of a single curve, or the totals of several curves with `points`."""
        keys = ("point", "at", *_JSON_FIT_FIELDS, "warnings", "reason")
        points: list[dict[str, Any]] = [
            {key: getattr(point, key) for key in (*keys, "pulses", "unit")}
            | {"rows": len(fit.curve.data or ()), "notes": []}
            | {"lines_left_out": fit.outlier_lines, "source": fit.curve.origin.name}
            for point, fit in zip(self.points, self._fits, strict=True)
        ]
        if len(points) == 1:
            return points[0] | {"notes": self.notes, "points": None}
        return {
            **dict.fromkeys(_JSON_FIT_FIELDS),
            "warnings": summarise_warnings(list(self.points)),
            "lines_left_out": self._get_outlier_lines(),
            **{key: sum(point[key] for point in points) for key in ("pulses", "rows")},
            "unit": self._curves.unit,
            "notes": self.notes,
            "points": points,
            "asymmetries": compute_asymmetries(self._curves.points),
        }

    def _draw_figure(self, title: str | None, against: Sequence[str]) -> ResultFigure:
        curves, title = self._curves, self._title if title is None else title
        annotations = ["simulated"] * self._inputs.is_simulated
        if against and len(curves.points) == 1:
            raise InputError("there is one curve to draw, so --against does not apply")
        # A text coordinate has no order to plot against, so the switching curves are drawn instead.
        only_text_varies = set(curves.varying_names) <= set(curves.texts)
        if against or len(curves.points) > MAX_SERIES or not only_text_varies:
            return plot_curves(curves, title, annotations, against)
        traces = [
            Trace.from_point(
                point,
                data.build_plot_input(fit.outlier_indices),
                curves.format_coordinates(point.at),
                curves.resistance,
            )
            for point, fit in zip(curves.points, self._fits, strict=True)
            if (data := fit.curve.data)
        ]
        if not traces:
            raise InputError("there are no bursts to draw")
        pairs = [] if curves.varying_names else compute_asymmetries(curves.points)
        first_data = self._fits[0].curve.data
        time_axis = Scale(
            "Time" if first_data and first_data.times is not None else "Pulses so far", ""
        )
        notes = [describe_pair(pair) for pair in pairs]
        annotations = [*build_warning_annotations(curves.points), *annotations]
        return plot_traces(traces, title, annotations, notes, curves.unit, time_axis)
