"""The cells of `escape`, on a junction of 1 µA and 300 fF.

In these cells, the two values of each column are the critical current and the escape temperature.
A series contributes each of its points that is free of tunnelling. Its `tunnelling` warning
describes the plateau, and is not counted.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from simulated_ramps import (
    BATH_TEMPERATURES,
    CAPACITANCE,
    CRITICAL_CURRENT,
    DIFFUSION_DAMPING,
    simulate_and_fit_series,
    simulate_ramps,
)

from benchmarks.analysis import escape as pulse_benchmark
from jjswitch.design import Escape, fit_escape
from jjswitch.design.physics.temperature_series.series import SeriesPoint
from jjswitch.sim_instruments.physics.escape import compute_critical_current_ratio

from ._cells import SWEEP_COUNT, Cell, Observation

_MIN_THERMAL_BATH = 0.13
_CRITICAL_TEMPERATURE = 1.2
# From this bath temperature on, retrapping changes the curves of `DIFFUSION_DAMPING`.
_DIFFUSION_ONSET = 0.3
_DENSE_BATHS = [0.02, 0.045, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4]
_PULSE_WIDTH_VOLTS = 0.027  # The 10-90 % width of the junction of `pulse_benchmark` at 300 mK.


class _ValuePair(NamedTuple):
    """The critical current in µA and the temperature in K, in the attributes that are scored."""

    midpoint: float
    midpoint_error: float
    width: float
    width_error: float
    method: str


def _build_observation(
    result: Escape | SeriesPoint, current: float, temperature: float, warnings: Any
) -> Observation:
    values = _ValuePair(
        1e6 * result.critical_current,
        1e6 * result.critical_current_error,
        result.escape_temperature,
        result.escape_temperature_error,
        getattr(result, "regime", "alone"),
    )
    return Observation(values, 1e6 * current, temperature, tuple(item.code for item in warnings))


def _observe_ramps(seed: int, temperature: float = 0.2, **options: Any) -> list[Observation]:
    data = simulate_ramps(np.random.default_rng(seed), temperature, **options)
    result = fit_escape(data, capacitance=CAPACITANCE)
    return [_build_observation(result, CRITICAL_CURRENT, temperature, result.warnings)]


def _observe_pulses(widths: list[float], seed: int, **overrides: Any) -> list[Observation]:
    data = pulse_benchmark.simulate_pulses(widths, seed, 0.3, **overrides)
    result = fit_escape(*data, capacitance=pulse_benchmark.CAPACITANCE)
    return [_build_observation(result, pulse_benchmark.CRITICAL_CURRENT, 0.3, result.warnings)]


def _observe_series(seed: int, baths: list[float], **options: Any) -> list[Observation]:
    series = simulate_and_fit_series(seed, baths, **options)[0]
    compute_factor = options.get("critical_current_factor", lambda bath: 1.0)
    onset = _DIFFUSION_ONSET if options.get("damping") == DIFFUSION_DAMPING else math.inf
    warnings = [warning for warning in series.warnings if warning.code != "tunnelling"]
    return [
        _build_observation(point, CRITICAL_CURRENT * compute_factor(bath), bath, warnings)
        for bath, point in zip(baths, series.points, strict=True)
        if bath >= _MIN_THERMAL_BATH and not (bath >= onset and point.reason)
    ]


def _compute_fallen_factor(bath: float) -> float:
    return compute_critical_current_ratio(bath / _CRITICAL_TEMPERATURE)


def _build_series_cell(name: str, baths: list[float], **options: Any) -> Cell:
    simulate = partial(_observe_series, baths=baths, **options)
    return Cell(f"series, {name}", simulate, SWEEP_COUNT, is_clean=not options)


_ONE_WIDTH, _FOUR_WIDTHS = pulse_benchmark.ONE_WIDTH, pulse_benchmark.FOUR_WIDTHS
_WANDER = {"wander": 0.1 * _PULSE_WIDTH_VOLTS, "wander_time": 60.0}
_TWO_STATES = {"count": 10_000, "second_state": (0.2, -25e-9)}

CELLS = [
    Cell("2,000 ramps", _observe_ramps, is_clean=True),
    Cell("2,000 ramps, 2 nA of noise", partial(_observe_ramps, bias_noise=2e-9)),
    Cell("10,000 ramps, 2 nA of noise", partial(_observe_ramps, count=10_000, bias_noise=2e-9)),
    Cell("10,000 ramps, 20 % of them 25 nA lower", partial(_observe_ramps, **_TWO_STATES)),
    Cell("2,000 ramps, tunnelling", partial(_observe_ramps, temperature=0.02), allows_null=True),
    Cell("one pulse width", partial(_observe_pulses, _ONE_WIDTH), is_clean=True),
    Cell("four pulse widths", partial(_observe_pulses, _FOUR_WIDTHS), is_clean=True),
    Cell("four pulse widths, wander", partial(_observe_pulses, _FOUR_WIDTHS, **_WANDER)),
    _build_series_cell("clean", BATH_TEMPERATURES),
    _build_series_cell("2 nA of noise", BATH_TEMPERATURES, bias_noise=2e-9),
    _build_series_cell("up to Tc/3", _DENSE_BATHS, critical_current_factor=_compute_fallen_factor),
    _build_series_cell(
        "up to 2Tc/3", [*BATH_TEMPERATURES, 0.8], critical_current_factor=_compute_fallen_factor
    ),
    _build_series_cell("phase diffusion", [*_DENSE_BATHS, 0.6, 1.0], damping=DIFFUSION_DAMPING),
    _build_series_cell("damping", BATH_TEMPERATURES, damping={"quality_factor": 6.0}),
    _build_series_cell("capacitance 3 times too large", BATH_TEMPERATURES, capacitance=9e-13),
]
