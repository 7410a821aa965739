"""Delays the process's termination when its console window closes, at log-off and at shutdown.

Windows terminates the process as soon as the event's handler returns, or after about 5 s. So the
handler requests a stop, and blocks until the clean-up has finished.
"""

import atexit
import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

WINDOW_CLASS = "jjswitch-session-listener"
_CONSOLE_EVENTS = {2: "CTRL_CLOSE_EVENT", 5: "CTRL_LOGOFF_EVENT", 6: "CTRL_SHUTDOWN_EVENT"}
_WM_ENDSESSION = 0x16
_SUBSCRIBERS: dict[threading.Event, Callable[[str], object]] = {}


@contextmanager
def handle_termination_events(callback: Callable[[str], object]) -> Iterator[None]:
    """Call `callback` with the event's name, from another thread. Has effect only on Windows.

    The process survives the event until this context exits, as far as Windows allows.
    """
    _install_handlers()
    cleanup_finished = threading.Event()
    _SUBSCRIBERS[cleanup_finished] = callback
    try:
        yield
    finally:
        del _SUBSCRIBERS[cleanup_finished]
        cleanup_finished.set()


def _stop_subscribers(event_name: str) -> None:
    subscribers = _SUBSCRIBERS.copy()
    for callback in subscribers.values():
        callback(event_name)
    for cleanup_finished in subscribers:
        cleanup_finished.wait()


if sys.platform == "win32":
    from ctypes import wintypes

    _MESSAGE_TYPES = wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM
    _WindowProcedure = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE_TYPES)

    class _WindowClass(ctypes.Structure):
        """The structure WNDCLASSW of the Windows API."""

        _fields_ = (
            ("style", wintypes.UINT),
            ("lpfnWndProc", _WindowProcedure),
            ("cbClsExtra", ctypes.c_int),
            ("cbWndExtra", ctypes.c_int),
            ("hInstance", wintypes.HINSTANCE),
            ("hIcon", wintypes.HANDLE),
            ("hCursor", wintypes.HANDLE),
            ("hbrBackground", wintypes.HANDLE),
            ("lpszMenuName", wintypes.LPCWSTR),
            ("lpszClassName", wintypes.LPCWSTR),
        )

    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
    def _handle_console_event(event: int) -> bool:
        if event in _CONSOLE_EVENTS:
            _stop_subscribers(_CONSOLE_EVENTS[event])
        return False  # The next handler gets the event too.

    def _run_message_loop() -> None:
        """Create a hidden window, and handle its messages.

        A process that has loaded user32.dll receives log-off and shutdown only through a window.
        """
        user32 = ctypes.WinDLL("user32")
        user32.DefWindowProcW.argtypes = _MESSAGE_TYPES
        user32.DefWindowProcW.restype = wintypes.LPARAM

        def handle_message(window: int, message: int, wparam: int, lparam: int) -> int:
            if message == _WM_ENDSESSION and wparam:  # With wparam 0, the log-off was cancelled.
                _stop_subscribers("WM_ENDSESSION")
            return int(user32.DefWindowProcW(window, message, wparam, lparam))

        procedure = _WindowProcedure(handle_message)
        window_class = _WindowClass(lpfnWndProc=procedure, lpszClassName=WINDOW_CLASS)
        user32.RegisterClassW(ctypes.byref(window_class))
        # A hidden top-level window: a message-only window receives no broadcasts.
        user32.CreateWindowExW(0, WINDOW_CLASS, None, 0, 0, 0, 0, 0, None, None, None, None)
        queued_message = wintypes.MSG()
        while user32.GetMessageW(ctypes.byref(queued_message), None, 0, 0) > 0:
            user32.DispatchMessageW(ctypes.byref(queued_message))


@cache
def _install_handlers() -> None:
    """Install the handlers once, and keep them: removing a console handler blocks while it runs."""
    if sys.platform == "win32":
        set_handler = ctypes.WinDLL("kernel32").SetConsoleCtrlHandler
        set_handler(_handle_console_event, True)
        atexit.register(set_handler, _handle_console_event, False)
        threading.Thread(target=_run_message_loop, name="session-events", daemon=True).start()
