"""Windows terminates a process when its console window closes, at log-off and at shutdown."""

import ctypes
import subprocess
import sys
from ctypes import wintypes

import pytest
from assertions import TIMEOUT_SECONDS
from harness import ENDLESS_RUN

from jjswitch.daemon.service.windows_events import WINDOW_CLASS

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
HANDLER_TIMEOUT_MS = 5000
PROCESS_ALL_ACCESS, WM_ENDSESSION = 0x1FFFFF, 0x16
CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT = 2, 5, 6


def send_console_event(process, event):
    """Run kernel32's CtrlRoutine in a new thread of the child process, as Windows does."""
    kernel32 = ctypes.WinDLL("kernel32")
    kernel32.OpenProcess.restype = kernel32.CreateRemoteThread.restype = wintypes.HANDLE
    handle = wintypes.HANDLE(kernel32.OpenProcess(PROCESS_ALL_ACCESS, False, process.pid))
    thread = kernel32.CreateRemoteThread(
        handle, None, None, kernel32.CtrlRoutine, ctypes.c_void_p(event), 0, None
    )
    assert thread
    kernel32.WaitForSingleObject(wintypes.HANDLE(thread), HANDLER_TIMEOUT_MS)


def send_end_session(process):
    user32 = ctypes.WinDLL("user32")
    user32.FindWindowExW.restype = wintypes.HWND
    window, process_id = None, wintypes.DWORD()
    while process_id.value != process.pid:
        window = wintypes.HWND(user32.FindWindowExW(None, window, WINDOW_CLASS, None))
        assert window, "the child process has no window"
        user32.GetWindowThreadProcessId(window, ctypes.byref(process_id))
    user32.SendMessageTimeoutW(window, WM_ENDSESSION, 1, None, 0, HANDLER_TIMEOUT_MS, None)


@pytest.mark.parametrize(
    ("command", "event"),
    [
        ("run", CTRL_CLOSE_EVENT),
        ("serve", CTRL_CLOSE_EVENT),
        ("meter", CTRL_CLOSE_EVENT),
        ("run", CTRL_LOGOFF_EVENT),
        ("serve", CTRL_SHUTDOWN_EVENT),
        ("meter", WM_ENDSESSION),
    ],
)
def test_termination_event_disables_output_and_stores_run(harness, command, event):
    bench, stream = harness.serve_over_tcp(ENDLESS_RUN, "simulator.speed=10"), harness.open_stream()
    options = {"creationflags": subprocess.CREATE_NO_WINDOW}
    if command == "meter":
        script = f"import jjswitch; jjswitch.Meter('lab.toml', set={harness.settings!r}).measure()"
        process = harness.spawn_process(program=[sys.executable, "-c", script], **options)
    else:
        process = harness.start_process(command, **options)
    stream.wait_for_message("state")
    if command == "serve":
        harness.open_client().submit()
    stream.wait_for_message("burst")
    assert bench.output_on

    if event == WM_ENDSESSION:
        send_end_session(process)
    else:
        send_console_event(process, event)
    process.kill()
    process.wait(TIMEOUT_SECONDS)

    assert not bench.output_on
    result = harness.open_reader().read_result(1)
    assert result.outcome == "interrupted"
    assert result.reason.startswith(("stopped by CTRL_", "stopped by WM_ENDSESSION"))
