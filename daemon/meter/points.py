"""The results that a meter returns. They print as text, convert to currents, and can be plotted."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from jjswitch.analysis.load import load
from jjswitch.analysis.reports.text import describe_pair, format_point, format_result
from jjswitch.analysis.results import truncate_lines
from jjswitch.records.asymmetry import compute_asymmetries
from jjswitch.records.errors import InputError
from jjswitch.records.models import Point, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MeterResult(Result):
    """A meter's run so far. It prints like `jjswitch show`, but truncates a long table."""

    def __repr__(self) -> str:
        return truncate_lines(format_result(self).splitlines(), "meter.to_dataframe()")

    __str__ = __repr__


class MeasuredPoint(Point):
    """One curve. `midpoint` and `width`, each with its `_error`, are in volts, or NaN."""

    run: int
    bias_resistance: float | None
    _data_directory: Path

    @classmethod
    def from_point(
        cls, point: Point, run: int, data_directory: Path, bias_resistance: float | None
    ) -> Self:
        measured_point = cls(**dict(point), run=run, bias_resistance=bias_resistance)
        measured_point._data_directory = data_directory
        return measured_point

    @property
    def midpoint_current(self) -> float:
        """The midpoint in amperes, through the bias resistance. NaN if there is no estimate."""
        return self._convert_to_current("midpoint")

    @property
    def midpoint_current_error(self) -> float:
        """The standard error of `midpoint_current`, in amperes."""
        return self._convert_to_current("midpoint_error")

    @property
    def width_current(self) -> float:
        """The curve's width from 10 % to 90 %, in amperes."""
        return self._convert_to_current("width")

    @property
    def width_current_error(self) -> float:
        """The standard error of `width_current`, in amperes."""
        return self._convert_to_current("width_error")

    def plot(
        self, output: str | Path | None = None, *, title: str | None = None, overwrite: bool = False
    ) -> "Figure":
        """Return the figure of this curve, and write it to `output` if that is given."""
        return load(self.run, self._data_directory, point=self.point).plot(
            output, title=title, overwrite=overwrite
        )

    def __str__(self) -> str:
        return format_point(self, self.bias_resistance)

    def __repr__(self) -> str:
        return format_point(self.model_copy(update={"histogram": None}), self.bias_resistance)

    def _convert_to_current(self, name: str) -> float:
        """Return the attribute `name`, which is in volts, converted to amperes."""
        if not self.bias_resistance:
            raise InputError("a current needs generator.bias_resistance, which is not set")
        return float(getattr(self, name)) / self.bias_resistance


@dataclass(frozen=True, repr=False)
class BothPolarities:
    """The curves of both polarities at one point. It unpacks as `positive, negative`."""

    positive: MeasuredPoint
    negative: MeasuredPoint

    @property
    def diode_efficiency(self) -> float:
        """(I+ - |I-|) / (I+ + |I-|). NaN if a midpoint is missing, or a jump lies between them."""
        return self._compute_asymmetry_field("diode_efficiency")

    @property
    def diode_efficiency_error(self) -> float:
        """The standard error of `diode_efficiency`."""
        return self._compute_asymmetry_field("diode_efficiency_error")

    @property
    def asymmetry(self) -> float:
        """The fraction by which the negative midpoint is smaller; NaN like `diode_efficiency`."""
        return self._compute_asymmetry_field("asymmetry")

    @property
    def asymmetry_error(self) -> float:
        """The standard error of `asymmetry`."""
        return self._compute_asymmetry_field("asymmetry_error")

    def plot(
        self, output: str | Path | None = None, *, title: str | None = None, overwrite: bool = False
    ) -> "Figure":
        """Return the figure of both curves, and write it to `output` if that is given."""
        positive, point_numbers = self.positive, [point.point for point in self]
        return load(positive.run, positive._data_directory, point=point_numbers).plot(
            output, title=title, overwrite=overwrite
        )

    def __iter__(self) -> Any:
        return iter((self.positive, self.negative))

    def __repr__(self) -> str:
        lines = [repr(self.positive), repr(self.negative)]
        lines += [f"{describe_pair(pair)}." for pair in compute_asymmetries(self)]
        return "\n".join(lines)

    def _compute_asymmetry_field(self, name: str) -> float:
        return next(
            (float(getattr(asymmetry, name)) for asymmetry in compute_asymmetries(self)),
            float("nan"),
        )
