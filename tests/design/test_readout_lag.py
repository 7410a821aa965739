"""Tests the fit of the readout's lag and of its error."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from jjswitch.design.traces.readout_lag import fit_readout_response
from jjswitch.design.traces.switch_detection import find_switches

TIME_CONSTANT, RETRAP_INDEX, THRESHOLD = 20.0, 200, 0.5


def test_falling_voltage_after_a_late_switch_does_not_bias_the_lag():
    switch_positions = RETRAP_INDEX - np.array([[17.3], [18.8]])
    indices = np.arange(300)
    rising, falling = (
        np.exp(-np.maximum(indices - position, 0) / TIME_CONSTANT)
        for position in (switch_positions, RETRAP_INDEX)
    )
    traces = falling - rising
    positions = find_switches(traces, THRESHOLD).positions
    stop_positions = np.full(2, RETRAP_INDEX - 18.0)
    response = fit_readout_response(traces, positions, THRESHOLD, 0.0, 11, stop_positions)
    assert response.lag == pytest.approx(TIME_CONSTANT * math.log(2), rel=0.05)


@pytest.mark.parametrize("time_constant", [0.7, 3, 10])
@pytest.mark.parametrize(("signal", "noise"), [(2, 0.2), (2, 0.4), (1.5, 0.1), (1.5, 0.2)])
def test_lag_error_matches_the_bias_that_noise_causes(time_constant, signal, noise):
    random, correlation = np.random.default_rng(1), math.exp(-1 / time_constant)
    switch_positions = random.uniform(70, 90, 1000)
    white_noise = random.standard_normal((1000, 220)) * math.sqrt(1 - correlation**2)
    elapsed = np.maximum(np.arange(220) - switch_positions[:, None], 0)
    traces = signal * -np.expm1(-elapsed / time_constant)
    traces += noise * lfilter([1], [1, -correlation], white_noise)
    positions = find_switches(traces, 1.0).positions
    response = fit_readout_response(traces, positions, 1.0, 0.0, 40, np.full(1000, 220.0))
    bias = np.nanmean(positions - switch_positions) - response.lag
    assert abs(bias) < 1.96 * response.compute_lag_error(noise)
    assert abs(bias) > response.compute_lag_error(noise) / 4
