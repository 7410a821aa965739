"""Tests `switch_times`, which finds the time of the switch in each voltage trace."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from jjswitch.drivers import BenchFault, switch_times
from jjswitch.drivers.detectors.trace_quality import Traces

SAMPLE_INDICES = np.arange(200)


def build_traces(positions, end_index=np.inf):
    """Return one trace for each of the sample `positions`, where its linear edge passes 0.5.

    The signal is 1, and returns to 0 at the sample `end_index`.
    """
    rise = np.clip((SAMPLE_INDICES - np.array(positions, dtype=float)[:, None]) / 4 + 0.5, 0, 1)
    return rise * (end_index > SAMPLE_INDICES)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("end_index", [np.inf, 160])
def test_times_are_interpolated_in_both_polarities(sign, end_index):
    times = switch_times(
        sign * build_traces([4.3, 20.25, 150.9, 1000], end_index), 1e-6, sign * 0.5
    )
    np.testing.assert_allclose(times, [4.3e-6, 20.25e-6, 150.9e-6, np.nan])


def test_single_outlier_sample_does_not_shift_time():
    for position, expected in ((100.25, 100.25), (1000, np.nan)):
        traces = build_traces([position] * 200)
        traces[SAMPLE_INDICES, SAMPLE_INDICES] = np.where(position < SAMPLE_INDICES, -50, 50)
        times = switch_times(traces, 1.0, 0.5)
        is_far_from_edge = np.abs(SAMPLE_INDICES - position) > 2
        np.testing.assert_allclose(times[is_far_from_edge], expected)
        assert (np.abs(times[~is_far_from_edge] - position) < 3).all()


def test_switch_in_last_two_samples_is_detected():
    assert switch_times(build_traces([197.5]), 1.0, 0.5) == pytest.approx([197.5])


def test_noise_of_a_fifth_of_the_signal_leaves_the_times_unbiased():
    rng = np.random.default_rng(1)
    positions = rng.uniform(20, 180, 4000)
    errors = (
        switch_times(build_traces(positions) + rng.normal(0, 0.2, (4000, 200)), 1.0, 0.5)
        - positions
    )
    assert abs(errors.mean()) < 0.2
    assert errors.std() < 0.8


@pytest.mark.parametrize("confirm", [3, 15])
def test_false_switch_rate_of_correlated_noise_matches_prediction(confirm):
    white_noise = np.random.default_rng(1).standard_normal((3000, 500))
    noise = 0.2 * lfilter([math.sqrt(1 - 0.96**2)], [1, -0.96], white_noise)[:, 100:]
    predicted = Traces(
        noise, 1.0, np.full(3000, -13.0), 380, 0, 0.5, confirm
    ).estimate_false_probability(0.5)
    noise[:, :12] = noise[:, -1] = 0
    observed = np.isfinite(switch_times(noise, 1.0, 0.5, confirm=confirm)).mean()
    assert 0.8 < predicted / observed < 1.6


def test_short_excursion_is_ignored_before_real_switch_or_with_higher_confirm():
    traces = build_traces([120, 1000])
    traces[:, 30:35] = 1
    np.testing.assert_allclose(switch_times(traces, 1.0, 0.5), [120, 29.5])
    np.testing.assert_allclose(switch_times(traces, 1.0, 0.5, confirm=6), [120, np.nan])


@pytest.mark.parametrize("position", [100, 1000])
@pytest.mark.parametrize(
    ("sample_slice", "value", "message"),
    [
        (slice(0, None), 1, "voltage state"),
        (slice(1, None), 1, "voltage state"),
        (slice(0, 5), 1, "voltage state"),
        (slice(190, None), np.nan, "cut short"),
        (slice(150, 151), 2, "clipped"),
        (slice(20, 21), -np.inf, "clipped"),
    ],
)
def test_defective_trace_raises_error_or_gets_bad_value(position, sample_slice, value, message):
    traces = build_traces([50, position])
    traces[1, sample_slice] = value
    with pytest.raises(ValueError, match=f"1 of 2 traces .*{message}.* row 1") as raised:
        switch_times(traces, 1.0, 0.5, limits=(-2, 2))
    assert isinstance(raised.value, BenchFault)
    assert list(switch_times(traces, 1.0, 0.5, limits=np.array([-2, 2]), bad=-1)) == [50, -1]


def test_integer_limits_masks_and_short_rows_are_defects():
    codes = (build_traces([50, 50]) * [[100], [127]]).astype(np.int8)
    assert list(switch_times(codes, 1.0, 50, bad=-1)) == [50, -1]
    assert list(switch_times(np.ma.masked_equal(codes, 127), 1.0, 50, bad=-1)) == [50, -1]
    with pytest.raises(ValueError, match="cut short"):
        switch_times([[0, 0, 0, 1], [0, 0, 0]], 1.0, 0.5)


@pytest.mark.parametrize("gain", [1, -0.03])
@pytest.mark.parametrize("start", [0, 0.5])
def test_bias_removes_trigger_jitter(gain, start):
    rng = np.random.default_rng(2)
    ramp_origins, delays = rng.uniform(5, 15, 300), rng.uniform(100, 140, 300)
    line = (SAMPLE_INDICES - ramp_origins[:, None]) / 150
    bias = gain * (line * (line > start) * (line < 1) + rng.normal(0, 0.005, line.shape))
    bias[7] = 0
    times = switch_times(build_traces(ramp_origins + delays), 1.0, 0.5, bias=bias, bad=np.inf)
    assert times[7] == np.inf
    assert np.abs(np.delete(times - delays, 7)).max() < 0.6


@pytest.mark.parametrize("bend", [np.square, np.sin])
def test_nonlinear_bias_is_rejected(bend):
    with pytest.raises(ValueError, match="no straight ramp"):
        switch_times(build_traces([120]), 1.0, 0.5, bias=[bend(SAMPLE_INDICES / 130)])


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((np.zeros(9), 1, 1), "a row of"),
        (([["a"] * 3], 1, 1), "real numbers"),
        ((np.zeros((2, 9)), 0, 1), "interval"),
        ((np.zeros((2, 9)), 1, 0), "threshold"),
        ((np.zeros((2, 9)), 1, np.nan), "threshold"),
        ((np.zeros((2, 9)), np.arange(9), 1), "interval"),
        ((np.zeros((2, 9)), 1, "0.5 V"), "threshold"),
        ((np.zeros((2, 9), np.int8), 1, 500), r"limits are \(-128, 127\)"),
    ],
)
def test_invalid_argument_is_named_in_error(arguments, text):
    with pytest.raises(ValueError, match=text):
        switch_times(*arguments)


def test_memory_does_not_grow_with_the_traces():
    # tracemalloc counts every thread's allocations, so the measurement has its own process.
    script = """
import tracemalloc
import numpy as np
from jjswitch.drivers import switch_times
traces = np.broadcast_to(np.repeat([0.0, 1.0], 500), (30_000, 1000))
tracemalloc.start()
times = switch_times(traces, 1.0, 0.5)
print(tracemalloc.get_traced_memory()[1], (times == 499.5).sum())
"""
    peak_bytes, correct_count = map(
        int, subprocess.check_output([sys.executable, "-c", script]).split()
    )
    assert correct_count == 30_000
    assert peak_bytes < 12e6
