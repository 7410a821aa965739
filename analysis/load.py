"""`jjswitch.load`: the stored results of one or more runs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jjswitch.records.errors import InputError
from jjswitch.records.models import OUTPUT_ON, Caution, MeasuredCurve, Point, Result
from jjswitch.records.store import Reader
from jjswitch.records.toml_tables import convert_to_builtin

from .curves.counts import Counts, build_burst_array
from .curves.curve_set import POLARITY_NAMES, RUN_COORDINATE, Curves, get_polarity_sign
from .curves.stored_run import resolve_data_directory, resolve_run_number, select_point
from .figures.canvas import ResultFigure
from .figures.curve_panels import Trace, plot_traces
from .figures.overview import MAX_SERIES
from .figures.overview_panels import build_warning_annotations, plot_curves
from .reports.text import describe_pair, format_point, format_result, format_warning_lines
from .results import ResultPoint, Results, get_unique_warnings


def load(
    run: int | str | Sequence[int | str] = "last",
    data: str | Path | None = None,
    *,
    point: int | Sequence[int] | None = None,
    config: str | Path | None = None,
) -> "RunResults":
    """Return a run's results, as `jjswitch show` does. The run may still be in progress.

    `run` is a run number, "last", or a list of them. `data` is the data directory, by default that
    of `config`, or else "data". `point` selects one curve of a sweep by its index from 0, or is a
    list of indices. Heights are in volts at the generator. Raises InputError for an unknown run.

    >>> jjswitch.load("last").to_dataframe()
    """
    if not (runs := _convert_to_list(run)):
        raise InputError("there is nothing to load: the list of runs is empty")
    with Reader(resolve_data_directory(data, config)) as reader, reader.open_snapshot():
        numbers = dict.fromkeys(resolve_run_number(reader, run_id) for run_id in runs)
        return RunResults(reader, list(numbers), _convert_to_list(point))


def _convert_to_list(value: object) -> list[Any]:
    value = convert_to_builtin(value)
    return value if isinstance(value, list) else [] if value is None else [value]


class RunResults(Results[ResultPoint]):
    """What `load` returns. `point_numbers` selects points of each run; empty selects all."""

    def __init__(self, reader: Reader, runs: list[int], point_numbers: Sequence[int]) -> None:
        self._data_directory = reader.data_directory.absolute()
        self._has_point_selection = bool(point_numbers)
        self._results = results = [reader.read_result(run) for run in runs]
        self._configs = [reader.read_provenance(run).config for run in runs]
        self._jobs = [reader.read_point_jobs(run) if point_numbers else {} for run in runs]
        self._curve_sets = list(map(Curves.from_run, results, self._configs))
        for index, result in enumerate(results if point_numbers else ()):
            # If a sweep is among the runs, the selection does not apply to single curves.
            if result.sweep or not any(other.sweep for other in results):
                curves = self._curve_sets[index]
                points = [
                    select_point(result, curves, number) for number in dict.fromkeys(point_numbers)
                ]
                self._curve_sets[index] = replace(curves, points=points)
        curves = self._merge_runs() if runs[1:] else self._curve_sets[0]
        title = f"Runs {str(runs)[1:-1]}" if runs[1:] else _format_run_name(results[0])
        super().__init__([ResultPoint(**dict(point)) for point in curves.points], curves, title)

    def __str__(self) -> str:
        if not self._has_point_selection:
            return "\n".join(map(format_result, self._results, self._configs))
        point_texts = [
            format_point(point, curves.resistance, jobs.get(point.point))
            for curves, jobs in zip(self._curve_sets, self._jobs, strict=True)
            for point in curves.points
        ]
        # This warning belongs to the run, but must also be seen with a selection of its points.
        output_warnings = [
            warning
            for result in self._results
            for warning in result.warnings
            if warning.code == OUTPUT_ON
            and not any(warning in selected_point.warnings for selected_point in self.points)
        ]
        return "\n".join([*point_texts, *format_warning_lines(output_warnings)])

    def _build_json_document(self) -> object:
        key, parts = (
            ("points", self._curves.points)
            if self._has_point_selection
            else ("runs", self._results)
        )
        return {key: parts} if parts[1:] else parts[0]

    def _collect_warnings(self) -> list[Caution]:
        return get_unique_warnings([*self.points, *self._results])

    def _merge_runs(self) -> Curves:
        """Return the points of all runs, with the run's number as a further coordinate."""
        points: list[Point] = []
        run_flags = {}
        for result, curves in zip(self._results, self._curve_sets, strict=True):
            for point in curves.points:
                changes = {"point": len(points), "at": {RUN_COORDINATE: result.run} | point.at}
                run_flags[len(points)] = curves.run_flags[point.point]
                points.append(point.model_copy(update=changes))
        resistances = {curves.resistance for curves in self._curve_sets}
        resistance = None if len(resistances) > 1 else resistances.pop()
        return Curves(points, resistance=resistance, run_flags=run_flags)

    def _draw_figure(self, title: str | None, against: Sequence[str]) -> ResultFigure:
        results, title = self._results, self._title if title is None else title
        are_single_curves = all(curves.is_single_setpoint for curves in self._curve_sets)
        if self._has_point_selection and against:
            raise InputError("--point draws one curve, so --against does not apply")
        if self._has_point_selection or (are_single_curves and not against):
            return self._draw_full_curves(title)
        annotations = self._build_annotations(results)
        # Single curves, such as jobs with different `at`, are drawn as the points of one sweep.
        if are_single_curves and results[1:]:
            if len({result.bias_resistance for result in results}) > 1:
                raise InputError("these runs differ in generator.bias_resistance")
            sweep = replace(self._curves, is_timed=False)
            return plot_curves(sweep, title, annotations, against)
        if results[1:] and (single_runs := [result.run for result in results if not result.sweep]):
            raise InputError(
                f"run {single_runs[0]} is a single curve, and cannot be drawn with a sweep. "
                "Choose one curve of each sweep with --point"
            )
        _validate_series_count(len(results), "runs")
        names = [_format_run_name(result, 40) for result in results] if results[1:] else [""]
        runs = dict(zip(names, self._curve_sets, strict=True))
        return plot_curves(runs, title, annotations, against)

    def _draw_full_curves(self, title: str) -> ResultFigure:
        """Draw each curve with its data and its fit, instead of an overview of the values."""
        _validate_series_count(len(self.points), "curves")
        traces, notes = [], []
        with Reader(self._data_directory) as reader:
            for result, curves in zip(self._results, self._curve_sets, strict=True):
                run = result.run
                run_name = _format_run_name(result, 36) if self._results[1:] else ""
                for point in sorted(curves.points, key=get_polarity_sign, reverse=True):
                    name = ", ".join(
                        filter(None, [run_name, _format_point_label(result, curves, point)])
                    )
                    plot_input = point.histogram or Counts.from_bursts(
                        build_burst_array(reader.read_burst_rows(run, point.point)),
                        reader.read_fit_range(run, point.point),
                    )
                    traces.append(Trace.from_point(point, plot_input, name, result.bias_resistance))
                for pair in {pair.points: pair for pair in curves.asymmetries.values()}.values():
                    run_suffix = f" of run {run}" if run_name else ""
                    notes.append(describe_pair(pair, run_suffix))
        return plot_traces(traces, title, self._build_annotations(self.points), notes)

    def _build_annotations(self, curves: Sequence[MeasuredCurve]) -> list[str]:
        """Return a figure's caveats: warnings, simulated runs, and curves that did not complete."""
        annotations = build_warning_annotations(curves)
        if simulated_runs := [result.run for result in self._results if result.simulated]:
            run_list = (
                ""
                if len(simulated_runs) == len(self._results)
                else f": {str(simulated_runs)[1:-1]}"
            )
            annotations.append(f"simulated{run_list}")
        for curve in curves:
            if curve.outcome != "completed":
                annotations.append(f"{curve.outcome}: {curve.reason}".removesuffix(": "))
        return list(dict.fromkeys(annotations))


def _validate_series_count(count: int, noun: str) -> None:
    if count > MAX_SERIES:
        raise InputError(f"one figure can tell {MAX_SERIES} {noun} apart, but these are {count}")


def _format_point_label(result: Result, curves: Curves, point: Point) -> str:
    is_in_sweep = result.sweep and not Curves.from_run(result).is_single_setpoint
    label = (
        curves.format_caption(point.point, point.at)
        if is_in_sweep
        else curves.format_coordinates(point.at)
    )
    lacks_polarity = get_polarity_sign(point) < 0 and not label.endswith(POLARITY_NAMES[-1])
    return f"{label}, {POLARITY_NAMES[-1]}".removeprefix(", ") if lacks_polarity else label


def _format_run_name(result: Result, max_length: int = 200) -> str:
    name = result.name if len(result.name) <= max_length else f"{result.name[: max_length - 3]}..."
    return f"Run {result.run}: {name}" if name else f"Run {result.run}"
