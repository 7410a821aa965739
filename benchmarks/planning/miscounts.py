"""Benches that miss switches or count false ones, and sweeps over a curve of the wrong shape."""

from functools import partial

import numpy as np

from benchmarks._studies import (
    format_coverages,
    format_percent,
    format_warnings,
    load_template,
    print_heading,
    print_row,
    run_template_study,
)
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.study.pool import map_in_parallel
from jjswitch.daemon.study.summary import Performance
from jjswitch.daemon.study.trial import Trial, simulate_run
from jjswitch.design import get_link
from jjswitch.design.planning.pulses.curve import MiscountRates
from jjswitch.design.planning.pulses.designs import compute_ideal_design
from jjswitch.sim_instruments import Junction

RUN_COUNT = 300
MISSED_COUNTS = "simulator.missed_counts=0.05"
LONG_RUNS = {
    "1 % missed": (MiscountRates(0, 0.01),),
    "3 % missed": (MiscountRates(0, 0.03),),
    "10 % missed": (MiscountRates(0, 0.1),),
    "3 % false": (MiscountRates(0.03, 0),),
    "5 % missed, 2 % false": (MiscountRates(0.02, 0.05),),
    "2 % missed, wander of 0.42 mV": (MiscountRates(0, 0.02), "simulator.wander=0.42 mV"),
}
SHORT_RUNS = {
    "5 % missed, information 400": ("paper", MISSED_COUNTS, "stop.information=400"),
    "5 % missed, information 2500": ("paper", MISSED_COUNTS, "stop.information=2500"),
    "5 % missed, `sweep` template": ("sweep", MISSED_COUNTS),
    "two steps 1.5 widths apart, `sweep` template": ("sweep", "simulator.second_step=19.26 mV"),
}


def run_trials(name: str, seed: int) -> list[Trial]:
    config = load_template(*SHORT_RUNS[name])
    return simulate_run(
        config, Junction(build_junction_settings(config), (1, seed)), "cost-efficient"
    )


def is_wrong_without_warning(trial: Trial) -> bool:
    estimate = trial.result.estimate
    is_wrong = estimate and abs(estimate.width - trial.width) > 3 * estimate.width_error
    return bool(is_wrong and not trial.result.warning_codes)


def measure_long_runs() -> None:
    link = get_link("cloglog")
    print_heading(
        f"Bench ({RUN_COUNT} runs)",
        "Best design / limit",
        "Time / best design",
        "Covers midpoint, width",
        "Warnings",
    )
    for name, (rates, *settings) in LONG_RUNS.items():
        settings += (
            f"simulator.false_counts={rates.false}",
            f"simulator.missed_counts={rates.missed}",
        )
        performance = run_template_study("paper", RUN_COUNT, *settings)
        best_time_ratio = (
            link.optimal_information
            / 2
            / compute_ideal_design(link, "curve", rates).compute_information_per_pulse("curve")
        )
        ratio = f"{performance.time_ratio / best_time_ratio:.3f}"
        print_row(
            name,
            f"{best_time_ratio:.2f}",
            ratio,
            format_coverages(performance.midpoint, performance.width),
            format_warnings(performance),
        )


def measure_short_runs() -> None:
    print_heading(
        f"Bench ({RUN_COUNT} runs)",
        "Time / limit",
        "Covers midpoint, width",
        "Wrong in silence",
        "Warnings",
    )
    for name in SHORT_RUNS:
        trials_by_run = list(map_in_parallel(partial(run_trials, name), RUN_COUNT))
        performance = Performance.from_runs("cost-efficient", trials_by_run, has_wander=False)
        unwarned_fraction = np.mean(
            [is_wrong_without_warning(trial) for trials in trials_by_run for trial in trials]
        )
        coverages = format_coverages(performance.midpoint, performance.width)
        print_row(
            name,
            f"{performance.time_ratio:.2f}",
            coverages,
            format_percent(unwarned_fraction),
            format_warnings(performance),
        )


def main() -> None:
    measure_long_runs()
    measure_short_runs()
