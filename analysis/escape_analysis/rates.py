"""The table of escape rates, which come from the counts alone."""

from collections.abc import Sequence

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.curves.fields import Field, build_coordinate_fields
from jjswitch.analysis.reports.text import Columns, build_coordinate_columns
from jjswitch.design.physics.rates import MeasuredRates
from jjswitch.records.units import format_quantity


def build_rate_fields(curves: Curves, rates: Sequence[MeasuredRates]) -> dict[str, Field]:
    """Return a row for each rate, with its curve's number and coordinates.

    `rates` has one item for each point of `curves`.
    """
    rows = [
        (index, *map(float, row))
        for index, curve_rates in enumerate(rates)
        for row in zip(*curve_rates, strict=True)
    ]
    indices, currents, escape_rates, errors, switches = (
        zip(*rows, strict=True) if rows else [()] * 5
    )
    rate_errors = [rate * error for rate, error in zip(escape_rates, errors, strict=True)]
    point_field = Field([curves.points[index].point for index in indices], int, "", "curve")
    rate_fields = {
        "current": Field(list(currents), float, "A", "magnitude of the current"),
        "escape_rate": Field(list(escape_rates), float, "1/s", "escape rate"),
        "escape_rate_error": Field(rate_errors, float, "1/s", "its standard error"),
        "switches": Field(list(map(round, switches)), int, "", "switches behind the rate"),
    }
    reserved_names = ["point", *rate_fields]
    coordinate_fields = {
        name if field.description in reserved_names else field.description: field._replace(
            values=[field.values[index] for index in indices]
        )
        for name, field in build_coordinate_fields(curves, reserved_names)["at"].items()
    }
    return {"point": point_field, **coordinate_fields, **rate_fields}


def build_rate_columns(curves: Curves, rates: Sequence[MeasuredRates]) -> Columns:
    """Return a text table with each curve's range of currents and of escape rates."""
    currents = [
        " to ".join(format_quantity(float(f"{value:.4g}"), "A") for value in item.currents[[0, -1]])
        if len(item.currents)
        else "-"
        for item in rates
    ]
    escape_rates = [
        f"{item.rates.min():.3g} to {item.rates.max():.3g}" if len(item.rates) else "-"
        for item in rates
    ]
    return [
        ("point", [str(point.point) for point in curves.points]),
        *build_coordinate_columns(curves),
        ("rates", [str(len(item.rates)) for item in rates]),
        ("current", currents),
        ("escape rate (1/s)", escape_rates),
    ]
