"""Delivers the signals that ask a process to stop, to callbacks in any thread.

Python runs a signal handler only in the main thread, and on Windows not until that thread's
current wait ends. A trigger could be sent in the meantime. So a watcher thread also receives each
signal through `signal.set_wakeup_fd`, which the C handler writes to immediately.
"""

import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache

SignalCallback = Callable[[str], object]
_STOP_SIGNALS = [
    signal.Signals[name]
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]


def is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def handle_stop_signals(*callbacks: SignalCallback) -> Iterator[None]:
    """Call `callbacks` with the name of each stop signal, possibly twice and from another thread.

    In the main thread, no signal raises inside this context, so none can interrupt a clean-up.
    In any other thread, signals keep their usual effect on the main thread, and reach `callbacks`
    only while the main thread has entered `watch_signals`.
    """
    signal_numbers = _STOP_SIGNALS
    # Under nohup, SIGHUP must stay ignored.
    if signal.getsignal(getattr(signal, "SIGHUP", signal.SIGINT)) == signal.SIG_IGN:
        signal_numbers = [number for number in signal_numbers if number.name != "SIGHUP"]

    def notify_callbacks(number: int, _frame: object = None) -> None:
        for callback in callbacks:
            callback(signal.Signals(number).name)

    with (
        _install_handler(signal_numbers, notify_callbacks),
        watch_signals(),
        _get_watcher().subscribe(notify_callbacks),
    ):
        yield


@contextmanager
def watch_signals() -> Iterator[None]:
    """Route signals to the watcher thread too. Has no effect outside the main thread."""
    with ExitStack() as stack:
        if is_main_thread():
            stack.enter_context(_get_watcher().install_wakeup_fd())
        yield


def exit_on_signals() -> AbstractContextManager[None]:
    """Make signals that would kill the process raise SystemExit, so that it cleans up."""
    fatal_signals = [
        number for number in _STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL
    ]
    return _install_handler(fatal_signals, lambda number, _frame: sys.exit(128 + number))


class _SignalWatcher:
    """A thread that reads signal numbers from the wake-up socket, and calls the subscribers.

    Its sockets are never closed, since only the main thread can unregister the wake-up descriptor.
    """

    def __init__(self) -> None:
        self._receiver, self._sender = socket.socketpair()
        self._receiver.setblocking(False)
        self._sender.setblocking(False)
        self._subscribers: list[Callable[[int], None]] = []
        self._replaced_fd = -1  # Typically the wake-up descriptor of the user's asyncio loop.
        self._install_count = 0
        self._lock = threading.RLock()
        threading.Thread(target=self._run_receive_loop, name="signals", daemon=True).start()

    @contextmanager
    def subscribe(self, subscriber: Callable[[int], None]) -> Iterator[None]:
        with self._lock:
            self._dispatch_signals()  # Earlier signals must not reach the new subscriber.
            self._subscribers.append(subscriber)
        try:
            yield
        finally:
            with self._lock:
                self._subscribers.remove(subscriber)

    @contextmanager
    def install_wakeup_fd(self) -> Iterator[None]:
        watcher_fd = self._sender.fileno()
        if (
            previous_fd := signal.set_wakeup_fd(watcher_fd, warn_on_full_buffer=False)
        ) != watcher_fd:
            self._replaced_fd = previous_fd
        self._install_count += 1
        try:
            yield
        finally:
            self._install_count -= 1
            if not self._install_count and is_main_thread():
                current_fd = signal.set_wakeup_fd(-1)
                with suppress(OSError, ValueError):  # The descriptor's owner has closed it.
                    signal.set_wakeup_fd(
                        self._replaced_fd if current_fd == watcher_fd else current_fd
                    )

    def _run_receive_loop(self) -> None:
        while select.select([self._receiver], [], []):
            with self._lock:
                self._dispatch_signals()

    def _dispatch_signals(self) -> None:
        try:
            signal_numbers = self._receiver.recv(4096)
        except BlockingIOError:
            return
        for number in signal_numbers:
            for subscriber in self._subscribers if number in _STOP_SIGNALS else ():
                subscriber(number)
        if self._replaced_fd != -1:
            with suppress(OSError):
                _write_to_fd(self._replaced_fd, signal_numbers)


def _write_to_fd(fd: int, data: bytes) -> None:
    if sys.platform == "win32":  # On Windows, a wake-up descriptor is a socket handle.
        with socket.socket(fileno=socket.dup(fd)) as duplicate:
            duplicate.send(data)
    else:
        os.write(fd, data)


@cache
def _get_watcher() -> _SignalWatcher:
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_reset_watcher)
    return _SignalWatcher()


def _reset_watcher() -> None:
    """Detach a forked child from the socket, or its signals would stop the parent's run."""
    signal.set_wakeup_fd(-1)
    _get_watcher.cache_clear()


@contextmanager
def _install_handler(
    signal_numbers: list[signal.Signals], handler: Callable[[int, object], object]
) -> Iterator[None]:
    """Install `handler` for these signals, and restore the previous handlers on exit.

    This has no effect outside the main thread. It uses `signal.signal`, because Windows has no
    `loop.add_signal_handler`.
    """
    previous_handlers = {
        number: signal.getsignal(number) for number in signal_numbers if is_main_thread()
    }
    try:
        for number in previous_handlers:
            signal.signal(number, handler)
        yield
    finally:
        for number, old_handler in previous_handlers.items():
            if signal.getsignal(number) is not handler:  # The user has replaced the handler.
                continue
            with suppress(ValueError):  # The context was exited outside the main thread.
                signal.signal(number, signal.SIG_DFL if old_handler is None else old_handler)
