"""Drives a real Output, with its threads, through every transition of its table."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import pytest
from assertions import TIMEOUT_SECONDS, wait_until
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from jjswitch.daemon.hardware import bench_executor, output
from jjswitch.daemon.hardware.bench_executor import BenchTimeoutError
from jjswitch.daemon.hardware.output import Output
from jjswitch.daemon.hardware.output_state import TRANSITIONS, OutputState
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.drivers import Bench, BenchFault, StopRequestedError
from jjswitch.records.pulse import Pulse

STOP_TIMEOUT = 2.0
SLOW_PULSE = Pulse(period=100.0, width=1.0)
STOP_KINDS = st.sampled_from(StopKind)
METHODS = st.sampled_from(["open", "configure", "prepare", "fire"])


class HookedBench(Bench):
    """`hooks` holds, by method name, a function that is called once at the end of that method."""

    def __init__(self, off_at_any_time):
        self.off_at_any_time = off_at_any_time
        self.hooks = {}
        self.is_on = self.is_off_failing = self.is_stop_requested = False
        self.trigger_count = self.triggers_after_stop = 0

    def run_hook(self, method):
        self.hooks.pop(method, lambda: None)()

    def open(self):
        self.run_hook("open")

    def configure(self, period, width, max_height):
        self.run_hook("configure")

    def prepare(self, height, pulses):
        self.run_hook("prepare")
        return height

    def fire(self, height, pulses):
        self.is_on = True
        self.trigger_count += 1
        self.triggers_after_stop += self.is_stop_requested
        self.run_hook("fire")
        return 0

    def off(self):
        if self.is_off_failing:
            raise BenchFault("injected fault in off")
        self.is_on = False


class TimeoutClock:
    """The executor's clock. Each reading by `expiring_thread` advances it by a whole timeout.

    Unlike a short real timeout, this cannot expire any other call, however busy the machine is.
    """

    def __init__(self):
        self.offset, self.expiring_thread = 0.0, None

    def monotonic(self):
        if threading.current_thread() is self.expiring_thread:
            self.offset += TIMEOUT_SECONDS
        return time.monotonic() + self.offset


class OutputMachine(RuleBasedStateMachine):
    def __init__(self, visited_transitions, pool, clock):
        super().__init__()
        self.visited_transitions, self.pool, self.clock = visited_transitions, pool, clock
        self.create_output(off_at_any_time=False)

    def create_output(self, off_at_any_time):
        self.bench = HookedBench(off_at_any_time)
        self.output = Output(self.bench, 0.4, lambda _: TIMEOUT_SECONDS, is_private=True)
        self.output.on_transition = lambda *transition: self.visited_transitions.add(transition)

    def call(self, function, in_other_thread):
        return self.pool.submit(function).result(TIMEOUT_SECONDS) if in_other_thread else function()

    def run_burst(self):
        """Return whether the burst completed."""
        with suppress(StopRequestedError, BenchFault, BenchTimeoutError):
            self.output.connect()
            self.output.set_up(SLOW_PULSE)
            self.output.fire(0.25, 1)
            return True
        return False

    def set_stop_request(self, kind):
        self.output.stop_requests.set_request(kind, "test")
        self.bench.is_stop_requested = True

    def assert_output_goes_off(self):
        if self.bench.is_off_failing:
            wait_until(lambda: self.output.alarm or not self.bench.is_on)
        else:
            wait_until(lambda: not self.bench.is_on, STOP_TIMEOUT)

    @rule(in_other_thread=st.booleans())
    def fire_burst(self, in_other_thread):
        has_completed = self.call(self.run_burst, in_other_thread)
        if not self.bench.is_off_failing:
            assert has_completed != self.bench.is_stop_requested

    @rule(kind=STOP_KINDS, in_other_thread=st.booleans())
    def stop_between_calls(self, kind, in_other_thread):
        self.call(lambda: self.set_stop_request(kind), in_other_thread)
        self.assert_output_goes_off()

    @rule(kind=STOP_KINDS, method=METHODS, from_bench_thread=st.booleans())
    def stop_during_call(self, kind, method, from_bench_thread):
        """The call does not return until the output is off, like an arbitrarily slow shot."""
        self.clear_stop_requests()
        has_entered, may_return = threading.Event(), threading.Event()

        def block_call():
            if from_bench_thread:
                self.set_stop_request(kind)
            has_entered.set()
            may_return.wait(TIMEOUT_SECONDS)

        self.bench.hooks[method] = block_call
        burst = self.pool.submit(self.run_burst)
        try:
            wait_until(lambda: has_entered.is_set() or burst.done())
            self.set_stop_request(kind)
            if method == "fire" and not self.bench.is_off_failing:
                self.assert_output_goes_off()
        finally:
            may_return.set()
        burst.result(TIMEOUT_SECONDS)
        self.finish_calls()
        self.assert_output_goes_off()

    @rule(method=METHODS)
    def time_out_call(self, method):
        self.clear_stop_requests()
        may_return, calling_thread = threading.Event(), threading.current_thread()

        def block_until_timeout():
            self.clock.expiring_thread = calling_thread
            may_return.wait(TIMEOUT_SECONDS)

        self.bench.hooks[method] = block_until_timeout
        has_completed = self.run_burst()
        self.clock.expiring_thread, trigger_count = None, self.bench.trigger_count
        may_return.set()
        self.finish_calls()
        if not has_completed:
            self.assert_output_goes_off()
            assert method != "prepare" or self.bench.trigger_count == trigger_count

    @rule(method=METHODS, in_other_thread=st.booleans())
    def inject_fault(self, method, in_other_thread):
        def raise_fault():
            raise BenchFault(f"injected fault in {method}")

        self.clear_stop_requests()
        self.bench.hooks[method] = raise_fault
        self.call(self.run_burst, in_other_thread)
        self.finish_calls()
        self.call(self.output.disable, in_other_thread)
        assert self.output.is_off or self.output.alarm

    @rule(is_repaired=st.booleans(), should_reconnect=st.booleans())
    def fail_off(self, is_repaired, should_reconnect):
        self.fire_burst(in_other_thread=False)
        self.bench.is_off_failing = True
        self.output.disable()
        assert self.output.alarm or not self.bench.is_on
        self.bench.is_off_failing = not is_repaired
        if should_reconnect:
            self.run_burst()

    @rule()
    def clear_stop_requests(self):
        self.bench.is_stop_requested = False
        for kind in StopKind:
            self.output.stop_requests.clear_request(kind)

    @rule(is_repaired=st.booleans(), in_other_thread=st.booleans(), off_at_any_time=st.booleans())
    def replace_output(self, is_repaired, in_other_thread, off_at_any_time):
        self.call(self.output.close, in_other_thread)
        self.output.disable()
        with pytest.raises(StopRequestedError):
            self.output.connect(ignore_stop_requests=True)
        if is_repaired:
            self.bench.is_off_failing = False
            wait_until(lambda: not self.output.alarm)
            assert not self.bench.is_on
        self.output.dismiss_alarm()
        assert self.output.state in (OutputState.CLOSED_OFF, OutputState.CLOSED_UNKNOWN)
        self.create_output(off_at_any_time)

    @rule(is_repaired=st.booleans(), off_at_any_time=st.booleans())
    def replace_output_with_alarm(self, is_repaired, off_at_any_time):
        self.clear_stop_requests()
        self.fail_off(is_repaired=False, should_reconnect=True)
        assert self.output.alarm
        self.replace_output(is_repaired, in_other_thread=False, off_at_any_time=off_at_any_time)

    def finish_calls(self):
        assert not wait(self.output.abandoned_calls, TIMEOUT_SECONDS).not_done
        self.bench.hooks.clear()

    @invariant()
    def assert_no_trigger_after_stop(self):
        assert self.bench.triggers_after_stop == 0

    @invariant()
    def assert_off_state_matches_bench(self):
        assert not (self.output.is_off and self.bench.is_on), self.output.state

    def teardown(self):
        self.bench.is_off_failing = False
        self.output.close()


def test_output_is_safe_through_every_transition(monkeypatch):
    # test_stop_latency.py measures a stop with the real grace period.
    monkeypatch.setattr(bench_executor, "GRACE_PERIOD", 0.01)
    monkeypatch.setattr(bench_executor, "MAX_GRACE_PERIOD", 0.02)
    monkeypatch.setattr(bench_executor, "POLL_INTERVAL", 0.005)
    monkeypatch.setattr(output, "RETRY_INTERVAL", 0.05)
    monkeypatch.setattr(output, "MAX_OFF_ATTEMPTS", 1)
    monkeypatch.setattr(bench_executor, "time", clock := TimeoutClock())
    visited_transitions = set()
    with ThreadPoolExecutor() as pool:
        run_state_machine_as_test(
            lambda: OutputMachine(visited_transitions, pool, clock),
            settings=settings(
                max_examples=30,
                stateful_step_count=25,
                derandomize=True,
                deadline=None,
                suppress_health_check=list(HealthCheck),
            ),
        )
    assert visited_transitions == {
        (state, event) for state, events in TRANSITIONS.items() for event in events
    }
