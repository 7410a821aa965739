"""Draws one switching curve, or several overlaid, with fits, residuals and histograms."""

from collections.abc import Sequence
from textwrap import fill, wrap
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jjswitch.analysis.curves.counts import Counts
from jjswitch.analysis.curves.curve_set import get_polarity_sign
from jjswitch.analysis.reports.histogram import Bars
from jjswitch.analysis.reports.scales import (
    Scale,
    build_height_scale,
    build_shared_height_scales,
    build_time_scale,
    relabel_for_ramps,
)
from jjswitch.analysis.reports.summary import Summary
from jjswitch.design import Estimate, Histogram
from jjswitch.records.models import Point

from .canvas import (
    BLACK,
    GREY,
    MARKER_STYLE,
    RED,
    ResultFigure,
    assign_style_indices,
    create_figure,
    create_legend_marker,
    draw_centred_message,
    get_series_style,
)
from .plot_data import LEGENDS, Dots, DotSizes, PlotData, build_plot_data, fit_drift, get_heights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The marker style for each role of a row: used in the fit, rejected as an outlier, or not used.
_ROLE_STYLES: dict[str, dict[str, Any]] = {
    "fitted": {"marker": "o", "color": BLACK, "zorder": 4},
    "stray": {"marker": "x", "color": RED, "zorder": 5},
    "unused": {"marker": "o", "color": GREY, "zorder": 3},
}
_OUTLIER_MARKER_SIZE = 4.0


class Trace(NamedTuple):
    """One curve's data and fit, with its legend name, bias resistance in ohms and polarity sign."""

    data: Counts | Histogram
    summary: Summary | None
    name: str
    resistance: float | None
    sign: int
    is_ramp: bool = False

    @classmethod
    def from_point(
        cls, point: Point, data: Counts | Histogram, name: str, resistance: float | None
    ) -> Self:
        is_ramp = isinstance(data, Histogram) or bool(point.pulse and point.pulse.is_ramp)
        return cls(
            data, Summary.from_curve(point), name, resistance, get_polarity_sign(point), is_ramp
        )

    @property
    def estimate(self) -> Estimate | None:
        return self.summary.fitted_curve if self.summary else None

    @property
    def typical_heights(self) -> list[float]:
        """The heights that determine the axis' SI prefix: the midpoint, or else all heights."""
        return [self.estimate.fitted_midpoint] if self.estimate else get_heights(self.data).tolist()


def plot_traces(
    traces: Sequence[Trace],
    title: str,
    annotations: Sequence[str],
    notes: Sequence[str],
    unit: str = "V",
    time_scale: Scale | None = None,
) -> ResultFigure:
    """Return a figure with the data and the fit of each trace. `notes` go into its legend.

    `time_scale` is the scale of the rows' times, if they are not the seconds of a run.
    """
    first_trace, is_single_trace = traces[0], len(traces) == 1
    if (
        is_single_trace
        and first_trace.estimate
        and first_trace.estimate.wander
        and isinstance(first_trace.data, Counts)
    ):
        time_scale = time_scale or build_time_scale(first_trace.data.times.max(initial=0))
    else:
        time_scale = None
    annotations = (
        [first_trace.name, *annotations] if is_single_trace and first_trace.name else annotations
    )
    legend_height = 0 if is_single_trace else 0.27 * len(traces) + 0.14 * len(notes)
    is_tall = time_scale or any(isinstance(trace.data, Histogram) for trace in traces)
    with create_figure(
        title, annotations, height=3.3 + 1.3 * bool(is_tall) + legend_height
    ) as figure:
        _draw_panels(figure, traces, unit, time_scale, notes)
    return figure


def _draw_panels(
    figure: ResultFigure,
    traces: Sequence[Trace],
    unit: str,
    time_scale: Scale | None,
    notes: Sequence[str],
) -> None:
    """Draw all panels. If `time_scale` is provided, one panel shows the midpoint against time."""
    typical_heights = [trace.typical_heights for trace in traces]
    resistances = [trace.resistance for trace in traces]
    scales = build_shared_height_scales(typical_heights, resistances, unit)
    voltage_scale = build_height_scale(height for heights in typical_heights for height in heights)
    has_histogram = any(isinstance(trace.data, Histogram) for trace in traces)
    if has_ramp_labels := any(trace.is_ramp for trace in traces):
        scales = list(map(relabel_for_ramps, scales))
        voltage_scale = relabel_for_ramps(voltage_scale)
    plots = _build_plots(traces, scales)
    sizes = DotSizes.from_plots(plots)
    has_fit = any(trace.estimate for trace in traces)
    has_residuals = has_fit and not has_histogram
    height_ratios = (
        [2.6, 2.2] if has_histogram else [3.0, *[1.0] * has_residuals, *[1.3] * bool(time_scale)]
    )
    panels = list(
        figure.subplots(len(height_ratios), squeeze=False, height_ratios=height_ratios)[:, 0]
    )
    if time_scale:
        _draw_drift(panels.pop(), traces[0], scales[0], time_scale)
    main_axes, is_single_trace = panels[1 if has_histogram else 0], len(traces) == 1

    legend_entries: dict[str, Any] = {}
    style_indices = assign_style_indices([trace.sign for trace in traces])
    for style_index, trace, plot, scale in zip(style_indices, traces, plots, scales, strict=True):
        trace_style = _ROLE_STYLES["fitted"] | (
            {} if is_single_trace else get_series_style(style_index)
        )
        for role, dots in plot.dots.items():
            _draw_dots(
                main_axes,
                dots,
                scale,
                sizes,
                role,
                trace_style if role == "fitted" else _ROLE_STYLES[role],
            )
        colour = get_series_style(style_index)["color"]
        fit_artists = _draw_fit(main_axes, trace, plot, scale, colour)
        if not is_single_trace:
            legend_entries[_format_legend_label(trace, scale)] = (
                *fit_artists[1:],
                create_legend_marker(trace_style, 3.5),
            )
        elif trace.summary and trace.summary.peaks:
            legend_entries["Fit of two peaks"] = fit_artists[1:]
        elif trace.estimate:
            legend_entries[f"{trace.estimate.link} fit, 95 % band"] = fit_artists
        if has_residuals and trace.estimate and (fitted_dots := plot.dots.get("fitted")):
            x, areas = scale(fitted_dots.heights), sizes(fitted_dots.pulses) ** 2
            panels[1].scatter(x, fitted_dots.residuals, areas, linewidths=0, **trace_style)
        if isinstance(trace.data, Histogram):
            _draw_histogram(
                panels[0], Bars.from_histogram(trace.data, trace.estimate), scale, colour
            )

    main_axes.set(ylabel="Switching probability", ylim=(-0.04, 1.04))
    panels[-1].set_xlabel(scales[0].format_label())
    for axes in panels:
        axes.margins(x=0 if all(plot.line for plot in plots) else 0.03)
    for axes in panels[:-1]:
        axes.sharex(panels[-1])
        axes.tick_params(labelbottom=False)
    if has_residuals:
        _style_residual_axes(panels[1])
    if len(set(resistances)) == 1 and resistances[0] and any(typical_heights):
        unit_ratio = scales[0].factor / voltage_scale.factor
        panels[0].tick_params(top=False)
        conversions = (lambda x: x * unit_ratio, lambda x: x / unit_ratio)
        voltage_axis = panels[0].secondary_xaxis("top", functions=conversions)
        voltage_axis.set_xlabel(voltage_scale.format_label())
    if not has_fit:
        draw_centred_message(
            main_axes, "No estimate" if any(plot.dots for plot in plots) else "No data"
        )

    # For ramps, every dot is a fraction of the same total, so the legend omits the dot sizes.
    marker_entries = {} if has_ramp_labels else _build_marker_legend(plots, sizes)
    if not is_single_trace:
        _add_legend(figure, legend_entries, notes, loc="outside lower center")
        _add_legend(main_axes, marker_entries, [], loc="best")
    elif summary := traces[0].summary:
        _add_legend(
            main_axes,
            legend_entries | marker_entries,
            _format_summary_lines(summary, scales[0]),
            loc="best",
        )
    figure.align_ylabels()


def _build_plots(traces: Sequence[Trace], scales: Sequence[Scale]) -> list[PlotData]:
    """Return each trace's plot data, with all fitted lines extended to the same range."""
    plots = [build_plot_data(trace.data, trace.estimate) for trace in traces]
    line_heights = [
        scale(plot.line.heights) for plot, scale in zip(plots, scales, strict=True) if plot.line
    ]
    if len(line_heights) < 2:
        return plots
    limits = min(x[0] for x in line_heights), max(x[-1] for x in line_heights)
    return [
        build_plot_data(trace.data, trace.estimate, [limit * scale.factor for limit in limits])
        for trace, scale in zip(traces, scales, strict=True)
    ]


def _draw_dots(
    axes: "Axes", dots: Dots, scale: Scale, sizes: DotSizes, role: str, style: dict[str, Any]
) -> None:
    x, error_bars = scale(dots.heights), [dots.below, dots.above]
    colour, zorder = style["color"], style["zorder"]
    axes.errorbar(
        x, dots.fractions, error_bars, fmt="none", color=colour, elinewidth=0.6, zorder=zorder
    )
    areas = _OUTLIER_MARKER_SIZE**2 if role == "stray" else sizes(dots.pulses) ** 2
    face_style: dict[str, Any] = {"facecolors": "white"} if role == "unused" else {}
    outline_width = 0.0 if role == "fitted" else 0.6
    axes.scatter(x, dots.fractions, areas, linewidths=outline_width, **style, **face_style)


def _draw_fit(
    axes: "Axes", trace: Trace, plot: PlotData, scale: Scale, colour: str
) -> tuple[Any, ...]:
    """Draw the fit, and return the artists of its band and its line; () if there is no fit."""
    if not (trace.estimate and plot.line):
        return ()
    heights, probabilities, lower, upper = plot.line
    x = scale(heights)
    for level in plot.plateaus:
        axes.axhline(level, color=colour, linewidth=0.5, linestyle=(0, (4, 3)), zorder=1)
    band = axes.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
    return band, *axes.plot(x, probabilities, color=colour, linewidth=0.9)


def _draw_histogram(axes: "Axes", bars: Bars, scale: Scale, colour: str) -> None:
    label = f"{bars.ramp_count:,} ramps" + f"\n{bars.outside_count:,} out of view" * bool(
        bars.outside_count
    )
    densities, edges = bars.densities * scale.factor, scale(bars.edges)
    axes.stairs(densities, edges, fill=True, color=colour, alpha=0.35, linewidth=0, label=label)
    axes.plot(
        scale(bars.heights), bars.fitted_densities * scale.factor, color=colour, linewidth=0.9
    )
    axes.set_ylabel("Probability density" + f" (1/{scale.unit})" * bool(scale.unit))
    axes.legend(loc="best")


def _style_residual_axes(axes: "Axes") -> None:
    y_limit = max(3.5, *(1.1 * abs(limit) for limit in axes.get_ylim()))
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(ylabel="Residual (σ)", ylim=(-y_limit, y_limit))


def _draw_drift(axes: "Axes", trace: Trace, scale: Scale, time_scale: Scale) -> None:
    """Draw the midpoint against time, over a band for its average and standard error."""
    assert trace.estimate
    assert isinstance(trace.data, Counts)
    drift = fit_drift(trace.data, trace.estimate)
    average, error = scale([trace.estimate.midpoint, trace.estimate.midpoint_error])
    colour = get_series_style(trace.sign < 0)["color"]
    if np.isfinite(average):
        axes.axhspan(average - error, average + error, color=colour, alpha=0.25, linewidth=0)
        axes.axhline(average, color=colour, linewidth=0.7)
    errorbar_data = time_scale(drift.times), scale(drift.midpoints), scale(drift.errors)
    axes.errorbar(*errorbar_data, elinewidth=0.6, **MARKER_STYLE | _ROLE_STYLES["fitted"])
    axes.set(xlabel=time_scale.format_label(), ylabel=scale.format_label("Midpoint"))


def _format_summary_lines(summary: Summary, scale: Scale) -> list[str]:
    midpoint, width = summary.format_cells(scale)
    extra_lines = [
        f"{value.name.capitalize()} {value.format_value(scale)}" for value in summary.brief_values
    ]
    return [f"Midpoint {midpoint}", f"Width {width}", *wrap(summary.null_note, 36), *extra_lines]


def _format_legend_label(trace: Trace, scale: Scale) -> str:
    result_text = trace.summary.format_line(scale) if trace.summary else "no estimate"
    return f"{fill(trace.name, 50, max_lines=2)}\n{fill(result_text, 72)}"


def _build_marker_legend(plots: Sequence[PlotData], sizes: DotSizes) -> dict[str, Any]:
    """Return the legend entries that explain the size and shape of the dots."""
    roles = {role for plot in plots for role in plot.dots}
    entries = {
        f"{count:,.0f} pulse{'s' * (count > 1)}": create_legend_marker(
            _ROLE_STYLES["fitted"] | {"markeredgewidth": 0}, float(sizes(np.array(count)))
        )
        for count in sizes.examples
    }
    if "stray" in roles:
        entries[LEGENDS["stray"]] = create_legend_marker(
            _ROLE_STYLES["stray"], _OUTLIER_MARKER_SIZE
        )
    if "unused" in roles:
        entries[LEGENDS["unused"]] = create_legend_marker(
            _ROLE_STYLES["unused"] | {"markerfacecolor": "white"}, 3
        )
    return entries


def _add_legend(parent: Any, entries: dict[str, Any], title_lines: Sequence[str], loc: str) -> None:
    """Add a legend to `parent`, a figure or axes, unless `entries` is empty."""
    if entries:
        title = "\n".join(title_lines) or None
        parent.legend(entries.values(), entries.keys(), title=title, alignment="left", loc=loc)
