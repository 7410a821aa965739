"""Single curves on a stationary junction: run time, errors, miscounts and wrong shapes."""

from benchmarks._studies import (
    format_coverages,
    format_percent,
    format_warnings,
    load_template,
    print_heading,
    print_row,
    run_template_study,
)
from jjswitch.daemon.study import run_study

NO_INTERLEAVING = "design.interleave=false"
STATIONARY_CASES = {
    "defaults": (500,),
    "`shape_check = false`": (300, "design.shape_check=false"),
    "`interleave = false`": (300, NO_INTERLEAVING),
    "information 400": (2000, "stop.information=400"),
    "the same, `shape_check = false`": (1000, "design.shape_check=false", "stop.information=400"),
    "the same, `interleave = false`": (1000, NO_INTERLEAVING, "stop.information=400"),
    "`width_precision` of 2 %": (1000, "stop.information=none", "stop.width_precision=2 %"),
}


def build_physical_settings(
    current: str, capacitance: str, temperature: str, pulse_width: str
) -> tuple[str, ...]:
    return (
        f"simulator.critical_current={current}",
        f"simulator.capacitance={capacitance}",
        f"simulator.temperature={temperature}",
        f"pulse.width={pulse_width}",
        "generator.max_height=600 mV",
    )


NON_IDEAL_CASES = {
    "0.1 % missed and 0.1 % false counts": (
        "simulator.missed_counts=0.001",
        "simulator.false_counts=0.001",
    ),
    "two equal steps, 1.5 widths apart": ("simulator.second_step=19.26 mV",),
    "400 nA, 100 fF, 20 mK": build_physical_settings("400 nA", "100 fF", "20 mK", "100 us"),
    "550 nA, 135 fF, 20 mK": build_physical_settings("550 nA", "135 fF", "20 mK", "125 us"),
    "550 nA, 135 fF, 300 mK": build_physical_settings("550 nA", "135 fF", "300 mK", "125 us"),
}


def main() -> None:
    print_heading(
        "Settings", "Runs", "Time / limit", "Width, rms", "Covers midpoint, width", "Warnings"
    )
    for name, (run_count, *settings) in STATIONARY_CASES.items():
        performance = run_template_study("paper", run_count, *settings)
        time_ratio, width_rms = (
            f"{performance.time_ratio:.3f}",
            format_percent(performance.width.rms, 2),
        )
        print_row(
            name,
            run_count,
            time_ratio,
            width_rms,
            format_coverages(performance.midpoint, performance.width),
            format_warnings(performance),
        )

    print_heading("Method, `interleave = false` (100 runs)", "Time", "Time / limit")
    for performance in run_study(
        load_template("paper", NO_INTERLEAVING), 100, progress=False
    ).methods:
        print_row(performance.method, f"{performance.time:.1f} s", f"{performance.time_ratio:.3f}")

    print_heading("Junction (100 runs)", "Midpoint bias", "Width bias", "Worst width", "Warnings")
    for name, settings in NON_IDEAL_CASES.items():
        performance = run_template_study("paper", 100, *settings)
        biases = (
            format_percent(accuracy.bias, 2, "+")
            for accuracy in (performance.midpoint, performance.width)
        )
        print_row(
            name, *biases, format_percent(performance.width.worst), format_warnings(performance)
        )
