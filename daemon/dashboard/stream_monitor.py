"""Subscribes to the daemon's status stream, and keeps the latest message of each type."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from jjswitch.daemon.wire.client import Client
from jjswitch.daemon.wire.messages import (
    BurstMessage,
    PublishedMessage,
    ResultMessage,
    StateMessage,
)
from jjswitch.daemon.wire.subscriber import Subscriber
from jjswitch.records.endpoints import validate_endpoint
from jjswitch.records.errors import DaemonError, InputError

STALE_AFTER_SECONDS = 3.0  # A running daemon publishes its state at least once a second.
_POLL_AFTER_SECONDS = 1.5  # After this long without a message, the control endpoint is polled.
_POLL_TIMEOUT_SECONDS = 0.5


class StreamSnapshot(NamedTuple):
    """The latest messages from one session of the daemon."""

    state: StateMessage | None = None
    received_time: float = 0.0
    """When `state` arrived, by time.monotonic, since the daemon's PC may have another clock."""
    is_polled: bool = False
    """Whether `state` came from the control endpoint, because the stream had no messages."""
    burst: BurstMessage | None = None
    result: ResultMessage | None = None
    error_message: str = ""

    @property
    def age(self) -> float:
        return time.monotonic() - self.received_time

    @property
    def is_fresh(self) -> bool:
        return self.state is not None and self.age < STALE_AFTER_SECONDS

    @property
    def run_state(self) -> StateMessage | None:
        """The state if it describes a run, else None. A run awaiting resume has only a number."""
        state = self.state
        if state and state.run and state.state != "idle":
            return state if state.pulses or state.state != "paused" else None
        return None

    def apply_message(
        self, message: PublishedMessage, *, is_polled: bool = False
    ) -> "StreamSnapshot":
        """Return a copy that includes `message`. A new session discards the earlier messages."""
        has_restarted = self.state is not None and self.state.session != message.session
        snapshot = StreamSnapshot() if has_restarted else self
        if isinstance(message, StateMessage):
            return snapshot._replace(
                state=message, received_time=time.monotonic(), is_polled=is_polled, error_message=""
            )
        if isinstance(message, BurstMessage):
            return snapshot._replace(burst=message)
        if isinstance(message, ResultMessage):
            return snapshot._replace(result=message)
        return snapshot


class StreamMonitor:
    """Keeps a snapshot of the daemon's stream up to date, in a background thread."""

    def __init__(self, status_endpoint: str, control_endpoint: str, key_path: Path | None) -> None:
        self.status_endpoint = status_endpoint
        self.snapshot = StreamSnapshot()
        """The snapshot is immutable and replaced atomically, so any thread may read it."""
        self._control_endpoint, self._key_path = validate_endpoint(control_endpoint), key_path
        self._stop_event = threading.Event()

    @contextmanager
    def run_in_background(self) -> Iterator[None]:
        with Subscriber(self.status_endpoint, self._key_path) as stream:
            thread = threading.Thread(target=self._receive_messages, args=(stream,), daemon=True)
            thread.start()
            try:
                yield
            finally:
                self._stop_event.set()
                thread.join()

    def _receive_messages(self, stream: Subscriber) -> None:
        last_activity_time = time.monotonic()
        while not self._stop_event.is_set():
            try:
                message = stream.receive_message(0.1)
            except DaemonError as error:
                self.snapshot = self.snapshot._replace(error_message=f"{error!s:.300}")
                continue
            if message:
                self.snapshot = self.snapshot.apply_message(message)
            elif time.monotonic() - last_activity_time > _POLL_AFTER_SECONDS:
                self._poll_status()
            else:
                continue
            last_activity_time = time.monotonic()

    def _poll_status(self) -> None:
        with (
            suppress(DaemonError, InputError),
            Client(
                self._control_endpoint,
                self.status_endpoint,
                key=self._key_path,
                timeout=_POLL_TIMEOUT_SECONDS,
            ) as client,
        ):
            self.snapshot = self.snapshot.apply_message(client.status(), is_polled=True)
