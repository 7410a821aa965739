"""A stop request does not wait for a slow instrument, and a closed meter disturbs no later one."""

import signal
import sys
import threading
from types import SimpleNamespace

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth, get_warning_codes, wait_until
from fake_bench import raise_cable_error
from harness import SHORT_RUN, send_command

from jjswitch import DaemonError, Meter
from jjswitch.daemon.hardware import bench_executor
from jjswitch.daemon.hardware import output as output_module
from jjswitch.daemon.hardware.bench_executor import BenchTimeoutError
from jjswitch.daemon.hardware.output import Output
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.drivers import StopRequestedError
from jjswitch.records.pulse import Pulse

HOLD = "pulse.hold_level=70 %", "pulse.hold_time=300 us"
PYTHON_COUNTER = (
    *("counter.model=none", "counter.resource=none", "counter.threshold=none"),
    "counter.python=slow_card:Card",
)


class BlockingHook:
    """A hook that blocks its caller until `may_return` is set."""

    def __init__(self):
        self.has_started, self.may_return, self.has_returned = (threading.Event() for _ in range(3))

    def __call__(self, *_):
        self.has_started.set()
        self.may_return.wait(TIMEOUT_SECONDS)
        self.has_returned.set()


@pytest.fixture
def blocking_hook(harness):
    stall = BlockingHook()
    yield stall
    stall.may_return.set()


@pytest.fixture
def short_grace_period(monkeypatch):
    monkeypatch.setattr(bench_executor, "GRACE_PERIOD", 0.05)


@pytest.fixture
def card(harness, simulators, monkeypatch):
    """A Python counter. It calls each of its `fault_hooks` once, after two bursts were fired."""

    class Card:
        fault_hooks = {}  # noqa: RUF012

        def arm(self, pulses):
            self._run_hook("arm")

        def count(self):
            self._run_hook("count")
            return simulators[-1].bursts[-1].switches

        def _run_hook(self, method):
            if len(simulators[-1].bursts) >= 2 and method in self.fault_hooks:
                self.fault_hooks.pop(method)()

    monkeypatch.setitem(sys.modules, "slow_card", SimpleNamespace(Card=Card))
    harness.settings += [SHORT_RUN, *PYTHON_COUNTER]
    return Card


def test_python_counter_outcomes_are_stored_in_order(harness, simulators, card):
    def build_outcomes(burst):
        return [shot < burst.switches for shot in range(burst.pulses)]

    card.count = lambda _: build_outcomes(simulators[-1].bursts[-1])
    assert_matches_truth(harness.run_measurement().estimate)
    stored_outcomes = [
        shots.outcomes.tolist() for shots in harness.open_reader().read_shots(1).values()
    ]
    assert stored_outcomes == list(map(build_outcomes, simulators[-1].bursts))


def test_no_trigger_follows_stop_request_during_counter_arming(harness, simulators, card):
    card.fault_hooks["arm"] = lambda: send_command(harness.open_client(), "abort")
    assert harness.run_measurement().outcome == "aborted"
    assert len(simulators[-1].bursts) == 2
    assert not simulators[-1].output_on


@pytest.mark.parametrize("method", ["arm", "count"])
def test_pause_disables_output_while_counter_blocks(
    harness, simulators, card, blocking_hook, short_grace_period, method
):
    card.fault_hooks[method] = blocking_hook
    result_future = harness.start_thread("run")
    assert blocking_hook.has_started.wait(TIMEOUT_SECONDS)
    bench, client = simulators[-1], harness.open_client(timeout=10)
    assert bench.output_on
    client.pause()
    assert not bench.output_on
    assert not blocking_hook.has_returned.is_set()
    assert not get_warning_codes(client.status())
    client.resume()
    blocking_hook.may_return.set()
    result = result_future.result(TIMEOUT_SECONDS)
    assert result.outcome == "completed"
    assert_matches_truth(result.estimate)
    assert len(bench.bursts) == len(harness.open_reader().read_burst_rows(1)) + (method == "count")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_cancels_waveform_upload(harness, simulators, blocking_hook, short_grace_period):
    bench = harness.serve_over_tcp(*HOLD)
    execute = bench.generator.execute

    def interrupt_and_block_upload(command):
        if len(command.parameters) > 100:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            blocking_hook()
        return execute(command)

    bench.generator.execute = interrupt_and_block_upload
    result = harness.run_measurement()
    assert result.outcome == "interrupted"
    assert not get_warning_codes(result)
    assert blocking_hook.has_started.is_set()
    assert not blocking_hook.has_returned.is_set()
    assert not bench.output_on


def test_ramp_upload_extends_timeout_and_is_cancelled_by_stop_request(
    fake_bench_class, short_grace_period, blocking_hook
):
    class Awg(fake_bench_class):
        can_make, configure_time, off_at_any_time = ("ramp",), 100.0, True

        def configure(self, period, width, max_height, **ramp):
            pass

        def fire_ramps(self, height, pulses):
            self.bursts.append(height)

    expected_durations = []
    output = Output(
        awg := Awg(), 0.4, lambda seconds: expected_durations.append(seconds) or TIMEOUT_SECONDS
    )
    output.connect()
    output.set_up(Pulse(period=1e-3, width=0, ramp_rate=1e3))
    fake_bench_class.fault_hooks["prepare"] = lambda _: (
        output.stop_requests.set_request(StopKind.PAUSE, "by request"),
        blocking_hook(),
    )
    with pytest.raises(StopRequestedError):
        output.fire(0.3, 10)
    assert max(expected_durations) > 100
    output.close()
    assert output.is_off
    assert not blocking_hook.has_returned.is_set()
    blocking_hook.may_return.set()
    assert blocking_hook.has_returned.wait(TIMEOUT_SECONDS)
    assert not awg.bursts


def test_stop_request_blocks_firing_even_if_connect_ignored_it(fake_bench_class):
    output = Output(bench := fake_bench_class(), 0.4)
    output.stop_requests.set_request(StopKind.PAUSE, "by request")
    with pytest.raises(StopRequestedError):
        output.connect()
    assert not bench.calls
    output.connect(ignore_stop_requests=True)
    assert bench.calls == ["open", "off"]  # A crash may have left it on.
    with pytest.raises(StopRequestedError):
        output.fire(0.25, 10)
    assert not bench.bursts


def test_abandoned_call_fires_nothing_when_it_continues(fake_bench_class, blocking_hook):
    output = Output(
        bench := fake_bench_class(), 0.4, lambda seconds: 0.05 if seconds else TIMEOUT_SECONDS
    )
    output.connect()
    output.set_up(Pulse(period=1e-3, width=1e-4))
    fake_bench_class.fault_hooks["prepare"] = blocking_hook
    with pytest.raises(BenchTimeoutError):
        output.fire(0.25, 10)
    blocking_hook.may_return.set()
    wait_until(lambda: output.is_off or bench.bursts)
    output.close()
    assert not bench.bursts


def test_new_bench_is_refused_while_abandoned_call_runs(harness, fake_bench_class, blocking_hook):
    settings = [SHORT_RUN, "visa.timeout=0.01"]
    meter = Meter(harness.config_path, set=settings, bench=(old_bench := fake_bench_class()))
    fake_bench_class.fault_hooks["fire"] = blocking_hook
    with pytest.raises(BenchTimeoutError):
        meter.measure()
    with pytest.raises(DaemonError, match="MAY STILL BE ON"):
        meter.close()
    fake_bench_class.fault_hooks.clear()
    with pytest.raises(DaemonError, match="has not returned"):
        Meter(harness.config_path, set=[SHORT_RUN], bench=(new_bench := fake_bench_class())).close()
    assert not new_bench.calls

    blocking_hook.may_return.set()
    wait_until(lambda: old_bench.bursts)
    with Meter(harness.config_path, set=[SHORT_RUN], bench=new_bench) as later_meter:
        call_count = len(old_bench.calls)
        assert_matches_truth(later_meter.measure().estimate)
        assert len(old_bench.calls) == call_count
    meter.close()


@pytest.fixture
def closed_meter_with_alarm(harness, fake_bench_class, monkeypatch):
    """A closed meter, and its bench, which is on and does not turn off."""
    monkeypatch.setattr(output_module, "MAX_OFF_ATTEMPTS", 1)
    monkeypatch.setattr(output_module, "RETRY_INTERVAL", 0.01)
    meter = Meter(harness.config_path, set=[SHORT_RUN], bench=(old_bench := fake_bench_class()))
    meter.measure()
    fake_bench_class.fault_hooks["off"] = lambda bench: (
        bench is old_bench and raise_cable_error(bench)
    )
    with pytest.raises(DaemonError, match="MAY STILL BE ON"):
        meter.close()
    return meter, old_bench


def test_simulated_meter_neither_clears_alarm_nor_suspends_retries(
    harness, fake_bench_class, closed_meter_with_alarm
):
    meter, old_bench = closed_meter_with_alarm
    with Meter(harness.config_path, set=[SHORT_RUN]) as simulated_meter:
        simulated_meter.measure()
        with pytest.raises(DaemonError, match="MAY STILL BE ON"):
            meter.close()
        fake_bench_class.fault_hooks.clear()
        wait_until(lambda: not old_bench.is_on)
    meter.close()


def test_alarm_retries_are_suspended_while_another_bench_is_connected(
    harness, fake_bench_class, closed_meter_with_alarm
):
    meter, old_bench = closed_meter_with_alarm
    with Meter(harness.config_path, set=[SHORT_RUN], bench=fake_bench_class()) as later_meter:
        later_meter.measure()
        call_count = len(old_bench.calls)
        fake_bench_class.fault_hooks.clear()
        later_meter.measure()
        with pytest.raises(DaemonError, match="MAY STILL BE ON"):
            meter.close()
        assert len(old_bench.calls) == call_count
    wait_until(lambda: not old_bench.is_on)
    meter.close()
