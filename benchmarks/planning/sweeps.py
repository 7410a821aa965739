"""The `sweep` template, and variants with other swept values and other curve dependences."""

import numpy as np

from benchmarks._junctions import WIDTH, run_junction_study
from benchmarks._studies import (
    format_coverages,
    format_percent,
    format_warnings,
    load_template,
    print_heading,
    print_row,
    run_template_study,
)
from jjswitch.daemon.study.summary import Performance

RUN_COUNT = 25


def format_values_setting(series: np.ndarray) -> str:
    return f"sweep.values={series.round(6).tolist()}"


def build_jump_settings(widths: float) -> tuple[str, ...]:
    return "simulator.jump_at=[0.4]", f"simulator.jump_size={widths * WIDTH}"


SETTINGS = {
    "jump of +5 widths": build_jump_settings(5),
    "jump of -5 widths": build_jump_settings(-5),
    "jump of +1 width": build_jump_settings(1),
    "jump of -0.5 widths": build_jump_settings(-0.5),
    "four periods": ("sweep.start=-2", "sweep.stop=2"),
    "41 sorted random values": (
        format_values_setting(np.sort(np.random.default_rng(1).random(41))),
    ),
    "each of 21 values twice": (format_values_setting(np.linspace(0, 1, 21).repeat(2)),),
    "there and back": (format_values_setting(0.7 - abs(np.linspace(-0.7, 0.7, 41))),),
    "one value, wander of 0.42 mV": (
        format_values_setting(np.zeros(41)),
        "simulator.wander=0.42 mV",
    ),
}
DEPENDENCES = (
    "straight line",
    "SQUID, with a cusp",
    "narrow dip",
    "falling, and 3 times wider",
    "no curve at 5 points",
    "5 % missed counts from half-way",
)


def print_performance(name: str, run_count: int, performance: Performance) -> None:
    print_row(
        name,
        run_count,
        f"{performance.time_ratio:.3f}",
        f"{performance.searches:.1f}",
        format_coverages(performance.midpoint, performance.width),
        format_percent(performance.midpoint.worst, 0),
        format_warnings(performance),
    )


def main() -> None:
    print_heading(
        "Sweep",
        "Runs",
        "Time / limits",
        "Searches",
        "Covers midpoint, width",
        "Worst midpoint",
        "Warnings",
    )
    print_performance("the template", 300, run_template_study("sweep", 300))
    for name in DEPENDENCES:
        print_performance(
            name, RUN_COUNT, run_junction_study(load_template("sweep"), name, RUN_COUNT)
        )
    for name, settings in SETTINGS.items():
        print_performance(name, RUN_COUNT, run_template_study("sweep", RUN_COUNT, *settings))
