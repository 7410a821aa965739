"""The commands' output and exit status, from `init` to the control of a running daemon."""

import csv
import subprocess

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth, get_warning_codes
from harness import SHORT_RUN, parse_strict_json

pytestmark = pytest.mark.usefixtures("simulators")


def test_init_never_overwrites_existing_file(run_cli, tmp_path):
    assert run_cli("init", "paper", "a.toml")[0] == 0
    original_content = (tmp_path / "a.toml").read_bytes()
    status, _, errors = run_cli("init", "sweep", "a.toml")
    assert status == 2
    assert "exists" in errors
    assert (tmp_path / "a.toml").read_bytes() == original_content
    assert "33220A-53131A" in run_cli("init", "nonsense", "b.toml")[2]


def test_python_template_measures_once_its_bench_class_exists(harness, run_cli, fake_bench_class):
    run_cli("init", "python", "own.toml")
    status, _, errors = run_cli("check", "own.toml")
    assert status != 0
    assert "my_bench.py" in errors
    (harness.directory / "my_bench.py").write_text("from fake_bench import FakeBench as MyBench")
    endpoint_options = (
        f"--set=daemon.status={harness.status_endpoint}",
        f"--set=daemon.control={harness.control_endpoint}",
    )
    result = run_cli(
        "run", "own.toml", *endpoint_options, "--set=stop.width_precision=5 %", "--json"
    )[1]
    assert_matches_truth(result["estimate"])


def test_run_show_runs_and_fit_of_export_report_same_result(harness, run_cli):
    fault_settings = "simulator.wander=0.42 mV", "simulator.missed_counts=0.003"
    status, result, _ = run_cli(*harness.build_arguments("run", *fault_settings, "--json"))
    assert status == 0
    assert "wander" in get_warning_codes(result)
    assert run_cli("show", 1, "--json")[1] == result
    assert run_cli("runs", "--json")[1] == [result]
    run_cli("export", 1, "--output", "run.csv")
    fit_result = run_cli("fit", "run.csv", "--json")[1]
    assert fit_result["estimate"] == pytest.approx(result["estimate"])
    # The run's total includes the check bursts of its test for heating, which are not fitted.
    with (harness.directory / "run.csv").open(encoding="utf-8", newline="") as file:
        check_rows = [row for row in csv.DictReader(file) if row["kind"] == "check"]
    check_pulse_count = sum(int(row["pulses"]) for row in check_rows)
    assert fit_result["pulses"] == result["pulses"] - check_pulse_count
    plain_estimate = run_cli("fit", "run.csv", "--plain", "--json")[1]["estimate"]
    assert plain_estimate["midpoint_error"] < fit_result["estimate"]["midpoint_error"] / 2


def test_text_result_has_units_and_replaces_control_characters(harness, run_cli):
    status, output, _ = run_cli(*harness.build_arguments("run", SHORT_RUN, "name=a\x1b[2Jb"))
    midpoint_line = next(line for line in output.splitlines() if "midpoint" in line)
    assert status == 0
    assert "±" in midpoint_line
    assert " mV" in midpoint_line
    assert " nA" in midpoint_line
    assert "a [2Jb" in output
    assert "a [2Jb" in run_cli("runs")[1]


@pytest.mark.parametrize(
    ("arguments", "expected_status", "expected_message"),
    [
        (["run", "lab.toml", "--set", "pulse.period=3 V"], 2, "pulse.period: wrong unit"),
        (["run", "absent.toml"], 2, "absent.toml"),
        (["run", "lab.toml", "--resume"], 2, "not an interrupted one"),
        (["run", "lab.toml", "--set", "generator.resource=GPIB"], 2, "GPIB"),
        (["run", "lab.toml", "--set", "daemon.data=lab.toml"], 2, "daemon.data"),
        (["show", "1", "--data", "nowhere"], 2, "no runs in nowhere"),
        (["status", "--control", "5571"], 2, "not an endpoint"),
        (["fit", "step.csv"], 1, "no estimate exists"),
    ],
)
def test_bad_input_reports_cause_and_exit_status(
    harness, run_cli, arguments, expected_status, expected_message
):
    (harness.directory / "step.csv").write_text("height,pulses,switches\n1,10,0\n2,10,10\n")
    actual_status, output, errors = run_cli(*arguments)
    assert (actual_status, output) == (expected_status, "")
    assert expected_message in errors


def test_failed_run_prints_its_result(harness, run_cli):
    status, result, _ = run_cli(*harness.build_arguments("run", "simulator.midpoint=1 V", "--json"))
    assert (status, result["outcome"], result["estimate"]) == (1, "failed", None)


def test_control_commands_drive_daemon_and_watch_prints_result(harness, run_cli):
    def run_control_command(*arguments):
        status, output, errors = run_cli(*arguments, "--control", harness.control_endpoint)
        assert status == 0, errors
        return output

    stream, daemon = harness.open_stream(), harness.start_thread("serve")
    stream.wait_for_message("state")
    watcher = harness.spawn_process("watch", "--status", harness.status_endpoint, "--json")
    assert (
        parse_strict_json(watcher.stdout.readline()).keys()
        == run_control_command("status", "--json").keys()
    )
    assert run_control_command("pause").startswith("paused")
    (harness.directory / "job.toml").write_text('name = "first"\n[stop]\ninformation = 300\n')
    assert "paused" in run_control_command("submit", "job.toml")
    assert "first" in run_control_command("queue")
    assert "cancelled" in run_control_command("cancel", 1)
    assert run_cli("submit", harness.config_path, "--control", harness.control_endpoint)[0] == 2
    run_control_command("resume")
    result = run_control_command("submit", "job.toml", "--set", "name=second", "--wait", "--json")
    assert result["name"] == "second"
    assert_matches_truth(result["estimate"])
    last_message = parse_strict_json(
        watcher.communicate(timeout=TIMEOUT_SECONDS)[0].splitlines()[-1]
    )
    assert watcher.returncode == 0
    assert result.items() <= last_message.items()
    assert "No run" in run_control_command("abort")
    run_control_command("shutdown")
    assert daemon.result(TIMEOUT_SECONDS)


def test_demo_shows_progress_and_writes_figure(harness):
    settings = [
        "simulator.speed=400",
        f"daemon.status={harness.status_endpoint}",
        f"daemon.control={harness.control_endpoint}",
    ]
    stream = harness.open_stream()
    process = harness.spawn_process(
        "demo",
        "--dashboard",
        *(f"--set={setting}" for setting in settings),
        stdin=subprocess.DEVNULL,
    )
    output, _ = process.communicate(timeout=TIMEOUT_SECONDS)
    assert process.returncode == 0
    assert "completed" in output
    assert_matches_truth(stream.wait_for_message("result")["estimate"])
    assert stream.get_messages("burst")
    assert stream.wait_for_message("state", shutting_down=True)["output_off"]
    assert "left | midpoint" in harness.read_stderr()
    assert "Dashboard: http://127.0.0.1:" in harness.read_stderr()
    figure_path = harness.read_stderr().partition("Figure: ")[2].splitlines()[0]
    assert (harness.directory / figure_path).read_bytes().startswith(b"\x89PNG")
