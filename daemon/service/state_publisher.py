"""Holds the daemon's state, validates its transitions, and publishes every stream message."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

from jjswitch.daemon.wire.messages import PublishedMessage, StateMessage, StateName
from jjswitch.daemon.wire.publisher import Publisher
from jjswitch.records.models import OUTPUT_ON, Caution

STATE_TRANSITIONS: dict[StateName, tuple[StateName, ...]] = {
    "idle": ("searching", "measuring", "paused"),  # A resumed run needs no search.
    "searching": ("measuring", "recovering", "paused", "idle"),
    "measuring": ("searching", "recovering", "paused", "idle"),  # A curve can jump.
    "recovering": ("searching", "measuring", "paused", "idle"),
    "paused": ("searching", "measuring", "idle"),
}
HEARTBEAT_INTERVAL_SECONDS = 0.5
# The state fields that `clear_run` keeps.
_PERSISTENT_FIELDS = ("queued", "last_run", "output_off")


class StatePublisher:
    """Publishes the state immediately on every change. All methods are thread-safe."""

    def __init__(self, publisher: Publisher, listener: Callable[[PublishedMessage], None]) -> None:
        self._publisher, self._listener = publisher, listener
        self._fields: dict[str, Any] = {"state": "idle", "run": None, "output_off": False}
        self._alarm_warnings: list[Caution] = []
        self._unstored_abort_warnings: list[Caution] = []
        self._lock = threading.RLock()
        self._is_closed = False

    def update_state(self, **changes: Any) -> None:
        """Set these fields of the state message, and publish it if it has changed."""
        with self._lock:
            self._replace_fields(self._fields | changes)

    def clear_run(self, **fields: Any) -> None:
        """Set `fields`, and remove all other fields that describe a run."""
        with self._lock:
            persistent_fields = {
                key: value for key, value in self._fields.items() if key in _PERSISTENT_FIELDS
            }
            self._replace_fields({"run": None, **persistent_fields, **fields})

    def publish_output_state(self, *, is_off: bool, alarm: str) -> None:
        """Publish the generator's output state. In every state, `alarm` is the first warning."""
        with self._lock:
            self._alarm_warnings = [Caution(code=OUTPUT_ON, message=alarm)] if alarm else []
            self._fields = self._fields | {"output_off": is_off}
            self._publish_state()

    def set_unstored_abort_warnings(self, *warnings: Caution) -> None:
        """Replace the warnings that an abort could not be stored.

        They persist after their run has ended, so that the client that aborted it receives them.
        """
        with self._lock:
            self._unstored_abort_warnings = list(warnings)

    def publish_message(self, message_type: type[PublishedMessage], /, **fields: Any) -> None:
        with self._lock:
            if not self._is_closed:
                self._listener(self._publisher.publish_message(message_type, **fields))

    def get_state(self) -> StateMessage:
        """Return the current state message, without publishing it."""
        with self._lock:
            return self._publisher.build_message(StateMessage, **self._build_state_fields())

    def close(self) -> None:
        """Stop publishing, so that an abandoned thread cannot use the closed socket."""
        with self._lock:
            self._is_closed = True

    async def publish_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_INTERVAL_SECONDS)
            self._publish_state()

    def _replace_fields(self, fields: dict[str, Any]) -> None:
        previous_fields = self._fields
        if (
            fields["state"] != previous_fields["state"]
            and fields["state"] not in STATE_TRANSITIONS[previous_fields["state"]]
        ):
            raise RuntimeError(
                f"invalid state transition from {previous_fields['state']} to {fields['state']}"
            )
        self._fields = fields
        if fields != previous_fields:
            self._publish_state()

    def _publish_state(self) -> None:
        with self._lock:
            self.publish_message(StateMessage, **self._build_state_fields())

    def _build_state_fields(self) -> dict[str, Any]:
        warnings = (
            self._alarm_warnings + self._unstored_abort_warnings + self._fields.get("warnings", [])
        )
        return self._fields | {"warnings": warnings}
