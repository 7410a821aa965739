"""Draws the figures of `jjswitch.escape`: the escape rates, or a temperature series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jjswitch.analysis.curves.curve_set import POLARITY_NAMES
from jjswitch.analysis.escape_analysis.text import format_result_cells, format_rounded_temperature
from jjswitch.analysis.reports.scales import build_si_scale
from jjswitch.design import Escape
from jjswitch.design.model.links import Floats
from jjswitch.design.physics.rates import MeasuredRates
from jjswitch.design.physics.temperature_series.series import TemperatureSeries
from jjswitch.records.errors import InputError
from jjswitch.records.units import format_quantity

from .canvas import BLACK, GREY, MARKER_STYLE, ResultFigure, assign_style_indices, get_series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more curves than this, the legend does not name them.
_MAX_LABELLED_CURVES = 8
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class RateSeries(NamedTuple):
    """The measured rates of one curve, with its legend entry and its polarity."""

    rates: MeasuredRates
    label: str
    sign: int


def draw_series(figure: ResultFigure, series: TemperatureSeries, signs: Sequence[int]) -> None:
    """Draw escape temperature against bath temperature. `signs` holds each point's polarity."""
    from matplotlib.ticker import LogLocator

    bath_temperatures, escape_temperatures, errors = np.array(
        [point[:3] for point in series.points]
    ).T
    plotted_values = [
        *bath_temperatures[bath_temperatures > 0],
        *escape_temperatures[~np.isnan(escape_temperatures)],
        series.tunnelling_temperature,
        series.crossover_temperature,
    ]
    scale = build_si_scale("", "K", [min(plotted_values) * 2])
    limits = scale([min(plotted_values) / 1.3, max(plotted_values) * 1.3]).tolist()
    axes = figure.subplots()
    axes.plot(limits, limits, color=BLACK, linewidth=0.8, label="equal to the bath's")
    for draw_line, temperature, name, colour, dashes in (
        (axes.axhline, series.tunnelling_temperature, "tunnelling", BLACK, "--"),
        (axes.axvline, series.crossover_temperature, "crossover", GREY, ":"),
    ):
        label = f"{name}, {format_rounded_temperature(temperature)}"
        draw_line(
            float(scale(temperature)), color=colour, linestyle=dashes, linewidth=0.8, label=label
        )
    current = format_quantity(series.critical_current, "A", series.critical_current_error)
    # A logarithmic axis cannot show 0 K, so such a point is drawn at the lower limit.
    x_positions = np.maximum(scale(bath_temperatures), limits[0])
    is_shared = np.array([point.shares_critical_current for point in series.points])
    for sign in sorted(set(signs), reverse=True):
        style = MARKER_STYLE | get_series_style(int(sign < 0))
        style.update(elinewidth=0.6, markersize=3.5)
        has_sign = np.equal(signs, sign)
        polarity = "" if has_sign.all() else f", {POLARITY_NAMES[sign]}"
        individual_style = style | {"marker": "s", "markerfacecolor": "white"}
        for is_drawn, label, point_style in (
            (is_shared, f"Ic = {current}", style),
            (~is_shared & ~np.isnan(errors), "own Ic", individual_style),
        ):
            if (is_selected := is_drawn & has_sign).any():
                axes.errorbar(
                    x_positions[is_selected],
                    scale(escape_temperatures[is_selected]),
                    scale(errors[is_selected]),
                    label=label + polarity,
                    **point_style,
                )
    if diffusion_baths := [point[0] for point in series.points if point.regime == "diffusion"]:
        onset = float(scale(min(diffusion_baths)))
        axes.axvspan(onset, limits[1], color=GREY, alpha=0.2, linewidth=0, label="phase diffusion")
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits, aspect="equal")
    axes.set(
        xlabel=scale.format_label("Bath temperature"),
        ylabel=scale.format_label("Escape temperature"),
    )
    tick_multiples = (1, 2, 5) if limits[1] > 8 * limits[0] else (1, 1.5, 2, 3, 4, 5, 7)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(
            LogLocator(subs=tick_multiples if limits[1] < 300 * limits[0] else (1,))
        )
        axis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.tick_params(which="minor", labelleft=False, labelbottom=False, top=True, right=True)
    axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=1)


def draw_rates(figure: ResultFigure, curves: Sequence[RateSeries], result: Escape | None) -> None:
    """Draw the escape rates against the current.

    With a `result`, also draw its law, and below it (barrier / kT) ** (2 / 3). For thermal escape,
    that is nearly a straight line.
    """
    rate_axes, *barrier_panels = figure.subplots(2 if result else 1, sharex=True, squeeze=False)[
        :, 0
    ]
    measured_currents = np.concatenate([curve.rates.currents for curve in curves] or [np.empty(0)])
    if not len(measured_currents):
        raise InputError("there are no escape rates to draw: no current has enough switches")
    scale = build_si_scale("Current", "A", measured_currents)

    def compute_barrier_powers(currents: Floats, escape_rates: Floats) -> Floats:
        assert result
        barriers = result.law.compute_log_attempt_rate(currents) - np.log(escape_rates)
        return np.maximum(barriers, 1e-3) ** (2 / 3)

    def draw_line(currents: Floats, escape_rates: Floats, **style: Any) -> None:
        rate_axes.plot(scale(currents), escape_rates, color=BLACK, linewidth=0.8, **style)
        powers = compute_barrier_powers(currents, escape_rates)
        barrier_panels[0].plot(scale(currents), powers, color=BLACK, linewidth=0.8, **style)

    style_indices = assign_style_indices([curve.sign for curve in curves])
    for style_index, curve in zip(style_indices, curves, strict=True):
        currents, escape_rates, errors, _ = curve.rates
        style = MARKER_STYLE | get_series_style(style_index) | {"elinewidth": 0.6}
        label = curve.label if len(curves) <= _MAX_LABELLED_CURVES else None
        error_bars = [-escape_rates * np.expm1(-errors), escape_rates * np.expm1(errors)]
        rate_axes.errorbar(scale(currents), escape_rates, error_bars, label=label, **style)
        for axes in barrier_panels:
            powers = compute_barrier_powers(currents, escape_rates)
            axes.errorbar(scale(currents), powers, 2 / 3 * errors / np.sqrt(powers), **style)

    if result:
        margin = 0.04 * np.ptp(measured_currents)
        currents = np.linspace(
            measured_currents.min() - margin, measured_currents.max() + margin, 200
        )
        is_bimodal = any(warning.code == "bimodal" for warning in result.warnings)
        label = "with the second state" if is_bimodal else "with the fitted blur"
        for index, escape_rates in enumerate(result.compute_apparent_rates(currents)):
            draw_line(currents, escape_rates, linestyle="--", label=None if index else label)
        draw_line(currents, result.rate(currents), label="thermal escape")
        current, temperature = format_result_cells(result)
        result_text = f"Critical current {current}\nEscape temperature {temperature}"
        barrier_axes = barrier_panels[0]
        barrier_axes.text(
            0.03,
            0.05,
            "No estimate" if result.reason else result_text,
            transform=barrier_axes.transAxes,
            fontsize=7,
        )
        barrier_axes.margins(y=0.15)
        barrier_axes.set_ylabel(r"$[\ln(\omega_p / 2\pi\Gamma)]^{2/3}$", parse_math=True)
    _format_rate_axis(rate_axes)
    [rate_axes, *barrier_panels][-1].set_xlabel(scale.format_label())


def _format_rate_axis(axes: "Axes") -> None:
    axes.set(ylabel="Escape rate Γ (1/s)", yscale="log")
    min_exponent, max_exponent = np.log10(axes.get_ylim())
    if max_exponent - min_exponent < 2:
        axes.set_ylim(10 ** np.floor(min_exponent), 10 ** np.ceil(max_exponent))
    axes.yaxis.set_major_formatter(
        lambda escape_rates, _: "10" + f"{np.log10(escape_rates):.0f}".translate(_SUPERSCRIPTS)
    )
    axes.tick_params(axis="y", which="minor", labelleft=False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best")
