"""Tests single bursts on the simulated oscilloscope and DAQ card."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jjswitch.drivers import (
    BenchError,
    BenchFault,
    CompositeBench,
    Guard,
    ScpiGeneratorSettings,
    load_generator_profile,
)
from jjswitch.drivers.detectors.daqmx import DaqmxSettings
from jjswitch.drivers.detectors.lecroy import LeCroySettings
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments import (
    BenchSettings,
    JunctionSettings,
    RecorderSettings,
    SimulatedBench,
)

RAMPS = Pulse(period=3.86e-3, ramp_rate=200.0)
JUNCTION = JunctionSettings()
PULSES = Pulse(period=3.86e-3, width=1e-4)


@pytest.fixture
def bench_factory(cleanup):
    """A function that returns (simulator, bench, guard), configured for `pulse`.

    `prepare` modifies the simulated recorder first. Other keywords are the detector's settings.
    """

    def build_bench(
        pulse,
        *,
        is_card=False,
        prepare=lambda recorder: None,
        junction=JUNCTION,
        max_height=0.4,
        **detector_settings,
    ):
        sim = SimulatedBench(
            BenchSettings(junction, seed=1, recorder=RecorderSettings(is_card=is_card))
        )
        prepare(sim.counter)
        detector_settings = {"threshold": 0.5, "channel": 1, "bias_channel": 2} | detector_settings
        if is_card:
            pytest.importorskip("nidaqmx")
            detector = DaqmxSettings(resource="Dev1", driver=sim.card, **detector_settings)
        else:
            detector = LeCroySettings(resource=sim.addresses["counter"], **detector_settings)
        profile = load_generator_profile("33500", Path())
        generator = ScpiGeneratorSettings(profile, resource=sim.addresses["generator"])
        bench = CompositeBench(
            sim.resource_manager(), generator, detector, clock=sim.clock, timeout=5
        )
        cleanup.callback(bench.close)
        bench.open()
        guard = Guard(bench, max_height)
        guard.configure(pulse)
        return sim, bench, guard

    return build_bench


def measure_height_errors(sim, guard, ramp_count=300):
    """Fire ramps to 0.28 V, and return each measured height minus the true one."""
    return guard.fire(0.28, ramp_count).shots.outcomes - sim.bursts[-1].heights


def test_recorded_bias_removes_scope_trigger_jitter(bench_factory):
    sim, _, guard = bench_factory(RAMPS, samples=2500)  # The trigger jitters by 1 mV of the bias.
    height_errors = measure_height_errors(sim, guard)
    assert height_errors.std() < 0.1e-3
    assert abs(height_errors.mean()) < 0.03e-3


@pytest.mark.parametrize("top", [0.03, 0.14])
def test_noise_on_low_bias_adds_no_timing_error(bench_factory, top):
    junction = JunctionSettings(midpoint=0.8 * top, width=0.03 * top)
    sim, _, guard = bench_factory(RAMPS, junction=junction, samples=2500)
    height_errors = guard.fire(top, 200).shots.outcomes - sim.bursts[-1].heights
    assert height_errors.std() < 1.2 * 200 * sim.counter.settings["time_base"] / 250 / 12**0.5


def test_card_refuses_ramps_whose_last_switches_it_would_miss(bench_factory):
    sim, _, guard = bench_factory(Pulse(period=5e-5, ramp_rate=2e4), is_card=True)
    with pytest.raises(BenchError, match=r"would miss switches near the top.*pulse\.ramp_rate = "):
        guard.fire(0.3, 10)
    assert not sim.bursts


def test_channel_skew_of_multiplexed_card_is_corrected(bench_factory):
    def enable_multiplexing(card):  # The bias is then read 4 us, or 0.8 mV, after the junction.
        card.fastest, card.is_multiplexed = 250e3, True

    sim, _, guard = bench_factory(RAMPS, is_card=True, prepare=enable_multiplexing)
    assert abs(measure_height_errors(sim, guard).mean()) < 0.1e-3


def test_card_times_first_step_with_subsample_precision(bench_factory):
    pulse = Pulse(period=3.86e-3, ramp_rate=200.0, ramp_start=0.6)
    sim, _, guard = bench_factory(pulse, is_card=True, samples=170)  # A sample is 0.82 mV.
    assert measure_height_errors(sim, guard).std() < 1.15 * 0.82e-3 / 12**0.5


@pytest.mark.parametrize("is_card", [False, True])
@pytest.mark.parametrize("pulse", [PULSES, RAMPS])
def test_single_shot_burst_is_counted(bench_factory, pulse, is_card):
    _, _, guard = bench_factory(pulse, is_card=is_card)
    assert [guard.fire(height, 1).switches for height in (0.15, 0.3, 0.15)] == [0, 1, 0]


def test_shot_starting_in_voltage_state_drops_burst(bench_factory):
    _, bench, guard = bench_factory(PULSES)
    fetch = bench.detector.fetch

    def fetch_with_latched_trace(*arguments):
        junction, bias = fetch(*arguments)
        junction.volts[7, :150] = 1.0
        return junction, bias

    bench.detector.fetch = fetch_with_latched_trace
    with pytest.raises(BenchFault, match=r"1 of 20 traces begin in the voltage state.* row 7"):
        guard.fire(0.2, 20)


def test_spike_at_end_of_record_is_not_counted(bench_factory):
    _, bench, guard = bench_factory(PULSES, confirm=10)
    fetch = bench.detector.fetch

    def fetch_with_spike(*arguments):
        junction, bias = fetch(*arguments)
        junction.volts[7, -5:] = 1.0
        return junction, bias

    bench.detector.fetch = fetch_with_spike
    assert guard.fire(0.1, 20).switches == 0


@pytest.mark.parametrize("change", ["C1:CPL A1M", "C1:ATTN 10", "TDIV 1E-6"])
def test_scope_front_panel_change_drops_burst(bench_factory, change):
    sim, _, guard = bench_factory(PULSES)
    guard.fire(0.25, 20)
    send_command(sim, "counter", change)
    with pytest.raises(BenchFault, match="front panel"):
        guard.fire(0.25, 20)


def test_card_too_slow_for_pulse_is_rejected_at_configure(bench_factory):
    with pytest.raises(BenchError, match="cannot resolve a shot") as raised:
        bench_factory(Pulse(period=1e-3, width=2e-6), is_card=True)
    assert not isinstance(raised.value, BenchFault)


def test_largest_burst_stays_within_memory_limit(bench_factory):
    _, bench, guard = bench_factory(RAMPS, samples=100_000)
    tracemalloc.start()
    burst_result = guard.fire(0.28, bench.max_burst)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert bench.max_burst == np.isfinite(burst_result.shots.outcomes).sum() == 41
    assert 30e6 < peak < 300e6


def send_command(sim, role, command):
    panel = sim.connect(role)
    panel.receive_bytes(command.encode() + b"\n")
    panel.process_messages()


def build_attribute_setter(**attributes):
    return lambda recorder: vars(recorder).update(attributes)


def assert_heights_match(sim, guard, top=0.28, max_error=1e-3, max_mean_error=0.12e-3):
    actual = np.nan_to_num(guard.fire(top, 100).shots.outcomes, nan=top)
    differences = actual - np.nan_to_num(sim.bursts[-1].heights, nan=top)
    assert np.abs(differences).max() < max_error
    assert abs(differences.mean()) < max_mean_error


@pytest.mark.parametrize("is_card", [False, True])
@pytest.mark.parametrize(
    ("max_height", "period", "ramp_rate", "midpoint"),
    [(0.27, 1.42e-3, 200, 0.25), (0.4, 2.15e-3, 200, 0.25), (0.4, 1.9e-3, 230, 0.12)],
)
def test_heights_match_simulator_with_short_period(
    bench_factory, is_card, max_height, period, ramp_rate, midpoint
):
    pulse, junction = Pulse(period=period, ramp_rate=ramp_rate), JunctionSettings(midpoint=midpoint)
    sim, _, guard = bench_factory(pulse, is_card=is_card, max_height=max_height, junction=junction)
    assert_heights_match(sim, guard, max_height)


def test_scope_counts_pulses_where_no_segment_fits_the_period(bench_factory):
    sim, _, guard = bench_factory(Pulse(period=150e-6, width=100e-6))
    assert guard.fire(0.25, 200).switches == sim.bursts[-1].switches


@pytest.mark.parametrize("max_code", [127, 89])
@pytest.mark.parametrize("top", [0.3, 0.4, 0.64])
def test_bias_fits_the_grid_at_any_gain_step(bench_factory, top, max_code):
    sim, _, guard = bench_factory(
        RAMPS, max_height=top, prepare=build_attribute_setter(max_code=max_code)
    )
    assert_heights_match(sim, guard, top, max_error=1.5e-3, max_mean_error=0.25e-3)


def test_junction_gain_is_rounded_up_to_hold_counter_range(bench_factory):
    def increase_signal(scope):  # 0.3 V a division would round to 0.2 V, and clip at 0.8 V.
        scope.readout = replace(scope.readout, signal=0.95)

    sim, _, guard = bench_factory(RAMPS, prepare=increase_signal, range=1.05)
    assert_heights_match(sim, guard)


def test_clipping_is_recognised_at_the_descriptors_limit(bench_factory):
    def saturate_input(scope):
        scope.max_code, scope.readout = 89, replace(scope.readout, signal=5.0)

    _, _, guard = bench_factory(PULSES, prepare=saturate_input)
    with pytest.raises(BenchFault, match="20 of 20 traces are clipped"):
        guard.fire(0.3, 20)


def test_unsupported_gain_is_refused_before_the_first_shot(bench_factory):
    sim, _, guard = bench_factory(PULSES, range=50.0)
    with pytest.raises(BenchError, match="reads C1:VDIV as") as raised:
        guard.fire(0.25, 20)
    assert not isinstance(raised.value, BenchFault)
    assert not sim.bursts


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("C1.INVERT", -1),
        ("C2.INVERT", -1),
        ("C1.AVERAGESWEEPS", 16),
        ("C1.DESKEW", 4e-7),
        ("C1.INTERPOLATETYPE", "SINXX"),
        ("C1.ENHANCERESTYPE", "3BITS"),
        ("C1.BANDWIDTHLIMIT", "20MHZ"),
        ("HORIZONTAL.HOROFFSETORIGIN", 0),
        ("HORIZONTAL.SEQUENCETIMEOUTENABLE", -1),
    ],
)
def test_left_over_scope_property_is_reset_and_then_monitored(bench_factory, name, value):
    pulse = Pulse(period=1e-4, ramp_rate=2e4)
    junction = JunctionSettings(midpoint=0.23)  # Fast ramps switch 20 mV higher.
    sim, _, guard = bench_factory(
        pulse, junction=junction, prepare=lambda scope: scope.properties.update({name: value})
    )
    assert_heights_match(sim, guard, max_mean_error=0.2e-3)
    sim.counter.properties[name] = value
    with pytest.raises(BenchFault):
        guard.fire(0.28, 20)


def test_scope_model_without_a_property_is_accepted(bench_factory):
    sim, _, guard = bench_factory(
        RAMPS, prepare=lambda scope: scope.properties.pop("C1.ENHANCERESTYPE")
    )
    assert_heights_match(sim, guard)


def test_auto_calibration_is_off_for_bursts_and_on_after_close(bench_factory):
    sim, bench, guard = bench_factory(PULSES)
    guard.fire(0.25, 20)
    assert sim.counter.settings["calibration"] == "OFF"
    bench.close()
    assert sim.counter.settings["calibration"] == "ON"


def test_previous_burst_is_not_downloaded_without_the_new_signal_bit(bench_factory):
    sim, _, guard = bench_factory(PULSES)
    assert guard.fire(0.3, 20).switches == 20
    sim.counter.ready_lead = 1.0  # It misses the next burst, and still holds the previous one.
    with pytest.raises(BenchFault, match="fewer than 20 shots"):
        guard.fire(0.1, 20)


@pytest.mark.parametrize("is_card", [False, True])
def test_generator_is_read_back_after_the_burst(bench_factory, is_card):
    sim, bench, guard = bench_factory(PULSES, is_card=is_card)
    finish = bench.detector.finish

    def finish_after_change(generator):
        send_command(sim, "generator", "VOLT:HIGH 0.3")
        return finish(generator)

    bench.detector.finish = finish_after_change
    with pytest.raises(BenchFault, match=r"generator.*after the burst"):
        guard.fire(0.25, 20)


def test_bias_input_never_terminates_the_generator(bench_factory):
    sim, _, guard = bench_factory(PULSES, impedance=50)
    send_command(sim, "counter", "C2:CPL D50")
    guard.fire(0.25, 20)
    assert sim.counter.settings["C1 coupling"] == "D50"
    assert sim.counter.settings["C2 coupling"] == "D1M"


def test_channels_of_different_acquisitions_drop_the_burst(bench_factory):
    sim, _, guard = bench_factory(Pulse(period=0.01, ramp_rate=200.0))

    def shift_triggers(scope, moment):
        if moment == "fetch":
            scope._completed.trigger_times[-1] += 1e-6

    sim.counter.moment_hook = shift_triggers
    with pytest.raises(BenchFault, match="different acquisitions"):
        guard.fire(0.38, 20)


def test_record_that_starts_after_the_shot_drops_the_burst(bench_factory):
    sim, _, guard = bench_factory(PULSES)
    guard.fire(0.25, 20)
    send_command(sim, "counter", "TRDL -150E-6")
    with pytest.raises(BenchFault, match="do not hold the whole shot"):
        guard.fire(0.25, 20)


@pytest.mark.parametrize(
    ("is_card", "rise_time", "delay_in_lags"),
    [
        (False, 3e-6, 0),
        (False, 10e-6, 0),
        (False, 10e-6, 0.01),
        (False, 10e-6, 1),
        (False, 40e-6, 0),
        (True, 10e-6, 0),
    ],
)
def test_readout_lag_is_subtracted_once(bench_factory, is_card, rise_time, delay_in_lags):
    def set_rise_time(recorder):
        recorder.readout = replace(recorder.readout, rise_time=rise_time)

    lag = rise_time * np.log(2) / np.log(9)  # 10 us of rise time is 0.63 mV.
    sim, _, guard = bench_factory(
        RAMPS, is_card=is_card, prepare=set_rise_time, delay=delay_in_lags * lag
    )
    assert_heights_match(sim, guard, max_mean_error=0.1e-3)


@pytest.mark.parametrize(
    "attributes",
    [
        {"family": "compact_daq", "is_multiplexed": True, "fastest": 500e3},
        {"family": "delta_sigma", "fastest": 204.8e3},
        {"is_multiplexed": True, "fastest": 1e6},
    ],
)
def test_heights_match_simulator_for_each_card_family(bench_factory, attributes):
    sim, _, guard = bench_factory(RAMPS, is_card=True, prepare=build_attribute_setter(**attributes))
    assert_heights_match(sim, guard, 0.38)


def test_card_record_is_sized_by_the_coerced_rate(bench_factory):
    delta_sigma = build_attribute_setter(family="delta_sigma", fastest=204.8e3)
    # 110 kS/s is coerced to 204.8 kS/s, and the trigger comes 1.5 s after the start.
    sim, bench, guard = bench_factory(
        Pulse(period=0.02, width=7.5e-3), is_card=True, prepare=delta_sigma
    )
    bench.counter_arm_time = 1.5
    assert guard.fire(0.25, 100).switches == sim.bursts[-1].switches


def test_card_rate_is_not_commensurate_with_the_period(bench_factory, monkeypatch):
    monkeypatch.setattr("jjswitch.sim_instruments.devices.card.CLOCK_ERROR", 0.0)
    pulse = Pulse(period=4e-3, ramp_rate=120.0, ramp_start=0.6)  # 500 samples at the highest rate
    sim, bench, guard = bench_factory(
        pulse, is_card=True, prepare=build_attribute_setter(fastest=125e3)
    )
    for _ in range(3):
        bench.counter_arm_time += 2.7e-6  # a third of a sample
        assert_heights_match(sim, guard, 0.28, max_mean_error=0.1e-3)


def test_single_ended_wiring_needs_counter_terminals(bench_factory):
    single_ended = build_attribute_setter(is_wired_single_ended=True)
    sim, _, guard = bench_factory(RAMPS, is_card=True, prepare=single_ended, terminals="rse")
    assert_heights_match(sim, guard)
    _, _, guard = bench_factory(RAMPS, is_card=True, prepare=single_ended)
    with pytest.raises(BenchError, match=r"set counter\.terminals") as raised:
        guard.fire(0.2, 20)
    assert not isinstance(raised.value, BenchFault)


def test_negative_terminal_of_a_differential_input_is_refused_as_a_channel(bench_factory):
    multiplexed = build_attribute_setter(is_multiplexed=True)
    sim, _, guard = bench_factory(RAMPS, is_card=True, prepare=multiplexed, bias_channel=9)
    with pytest.raises(BenchError, match="ai9 is the negative terminal"):
        guard.fire(0.2, 20)
    assert not sim.bursts


def test_gap_too_short_for_the_card_is_refused_at_configure(bench_factory):
    pulse = Pulse(period=2.105e-3, ramp_rate=200.0)
    with pytest.raises(BenchError, match=r"Make pulse\.period at least 0\.0022"):
        bench_factory(pulse, is_card=True, prepare=build_attribute_setter(fastest=125e3))


def test_threshold_beyond_the_cards_range_is_refused_at_configure(bench_factory):
    with pytest.raises(BenchError, match=r"counter\.threshold \(12 V\) exceeds the widest range"):
        bench_factory(PULSES, is_card=True, threshold=12.0)


def test_spurious_trigger_in_place_of_a_lost_one_drops_the_burst(bench_factory):
    sim, _, guard = bench_factory(PULSES)

    def delay_last_trigger(scope, moment):
        if moment == "fetch":
            scope._completed.trigger_times[-1] += 2 * PULSES.period

    guard.fire(0.3, 20)  # The first burst also downloads the bias.
    sim.counter.moment_hook = delay_last_trigger
    with pytest.raises(BenchFault, match=r"not one pulse\.period apart"):
        guard.fire(0.3, 20)


def test_first_shot_is_recorded_despite_early_ready_bit(bench_factory):
    pulse = Pulse(period=1e-4, width=1e-5)
    _, _, guard = bench_factory(
        pulse, prepare=build_attribute_setter(ready_lead=4e-3), arm_time=0.0
    )
    assert guard.fire(0.3, 20).switches == 20


def test_bias_noise_adds_little_error_to_single_ramp_burst(bench_factory):
    sim, _, guard = bench_factory(Pulse(period=0.01, ramp_rate=200.0))
    assert np.std([measure_height_errors(sim, guard, 1) for _ in range(20)]) < 0.3e-3


@pytest.mark.parametrize("ramp_start", [0.0, 0.5])
def test_card_separates_ramps_with_a_gap_of_five_samples(bench_factory, ramp_start):
    pulse = Pulse(period=2.12e-3, ramp_rate=200.0 * (1 - ramp_start), ramp_start=ramp_start)
    sim, _, guard = bench_factory(
        pulse, is_card=True, prepare=build_attribute_setter(fastest=125e3)
    )
    assert_heights_match(sim, guard, 0.4, max_error=1.2e-3, max_mean_error=0.2e-3)
