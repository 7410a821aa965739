"""The result type of `fit`, `escape` and `load`: curves to print, convert, save or plot."""

import html
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pydantic
from pydantic_core import to_json

from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.extras import require_module
from jjswitch.records.models import Caution, MeasuredCurve, Outcome, Point

from .curves.curve_set import Curves
from .curves.fields import Field, build_coordinate_fields, build_point_fields, build_reported_fields
from .exports.dataset import build_curves_dataset, write_netcdf
from .exports.run_export import build_point_csv_columns, choose_format, format_csv, write_text
from .figures.canvas import ResultFigure, save_figure
from .reports.text import Columns, build_point_columns, format_point_line

if TYPE_CHECKING:
    import pandas
    import xarray

_MAX_LINES = 24  # A longer repr is truncated, and so are the notes under an HTML table.
_MAX_HTML_ROWS = 60


class ResultPoint(Point):
    """One curve's result. `midpoint` and `width`, each with its `_error`, are in `unit`."""

    at: dict[str, int | float | str] = pydantic.Field(default_factory=dict)  # type: ignore[assignment]
    unit: str = "V"
    # Defaults for the fields that only the points of a run have.
    value: float | None = None
    searched: bool = True
    stages: int = 0
    instrument_time: float = 0.0
    outcome: Outcome = "completed"

    def __repr__(self) -> str:
        return format_point_line(self, None, self.unit)

    def __str__(self) -> str:
        return repr(self)


PointT = TypeVar("PointT", bound=ResultPoint)


class Results(ABC, Generic[PointT]):
    """What `fit`, `escape` and `load` return: the curves of files or runs, with their numbers.

    `print` gives what the command prints, and Jupyter shows a table.
    """

    points: list[PointT]
    """A result for each curve, with `at`, `midpoint`, `width`, their `_error`s, and `warnings`."""
    notes: list[str]
    """Messages that say what was assumed or omitted when the input was read."""

    def __init__(
        self,
        points: list[PointT],
        curves: Curves,
        title: str,
        notes: Sequence[str] = (),
        files: Sequence[Path | None] = (),
    ) -> None:
        self.points, self.notes = points, list(notes)
        self._curves, self._title = curves, title
        self._files = [file.absolute() for file in files if file]

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints with `--json`: plain values, with None for NaN."""
        return dict(json.loads(to_json(self._build_json_document(), inf_nan_mode="null")))

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a row for each curve: its coordinates, each quantity with its `_error`, and
        `warnings`. Where `midpoint` or `width` is NaN, `null_reason` says why.

        The frame's `attrs["units"]` holds each column's unit.
        """
        require_module("pandas", "pandas")
        import pandas

        result_fields = self._build_fields()
        coordinates, readings = build_coordinate_fields(self._curves, result_fields).values()
        coordinates = {
            column_name if column.description in result_fields else column.description: column
            for column_name, column in coordinates.items()
        }
        fields = coordinates | result_fields | readings
        float_dtypes = {name: float for name, field in fields.items() if field.value_type is float}
        frame = pandas.DataFrame({name: column.values for name, column in fields.items()}).astype(
            float_dtypes
        )
        frame.attrs["units"] = {name: field.unit for name, field in fields.items()}
        return frame

    def to_xarray(self) -> "xarray.Dataset":
        """Return the table of `to_dataframe` with its units. A map's axes are its dimensions."""
        return build_curves_dataset(self._curves, self._build_fields())

    def save(self, output: str | Path, *, overwrite: bool = False) -> None:
        """Write a row for each curve, as CSV, or as JSON or netCDF for a .json or .nc name.

        A file that jjswitch did not write is replaced only with `overwrite`.
        """
        file = self._validate_output_path(output)
        format = choose_format(None, file)
        if format == "netcdf":
            write_netcdf(self.to_xarray(), file, overwrite=overwrite)
        else:
            is_json = format == "json"
            chunks = (
                [json.dumps(self.to_dict()), "\n"]
                if is_json
                else format_csv(self._build_csv_columns())
            )
            write_text(chunks, file, overwrite=overwrite)

    def plot(
        self,
        output: str | Path | None = None,
        *,
        title: str | None = None,
        against: str | Sequence[str] = (),
        overwrite: bool = False,
    ) -> ResultFigure:
        """Return a matplotlib figure, and write it to a .png, .pdf or .svg `output` if given.

        A few curves are drawn in full, and more as their numbers `against` one or two coordinates.
        A file that jjswitch did not write is replaced only with `overwrite`.
        """
        names = [against] if isinstance(against, str) else against
        figure = self._draw_figure(title, names)
        if output:
            save_figure(figure, self._validate_output_path(output), overwrite=overwrite)
        return figure

    def write(
        self,
        output: str | Path | None,
        plot: str | Path | None,
        title: str | None,
        against: str | Sequence[str],
        *,
        overwrite: bool = False,
    ) -> None:
        """Save the table in `output`, and the figure in `plot`, where those are given."""
        if output:
            self.save(output, overwrite=overwrite)
        if plot:
            self.plot(plot, title=title, against=against, overwrite=overwrite)

    def __repr__(self) -> str:
        return truncate_lines([*str(self).splitlines(), *map(make_printable, self.notes)])

    def _repr_html_(self) -> str:
        def wrap_in_tags(tag: str, texts: Sequence[str]) -> str:
            # MathJax would take users' dollar signs for formulas.
            escaped = (
                html.escape(make_printable(text)).replace("$", "<span>$</span>") for text in texts
            )
            return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

        titles, columns = zip(*self._build_columns(), strict=True)
        rows = list(zip(*columns, strict=True))
        if len(rows) > _MAX_HTML_ROWS:
            rows = [*rows[:10], ("...",) * len(titles), *rows[-10:]]
        body = "".join(f"<tr>{wrap_in_tags('td', row)}</tr>" for row in rows)
        head = f"<thead><tr>{wrap_in_tags('th', titles)}</tr></thead>"
        heading = wrap_in_tags("p", str(self).splitlines()[:1])
        warnings = (
            f"WARNING ({warning.code}): {warning.message}" for warning in self._collect_warnings()
        )
        footer = wrap_in_tags(
            "p", [*self._build_footer_lines(), *warnings, *self.notes[:_MAX_LINES]]
        )
        return f"{heading}<table>{head}<tbody>{body}</tbody></table>{footer}"

    @abstractmethod
    def __str__(self) -> str: ...

    @abstractmethod
    def _build_json_document(self) -> object:
        """Return the content of `to_dict`, which may contain pydantic models and dataclasses."""

    @abstractmethod
    def _draw_figure(self, title: str | None, against: Sequence[str]) -> ResultFigure: ...

    def _build_columns(self) -> Columns:
        return build_point_columns(self._curves)

    def _build_footer_lines(self) -> list[str]:
        """Return the lines under the table in a notebook, before the warnings."""
        return []

    def _collect_warnings(self) -> list[Caution]:
        return get_unique_warnings(self.points)

    def _build_fields(self) -> dict[str, Field]:
        reported_fields = build_reported_fields(self._curves)
        point_fields = build_point_fields(self._curves)
        pair_names = [
            name
            for prefix in ("diode_efficiency", "asymmetry")
            for name in point_fields
            if name.startswith(prefix)
        ]
        return reported_fields | {
            name: point_fields[name] for name in (*pair_names, "warnings", *point_fields)
        }

    def _build_csv_columns(self) -> dict[str, list[Any]]:
        return build_point_csv_columns(self._curves, {"unit": self._curves.unit})

    def _validate_output_path(self, output: str | Path) -> Path:
        """Return `output` as a path. Raises InputError if it is one of the input files."""
        file = Path(output).expanduser()
        if file.exists() and any(
            source.exists() and file.samefile(source) for source in self._files
        ):
            raise InputError(f"{file} is the file to fit, and would be lost. Choose another name")
        return file


def get_unique_warnings(curves: Sequence[MeasuredCurve]) -> list[Caution]:
    """Return the first warning with each code."""
    return list(
        {warning.code: warning for curve in reversed(curves) for warning in curve.warnings}.values()
    )


def truncate_lines(lines: list[str], full_text_source: str = "print() or to_dataframe()") -> str:
    """Join `lines`, omitting the middle of a long text. `full_text_source` prints all of it."""
    if len(lines) > _MAX_LINES:
        ellipsis = f"  ... {len(lines) - 20:,} more lines; {full_text_source} gives all"
        lines = [*lines[:10], ellipsis, *lines[-10:]]
    return "\n".join(lines)
