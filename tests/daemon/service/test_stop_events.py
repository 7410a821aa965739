"""Ctrl-C and aborts that race with a trigger or a write, or that must stop another thread."""

import logging
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth
from harness import ENDLESS_RUN, SHORT_RUN, build_patched_program, send_command

from jjswitch import DaemonError, Meter
from jjswitch.daemon.service.signals import handle_stop_signals

TRIAL_COUNT = int(os.environ.get("JJSWITCH_CTRL_C_TRIALS", "3"))
CTRL_C_BEFORE_TRIGGER_SCRIPT = """
import contextlib, ctypes, pathlib, signal, time
from fake_bench import FakeBench
from jjswitch import Meter
from jjswitch.daemon.config import load_config
from jjswitch.daemon.service.launch import Daemon

def press_ctrl_c(bench):
    if sys.platform == "win32":
        ctypes.windll.kernel32.GenerateConsoleCtrlEvent(0, 0)
    else:  # As on Windows, the C handler runs in this thread, and wakes no other.
        signal.raise_signal(signal.SIGINT)
    time.sleep(0.06)

if sys.platform == "win32":  # The setting to ignore Ctrl-C can be inherited from the parent.
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
signal.signal(signal.SIGINT, signal.default_int_handler)
FakeBench.fault_hooks["prepare"] = press_ctrl_c
for _ in range({trial_count}):
    Daemon(load_config(pathlib.Path("lab.toml"), {settings!r})).run()
with Meter("lab.toml", set={settings!r}) as meter:
    for _ in range({trial_count}):
        with contextlib.suppress(KeyboardInterrupt):
            meter.measure()
calls = [call for bench in FakeBench.instances for call in bench.calls]
print(calls.count("prepare"), calls.count("fire"))
raise SystemExit
"""


def test_no_trigger_follows_ctrl_c_during_prepare(harness, fake_bench_class):
    script = CTRL_C_BEFORE_TRIGGER_SCRIPT.format(trial_count=TRIAL_COUNT, settings=harness.settings)
    # With a console of its own, the child's Ctrl-C reaches no other process.
    flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    process = harness.spawn_process(program=build_patched_program(script), creationflags=flags)
    output, _ = process.communicate(timeout=TIMEOUT_SECONDS + 2 * TRIAL_COUNT)
    assert output.split() == [str(2 * TRIAL_COUNT), "0"], harness.read_stderr()


def test_ctrl_c_stops_measurement_in_background_thread(harness, fake_bench_class):
    has_fired, is_stop_requested = threading.Event(), threading.Event()
    with (
        ThreadPoolExecutor() as pool,
        Meter(harness.config_path, set=[SHORT_RUN], bench=(bench := fake_bench_class())) as meter,
    ):
        fake_bench_class.fault_hooks["fire"] = lambda _: (
            has_fired.set(),
            is_stop_requested.wait(0.5),
        )
        measurement = pool.submit(meter.measure)
        assert has_fired.wait(TIMEOUT_SECONDS)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert isinstance(measurement.exception(10), KeyboardInterrupt)
        assert len(bench.bursts) == 1
        assert not bench.is_on

        is_stop_requested.set()
        with pytest.raises(KeyboardInterrupt):  # A signal has no effect on an idle meter.
            signal.raise_signal(signal.SIGINT)
        assert_matches_truth(pool.submit(meter.measure).result(TIMEOUT_SECONDS).estimate)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pipe as the wake-up descriptor")
def test_previous_wakeup_fd_receives_signals_and_is_restored():
    read_fd, write_fd = os.pipe()
    os.set_blocking(write_fd, False)
    signal.set_wakeup_fd(write_fd)
    with open(read_fd, "rb", buffering=0) as pipe, open(write_fd, "wb"):
        try:
            with handle_stop_signals():
                signal.raise_signal(signal.SIGINT)
                assert pipe.read(1) == bytes([signal.SIGINT])
        finally:
            assert signal.set_wakeup_fd(-1) == write_fd


class LockWaitListener(logging.Handler):
    """Sets `is_waiting` when the daemon logs that it waits for the store's write lock."""

    def __init__(self):
        super().__init__()
        self.is_waiting = threading.Event()

    def emit(self, record):
        if "holds its write lock" in record.getMessage():
            self.is_waiting.set()


@pytest.mark.parametrize("first_write", ["burst", "run_end", "resume"])
def test_abort_reports_unstored_abort_whichever_write_fails_first(
    harness, fake_bench_class, first_write
):
    def lock_store(_):
        if not other_connection.in_transaction:
            other_connection.execute("BEGIN IMMEDIATE")

    def request_shutdown(_):
        send_command(client, "shutdown")

    client, listener = harness.open_client(), LockWaitListener()
    fake_bench_class.fault_hooks["fire"] = request_shutdown
    assert harness.run_measurement(ENDLESS_RUN).outcome == "interrupted"
    logging.getLogger("jjswitch").addHandler(listener)
    harness.callback(logging.getLogger("jjswitch").removeHandler, listener)
    fake_bench_class.fault_hooks.clear()
    fake_bench_class.fault_hooks["fire" if first_write == "burst" else "close"] = lambda bench: (
        (bench.bursts or first_write != "run_end") and lock_store(bench)
    )
    with closing(
        sqlite3.connect(harness.data_directory / "jjswitch.sqlite", check_same_thread=False)
    ) as other_connection:
        daemon = harness.start_thread("run", SHORT_RUN, resume=first_write == "resume")
        assert listener.is_waiting.wait(TIMEOUT_SECONDS)
        with pytest.raises(DaemonError, match="abort was not stored"):
            harness.open_client().abort()
        daemon.exception(TIMEOUT_SECONDS)
    assert not fake_bench_class.instances[-1].is_on
