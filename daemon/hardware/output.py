"""The only owner of the generator's output. `output_state.py` has its transition table.

The guard (`drivers.Guard`) enforces `max_height`, and triggers nothing once it is locked. The alarm
is raised while the output should be off, but that is not confirmed. An abandoned call is a call to
the bench that timed out or was cancelled, and still runs on its thread.
"""

import atexit
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from jjswitch.design.planning.plan import MAX_BURST_SECONDS
from jjswitch.drivers import Bench, BenchError, BurstResult, Guard, StopRequestedError
from jjswitch.records.errors import DaemonError, InputError
from jjswitch.records.pulse import Pulse

from .bench_executor import POLL_INTERVAL, BenchExecutor, BenchTimeoutError
from .output_state import (
    ACTIVE_STATES,
    ALARM_STATES,
    OFF_STATES,
    TRANSITIONS,
    OutputEvent,
    OutputState,
)
from .stop_requests import StopKind, StopRequests

log = logging.getLogger("jjswitch")

Value = TypeVar("Value")
MAX_OFF_ATTEMPTS = 5
RETRY_INTERVAL = 1.0
"""Seconds between attempts to turn the output off while the alarm is raised."""
_OFF_ATTEMPTS_TIMEOUT = 3.0  # No further attempt starts after this many seconds.
_MAX_ABANDONED_CALLS = 2  # Each abandoned call occupies a thread.
_STILL_RUNNING_MESSAGE = "a call to the bench has not returned, and may yet fire"


def describe_error(error: BaseException) -> str:
    """Return the error's message, prefixed with its type unless jjswitch defines that type."""
    is_known_type = isinstance(error, BenchError | DaemonError | InputError)
    return str(error) if is_known_type else f"{type(error).__name__}: {error}"


class OutputRegistry:
    """The outputs of a process. A closed one stays while it has an alarm or an abandoned call."""

    def __init__(self) -> None:
        self.outputs: list[Output] = []

    def get_abandoned_calls(self) -> dict[Future[Any], float]:
        outputs = self.outputs.copy()
        return {
            call: deadline
            for output in outputs
            for call, deadline in output.abandoned_calls.items()
        }

    def get_peers(self, output: "Output") -> list["Output"]:
        """Return the other outputs that may reach the same generator."""
        peers = [peer for peer in self.outputs.copy() if peer is not output and peer.is_shared]
        return peers if output.is_shared else []


REGISTRY = OutputRegistry()


class Output:
    """Makes every call to the bench. Any thread may call any method.

    A thread of its own turns the output off after a stop request, and retries under an alarm.

    `get_timeout` is as for `BenchExecutor`; without it no thread is started. `is_private` means
    that no other Output can reach the same generator, as with a simulator in this process.
    """

    def __init__(
        self,
        bench: Bench,
        max_height: float,
        get_timeout: Callable[[float], float] | None = None,
        stop_requests: StopRequests | None = None,
        *,
        is_private: bool = False,
    ) -> None:
        self.stop_requests = stop_requests or StopRequests()
        self.is_shared = bool(get_timeout) and not is_private
        self.pulse: Pulse | None = None
        """The requested pulse, while the bench is set up for it."""
        self.actual_pulse: Pulse | None = None
        """That pulse as the generator makes it."""
        self.on_transition: Callable[[OutputState, OutputEvent], None] = lambda *_: None
        """Called after each transition, with the previous state and the event."""
        self._bench, self._max_height = bench, max_height
        self._state = OutputState.UNKNOWN
        self._lock = threading.RLock()  # Held for each transition and each call to the bench.
        self._guard: Guard | None = None
        self._identities: dict[str, str] = {}
        self._alarm_cause = ""
        self._is_bench_open = False
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._executor = BenchExecutor(get_timeout, lambda: self._wakeups.put(None))
        self.stop_requests.listeners.append(self._request_disable)
        if get_timeout:
            REGISTRY.outputs.append(self)
            threading.Thread(target=self._run_disable_loop, name="output", daemon=True).start()
            atexit.register(self.close)

    @property
    def state(self) -> OutputState:
        return self._state

    @property
    def is_off(self) -> bool:
        """Whether the output is confirmed off."""
        return self._state in OFF_STATES

    @property
    def alarm(self) -> str:
        """The message for the user while the alarm is raised, and otherwise empty."""
        if self._state not in ALARM_STATES:
            return ""
        return f"THE GENERATOR'S OUTPUT MAY STILL BE ON. Turn it off by hand. ({self._alarm_cause})"

    @property
    def is_connected(self) -> bool:
        """A stop request locks the guard at once, before the STOP event can be applied."""
        guard = self._guard
        return self._state is OutputState.CONNECTED and guard is not None and not guard.is_locked

    @property
    def is_count_ambiguous(self) -> bool:
        """See `Guard.is_count_ambiguous`."""
        return self._guard is not None and self._guard.is_count_ambiguous

    @property
    def may_have_triggered(self) -> bool:
        """Whether the latest burst may have been triggered, even if `fire` then raised."""
        return self._guard is not None and math.isfinite(self._guard.trigger_time)

    @property
    def abandoned_calls(self) -> dict[Future[Any], float]:
        return self._executor.abandoned_calls

    def connect(self, *, ignore_stop_requests: bool = False) -> dict[str, str]:
        """Return the instruments' identities. A new connection starts with the output off."""
        with self._lock:
            if not self.is_connected:
                if self._is_bench_open:
                    self.disable()
                self._wait_for_abandoned_calls()
                if not ignore_stop_requests:
                    self._raise_if_stop_requested()
                if OutputEvent.CONNECT not in TRANSITIONS[self._state]:
                    raise StopRequestedError("the output is closed")
                self._open_bench()
            return dict(self._identities)

    def set_up(self, pulse: Pulse) -> None:
        with self._lock:
            self.pulse = None
            duration = self._bench.configure_time
            self.actual_pulse = self._call_guard(lambda guard: guard.configure(pulse), duration)
            self.pulse = pulse

    def prepare(self, height: float, pulse_count: int) -> float:
        """Set a burst up without firing it. Return the height as read back."""
        with self._lock:
            return self._call_guard(
                lambda guard: guard.prepare(height, pulse_count), self._upload_time
            )

    def fire(self, height: float, pulse_count: int) -> BurstResult:
        with self._lock:
            burst_duration = pulse_count * self.pulse.period if self.pulse else 0.0
            return self._call_guard(
                lambda guard: guard.fire(height, pulse_count),
                self._upload_time + burst_duration,
                burst_duration,
            )

    def fire_until_unambiguous(self, height: float, pulse_count: int) -> BurstResult:
        """Repeat the burst while its count is ambiguous. For `check`, which stores no bursts."""
        result = self.fire(height, pulse_count)
        while self.is_count_ambiguous:
            result = self.fire(height, pulse_count)
        return result

    def disable(self, *, retry: bool = True) -> None:
        """Turn the output off and close the bench, or raise the alarm.

        Only one attempt is made before this returns if `retry` is false, or if the bench has never
        connected, since nothing has turned its output on in that case.
        """
        self._lock_guard()
        with self._lock:
            self._lock_guard()  # Another thread may have connected in the meantime.
            self.pulse = None
            if self._state is OutputState.CONNECTED:
                self._apply_event(OutputEvent.STOP)
            if OutputEvent.OFF_FAILED not in TRANSITIONS[self._state] or self._is_retry_suspended():
                return
            may_fire_later = bool(self.abandoned_calls) and not self._bench.off_at_any_time
            failure = self._turn_off(MAX_OFF_ATTEMPTS if retry and self._guard else 1)
            self._close_bench()
            if failure or may_fire_later:
                if self._state is OutputState.DISABLING:
                    self._alarm_cause = failure or _STILL_RUNNING_MESSAGE
                self._apply_event(OutputEvent.OFF_FAILED)
            else:
                self._apply_event(OutputEvent.OFF_CONFIRMED)

    def close(self) -> None:
        """Turn the output off permanently. A failure is retried until the process exits."""
        if not self.stop_requests.get_request(StopKind.SHUTDOWN):
            self.stop_requests.set_request(StopKind.CLOSE, "it was closed")
        with self._lock:
            if self._state is OutputState.CLOSED_ALARM or not TRANSITIONS[self._state]:
                return
            had_alarm = bool(self.alarm)
            self.disable(retry=not had_alarm)
            self._apply_event(OutputEvent.CLOSE)
        if had_alarm and self.alarm:
            log.critical("%s", self.alarm)
        atexit.unregister(self.close)
        self._wakeups.put(None)

    def dismiss_alarm(self) -> None:
        """End the retries of a closed output, whose generator was turned off by other means."""
        if self._state is OutputState.CLOSED_ALARM:
            with self._lock:
                if self.alarm:
                    self._apply_event(OutputEvent.DISMISS_ALARM)
            self._wakeups.put(None)

    @property
    def _upload_time(self) -> float:
        """The seconds to allow for a waveform upload, which a ramp of a new height may need."""
        return self._bench.configure_time if self.pulse and self.pulse.is_ramp else 0.0

    def _apply_event(self, event: OutputEvent) -> None:
        """The only assignment of the state. The caller holds the lock."""
        previous_state, had_alarm = self._state, bool(self.alarm)
        self._state = TRANSITIONS[previous_state][event]
        if self.alarm and not had_alarm:
            log.critical("%s", self.alarm)
        elif had_alarm and event is OutputEvent.OFF_CONFIRMED:
            log.warning("The generator answers again, and its output is off")
        self.on_transition(previous_state, event)

    def _request_disable(self) -> None:
        """Prevent any further trigger, and wake the disable loop. Safe in a signal handler."""
        self._lock_guard()
        self._wakeups.put(None)

    def _lock_guard(self) -> None:
        if guard := self._guard:
            guard.lock()

    def _run_disable_loop(self) -> None:
        while TRANSITIONS[self._state] or self.abandoned_calls:
            with suppress(Empty):
                self._wakeups.get(timeout=RETRY_INTERVAL)
            with self._lock:
                if self.stop_requests.pending or not self.is_connected:
                    self.disable(retry=not self.alarm)
        REGISTRY.outputs.remove(self)
        self._executor.close()

    def _raise_if_stop_requested(self) -> None:
        if request := self.stop_requests.pending:
            raise StopRequestedError(f"a stop was requested: {request.reason}")

    def _wait_for_abandoned_calls(self) -> None:
        """Wait, since an abandoned call could fire, or be followed by `off`, during new bursts."""
        is_first_connection = self._state is OutputState.UNKNOWN and self in REGISTRY.outputs
        calls = REGISTRY.get_abandoned_calls() if is_first_connection else self.abandoned_calls
        while calls and wait(calls, 2 * POLL_INTERVAL).not_done:
            if time.monotonic() > max(calls.values()):
                raise BenchError(
                    f"this process takes no new work: {_STILL_RUNNING_MESSAGE}. Wait for it, or "
                    "turn the generator off by hand and restart Python"
                )
            self._raise_if_stop_requested()

    def _is_retry_suspended(self) -> bool:
        """Return whether a peer may be in the middle of a burst on the same generator."""
        return self._state is OutputState.CLOSED_ALARM and any(
            peer.state in ACTIVE_STATES for peer in REGISTRY.get_peers(self)
        )

    def _open_bench(self) -> None:
        peers = [
            other_output
            for other_output in REGISTRY.get_peers(self)
            if other_output.state is OutputState.CLOSED_ALARM
        ]
        if self._state is OutputState.UNKNOWN:
            for peer in peers:
                peer.disable(retry=False)  # The last attempt before its retries are suspended.
        try:
            self._apply_event(OutputEvent.CONNECT)
            for peer in peers:
                with peer._lock:  # Wait for an attempt that is already running.
                    pass
            self._is_bench_open = True
            identities = self._executor.call(self._bench.open) or {}
            self._identities = {str(role): str(name) for role, name in identities.items()}
            self._executor.call(self._bench.off)
            self._guard = Guard(self._bench, self._max_height)
        except BaseException:
            self._apply_event(OutputEvent.FAULT)
            raise
        self._apply_event(OutputEvent.OFF_CONFIRMED)

    def _call_guard(
        self, function: Callable[[Guard], Value], duration: float, burst_duration: float = 0.0
    ) -> Value:
        """After a stop request, cancel the call if the bench allows that or the burst is long."""
        guard, can_abandon = self._guard, self._bench.off_at_any_time
        self._raise_if_stop_requested()
        if guard is None or not self.is_connected:
            raise StopRequestedError("the output is disabled")
        is_long_burst = burst_duration > MAX_BURST_SECONDS
        try:
            return self._executor.call(
                lambda: function(guard),
                duration=duration,
                should_cancel=lambda: guard.is_locked and (can_abandon or is_long_burst),
                interrupt=None if can_abandon else self._bench.off,
                get_end_time=lambda: (
                    guard.trigger_time + burst_duration if burst_duration else math.inf
                ),
            )
        except BenchTimeoutError:
            guard.lock()
            self._apply_event(OutputEvent.FAULT)
            raise

    def _turn_off(self, max_attempts: int) -> str:
        """Return why the output is not confirmed off, or an empty string if it is."""
        deadline = time.monotonic() + _OFF_ATTEMPTS_TIMEOUT
        for attempt in range(max_attempts):
            time.sleep(0.05 * attempt)
            if not (failure := self._attempt_off()) or time.monotonic() > deadline:
                break
        return failure

    def _attempt_off(self) -> str:
        if len(self.abandoned_calls) >= _MAX_ABANDONED_CALLS:
            return _STILL_RUNNING_MESSAGE
        # After `close`, the `off` of a user's class may return without reaching its instruments.
        if not (self._is_bench_open or self.abandoned_calls or self._bench.off_at_any_time):
            self._is_bench_open = True
            with suppress(Exception):
                self._executor.call(self._bench.open)
        try:
            self._executor.call(self._bench.off)
        except Exception as error:
            return describe_error(error)
        return ""

    def _close_bench(self) -> None:
        if self._is_bench_open and len(self.abandoned_calls) < _MAX_ABANDONED_CALLS:
            self._is_bench_open = False
            try:
                self._executor.call(self._bench.close, should_cancel=lambda: self.abandoned_calls)
            except Exception as error:
                log.warning("Closing the bench failed: %s", describe_error(error))
