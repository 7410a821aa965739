"""The output is turned off on every exit path, and an alarm is raised if that is unconfirmed."""

import os
import signal
import sys
import threading
import time

import pytest
import zmq
from assertions import TIMEOUT_SECONDS, get_warning_codes
from fake_bench import raise_cable_error
from harness import ENDLESS_RUN, SHORT_RUN, build_patched_program, send_command

from jjswitch import DaemonError
from jjswitch.daemon.hardware.output import Output
from jjswitch.records.store import Store

requires_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
QUICK_STOP, ENDLESS_STOP = {"information": 400}, {"information": 1e9}
FAIL_OFF_AFTER_FIRING_CODE = """
import fake_bench
hooks = fake_bench.FakeBench.fault_hooks
hooks["off"] = lambda bench: bench.is_on and fake_bench.raise_cable_error(bench)
"""


@pytest.fixture
def stream(harness):
    return harness.open_stream()


def serve_and_connect(harness, stream, *settings):
    harness.start_thread("serve", *settings)
    stream.wait_for_message("state")
    return harness.open_client()


def test_timed_out_call_never_fires_and_keeps_alarm_until_it_returns(
    harness, fake_bench_class, stream
):
    may_return = threading.Event()
    fake_bench_class.fault_hooks["prepare"] = lambda bench: (
        len(bench.bursts) == 2 and may_return.wait(TIMEOUT_SECONDS)
    )
    client = serve_and_connect(harness, stream, "visa.timeout=0.02")
    first_result = client.wait(client.submit(stop=QUICK_STOP), TIMEOUT_SECONDS)
    assert first_result.outcome == "failed"
    assert "output_on" in get_warning_codes(first_result)

    stream.wait_for_message("state", state="paused")
    queued_job = client.submit(stop=QUICK_STOP)
    client.resume()
    paused_state = stream.wait_for_message(
        "state", lambda state: "cannot be trusted" in state["detail"]
    )
    assert get_warning_codes(paused_state) == ["output_on"]
    assert client.queue() == [queued_job]

    may_return.set()
    stream.wait_for_message("state", warnings=[], state="paused")
    assert len(fake_bench_class.instances[0].bursts) == 2
    assert not fake_bench_class.instances[0].is_on
    fake_bench_class.fault_hooks.clear()
    client.resume()
    assert client.wait(queued_job, TIMEOUT_SECONDS).outcome == "completed"


@pytest.mark.parametrize("command", ["shutdown", "abort"])
def test_unresponsive_daemon_after_stop_request_raises_alarm(harness, command):
    state = {"version": 1, "seq": 1, "time": time.time(), "run": 1, "session": "a"}

    def reply_to_two_requests():  # The client first requests the daemon's time, and then the stop.
        for _ in range(2):
            peer, request = daemon_socket.recv(), daemon_socket.recv_json()
            daemon_socket.send(peer, zmq.SNDMORE)
            daemon_socket.send_json(
                {"id": request["id"], "ok": True, "result": state | {"state": "measuring"}}
            )

    with zmq.Context.instance().socket(zmq.ROUTER) as daemon_socket:
        daemon_socket.linger = 0
        daemon_socket.bind(harness.control_endpoint)
        threading.Thread(target=reply_to_two_requests, daemon=True).start()
        with pytest.raises(DaemonError, match="MAY STILL BE ON"):
            getattr(harness.open_client(timeout=1), command)()


def test_failed_off_is_retried_until_it_succeeds(harness, fake_bench_class, stream):
    client = serve_and_connect(harness, stream)
    client.submit(stop=ENDLESS_STOP)
    stream.wait_for_message("burst")
    fake_bench_class.fault_hooks["off"] = raise_cable_error
    with pytest.raises(DaemonError, match="MAY STILL BE ON"):
        client.abort()
    assert fake_bench_class.instances[0].is_on
    assert get_warning_codes(client.status()) == ["output_on"]
    fake_bench_class.fault_hooks.clear()
    stream.wait_for_message(
        "state", lambda state: not (get_warning_codes(state) or fake_bench_class.instances[0].is_on)
    )


def test_disable_reopens_closed_bench_before_confirming_output_off(fake_bench_class):
    class Card(fake_bench_class):
        def off(self):
            if self.calls[-1] != "close":  # While it is closed, `off` silently does nothing.
                super().off()

    output = Output(card := Card(), 0.4)
    output.connect()
    output.fire(0.25, 10)
    fake_bench_class.fault_hooks["off"] = raise_cable_error
    output.disable(retry=False)
    assert output.alarm
    assert card.is_on
    fake_bench_class.fault_hooks.clear()
    output.disable()
    assert not output.alarm
    assert not card.is_on


def test_off_is_retried_at_exit(harness, fake_bench_class):
    def toggle_off_fault(message):
        if message.topic in ("burst", "result"):
            fake_bench_class.fault_hooks["off"] = (
                raise_cable_error if message.topic == "burst" else lambda bench: None
            )

    assert "output_on" in get_warning_codes(
        harness.run_measurement(SHORT_RUN, on_message=toggle_off_fault)
    )
    assert not fake_bench_class.instances[0].is_on


def test_unclosed_output_is_disabled_at_interpreter_exit(harness):
    script = """
import atexit, fake_bench
from jjswitch.daemon.hardware.output import Output
atexit.register(lambda: print(len(bench.bursts), bench.is_on))
output = Output(bench := fake_bench.FakeBench(), 0.4, lambda seconds: 60)
output.connect()
output.fire(0.25, 10)
raise SystemExit
"""
    printed, _ = harness.spawn_process(program=build_patched_program(script)).communicate(
        timeout=TIMEOUT_SECONDS
    )
    assert printed.split() == ["1", "False"]


def test_alarm_is_published_while_recovering(harness, simulators):
    states = []

    def record_state(message):
        if message.topic == "burst":
            simulators[-1].generator.dead = True
        elif message.topic == "state":
            states.append((message.state, get_warning_codes(message)))

    harness.run_measurement("recovery.retries=1", on_message=record_state)
    assert any(
        state == "recovering" and "output_on" in warning_codes
        for state, warning_codes in states[:-3]
    ), states


@requires_posix
def test_the_alarm_sets_the_exit_status_when_standard_output_is_closed(harness, fake_bench_class):
    read_end, write_end = os.pipe()
    os.close(read_end)
    process = harness.start_process(
        "run",
        SHORT_RUN,
        program=build_patched_program(FAIL_OFF_AFTER_FIRING_CODE),
        stdout=write_end,
    )
    os.close(write_end)
    assert process.wait(TIMEOUT_SECONDS) == 1
    assert "MAY STILL BE ON" in harness.read_stderr()


@requires_posix
def test_interrupted_check_reports_alarm(harness, fake_bench_class, run_cli):
    fake_bench_class.fault_hooks["fire"] = lambda bench: os.kill(os.getpid(), signal.SIGINT)
    fake_bench_class.fault_hooks["off"] = lambda bench: bench.is_on and raise_cable_error(bench)
    exit_status, _, errors = run_cli(*harness.build_arguments("check", "--fire"))
    assert exit_status == 1
    assert "MAY STILL BE ON" in errors


def test_stopping_does_not_wait_for_the_disk(harness, fake_bench_class, stream, monkeypatch):
    is_blocked, may_continue, is_closed = threading.Event(), threading.Event(), threading.Event()

    def block_write(*_):
        is_blocked.set()
        may_continue.wait(TIMEOUT_SECONDS)

    monkeypatch.setattr(Store, "add_burst", block_write)
    monkeypatch.setattr("jjswitch.daemon.service.runner.LAST_STEP_TIMEOUT_SECONDS", 0)
    result_future = harness.start_thread("run", ENDLESS_RUN)
    harness.callback(may_continue.set)
    assert is_blocked.wait(TIMEOUT_SECONDS)
    assert fake_bench_class.instances[0].is_on
    fake_bench_class.fault_hooks["close"] = lambda bench: is_closed.set()
    send_command(harness.open_client(), "shutdown")
    assert is_closed.wait(10)
    assert not fake_bench_class.instances[0].is_on
    assert "without waiting for the disk" in str(result_future.exception(TIMEOUT_SECONDS))


@requires_posix
@pytest.mark.parametrize("should_abort", [False, True])
def test_interrupted_wait_reports_whether_job_was_aborted(
    harness, fake_bench_class, stream, caplog, should_abort
):
    client = serve_and_connect(harness, stream)
    job, next_job = client.submit(stop=ENDLESS_STOP), client.submit(stop=QUICK_STOP)
    stream.wait_for_message("burst")
    original_method = client._find_job_result
    client._find_job_result = lambda number: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as raised:
        client.wait(job, **{"abort_on_interrupt": True} if should_abort else {})
    client._find_job_result = original_method
    notice = "Job 1 has ended" if should_abort else "Job 1 has NOT been stopped"
    assert notice in caplog.text
    assert notice in raised.value.__notes__[0]
    assert client.result(1).outcome == ("aborted" if should_abort else "running")
    if should_abort:
        assert client.wait(next_job, TIMEOUT_SECONDS).outcome == "completed"


def test_consecutive_jobs_share_set_up_and_keep_coordinates(harness, fake_bench_class, stream):
    client = serve_and_connect(harness, stream)
    client.pause()
    jobs = [client.submit(stop=QUICK_STOP, at={"gate": gate}) for gate in (0.1, 0.2, 0.3)]
    client.resume()
    assert [client.wait(job, TIMEOUT_SECONDS).at["gate"] for job in jobs] == [0.1, 0.2, 0.3]
    assert fake_bench_class.instances[0].calls.count("configure") == 1
    assert not fake_bench_class.instances[0].is_on


def test_immediately_following_job_resets_no_instrument(harness, simulators, stream):
    bench = harness.serve_over_tcp()
    client = serve_and_connect(harness, stream)
    for _ in range(2):
        assert client.wait(client.submit(stop=QUICK_STOP), TIMEOUT_SECONDS).outcome == "completed"
        assert not bench.output_on
    for instrument in (bench.generator, bench.counter):
        assert list(instrument.commands).count("*RST") == 1
