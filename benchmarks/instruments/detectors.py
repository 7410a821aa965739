"""Scopes and cards: whole runs, injected faults, noise, timing, speed and memory."""

import logging
import tempfile
import time
import tracemalloc
from collections import Counter
from importlib.util import find_spec
from itertools import count

import numpy as np
from harness import DaemonHarness, codes
from trace_runs import FAULTS, SHAPES, compute_curve_z_scores, inject_faults, run_and_audit

from benchmarks._studies import format_percent, load_template, print_heading, print_row
from jjswitch import switch_times
from jjswitch.daemon.hardware.hardware import build_hardware

MODELS = ("LeCroy", "DAQmx") if find_spec("nidaqmx") else ("LeCroy",)
HIGH_NOISE = "simulator.noise=0.2"
STOP_SETTING = "stop.information=1000"
COLUMNS = "Shots", "Covers midpoint, width", "Warnings", "Off by 4 errors, unwarned"
_SEEDS = count()


def _print_accuracy_row(
    lab: DaemonHarness, run_count: int, name: str, shape: str, *settings: str
) -> None:
    """Print a row for `run_count` runs, each of which measures both polarities."""
    z_scores, has_warnings, code_counts, shot_counts = [], [], Counter(), Counter()
    for _ in range(run_count):
        seed = f"simulator.seed={next(_SEEDS)}"
        result, _, run_shot_counts = run_and_audit(
            lab, shape, seed, "pulse.polarity=both", STOP_SETTING, *settings
        )
        shot_counts += run_shot_counts
        if result.outcome != "completed":
            code_counts["failed"] += 2
            continue
        z_scores += list(np.abs(compute_curve_z_scores(result)))
        has_warnings += [bool(point.warnings) for point in result.points]
        code_counts.update(code for point in result.points for code in codes(point))
    z_scores = np.array(z_scores)
    print_row(
        name,
        shape,
        ", ".join(format_percent(fraction, 0) for fraction in (z_scores < 1.96).mean(axis=0)),
        ", ".join(
            f"{code} {format_percent(code_count / 2 / run_count, 0)}"
            for code, code_count in code_counts.most_common()
        )
        or "-",
        int(((z_scores.max(axis=1) > 4) & ~np.array(has_warnings)).sum()),
        *(
            []
            if HIGH_NOISE in settings
            else [f"{shot_counts['wrong']} of {shot_counts['stored']:,}"]
        ),
    )


def measure_curves(lab: DaemonHarness, run_count: int) -> None:
    print_heading(f"Detector ({2 * run_count} curves)", *COLUMNS, "Wrong shots")
    for model in MODELS:
        for shape in list(SHAPES)[:3]:
            _print_accuracy_row(lab, run_count, model, shape, f"counter.model={model}")


def measure_noisy_curves(lab: DaemonHarness, run_count: int) -> None:
    print_heading(f"Noise of a fifth of the signal ({2 * run_count} curves)", *COLUMNS)
    for model, rise_time in (("LeCroy", 0.1), ("LeCroy", 1), ("LeCroy", 10), (MODELS[-1], 1)):
        for shape in ("pulses", "ramps"):
            settings = f"counter.model={model}", HIGH_NOISE, f"simulator.rise_time={rise_time} us"
            _print_accuracy_row(
                lab, run_count, f"{model}, rise time {rise_time} µs", shape, *settings
            )


def measure_fault_handling(lab: DaemonHarness, fault_count: int) -> None:
    print_heading("Detector", "Faults", "Stored shots", "Wrong shots", "Runs", "Failed or unsafe")
    for model in MODELS:
        for kinds, fraction in ((FAULTS, 1), ((), 0.2)):
            fault_counts, report = inject_faults(lab, model, fraction * fault_count, kinds)
            description = ", ".join(f"{fault_counts[kind]} `{kind}`" for kind in kinds)
            print_row(
                model,
                description or f"{fault_counts.total()} of {len(fault_counts)} kinds",
                f"{report['stored']:,}",
                report["wrong"],
                report["runs"],
                report["failed runs"] + report["unsafe runs"],
            )


def measure_run_time(lab: DaemonHarness, run_count: int) -> None:
    print_heading(
        f"The `ramps` template ({run_count} runs)", "Time", "Against the counter", "Worst miss"
    )
    lab.use_template("ramps")
    times = {}
    for model in ("53220A", *MODELS):
        seeds = (f"simulator.seed={seed}" for seed in range(run_count))
        results = [lab.run_measurement(f"counter.model={model}", seed) for seed in seeds]
        times[model] = np.mean([result.instrument_time for result in results])
        max_z_score = max(abs(compute_curve_z_scores(result)).max() for result in results)
        ratio = times[model] / times["53220A"]
        print_row(model, f"{times[model]:.0f} s", f"{ratio:.3f}", f"{max_z_score:.1f} errors")


def _generate_traces(shot_count: int, width_samples: float, noise_rms: float, rise_samples: float):
    """Return step traces of 1,000 samples, and their true switching times in samples."""
    random = np.random.default_rng(1)
    true_times = 750 + width_samples / 3.084 * np.log(random.exponential(size=shot_count)).clip(-20)
    traces = random.standard_normal((shot_count, 1000), np.float32)
    traces *= noise_rms
    for first_index in range(0, shot_count, 1000):
        elapsed_samples = np.arange(1000) - true_times[first_index : first_index + 1000, None]
        traces[first_index : first_index + 1000] += -np.expm1(
            -elapsed_samples.clip(0) * 2.197 / rise_samples
        )
    return traces, true_times


def measure_timing_error() -> None:
    print_heading(
        "Samples across the width", "Noise", "Rise time, in samples", "Added to width, deviation"
    )
    for width_samples, noise_rms, rise_samples in (
        (100, 0.02, 0.1),
        (100, 0.2, 0.1),
        (100, 0.2, 10),
        (15, 0.2, 0.1),
    ):
        traces, true_times = _generate_traces(50_000, width_samples, noise_rms, rise_samples)
        # A free-running sample clock gives each trace its own start, which the digitizer reports.
        starts = np.random.default_rng(2).random(len(true_times))
        detected_times, true_times = (
            switch_times(traces, 1.0, 0.5, bad=np.nan) + starts,
            true_times + starts,
        )
        widths = [
            np.ptp(np.nanquantile(times, (0.1, 0.9))) for times in (detected_times, true_times)
        ]
        relative_errors = (
            widths[0] / widths[1] - 1,
            np.nanstd(detected_times) / true_times.std() - 1,
        )
        print_row(
            width_samples,
            format_percent(noise_rms, 0),
            rise_samples,
            ", ".join(format_percent(relative_error, 2, "+") for relative_error in relative_errors),
        )


def measure_speed() -> None:
    print_heading(
        "100,000 traces of 1,000 samples", "Noise", "Time / `(traces > threshold).argmax(1)`"
    )
    for noise_rms in (0.02, 0.2):
        float_traces, _ = _generate_traces(100_000, 100, noise_rms, 1)
        for dtype, scale in ((np.float64, 1), (np.float32, 1), (np.int16, 1000)):
            traces, threshold = (float_traces * scale).astype(dtype), scale // 2 or 0.5
            baseline_times, detection_times = [], []
            for _ in range(5):
                start_time = time.process_time()
                (traces > threshold).argmax(axis=1)
                split_time = time.process_time()
                switch_times(traces, 1.0, threshold, bad=np.nan)
                baseline_times.append(split_time - start_time)
                detection_times.append(time.process_time() - split_time)
            print_row(
                dtype.__name__,
                format_percent(noise_rms, 0),
                f"{min(detection_times) / min(baseline_times):.1f}",
            )


def measure_memory() -> None:
    print_heading("The largest burst of ramps", "Memory, the simulator's own included")
    for model in MODELS:
        dense_settings = "counter.samples=100000", "pulse.period=2.5 ms", HIGH_NOISE
        config = load_template("ramps", f"counter.model={model}", *dense_settings)
        hardware = build_hardware(config)
        hardware.connect()
        hardware.output.set_up(config.list_setpoints()[0].pulse)
        tracemalloc.start()
        hardware.output.fire(0.39, min(hardware.bench.max_burst, 800))
        print_row(model, f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()
        hardware.close()


def main() -> None:
    logging.disable(logging.WARNING)
    for measure, size in (
        (measure_curves, 15),
        (measure_noisy_curves, 10),
        (measure_fault_handling, 1000),
        (measure_run_time, 3),
    ):
        with tempfile.TemporaryDirectory() as directory, DaemonHarness(directory) as lab:
            measure(lab, size)
    measure_timing_error()
    measure_speed()
    measure_memory()
    logging.disable(logging.NOTSET)
