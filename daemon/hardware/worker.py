"""A thread for calls that block, and may never return."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

Value = TypeVar("Value")
_Jobs: TypeAlias = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


class UserCodeExitError(RuntimeError):
    """User code raised SystemExit or another BaseException, which is this error's cause.

    Unwrapped, it would bypass the `except Exception` handlers that clean up.
    """


class Worker:
    """Runs calls one at a time. Unlike an executor's, its thread cannot keep the process alive."""

    def __init__(self, name: str) -> None:
        self._jobs: _Jobs = SimpleQueue()
        self._thread = threading.Thread(target=_run_jobs, args=[self._jobs], name=name, daemon=True)
        self._thread.start()

    def submit(self, function: Callable[..., Value], *arguments: object) -> Future[Value]:
        future: Future[Value] = Future()
        self._jobs.put((partial(function, *arguments), future))
        return future

    def close(self, timeout: float = 1.0) -> None:
        """End the thread after the submitted calls, and wait up to `timeout` seconds for that."""
        self._jobs.put(None)
        self._thread.join(timeout)


def _call_wrapping_exits(function: Callable[[], Value]) -> Value:
    """Call `function`. A BaseException or StopIteration is raised as UserCodeExitError."""
    try:
        return function()
    except BaseException as error:
        if isinstance(error, Exception) and not isinstance(error, StopIteration):
            raise
        raise UserCodeExitError(repr(error)) from error


def _run_jobs(jobs: _Jobs) -> None:
    while job := jobs.get():
        function, future = job
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(_call_wrapping_exits(function))
            except Exception as error:
                future.set_exception(error)
