"""The states of the generator's output, and the transitions between them."""

from enum import Enum, auto


class OutputState(Enum):
    UNKNOWN = auto()
    """The bench has not been contacted. A crash may have left the output on."""
    CONNECTING = auto()
    """The bench is being opened, and its output turned off."""
    CONNECTED = auto()
    """The only state in which a burst can be triggered. The output may be on."""
    DISABLING = auto()
    """The guard is locked, and `Bench.off` is due or running."""
    OFF = auto()
    """The output is confirmed off, and the bench is closed."""
    ALARM = auto()
    """The output should be off, but that is not confirmed. `Bench.off` is retried."""
    RECONNECTING = auto()
    """Like CONNECTING, with the alarm still raised."""
    CLOSED_ALARM = auto()
    """Like ALARM, after `close`. Retries are suspended while another output uses instruments."""
    CLOSED_OFF = auto()
    """Final. The output is confirmed off."""
    CLOSED_UNKNOWN = auto()
    """Final. The bench was never contacted, or its alarm was dismissed."""


class OutputEvent(Enum):
    CONNECT = auto()
    STOP = auto()
    """A stop request is pending, or the owner has finished firing."""
    FAULT = auto()
    """Connecting failed, or a call to the bench timed out."""
    OFF_CONFIRMED = auto()
    OFF_FAILED = auto()
    """`Bench.off` failed, or an abandoned call could still fire."""
    CLOSE = auto()
    DISMISS_ALARM = auto()


TRANSITIONS: dict[OutputState, dict[OutputEvent, OutputState]] = {
    OutputState.UNKNOWN: {
        OutputEvent.CONNECT: OutputState.CONNECTING,
        OutputEvent.CLOSE: OutputState.CLOSED_UNKNOWN,
    },
    OutputState.CONNECTING: {
        OutputEvent.OFF_CONFIRMED: OutputState.CONNECTED,
        OutputEvent.FAULT: OutputState.DISABLING,
    },
    OutputState.CONNECTED: {
        OutputEvent.STOP: OutputState.DISABLING,
        OutputEvent.FAULT: OutputState.DISABLING,
    },
    OutputState.DISABLING: {
        OutputEvent.OFF_CONFIRMED: OutputState.OFF,
        OutputEvent.OFF_FAILED: OutputState.ALARM,
    },
    OutputState.OFF: {
        OutputEvent.CONNECT: OutputState.CONNECTING,
        OutputEvent.CLOSE: OutputState.CLOSED_OFF,
    },
    OutputState.ALARM: {
        OutputEvent.CONNECT: OutputState.RECONNECTING,
        OutputEvent.OFF_CONFIRMED: OutputState.OFF,
        OutputEvent.OFF_FAILED: OutputState.ALARM,
        OutputEvent.CLOSE: OutputState.CLOSED_ALARM,
    },
    OutputState.RECONNECTING: {
        OutputEvent.OFF_CONFIRMED: OutputState.CONNECTED,
        OutputEvent.FAULT: OutputState.ALARM,
    },
    OutputState.CLOSED_ALARM: {
        OutputEvent.OFF_CONFIRMED: OutputState.CLOSED_OFF,
        OutputEvent.OFF_FAILED: OutputState.CLOSED_ALARM,
        OutputEvent.DISMISS_ALARM: OutputState.CLOSED_UNKNOWN,
    },
    OutputState.CLOSED_OFF: {},
    OutputState.CLOSED_UNKNOWN: {},
}

OFF_STATES = frozenset({OutputState.OFF, OutputState.CLOSED_OFF})
ALARM_STATES = frozenset({OutputState.ALARM, OutputState.RECONNECTING, OutputState.CLOSED_ALARM})
ACTIVE_STATES = frozenset(
    {OutputState.CONNECTING, OutputState.RECONNECTING, OutputState.CONNECTED, OutputState.DISABLING}
)
"""In these states, a call to the same generator by another output could corrupt a burst."""
