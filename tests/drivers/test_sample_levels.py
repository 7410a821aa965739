"""Properties of the samples that reach a waveform generator and a card, and the card's exits."""

import threading
from contextlib import suppress

import numpy as np
import pytest
from assertions import wait_until
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.drivers import BenchError, BenchFault, CompositeBench, Guard, PythonCounterSettings
from jjswitch.drivers.generators.daqmx_output import DaqmxOutputSettings
from jjswitch.drivers.generators.sampled_generator import SampledGeneratorSettings
from jjswitch.drivers.guard import validate_samples
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments import BenchSettings, SimulatedBench


class SilentCounter:
    def arm(self, pulses):
        self.pulses = pulses

    def times(self):
        return np.full(self.pulses, np.nan)


class LoggingAwg:
    def __init__(self, max_samples, has_divided_clock):
        self.max_samples, self.loads = max_samples, []
        if has_divided_clock:
            self.round_sample_rate = lambda rate: 1e8 / np.ceil(1e8 / rate)

    def load_waveform(self, samples, sample_rate, cycle_count):
        self.loads.append((samples, sample_rate))

    def run_burst(self):
        pass

    def disable_output(self):
        pass


@st.composite
def draw_shots(draw):
    """Return a pulse, `max_height` and a height."""
    period, max_height = 10 ** draw(st.floats(-4, -1)), 10 ** draw(st.floats(-2, 0.6))
    duration = period * draw(st.floats(0.003, 0.97))
    hold_fraction, level = draw(st.floats(0.1, 0.9)), draw(st.floats(0.05, 0.95))
    hold = {"hold_time": duration * hold_fraction, "hold_level": level}
    shapes = [
        {"width": duration},
        {"width": duration * (1 - hold_fraction), **hold},
        {"ramp_rate": max_height / duration},
        {"ramp_rate": max_height * (1 - level) / duration, "ramp_start": level},
    ]
    polarity = draw(st.sampled_from(["positive", "negative"]))
    pulse = Pulse(period=period, polarity=polarity, **draw(st.sampled_from(shapes)))
    return pulse, max_height, max_height * draw(st.just(1.0) | st.floats(0.2, 1))


def open_guard(generator_settings, clock):
    counter = PythonCounterSettings(SilentCounter())
    bench = CompositeBench(None, generator_settings, counter, clock=clock, timeout=5)
    bench.open()
    return Guard(bench, generator_settings.max_height)


def open_card(max_height=0.4, **bench_settings):
    pytest.importorskip("nidaqmx")
    sim = SimulatedBench(BenchSettings(generator_model="DAQmx", seed=1, **bench_settings))
    card_settings = DaqmxOutputSettings(resource="Dev1", driver=sim.card, max_height=max_height)
    return sim, open_guard(card_settings, sim.clock)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(draw_shots(), st.sampled_from([500, 16_000, 200_000]), st.booleans())
def test_samples_stay_within_the_height_and_have_the_reported_times(
    shot, max_samples, has_divided_clock
):
    pulse, max_height, height = shot
    awg, clock = LoggingAwg(max_samples, has_divided_clock), SimulatedBench(BenchSettings()).clock
    guard = open_guard(SampledGeneratorSettings(device=awg, max_height=max_height), clock)
    try:
        actual_pulse = guard.configure(pulse)
    except BenchError as error:
        assert "max_samples" in str(error)
        return
    result = guard.fire(height, 2)
    ((samples, sample_rate),) = awg.loads
    magnitudes = pulse.sign * samples
    assert len(samples) <= max_samples
    assert samples[0] == samples[-1] == magnitudes.min() == 0
    assert magnitudes.max() <= max_height
    assert magnitudes.max() == pytest.approx(result.height)
    assert len(samples) / sample_rate == pytest.approx(actual_pulse.period)
    assert pulse.period * (1 - 1e-8) <= actual_pulse.period < pulse.period + 1 / sample_rate
    if pulse.is_ramp:
        stair_height = magnitudes.max() - magnitudes[magnitudes.argmax() - 1]
        assert stair_height * sample_rate == pytest.approx(result.shots.rate)
    else:
        assert (magnitudes == result.height).sum() / sample_rate == pytest.approx(
            actual_pulse.width
        )
        assert actual_pulse.width == pytest.approx(pulse.width, abs=0.51 / sample_rate)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(draw_shots())
def test_card_stays_within_max_height_and_rests_at_zero(shot):
    pulse, max_height, height = shot
    sim, guard = open_card(max_height)
    with suppress(BenchError):  # The card's clock cannot resolve every shape.
        guard.configure(pulse)
        actual_height = guard.fire(height, 2).height
        assert pulse.is_ramp or actual_height == pytest.approx(sim.highest_pulse)
    assert sim.highest_pulse <= max_height
    assert sim.highest_resting_level == 0


@pytest.mark.parametrize("samples", [[0, 0.41, 0], [0, -0.41, 0], [0, np.nan, 0], [0, 0.1, 0.1]])
def test_unsafe_samples_are_refused(samples):
    with pytest.raises(BenchError, match="refused to send"):
        validate_samples(np.array(samples), 0.4)


def test_card_writes_zero_after_an_underflow():
    sim, guard = open_card()
    guard.configure(Pulse(period=1e-3, width=1e-4))
    sim.inject("link_closed_after_trigger")
    with pytest.raises(BenchFault, match="underflow"):
        guard.fire(0.3, 10)
    assert sim.highest_resting_level == pytest.approx(0.3, abs=1e-3)
    assert sim.resting_level == 0


def test_off_from_another_thread_ends_a_cards_burst_at_zero():
    sim, guard = open_card(speed=1.0)
    guard.configure(Pulse(period=1e-2, width=1e-3))

    def turn_off_during_burst():
        wait_until(lambda: sim.awg.is_running)
        guard.bench.off()

    thread = threading.Thread(target=turn_off_during_burst)
    thread.start()
    with pytest.raises(BenchError, match="disabled"):
        guard.fire(0.3, 10_000)
    thread.join()
    assert sim.bursts[-1].pulses < 10_000
    assert sim.highest_resting_level == pytest.approx(0.3, abs=1e-3)
    assert sim.resting_level == 0
