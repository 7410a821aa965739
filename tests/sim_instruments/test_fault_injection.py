"""The effect of each injected fault, as a pyvisa client observes it."""

import pytest
import pyvisa

from jjswitch.sim_instruments import FAULT_KINDS

CORRECT_REPLY = "+1.00000000000000E+002"


def fire_with_fault(harness, kind):
    """Inject a fault of `kind`, and run a burst up to just before `FETC?`."""
    harness.configure_bench(height=0.4).bench.inject(kind)
    harness.counter.query("INIT;STAT:OPER:COND?")
    harness.generator.query("*TRG;*OPC?")
    harness.counter.query("ABOR;*OPC?")
    return harness


@pytest.mark.parametrize(("kind", "next_reply"), [("no_reply", "1"), ("late_reply", CORRECT_REPLY)])
def test_lost_reply_is_dropped_and_late_reply_shifts_later_replies(
    harness_factory, tcp, kind, next_reply
):
    harness = fire_with_fault(harness_factory(tcp), kind)
    harness.assert_times_out(harness.counter, "FETC?")
    assert harness.counter.query("*OPC?") == next_reply
    assert harness.open_instrument("counter").query("FETC?") == CORRECT_REPLY
    assert harness.bench.bursts[-1].fault == kind


def test_garbled_reply_is_not_ascii_and_truncated_reply_is_a_prefix(harness_factory, tcp):
    harness = fire_with_fault(harness_factory(tcp), "garbled_reply")
    with pytest.raises(UnicodeDecodeError):
        harness.counter.query("FETC?")
    reply = fire_with_fault(harness, "truncated_reply").counter.query("FETC?")
    assert CORRECT_REPLY[:-1].startswith(reply)


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("count_overflow", "9.9e+37"),
        ("count_negative_overflow", "-9.9e+37"),
        ("count_nan", "nan"),
        ("count_negative", "-1.0"),
        ("count_too_high", "101.0"),
    ],
)
def test_invalid_count_queues_no_error_and_affects_one_burst(harness, kind, count):
    harness.bench.inject(kind)
    assert str(harness.count_burst()) == count
    assert harness.query_error_code(harness.counter) == 0
    assert harness.count_burst() == harness.bench.bursts[-1].switches
    assert [burst.fault for burst in harness.bench.bursts] == [kind, None]


@pytest.mark.parametrize(("timing", "burst_count"), [("before", 0), ("after", 1)])
@pytest.mark.parametrize("drop_kind", ["closed", "reset"])
def test_dropped_connection_fails_identically_before_and_after_trigger(
    harness_factory, tcp, drop_kind, timing, burst_count
):
    harness = harness_factory(tcp).configure_bench()
    harness.bench.inject(f"link_{drop_kind}_{timing}_trigger")
    if drop_kind == "closed":
        harness.assert_times_out(harness.generator, "*TRG;*OPC?")
    else:
        with pytest.raises(ConnectionResetError):
            harness.generator.query("*TRG;*OPC?")
    assert harness.open_instrument("generator").query("OUTP?") == "1"
    assert len(harness.bench.bursts) == burst_count


def test_generator_power_cycle_before_trigger_counts_only_relay_glitch(harness):
    harness.bench.inject("generator_power_cycle")
    assert harness.count_burst() == 1  # The glitch of the relay as it opens.
    assert harness.generator.query("OUTP?;TRIG:SOUR?") == "0;IMM"
    assert harness.query_error_code(harness.generator) == -211


def test_generator_power_cycle_after_trigger_truncates_burst(harness):
    harness.bench.inject("generator_power_cycle", "after_trigger")
    harness.count_burst()
    assert harness.bench.bursts[-1].pulses < 100
    assert harness.query_error_code(harness.generator) == 0


def test_counter_power_cycle_resets_configuration(harness):
    harness.bench.inject("counter_power_cycle", "arm")
    assert harness.count_burst() == 9.91e37
    assert harness.counter.query("INP1:COUP?") == "AC"


def test_dead_counter_times_out_on_new_connection(harness_factory, tcp):
    harness = harness_factory(tcp)
    harness.bench.counter.dead = True
    harness.assert_times_out(harness.open_instrument("counter"), "*IDN?")


def test_random_faults_follow_fault_rate_and_do_not_change_junction_draws(harness_factory):
    fault_free, faulty = (
        harness_factory().configure_bench(),
        harness_factory(fault_rate=0.2, faults=("count_nan",)).configure_bench(),
    )
    for _ in range(400):
        fault_free.count_burst()
        faulty.count_burst()
    assert [burst.switches for burst in fault_free.bench.bursts] == [
        burst.switches for burst in faulty.bench.bursts
    ]
    assert 55 < sum(burst.fault == "count_nan" for burst in faulty.bench.bursts) < 105


def test_every_fault_kind_is_drawn(harness_factory):
    harness = harness_factory(fault_rate=1.0)
    for _ in range(200):
        harness.generator, harness.counter = (
            harness.open_instrument("generator"),
            harness.open_instrument("counter"),
        )
        try:
            harness.configure_bench().count_burst()
        except (pyvisa.VisaIOError, ConnectionResetError, ValueError, AssertionError):
            harness.open_instrument("generator").write("*RST;*CLS")
    assert set(harness.bench.faults_struck) == set(FAULT_KINDS)


def test_unknown_faults_and_moments_are_refused(harness, harness_factory):
    with pytest.raises(ValueError, match="choose from no_reply"):
        harness_factory(faults=("unknown_kind",))
    with pytest.raises(ValueError, match="occurs at fetch"):
        harness.bench.inject("count_nan", "arm")
