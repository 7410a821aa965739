"""Runs that optimise only the midpoint or only the width, against that aim's time limit."""

import time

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

MIDPOINT_SETTINGS = "design.aim=midpoint", "stop.information=none"
SWEEP_SETTINGS = *MIDPOINT_SETTINGS, "stop.midpoint_precision=0.25 mV"
JUMP_SETTING = "simulator.jump_at=[0.3, 0.6]"


def build_map_settings(point_count: int) -> tuple[str, ...]:
    """Return the settings of a map of `point_count` × `point_count` points."""
    outer_axis = {
        "start": 0,
        "stop": 0.5,
        "points": point_count,
        "resource": "TCPIP0::127.0.0.1::5028::SOCKET",
        "set_command": "SOUR:VOLT {value}",
        "read_command": "SOUR:VOLT?",
        "minimum": -2,
        "maximum": 2,
        "max_step": 0.05,
    }
    return f"sweep.points={point_count}", *(
        f"sweep.outer.{key}={value}" for key, value in outer_axis.items()
    )


STUDIES = {
    "one curve, midpoint to 50 µV": (
        "paper",
        300,
        *MIDPOINT_SETTINGS,
        "stop.midpoint_precision=50 uV",
    ),
    "one curve, width to 0.45 %": (
        "paper",
        300,
        "design.aim=width",
        "stop.information=none",
        "stop.width_precision=0.45 %",
    ),
    "`sweep` template, midpoints to 0.25 mV": ("sweep", 100, *SWEEP_SETTINGS),
    "two jumps of 5 widths": (
        "sweep",
        100,
        *SWEEP_SETTINGS,
        JUMP_SETTING,
        f"simulator.jump_size={5 * WIDTH}",
    ),
    "two jumps of half a width": (
        "sweep",
        100,
        *SWEEP_SETTINGS,
        JUMP_SETTING,
        f"simulator.jump_size={-WIDTH / 2}",
    ),
}
WIDTH_DEPENDENCES = "the width doubles", "the width halves", "the width doubles at once, half-way"


def print_performance(name: str, run_count: int, performance: Performance) -> None:
    coverages, fixed_width_fraction = (
        format_coverages(performance.midpoint, performance.width),
        format_percent(performance.borrowed, 0),
    )
    print_row(
        name,
        run_count,
        f"{performance.time_ratio:.3f}",
        coverages,
        fixed_width_fraction,
        format_warnings(performance),
    )


def measure_cpu_time_per_point(point_count: int) -> float:
    start_time = time.process_time()
    run_template_study("sweep", 1, *SWEEP_SETTINGS, *build_map_settings(point_count))
    return (time.process_time() - start_time) / point_count**2


def main() -> None:
    print_heading("Run", "Runs", "Time / limit", "Covers midpoint, width", "Borrowed", "Warnings")
    for name, (template, run_count, *settings) in STUDIES.items():
        print_performance(name, run_count, run_template_study(template, run_count, *settings))
    for name in WIDTH_DEPENDENCES:
        print_performance(
            name, 100, run_junction_study(load_template("sweep", *SWEEP_SETTINGS), name, 100)
        )
    print_performance(
        "map of 21 × 21",
        100,
        run_template_study("sweep", 100, *SWEEP_SETTINGS, *build_map_settings(21)),
    )
    cpu_time_ratio = measure_cpu_time_per_point(67) / measure_cpu_time_per_point(21)
    print(
        f"\nComputing for each point, in a map of 67 × 67 against one of 21 × 21: "
        f"× {cpu_time_ratio:.2f}"
    )
