"""Curves of every width and midpoint: each must be found, or fail with a stated cause."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from benchmarks._studies import format_percent, load_template, print_heading, print_row
from jjswitch.daemon.study.pool import map_in_parallel
from jjswitch.daemon.study.trial import Trial, simulate_run
from jjswitch.sim_instruments import Junction, JunctionSettings

RUN_COUNT = 3000
CONFIG = load_template("paper", "stop.information=400")
WIDTHS_MV = (0.1, 0.3, 1, 10, 100, 300)  # mV; the range is 100 mV, and the generator's step 0.1 mV


def run_trial(seed: int) -> Trial:
    random = np.random.default_rng(seed)
    width = np.exp(random.uniform(np.log(WIDTHS_MV[0]), np.log(WIDTHS_MV[-1]))) / 1000
    junction = Junction(JunctionSettings(random.uniform(0.005, 0.4), float(width)), (1, seed))
    return simulate_run(CONFIG, junction, "cost-efficient")[0]


def compute_absolute_z_scores(trial: Trial) -> tuple[float, float]:
    estimate = trial.result.estimate
    return (
        abs(estimate.midpoint - trial.midpoint) / estimate.midpoint_error,
        abs(estimate.width - trial.width) / estimate.width_error,
    )


def main() -> None:
    trials = list(map_in_parallel(run_trial, RUN_COUNT))
    print_heading("Width", "Curves", "Found", "Covers midpoint, width", "Worst miss", "Longest run")
    for min_width, max_width in pairwise(WIDTHS_MV):
        group = [trial for trial in trials if min_width <= 1000 * trial.width < max_width]
        z_scores = np.array(
            [compute_absolute_z_scores(trial) for trial in group if trial.result.estimate]
        )
        print_row(
            f"{min_width} to {max_width} mV",
            len(group),
            format_percent(len(z_scores) / len(group)),
            ", ".join(map(format_percent, (z_scores < 1.96).mean(axis=0))),
            f"{z_scores.max():.1f} σ",
            f"{max(trial.time for trial in group):.0f} s",
        )
    print_heading("Refusal", "Curves")
    reasons = (trial.result.failure for trial in trials if trial.result.failure)
    causes = Counter(re.sub(r"\d+(\.\d+)?", "#", reason.partition(". ")[0]) for reason in reasons)
    for cause, count in causes.most_common():
        print_row(cause, count)
