"""Detects lost messages in the status stream, and fetches the results and state that were lost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from jjswitch.records.errors import DaemonTimeout
from jjswitch.records.models import Result

from .messages import Message, PublishedMessage, ResultMessage, StateMessage
from .subscriber import Subscriber


@dataclass(frozen=True)
class Gap:
    """Messages were lost. The results that they held follow, and then the current state."""

    missed: int | None
    """The number of lost messages. None after a restart, when it is unknown."""
    restarted: bool
    topic: Literal["gap"] = "gap"


def generate_events(
    subscriber: Subscriber,
    first_message: PublishedMessage,
    timeout: float,
    get_state: Callable[[], StateMessage],
    get_result: Callable[[int], Result],
) -> Iterator[PublishedMessage | Gap]:
    """Yield the messages of `subscriber`, from the first state message on.

    After a break in the sequence numbers, yield a Gap, the missed results from `get_result`, and
    the state from `get_state`. Raises DaemonTimeout after `timeout` seconds without a message.
    """
    with subscriber:
        while not isinstance(first_message, StateMessage):
            first_message = subscriber.require_message(timeout)
        yield first_message
        previous_message: PublishedMessage = first_message
        latest_snapshot = first_message
        first_unreported_run = first_message.run or (first_message.last_run or 0) + 1
        while True:
            message = subscriber.require_message(timeout)
            has_restarted = message.session != previous_message.session
            if has_restarted or message.seq != previous_message.seq + 1:
                yield Gap(
                    None if has_restarted else message.seq - previous_message.seq - 1, has_restarted
                )
                try:
                    state = get_state()
                    missed_results = list(
                        map(get_result, range(first_unreported_run, (state.last_run or 0) + 1))
                    )
                except DaemonTimeout:
                    pass  # The next state message on the stream holds the complete state too.
                else:
                    latest_snapshot = state
                    header = {key: getattr(state, key) for key in Message.model_fields}
                    for result in missed_results:
                        if result.outcome != "running":
                            first_unreported_run = result.run + 1
                            yield ResultMessage(**header | dict(result))
                    yield state
            previous_message = message
            precedes_snapshot = (
                message.session == latest_snapshot.session and message.seq <= latest_snapshot.seq
            )
            if precedes_snapshot and isinstance(message, StateMessage | ResultMessage):
                continue
            if isinstance(message, ResultMessage):
                first_unreported_run = message.run + 1
            elif message.run and message.topic == "burst" and not precedes_snapshot:
                first_unreported_run = min(
                    first_unreported_run, message.run
                )  # An earlier run was resumed.
            yield message
