"""The daemon as a process: signals, kills, a second daemon, and exit statuses."""

import random
import signal
import sys
from itertools import pairwise

import pytest
import zmq
from assertions import TIMEOUT_SECONDS, assert_matches_truth
from harness import (
    ENDLESS_RUN,
    SHORT_RUN,
    build_patched_program,
    find_free_port,
    parse_strict_json,
    send_command,
)
from kills import kill_daemons, kill_meters

from jjswitch import InputError

requires_posix = pytest.mark.skipif(
    sys.platform == "win32", reason="needs POSIX signals and limits"
)


@requires_posix
@pytest.mark.parametrize("signal_name", ["SIGINT", "SIGTERM"])
def test_repeated_signals_during_io_and_cleanup_leave_output_off(harness, signal_name):
    bench = harness.serve_over_tcp("simulator.speed=10", "simulator.setting_time=0")
    stream = harness.open_stream()
    process = harness.start_process("run", "stop.information=2000", "--json")
    stream.wait_for_message("burst", kind="stage")
    assert bench.output_on
    while True:  # Repeat the signal until the result is published.
        process.send_signal(getattr(signal, signal_name))
        if stream.socket.poll(5) and stream._receive_message()["topic"] == "result":
            break
    result = parse_strict_json(process.communicate(timeout=TIMEOUT_SECONDS)[0])
    assert (process.returncode, result["outcome"]) == (130, "interrupted")
    assert not bench.output_on
    assert harness.open_reader().count_bursts(1) == len(bench.bursts)
    bench.clock.speed = None
    resumed_result = harness.run_measurement(resume=True)
    assert (resumed_result.run, resumed_result.outcome) == (1, "completed")
    assert_matches_truth(resumed_result.estimate)


def test_kills_lose_no_burst_and_no_job(harness):
    report = kill_daemons(harness, 3, random.Random(1))
    assert report["lost"] == report["doubled"] == report["wrong"] == 0
    assert report["wrong_heights"] == 0 < report["ramps"]
    assert report["completed"] == report["jobs"]
    assert report["published"] > 0
    assert report["resting"] == 0
    assert report["highest"] <= 0.4


def test_killed_meter_loses_no_burst_and_does_not_block_daemon(harness, simulators):
    report = kill_meters(harness, 1, random.Random(0))
    assert report["lost"] == report["doubled"] == report["wrong"] == 0 < report["published"]
    assert report["wrong_heights"] == 0 < report["ramps"]
    assert harness.open_reader().read_result(1).outcome == "interrupted"
    with pytest.raises(InputError, match="a meter's points"):
        harness.run_measurement(resume=True, resumed_run=1)
    harness.start_thread("serve", resume=True)
    assert (
        harness.open_client().wait(harness.open_client().submit(sweep=None), TIMEOUT_SECONDS).run
        == 2
    )


def test_killed_sweep_is_interrupted_and_resumes_at_same_point(harness, simulators):
    harness.use_template("sweep")
    bench = harness.serve_over_tcp(
        "simulator.speed=100", "sweep.points=9", "design.stage_cost=0.9 s"
    )
    stream = harness.open_stream()
    process = harness.start_process("run")
    stream.wait_for_message("burst", point=4)
    assert harness.open_reader().read_result(1).outcome == "running"
    process.kill()
    process.wait()
    killed_result = harness.open_reader().read_result(1)
    assert killed_result.outcome == "interrupted"
    assert not bench.continuous_pulsing
    completed_points = [point for point in killed_result.points if point.outcome == "completed"]

    result = harness.run_measurement(resume=True)
    assert (result.run, len(result.points)) == (1, 9)
    assert len(completed_points) >= 4
    assert result.points[: len(completed_points)] == completed_points
    for point in result.points:
        bench.junction.value = point.value
        assert_matches_truth(point.estimate, *bench.junction.truth(1e-4))
    source_values = list(bench.source.history)
    assert source_values == sorted(source_values)
    assert max(current - previous for previous, current in pairwise(source_values)) < 0.05001


@pytest.mark.parametrize("shared_resource", ["ports", "data_directory"])
@pytest.mark.parametrize("command", ["run", "check"])
def test_second_daemon_is_rejected_before_contacting_instruments(
    harness, run_cli, shared_resource, command
):
    bench = harness.serve_over_tcp()
    stream = harness.open_stream()
    harness.start_thread("serve")
    stream.wait_for_message("state", lambda _: len(stream.messages) > 1)
    command_count = len(bench.generator.commands)
    distinct_settings = ["daemon.data=other"]
    if shared_resource == "data_directory":
        distinct_settings = [
            f"daemon.{key}=tcp://127.0.0.1:{find_free_port()}" for key in ("status", "control")
        ]
    status, _, errors = run_cli(*harness.build_arguments(command, *distinct_settings))
    assert status == 2
    assert "nother" in errors
    assert len(bench.generator.commands) == command_count


@pytest.mark.parametrize("stop_method", [pytest.param("signal", marks=requires_posix), "command"])
def test_daemon_stops_while_waiting_to_retry_instrument(harness, stop_method):
    bench = harness.serve_over_tcp("visa.timeout=0.2")
    stream = harness.open_stream()
    process = harness.start_process(
        "run", ENDLESS_RUN, "recovery.first_wait=1 h", "recovery.longest_wait=1 h"
    )
    stream.wait_for_message("burst")
    bench.counter.dead = True
    stream.wait_for_message("state", state="recovering")
    process.send_signal(
        signal.SIGINT
    ) if stop_method == "signal" else harness.open_client().shutdown()
    assert process.wait(TIMEOUT_SECONDS) == (130 if stop_method == "signal" else 1)
    assert not bench.output_on
    assert harness.open_reader().read_result(1).outcome == "interrupted"


def test_stalled_subscriber_blocks_neither_run_nor_exit(harness):
    with zmq.Context.instance().socket(zmq.SUB) as stalled_socket:
        stalled_socket.rcvhwm, stalled_socket.rcvbuf, stalled_socket.linger = 1, 1024, 0
        stalled_socket.subscribe(b"")
        stalled_socket.connect(harness.status_endpoint)
        process = harness.start_process(
            "run", "stop.information=3e5", "name=" + "n" * 200, "--json"
        )
        assert_matches_truth(
            parse_strict_json(process.communicate(timeout=TIMEOUT_SECONDS)[0])["estimate"]
        )
    assert process.returncode == 0


def test_client_without_daemon_exits_with_error_message(harness):
    assert (
        harness.spawn_process("status", "--control", harness.control_endpoint).wait(TIMEOUT_SECONDS)
        == 1
    )
    assert f"no daemon answers at {harness.control_endpoint}" in harness.read_stderr()


def test_daemon_runs_when_default_loop_lacks_socket_and_signal_support(harness):
    windows_loop_code = """
import asyncio
def raise_not_implemented(*_): raise NotImplementedError
class Proactor(asyncio.SelectorEventLoop): add_reader = raise_not_implemented
asyncio.SelectorEventLoop.add_signal_handler = raise_not_implemented
asyncio.new_event_loop = asyncio.events.new_event_loop = Proactor
"""
    stream = harness.open_stream()
    process = harness.start_process("serve", program=build_patched_program(windows_loop_code))
    stream.wait_for_message("state")
    assert (
        harness.open_client().wait(harness.open_client().submit(stop={"information": 400})).outcome
        == "completed"
    )
    send_command(harness.open_client(), "shutdown")
    assert process.wait(TIMEOUT_SECONDS) == 0


@requires_posix
def test_full_disk_interrupts_run_with_output_off(harness, simulators):
    bench = harness.serve_over_tcp()
    file_size_limit_code = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))"
    )
    stream = harness.open_stream()
    process = harness.start_process(
        "run", "--json", program=build_patched_program(file_size_limit_code)
    )
    result = parse_strict_json(process.communicate(timeout=TIMEOUT_SECONDS)[0])
    assert (process.returncode, result["outcome"]) == (1, "interrupted")
    assert "disk may be full" in result["reason"]
    assert not bench.output_on
    stream.drain_messages()
    assert 0 < len(stream.get_messages("burst")) == harness.open_reader().count_bursts(1)
    assert_matches_truth(harness.run_measurement(resume=True).estimate)


def test_simulate_serves_a_bench_that_check_and_run_accept(harness, run_cli, simulators):
    harness.settings += ["visa.backend=py"]
    for role in ("generator", "counter"):
        harness.settings.append(f"{role}.resource=TCPIP0::127.0.0.1::{find_free_port()}::SOCKET")
    process = harness.start_process("simulate")
    assert any("Ready" in line for line in process.stdout)
    assert run_cli(*harness.build_arguments("check", "--fire"))[0] == 0
    assert_matches_truth(harness.run_measurement(SHORT_RUN).estimate)
    assert "cannot listen" in run_cli(*harness.build_arguments("simulate"))[2]
