"""Requests to stop firing. Clients, signals, faults and a closing meter all use these."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple


class StopKind(Enum):
    """What follows the stop, in descending priority. Every kind disables the output."""

    ABORT = auto()
    """The run ends, and cannot be resumed."""
    CLOSE = auto()
    """The owner has finished with the bench. A meter's run gets its outcome from its points."""
    SHUTDOWN = auto()
    """The run ends as interrupted, and the daemon or meter exits."""
    INTERRUPT = auto()
    """A meter's current point ends as interrupted, and its run stays open."""
    PAUSE = auto()
    """The run continues when the request is cleared."""


class StopRequest(NamedTuple):
    kind: StopKind
    reason: str
    """Text for the user. No code depends on it."""


class StopRequests:
    """The pending requests, at most one of each kind. Nothing is fired while any is pending.

    No method takes a lock, so any thread or signal handler may call them.
    """

    def __init__(self) -> None:
        self.listeners: list[Callable[[], None]] = []
        """Called after each `set_request`. They must be safe in a signal handler."""
        self._requests: dict[StopKind, StopRequest] = {}

    @property
    def pending(self) -> StopRequest | None:
        """The pending request with the highest priority."""
        return self.get_request(*StopKind) if self._requests else None

    @property
    def terminating(self) -> StopRequest | None:
        """Like `pending`, but excludes a pause."""
        request = self.pending
        return request if request and request.kind is not StopKind.PAUSE else None

    def get_request(self, *kinds: StopKind) -> StopRequest | None:
        """Return the pending request of the first of `kinds` that has one."""
        return next(filter(None, map(self._requests.get, kinds)), None)

    def set_request(self, kind: StopKind, reason: str) -> None:
        """A pending request of the same kind keeps its reason."""
        self._requests.setdefault(kind, StopRequest(kind, reason))
        for listener in self.listeners:
            listener()

    def clear_request(self, kind: StopKind) -> StopRequest | None:
        """Remove the request of this kind, and return it if it was pending."""
        return self._requests.pop(kind, None)

    def is_urgent(self) -> bool:
        """Whether a write to the store should stop waiting for another program's lock."""
        return bool(self.get_request(StopKind.ABORT, StopKind.SHUTDOWN, StopKind.INTERRUPT))
