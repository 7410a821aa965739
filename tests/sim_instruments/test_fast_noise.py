"""The simulator's movement from shot to shot: pickup, 1/f noise and telegraph noise."""

import math

import numpy as np
from pytest import approx

from jjswitch.sim_instruments import Junction, JunctionSettings

PERIOD = 1e-3


def draw_offsets(burst_count, shot_count, **settings):
    """Return the movement of a curve of negligible width, read off consecutive bursts of ramps."""
    junction = Junction(JunctionSettings(midpoint=1.0, width=1e-9, **settings), seed=1)
    starts = np.arange(burst_count) * shot_count * PERIOD
    bursts = [junction.fire_ramps(2.0, shot_count, PERIOD, 200.0, start) for start in starts]
    return np.concatenate(bursts) - 1


def test_pickup_is_a_sine_that_keeps_its_phase_between_bursts():
    offsets = draw_offsets(8, 125, pickup=0.01, pickup_frequency=60)
    assert abs(np.fft.rfft(offsets)[60]) / 500 == approx(0.01, rel=1e-3)


def test_telegraph_noise_has_two_levels_and_its_dwell_time():
    offsets = draw_offsets(200, 100, telegraph_noise=0.01, telegraph_time=0.02)
    assert abs(offsets) == approx(0.01, rel=1e-3)
    assert np.mean(abs(np.diff(offsets)) > 0.01) == approx(-math.expm1(-0.1) / 2, rel=0.1)


def test_flicker_noise_has_equal_power_in_each_decade():
    power = abs(np.fft.rfft(draw_offsets(40, 1000, flicker_noise=0.01))) ** 2
    assert power[40:400].sum() == approx(power[400:4000].sum(), rel=0.2)
