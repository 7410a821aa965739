"""A stop turns the output off within 2 s, also with a period of 16 s."""

import threading
import time

import pytest
from assertions import TIMEOUT_SECONDS, get_warning_codes, wait_until
from harness import send_command

from jjswitch.daemon.hardware.output import Output
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.records.pulse import Pulse

STOP_TIMEOUT_SECONDS = 2.0
LONG_PERIOD_SETTING = "pulse.period=16 s"


@pytest.mark.parametrize("over_tcp", [False, True])
def test_stop_cancels_slow_burst_of_scpi_generator(harness, simulators, over_tcp):
    harness.settings += [LONG_PERIOD_SETTING, "simulator.speed=1", "simulator.setting_time=0"]
    benches = [harness.serve_over_tcp()] if over_tcp else simulators
    daemon = harness.start_thread("run")
    wait_until(lambda: benches and benches[-1].bursts, TIMEOUT_SECONDS)
    assert benches[-1].output_on

    send_command(harness.open_client(), "shutdown")
    wait_until(lambda: not benches[-1].output_on, STOP_TIMEOUT_SECONDS)

    result = daemon.result(TIMEOUT_SECONDS)
    assert result.outcome == "interrupted"
    assert not get_warning_codes(result)
    assert len(benches[-1].bursts) == 1
    assert "cancelled" in [event.kind for event in harness.open_reader().read_events(1)]


def test_stop_calls_off_during_slow_burst_of_python_bench(harness, fake_bench_class):
    has_fired, may_return = threading.Event(), threading.Event()
    fake_bench_class.fault_hooks["fire"] = lambda _: (
        has_fired.set(),
        may_return.wait(TIMEOUT_SECONDS),
    )
    daemon = harness.start_thread("run", LONG_PERIOD_SETTING)
    harness.callback(may_return.set)
    assert has_fired.wait(TIMEOUT_SECONDS)

    send_command(harness.open_client(), "shutdown")
    wait_until(lambda: not fake_bench_class.instances[0].is_on, STOP_TIMEOUT_SECONDS)

    may_return.set()
    assert not get_warning_codes(daemon.result(TIMEOUT_SECONDS))
    assert fake_bench_class.instances[0].calls[-4:] == ["fire", "off", "off", "close"]
    assert not harness.open_reader().read_burst_rows(1), (
        "a count taken with the output off is invalid"
    )


def test_stop_keeps_burst_that_ends_within_the_limit(harness, fake_bench_class, monkeypatch):
    monkeypatch.setattr(fake_bench_class, "off_at_any_time", True)
    bench = fake_bench_class()
    output = Output(bench, 0.4, lambda _: TIMEOUT_SECONDS, is_private=True)
    harness.callback(output.close)
    burst_duration = 1.3

    def request_stop_during_burst(_):
        output.stop_requests.set_request(StopKind.PAUSE, "test")
        time.sleep(burst_duration)

    fake_bench_class.fault_hooks["fire"] = request_stop_during_burst
    output.connect()
    output.set_up(Pulse(period=burst_duration / 100, width=1e-4))
    assert output.fire(0.4, 100).switches == 100
    wait_until(lambda: not bench.is_on, STOP_TIMEOUT_SECONDS - burst_duration)
