"""Tests that `Guard` limits the heights sent to a bench, and validates the bench's reports."""

import math
import random
from collections import deque

import numpy as np
import pytest

from jjswitch.drivers import Bench, BenchError, BenchFault, Guard
from jjswitch.drivers.burst_validation import validate_heights
from jjswitch.records.pulse import Pulse


class RecordingBench(Bench):
    """Records the heights sent. It reports `count` switches, and reads back `height + error`."""

    def __init__(self, count=1, step=1e-3, error=0.0):
        self.count, self.step, self.error = count, step, error
        self.heights, self.burst_count = [], 0

    def resolution(self, height):
        return self.step

    def configure(self, period, width, max_height):
        self.heights.append(max_height)

    def prepare(self, height, pulses):
        self.heights.append(height)
        return height + self.error

    def fire(self, height, pulses):
        self.burst_count += 1
        return self.count

    def off(self):
        pass


def test_rounded_height_never_exceeds_max_height():
    rng = random.Random(1)
    for _ in range(2000):
        bench = RecordingBench(step=rng.choice([1e-7, 1e-4, 1e-3, 2.5e-3]))
        limit = round(rng.uniform(0.01, 10), rng.randint(2, 8))
        guard = Guard(bench, limit)
        guard.configure(Pulse(period=1e-3, width=1e-4))
        requested_height = limit - rng.choice([0, rng.uniform(0, 3 * bench.step)])
        height, *_ = guard.fire(requested_height, 10)
        assert max(bench.heights) <= limit
        assert abs(height - requested_height) < bench.step
        assert height / bench.step == pytest.approx(round(height / bench.step), abs=1e-3)


def test_rounding_preserves_resolution_of_100_nanovolts():
    assert Guard(RecordingBench(step=1e-7), 0.4).fire(0.2500001, 10)[:2] == (0.2500001, 1)


@pytest.mark.parametrize("height", [0.4000001, -0.1, math.nan, math.inf])
def test_out_of_range_height_is_not_sent_to_bench(height):
    bench = RecordingBench()
    with pytest.raises(BenchError, match="max_height"):
        Guard(bench, 0.4).fire(height, 10)
    assert bench.heights == []


@pytest.mark.parametrize("error", [1e-4, math.nan])
def test_out_of_range_read_back_prevents_firing(error):
    bench = RecordingBench(error=error)
    with pytest.raises(BenchFault, match="did not fire"):
        Guard(bench, 0.4).fire(0.4, 10)
    assert bench.burst_count == 0


@pytest.mark.parametrize(
    "count", [9.9e37, -9.9e37, math.nan, math.inf, -1, 11, 2.5, None, "3", True]
)
def test_count_must_be_integer_from_zero_to_pulse_count(count):
    with pytest.raises(BenchFault, match="not a whole number"):
        Guard(RecordingBench(count), 0.4).fire(0.25, 10)


@pytest.mark.parametrize("count", [0, 10.0, np.int64(3), np.float32(4)])
def test_valid_count_is_converted_to_int(count):
    _, switches, _ = Guard(RecordingBench(count), 0.4).fire(0.25, 10)
    assert switches == count
    assert type(switches) is int


def test_float_one_is_ambiguous_until_larger_count_and_fires_no_extra_burst():
    bench, counts = RecordingBench(), iter([0.0, 1.0, 1.0, 3.0, 1.0, 0.5])
    bench.fire = lambda height, pulses: next(counts)
    guard = Guard(bench, 0.4)
    results = [(guard.fire(0.25, 10).switches, guard.is_count_ambiguous) for _ in range(5)]
    assert results == [(0, False), (1, True), (1, True), (3, False), (1, False)]
    with pytest.raises(BenchFault, match="not a whole number"):  # 0.5 is then a transient fault.
        guard.fire(0.25, 10)


@pytest.mark.parametrize(
    "outcomes", [[True, False, True], np.array([1, 0, 1]), (1.0, 0.0, 1.0), deque([1, 0, 1])]
)
def test_outcomes_are_counted_and_kept_in_order(outcomes):
    burst_result = Guard(RecordingBench(outcomes), 0.4).fire(0.25, 3)
    assert burst_result.switches == 2
    assert burst_result.shots.outcomes.tolist() == [True, False, True]


@pytest.mark.parametrize(
    "outcomes",
    [[1, 0], [1, 0, 1, 0], [[1, 0, 1]], [1, 0, 2], [1, 0, 0.5], [1, 0, math.nan], ["a", "b", "c"]],
)
def test_outcomes_must_be_one_boolean_for_each_pulse(outcomes):
    with pytest.raises(BenchFault, match=r"for each|neither|no array"):
        Guard(RecordingBench(outcomes), 0.4).fire(0.25, 3)


class RampOnlyBench(Bench):
    can_make = ("ramp",)

    def __init__(self, heights):
        self.heights = heights

    def configure(self, period, width, max_height, ramp_rate, ramp_start):
        pass

    def fire_ramps(self, height, pulses):
        return self.heights

    def off(self):
        pass


def fire_three_ramps(heights, ramp_start=0.0, **attributes):
    """Fire 3 ramps to 0.3 V on a bench that has `attributes`, and that reports `heights`."""
    guard = Guard(RampOnlyBench(heights), 0.4)
    vars(guard.bench).update(attributes)
    guard.configure(Pulse(period=1e-2, width=0, ramp_rate=200, ramp_start=ramp_start))
    return guard.fire(0.3, 3)


def test_bench_without_fire_method_accepts_ramps_and_rejects_pulses():
    burst_result = fire_three_ramps([0.25, math.nan, 0.301])
    assert (burst_result.switches, burst_result.shots.rate) == (1, 200)
    np.testing.assert_array_equal(burst_result.shots.outcomes, [0.25, math.nan, math.nan])
    with pytest.raises(BenchError, match="RampOnlyBench has no method fire"):
        Guard(RampOnlyBench([]), 0.4).configure(Pulse(period=1e-3, width=1e-4))


@pytest.mark.parametrize("last_heights", [[], [0.25, 0.25], [-0.25], [250.0], [0.33], [math.inf]])
def test_ramps_require_one_height_each_within_ramp_range(last_heights):
    with pytest.raises(BenchFault, match=r"for each|reportedly switched"):
        fire_three_ramps([0.25, 0.25, *last_heights])


@pytest.mark.parametrize("ramp_start", [0.02, 0.5, 0.8])
def test_heights_in_amperes_below_ramp_start_are_refused(ramp_start):
    assert fire_three_ramps([0.3 * ramp_start - 0.001, 0.25, math.nan], ramp_start).switches == 2
    with pytest.raises(BenchFault, match=r"switched at 2\.5e-06 V.*in volts"):
        fire_three_ramps([2.5e-6, 2.6e-6, math.nan], ramp_start)


@pytest.mark.parametrize("height", [2.5e-6, 250.0])
def test_burst_with_all_heights_in_another_unit_is_not_retried(height):
    with pytest.raises(BenchError, match="in volts") as raised:
        validate_heights([height] * 10 + [math.nan], 11, top=0.3, start=0.24)
    assert not isinstance(raised.value, BenchFault)


def test_masked_height_means_no_switch_and_boolean_heights_are_rejected():
    burst_result = fire_three_ramps(np.ma.masked_equal([0.25, 0, 0.26], 0))
    np.testing.assert_array_equal(burst_result.shots.outcomes, [0.25, math.nan, 0.26])
    with pytest.raises(BenchError, match="fire_ramps gave booleans"):
        fire_three_ramps([False, False, False])


def test_made_rate_and_delay_may_be_attributes_or_methods():
    shots = fire_three_ramps(3 * [0.25], made_rate=199, delay=lambda: 1e-5).shots
    assert (shots.rate, shots.delay, shots.lag, shots.lag_error) == (199, 1e-5, 0, 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [*(("made_rate", rate) for rate in (2e-4, -200, 0, math.nan)), ("delay", "10 us")],
)
def test_invalid_made_rate_or_delay_is_named_in_error(name, value):
    with pytest.raises(BenchError, match=f"the bench's {name}"):
        fire_three_ramps(3 * [0.25], **{name: value})


def test_prepare_returning_none_raises_error():
    bench = RecordingBench()
    bench.prepare = lambda height, pulses: None
    with pytest.raises(BenchError, match="prepare must return"):
        Guard(bench, 0.4).fire(0.25, 10)


def test_max_height_below_min_height_is_rejected():
    bench = RecordingBench()
    bench.min_height = 0.02
    with pytest.raises(BenchError, match="must exceed the lowest height"):
        Guard(bench, 0.01).configure(Pulse(period=1e-3, width=1e-4))
    assert bench.heights == []


@pytest.mark.parametrize(
    "shape", [{"polarity": "negative"}, {"hold_level": 0.5, "hold_time": 1e-4}]
)
def test_bench_receives_only_shapes_declared_in_can_make(shape):
    pulse, plain_bench = Pulse(period=1e-3, width=1e-4, **shape), RecordingBench()
    with pytest.raises(BenchError, match="RecordingBench cannot make this pulse"):
        Guard(plain_bench, 0.4).configure(pulse)
    assert plain_bench.heights == []

    class ShapedPulseBench(RecordingBench):
        can_make = ("negative", "hold")

        def configure(self, period, width, max_height, **shape_arguments):
            self.shape_arguments = shape_arguments
            return {"width": 0.99e-4}

    shaped_bench = ShapedPulseBench()
    assert Guard(shaped_bench, 0.4).configure(pulse) == pulse.model_copy(update={"width": 0.99e-4})
    assert (
        shaped_bench.shape_arguments
        == {"polarity": "positive", "hold_level": 0, "hold_time": 0} | shape
    )
