"""Drives the measuring loop from asyncio, and publishes its results."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from jjswitch.daemon.config import Config
from jjswitch.daemon.engine.loop import MeasuringLoop
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.engine.runs import clear_output_warnings, end_run
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.daemon.hardware.output import describe_error
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.daemon.hardware.worker import Worker
from jjswitch.daemon.wire.messages import ResultMessage
from jjswitch.drivers import BenchFault
from jjswitch.records.errors import DaemonError
from jjswitch.records.models import UNSTORED_ABORT, Outcome, Result, build_unstored_abort_warning
from jjswitch.records.store import Store, StoreError

from .notify import Notifier
from .state_publisher import StatePublisher

log = logging.getLogger("jjswitch")

Value = TypeVar("Value")
# Seconds for subscribers to connect at start-up, and for clients to poll once more at exit.
CLIENT_WAIT_SECONDS = 0.25
# Seconds that the exit waits for a client to read the result of its abort or shutdown.
_CONFIRMATION_TIMEOUT_SECONDS = 1.0
LAST_STEP_TIMEOUT_SECONDS = 5.0
"""Seconds that a shutdown waits for the disk or a source, after the output is off."""


class ShutdownTimeoutError(DaemonError):
    """A step exceeded LAST_STEP_TIMEOUT_SECONDS during a shutdown."""


class Runner:
    """The run operations that the commands `run` and `serve` share with a meter.

    Blocking calls go to worker threads, so that the event loop always answers requests.
    """

    def __init__(
        self,
        config: Config,
        hardware: Hardware,
        store: Store,
        state_publisher: StatePublisher,
        notifier: Notifier,
    ) -> None:
        self.config, self.hardware, self.store = config, hardware, store
        self.state_publisher, self.notifier = state_publisher, notifier
        self.stop_requests = hardware.output.stop_requests
        self.identities: dict[str, str] = {}
        self.last_status_request_time = 0.0
        """The `time.monotonic` of the last status request."""
        self.is_confirmation_pending = False
        """Whether a client has requested an abort or a shutdown, and may be polling its result."""
        self._event_loop, self._wakeup = asyncio.get_running_loop(), asyncio.Event()
        self._run_worker, self._store_worker = Worker("run"), Worker("store")
        # Started here, since a meter may be closed at exit, when Python cannot start a thread.
        self._close_worker = Worker("closer")
        self._is_output_off, self._alarm = False, ""
        self._finished_run: int | None = None  # The last run that is stored as not resumable.
        self._last_step_timeout = LAST_STEP_TIMEOUT_SECONDS
        hardware.output.on_transition = lambda *_: self._publish_output_state()
        self.stop_requests.listeners.append(self.wake_event_loop)

    def wake_event_loop(self) -> None:
        """Make `wait_for_wakeup` return. Any thread may call this."""
        with suppress(RuntimeError):  # The event loop has ended.
            self._event_loop.call_soon_threadsafe(self._wakeup.set)

    async def wait_for_wakeup(self, timeout: float | None = None) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._wakeup.wait(), timeout)
        self._wakeup.clear()

    async def call_in_run_thread(self, function: Callable[..., Value], *arguments: object) -> Value:
        """Call `function` in the thread of the run's steps. Raises ShutdownTimeoutError."""
        call = asyncio.wrap_future(self._run_worker.submit(function, *arguments))
        deadline, output = None, self.hardware.output
        while not (await asyncio.wait([call], timeout=0.2))[0]:
            request = self.stop_requests.get_request(StopKind.SHUTDOWN)
            if not (request and (output.is_off or output.alarm)):
                continue
            deadline = deadline or time.monotonic() + self._last_step_timeout
            if time.monotonic() > deadline:
                call.cancel()
                self._last_step_timeout = 0  # Later calls would only queue behind the hung call.
                raise ShutdownTimeoutError(
                    f"{request.reason}, without waiting for the disk, a source or an "
                    "instrument that hangs. Every published burst is stored"
                )
        return call.result()

    async def call_in_store_thread(
        self, function: Callable[..., Value], *arguments: object
    ) -> Value:
        """Call `function` in a thread that never waits for an instrument."""
        return await asyncio.wrap_future(self._store_worker.submit(function, *arguments))

    async def start_up(self) -> None:
        """Identify each instrument, and turn off an output that a crash left on."""
        hardware = self.hardware
        subscriber_delay = asyncio.create_task(asyncio.sleep(CLIENT_WAIT_SECONDS))

        def connect_instruments() -> dict[str, str]:
            try:  # Even a daemon that starts paused must turn the output off.
                return hardware.connect(ignore_stop_requests=True)
            except BenchFault:  # An instrument may still be busy with a killed daemon's burst.
                hardware.clock.sleep(self.config.recovery.first_wait)
                return hardware.connect(ignore_stop_requests=True)
            finally:
                hardware.release()

        try:
            self.identities = await self.call_in_run_thread(connect_instruments)
        except Exception as error:
            raise DaemonError(describe_error(error)) from error
        if hardware.output.is_off:
            await self.call_in_run_thread(
                clear_output_warnings, self.store, self.config, hardware, self.identities
            )
        await subscriber_delay

    async def run_loop(self, loop: MeasuringLoop) -> None:
        """Call `loop.step` until the loop has exited, or has measured all its points."""
        stop_requests = self.stop_requests
        while loop.has_work:
            await self.call_in_run_thread(loop.step)
            while loop.is_paused and stop_requests.pending and not stop_requests.terminating:
                await self.wait_for_wakeup()

    async def release_hardware(self) -> None:
        """Return once the output is off or its alarm is raised, and the instruments are closed."""
        await self.call_in_run_thread(self.hardware.release)

    async def count_queued_jobs(self) -> int:
        """Publish and return the number of queued jobs."""
        job_count = await self.call_in_store_thread(self.store.count_queued_jobs)
        self.state_publisher.update_state(queued=job_count)
        return job_count

    async def finish_run(
        self, record: RunRecord, outcome: Outcome, reason: str
    ) -> tuple[Result, bool]:
        """Store and publish the run's end. Return its result, and whether that was stored.

        A pending abort overrides the outcome "interrupted", which results when it cancels a write.
        """
        if outcome == "interrupted" and (abort := self.stop_requests.get_request(StopKind.ABORT)):
            outcome, reason = "aborted", abort.reason

        def store_run_end() -> tuple[Result, bool]:
            result = end_run(self.store, record, outcome, reason, self.hardware.output.alarm)
            return result, self.store.read_outcome(record.run) is not None

        result, is_stored = await self.call_in_run_thread(store_run_end)
        is_late_abort = outcome != "aborted" and self.stop_requests.get_request(StopKind.ABORT)
        if is_late_abort and result.outcome == "interrupted":
            warning = build_unstored_abort_warning(result.run, StoreError(result.reason))
            result = result.model_copy(update={"warnings": [warning, *result.warnings]})
        self.publish_result(result)
        return result, is_stored

    def publish_result(self, result: Result) -> None:
        if result.outcome != "interrupted":
            self._finished_run = result.run
        level = logging.ERROR if result.outcome == "failed" else logging.INFO
        log.log(level, "Run %d %s: %s", result.run, result.outcome, result.reason)
        self.state_publisher.set_unstored_abort_warnings(
            *(warning for warning in result.warnings if warning.code == UNSTORED_ABORT)
        )
        self.state_publisher.publish_message(ResultMessage, **dict(result))
        self.state_publisher.update_state(last_run=result.run)
        self.notifier.notify_run_ended(result)

    async def shut_down(self, *, linger: bool) -> None:
        """Make a last attempt to turn the output off, and publish whether it is off.

        With `linger`, wait for clients to read that state, even if none has requested a stop.
        """
        await asyncio.wrap_future(self._close_worker.submit(self.hardware.close))
        self._warn_of_unstored_abort()
        self.state_publisher.clear_run(state="idle", detail="shutting down", shutting_down=True)
        publish_time = time.monotonic()
        if linger or self.is_confirmation_pending or self.hardware.output.alarm:
            await asyncio.sleep(CLIENT_WAIT_SECONDS)
        while self.is_confirmation_pending and self.last_status_request_time < publish_time:
            if time.monotonic() > publish_time + _CONFIRMATION_TIMEOUT_SECONDS:
                break
            await asyncio.sleep(0.01)

    def close(self) -> None:
        for worker in (self._run_worker, self._store_worker, self._close_worker):
            worker.close()

    def _warn_of_unstored_abort(self) -> None:
        """Publish a warning if an abort is still pending, as when a resume could not write."""
        state = self.state_publisher.get_state()
        if (
            self.stop_requests.get_request(StopKind.ABORT)
            and state.run
            and state.run != self._finished_run
            and all(warning.code != UNSTORED_ABORT for warning in state.warnings)
        ):
            error = DaemonError("the daemon exited before it could write to the store")
            self.state_publisher.set_unstored_abort_warnings(
                build_unstored_abort_warning(state.run, error)
            )

    def _publish_output_state(self) -> None:
        output = self.hardware.output
        if (output.is_off, output.alarm) == (self._is_output_off, self._alarm):
            return
        self.state_publisher.publish_output_state(is_off=output.is_off, alarm=output.alarm)
        if output.alarm and not self._alarm:
            self.notifier.send_event("output_on", output.alarm)
        self._is_output_off, self._alarm = output.is_off, output.alarm
