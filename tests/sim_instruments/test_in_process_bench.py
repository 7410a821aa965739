"""The clock, and the contract with pyvisa-sim, whose internals the in-process bench relies on."""

import gc
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import pyvisa
from pyvisa_sim.highlevel import SimVisaLibrary

from jjswitch.sim_instruments import BenchSettings, SimulatedBench


@pytest.mark.parametrize(
    "address",
    ["TCPIP::10.0.0.1::INSTR", "TCPIP::a::1::SOCKET", "GPIB::10", "ASRL3", "USB::1::2::S::INSTR"],
)
def test_any_kind_of_address_is_served_by_pyvisa_sim(harness_factory, address, caplog):
    harness = harness_factory(generator_resource=address)
    assert isinstance(harness.generator.visalib, SimVisaLibrary)
    assert "33522B" in harness.generator.query("*IDN?")
    assert not caplog.records


def test_unknown_address_raises_resource_not_found(harness):
    with pytest.raises(pyvisa.VisaIOError, match="RSRC_NFOUND"):
        harness.bench.resource_manager().open_resource("GPIB0::9::INSTR")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"generator_model": "AFG"}, "choose from 33220A"),
        ({"counter_resource": BenchSettings().generator_resource}, "share an address"),
        ({"speed": 0}, "positive"),
    ],
)
def test_invalid_bench_settings_are_rejected(harness_factory, overrides, message):
    with pytest.raises(ValueError, match=message):
        harness_factory(**overrides)


def test_clear_and_reopen_discard_unread_replies(harness):
    harness.counter.write("*IDN?")
    harness.counter.clear()
    assert harness.counter.query("*OPC?") == "1"
    harness.counter.write("*IDN?")
    harness.counter.close()
    assert (
        harness.open_instrument("counter").query("*OPC?") == harness.generator.query("OUTP?") == "1"
    )
    assert harness.bench.overlaps == 0


def test_a_query_before_the_last_was_read_is_an_overlap(harness):
    harness.counter.write("*IDN?")
    harness.counter.query("*OPC?")
    assert harness.bench.overlaps == 1


def test_unreferenced_bench_is_garbage_collected():
    bench = SimulatedBench(BenchSettings())
    resource = bench.resource_manager().open_resource(bench.addresses["counter"])
    resource.query("*IDN?")
    weak_references = [weakref.ref(part) for part in (bench, bench.junction, resource.visalib)]
    del bench, resource
    gc.collect()
    assert [part() for part in weak_references] == [None] * 3


def test_the_clock_counts_pulses_changes_of_height_and_sleeps_only(harness):
    start_time = harness.bench.clock.now()
    harness.generator.write("VOLT:HIGH 0.25;HIGH 0.25001;HIGH 0.26;LOW 0.001")
    harness.count_burst()
    harness.bench.clock.sleep(1000)
    harness.generator.write("OUTP:LOAD 50;*RST")
    harness.assert_times_out(harness.generator, "BAD?")
    assert harness.bench.clock.now() - start_time == pytest.approx(0.44 + 0.1 + 1000)


def test_oversleep_does_not_accumulate(monkeypatch):
    real_times = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: real_times[0])
    monkeypatch.setattr(
        time, "sleep", lambda seconds: real_times.insert(0, real_times[0] + seconds + 0.003)
    )
    clock = SimulatedBench(BenchSettings(speed=100)).clock
    for _ in range(1000):
        clock.sleep(0.1)
    assert real_times[0] == pytest.approx(1.0, abs=0.004)


def test_bench_with_finite_speed_takes_real_time(harness_factory, tcp):
    start_time = time.perf_counter()
    harness = harness_factory(tcp, speed=10).configure_bench(height=0.4, pulses=500)
    assert harness.count_burst() == 500
    assert time.perf_counter() - start_time >= (0.44 + 0.5) / 10


def test_a_seed_fixes_the_counts_on_either_transport(harness_factory):
    harnesses = (
        harness_factory(seed=(1, 2)),
        harness_factory(tcp=True, seed=(1, 2)),
        harness_factory(seed=3),
    )
    counts, same_seed_counts, other_seed_counts = (
        [harness.configure_bench().count_burst() for _ in range(5)] for harness in harnesses
    )
    assert counts == same_seed_counts != other_seed_counts


def test_messages_from_concurrent_threads_execute_atomically(harness):
    def fire_bursts(pulses):
        generator = harness.open_instrument("generator")
        return {float(generator.query(f"BURS:NCYC {pulses};*TRG;NCYC?")) for _ in range(200)}

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(fire_bursts, (1, 2, 3))) == [{1}, {2}, {3}]
    assert len(harness.bench.bursts) == 600


def test_command_times_of_two_instruments_overlap(harness_factory):
    harness = harness_factory(command_time=1.0, setting_time=0).configure_bench()
    clock = harness.bench.clock
    start_time = clock.now()
    harness.generator.query("OUTP?;*TRG;*OPC?")
    harness.counter.query("*OPC?;*OPC?")
    assert clock.now() - start_time == pytest.approx(3 + 0.1 + 2)
    harness.generator.write("OUTP?;OUTP?;OUTP?")
    harness.counter.query("*OPC?;*OPC?")
    harness.generator.read()
    assert clock.now() - start_time == pytest.approx(5.1 + 3)
