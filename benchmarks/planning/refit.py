"""The planner's CPU time, as ratios within this run, and the fit of the paper's real data."""

import time
import timeit
import warnings

import numpy as np
import statsmodels.api as sm

from benchmarks._studies import (
    REFERENCE_DATA,
    format_percent,
    load_template,
    print_heading,
    print_row,
)
from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.plans import build_plan
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.hardware.virtual import VirtualBench
from jjswitch.design import Burst, Planner, analyse, fit, get_link, stage_size
from jjswitch.design.planning.pulses.curve import Curve
from jjswitch.design.planning.pulses.designs import find_best_pair
from jjswitch.sim_instruments import Junction

JUNCTIONS = {
    "steady": (),
    "0.42 mV, 60 s": ("simulator.wander=0.42 mV",),
    "3 % missed counts": ("simulator.missed_counts=0.03",),
    "2 mV, 5 s": ("simulator.wander=2 mV", "simulator.wander_time=5 s"),
}


def main() -> None:
    compare_with_statsmodels()
    print_heading(
        "Junction", "Bursts", "Computing / instrument time", "Longer run", "Cost per burst"
    )
    for name, settings in JUNCTIONS.items():
        burst_count, cpu_time, instrument_time = measure_runs(5, *settings)
        long_burst_count, long_cpu_time, _ = measure_runs(1, *settings, "stop.information=500000")
        cost_ratio = (long_cpu_time / long_burst_count) / (cpu_time / burst_count)
        cpu_fraction = format_percent(cpu_time / instrument_time, 3)
        print_row(
            name,
            round(burst_count),
            cpu_fraction,
            f"{long_burst_count:.0f} bursts",
            f"× {cost_ratio:.2f}",
        )
    fit_real_junction()


def create_bench(config: Config, seed: int) -> VirtualBench:
    bench = VirtualBench(
        config, Junction(build_junction_settings(config), seed), Costs.from_simulator(config)
    )
    bench.configure(config.pulse.period, config.pulse.width, config.generator.max_height)
    return bench


def compare_with_statsmodels() -> None:
    """Time a fit of 100 rows like the real run's: 50 stages that each grow by 10 %."""
    config, link, random = load_template("paper"), get_link("cloglog"), np.random.default_rng(1)
    plan, true_curve = (
        build_plan(config, create_bench(config, 0), config.pulse),
        Curve(link, 0.25085, 0.01284),
    )
    z = np.tile(link.optimal_points, 50) + random.normal(0, 0.1, 100)
    heights, pulses = (
        true_curve.compute_height(z),
        np.round(50 * 1.1 ** (np.arange(100) // 2)).astype(int),
    )
    switches = random.binomial(pulses, link.probability(z))

    def refit_and_decide() -> None:
        estimate = fit(heights, pulses, switches)
        find_best_pair(Curve(link, estimate.midpoint, estimate.width), plan)
        stage_size(estimate.information, 228.4)

    outcomes, columns = np.column_stack([switches, pulses - switches]), sm.add_constant(heights)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    candidates = (lambda: sm.GLM(outcomes, columns, family).fit(), refit_and_decide)
    with warnings.catch_warnings(action="ignore"):
        # Alternate between the two, so that load on the PC affects both equally.
        rounds = [
            [timeit.timeit(candidate, number=10) for candidate in candidates] for _ in range(40)
        ]
    statsmodels_time, jjswitch_time = np.min(rounds, axis=0)
    print(
        f"A plain fit and decision on 100 rows: "
        f"{statsmodels_time / jjswitch_time:.1f} times a statsmodels GLM's speed"
    )


def measure_runs(run_count: int, *settings: str) -> tuple[float, float, float]:
    """Return the mean burst count, CPU seconds and instrument seconds of a run."""
    config, burst_count, cpu_time, instrument_time = load_template("paper", *settings), 0, 0.0, 0.0
    for seed in range(run_count):
        bench = create_bench(config, seed)
        planner = Planner(build_plan(config, bench, config.pulse))
        request = planner.ask()
        while request:
            height, pulses, burst_start_time = request.height, request.pulses, bench.clock.now()
            switches, cpu_start_time = int(bench.fire(height, pulses)), time.process_time()
            duration = bench.clock.now() - burst_start_time
            planner.tell(Burst(height, pulses, switches, duration, kind=request.kind))
            request = planner.ask()
            cpu_time, burst_count = cpu_time + time.process_time() - cpu_start_time, burst_count + 1
        instrument_time += planner.elapsed
    return burst_count / run_count, cpu_time / run_count, instrument_time / run_count


def fit_real_junction() -> None:
    path = REFERENCE_DATA / "karvanen2007.csv"
    if not path.is_file():
        print(f"\nSkipped the real junction: JJSWITCH_REFERENCE_DATA has no {path.name}.")
        return
    heights, pulses, switches = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    switches_with_miss = switches - ((heights == 300) & (switches == pulses))
    print_heading("The real junction (nA)", "Midpoint", "Width", "Wander", "Warnings")
    for name, counts in {"as measured": switches, "49 of 50 at 300 nA": switches_with_miss}.items():
        analysis = analyse(heights, pulses, counts)
        codes = ", ".join(warning.code for warning in analysis.warnings)
        for label, estimate, warning_text in (
            (f"{name}, plain", fit(heights, pulses, counts), "-"),
            (name, analysis.estimate, codes),
        ):
            midpoint = f"{estimate.midpoint:.3f} ± {estimate.midpoint_error:.3f}"
            print_row(
                label,
                midpoint,
                f"{estimate.width:.3f} ± {estimate.width_error:.3f}",
                f"{estimate.wander:.2f}",
                warning_text,
            )
