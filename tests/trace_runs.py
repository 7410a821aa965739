"""Runs measurements on a simulated scope or card, and compares stored shots with the true ones."""

from collections import Counter
from itertools import cycle
from unittest.mock import patch

import numpy as np
from assertions import TRUE_MIDPOINT, TRUE_WIDTH

from jjswitch.daemon.hardware import hardware
from jjswitch.daemon.hardware.simulation import build_simulated_bench

SHAPES = {
    "pulses": ("paper",),
    "a hold": ("paper", "pulse.hold_level=0.7", "pulse.hold_time=300 us"),
    "ramps": ("ramps",),
    "ramps from 60 %": ("ramps", "pulse.ramp_start=0.6"),
}
FAULTS = ("lost_trigger", "short_block", "early_ready")
HEIGHT_TOLERANCE = 1.2e-3
"""The limit on a height's error in volts. A sample is up to 0.8 mV; ramps differ by about 7 mV."""


def configure_slow_card(bench):
    """Make the simulated card multiplexed and slow, which makes it fast to simulate."""
    if bench.card:
        bench.card.fastest, bench.card.is_multiplexed = 500e3, True


def run_and_audit(
    harness, shape, *settings, prepare=lambda bench: None, tolerance=HEIGHT_TOLERANCE
):
    """Run a measurement, and return its result, the simulated bench, and a Counter of its shots.

    The Counter holds the number of shots "stored", the number "wrong" (in bursts that match no true
    burst within `tolerance`), and the "error sum" of the other shots' heights in volts.
    """
    benches, true_bursts = [], []

    def build_bench(config, seed):
        benches.append(bench := build_simulated_bench(config, seed))
        bench.add_shot_listener(lambda shots: true_bursts.append(_get_true_outcomes(shots)))
        prepare(bench)
        return bench

    template, *shape_settings = SHAPES[shape]
    harness.use_template(template)
    with patch.object(hardware, "build_simulator", build_bench):
        result = harness.run_measurement(*shape_settings, *settings)
    reader, unmatched_bursts, shot_counts = harness.open_reader(), iter(true_bursts), Counter()
    shots = reader.read_shots(result.run)
    for row in reader.read_burst_rows(result.run):
        stored = np.nan_to_num(shots[row.number].outcomes.astype(float), nan=abs(row.height))
        errors = (stored - truth for truth in unmatched_bursts if len(truth) == len(stored))
        match = next((error for error in errors if np.abs(error).max() < tolerance), None)
        shot_counts.update(stored=len(stored), wrong=len(stored) * (match is None))
        shot_counts["error sum"] += 0.0 if match is None else float(match.sum())
    return result, benches[-1], shot_counts


def _get_true_outcomes(shots):
    """Return each shot's true outcome: 0 or 1 for pulses, and the height or the top for ramps."""
    if (heights := shots.burst.heights) is None:
        return np.isfinite(shots.switch_times).astype(float)
    return np.nan_to_num(heights, nan=abs(shots.burst.height))


def compute_curve_z_scores(result):
    """Return the z-scores of the midpoint and the width, with one row for each curve."""
    estimates = [point.estimate for point in result.points or [result]]
    return np.array(
        [
            [
                (estimate.midpoint - TRUE_MIDPOINT) / estimate.midpoint_error,
                (estimate.width - TRUE_WIDTH) / estimate.width_error,
            ]
            for estimate in estimates
        ]
    )


def inject_faults(harness, model, min_fault_count, kinds=FAULTS):
    """Run measurements until `min_fault_count` faults of the `kinds` have been injected.

    Return a Counter of the faults by kind, and a Counter of the runs' and shots' outcomes.
    """
    fault_counts, report, shapes = Counter(), Counter(), cycle(SHAPES)
    while fault_counts.total() < min_fault_count:
        seed = report["runs"] = report["runs"] + 1
        result, bench, shot_counts = run_and_audit(
            harness,
            next(shapes),
            f"counter.model={model}",
            f"simulator.seed={seed}",
            f"pulse.polarity={'negative' if seed % 3 else 'positive'}",
            "simulator.fault_rate=0.5",
            f"simulator.faults={list(kinds)}",
            "recovery.retries=40",
            "stop.information=400",
            prepare=configure_slow_card,
        )
        fault_counts += bench.faults_struck
        report.update(shot_counts)
        is_correct = (
            result.outcome == "completed" and abs(compute_curve_z_scores(result)).max() < 4.5
        )
        report["failed runs"] += not is_correct
        report["unsafe runs"] += bool(bench.output_on or bench.highest_resting_level)
    return fault_counts, report
