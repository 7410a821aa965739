"""Tests negative pulses, pulses with a hold, and changes between pulse shapes."""

import random
from contextlib import suppress
from pathlib import Path

import pytest

from jjswitch.drivers import BenchError, BenchFault, check_pulse, load_generator_profile
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments.transport.connection import ConnectionDroppedError

GENERATORS = ["33220A", "33250A", "33500", "33600"]
HOLD = {"hold_level": 0.7, "hold_time": 3e-4}
NEGATIVE = {"polarity": "negative"}


@pytest.mark.parametrize("generator", GENERATORS)
def test_generated_pulse_matches_reported_pulse_and_idles_at_zero(harness_factory, generator):
    harness = harness_factory(
        generator=generator, counter="53131A" if generator < "335" else "53220A"
    )
    harness.bench.open()
    for shape in (NEGATIVE, {}, HOLD, HOLD | NEGATIVE, HOLD, NEGATIVE):
        assert harness.configure(**shape).fire_and_compare(0.4) == (0.4, 100)
        assert harness.fire_and_compare(0.2) == (0.2, 0)
        actual_pulse, burst = harness.actual_pulse, harness.sim.bursts[-1]
        assert (burst.period, burst.width, burst.hold_time) == pytest.approx(
            (actual_pulse.period, actual_pulse.width, actual_pulse.hold_time), rel=1e-9
        )
        assert burst.hold == pytest.approx(burst.height * actual_pulse.hold_level, abs=1e-4)
        assert harness.sim.counter.settings["slope1"] == ("NEG" if actual_pulse.sign < 0 else "POS")
    assert harness.sim.highest_resting_level == 0
    assert harness.sim.highest_pulse == 0.4
    assert (
        harness.count_commands("*RST")
        == harness.count_commands("*RST", "counter")
        == harness.sim.generator.waveforms.upload_count
        == 1
    )
    assert harness.sim.relay_switches == 11
    assert not harness.sim.continuous_pulsing


def test_disconnect_during_shape_change_leaves_zero_bias_and_restart_succeeds(harness_factory):
    rng, shapes = random.Random(1), [{}, NEGATIVE, HOLD, HOLD | NEGATIVE]
    for generator in GENERATORS:
        harness = harness_factory(generator=generator)
        sim, execute, commands_until_kill = harness.sim, harness.sim.generator.execute, [0]

        def execute_until_killed(command, execute=execute, commands_until_kill=commands_until_kill):
            commands_until_kill[0] -= 1
            if commands_until_kill[0] == 0:
                raise ConnectionDroppedError(
                    is_reset=True
                )  # No later command of this connection arrives.
            return execute(command)

        sim.generator.execute = execute_until_killed
        for _ in range(12):
            harness.start(**rng.choice(shapes)).fire_and_compare(0.3)
            commands_until_kill[0] = rng.randrange(1, 110)
            with suppress(BenchFault):
                harness.configure(**rng.choice(shapes)).guard.fire(0.4, 10)
            commands_until_kill[0] = 0
            harness.bench.close()  # As after a killed process, the output is not turned off.
        assert sim.highest_resting_level == 0
        assert sim.highest_pulse <= 0.4
        assert not sim.continuous_pulsing


def test_polarity_change_keeps_output_range(harness_factory):
    harness = harness_factory()
    harness.sim.generator.fine_range = 10**0.5
    harness.start().configure(**NEGATIVE).fire_and_compare(0.21)
    harness.configure().fire_and_compare(0.21)
    assert harness.count_commands("*RST") == 1


def test_max_height_is_accepted_in_both_polarities(harness_factory):
    harness = harness_factory(generator="33220A")
    harness.bench.open()
    for polarity in ("positive", "negative", "positive"):
        harness.bench.configure(1e-3, 1e-4, 10.0, polarity=polarity)
        assert harness.bench.prepare(10.0, 1) == 10.0
    assert harness.count_commands("*RST") == 1


def test_hold_waveform_idles_at_both_ends_and_rounds_times_to_nearest_point():
    rng, rejected_count = random.Random(1), 0
    for _ in range(100):
        profile = load_generator_profile(rng.choice(GENERATORS), Path())
        period = 10 ** rng.uniform(-6, 0)
        width, hold_time = (period * 10 ** rng.uniform(-4.5, -0.25) for _ in range(2))
        pulse = Pulse(period=period, width=width, hold_time=hold_time, hold_level=rng.random())
        try:
            waveform = profile.build_hold_waveform(pulse)
        except ValueError as error:
            assert "cannot resolve" in str(error)
            assert min(width, hold_time, period - pulse.total_duration) < max(period / 8192, 250e-9)
            rejected_count += 1
            continue
        text, point_duration = waveform.placeholders["waveform"], period / waveform.points
        assert text.startswith("-1,")
        assert text.endswith(",-1")
        assert text.count(",") + 1 == waveform.points <= 65_536
        assert waveform.times == pytest.approx(
            {"width": width, "hold_time": hold_time}, abs=point_duration / 2
        )
    assert 20 < rejected_count < 80


@pytest.mark.parametrize(
    ("generator", "times", "message"),
    [
        (
            "33220A",
            (0.01, 1e-6, 1e-4),
            r"pulse.width .* at least 1.23e-06 s, or shorten the period",
        ),
        ("33220A", (1e-4, 1e-7, 1e-5), r"pulse.width .* at least 2.5e-07 s$"),
        ("33500", (1.0, 1e-3, 1e-5), "pulse.hold_time"),
        ("33250A", (1e-3, 5e-4, 4.9999e-4), "the rest of pulse.period"),
    ],
)
def test_shape_below_waveform_resolution_is_rejected(harness_factory, generator, times, message):
    period, width, hold_time = times
    pulse = Pulse(period=period, width=width, hold_time=hold_time, hold_level=0.5)
    with pytest.raises(BenchError, match=message):
        check_pulse(harness_factory(generator=generator).bench, pulse)


def test_waveform_changed_at_front_panel_is_not_fired(harness_factory):
    harness = harness_factory(generator="33220A").start(**HOLD)
    harness.fire_and_compare(0.25)
    harness.send_external_command("generator", "FUNC:USER EXP_RISE")
    with pytest.raises(BenchError, match=r"wrong waveform.* before the trigger"):
        harness.guard.fire(0.25, 100)


@pytest.mark.parametrize(
    ("change", "refused"),
    [
        ("channel = 2", []),
        ("limits.max_burst = 500\nsetup.baseline.tolerance = 0.002", []),
        ('setup.width.set = "FUNC:PULS:WIDT {width}"\nsetup.hold_width = false', []),
        ('setup.sync = { set = "OUTP:SYNC OFF" }', []),
        ('commands.set_height = "VOLT:HIGH {height}"', ["negative"]),
        ('setup.baseline.set = "VOLT:LOW 0.0"', ["negative"]),
        ('setup.function.set = "FUNC:SHAP PULS"', ["hold"]),
        ("negative = false\nhold = false", ["negative", "hold"]),
    ],
)
def test_derived_profile_rejects_only_shapes_whose_commands_it_changed(
    harness_factory, tmp_path, change, refused
):
    (tmp_path / "mine.toml").write_text(f'extends = "33500"\n{change}\n')
    channel = 2 if change == "channel = 2" else 1
    harness = harness_factory(
        profiles=("mine.toml", "53220A"), config_directory=tmp_path, generator_channel=channel
    )
    harness.start().fire_and_compare(0.25)
    for name, shape in (("negative", NEGATIVE), ("hold", HOLD)):
        if name in refused:
            with pytest.raises(BenchError, match=rf"mine does not say .* \[{name}\]"):
                harness.configure(**shape)
        else:
            assert harness.configure(**shape).fire_and_compare(0.4) == (0.4, 100)
    assert len(harness.sim.bursts) == 3 - len(refused)
    assert harness.sim.highest_resting_level == 0


def test_counter_with_fixed_threshold_rejects_negative_pulses(harness_factory, tmp_path):
    profile_text = 'extends = "53220A"\nsetup.threshold = { set = "INP1:LEV 0.3", expect = 0.3 }'
    (tmp_path / "mine.toml").write_text(profile_text)
    harness = harness_factory(profiles=("33500", "mine.toml"), config_directory=tmp_path).start()
    with pytest.raises(BenchError, match="cannot reverse"):
        harness.configure(**NEGATIVE)


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("hold_time", [3e-4, 8.9e-4])
def test_burst_phase_error_leaves_idle_bias_at_zero(harness_factory, generator, hold_time):
    harness = harness_factory(generator=generator).start(hold_level=0.7, hold_time=hold_time)
    harness.fire_and_compare(0.25)
    for degrees in (0.1, -0.1, 1.5, -1.5):
        harness.send_external_command("generator", f"BURS:PHAS {degrees}")
    assert harness.sim.output_on
    assert harness.sim.highest_resting_level == 0


def test_hold_with_too_little_idle_time_is_rejected(harness_factory):
    pulse = Pulse(period=1e-3, width=1e-4, hold_time=8.95e-4, hold_level=0.5)
    with pytest.raises(BenchError, match=r"the rest of pulse.period .* at least 1e-05 s"):
        check_pulse(harness_factory().bench, pulse)


@pytest.mark.parametrize("generator", ["33500", "33600"])
def test_upload_completes_before_waveform_is_selected(harness_factory, generator):
    commands = list(harness_factory(generator=generator).start(**HOLD).sim.generator.commands)
    assert commands[commands.index("SOUR1:FUNC:ARB JJSWITCH") - 1] == "*WAI"


def test_33250a_upload_timeout_is_about_twice_documented_154_seconds():
    assert load_generator_profile("33250A", Path()).upload_time > 1.9 * 154
