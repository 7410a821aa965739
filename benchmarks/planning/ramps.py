"""Runs of ramps: time, errors, warnings and tops; then host time and disk at ten times the ramps.

`python -m benchmarks.planning.ramps 0.1 wander` runs a tenth of the runs of the "wander" rows.
"""

import sys
import time
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from harness import DaemonHarness

from benchmarks._studies import (
    format_coverages,
    format_percent,
    format_warnings,
    load_template,
    print_heading,
    print_row,
)
from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.study.pool import map_in_parallel
from jjswitch.daemon.study.summary import Performance
from jjswitch.daemon.study.trial import Trial, simulate_run
from jjswitch.sim_instruments import Junction

LOW_INFORMATION = "stop.information=400"
RAMP_SETTINGS = "pulse.width=none", "pulse.ramp_rate=200 V/s"
MIDPOINT_SETTINGS = (
    "stop.information=none",
    "stop.midpoint_precision=0.25 mV",
    "design.aim=midpoint",
)
PHYSICAL_SETTINGS = (
    "simulator.critical_current=550 nA",
    "simulator.capacitance=135 fF",
    "generator.max_height=600 mV",
)
MISSED_COUNTS, FALSE_COUNTS = "simulator.missed_counts=0.03", "simulator.false_counts=0.01"
STUDIES = {
    "The `ramps` template": ("ramps", 600),
    "Information 400": ("ramps", 1000, LOW_INFORMATION),
    **{
        f"Information 400, at {midpoint} mV": (
            "ramps",
            300,
            LOW_INFORMATION,
            f"simulator.midpoint={midpoint} mV",
        )
        for midpoint in (200, 230, 260, 280, 300)
    },
    "The `sweep` template": ("sweep", 100, *RAMP_SETTINGS),
    "The `sweep` template, midpoints to 0.25 mV": (
        "sweep",
        100,
        *RAMP_SETTINGS,
        *MIDPOINT_SETTINGS,
    ),
    "550 nA, 135 fF, 20 mK": ("ramps", 600, *PHYSICAL_SETTINGS, "simulator.temperature=20 mK"),
    "550 nA, 135 fF, 300 mK": ("ramps", 600, *PHYSICAL_SETTINGS, "simulator.temperature=300 mK"),
    "The paper's wander": ("ramps", 300, "simulator.wander=0.42 mV"),
    "2 mV of wander in 5 s": ("ramps", 300, "simulator.wander=2 mV", "simulator.wander_time=5 s"),
    "3 % missed": ("ramps", 300, MISSED_COUNTS),
    "1 % early stops": ("ramps", 300, FALSE_COUNTS),
    "The `sweep` template, 3 % missed": ("sweep", 25, *RAMP_SETTINGS, MISSED_COUNTS),
    "The `sweep` template, 1 % early stops": ("sweep", 25, *RAMP_SETTINGS, FALSE_COUNTS),
    "Two equal steps, 1.5 widths apart": ("ramps", 300, "simulator.second_step=19.26 mV"),
}


class _RampCountingJunction(Junction):
    """Counts the ramps that end less than 1.2 widths above the true median."""

    low_top_count = ramp_count = 0
    _truth_value: float | None = None

    def fire_ramps(self, top, ramps, period, rate, *arguments):
        if self._truth_value != self.value:
            self._truth_value, self._truth = self.value, self.ramp_truth(rate)
        heights = super().fire_ramps(top, ramps, period, rate, *arguments)
        self.ramp_count += ramps
        self.low_top_count += ramps * (top < self._truth[0] + 1.2 * self._truth[1])
        return heights


def _run_trials(config: Config, seed: int) -> tuple[list[Trial], int, int]:
    junction = _RampCountingJunction(build_junction_settings(config), (1, seed))
    return (
        simulate_run(config, junction, "cost-efficient"),
        junction.low_top_count,
        junction.ramp_count,
    )


def _print_study_row(name: str, template: str, run_count: int, *settings: str) -> None:
    config = load_template(template, *settings)
    trials, low_top_counts, ramp_counts = zip(
        *map_in_parallel(partial(_run_trials, config), run_count), strict=True
    )
    performance = Performance.from_runs(
        "cost-efficient", trials, has_wander=bool(config.simulator.wander)
    )
    median = performance.resting_midpoint or performance.midpoint
    coverages = (
        format_coverages(median, performance.width),
        format_coverages(performance.mean, performance.deviation),
    )
    if performance.warnings.get("shape", 0) > 0.5:  # Users then quote the model-free values.
        coverages = (
            format_coverages(performance.model_free_midpoint, performance.model_free_width),
            coverages[1],
        )
    low_top_fraction = format_percent(np.sum(low_top_counts) / np.sum(ramp_counts))
    print_row(
        name,
        run_count,
        f"{performance.time:.{1 + (performance.time < 10)}f} s",
        *coverages,
        low_top_fraction,
        format_warnings(performance),
    )


def _measure_cost(ramp_count: int) -> tuple[float, int]:
    """Return the CPU seconds and the store's bytes of a run on the simulated instruments."""
    with TemporaryDirectory() as directory, DaemonHarness(directory, "ramps") as lab:
        fast_settings = "pulse.period=200 us", "pulse.ramp_rate=5000 V/s", "stop.information=none"
        start_time = time.process_time()
        assert (
            lab.run_measurement(*fast_settings, f"stop.max_pulses={ramp_count}").pulses
            > ramp_count - 2
        )
        seconds = time.process_time() - start_time
        return seconds, sum(file.stat().st_size for file in lab.data_directory.iterdir())


def main(run_fraction: float = 1.0, name_filter: str = "") -> None:
    coverages = "Covers median, width", "Covers mean, deviation"
    print_heading("Run", "Runs", "Time", *coverages, "Tops under 1.2 widths", "Warnings")
    for name, (template, run_count, *settings) in STUDIES.items():
        if name_filter in name:
            _print_study_row(name, template, max(round(run_fraction * run_count), 1), *settings)
    if name_filter in "host":
        _measure_cost(10_000)  # Warm up the imports.
        (seconds, size), (large_seconds, large_size) = _measure_cost(10**6), _measure_cost(10**7)
        print(
            f"\nA million ramps take {seconds:.1f} s of CPU time and {size / 1e6:.1f} MB. Ten "
            f"million take {large_seconds / seconds:.1f} and {large_size / size:.1f} times as much."
        )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]), *sys.argv[2:3])
