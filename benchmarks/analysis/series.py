"""The coverage of fits to a temperature series, and to ramps at several rates, and their speed."""

import io
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial

import harness  # noqa: F401 - keeps the daemon's token out of the real home directory
import numpy as np
from simulated_ramps import (
    BATH_TEMPERATURES,
    CAPACITANCE,
    CRITICAL_CURRENT,
    simulate_and_fit_series,
)

import jjswitch as jj
from benchmarks._studies import CHECKOUT, format_percent, print_heading, print_row
from jjswitch.cli import main as run_cli
from jjswitch.daemon.study.pool import map_in_parallel

THREE_RATES_TRUTH = {"delay": 10e-6, "critical_current": 550e-9, "escape_temperature": 0.3}


def run_template(template: str, seed: int, data_directory: str, *settings: str) -> None:
    """Run `template` in process."""
    ports = [f"daemon.{name}=tcp://127.0.0.1:*" for name in ("status", "control")]
    settings = (*settings, *ports, f"daemon.data={data_directory}", f"simulator.seed={seed}")
    config = str(CHECKOUT / "configs" / f"{template}.toml")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as stderr:
        status = run_cli(["run", config, *(f"--set={setting}" for setting in settings)])
    assert status == 0, stderr.getvalue()


def run_and_fit(template: str, seed: int, capacitance: float, *settings: str) -> dict:
    """Run `template`. Return `escape`'s JSON, and its text's codes as "printed"."""
    with tempfile.TemporaryDirectory() as data_directory:
        run_template(template, seed, data_directory, *settings)
        results = jj.escape("last", data=data_directory, capacitance=capacitance)
        return results.to_dict() | {"printed": set(re.findall(r"WARNING \((\w+)", str(results)))}


def run_temperature_series(seed: int) -> dict:
    return run_and_fit("temperature", seed, CAPACITANCE)


def run_three_rates(seed: int) -> dict:
    junction_settings = "critical_current=550 nA", "capacitance=135 fF", "temperature=300 mK"
    simulator_settings = [
        f"simulator.{key}"
        for key in (*junction_settings, f"detection_delay={THREE_RATES_TRUTH['delay']}")
    ]
    sweep_settings = "sweep.parameter=pulse.ramp_rate", "sweep.values=[200, 600, 2000]"
    bench_settings = "generator.max_height=600 mV", "search.high=500 mV", "stop.information=2500"
    return run_and_fit(
        "ramps", seed, 135e-15, *simulator_settings, *sweep_settings, *bench_settings
    )


def format_code_fractions(code_sets: list[set[str]]) -> str:
    counts = sorted(Counter(code for codes in code_sets for code in codes).items())
    return (
        ", ".join(f"{code} {format_percent(count / len(code_sets))}" for code, count in counts)
        or "-"
    )


def collect_warning_codes(*results: dict) -> set[str]:
    return {warning["code"] for result in results for warning in result["warnings"]}


def is_covered(result: dict, key: str, true_value: float) -> bool:
    return result[key] is not None and abs(result[key] - true_value) < 1.96 * result[f"{key}_error"]


def measure_ideal_series(run_count: int) -> None:
    documents = list(map_in_parallel(run_temperature_series, run_count))
    series_results = [document["series"] for document in documents]
    errors = (
        np.array([item["critical_current_error"] for item in series_results]) / CRITICAL_CURRENT
    )
    thermal_points = [
        point for item in series_results for point in item["points"] if point["temperature"] > 0.12
    ]
    covered = (
        [is_covered(item, "critical_current", CRITICAL_CURRENT) for item in series_results],
        [is_covered(point, "escape_temperature", point["temperature"]) for point in thermal_points],
        [is_covered(item, "plateau_capacitance", CAPACITANCE) for item in series_results],
    )
    print_heading(
        "Series", "Ic error: mean, largest", "Covers Ic, thermal T, plateau's C", "Warnings"
    )
    print_row(
        run_count,
        f"{format_percent(errors.mean(), 3)}, {format_percent(errors.max(), 3)}",
        ", ".join(format_percent(np.mean(item)) for item in covered),
        format_code_fractions([document["printed"] for document in documents]),
    )
    codes_with_curves = [
        collect_warning_codes(item["series"], *item["points"]) for item in documents
    ]
    print(
        f"\nWith the warnings of the {len(BATH_TEMPERATURES)} curves: "
        f"{format_code_fractions(codes_with_curves)}"
    )
    other_fraction = np.mean([bool(codes - {"tunnelling"}) for codes in codes_with_curves])
    print(f"Any but tunnelling: {format_percent(other_fraction)}")


def measure_defective_series(
    name: str, run_count: int, **defects: Callable[[float], float]
) -> None:
    fits = [simulate_and_fit_series(seed, **defects)[0] for seed in range(run_count)]
    print_row(
        name,
        run_count,
        format_code_fractions([{warning.code for warning in fit.warnings} for fit in fits]),
    )


def measure_delay_fits(run_count: int) -> None:
    fits = list(map_in_parallel(run_three_rates, run_count))
    print_heading("Three rates, 10 µs of delay", "Its error", "Covers delay, Ic, T", "Warnings")
    print_row(
        run_count,
        f"{1e6 * np.mean([fit['delay_error'] for fit in fits]):.2f} µs",
        ", ".join(
            format_percent(np.mean([is_covered(fit, *truth) for fit in fits]))
            for truth in THREE_RATES_TRUTH.items()
        ),
        format_code_fractions(list(map(collect_warning_codes, fits))),
    )


def measure_map_time(template: str, *settings: str, point_count: int = 256) -> None:
    """Print the CPU time of `escape` over that of `fit`, for one stored sweep."""
    junction_settings = "critical_current=550 nA", "capacitance=135 fF", "temperature=300 mK"
    bench_settings = "generator.max_height=600 mV", "search.high=500 mV", "stop.information=400"
    with tempfile.TemporaryDirectory() as data_directory:
        simulator_settings = [f"simulator.{key}" for key in junction_settings]
        sweep_setting = f"sweep.points={point_count}"
        run_template(
            template,
            0,
            data_directory,
            *simulator_settings,
            *bench_settings,
            sweep_setting,
            *settings,
        )
        cpu_times = []
        for analyse in (jj.fit, partial(jj.escape, capacitance=135e-15)) * 2:
            start_time = time.process_time()
            analyse("last", data=data_directory)
            cpu_times.append(time.process_time() - start_time)
    fit_time, escape_time = cpu_times[2:]  # The first two calls include the imports.
    print_row(template, point_count, f"{fit_time:.2f} s", f"{escape_time / fit_time:.1f}")


def main() -> None:
    print_heading("Template", "Points", "CPU time of fit", "escape / fit")
    measure_map_time("paper")
    measure_map_time("ramps")
    measure_ideal_series(300)
    print_heading("Flaw", "Series", "Warnings")
    measure_defective_series(
        "Ic falls by 5 %",
        100,
        critical_current_factor=lambda bath_temperature: (
            1 - 0.05 * bath_temperature / BATH_TEMPERATURES[-1]
        ),
    )
    measure_defective_series(
        "noise at twice the tunnelling level",
        100,
        junction_temperature=lambda bath_temperature: max(bath_temperature, 0.183),
    )
    measure_delay_fits(300)
