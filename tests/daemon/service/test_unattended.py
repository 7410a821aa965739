"""Unattended operation: notifications, store locks, log rotation, and errors in the config."""

import json
import logging
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from types import SimpleNamespace

import pytest
import wakepy
from assertions import TIMEOUT_SECONDS, assert_matches_truth
from fake_bench import raise_cable_error
from harness import SHORT_RUN, build_patched_program, build_template_config

from jjswitch import DaemonError, InputError
from jjswitch.daemon.config import apply_job, load_config
from jjswitch.daemon.service import logs, notify
from jjswitch.records.store import Reader, Store, writer

SHORT_STOP = {"information": 400}


@pytest.fixture
def event_receiver(harness):
    """A function that returns the next event of the notify command, which arrives on a socket."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIMEOUT_SECONDS)
        code = (
            "import socket, sys; "
            f"socket.create_connection({server.getsockname()}).sendall(sys.stdin.buffer.read())"
        )
        harness.settings.append(f"daemon.notify={json.dumps([sys.executable, '-S', '-c', code])}")

        def receive_event():
            with server.accept()[0] as connection, connection.makefile("rb") as file:
                return json.load(file)

        yield receive_event


def test_dead_amplifier_fails_one_job_then_pauses_queue_and_notifies(
    harness, simulators, event_receiver, caplog
):
    stream = harness.open_stream()
    harness.start_thread("serve", "simulator.missed_counts=1")
    stream.wait_for_message("state")
    client = harness.open_client()
    client.pause()
    for _ in range(10):
        client.submit(name="$(touch x); `b`", stop=SHORT_STOP)
    client.resume()
    paused_state = stream.wait_for_message(
        "state", lambda state: "never" in state["detail"], state="paused"
    )
    assert (paused_state["queued"], paused_state["last_run"]) == (9, 1)
    events = {event["event"]: event for event in (event_receiver(), event_receiver())}
    assert events["run_ended"]["result"]["name"] == "$(touch x); `b`"
    for event in events.values():
        assert "never or seldom switches" in event["text"]
    assert events.keys() == {"run_ended", "paused"}
    assert not (harness.directory / "x").exists()
    error_log = "\n".join(
        record.message for record in caplog.records if record.levelno == logging.ERROR
    )
    assert "Run 1 failed" in error_log


def test_sweep_fails_after_more_than_max_dead_points_in_sequence(harness, simulators):
    harness.use_template("sweep")
    harness.settings += ["sweep.values=[0, 1, 1, 1, 0]", "simulator.jump_at=[1]"]
    failed_result = harness.run_measurement("simulator.jump_size=1 V", "sweep.max_dead_points=2")
    assert failed_result.outcome == "failed"
    assert "3 points in a row" in failed_result.reason
    assert harness.run_measurement(resume=True, resumed_run=1).points[4].outcome == "completed"
    assert (
        harness.run_measurement("simulator.jump_size=1 V", "sweep.max_dead_points=3").outcome
        == "completed"
    )


def test_output_alarm_is_sent_to_notify_command(harness, fake_bench_class, event_receiver):
    fake_bench_class.fault_hooks["off"] = lambda bench: bench.is_on and raise_cable_error(bench)
    harness.run_measurement(SHORT_RUN)
    events = {event["event"]: event["text"] for event in (event_receiver(), event_receiver())}
    assert "MAY STILL BE ON" in events["output_on"]
    assert "output_on" in events["run_ended"]


@pytest.mark.parametrize(
    ("command", "expected_message"),
    [
        ([sys.executable, "-S", "-c", "raise SystemExit('no mail')"], "status 1. no mail"),
        ([sys.executable, "-S", "-c", "import time; time.sleep(99)"], "did not return"),
    ],
)
def test_failure_or_timeout_of_notify_command_is_logged(
    tmp_path, caplog, monkeypatch, command, expected_message
):
    if "not return" in expected_message:
        monkeypatch.setattr(notify, "_TIMEOUT_SECONDS", 0.05)
    notifier = notify.Notifier(command, tmp_path)
    notifier.send_event("paused", "why")
    notifier._calls[0].join(TIMEOUT_SECONDS)
    assert expected_message in caplog.text


def test_restart_after_kill_notifies_and_result_records_interruption(
    harness, fake_bench_class, event_receiver, run_cli
):
    kill_code = (
        "fake_bench.FakeBench.fault_hooks['fire'] = "
        "lambda bench: len(bench.bursts) < 4 or os._exit(9)"
    )
    process = harness.start_process(
        "run", SHORT_RUN, program=build_patched_program(f"import os, fake_bench\n{kill_code}")
    )
    assert process.wait(TIMEOUT_SECONDS) == 9
    harness.start_thread("serve")
    pause_event = event_receiver()
    assert pause_event["event"] == "paused"
    assert "run 1 was interrupted" in pause_event["text"]
    harness.open_client().resume()
    end_event = event_receiver()
    (interruption,) = end_event["result"]["breaks"]
    assert interruption["reason"] == "interrupted (the daemon stopped without warning)"
    assert pause_event["time"] < interruption["resumed"] < end_event["time"]
    assert interruption["reason"] in end_event["text"]


def test_jobs_queued_before_restart_fire_nothing_until_resume(
    harness, fake_bench_class, event_receiver
):
    with Store(harness.data_directory) as store:
        job = store.add_job("old", "", {"stop": SHORT_STOP})
    harness.start_thread("serve")
    pause_event, client = event_receiver(), harness.open_client()
    assert pause_event["event"] == "paused"
    assert "jobs from before" in pause_event["text"]
    assert client.queue() == [job]
    assert not fake_bench_class.instances[0].bursts
    client.resume()
    assert (
        client.wait(job, TIMEOUT_SECONDS).outcome
        == event_receiver()["result"]["outcome"]
        == "completed"
    )


@pytest.mark.parametrize("program_name", ["tell.bat", "./tell.bat", "../lab/tell.bat"])
def test_windows_notify_command_is_found_in_config_directory_and_isolated(
    tmp_path, monkeypatch, program_name
):
    script, popen_calls = tmp_path / "lab" / "tell.bat", []
    script.parent.mkdir()
    script.touch(0o755)

    def record_popen(command, **options):
        popen_calls.append((command, options.get("creationflags")))
        return SimpleNamespace(wait=lambda timeout: 0)

    monkeypatch.setattr(notify, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(subprocess, "Popen", record_popen)
    with closing(notify.Notifier([program_name, "now"], script.parent)) as notifier:
        notifier.send_event("paused", "why")
    new_process_group, no_window = 0x00000200, 0x08000000
    assert popen_calls == [([str(script), "now"], new_process_group | no_window)]


def test_run_ends_while_notify_command_hangs(harness, fake_bench_class):
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket; socket.create_connection({server.getsockname()}).recv(1)"
        result = harness.run_measurement(
            SHORT_RUN, f"daemon.notify={json.dumps([sys.executable, '-S', '-c', code])}"
        )
        server.settimeout(TIMEOUT_SECONDS)
        server.accept()[0].close()  # The command cannot return before this.
    assert result.outcome == "completed"
    with pytest.raises(InputError, match="a job cannot set daemon"):
        apply_job(harness.load_config(), {"daemon": {"notify": ["x"]}})


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="needs POSIX users")
def test_read_only_user_sees_active_run_as_running(harness, fake_bench_class, tmp_path_factory):
    data_directory = harness.enter_context(tempfile.TemporaryDirectory())
    os.chmod(data_directory, 0o755)
    stream = harness.open_stream()
    harness.start_thread("run", "stop.information=1e9", f"daemon.data={data_directory}")
    stream.wait_for_message("burst")
    harness.open_client().pause()
    os.chmod(os.path.join(data_directory, "daemon.lock"), 0o444)
    # A first call imports everything, as the other user may be unable to read the checkout.
    drop_privileges_code = """
import contextlib, io, os, sys
from jjswitch.cli import main
with contextlib.redirect_stdout(io.StringIO()):
    main(sys.argv[1:])
os.getuid() or os.setuid(65534)
"""
    process = harness.spawn_process(
        "show",
        "1",
        "--json",
        f"--data={data_directory}",
        program=build_patched_program(drop_privileges_code),
    )
    assert json.loads(process.communicate(timeout=TIMEOUT_SECONDS)[0])["outcome"] == "running"


def test_database_file_is_complete_without_its_log_between_runs(
    harness, fake_bench_class, tmp_path_factory
):
    stream, copy_directory = harness.open_stream(), tmp_path_factory.mktemp("copy")
    harness.start_thread("serve")
    stream.wait_for_message("state")
    client = harness.open_client()
    result = client.wait(client.submit(stop=SHORT_STOP), TIMEOUT_SECONDS)
    client.pause()
    client.submit(name="waiting")
    shutil.copy(harness.data_directory / "jjswitch.sqlite", copy_directory)
    with Reader(copy_directory) as reader:
        assert reader.read_result(1) == result
        assert reader.read_queue()[0].name == "waiting"


@pytest.mark.parametrize("times_out", [False, True])
def test_run_waits_for_write_lock_of_other_connection(
    harness, fake_bench_class, monkeypatch, times_out
):
    class ReleaseLockOnWarning(logging.Handler):
        def emit(self, record):
            if "holds its write lock" in record.getMessage() and not times_out:
                other_connection.rollback()

    def lock_store(message):
        if message.topic == "burst" and message.number == 2:
            other_connection.execute("BEGIN IMMEDIATE")

    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_SECONDS", 0.02)
    monkeypatch.setattr(writer, "_WRITE_TIMEOUT_SECONDS", 0.1 if times_out else TIMEOUT_SECONDS)
    harness.run_measurement(SHORT_RUN)
    with closing(
        sqlite3.connect(harness.data_directory / "jjswitch.sqlite", check_same_thread=False)
    ) as other_connection:
        result = harness.run_measurement(
            SHORT_RUN, on_message=lock_store, console=ReleaseLockOnWarning()
        )
    if times_out:
        assert "write lock" in result.reason
        assert "full" not in result.reason
    else:
        assert result.outcome == "completed"
        assert_matches_truth(result.estimate)


def test_job_rejected_under_write_lock_is_never_queued(harness, fake_bench_class, monkeypatch):
    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_SECONDS", 0.02)
    monkeypatch.setattr("jjswitch.daemon.service.request_handlers._LOCK_TIMEOUT_SECONDS", 0.1)
    harness.start_thread("serve")
    harness.open_stream().wait_for_message("state")
    client = harness.open_client()
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as other_connection:
        other_connection.execute("BEGIN IMMEDIATE")
        with pytest.raises(DaemonError, match="holds its write lock"):
            client.submit(stop=SHORT_STOP)
    assert client.submit(stop=SHORT_STOP).job == 1


@pytest.mark.parametrize("command", ["run", "serve"])
def test_abort_raises_if_write_lock_prevents_storing_it(
    harness, fake_bench_class, monkeypatch, command
):
    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_SECONDS", 0.02)
    stream = harness.open_stream()
    harness.start_thread(command, "stop.information=1e9")
    stream.wait_for_message("state")
    client = harness.open_client()
    if command == "serve":
        client.submit(name="endless")
    stream.wait_for_message("burst")
    with closing(
        sqlite3.connect(harness.data_directory / "jjswitch.sqlite", timeout=TIMEOUT_SECONDS)
    ) as other_connection:
        client.pause()
        other_connection.execute("BEGIN IMMEDIATE")
        for _ in range(2 if command == "serve" else 1):  # The second abort finds a stopped run.
            with pytest.raises(DaemonError, match=r"abort was not stored.*write lock"):
                client.abort()
    assert not fake_bench_class.instances[0].is_on
    if command == "serve":
        assert client.abort() == 1
        assert client.result(1).outcome == "aborted"


def test_failed_log_rotation_loses_no_record(tmp_path, monkeypatch):
    def write_records(numbers):
        with logs.configure_logging(tmp_path, logging.NullHandler(), debug=False):
            for number in numbers:
                logging.getLogger("jjswitch").info("record %d", number)

    def rename_unless_open(source, target, rename=os.rename):
        if os.path.basename(source) == logs.LOG_NAME:
            raise PermissionError("in use")
        rename(source, target)

    monkeypatch.setattr(logs, "_MAX_FILE_BYTES", 200)
    write_records(range(20))
    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", rename_unless_open)
        write_records(range(20, 60))
    write_records([60])
    log_paths = sorted(tmp_path.iterdir(), reverse=True)
    logged_numbers = [
        int(line.split()[-1]) for file in log_paths for line in file.read_text().splitlines()
    ]
    assert logged_numbers == list(range(61))
    assert len(log_paths) > 3


def test_system_sleep_is_inhibited_while_daemon_runs(harness, fake_bench_class, monkeypatch):
    wake_lock_states = []
    monkeypatch.setenv("WAKEPY_FAKE_SUCCESS", "1")
    harness.run_measurement(
        SHORT_RUN,
        on_message=lambda _: wake_lock_states.append(
            [mode.active for mode in wakepy.global_modes()]
        ),
    )
    assert True in wake_lock_states[-1]
    assert not wakepy.global_modes()


def test_config_key_with_too_many_parts_is_rejected(harness):
    harness.config_path.write_text("a." * 12_000 + "a = 1\n")
    with pytest.raises(InputError, match="limit of 32 parts"):
        load_config(harness.config_path)
    with pytest.raises(InputError, match="limit of 32 parts"):
        build_template_config("paper", "name={" + '"a" . ' * 12_000 + "a=1}")


def test_control_character_in_config_key_is_not_printed(harness, run_cli):
    harness.config_path.write_text('"\\u001b[2J" = 1\n' + harness.config_path.read_text())
    status, _, errors = run_cli("run", harness.config_path)
    assert status == 2
    assert "unknown key" in errors
    assert "\x1b" not in errors


def test_run_logs_its_targets_and_expected_duration(harness, simulators, run_cli):
    errors = run_cli(
        *harness.build_arguments("run", "stop.width_precision=5 %", "stop.max_pulses=500")
    )[2]
    assert "information 47,400 and the width to 5 %" in errors
    errors = run_cli(*harness.build_arguments("run", "simulator.midpoint=1 V"))[2]
    assert "about 7 min 3" in errors


def test_heights_accept_units_of_current():
    config = build_template_config("paper", "search.low=210 nA", "stop.midpoint_precision=50 pA")
    assert (config.search.low, config.stop.midpoint_precision) == (0.21, 5e-5)
    assert apply_job(config, {"search": {"high": "0.29 uA"}}).search.high == 0.29


@pytest.mark.parametrize(
    ("replacements", "expected_message"),
    [
        ({'"200 mV"': '"200 nA"', "bias_resistance": "#"}, "needs generator.bias_resistance"),
        ({'"200 mV"': "200e-9", '"300 mV"': "300e-9"}, 'for a current write "300 nA"'),
        ({"information = 47400": "width_precision = 1"}, 'Did you mean "1 %"'),
        ({'"200 mV"': "200 mV"}, 'goes in quotes: low = "200 mV"'),
        ({"[daemon]": '[daemon]\nnotify = "python tell.py"'}, "such as ..python., .tell.py"),
    ],
)
def test_common_config_mistake_reports_its_correction(harness, replacements, expected_message):
    text = harness.config_path.read_text()
    for original, mistake in replacements.items():
        text = text.replace(original, mistake)
    harness.config_path.write_text(text)
    with pytest.raises(InputError, match=expected_message):
        load_config(harness.config_path)


def test_tiny_search_low_is_accepted_with_warning(harness, caplog):
    assert harness.load_config("search.low=200e-9").search.low == 2e-7
    assert 'for a current write "200 nA"' in caplog.text
