"""Plots the path of each simulated run: its elapsed time against the information gained."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jjswitch.analysis.exports.file_output import resolve_output_path, validate_replaceable
from jjswitch.analysis.figures.canvas import get_figure_format, save_figure
from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.design import get_link
from jjswitch.design.fitting.ramps.likelihood import compute_ramp_information
from jjswitch.design.planning.pulses.designs import Precision
from jjswitch.records.extras import require_module

from .trial import Method, Trace

_COLOURS: dict[Method, str] = {"cost-efficient": "#0072b2", "geometric": "#d55e00"}


def validate_figure_path(path: Path, *, overwrite: bool = False) -> None:
    """Raise any error that saving the figure to `path` would raise, before the study runs."""
    get_figure_format(path)
    resolve_output_path(path)
    if not overwrite:
        validate_replaceable(path)
    require_module("matplotlib", "plot")


def draw_paths(
    path: Path, config: Config, traces: Mapping[Method, Sequence[Trace]], *, overwrite: bool = False
) -> None:
    """Save a figure of `traces` to `path`, with the theoretical limit for comparison."""
    from matplotlib.figure import Figure

    # In a sweep of the period, the limit is drawn for the first point.
    period, link = config.list_setpoints()[0].pulse.period, get_link(config.design.link)
    time_per_information = 2 * period / link.optimal_information
    stage_cost = 2 * Costs.from_simulator(config).height_change_time
    if config.pulse.is_ramp:
        time_per_information, stage_cost = (
            period / Precision(*compute_ramp_information(link)).information,
            stage_cost / 2,
        )

    figure = Figure(figsize=(10, 4), layout="constrained")
    total_axes, excess_axes = figure.subplots(1, 2)
    max_information = 1.0
    for method, colour in _COLOURS.items():
        for index, trace in enumerate(filter(None, traces.get(method, ()))):
            information, time = np.array(trace).T
            max_information = max(max_information, information.max())
            label = None if index else "ramps" if config.pulse.is_ramp else method
            style = {"color": colour, "linewidth": 0.6, "markersize": 2.5, "alpha": 0.5}
            total_axes.plot(information, time, "o-", label=label, **style)
            excess_axes.plot(
                information, time - stage_cost - time_per_information * information, "o-", **style
            )
    total_axes.plot(
        [0, max_information],
        [stage_cost, stage_cost + time_per_information * max_information],
        "k--",
        lw=1,
        label="the limit",
    )
    excess_axes.axhline(0, color="k", linestyle="--", linewidth=1)
    total_axes.set(
        xlabel="information, aD", ylabel="time, C (s)", title="Paths, with a dot at each fit"
    )
    excess_axes.set(xlabel="information, aD", ylabel="time over the limit (s)", xscale="log")
    excess_axes.set_title("Where the time is lost")
    total_axes.legend(frameon=False)
    if not any(trace for method_traces in traces.values() for trace in method_traces):
        figure.suptitle("No run gave an estimate, so there are no paths")
    save_figure(figure, path, overwrite=overwrite, dpi=110)
