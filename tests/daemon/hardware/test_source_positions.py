"""A source's position is known across pauses, jobs and restarts, or the source is not moved.

A source sets a swept quantity, and its position is the value that it outputs. For a source without
read-back, the position comes from the state file or from the command `jjswitch source --at`.
"""

import csv
import io
import json
import sys
import threading
import time
from functools import partial
from itertools import pairwise

import pytest
from assertions import TIMEOUT_SECONDS, get_warning_codes
from harness import send_command
from swept_sources import NO_LIMITS, NO_VISA, run_source_command

from jjswitch import DaemonError, load

READABLE = "sweep.read_python=dac:get_value"
OUTER_AXIS_TOML = """
[sweep.outer]
name = "flux"
values = [0, 0.1]
resource = "TCPIP0::127.0.0.1::5028::SOCKET"
set_command = "CURR {value}"
read_command = "CURR?"
minimum = -1
maximum = 1
max_step = 0.1
step_time = 0
"""


@pytest.fixture(autouse=True)
def sweep_template(harness, simulators):
    harness.use_template("sweep")
    harness.settings += ["sweep.name=gate", "stop.information=100"]


class FakeDac:
    """A Python source. The config imports an instance as the module `dac`."""

    def __init__(self):
        self.value = 0.0
        self.steps = []
        """The (previous value, new value, time) of each call to `set_value`."""
        self.on_set = lambda value: None
        """Called after each step. `set_value` returns its result."""
        self.to_reading = lambda value: value
        """Maps the true value to the result of `get_value`."""

    def set_value(self, value):
        self.steps.append((self.value, value, time.perf_counter()))
        self.value = value
        return self.on_set(value)

    def get_value(self):
        return self.to_reading(self.value)

    @property
    def sent_values(self):
        return [value for _, value, _ in self.steps]

    @property
    def largest_step(self):
        return round(max(abs(value - previous) for previous, value, _ in self.steps), 9)


@pytest.fixture
def dac(harness, monkeypatch):
    dac = FakeDac()
    monkeypatch.setitem(sys.modules, "dac", dac)
    harness.settings += [*NO_VISA, "sweep.python=dac:set_value"]
    return dac


@pytest.fixture
def set_position(harness, run_cli):
    """A function that stores the gate's position, and returns the exit status and error text."""
    return partial(run_source_command, harness, run_cli, "gate")


def get_state_file_path(harness):
    return harness.data_directory / "python-sources.json"


def write_old_state_file(harness, value):
    """Write the state file in the format of release 0.2, which holds only the last value sent."""
    harness.data_directory.mkdir(exist_ok=True)
    get_state_file_path(harness).write_text(json.dumps({"dac:set_value": value}))


def start_daemon(harness, *settings):
    stream, client = harness.open_stream(), harness.open_client()
    result_future = harness.start_thread("serve", *settings)
    stream.wait_for_message("state")
    return stream, client, result_future


def block_at_value(dac, value):
    """Block the first call with `value`. Return events for its start, and for releasing it."""
    has_started, may_return = threading.Event(), threading.Event()

    def block_call(sent_value):
        if sent_value == value and not has_started.is_set():
            has_started.set()
            may_return.wait(TIMEOUT_SECONDS)

    dac.on_set = block_call
    return has_started, may_return


def test_source_with_unknown_position_is_not_moved(harness, dac, set_position):
    dac.value = 0.3
    with pytest.raises(DaemonError, match='jjswitch source CONFIG --at "gate=VALUE"'):
        harness.run_measurement("sweep.values=[0.2]")
    assert not dac.steps
    assert set_position("300 mV") == (0, "")
    assert harness.run_measurement("sweep.values=[0.2]").run == 1
    assert dac.sent_values == [0.25, 0.2]


def test_source_with_stored_position_outside_limits_is_not_moved(harness, dac, set_position):
    assert set_position(5)[0] == 0
    with pytest.raises(DaemonError, match="last set to 5, outside its limits"):
        harness.run_measurement("sweep.values=[0.2]")
    assert not dac.steps


def test_resume_respects_max_step_after_state_file_is_deleted(harness, dac, set_position):
    write_old_state_file(harness, 0)
    has_started, may_return = block_at_value(dac, 0.8)
    result_future = harness.start_thread("run", "sweep.values=[0, 0.8]")
    assert has_started.wait(TIMEOUT_SECONDS)
    send_command(harness.open_client(), "shutdown")
    assert result_future.result(TIMEOUT_SECONDS).outcome == "interrupted"
    may_return.set()
    dac.value = 0.0
    get_state_file_path(harness).unlink()
    with pytest.raises(DaemonError, match="its position is unknown"):
        harness.run_measurement(resume=True)
    set_position(0)
    assert harness.run_measurement(resume=True).outcome == "completed"
    assert (dac.value, dac.largest_step) == (0.8, 0.05)


@pytest.mark.parametrize("is_position_set_during_call", [False, True])
def test_manual_move_during_slow_call_makes_position_unknown(
    harness, dac, set_position, is_position_set_during_call
):
    write_old_state_file(harness, 0.5)
    dac.value, (has_started, may_return) = 0.5, block_at_value(dac, 0.6)
    stream, client, _ = start_daemon(harness)
    client.submit(sweep={"values": [0.8]})
    assert has_started.wait(TIMEOUT_SECONDS)
    client.abort()
    stream.wait_for_message("result")
    if is_position_set_during_call:
        exit_status, errors = set_position(0)
        assert exit_status == 2
        assert "Shut the daemon down" in errors
    dac.value = 0.0
    get_state_file_path(harness).unlink()
    if is_position_set_during_call:
        set_position(0.3)
    may_return.set()
    result = client.wait(client.submit(sweep={"values": [0]}), TIMEOUT_SECONDS)
    assert dac.largest_step == 0.05
    assert "its position is unknown" in result.reason

    assert set_position(0)[0] == 0
    client.resume()
    assert (
        client.wait(client.submit(sweep={"values": [0.1]}), TIMEOUT_SECONDS).outcome == "completed"
    )
    assert dac.sent_values == [0.5, 0.55, 0.6, 0.05, 0.1]


def test_value_from_old_state_file_is_sent_again_before_stepping(harness, dac):
    write_old_state_file(harness, 0.2)
    dac.value = 0.15
    harness.run_measurement("sweep.values=[0.3]")
    assert dac.sent_values == [0.2, 0.25, 0.3]


def test_a_value_is_on_disk_before_it_is_sent(harness, dac, set_position):
    stored_steps = []
    dac.on_set = lambda value: stored_steps.append(
        json.loads(get_state_file_path(harness).read_text())["sources"]["dac:set_value"]
    )
    set_position(0)
    harness.run_measurement("sweep.values=[0.1]")
    assert stored_steps == [[0.05, 0, None], [0.1, 0.05, None]]


def test_failed_large_step_is_not_repeated_with_smaller_max_step(harness, dac, set_position):
    set_position(0)
    dac.on_set = lambda value: 1 / 0
    assert harness.run_measurement("sweep.values=[0.8]", "sweep.max_step=1").outcome == "failed"
    with pytest.raises(DaemonError, match="its position is unknown"):
        harness.run_measurement("sweep.values=[0.8]")


def test_returned_reading_outside_tolerance_makes_position_unknown(harness, dac, set_position):
    set_position(0.5)
    dac.on_set = lambda value: 0.0
    assert (
        "it reads 0." in harness.run_measurement("sweep.values=[0.6]", "sweep.step_time=0").reason
    )
    with pytest.raises(DaemonError, match="its position is unknown"):
        harness.run_measurement("sweep.values=[0.6]")


@pytest.mark.parametrize(
    "corrupt_text", ["", "[1]", '{"dac:set_value": NaN}', '{"dac:set_value": "x"}']
)
def test_corrupt_state_file_blocks_only_source_without_read_back(harness, dac, corrupt_text):
    write_old_state_file(harness, 0)
    get_state_file_path(harness).write_text(corrupt_text)
    with pytest.raises(DaemonError, match="its position is unknown"):
        harness.run_measurement("sweep.values=[0.05]")
    assert (
        harness.run_measurement("sweep.values=[0.05]", READABLE, "stop.max_pulses=1").points[0].read
    )


@pytest.mark.parametrize(
    ("argument", "settings", "expected_message"),
    [
        ("0.1", (), 'expected "gate=VALUE"'),
        ("gate=nan", (), "expected a number"),
        ("gate=1 A", (), "wrong unit"),
        ("gate=0.1", (READABLE,), "can be read"),
        ("gate=0.1", ("sweep=none",), "no source"),
    ],
)
def test_invalid_position_argument_is_refused(
    harness, dac, run_cli, argument, settings, expected_message
):
    exit_status, _, errors = run_cli(
        *harness.build_arguments("source", *settings, f"--at={argument}")
    )
    assert exit_status == 2
    assert expected_message in errors
    assert not get_state_file_path(harness).exists()


@pytest.mark.parametrize(
    ("reading", "settings", "expected_message"),
    [
        (0, (), "does not follow"),
        (0, ("sweep.minimum=-100", "sweep.maximum=100"), "does not follow"),
        (50, ("sweep.maximum=5",), "outside the limits"),
        (-50, ("sweep.minimum=0",), "outside the limits"),
        (float("nan"), (), "returned nan, which is not a reading"),
    ],
)
def test_reading_is_validated_without_max_step(harness, dac, reading, settings, expected_message):
    dac.to_reading = lambda value: reading
    result = harness.run_measurement(*NO_LIMITS, READABLE, "sweep.values=[1, 2, 3]", *settings)
    assert result.outcome == "failed"
    assert expected_message in result.reason
    assert result.pulses == 0


def test_default_tolerance_without_max_step_depends_on_job_values(harness, dac):
    dac.to_reading = lambda value: value + 0.01
    _, client, _ = start_daemon(harness, *NO_LIMITS, READABLE, "sweep.values=[0.001, 2]")
    results = [
        client.wait(client.submit(sweep={"values": values}), TIMEOUT_SECONDS)
        for values in ([1, 2], [1, 1.01])
    ]
    assert [result.outcome for result in results] == ["completed", "failed"]


def test_step_time_is_respected_across_pauses_jobs_and_restarts(harness, fake_bench_class, dac):
    harness.settings += [READABLE, "sweep.step_time=0.5 s"]
    step_semaphore = threading.Semaphore(0)
    dac.on_set = lambda value: step_semaphore.release()
    stream, client, result_future = start_daemon(harness)
    client.submit(sweep={"values": [1]})
    client.submit(sweep={"values": [1]})
    assert step_semaphore.acquire(timeout=TIMEOUT_SECONDS)
    send_command(client, "pause")
    stream.wait_for_message("state", state="paused")
    client.resume()
    for command in ("abort", "shutdown"):
        assert step_semaphore.acquire(timeout=TIMEOUT_SECONDS)
        send_command(client, command)
    result_future.result(TIMEOUT_SECONDS)
    harness.start_thread("run", resume=True)
    assert step_semaphore.acquire(timeout=TIMEOUT_SECONDS)
    assert min(after[2] - before[2] for before, after in pairwise(dac.steps)) > 0.499


def test_a_slow_source_is_stepped_from_its_latest_reading(harness, dac):
    _, client, _ = start_daemon(harness, READABLE, "sweep.max_step=0.1", "sweep.arrival_time=1 min")
    client.wait(client.submit(sweep={"values": [0.1]}), TIMEOUT_SECONDS)
    dac.value = 0.076
    client.wait(client.submit(sweep={"values": [0.2]}), TIMEOUT_SECONDS)
    assert dac.value == 0.2
    assert dac.largest_step <= 0.1


def test_nothing_is_fired_after_pause_until_source_returns_to_setpoint(
    harness, fake_bench_class, dac
):
    values_at_fire, has_fired = [], threading.Event()
    fake_bench_class.fault_hooks["fire"] = lambda bench: (
        values_at_fire.append(dac.value),
        has_fired.set(),
    )
    stream, client = harness.open_stream(), harness.open_client()
    harness.start_thread("run", READABLE, "sweep.values=[0.1]", "stop.information=1e9")
    assert has_fired.wait(TIMEOUT_SECONDS)
    client.pause()
    stream.wait_for_message("state", state="paused")
    dac.value = 0.0
    has_fired.clear()
    client.resume()
    assert has_fired.wait(TIMEOUT_SECONDS)
    assert set(values_at_fire) == {0.1}


@pytest.fixture
def run_job_after_map(harness):
    """Measure a map of gate and flux. Return a function that runs a job with a given sweep."""
    harness.config_path.write_text(
        harness.config_path.read_text("utf-8") + OUTER_AXIS_TOML, "utf-8"
    )
    _, client, _ = start_daemon(harness)
    client.wait(client.submit(sweep={"values": [0.05]}), TIMEOUT_SECONDS)
    return lambda sweep: client.wait(client.submit(sweep=sweep), TIMEOUT_SECONDS)


def test_run_reports_readings_of_unswept_sources(harness, run_job_after_map, run_cli):
    stream = harness.open_stream()
    stream.wait_for_message("state")
    single_result = run_job_after_map(None)
    row_result = run_job_after_map({"values": [0], "outer": None})
    assert (single_result.at, single_result.read) == ({}, {"flux": 0.1, "gate": 0.05})
    assert stream.wait_for_message("result", run=single_result.run)["read"] == single_result.read
    assert (
        stream.wait_for_message("point")["read"]
        == row_result.points[0].read
        == {"flux": 0.1, "gate": 0}
    )
    for run in (single_result.run, row_result.run):
        assert "flux = 0.1" in run_cli("show", run)[1]
        for export_format in ("csv", "points"):
            table = csv.DictReader(
                io.StringIO(run_cli("export", run, "--format", export_format)[1])
            )
            assert {line["read_flux"] for line in table} == {"0.1"}
        assert load(run, harness.data_directory).to_dataframe()["read_flux"].tolist() == [0.1]


def test_aborted_run_reports_reading_of_unswept_source(harness, simulators):
    simulators.prepare = lambda bench: setattr(bench.source, "value", 0.25)
    stream, client, _ = start_daemon(harness, "simulator.speed=50")
    job = client.submit(sweep=None, stop={"information": 1e9})
    stream.wait_for_message("state", lambda state: state["estimate"])
    assert harness.open_reader().read_result(1).read == {
        "gate": 0.25
    }  # This is what a kill would leave.
    client.abort()
    assert client.wait(job, TIMEOUT_SECONDS).read == {"gate": 0.25}


def test_unresponsive_unswept_source_causes_only_a_warning(run_job_after_map, simulators):
    simulators[-1].source.dead = True
    result = run_job_after_map(None)
    assert (result.outcome, result.read, get_warning_codes(result)) == (
        "completed",
        {"flux": 0.1},
        ["unread"],
    )


def test_job_can_sweep_pulse_width_instead_of_either_source(run_job_after_map, simulators):
    width_axis = {"parameter": "pulse.width", "values": ["50 us", "200 us"]}
    inner_result = run_job_after_map(width_axis | {"outer": None})
    assert [point.pulse.width for point in inner_result.points] == [5e-5, 2e-4]
    assert inner_result.points[1].read == {"flux": 0.1, "gate": 0.05}
    outer_result = run_job_after_map({"values": [0.1], "outer": width_axis})
    assert [point.at for point in outer_result.points] == [
        {"pulse.width": width, "gate": 0.1} for width in (5e-5, 2e-4)
    ]
    assert simulators[-1].outer_source.history == [0.1]


def test_job_that_sweeps_pulse_width_resumes_with_daemon_config(harness, simulators):
    simulators.prepare = lambda bench: setattr(bench.source, "value", 0.25)
    stream, client, result_future = start_daemon(harness, "simulator.speed=50")
    client.submit(sweep={"parameter": "pulse.width", "values": [5e-5, 1e-4, 2e-4]})
    stream.wait_for_message("point")
    send_command(client, "shutdown")
    result_future.result(TIMEOUT_SECONDS)
    result = harness.run_measurement(resume=True)
    assert [point.read for point in result.points] == [{"gate": 0.25}] * 3
    assert not result.warnings
