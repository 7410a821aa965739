"""Runs ramps on a scope or a card with random configs, and audits the stored heights.

`python tests/trace_draws.py COUNT [FIRST_SEED]` prints the outcomes of COUNT random configs.
"""

import sys
import tempfile
from collections import Counter
from functools import partial

import numpy as np
from harness import DaemonHarness
from trace_runs import run_and_audit

from jjswitch.records.errors import DaemonError, InputError

MAX_SHOT_ERROR = 0.01
"""The limit on one height's error, as a fraction of the midpoint.

The coarsest accepted sampling rounds a height by 0.6 % of the ramp's top.
"""
MAX_MEAN_ERROR = 1.5e-3
"""The limit on the mean error of about 150 ramps, as a fraction of the midpoint."""
LEFT_OVER_PROPERTIES = {
    "INVERT": -1,
    "AVERAGESWEEPS": 16,
    "DESKEW": 4e-7,
    "INTERPOLATETYPE": "SINXX",
    "ENHANCERESTYPE": "3BITS",
    "BANDWIDTHLIMIT": "20MHZ",
    "VERSCALEVARIABLE": -1,
}


def draw_log_uniform(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def draw_settings(rng, model):
    max_height, period = draw_log_uniform(rng, 0.05, 10), draw_log_uniform(rng, 2e-5, 2)
    # `duty` is the fraction of the period that a ramp to max_height takes. Two of its three ranges
    # leave little time between ramps.
    duty = draw_log_uniform(rng, *[(0.004, 1), (0.3, 1), (0.88, 0.96)][rng.integers(3)])
    ramp_start = rng.choice([0, 0, rng.uniform(0, 0.7)])
    midpoint = max_height * rng.choice([rng.uniform(0.25, 0.9), 0.9])
    ramp_rate = max_height * (1 - ramp_start) / (duty * period)
    width = midpoint * rng.uniform(0.025, 0.06)
    return {
        "counter.model": model,
        "generator.model": f'"{rng.choice(["33500", "33220A", "33250A"])}"',
        "generator.max_height": max_height,
        "pulse.period": period,
        "pulse.ramp_rate": ramp_rate,
        "pulse.ramp_start": ramp_start,
        "pulse.polarity": rng.choice(["positive", "negative"]),
        "search.low": 0.8 * midpoint,
        "search.high": 1.1 * midpoint,
        # simulator.midpoint refers to 200 V/s, and a factor e in the rate adds 0.324 widths.
        "simulator.midpoint": midpoint - 0.324 * width * np.log(ramp_rate / 200),
        "simulator.width": width,
        "simulator.seed": rng.integers(2**31),
        "stop.information": 100,
    }


def draw_instrument(rng, bench):
    if card := bench.card:
        card.family, card.is_multiplexed, card.fastest = [
            ("x_series", True, 250e3),
            ("x_series", True, 1e6),
            ("x_series", False, 2e6),
            ("compact_daq", True, 500e3),
            ("delta_sigma", False, 204.8e3),
        ][rng.integers(5)]
        return
    scope = bench.counter
    scope.max_code = int(rng.choice([127, 89]))
    scope.properties["HORIZONTAL.HOROFFSETORIGIN"] = int(rng.integers(11))
    for name, value in LEFT_OVER_PROPERTIES.items():
        for channel in ("C1", "C2"):
            if rng.random() < 0.3:
                scope.properties[f"{channel}.{name}"] = value


def run_draw(harness, model, seed):
    """Return the outcome's category, and details for a failure's message."""
    rng = np.random.default_rng(seed)
    harness.use_template("ramps")
    while True:
        values = draw_settings(rng, model)
        settings = [f"{key}={value}" for key, value in values.items()]
        try:
            harness.load_config(*settings)
            break
        except InputError:
            continue
    midpoint, benches = values["search.low"] / 0.8, []

    def prepare_bench(bench):
        benches.append(bench)
        draw_instrument(rng, bench)

    run = partial(run_and_audit, prepare=prepare_bench, tolerance=MAX_SHOT_ERROR * midpoint)
    try:
        result, _, shot_counts = run(harness, "ramps", *settings)
    except DaemonError as error:
        return "failed" if benches[-1].bursts else "refused", f"{error} {settings}"
    details = f"{result.reason} {dict(shot_counts)} {settings}"
    if not benches[-1].bursts:
        return "refused", details
    if (
        shot_counts["wrong"]
        or abs(shot_counts["error sum"]) > MAX_MEAN_ERROR * midpoint * shot_counts["stored"]
    ):
        return "wrong", details
    if result.outcome != "completed":
        return "too slow" if "Set pulse.ramp_rate" in result.reason else "failed", details
    fired_count = sum(burst.pulses for burst in benches[-1].bursts)
    return "retried" if shot_counts["stored"] < fired_count else "right", details


if __name__ == "__main__":
    draw_count, first_seed = int(sys.argv[1]), int([*sys.argv, 0][2])
    outcomes = Counter()
    for seed in range(first_seed, first_seed + draw_count):
        model = ["LeCroy", "DAQmx"][seed % 2]
        with tempfile.TemporaryDirectory() as directory, DaemonHarness(directory) as harness:
            outcome, details = run_draw(harness, model, seed)
        outcomes[model, outcome] += 1
        if outcome != "right":
            print(seed, model, outcome, details, flush=True)
    print(sorted(outcomes.items()))
