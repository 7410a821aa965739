"""Tests `SteppedSource` through `Meter`, in real time."""

import threading
import time

import numpy as np
import pytest
from assertions import TIMEOUT_SECONDS
from harness import is_right
from sample_generators import GeneratorLab

import jjswitch as jj

STEP, SCALE = 1e-3, 0.004
MIDPOINT = 0.25 + SCALE * np.log(np.log(2))
WIDTH = SCALE * (np.log(-np.log(0.1)) - np.log(-np.log(0.9)))


class LatchingJunction:
    def __init__(self):
        self.levels, self.is_switched, self.levels_after_switch = [], False, []
        self.random = np.random.default_rng(1)

    def set_bias(self, level):
        self.levels.append(level)
        if self.is_switched:
            self.levels_after_switch.append(level)
        if level == 0:
            self.limit = 0.25 + SCALE * np.log(self.random.exponential())
        self.is_switched = abs(level) > self.limit

    def read_voltage(self):
        return np.sign(self.levels[-1]) * self.is_switched


@pytest.fixture
def junction():
    return LatchingJunction()


@pytest.fixture
def open_meter(harness, junction):
    def open_stepped_meter(settings=None, step_time=5e-5, **functions):
        tables = GeneratorLab(harness, None).build_tables("awg", "voltage", "ramps")
        tables["generator"]["max_height"] = 0.3
        tables["pulse"] = {"period": 130 * step_time, "ramp_rate": STEP / step_time}
        tables["pulse"]["ramp_start"] = 0.6
        functions = {
            "set_bias": junction.set_bias,
            "read_voltage": junction.read_voltage,
            **functions,
        }
        return jj.Meter(
            tables, settings, generator=jj.SteppedSource(step_time=step_time, **functions)
        )

    return open_stepped_meter


def test_curve_is_right_and_the_bias_returns_to_zero_at_each_switch(open_meter, junction):
    with open_meter({"pulse.polarity": "both", "stop.information": 60}) as meter:
        points = meter.measure()
    assert is_right(points.positive.estimate, MIDPOINT, WIDTH)
    assert is_right(points.negative.estimate, MIDPOINT, WIDTH)
    assert set(junction.levels_after_switch) == {0}
    magnitudes = np.abs(junction.levels)
    assert magnitudes.max() <= 0.3
    assert np.diff(magnitudes)[magnitudes[:-1] > 0].max() == pytest.approx(STEP)
    assert junction.levels[0] == junction.levels[-1] == 0


def test_qcodes_parameters_set_and_read(open_meter, junction):
    parameters = pytest.importorskip("qcodes.parameters")
    bias = parameters.Parameter("bias", set_cmd=junction.set_bias)
    voltage = parameters.Parameter("voltage", get_cmd=junction.read_voltage)
    with open_meter({"stop.information": 15}, 2e-4, set_bias=bias, read_voltage=voltage) as meter:
        assert is_right(meter.measure().estimate, MIDPOINT, WIDTH)


def test_slow_instruments_lower_the_stored_rate(open_meter, junction, harness):
    def read_slowly():
        time.sleep(2e-4)
        return junction.read_voltage()

    with open_meter({"stop.max_pulses": 10}, read_voltage=read_slowly) as meter:
        meter.measure()
    rates = [shots.rate for shots in harness.open_reader().read_shots(meter.run).values()]
    assert max(rates) < STEP / 2e-4


@pytest.mark.parametrize("reading", [RuntimeError("no reply"), float("nan"), "overload"])
def test_failed_reading_returns_the_bias_to_zero(open_meter, junction, reading):
    levels_at_failure = []

    def read_voltage():
        if junction.levels[-1] < 0.2:
            return 0.0
        levels_at_failure.append(len(junction.levels))
        if isinstance(reading, Exception):
            raise reading
        return reading

    with (
        open_meter({"recovery.retries": 1}, read_voltage=read_voltage) as meter,
        pytest.raises((RuntimeError, jj.DaemonError), match=r"no reply|read_voltage"),
    ):
        meter.measure()
    assert {junction.levels[index] for index in levels_at_failure} == {0}


def test_stop_ends_a_slow_ramp_at_zero(open_meter, junction, harness):
    has_started, client = threading.Event(), harness.open_client()

    def set_bias(level):
        junction.set_bias(level)
        if level:
            has_started.set()

    def abort_run():
        has_started.wait(TIMEOUT_SECONDS)
        client.abort()

    thread = threading.Thread(target=abort_run)
    with open_meter(step_time=0.5, set_bias=set_bias) as meter:
        thread.start()
        with pytest.raises(jj.DaemonError, match="aborted"):
            meter.measure()
    thread.join()
    assert 0 < np.count_nonzero(junction.levels) < 10  # The whole ramp has about 100 steps.
    assert junction.levels[-1] == 0


def test_coarse_steps_give_the_right_curve(open_meter):
    settings = {"pulse.ramp_rate": 0.004 / 5e-5, "pulse.period": 2e-3, "stop.information": 600}
    with open_meter(settings) as meter:
        assert is_right(meter.measure().estimate, MIDPOINT, WIDTH)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pulse.width": 1e-4}, "makes only ramps"),
        ({"pulse.ramp_rate": 2000}, "from 20 to"),
        (
            {"counter.model": "53220A", "counter.resource": "GPIB0::2::INSTR"},
            "Remove counter.model",
        ),
    ],
)
def test_unsuitable_config_is_refused(open_meter, junction, settings, message):
    with pytest.raises(jj.InputError, match=message):
        open_meter(settings)
    assert not any(junction.levels)
