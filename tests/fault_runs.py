"""Measures on faulty instruments, and audits the store against the simulator's record."""

from collections import Counter, defaultdict

import numpy as np
from assertions import is_near_truth

from jjswitch.configs import BENCH_MODELS

RAMP_SETTINGS = "pulse.width=none", "pulse.ramp_rate=200 V/s"
DELAY_SETTINGS = "simulator.detection_delay=10 us", "counter.delay=10 us"
# Seven pulse settings cycle against six instrument pairs, so that every combination occurs.
PULSE_SETTINGS = (
    (),
    ("pulse.polarity=negative",),
    RAMP_SETTINGS,
    ("pulse.polarity=both", "stop.information=500"),
    (*RAMP_SETTINGS, *DELAY_SETTINGS, "pulse.polarity=both"),
    ("pulse.polarity=negative", "pulse.hold_level=0.7", "pulse.hold_time=300 us"),
    (*RAMP_SETTINGS, "pulse.ramp_start=50 %", "stop.information=6000"),
)


def get_burst_counts(bursts):
    return [(round(abs(burst.height), 9), burst.pulses, burst.switches) for burst in bursts]


def is_subsequence_of_fired(stored, fired):
    """Return whether the `stored` bursts are a subsequence of those that the simulator `fired`."""
    remaining = iter(get_burst_counts(fired))
    return all(burst in remaining for burst in get_burst_counts(stored))


def audit_ramps(reader, runs, fired):
    """Count the stored ramp bursts by whether a distinct `fired` burst has the same heights."""
    report, candidates = Counter(), defaultdict(list)
    for burst in fired:
        if burst.rate:
            candidates[round(abs(burst.height), 9), burst.pulses].append(burst)
    for run in runs:
        shots = reader.read_shots(run)
        for row in reader.read_burst_rows(run):
            if row.number in shots and shots[row.number].rate:
                same_size = candidates[round(row.height, 9), row.pulses]
                report["ramps"] += row.pulses
                report[_pop_matching_burst(shots[row.number].outcomes, same_size)] += 1
    return report


def _pop_matching_burst(stored, candidates):
    """Remove the candidate burst with the `stored` heights, and return the audit category."""
    for index, burst in enumerate(candidates):
        top = abs(burst.height)
        # The tolerance is one step of the coarsest DAC. A switch at the top may read as no switch.
        stored_heights, true_heights = (
            np.nan_to_num(heights, nan=top) for heights in (stored, burst.heights)
        )
        is_different = np.abs(stored_heights - true_heights) > top / 2000
        # A switch on the first DAC step is stored at the ramp's start height, half a step lower.
        is_different &= ~(
            (true_heights == true_heights.min())
            & (stored_heights <= true_heights)
            & (true_heights - stored_heights < top / 500)
        )
        if not is_different.any():
            del candidates[index]
            return "right"
        # A lost start pulse is indistinguishable from a last ramp that did not switch.
        first_mismatch = np.argmax(is_different)
        shifted_heights = np.append(np.delete(true_heights, first_mismatch), top)
        if burst.fault == "lost_start" and np.allclose(
            stored_heights, shifted_heights, 0, top / 2000
        ):
            del candidates[index]
            return "unseen lost starts"
    return "wrong heights"


def inject_faults(harness, simulators, fault_count):
    """Run measurements until `fault_count` faults have been injected.

    Return the number of faults of each kind, and the audit's counters. `simulators` must be a
    list to which each run's simulated bench is appended.
    """
    faults_by_kind, report = Counter(), Counter()
    while faults_by_kind.total() < fault_count:
        seed = report["runs"] = report["runs"] + 1
        generator, counter = list(BENCH_MODELS)[seed % 6].split("-")
        pulse_settings = PULSE_SETTINGS[seed % len(PULSE_SETTINGS)]
        has_ramps = RAMP_SETTINGS[0] in pulse_settings
        if has_ramps and counter == "53131A":
            counter = "53230A"
        result = harness.run_measurement(
            f"generator.model={generator}",
            f"counter.model={counter}",
            f"simulator.seed={seed}",
            "simulator.fault_rate=0.5",
            "recovery.retries=40",
            "stop.information=2000",
            *pulse_settings,
        )
        bench, stored = (
            simulators[-1],
            (reader := harness.open_reader()).read_burst_rows(result.run),
        )
        estimates = [point.estimate for point in result.points or [result]]
        faults_by_kind += bench.faults_struck
        report["bursts"] += len(stored)
        if has_ramps:
            report["faults in ramps"] += bench.faults_struck.total()
            report.update(audit_ramps(reader, [result.run], bench.bursts))
        else:
            report["wrong counts"] += not is_subsequence_of_fired(stored, bench.bursts)
        report["failed runs"] += result.outcome != "completed" or not all(
            map(is_near_truth, estimates)
        )
        report["unsafe runs"] += bool(
            bench.output_on or bench.continuous_pulsing or bench.highest_resting_level
        )
        reader.close()
    return faults_by_kind, report
