"""The paper's measurement on junctions whose midpoint moves."""

from benchmarks._studies import (
    format_coverages,
    format_percent,
    format_warnings,
    print_heading,
    print_row,
    run_template_study,
)

RUN_COUNT = 200


def build_wander_settings(rms: str, correlation_time: str) -> tuple[str, ...]:
    return f"simulator.wander={rms}", f"simulator.wander_time={correlation_time}"


CASES = {
    "0.42 mV, 60 s": build_wander_settings("0.42 mV", "60 s"),
    "the same, `interleave = false`": (
        *build_wander_settings("0.42 mV", "60 s"),
        "design.interleave=false",
    ),
    "0.1 mV, 60 s": build_wander_settings("0.1 mV", "60 s"),
    "2 mV, 60 s": build_wander_settings("2 mV", "60 s"),
    "0.42 mV, 600 s": build_wander_settings("0.42 mV", "600 s"),
    "0.42 mV, 5 s": build_wander_settings("0.42 mV", "5 s"),
    "0.42 mV, 1 s": build_wander_settings("0.42 mV", "1 s"),
    "2 mV, 5 s": build_wander_settings("2 mV", "5 s"),
    "drift of 5 µV/s": ("simulator.drift=5 uV/s",),
    "drift of 50 µV/s": ("simulator.drift=50 uV/s",),
    "0.42 mV, 60 s, information 2500": (
        *build_wander_settings("0.42 mV", "60 s"),
        "stop.information=2500",
    ),
    "0.42 mV, 5 s, information 2500": (
        *build_wander_settings("0.42 mV", "5 s"),
        "stop.information=2500",
    ),
    "2 mV, 60 s, information 400": (*build_wander_settings("2 mV", "60 s"), "stop.information=400"),
}


def main() -> None:
    print_heading(
        f"Wander ({RUN_COUNT} runs)",
        "Time / limit",
        "Width, rms",
        "Claimed",
        "Covers width",
        "Covers midpoint: run, long term",
        "Warnings",
    )
    for name, settings in CASES.items():
        performance = run_template_study("paper", RUN_COUNT, *settings)
        print_row(
            name,
            f"{performance.time_ratio:.3f}",
            format_percent(performance.width.rms, 2),
            format_percent(performance.width.claimed, 2),
            format_coverages(performance.width),
            format_coverages(performance.midpoint, performance.resting_midpoint),
            format_warnings(performance),
        )
