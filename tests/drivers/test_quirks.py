"""Tests instrument quirks that the manuals describe or leave open, and when a reset is sent."""

from pathlib import Path

import pytest
import pyvisa

from jjswitch.drivers import BenchError, BenchFault, RealClock, load_generator_profile
from jjswitch.drivers.generators.burst_end import BurstEndEstimator
from jjswitch.sim_instruments import IDENTITIES


@pytest.mark.parametrize("speed", [1.0, 5.0])
def test_early_completion_reply_loses_no_counts(harness_factory, speed):
    harness = harness_factory(
        "tcp", "33600", clock=RealClock(), speed=speed, setting_time=0.0
    ).start()
    harness.sim.generator.reports_end_early = True
    for pulses in (3, round(150 * speed), 3):
        assert harness.guard.fire(0.4, pulses)[:2] == (0.4, pulses)


def test_completion_reply_is_trusted_after_waiting_but_never_after_early_reply():
    estimator = BurstEndEstimator()
    assert estimator.compute_remaining_time(0.004, 0.003, reply_time=0.01, round_trip=0.01) >= 0.003
    assert estimator.compute_remaining_time(1.0, 0.999, reply_time=1.01, round_trip=0.01) == 0
    assert estimator.compute_remaining_time(0.004, 0.003, reply_time=0.01, round_trip=0.01) == 0
    assert estimator.compute_remaining_time(1.0, 0.999, reply_time=0.5, round_trip=0.01) >= 0.999
    assert estimator.compute_remaining_time(1.0, 0.999, reply_time=1.01, round_trip=0.01) >= 0.999


def test_reply_delayed_by_busy_host_is_not_trusted_after_one_short_burst():
    estimator = BurstEndEstimator()
    remaining_time = estimator.compute_remaining_time(
        0.003, 0.002, reply_time=0.02, round_trip=3e-4
    )
    assert remaining_time >= 0.002


def test_burst_on_full_speed_simulator_skips_real_time_wait(harness_factory):
    harness = harness_factory("tcp", clock=RealClock()).start(period=100.0)
    assert harness.guard.fire(0.4, 1000)[:2] == (0.4, 1000)


@pytest.mark.parametrize("generator", ["33220A", "33500"])
def test_long_burst_fires_with_strict_burst_period(harness_factory, generator):
    harness = harness_factory(generator=generator)
    harness.sim.generator.strict_burst_period = True
    harness.start(period=0.02).fire_and_compare(0.25, 100)


def test_counter_blocked_on_reading_is_cleared_on_first_open(harness_factory):
    harness = harness_factory(counter="53131A", counter_resource="GPIB0::3::INSTR")
    assert (
        harness.send_external_command("counter", "READ?")
        == harness.send_external_command("counter", "*IDN?")
        == ""
    )
    harness.start().fire_and_compare(0.25)


def test_height_below_fixed_range_is_permanent_error_on_second_rejection(harness_factory):
    harness = harness_factory(generator="33220A").start()
    harness.sim.generator.fine_range = 10**0.5
    with pytest.raises(BenchFault, match="-222"):
        harness.guard.fire(0.1, 100)
    harness.recover()
    with pytest.raises(BenchError, match=r"-222.*range is held at generator\.max_height") as raised:
        harness.guard.fire(0.1, 100)
    assert not isinstance(raised.value, BenchFault)
    assert not harness.sim.bursts


def test_rejections_after_power_cycles_are_transient_faults(harness_factory):
    harness = harness_factory().start()
    for _ in range(3):
        harness.guard.fire(0.24, 1)
        harness.sim.inject("generator_power_cycle", "setting")
        with pytest.raises(BenchFault, match="after a refused setting"):
            harness.guard.fire(0.25, 100)
        harness.recover()


@pytest.mark.parametrize("generator", ["33500", "33600"])
def test_generator_is_not_reset_while_other_output_is_on(harness_factory, generator):
    harness = harness_factory(generator=generator)
    harness.send_external_command(
        "generator", "FUNC SQU;:VOLT:HIGH 3;LOW 2;:BURS:PHAS 10;:OUTP:POL INV;:VOLT:COUP ON"
    )
    harness.send_external_command(
        "generator", "SOUR2:VOLT:HIGH 1.5;:TRIG2:SOUR BUS;:SOUR2:BURS:STAT ON;:OUTP2 ON"
    )
    other_channel = harness.sim.generator.other_channel
    initial_settings = dict(other_channel.settings)
    harness.start().fire_and_compare(0.25)
    harness.sim.inject("count_nan")
    with pytest.raises(BenchFault):
        harness.guard.fire(0.25, 100)
    harness.recover()
    harness.configure(polarity="negative", hold_level=0.5, hold_time=1e-4).fire_and_compare(0.25)
    assert other_channel.settings == initial_settings
    assert initial_settings["output"]
    assert (
        harness.count_commands("*RST")
        == harness.count_commands("*TRG")
        == harness.sim.highest_resting_level
        == 0
    )


@pytest.mark.parametrize("change", ["two_channels = false", 'commands.output_on = "OUTP1 ON"'])
def test_user_profile_leaves_other_output_unchanged(harness_factory, tmp_path, change):
    (tmp_path / "mine.toml").write_text(f'extends = "33500"\n{change}')
    harness = harness_factory(profiles=("mine.toml", "53220A"), config_directory=tmp_path)
    harness.send_external_command("generator", "OUTP2 ON")
    harness.start().fire_and_compare(0.25)
    assert harness.send_external_command("generator", "OUTP2?") == "1"
    assert harness.count_commands("SOUR1:TRAC") == 0


def test_single_channel_model_receives_no_second_channel_query(harness_factory):
    harness = harness_factory()
    harness.sim.generator.identity = harness.sim.generator.identity.replace("33522B", "33521B")
    assert harness.start().count_commands("OUTP2") == 0
    assert harness.count_commands("*RST") == 1


@pytest.mark.parametrize("period", [33.4e-9, 1e-3])
def test_33500_fires_pulse_of_min_width(harness_factory, period):
    harness = harness_factory().start(period=period, width=16e-9)
    harness.fire_and_compare(0.25)
    assert harness.sim.bursts[-1].width == 16e-9
    assert harness.count_commands("*RST") == 1


@pytest.mark.parametrize(("model", "gap"), [("33220A", 20e-9), ("33500", 16e-9)])
def test_min_gap_between_pulses_is_enforced(model, gap):
    profile = load_generator_profile(model, Path())
    profile.check_pulse(1e-6 + gap * 1.01, 1e-6)
    with pytest.raises(ValueError, match="widths from"):
        profile.check_pulse(1e-6 + gap * 0.99, 1e-6)


def test_reset_may_exceed_timeout_and_is_named_in_error_on_failure(harness_factory):
    harness = harness_factory(timeout=0.1)
    harness.sim.generator.reset_time = 0.2
    harness.start().fire_and_compare(0.25)
    harness = harness_factory()
    harness.bench.open()
    harness.sim.counter.dead = True
    with pytest.raises(BenchFault, match=r"'\*RST;\*CLS' was not acknowledged: the counter"):
        harness.configure()


def test_missing_vendor_visa_component_raises_permanent_error(harness_factory, monkeypatch):
    def raise_missing_library(*arguments, **options):
        raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_library_not_found)

    harness = harness_factory()
    monkeypatch.setattr(harness.manager, "open_resource", raise_missing_library)
    with pytest.raises(BenchError, match="part of the VISA library that is missing") as raised:
        harness.bench.open()
    assert not isinstance(raised.value, BenchFault)


def test_prologix_address_is_rejected(harness_factory):
    harness = harness_factory(
        map_addresses=lambda addresses: addresses | {"counter": "PRLGX-TCPIP::127.0.0.1::INTFC"}
    )
    with pytest.raises(BenchError, match="Prologix adapters are not supported"):
        harness.bench.open()


def test_gpib_call_is_not_abandoned_before_rounded_timeout(harness_factory, monkeypatch):
    monkeypatch.setattr("jjswitch.drivers.visa.connection.GRACE_SECONDS", 0.0)
    harness = harness_factory(timeout=0.31, counter_resource="GPIB0::3::INSTR").start()
    harness.sim.counter.moment_hook = lambda instrument, moment: RealClock().sleep(
        0.4 * (moment == "arm")
    )
    harness.fire_and_compare(0.25)


@pytest.mark.parametrize("counter", IDENTITIES["counter"])
def test_simulated_flag_follows_instrument_identities(harness_factory, counter):
    harness = harness_factory(generator="33250A", counter=counter)
    harness.sim.generator.identity = "Agilent Technologies,33250A,0,2.04-1.01-2.00-03-2"
    assert harness.start().bench.simulated
    harness.sim.counter.identity = f"HEWLETT-PACKARD,{counter},0,4243"
    assert not harness.start().bench.simulated


def count_resets(harness):
    """Return the number of `*RST` commands received by the generator and by the counter."""
    return harness.count_commands("*RST"), harness.count_commands("*RST", "counter")


def test_bench_reopened_within_set_up_lifetime_is_not_reset(harness_factory):
    harness = harness_factory("tcp").start()
    harness.fire_and_compare(0.25)
    harness.clock.sleep(3600)  # The set-up expires only while the bench is closed.
    harness.recover()
    harness.fire_and_compare(0.25)
    assert count_resets(harness) == (1, 1)
    assert (
        harness.count_commands("OUTP1:LOAD INF") == harness.count_commands("CONF", "counter") == 1
    )
    harness.bench.close()
    harness.clock.sleep(61)
    harness.start().fire_and_compare(0.25)
    assert count_resets(harness) == (2, 2)


@pytest.mark.parametrize(
    ("role", "change", "expected"),
    [
        ("generator", "VOLT:HIGH 5", (2, 1)),
        ("generator", "FUNC:PULS:TRAN 1E-7", (2, 1)),
        ("generator", "OUTP:LOAD 50", (2, 1)),
        ("counter", "INP1:COUP AC", (1, 2)),
    ],
)
def test_instrument_changed_while_closed_is_reset(harness_factory, role, change, expected):
    harness = harness_factory().start()
    harness.fire_and_compare(0.25)
    harness.bench.off()
    harness.bench.close()
    harness.send_external_command(role, change)
    harness.start().fire_and_compare(0.25)
    assert count_resets(harness) == expected
    assert harness.sim.highest_pulse == 0.25


@pytest.mark.parametrize("fault", ["count_too_high", "no_reply", "link_reset_before_trigger"])
def test_both_instruments_are_reset_after_fault(harness_factory, fault):
    harness = harness_factory().start()
    harness.sim.inject(fault)
    with pytest.raises(BenchFault):
        harness.guard.fire(0.25, 100)
    harness.recover()
    assert count_resets(harness) == (2, 2)


def test_generator_and_counter_are_queried_concurrently(harness_factory):
    harness = harness_factory(clock="sim", command_time=1e-3).start()
    harness.guard.fire(0.25, 1000)
    start_time, initial_count = (
        harness.sim.clock.now(),
        harness.count_commands("") + harness.count_commands("", "counter"),
    )
    harness.guard.fire(0.25, 1000)
    assert harness.count_commands("") + harness.count_commands("", "counter") - initial_count == 42
    assert harness.sim.clock.now() - start_time == pytest.approx(1.0 + 0.029)


@pytest.mark.parametrize("coupling", ["VOLT:COUP", "FREQ:COUP", "TRAC"])
def test_coupled_outputs_are_rejected_before_any_level_is_set(harness_factory, coupling):
    harness = harness_factory()
    harness.send_external_command(
        "generator", f"SOUR2:VOLT:HIGH 1.5;:OUTP2 ON;:SOUR1:{coupling} ON"
    )
    generator, execute = harness.sim.generator, harness.sim.generator.execute
    ignored_command = f"SOUR1:{coupling} OFF"
    generator.execute = lambda command: (
        None if command.text == ignored_command else execute(command)
    )
    with pytest.raises(BenchError, match=f"still coupled: SOUR1:{coupling}"):
        harness.start()
    assert generator.other_channel.settings["high"] == 1.5
    assert not harness.count_commands("SOUR1:VOLT:HIGH")


@pytest.mark.parametrize(
    ("change", "handshake"),
    [("", "dtr_dsr"), ('connection.flow_control = "rts_cts"', "rts_cts")],
)
def test_33250a_on_serial_port_uses_flow_control(harness_factory, tmp_path, change, handshake):
    (tmp_path / "mine.toml").write_text(f'extends = "33250A"\n{change}')
    harness = harness_factory(
        generator="33250A",
        generator_resource="ASRL1::INSTR",
        profiles=("mine.toml", "53220A"),
        config_directory=tmp_path,
    )
    harness.start().fire_and_compare(0.25)
    (port,) = (
        resource
        for resource in harness.manager.list_opened_resources()
        if resource.resource_name[:4] == "ASRL"
    )
    assert port.flow_control == pyvisa.constants.ControlFlow[handshake]


@pytest.mark.parametrize("is_set_up", [True, False])
@pytest.mark.parametrize("role", ["generator", "counter"])
def test_rejected_query_reports_instrument_error_entry(harness_factory, role, is_set_up):
    harness = harness_factory()
    if is_set_up:
        harness.start().fire_and_compare(0.25)
    instrument, rejections = harness.sim.instruments[role], []
    execute = instrument.execute

    def reject_query_and_drop_message(command):
        if command.header in ("SOUR1:FUNC?", "INP1:IMP?"):
            instrument.queue_error(-113)
            rejections.append(True)
        return None if rejections else execute(command)

    instrument.timer.queue_commands = lambda commands: rejections.clear() or 0.0  # for each message
    instrument.execute = reject_query_and_drop_message
    with pytest.raises(BenchError, match='reports -113,"Undefined header"'):
        harness.guard.fire(0.25, 100) if is_set_up else harness.start()
