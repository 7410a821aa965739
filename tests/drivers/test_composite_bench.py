"""Tests `CompositeBench` against the simulated generator and counter."""

import logging
import math
import socket
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from jjswitch.drivers import BenchError, BenchFault
from jjswitch.sim_instruments.devices.instrument import InstrumentBusyError
from jjswitch.sim_instruments.faults import MOMENTS

both_transports = pytest.mark.parametrize("transport", ["sim", "tcp"])

# The bench's waits in seconds. They are the keys of `HookedClock.hooks`.
ARM_SECONDS, TAIL_SECONDS, SETTLING_SECONDS = 0.002, 0.001, 0.005


def assert_permanent_error(call, match):
    with pytest.raises(BenchError, match=match) as raised:
        call()
    assert not isinstance(raised.value, BenchFault)


@both_transports
@pytest.mark.parametrize("counter", ["53220A", "53131A"])
@pytest.mark.parametrize("generator", ["33220A", "33250A", "33500"])
def test_counts_match_simulator_for_each_instrument_pair(
    harness_factory, transport, generator, counter
):
    harness = harness_factory(transport, generator, counter).start()
    assert harness.fire_and_compare(0.1) == (0.1, 0)
    assert 400 < harness.fire_and_compare(0.25085, 1000)[1] < 600
    assert harness.fire_and_compare(0.4) == (0.4, 100)
    harness.bench.off()
    assert not harness.sim.output_on
    assert not harness.sim.continuous_pulsing
    assert (harness.sim.highest_pulse, harness.sim.relay_switches, harness.sim.overlaps) == (
        0.4,
        2,
        0,
    )


@pytest.mark.parametrize("generator", ["33220A", "33250A", "33500", "33600"])
def test_the_timing_can_be_changed_on_an_open_bench(harness_factory, generator):
    harness = harness_factory(generator=generator, counter="53132A").start()
    for period, width in [(1e-6, 50e-9), (0.1, 0.05), (3.86e-3, 1e-4)]:
        harness.configure(period, width)
        assert not harness.sim.output_on
        harness.fire_and_compare(0.25)
    assert not harness.sim.continuous_pulsing


def test_prepare_leaves_the_output_off(harness_factory):
    harness = harness_factory().start()
    assert harness.bench.prepare(0.3, 10) == 0.3
    assert harness.sim.relay_switches == 0


def test_unprepared_or_out_of_range_burst_is_not_fired(harness_factory):
    harness = harness_factory(generator="33220A")
    assert_permanent_error(lambda: harness.start().bench.fire(0.3, 10), "was prepared")
    assert_permanent_error(lambda: harness.start().guard.fire(0.3, 50_001), "1 to 50000 pulses")
    assert_permanent_error(lambda: harness.start().guard.fire(0.001, 10), "at least 0.02 V")
    assert_permanent_error(lambda: harness.bench.configure(1e-3, 1e-4, 11.0), "max_height")
    assert_permanent_error(lambda: harness.bench.configure(1e-3, 2e-3, 0.4), "widths")
    assert harness.sim.relay_switches == 0


@pytest.mark.parametrize("counter", ["53220A", "53131A"])
@pytest.mark.parametrize("kind", MOMENTS)
def test_every_injected_fault_drops_burst(harness_factory, kind, counter):
    harness = harness_factory(counter=counter).start()
    for moment in MOMENTS[kind]:
        harness.fire_and_compare(0.24)
        initial_burst_count = len(harness.sim.bursts)
        harness.sim.inject(kind, moment)
        with pytest.raises(BenchFault):
            harness.guard.fire(0.255, 100)
        assert len(harness.sim.bursts) <= initial_burst_count + 1
        harness.recover()
    harness.fire_and_compare(0.25)
    assert harness.sim.highest_pulse <= 0.255
    assert not harness.sim.continuous_pulsing


def test_nothing_fires_after_fault_until_configure(harness_factory):
    harness = harness_factory().start()
    harness.sim.inject("count_overflow")
    for cause in ("no valid count", "must be configured"):
        with pytest.raises(BenchFault, match=cause):
            harness.guard.fire(0.25, 100)
    assert len(harness.sim.bursts) == 1


def test_burst_fires_with_one_command_per_message(harness_factory, tmp_path):
    profiles = {"g.toml": "33250A", "c.toml": "53131A"}
    for name, model in profiles.items():
        (tmp_path / name).write_text(f'extends = "{model}"\nconnection.max_message = 1')
    harness = harness_factory(
        "tcp", *profiles.values(), profiles=tuple(profiles), config_directory=tmp_path
    )
    harness.start().fire_and_compare(0.25)


@both_transports
def test_counts_stay_aligned_with_bursts_after_late_reply(harness_factory, transport):
    harness = harness_factory(transport, timeout=0.5).start()
    harness.sim.inject("late_reply")
    with pytest.raises(BenchFault, match="counter"):
        harness.guard.fire(0.4, 100)
    harness.recover()
    assert [harness.fire_and_compare(height)[1] for height in (0.1, 0.4, 0.1)] == [0, 100, 0]


def test_repeated_reconnection_to_single_client_instruments_succeeds(harness_factory):
    harness = harness_factory("tcp").start()
    for kind in 10 * ["link_reset_before_trigger", "garbled_reply"]:
        harness.sim.inject(kind)
        with pytest.raises(BenchFault):
            harness.guard.fire(0.25, 100)
        harness.recover()
        sessions = harness.manager.visalib.sessions
        sockets = [
            sessions[resource.session].interface
            for resource in harness.manager.list_opened_resources()
        ]
        assert len(sockets) == 2
        for link_socket in sockets:
            assert link_socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY) != 0
    harness.fire_and_compare(0.25)


def test_close_leaves_manager_and_other_resources_open(harness_factory):
    harness = harness_factory().start()
    other_resource = harness.manager.open_resource(
        harness.addresses["generator"], read_termination="\n", write_termination="\n"
    )
    harness.recover()
    harness.bench.close()
    assert other_resource.query("*OPC?") == "1"
    assert harness.manager.list_opened_resources() == [other_resource]


CHANGES_HARMFUL_ON_TRIGGER = [
    "OUTP:LOAD 50",
    "OUTP:LOAD 50;:VOLT:HIGH 0.25",  # The height reads back the same, but the voltage doubles.
    "VOLT:HIGH 2",
    "BURS:NCYC 99",
    "FUNC SQU",
    "FUNC:PULS:PER 2E-4",
    "FUNC:PULS:WIDT 2E-4",
]
OTHER_CHANGES = ["VOLT:LOW -1", "OUTP:POL INV", "BURS:STAT OFF", "TRIG:SOUR IMM", "OUTP OFF"]


@pytest.mark.parametrize("change", CHANGES_HARMFUL_ON_TRIGGER + OTHER_CHANGES)
def test_generator_change_is_detected_before_trigger_and_after_burst(harness_factory, change):
    harness = harness_factory()
    for wait_seconds, expected_message, expected_burst_count in [
        (ARM_SECONDS, "before the trigger", 0),
        (TAIL_SECONDS, "after the burst", 1),
    ]:
        harness.start().fire_and_compare(0.25)
        initial_burst_count = len(harness.sim.bursts)
        harness.clock.sleep(0 if change in CHANGES_HARMFUL_ON_TRIGGER else 1)
        harness.clock.hooks[wait_seconds] = lambda: harness.send_external_command(
            "generator", change
        )
        with pytest.raises(BenchFault, match=expected_message):
            harness.guard.fire(0.25, 100)
        assert len(harness.sim.bursts) == initial_burst_count + expected_burst_count


@pytest.mark.parametrize("change", OTHER_CHANGES)
def test_change_between_consecutive_bursts_drops_burst_without_higher_pulse(
    harness_factory, change
):
    harness = harness_factory().start()
    harness.fire_and_compare(0.25)
    harness.send_external_command("generator", change)
    with pytest.raises(BenchFault):
        harness.guard.fire(0.25, 100)
    assert max(abs(burst.height) for burst in harness.sim.bursts) <= 0.25


@pytest.mark.parametrize("change", ["BURS:STAT OFF", "TRIG:SOUR IMM", "VOLT:HIGH 2"])
def test_the_output_stays_off_if_the_set_up_has_changed(harness_factory, change):
    harness = harness_factory().start()
    harness.clock.hooks[SETTLING_SECONDS] = lambda: harness.send_external_command(
        "generator", change
    )
    with pytest.raises(BenchFault, match="before its output went on"):
        harness.guard.fire(0.25, 100)
    assert harness.sim.relay_switches == 0


@pytest.mark.parametrize("change", ["INP1:LEV 1", "INP1:LEV:AUTO ON", "INP1:COUP AC", "ABOR"])
def test_counter_change_drops_burst(harness_factory, change):
    harness = harness_factory().start()
    harness.clock.hooks[ARM_SECONDS] = lambda: harness.send_external_command("counter", change)
    with pytest.raises(BenchFault, match="the counter"):
        harness.guard.fire(0.25, 100)


def test_reported_height_is_read_back_value(harness_factory):
    harness = harness_factory().start()
    harness.sim.generator.level_step = 1e-3
    assert harness.fire_and_compare(0.2504)[0] == 0.25


def test_clipped_height_raises_fault(harness_factory):
    harness = harness_factory().start()
    harness.sim.generator.clip_level = 0.3
    with pytest.raises(BenchFault, match=r"-222.*0\.35"):
        harness.guard.fire(0.35, 100)
    assert not harness.sim.bursts


def test_commands_and_log_keep_full_precision(harness_factory, caplog):
    caplog.set_level(logging.DEBUG, "jjswitch.visa")
    harness = harness_factory().start(period=1e-6, width=50e-9)
    harness.bench.prepare(0.2500001, 1)
    assert float(harness.send_external_command("generator", "FUNC:PULS:WIDT?")) == 50e-9
    for expected_text in ("WIDT 5E-08", "HIGH 0.2500001", "No error"):
        assert expected_text in caplog.text


def test_output_stays_off_if_model_rejects_width_command(harness_factory, tmp_path):
    (tmp_path / "wrong_width.toml").write_text(
        'extends = "33250A"\n[setup]\nwidth.set = "FUNC:PULS:WIDT {width}"'
    )
    harness = harness_factory(
        generator="33250A", profiles=("wrong_width.toml", "53220A"), config_directory=tmp_path
    )
    assert_permanent_error(harness.start, "-113.*FUNC:PULS:WIDT")
    with pytest.raises(BenchError):
        harness.guard.fire(0.25, 100)
    assert harness.sim.relay_switches == 0


def test_host_times_burst_if_completion_reply_does_not_wait(harness_factory, tmp_path):
    (tmp_path / "no_wait.toml").write_text('extends = "33500"\ndone_waits_for_burst = false')
    harness = harness_factory(profiles=("no_wait.toml", "53220A"), config_directory=tmp_path).start(
        period=1e-3
    )
    harness.fire_and_compare(0.25, 1000)
    assert 1 < harness.clock.waits[-2] < 1.01


def test_burst_may_last_longer_than_timeout(harness_factory):
    harness = harness_factory("tcp", timeout=0.3, speed=1.0, setting_time=0.0).start(period=1e-3)
    assert harness.fire_and_compare(0.4, 450) == (0.4, 450)


@both_transports
@pytest.mark.parametrize("role", ["generator", "counter"])
def test_unreachable_instrument_is_named_in_error(
    harness_factory, refusing_address, transport, role
):
    harness = harness_factory(
        transport, map_addresses=lambda addresses: addresses | {role: refusing_address}
    )
    harness.sim.generator.start_pulsing(0.3)
    with pytest.raises(BenchFault, match=f"the {role} at {refusing_address}.*switched on"):
        harness.bench.open()
    assert harness.sim.output_on == (role == "generator")


@both_transports
def test_swapped_addresses_are_reported(harness_factory, transport):
    harness = harness_factory(
        transport,
        map_addresses=lambda addresses: {
            "generator": addresses["counter"],
            "counter": addresses["generator"],
        },
    )
    assert_permanent_error(harness.bench.open, "the generator at .*53220A.*swapped")
    assert_permanent_error(harness.bench.off, "could not confirm")
    assert set(harness.sim.counter.commands) == {"*IDN?"}


@pytest.mark.parametrize(
    ("profiles", "advice"),
    [
        (("33500", "53132A"), 'generator.model = "33220A"'),
        (("33220A", "53220A"), 'counter.model = "53132A"'),
    ],
)
def test_wrong_model_error_suggests_detected_model_and_turns_output_off(
    harness_factory, profiles, advice
):
    harness = harness_factory(generator="33220A", counter="53132A", profiles=profiles)
    harness.sim.generator.start_pulsing(0.3)
    assert_permanent_error(harness.bench.open, advice)
    assert not harness.sim.output_on
    harness.bench.off()


@both_transports
def test_open_turns_active_output_off_first(harness_factory, transport):
    harness = harness_factory(transport, "33220A")
    harness.sim.generator.start_pulsing(0.3)
    harness.bench.open()
    assert list(harness.sim.generator.commands) == ["*IDN?", "OUTP?", "OUTP OFF", "OUTP?"]
    assert not harness.sim.output_on
    assert harness.sim.highest_pulse == 0.3


@both_transports
def test_off_works_before_open_and_after_close(harness_factory, transport):
    harness = harness_factory(transport)
    harness.sim.generator.start_pulsing(0.3)
    harness.bench.off()
    assert not harness.sim.output_on
    harness.start().fire_and_compare(0.25)
    harness.bench.close()
    harness.bench.off()
    assert not harness.sim.output_on
    assert not harness.manager.list_opened_resources()


def test_off_reaches_the_generator_while_the_counter_hangs(harness_factory):
    harness = harness_factory("tcp", timeout=60).start()
    hang_event = Event()

    def block_counter(instrument, moment):
        instrument.is_blocked = True
        hang_event.set()
        raise InstrumentBusyError(math.inf)

    harness.sim.counter.moment_hook = block_counter
    with ThreadPoolExecutor(1) as pool:
        fire_future = pool.submit(harness.guard.fire, 0.25, 100)
        assert hang_event.wait(10)
        harness.bench.off()
        assert not harness.sim.output_on
        assert not fire_future.done()
        harness.bench.close()
        assert isinstance(fire_future.exception(10), BenchFault)


@pytest.mark.parametrize("moment", [SETTLING_SECONDS, ARM_SECONDS])
@pytest.mark.parametrize("stop", ["off", "close"])
def test_call_in_progress_sends_nothing_after_off_or_close(harness_factory, stop, moment):
    harness = harness_factory().start()
    received_commands = harness.sim.generator.commands

    def stop_from_other_thread():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(getattr(harness.bench, stop)).result(10)
        received_commands.clear()

    harness.clock.hooks[moment] = stop_from_other_thread
    with pytest.raises(BenchFault):
        harness.guard.fire(0.25, 100)
    assert not received_commands
    assert not harness.sim.bursts


def test_device_clear_is_sent_only_on_reopened_non_socket_link(harness_factory, monkeypatch):
    harness = harness_factory(generator_resource="GPIB0::10::INSTR")
    cleared_addresses = []
    library = harness.manager.visalib
    monkeypatch.setattr(
        library,
        "clear",
        lambda session: cleared_addresses.append(str(library.sessions[session].parsed)),
    )
    harness.start()
    assert cleared_addresses == []
    harness.recover()
    assert cleared_addresses == ["GPIB0::10::INSTR"]


def test_serial_port_uses_profile_baud_rate(harness_factory):
    harness = harness_factory(generator="33250A", generator_resource="ASRL3::INSTR").start()
    (port,) = (
        resource
        for resource in harness.manager.list_opened_resources()
        if hasattr(resource, "baud_rate")
    )
    assert port.baud_rate == 57600
    harness.fire_and_compare(0.25)
