"""Runs the calls to a bench (a generator and its detector) on a worker thread, with a timeout."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from jjswitch.drivers import StopRequestedError
from jjswitch.records.errors import DaemonError

from .worker import Worker

log = logging.getLogger("jjswitch")

Value = TypeVar("Value")
POLL_INTERVAL = 0.05
"""Interval in seconds for polling stop requests during a bench call."""
GRACE_PERIOD = 1.0
"""Seconds that a call may continue after a stop request, so that its burst is counted. The rest
of the 2 s limit on a stop is for closing the busy connection, and for `Bench.off`."""
MAX_GRACE_PERIOD = 1.65
"""The grace period of a burst that is due to end within it. Its generator is idle by then, so the
connection closes at once, and `Bench.off` needs less time."""


class BenchTimeoutError(DaemonError):
    """A call to the bench exceeded its timeout, and was abandoned with its thread."""


class CallCancelledError(StopRequestedError):
    """A call exceeded the grace period after a stop request. Its result is discarded."""


class BenchExecutor:
    """`get_timeout` maps a call's expected duration to its timeout, both in seconds.

    If it is None, calls run in the caller's thread, which suits only a bench that cannot hang.
    `on_late_return` is called when an abandoned call returns.
    """

    def __init__(
        self, get_timeout: Callable[[float], float] | None, on_late_return: Callable[[], None]
    ) -> None:
        self._get_timeout, self._on_late_return = get_timeout, on_late_return
        self._worker = Worker("bench") if get_timeout else None
        self._abandoned_calls: dict[Future[Any], float] = {}

    @property
    def abandoned_calls(self) -> dict[Future[Any], float]:
        """The abandoned calls still running, with their deadlines as `time.monotonic` values."""
        return {
            call: deadline for call, deadline in self._abandoned_calls.items() if not call.done()
        }

    def call(
        self,
        function: Callable[[], Value],
        *,
        duration: float = 0.0,
        should_cancel: Callable[[], object] = lambda: False,
        interrupt: Callable[[], None] | None = None,
        get_end_time: Callable[[], float] = lambda: math.inf,
    ) -> Value:
        """Return the result of `function`, which is expected to take `duration` seconds.

        Once `should_cancel` returns true, the call has GRACE_PERIOD left, and is then abandoned.
        If `interrupt` is given, that runs on a second thread instead, and both calls are awaited.
        `get_end_time` returns the `time.monotonic` value at which the call's burst is due to end.
        """
        if not (self._get_timeout and self._worker):
            return function()
        call, timeout = self._worker.submit(function), self._get_timeout(duration)
        deadline, stop_time = time.monotonic() + timeout, math.inf
        while not wait([call], min(POLL_INTERVAL, deadline - time.monotonic())).done:
            now = time.monotonic()
            if should_cancel():
                stop_time = min(stop_time, now)
            if now >= deadline:
                self._abandon_call(call, deadline)
                raise BenchTimeoutError(f"the bench did not answer within {timeout:.3g} s")
            can_finish = get_end_time() < stop_time + MAX_GRACE_PERIOD
            grace_period = MAX_GRACE_PERIOD if can_finish else GRACE_PERIOD
            if now >= stop_time + grace_period:
                log.warning("Cancelling a bench call %g s after the stop request", grace_period)
                self._cancel_call(call, deadline, interrupt)
                raise CallCancelledError("a stop was requested while the bench was busy")
        return call.result()

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    def _cancel_call(
        self, call: Future[Any], deadline: float, interrupt: Callable[[], None] | None
    ) -> None:
        calls = [call]
        if interrupt:
            worker = Worker("bench-interrupt")
            calls.append(worker.submit(interrupt))
            worker.close(timeout=0)
            wait(calls, deadline - time.monotonic())
        for running_call in calls:
            if not running_call.done():
                self._abandon_call(running_call, deadline)

    def _abandon_call(self, call: Future[Any], deadline: float) -> None:
        assert self._worker
        self._abandoned_calls = self.abandoned_calls | {call: deadline}
        call.add_done_callback(lambda _: self._on_late_return())
        self._worker.close(timeout=0)
        self._worker = Worker("bench")
