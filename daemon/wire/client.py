"""A blocking client of the daemon. It works with or without an event loop in its process."""

import json
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq

from jjswitch.records.endpoints import (
    DEFAULT_CONTROL_ENDPOINT,
    DEFAULT_STATUS_ENDPOINT,
    validate_endpoint,
)
from jjswitch.records.errors import DaemonError, DaemonTimeout, InputError, InvalidRequestError
from jjswitch.records.models import OUTPUT_ON, UNSTORED_ABORT, Job, Result

from .events import Gap, generate_events
from .messages import MAX_REQUEST_BYTES, VERSION, PublishedMessage, Reply, StateMessage
from .subscriber import Subscriber, connect_socket, wait_for_socket
from .token import find_client_token

log = logging.getLogger("jjswitch")

_CONNECT_TIMEOUT_SECONDS, _EXIT_TIMEOUT_SECONDS = 1.0, 30.0
_POLL_INTERVAL_SECONDS = 0.1
# The wait for a pause, an abort or a shutdown to take effect. It is longer than any burst, and than
# the timeouts of an unresponsive instrument.
_STOP_TIMEOUT_SECONDS = 120.0


class Client:
    """Controls a daemon and follows its stream.

    `key` is the path of a client's .secret file. Set `encrypt_status` as the daemon's config does.
    `token` is for a daemon of another account; by default it is JJSWITCH_TOKEN, or this account's.
    A request that gets no answer within `timeout` seconds raises DaemonTimeout.
    """

    def __init__(
        self,
        control: str = DEFAULT_CONTROL_ENDPOINT,
        status: str = DEFAULT_STATUS_ENDPOINT,
        *,
        key: str | Path | None = None,
        token: str | None = None,
        encrypt_status: bool = True,
        timeout: float = 5.0,
    ) -> None:
        self._control_endpoint, self._status_endpoint = (
            validate_endpoint(control),
            validate_endpoint(status),
        )
        self._key_path = Path(key) if key else None
        self._status_key_path = self._key_path if encrypt_status else None
        self._token, self._timeout = token, timeout
        self._socket: zmq.Socket[bytes] | None = None
        self._lock = threading.RLock()

    def status(self) -> StateMessage:
        """Return the daemon's current state, with the latest estimate."""
        return self._request_state()

    def submit(self, job: Mapping[str, Any] | None = None, /, **tables: Any) -> Job:
        """Queue a job, given as tables like the config's: submit(stop={"information": 400})."""
        return Job.model_validate(self._send_command("submit", spec={**(job or {}), **tables}))

    def queue(self) -> list[Job]:
        """Return the queued jobs, in the order in which they will run."""
        return [Job.model_validate(job) for job in self._send_request("queue")]

    def cancel(self, job: Job | int) -> Job:
        """Remove a job from the queue. To end a job that has started, use `abort`."""
        return Job.model_validate(self._send_command("cancel", job=_get_job_number(job)))

    def result(self, run: int) -> Result:
        """Return the result of a run, whether or not it has ended."""
        return Result.model_validate(self._send_request("result", run=run))

    def wait(
        self,
        job: Job | int,
        timeout: float | None = None,
        *,
        patience: float = 30.0,
        abort_on_interrupt: bool = False,
    ) -> Result:
        """Wait up to `timeout` seconds for the job to end, and return its result.

        The daemon may be unreachable, as during a restart, for up to `patience` seconds.
        Ctrl-C ends the wait, with a note that the job continues. With `abort_on_interrupt` it ends
        the job too, and KeyboardInterrupt is raised after the output is off.
        """
        job_number = _get_job_number(job)
        try:
            return self._poll_for_result(job_number, timeout, patience)
        except KeyboardInterrupt as interrupt:
            notice = (
                f"Job {job_number} has NOT been stopped, and may be pulsing. Wait for it again, or "
                "end it with abort() or cancel(), before you change anything."
            )
            try:
                if abort_on_interrupt:
                    self._end_job(job_number)
                    notice = f"Job {job_number} has ended."
            finally:
                interrupt.add_note(notice)
                log.warning("%s", notice)
            raise

    def pause(self) -> StateMessage:
        """Pause the daemon. Return its state once the burst has ended and the output is off."""
        initial_state = StateMessage.model_validate(self._send_command("pause"))
        return self._wait_for_output_off(
            initial_state, lambda state: state.state == "paused" and _is_output_settled(state)
        )

    def resume(self) -> None:
        """Continue after a pause."""
        self._send_command("resume")

    def abort(self) -> int | None:
        """End the current run, and return its number. The queue continues, unless it is paused."""
        return self._abort_run()

    def shutdown(self) -> None:
        """Stop the daemon, and wait until it has exited. A current run can be resumed later."""
        initial_state = StateMessage.model_validate(self._send_command("shutdown"))

        def has_shut_down(state: StateMessage) -> bool:
            is_final_state = state.shutting_down or state.session != initial_state.session
            return is_final_state and _is_output_settled(state)

        self._wait_for_output_off(initial_state, has_shut_down)
        deadline = time.monotonic() + _EXIT_TIMEOUT_SECONDS
        with suppress(DaemonTimeout):
            while self._request_state(_CONNECT_TIMEOUT_SECONDS).session == initial_state.session:
                if time.monotonic() > deadline:
                    raise DaemonError("the output is off, but the daemon has not exited")
                time.sleep(_POLL_INTERVAL_SECONDS / 5)

    def events(self, timeout: float = 30.0) -> Iterator[PublishedMessage | Gap]:
        """Yield a state message, and then every later message.

        Raises DaemonTimeout if no message arrives for `timeout` seconds.
        """
        subscriber = Subscriber(self._status_endpoint, self._status_key_path)
        # Only a received message proves that the subscription is active.
        first_message = subscriber.require_message(min(timeout, self._timeout))
        return generate_events(subscriber, first_message, timeout, self.status, self.result)

    def close(self) -> None:
        """Close this client's connection. The daemon keeps running."""
        with self._lock:
            if self._socket:
                self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _poll_for_result(
        self, job_number: int, timeout: float | None, reconnect_timeout: float
    ) -> Result:
        start_time = last_reply_time = time.monotonic()
        while True:
            try:
                if result := self._find_job_result(job_number):
                    return result
                last_reply_time = time.monotonic()
            except DaemonTimeout:
                if time.monotonic() - last_reply_time > min(
                    reconnect_timeout, timeout or reconnect_timeout
                ):
                    raise
            if timeout is not None and time.monotonic() - start_time > timeout:
                raise DaemonTimeout(f"job {job_number} has not ended after {timeout:g} s")
            time.sleep(_POLL_INTERVAL_SECONDS)

    def _find_job_result(self, job_number: int) -> Result | None:
        """Return the job's result, or None if it has not ended. Raises if it will never run."""
        job = Job.model_validate(self._send_request("job", job=job_number))
        if job.state in ("cancelled", "refused"):
            raise DaemonError(f"job {job_number} was {job.state}. {job.reason}".strip())
        if job.run is None:
            return None
        state = self.status()
        # An interrupted run that is paused at start-up is both `run` and `last_run`, and has ended.
        if state.run == job.run and state.last_run != job.run:
            return None
        result = self.result(job.run)
        return None if result.outcome == "running" else result

    def _abort_run(self, **fields: int) -> int | None:
        """Abort the current run, and return its number. With `run=N`, abort only run N."""
        initial_state = StateMessage.model_validate(self._send_command("abort", **fields))
        if fields.get("run", initial_state.run) != initial_state.run:
            return None

        def get_unstored_abort_message(state: StateMessage) -> str:
            return "".join(
                warning.message for warning in state.warnings if warning.code == UNSTORED_ABORT
            )

        def has_run_ended(state: StateMessage) -> bool:
            return bool(
                not state.run or state.run != initial_state.run or get_unstored_abort_message(state)
            )

        final_state = self._wait_for_output_off(initial_state, has_run_ended)
        if get_unstored_abort_message(final_state):
            raise DaemonError(get_unstored_abort_message(final_state))
        return initial_state.run

    def _end_job(self, job_number: int) -> None:
        """Cancel the job, or abort its run if it has started. No other job is affected."""
        with suppress(InvalidRequestError):  # The job has started.
            self.cancel(job_number)
        if run := Job.model_validate(self._send_request("job", job=job_number)).run:
            # The run's number appears in the state shortly after the run has started.
            while not (self._abort_run(run=run) or self._find_job_result(job_number)):
                time.sleep(_POLL_INTERVAL_SECONDS / 5)

    def _wait_for_output_off(
        self, state: StateMessage, is_stop_complete: Callable[[StateMessage], bool]
    ) -> StateMessage:
        """Poll until `is_stop_complete` accepts the daemon's state, and return that state.

        Raises DaemonError unless a state message confirms that the output is off.
        """
        deadline = time.monotonic() + _STOP_TIMEOUT_SECONDS
        while not is_stop_complete(state):
            if time.monotonic() > deadline:
                output_text = "off" if state.output_off else "NOT confirmed off"
                raise DaemonError(
                    f"the daemon accepted the command, but is still {state.state} after "
                    f"{_STOP_TIMEOUT_SECONDS:g} s. The output is {output_text}"
                )
            time.sleep(_POLL_INTERVAL_SECONDS / 5)
            try:
                state = self._request_state()
            except DaemonTimeout:
                raise DaemonError(
                    "the daemon accepted the command, and stopped answering before confirming it. "
                    "THE GENERATOR'S OUTPUT MAY STILL BE ON. Check it by hand"
                ) from None
        for warning in state.warnings:
            if warning.code == OUTPUT_ON:
                raise DaemonError(f"the daemon has executed the command, but {warning.message}")
        return state

    def _request_state(self, timeout: float | None = None) -> StateMessage:
        return StateMessage.model_validate(self._send_request("status", timeout))

    def _send_command(self, command: str, **fields: Any) -> Any:
        """Send a request that changes the daemon's state, and return the reply's result.

        The request's expiry time is on the daemon's clock, which may differ from this PC's.
        """
        expires = self.status().time + 0.8 * self._timeout
        if (
            not self._key_path
        ):  # The file is read only here, since the daemon creates it at its start.
            fields["token"] = self._token or find_client_token()
        return self._send_request(command, expires=expires, **fields)

    def _send_request(self, command: str, timeout: float | None = None, **fields: Any) -> Any:
        """Send a request, and return the reply's result. An error reply raises an exception."""
        request = {"version": VERSION, "id": uuid.uuid4().hex, "command": command, **fields}
        payload = _encode_request(request)
        with self._lock:
            try:
                reply = self._exchange_messages(payload, timeout or self._timeout)
            except BaseException:
                self.close()  # Otherwise a late reply would be taken for that of the next request.
                raise
        if not reply.ok:
            raise (InvalidRequestError if reply.bad_input else DaemonError)(reply.error)
        return reply.result

    def _exchange_messages(self, payload: bytes, timeout: float) -> Reply:
        socket = self._socket = self._socket or connect_socket(
            zmq.DEALER, self._control_endpoint, self._key_path
        )
        now = time.monotonic()
        if wait_for_socket(socket, zmq.POLLOUT, now + min(timeout, _CONNECT_TIMEOUT_SECONDS)):
            with suppress(zmq.Again):
                socket.send(payload, zmq.DONTWAIT)
                if wait_for_socket(socket, zmq.POLLIN, now + timeout):
                    return Reply.model_validate_json(socket.recv())
        key_question = "does it list this key" if self._key_path else "does it need a key"
        raise DaemonTimeout(
            f"no daemon answers at {self._control_endpoint}. Is it running, and {key_question}?"
        )


def _is_output_settled(state: StateMessage) -> bool:
    """Return whether the daemon has finished turning the output off, or has failed to."""
    return state.output_off is not False or any(
        warning.code == OUTPUT_ON for warning in state.warnings
    )


def _get_job_number(job: Job | int) -> int:
    return job.job if isinstance(job, Job) else job


def _encode_request(request: Mapping[str, Any]) -> bytes:
    try:
        payload = json.dumps(request, allow_nan=False, default=_convert_numpy_value).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the job cannot be sent as JSON: {error}") from None
    if len(payload) > MAX_REQUEST_BYTES:
        raise InputError(f"the job is larger than the limit of {MAX_REQUEST_BYTES:,} bytes")
    return payload


def _convert_numpy_value(value: Any) -> Any:
    """Convert a numpy array or scalar to a type that JSON can encode."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{value!r:.60} is not a number, text, list or table")
