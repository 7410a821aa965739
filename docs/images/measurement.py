"""Draws the manual's opening diagram: pulses, switches, and the resulting switching curve."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from jjswitch.analysis.figures.canvas import BLACK, BLUE, GREY, RED, create_and_save_figure
from jjswitch.design import get_link

LINK = get_link("cloglog")
# Each burst's stage, height in widths from the midpoint, and outcomes ("1" is a switch).
BURSTS = [
    (1, -0.55, "00000100"),
    (1, 0.3, "11011101"),
    (2, -0.32, "01000010"),
    (2, 0.42, "11110111"),
]
BURST_LENGTH_PERIODS = 11  # This includes the gap after the burst.
ARROW_STYLE = {"arrowstyle": "<->", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0, "color": BLACK}


def draw_measurement(output_path: Path) -> None:
    with create_and_save_figure(output_path, "", width=7.0, height=2.7) as figure:
        panels = figure.subplot_mosaic("PC;VC", width_ratios=[1.7, 1], height_ratios=[1.9, 1])
        panels["V"].sharex(panels["P"])
        _draw_pulses(panels["P"], panels["V"])
        _draw_curve(panels["C"])
        for axes in panels.values():
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(top=False, right=False)
        figure.align_ylabels()


def _draw_pulses(current_axes: Axes, voltage_axes: Axes) -> None:
    for burst_index, (_, offset, switches) in enumerate(BURSTS):
        starts = burst_index * BURST_LENGTH_PERIODS + np.arange(len(switches))
        switched = np.array([digit == "1" for digit in switches])
        current_axes.bar(starts, 1 + 0.3 * offset, 0.45, align="edge", color=BLUE)
        voltage_axes.bar(starts[switched], 1, 0.45, align="edge", color=RED)
        count_label = f"{switched.sum()} of {len(switches)}"
        voltage_axes.text(starts.mean() + 0.2, 1.15, count_label, ha="center", color=RED)
        _draw_bracket(current_axes, starts[0], starts[-1] + 0.45, 1.25, "burst")
    stage_length = BURST_LENGTH_PERIODS + 7.45
    for stage, start in enumerate((0, 2 * BURST_LENGTH_PERIODS), 1):
        _draw_bracket(current_axes, start, start + stage_length, 1.58, f"stage {stage}, then a fit")
    end = len(BURSTS) * BURST_LENGTH_PERIODS
    _draw_bracket(
        current_axes, 0, end + 1, 1.91, "point: one curve, at one flux, gate or temperature"
    )
    current_axes.text(end - 0.7, 0.5, ". . .", ha="center")
    current_axes.set(xlim=(-1, end + 2), ylim=(0, 2.2), xticks=[], yticks=[], ylabel="Pulse height")
    voltage_axes.set(ylim=(0, 1.7), yticks=[], ylabel="Junction\nvoltage")
    voltage_axes.set_xlabel("Time. A voltage appears if the junction switches, and is counted.")


def _draw_bracket(axes: Axes, left: float, right: float, y: float, label: str) -> None:
    tip_y = y - 0.05
    axes.plot([left, left, right, right], [tip_y, y, y, tip_y], color=BLACK, linewidth=0.7)
    axes.text((left + right) / 2, y + 0.03, label, ha="center", va="bottom")


def _draw_curve(axes: Axes) -> None:
    x = np.linspace(-1.4, 0.95, 200)
    axes.plot(x, LINK.probability(LINK.median + LINK.span * x), color=BLUE, linewidth=1.2)
    quantile_positions = {
        probability: (LINK.quantile(probability) - LINK.median) / LINK.span
        for probability in (0.1, 0.5, 0.9)
    }
    for level, position in quantile_positions.items():
        guide = [x[0], position, position], [level, level, -0.1 * (level != 0.5)]
        axes.plot(*guide, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)), zorder=1)
    axes.annotate(
        "",
        (quantile_positions[0.1], -0.07),
        (quantile_positions[0.9], -0.07),
        arrowprops=ARROW_STYLE,
    )
    axes.text(quantile_positions[0.9] + 0.06, -0.07, "width", va="center")
    axes.plot(0, 0.5, "o", color=BLUE, markerfacecolor="white", markersize=4.5)
    axes.text(-0.08, 0.53, "midpoint", ha="right", va="bottom")
    fractions = [switches.count("1") / len(switches) for _, _, switches in BURSTS]
    axes.plot([offset for _, offset, _ in BURSTS], fractions, "o", color=RED, markersize=4)
    pointer_style = ARROW_STYLE | {"arrowstyle": "-", "color": RED, "shrinkB": 3}
    first_burst_point = BURSTS[0][1], fractions[0]
    axes.annotate(
        "a burst:\n1 of 8", first_burst_point, (-1.2, 0.25), color=RED, arrowprops=pointer_style
    )
    axes.set(xlim=(x[0], x[-1]), ylim=(-0.14, 1.04), xticks=[], yticks=[0, 0.1, 0.5, 0.9, 1])
    axes.set(xlabel="Pulse height", ylabel="Switching probability")
