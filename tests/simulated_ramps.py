"""Simulates ramps on a junction with thermal escape and tunnelling, for tests and benchmarks.

All quantities are in SI units.
"""

import numpy as np

from jjswitch.design import RampData, Ramps, fit_escape
from jjswitch.design.physics.temperature_series.series import fit_series
from jjswitch.sim_instruments.physics.escape import DampedPhysics
from jjswitch.sim_instruments.physics.hazard import build_physical_hazard
from jjswitch.sim_instruments.settings import Physics

CRITICAL_CURRENT, CAPACITANCE, RESISTANCE, RAMP_RATE = 1e-6, 300e-15, 1e6, 1e-4
BATH_TEMPERATURES = [0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.3, 0.45, 0.6]
# With this damping, the curves collapse into phase diffusion from about 350 mK on.
DIFFUSION_DAMPING = {"quality_factor": 2.5, "detection_time": 1e-6}


def simulate_switching_currents(
    rng,
    temperature,
    count=2000,
    rate=RAMP_RATE,
    critical_current_factor=1.0,
    bias_noise=0.0,
    second_state=None,
    damping=None,
):
    """Return `count` switching currents. `critical_current_factor` scales CRITICAL_CURRENT.

    `bias_noise` is the rms of each ramp's offset. `second_state` is a fraction of the ramps, and
    their offset. `damping` holds the additional fields of `DampedPhysics`.
    """
    fields = (CRITICAL_CURRENT * critical_current_factor, CAPACITANCE, temperature, RESISTANCE)
    physics = DampedPhysics(*fields, **damping) if damping else Physics(*fields)
    escape_thresholds = rng.exponential(size=count)
    heights = build_physical_hazard(physics).compute_switching_heights(
        escape_thresholds, rate * RESISTANCE, 0.0
    )
    currents = heights / RESISTANCE
    if bias_noise:
        currents += rng.normal(0, bias_noise, count)
    if second_state:
        currents += (rng.random(count) < second_state[0]) * second_state[1]
    return currents


def simulate_ramps(
    rng, temperature, rate=RAMP_RATE, delay=0.0, missed_fraction=0.0, early_fraction=0.0, **options
):
    """Return the `RampData` of simulated ramps, with a detection `delay` in seconds.

    The detector misses the switch in `missed_fraction` of the ramps, and reports a false switch at
    a lower current in `early_fraction` of them.
    """
    currents = simulate_switching_currents(rng, temperature, rate=rate, **options) + rate * delay
    for fraction, replacement in (
        (missed_fraction, np.nan),
        (early_fraction, rng.uniform(0, currents) if early_fraction else 0),
    ):
        if fraction:
            currents = np.where(rng.random(len(currents)) < fraction, replacement, currents)
    return RampData(Ramps.of_events(currents), rate)


def simulate_and_fit_series(
    seed,
    bath_temperatures=BATH_TEMPERATURES,
    junction_temperature=lambda bath: bath,
    critical_current_factor=lambda bath: 1.0,
    capacitance=CAPACITANCE,
    **options,
):
    """Return the fit of a simulated temperature series, and the individual fit of each curve.

    `junction_temperature` maps a bath temperature to the junction's true temperature, and
    `critical_current_factor` maps it to a factor on the critical current. `capacitance` is the one
    given to the fit. `options` are those of `simulate_ramps`.
    """
    rng = np.random.default_rng(seed)
    data = [
        simulate_ramps(
            rng,
            junction_temperature(bath),
            critical_current_factor=critical_current_factor(bath),
            **options,
        )
        for bath in bath_temperatures
    ]
    fits = [fit_escape(curve_data, capacitance=capacitance) for curve_data in data]
    return fit_series(bath_temperatures, fits), fits
