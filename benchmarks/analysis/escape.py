"""How often the 95 % intervals of `escape` contain the simulated junction's true values."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks._studies import format_percent, print_heading, print_row
from jjswitch.design import Burst, Plan, Planner, PulseData, RampData, Ramps, Stop, fit_escape
from jjswitch.sim_instruments import Junction, JunctionSettings
from jjswitch.sim_instruments.physics.escape import compute_escape_probability
from jjswitch.sim_instruments.settings import Physics

CRITICAL_CURRENT, CAPACITANCE, RESISTANCE = 550e-9, 135e-15, 1e6
PERIOD, CHANGE_TIME, RAMP_RATE = 3.86e-3, 0.44, 1e-4
ONE_WIDTH, FOUR_WIDTHS = [1e-4], [1e-6, 1e-5, 1e-4, 1e-3]
SHOT_COUNT = 40_000
Measure = Callable[[int, float], Sequence[PulseData | RampData]]


def build_physics(temperature: float) -> Physics:
    return Physics(CRITICAL_CURRENT, CAPACITANCE, temperature, RESISTANCE)


def simulate_pulses(
    widths: list[float], seed: int, temperature: float, **overrides: Any
) -> list[PulseData]:
    """Measure one curve for each pulse width, with `SHOT_COUNT` pulses in total."""
    junction = Junction(JunctionSettings(physics=build_physics(temperature), **overrides), seed)
    plan = Plan(
        low=0.3,
        high=0.5,
        max_height=0.6,
        period=PERIOD,
        resolution=1e-4,
        live_estimate=False,
        stop=Stop(max_pulses=SHOT_COUNT // len(widths)),
    )
    curves, clock = [], 0.0
    for width in widths:
        planner, bursts = Planner(plan), list[Burst]()
        while request := planner.ask():
            dead_time = CHANGE_TIME * (not bursts or bursts[-1].height != request.height)
            switches = junction.fire(
                request.height, request.pulses, PERIOD, width, clock + dead_time
            )
            duration = dead_time + request.pulses * PERIOD
            mid_time, clock = clock + (dead_time + duration) / 2, clock + duration
            bursts.append(Burst(*request[:2], switches, duration, mid_time, request.kind))
            planner.tell(bursts[-1])
        heights, pulse_counts, counts, _, times, *_ = zip(*bursts, strict=True)
        curves.append(
            PulseData(heights, pulse_counts, counts, width, amperes=1 / RESISTANCE, times=times)
        )
    return curves


@cache
def compute_hazards(temperature: float) -> tuple[Any, Any]:
    """Return currents, and a ramp's cumulative hazard up to each of them."""
    edges = np.linspace(0, CRITICAL_CURRENT, 55_001)
    step = edges[1] / RAMP_RATE
    heights = (edges[:-1] + edges[1:]) / 2 * RESISTANCE
    probabilities = np.array(
        [compute_escape_probability(build_physics(temperature), height, step) for height in heights]
    )
    return edges[1:], np.cumsum(-np.log1p(-np.minimum(probabilities, 1 - 1e-12)))


def simulate_ramps(ramp_count: int, step: float, seed: int, temperature: float) -> list[RampData]:
    currents, hazards = compute_hazards(temperature)
    events = np.interp(np.random.default_rng(seed).exponential(size=ramp_count), hazards, currents)
    return [RampData(Ramps.of_events(np.round(events / step) * step), RAMP_RATE)]


def print_coverage_row(
    name: str, measure: Measure, run_count: int, temperature: float = 0.3
) -> None:
    fits = [
        fit_escape(*measure(number, temperature), capacitance=CAPACITANCE)
        for number in range(run_count)
    ]
    truth = np.array([CRITICAL_CURRENT, temperature])
    deviations = np.array([(fit.critical_current, fit.escape_temperature) for fit in fits]) - truth
    errors = np.array([(fit.critical_current_error, fit.escape_temperature_error) for fit in fits])
    has_value = [not fit.reason for fit in fits]
    deviations, errors = deviations[has_value], errors[has_value]
    code_counts = Counter(warning.code for fit in fits for warning in fit.warnings)
    print_row(
        name,
        run_count,
        ", ".join(format_percent(error, 2) for error in errors.mean(axis=0) / truth),
        ", ".join(
            format_percent(fraction) for fraction in (abs(deviations) < 1.96 * errors).mean(axis=0)
        ),
        ", ".join(
            f"{code} {format_percent(number / run_count)}"
            for code, number in sorted(code_counts.items())
        )
        or "-",
    )


def main() -> None:
    print_heading("Data", "Runs", "Errors", "Covers", "Warnings")
    wander, missed = {"wander": 0.8e-3, "wander_time": 20.0}, {"missed_counts": 0.03}
    print_coverage_row("pulses of 100 µs", partial(simulate_pulses, ONE_WIDTH), 300)
    print_coverage_row("pulses of 1 µs to 1 ms", partial(simulate_pulses, FOUR_WIDTHS), 300)
    print_coverage_row("ramps", partial(simulate_ramps, SHOT_COUNT, 1e-12), 300)
    print_coverage_row("ramps, rounded to 10 nA", partial(simulate_ramps, SHOT_COUNT, 1e-8), 300)
    print_coverage_row("only 300 ramps", partial(simulate_ramps, 300, 1e-12), 300)
    print_coverage_row(
        "100 µs, 3 % missed counts", partial(simulate_pulses, ONE_WIDTH, **missed), 100
    )
    print_coverage_row("100 µs, wander", partial(simulate_pulses, ONE_WIDTH, **wander), 100)
    print_coverage_row("1 µs to 1 ms, wander", partial(simulate_pulses, FOUR_WIDTHS, **wander), 100)
