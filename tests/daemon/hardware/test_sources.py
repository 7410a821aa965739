"""Swept sources that round, lag or use other line endings, and those that are Python functions."""

import json
import math
import signal
import sys
from functools import partial
from itertools import pairwise

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth
from harness import build_template_config
from swept_sources import NO_LIMITS, NO_VISA, compute_true_midpoint, run_source_command

from jjswitch import DaemonError, InputError
from jjswitch.daemon.study import run_study

SOURCE_CODE = """
import threading
from pathlib import Path

CALL_LOG = Path(__file__).with_name("calls.txt")

def get_value():
    return float(CALL_LOG.read_text().split()[-1])

def set_value(value):
    with CALL_LOG.open("a") as file:
        print(value, file=file)

def set_and_read(value):
    set_value(value)
    return min(value + 0.001, 0.12)

def set_and_block(value):
    set_value(value)
    if value > 0.12 and not CALL_LOG.with_name("unblocked").exists():
        threading.Event().wait()

def raise_exit(value):
    raise SystemExit("no helium")

def return_text(value):
    return "done"
"""


@pytest.fixture(autouse=True)
def sweep_template(harness, simulators):
    harness.use_template("sweep")
    (harness.directory / "supply.py").write_text(SOURCE_CODE, "utf-8")


def use_python_source(harness, function):
    harness.settings += [*NO_VISA, f"sweep.python=supply.py:{function}"]


@pytest.fixture
def set_position(harness, run_cli):
    """A function that stores the source's position, and returns the exit status and error text."""
    return partial(run_source_command, harness, run_cli, "source")


def read_sent_values(harness):
    return [float(line) for line in (harness.directory / "calls.txt").read_text().split()]


def assert_point_matches_truth(point, source_value):
    assert_matches_truth(point.estimate, compute_true_midpoint(source_value))


def test_readings_of_rounding_source_are_stored(harness):
    bench = harness.serve_over_tcp("simulator.source_resolution=0.001", "sweep.max_step=10 mV")
    result = harness.run_measurement("sweep.values=[0.05, 0.06]")
    assert list(bench.source.history) == [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]
    assert "sweep.tolerance" in harness.run_measurement("sweep.values=[0.0604]").reason

    result = harness.run_measurement(
        "sweep.values=[0.0604, 0.0608]", "sweep.tolerance=0.5 mV", "sweep.name=gate"
    )
    assert [
        (point.at, point.read) for point in harness.open_reader().read_result(result.run).points
    ] == [
        ({"gate": 0.0604}, {"gate": 0.06}),
        ({"gate": 0.0608}, {"gate": 0.061}),
    ]


def test_run_waits_for_lagging_source(harness):
    harness.serve_over_tcp("simulator.source_lag=30 ms", "sweep.max_step=1", "sweep.tolerance=1 mV")
    result = harness.run_measurement("sweep.values=[0.25, 0.1]", "sweep.arrival_time=1 min")
    assert result.outcome == "completed"
    assert not result.warnings
    for point in result.points:
        assert_point_matches_truth(point, point.value)
        assert point.read["source"] == pytest.approx(point.value, abs=0.001)


def test_study_includes_source_lag_in_run_time(harness):
    harness.settings += ["sweep.values=[0.05, 0.1]", "sweep.tolerance=0.5 mV"]
    lag_settings = "simulator.source_lag=1 min", "sweep.arrival_time=1 h"
    run_time = harness.run_measurement(*lag_settings).instrument_time
    assert run_time == pytest.approx(2 * 1.2 * 60 * math.log(100), rel=0.08)
    study = run_study(harness.load_config(*lag_settings), 1, progress=False, compare=False)
    assert study.methods[0].time == pytest.approx(run_time, rel=0.02)


def test_arrival_timeout_fails_run_and_preserves_data(harness):
    bench = harness.serve_over_tcp("simulator.source_lag=1e6 s", "sweep.arrival_time=0.2 s")
    bench.source.value = 0.02
    result = harness.run_measurement("sweep.values=[0.02, 0.04, 0.06]")
    assert result.outcome == "failed"
    assert "it reads 0.0200" in result.reason
    assert_point_matches_truth(result.points[0], 0.02)
    assert not bench.output_on
    assert result.points[1].pulses == 0
    assert result.points[1].read["source"] == pytest.approx(0.02, abs=1e-4)


def test_pause_and_abort_work_while_source_lags(harness):
    bench = harness.serve_over_tcp("simulator.source_lag=1e6 s", "sweep.arrival_time=1 h")
    stream, client = harness.open_stream(), harness.open_client()
    result_future = harness.start_thread("run", "sweep.values=[0, 0.04]")
    stream.wait_for_message("state", lambda state: "to 0.04; it reads" in state["detail"])
    client.pause()
    stream.wait_for_message("state", state="paused")
    assert not bench.output_on
    client.resume()
    stream.wait_for_message("state", lambda state: "it reads" in state["detail"])
    client.abort()
    assert [point.outcome for point in result_future.result(TIMEOUT_SECONDS).points] == [
        "completed",
        "aborted",
    ]


@pytest.mark.parametrize("over_tcp", [False, True])
def test_a_source_may_end_its_lines_with_cr(harness, over_tcp):
    harness.settings += [
        f'sweep.connection.{direction}_termination="\\r"' for direction in ("read", "write")
    ]
    if over_tcp:
        harness.serve_over_tcp()
    assert_point_matches_truth(harness.run_measurement("sweep.values=[0.2]").points[0], 0.2)


def test_messages_to_source_respect_min_gap(harness, simulators):
    def record_command_times(bench):
        def execute(command, execute=bench.source.execute):
            command_times.append(bench.clock.now())
            return execute(command)

        bench.source.execute = execute

    command_times, simulators.prepare = [], record_command_times
    assert (
        harness.run_measurement("sweep.values=[0.1]", "sweep.connection.min_gap=50 ms").outcome
        == "completed"
    )
    assert min(after - before for before, after in pairwise(command_times)) == pytest.approx(0.05)


def test_python_source_is_ramped_from_stored_position(harness, set_position):
    use_python_source(harness, "set_value")
    assert set_position("50 mV") == (0, "")
    result = harness.run_measurement("sweep.values=[0.1, 0.3]")
    for point in result.points:
        assert_point_matches_truth(point, point.value)
    assert read_sent_values(harness) == [0.1, 0.15, 0.2, 0.25, 0.3]
    harness.run_measurement("sweep.values=[0]")
    assert read_sent_values(harness)[-1] == 0
    assert (
        max(abs(after - before) for before, after in pairwise(read_sent_values(harness))) < 0.05001
    )

    (harness.data_directory / "python-sources.json").write_text(
        json.dumps({f"{harness.directory}/supply.py:set_value": 3})
    )
    with pytest.raises(DaemonError, match="last set to 3, outside its limits"):
        harness.run_measurement("sweep.values=[0]")


def test_position_is_stored_by_resolved_file_path(harness, set_position):
    use_python_source(harness, "set_value")
    set_position(0)
    harness.run_measurement("sweep.values=[0.2]", "sweep.python=./supply.py:set_value")
    harness.run_measurement("sweep.values=[0]")
    assert read_sent_values(harness) == [0.05, 0.1, 0.15, 0.2, 0.15, 0.1, 0.05, 0]

    other_directory = harness.directory / "other"
    other_directory.mkdir()
    for path in (harness.directory / "supply.py", harness.config_path):
        (other_directory / path.name).write_text(path.read_text("utf-8"), "utf-8")
    harness.config_path = other_directory / harness.config_path.name
    with pytest.raises(DaemonError, match="jjswitch source CONFIG --at"):
        harness.run_measurement("sweep.values=[0.2]", f"daemon.data={harness.data_directory}")


def test_readable_python_source_is_ramped_from_its_reading(harness, run_cli):
    use_python_source(harness, "set_value")
    (harness.directory / "calls.txt").write_text("-0.1\n")
    harness.settings += ["sweep.read_python=supply.py:get_value", "sweep.values=[0.1]"]
    # With this target, `check` skips its forecast of the run time.
    harness.settings += ["stop.information=none", "stop.midpoint_precision=1 mV"]
    assert run_cli(*harness.build_arguments("check", "--json"))[1]["source_value"] == -0.1
    assert harness.run_measurement().points[0].read == {"source": 0.1}
    assert read_sent_values(harness) == [-0.1, -0.05, 0, 0.05, 0.1]


def test_python_source_without_limits_receives_no_intermediate_steps(harness):
    use_python_source(harness, "set_value")
    harness.settings += NO_LIMITS
    harness.run_measurement("sweep.values=[3, -7]")
    harness.run_measurement("sweep.values=[1]")
    assert read_sent_values(harness) == [3, -7, 1]


def test_return_value_of_python_source_is_stored_and_validated(harness, set_position):
    use_python_source(harness, "set_and_read")
    set_position(0.05)
    result = harness.run_measurement("sweep.values=[0.1, 0.14]")
    assert result.points[0].read == {"source": 0.101}
    assert result.points[0].estimate
    assert result.outcome == "failed"
    assert "it reads 0.12" in result.reason


@pytest.mark.parametrize(
    ("function", "expected_reason"),
    [
        ("raise_exit", "no helium"),
        ("return_text", "'done', which is not"),
        ("set_and_block", "arrival_time"),
    ],
)
def test_failing_python_source_fails_run_with_reason(
    harness, simulators, set_position, function, expected_reason
):
    use_python_source(harness, function)
    set_position(0.15)
    result = harness.run_measurement("sweep.values=[0.2]", "sweep.arrival_time=0.2 s")
    assert result.outcome == "failed"
    assert expected_reason in result.reason
    assert result.pulses == 0
    assert not simulators[-1].output_on


def test_abort_does_not_wait_for_python_source(harness, simulators, set_position):
    use_python_source(harness, "set_and_block")
    set_position(0.05)
    stream, result_future = (
        harness.open_stream(),
        harness.start_thread("run", "sweep.values=[0.1, 0.15]"),
    )
    stream.wait_for_message("state", lambda state: "ramping" in state["detail"], point=1)
    harness.open_client().abort()
    assert result_future.result(TIMEOUT_SECONDS).outcome == "aborted"
    assert not simulators[-1].output_on


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_does_not_wait_for_python_source_and_resume_continues_ramp(harness, set_position):
    use_python_source(harness, "set_and_block")
    set_position(0.05)
    bench, stream = harness.serve_over_tcp("sweep.values=[0.1, 0.3]"), harness.open_stream()
    process = harness.start_process("run")
    stream.wait_for_message(
        "state",
        lambda _: (
            (harness.directory / "calls.txt").exists() and read_sent_values(harness)[-1:] > [0.1]
        ),
    )
    assert bench.output_on
    process.send_signal(signal.SIGINT)
    assert process.wait(TIMEOUT_SECONDS) == 130
    assert not bench.output_on

    (harness.directory / "unblocked").touch()
    assert harness.run_measurement(resume=True).outcome == "completed"
    assert read_sent_values(harness) == [0.1, 0.15, 0.15, 0.2, 0.25, 0.3]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["sweep.set_command=CURR"], "{value} once"),
        (["sweep.set_command=CURR {value:.2f}"], "{value} once"),
        (["sweep.set_command=CURR {value};VOLT {value}"], "{value} once"),
        (["sweep.maximum=-2", "sweep.values=[-2]"], "below sweep.maximum"),
        (["sweep.python=supply.py:set_value"], "either sweep.python or sweep.resource"),
        (["sweep.read_python=supply.py:get_value"], "requires sweep.python"),
        (["sweep.connection.baud=9600"], "baud_rate"),
        (["sweep.outer.python=a.py:b", "sweep.outer.maximum=1", "sweep.outer.values=[2]"], "above"),
    ],
)
def test_invalid_source_settings_are_refused(settings, message):
    with pytest.raises(InputError) as raised:
        build_template_config("sweep", *settings)
    assert message in str(raised.value)
