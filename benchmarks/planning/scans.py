"""Scans of curves of several shapes: the coverage of the fit and of the model-free values."""

from benchmarks._junctions import SHAPES, run_junction_study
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

RUN_COUNT = 300
SCAN_SETTINGS = "design.scan=21", "stop.information=2500"
SETTINGS = {
    "cloglog": (),
    "two equal steps, 1.5 widths apart": ("simulator.second_step=19.26 mV",),
    "the same, 70 % and 30 %": ("simulator.second_step=19.26 mV", "simulator.second_weight=0.3"),
    "cloglog, wander of 0.42 mV": ("simulator.wander=0.42 mV",),
}


def print_performance(name: str, performance: Performance) -> None:
    model_free_coverages = format_coverages(
        performance.model_free_midpoint, performance.model_free_width
    )
    model_free_fraction = format_percent(performance.model_free, 0)
    print_row(
        name,
        f"{performance.time_ratio:.2f}",
        format_coverages(performance.midpoint, performance.width),
        model_free_fraction,
        model_free_coverages,
        format_warnings(performance),
    )


def main() -> None:
    print_heading(
        f"Curve ({RUN_COUNT} runs)",
        "Time / limit",
        "The fit covers",
        "Model-free given",
        "It covers",
        "Warnings",
    )
    for name, settings in SETTINGS.items():
        print_performance(name, run_template_study("paper", RUN_COUNT, *SCAN_SETTINGS, *settings))
    for name in SHAPES:
        print_performance(
            name, run_junction_study(load_template("paper", *SCAN_SETTINGS), name, RUN_COUNT)
        )
