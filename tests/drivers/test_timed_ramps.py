"""Tests ramps that a counter times, against the simulated junction's true switching heights."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from jjswitch.drivers import BenchError, BenchFault, check_pulse, load_generator_profile
from jjswitch.drivers.detectors.intervals import IntervalDecoder
from jjswitch.drivers.detectors.start_monitor import StartMonitor
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments import FAULT_KINDS, JunctionSettings
from jjswitch.sim_instruments.faults import MOMENTS

GENERATORS = ["33220A", "33250A", "33500", "33600"]
RAMP = {"period": 3.86e-3, "width": 0.0, "ramp_rate": 200.0}
NAN = np.nan


@pytest.fixture(autouse=True)
def disabled_start_test(monkeypatch):
    """Disable the start test, so that every burst is timed. test_start_input.py covers it."""
    monkeypatch.setattr(StartMonitor, "is_test_due", lambda *arguments: False)


def fire_ramps_and_compare(harness, top, ramp_count=100):
    """Fire ramps, and assert that each height matches the simulator's within one DAC step."""
    burst_result, burst = harness.guard.fire(top, ramp_count), harness.sim.bursts[-1]
    assert (harness.actual_pulse.sign * burst_result.height, ramp_count) == (
        pytest.approx(burst.height),
        burst.pulses,
    )
    np.testing.assert_allclose(burst_result.shots.outcomes, burst.heights, atol=top / 4000)
    assert burst_result.shots.rate == pytest.approx(burst.rate, rel=1e-4)
    return burst_result


@pytest.mark.parametrize("generator", GENERATORS)
def test_each_generator_plays_ramps_in_both_polarities(harness_factory, generator):
    harness = harness_factory("tcp" if generator == "33500" else "sim", generator, "53230A")
    harness.bench.open()
    for shape in ({}, {"polarity": "negative"}, {"ramp_start": 0.8, "ramp_rate": 50.0}):
        harness.configure(**RAMP | shape)
        assert fire_ramps_and_compare(harness, 0.15).switches == 0
        burst_result = fire_ramps_and_compare(harness, 0.28)
        assert burst_result.switches == 100
        assert burst_result.shots.rate == pytest.approx(harness.actual_pulse.ramp_rate, 0.002)
    assert harness.configure().fire_and_compare(0.4) == (0.4, 100)
    assert harness.sim.highest_resting_level == 0
    assert not harness.sim.continuous_pulsing
    assert harness.count_commands("*RST") == harness.count_commands("*RST", "counter") == 1


def test_top_within_ten_percent_scales_waveform_and_larger_change_uploads(harness_factory):
    harness = harness_factory().start(**RAMP)
    fire_ramps_and_compare(harness, 0.3)
    upload_count, relay_switch_count = (
        harness.sim.generator.waveforms.upload_count,
        harness.sim.relay_switches,
    )
    for top in (0.33, 0.27):
        assert fire_ramps_and_compare(harness, top).shots.rate == pytest.approx(
            200 * top / 0.3, rel=1e-3
        )
    assert (harness.sim.generator.waveforms.upload_count, harness.sim.relay_switches) == (
        upload_count,
        relay_switch_count,
    )
    execute, output_states = harness.sim.generator.execute, []

    def record_output_state(command):
        output_states.extend([harness.sim.output_on] * ("DATA:ARB" in command.header))
        return execute(command)

    harness.sim.generator.execute = record_output_state
    level_command_count = harness.count_commands("SOUR1:VOLT:HIGH ")
    assert fire_ramps_and_compare(harness, 0.34).shots.rate == pytest.approx(200, rel=1e-3)
    assert (
        harness.count_commands("SOUR1:VOLT:HIGH ") == level_command_count + 1
    )  # Each level change is slow.
    assert output_states == [False]
    assert harness.sim.highest_pulse == 0.34


def test_long_dwell_at_one_top_restores_configured_rate(harness_factory):
    harness = harness_factory().start(**RAMP)
    fire_ramps_and_compare(harness, 0.3)
    upload_count = harness.sim.generator.waveforms.upload_count
    rates = [fire_ramps_and_compare(harness, 0.315, 500).shots.rate for _ in range(14)]
    assert rates == pytest.approx([210] * 6 + [200] * 8, rel=1e-3)
    assert harness.sim.generator.waveforms.upload_count == upload_count + 1


def test_ramp_waveform_has_bounded_stair_height_and_idle_margins():
    rng, accepted_count = random.Random(1), 0
    for _ in range(100):
        profile = load_generator_profile(rng.choice(GENERATORS), Path())
        period, start = 10 ** rng.uniform(-5, 0), rng.choice([0, 0, 0.5, 0.95])
        rate = 0.4 * (1 - start) / period / 10 ** rng.uniform(-2.5, 0.05)
        pulse, top = (
            Pulse(period=period, ramp_rate=rate, ramp_start=start),
            rng.uniform(0.1, 0.4),
        )
        with suppress(ValueError):
            profile.check_ramp(pulse, 0.4)
            accepted_count += 1
            waveform = profile.build_ramp_waveform(pulse, top)
            points = np.array(waveform.placeholders["waveform"].split(","), dtype=float)
            margin, stair_height = len(points) // 200, rate * period / len(points)
            assert (points[:margin] == -1).all()
            assert (points[-margin:] == -1).all()
            assert points.max() == 1
            assert len(points) == waveform.points
            assert stair_height <= 0.4 / 250
            assert stair_height > top / 4000 or len(points) <= 2048
            assert waveform.scale_to(top).rate == pytest.approx(rate, rel=0.1)
    assert 50 < accepted_count < 100


def test_ramps_that_do_not_switch_shift_no_reading(harness_factory):
    harness, last_ramp_outcomes, dropped_count = harness_factory().start(**RAMP), set(), 0
    for top in 15 * (0.244, 0.251):
        try:
            last_ramp_outcomes.add(
                bool(np.isnan(fire_ramps_and_compare(harness, top, 40).shots.outcomes[-1]))
            )
        except BenchFault:
            dropped_count += 1
            harness.configure(**RAMP)
    assert last_ramp_outcomes == {True, False}
    assert dropped_count <= 4
    assert (
        harness.count_commands("*RST") == 1
    )  # A dropped burst causes no reset, and so no new upload.


@pytest.mark.parametrize(
    ("intervals", "ramps", "times"),
    [
        ([], 2, [NAN, NAN]),
        ([0.5, 2.25, 0.75], 5, [0.5, NAN, NAN, 0.25, 0.75]),
        ([1.5, 1.25], 6, [NAN, 0.5, NAN, 0.25, NAN, NAN]),
        ([0.9999], 2, [NAN, 0]),
        (7 * [1.5], 20, 7 * [NAN, 0.5] + 6 * [NAN]),
        (18 * [0.5], 20, "account for only 18 of 20"),
        (19 * [0.5], 20, "account for only 19 of 20"),
        ([1.5, *98 * [0.5]], 101, "account for only 100 of 101"),
        ([0.5, 2.5], 3, "do not fit"),
        ([9.91e37], 3, "do not fit"),
        ([NAN], 3, "do not fit"),
        ([-0.5], 3, "do not fit"),
    ],
)
def test_intervals_are_assigned_to_ramps_or_rejected(intervals, ramps, times):
    if isinstance(times, str):
        with pytest.raises(BenchFault, match=times):
            IntervalDecoder(1.0).compute_switch_times(np.array(intervals), ramps)
    else:
        np.testing.assert_equal(
            IntervalDecoder(1.0).compute_switch_times(np.array(intervals), ramps), times
        )


def test_shortfall_check_of_short_burst_uses_earlier_bursts(harness_factory):
    slow_ramp = {"period": 1.0, "width": 0.0, "ramp_rate": 0.5}
    harness, outcomes = harness_factory().start(**slow_ramp), []
    for _ in range(30):  # A top of 0.226 V is near the median switching height.
        outcomes.append(tuple(np.isnan(fire_ramps_and_compare(harness, 0.226, 2).shots.outcomes)))
    assert outcomes.count((False, True)) > 3
    for _ in range(10):
        fire_ramps_and_compare(harness, 0.245, 2)
    harness.sim.inject("lost_start")
    with pytest.raises(BenchFault, match="only 1 of 2"):
        harness.guard.fire(0.245, 2)


@pytest.mark.parametrize("kind", [*FAULT_KINDS, "lost_start"])
def test_every_injected_fault_drops_ramp_burst(harness_factory, kind):
    harness = harness_factory()
    for moment in MOMENTS.get(kind, [None]):
        fire_ramps_and_compare(harness.start(**RAMP), 0.29)
        harness.sim.inject(kind, moment)
        with pytest.raises(BenchFault):
            harness.guard.fire(0.28, 100)
        harness.bench.off()
    assert harness.sim.highest_resting_level == 0
    assert not harness.sim.output_on


def test_starts_missed_by_late_gate_drop_burst(harness_factory):
    harness = harness_factory().start(**RAMP)
    harness.sim.counter.gate_delay = 0.01
    with pytest.raises(BenchFault, match=r"only 97 of 100 ramps.* counter\.arm_time"):
        harness.guard.fire(0.28, 100)


def test_reading_with_missing_digit_drops_burst(harness_factory):
    harness = harness_factory().start(**RAMP)

    def drop_digit(instrument, moment):
        if moment == "fetch":
            instrument.reply_fault = lambda reply: (reply.replace(b"+1.", b"+.", 1), b"")

    harness.sim.counter.moment_hook = drop_digit
    with pytest.raises(BenchFault, match="garbled"):
        harness.guard.fire(0.28, 100)


@pytest.mark.parametrize("error", [-0.015, 0.015])
def test_start_threshold_error_does_not_shift_heights(harness_factory, error):
    harness = harness_factory().start(**RAMP)
    harness.sim.counter.start_error = error
    assert fire_ramps_and_compare(harness, 0.28).switches == 100


def test_ramps_too_low_to_start_counter_are_not_fired(harness_factory):
    harness = harness_factory(junction=JunctionSettings(0.06, 0.002)).start(**RAMP)
    assert fire_ramps_and_compare(harness, 0.09).switches == 100
    with pytest.raises(BenchError, match="too small to start") as raised:
        harness.guard.fire(0.01, 10)
    assert not isinstance(raised.value, BenchFault)
    assert len(harness.sim.bursts) == 1


def test_detection_delay_raises_heights_unless_configured(harness_factory):
    junction = JunctionSettings(detection_delay=10e-6)
    harness = harness_factory(junction=junction).start(**RAMP)
    excess = harness.guard.fire(0.28, 50).shots.outcomes - harness.sim.bursts[-1].heights
    assert excess == pytest.approx(200 * 10e-6, rel=0.01)
    harness = harness_factory(junction=junction, delay=10e-6).start(**RAMP)
    assert fire_ramps_and_compare(harness, 0.28).shots.delay == 10e-6


@pytest.mark.parametrize(
    ("counter", "shape", "message"),
    [
        ("53131A", {}, "the counter 53131A cannot time each ramp"),
        ("53132A", {}, "the counter 53132A cannot time each ramp"),
        ("53220A", {"period": 2.15e-3}, "53220A needs time to arm again"),
        ("53220A", {"period": 2.09e-3}, "the rest of pulse.period"),
        ("53220A", {"ramp_rate": 1e5}, "stairs of 0.0059 V.* at most 2.72e.04 V/s"),
    ],
)
def test_ramps_that_bench_cannot_generate_or_time_are_rejected(
    harness_factory, counter, shape, message
):
    harness = harness_factory(counter=counter)
    with pytest.raises(BenchError, match=message) as raised:
        harness.start(**RAMP | shape)
    assert not isinstance(raised.value, BenchFault)
    assert not harness.count_commands("*RST")


def test_profile_inherits_ramp_support_unless_it_overrides_commands(harness_factory, tmp_path):
    (tmp_path / "second.toml").write_text('extends = "53220A"\nchannel = 2')
    harness = harness_factory(profiles=("33500", "second.toml"), config_directory=tmp_path).start(
        **RAMP
    )
    fire_ramps_and_compare(harness, 0.28)
    assert harness.count_commands("CONF:TINT (@1),(@2)", "counter")
    (tmp_path / "own.toml").write_text('extends = "53220A"\nsetup.function.set = "CONF:TOT:CONT"')
    (tmp_path / "flat.toml").write_text('extends = "33500"\nhold = false')
    for profiles, table in ((("33500", "own.toml"), "ramp"), (("flat.toml", "53220A"), "hold")):
        with pytest.raises(BenchError, match=rf"pulse.ramp_rate: .*\[{table}\]"):
            check_pulse(
                harness_factory(profiles=profiles, config_directory=tmp_path).bench, Pulse(**RAMP)
            )
