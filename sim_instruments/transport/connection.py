"""One client's connection to an instrument, as input and output bytes. No call blocks."""

import math
from collections import deque
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from jjswitch.sim_instruments.devices.instrument import (
    Instrument,
    InstrumentBusyError,
    raise_if_busy,
)
from jjswitch.sim_instruments.devices.scpi import Command, parse_message

MAX_INPUT_SIZE = 65_536
"""The limit on an incomplete message's bytes, and on queued messages. More resets the link."""
MAX_WAVEFORM_BYTES = 2_000_000
"""The limit on the bytes of an incomplete message that uploads a waveform."""


class ConnectionDroppedError(Exception):
    """The instrument has ended the connection: by a reset if `is_reset`, else by closing it."""

    def __init__(self, is_reset: bool) -> None:
        self.is_reset = is_reset


@dataclass
class Message:
    commands: deque[Command]
    is_reply_pending: bool
    """Whether this message, or one queued ahead of it, contains a query."""
    ready_time: float | None = None
    """The real time at which the instrument has finished processing the message."""
    responses: list[str] = field(default_factory=list)
    has_identity_query: bool = False


class Connection:
    """Queued messages and unread replies are discarded when the connection ends."""

    def __init__(self, instrument: Instrument, lock: AbstractContextManager[object]) -> None:
        self.instrument = instrument
        self.output = bytearray()
        self.drop_error: ConnectionDroppedError | None = None
        self._lock = lock
        self._errors = deque() if instrument.has_error_queue_per_connection else instrument.errors
        self._input = self._late_reply = b""
        self._messages: deque[Message] = deque()

    def receive_bytes(self, data: bytes) -> None:
        if self.drop_error:
            return
        *lines, self._input = (self._input + data).split(self.instrument.message_end)
        with self._lock:
            for line in lines:
                self._queue_message(parse_message(line.decode("ascii", "replace")))
        max_size = MAX_WAVEFORM_BYTES if b"DATA" in self._input[:100].upper() else MAX_INPUT_SIZE
        if len(self._input) > max_size or len(self._messages) > MAX_INPUT_SIZE:
            self._drop_connection(ConnectionDroppedError(is_reset=True))

    def process_messages(self) -> float:
        """Run commands until one must wait, and return the real time at which to call again."""
        with self._lock:
            self.instrument.errors = self._errors
            try:
                while self._messages and not (self.instrument.dead or self.instrument.is_blocked):
                    self._execute_message(self._messages[0])
                    self._messages.popleft()
            except InstrumentBusyError as busy_error:
                return busy_error.retry_time
            except ConnectionDroppedError as drop_error:
                self._drop_connection(drop_error)
        return math.inf

    def clear_buffers(self, is_device_clear: bool) -> None:
        self._input = self._late_reply = b""
        self._messages.clear()
        self.output.clear()
        if is_device_clear and not self.drop_error:
            with self._lock:
                self.instrument.handle_device_clear()

    def _queue_message(self, commands: tuple[Command, ...]) -> None:
        self.instrument.commands.extend([command.text for command in commands])
        if not commands or self.instrument.dead:
            return
        has_pending_query = bool(self._messages) and self._messages[-1].is_reply_pending
        if self.output or has_pending_query:
            self.instrument.overlaps += 1
        # A late reply is delivered with the next message, so after any timeout of the client.
        self.output += self._late_reply
        self._late_reply = b""
        is_reply_pending = has_pending_query or any(command.is_query for command in commands)
        self._messages.append(Message(deque(commands), is_reply_pending))

    def _execute_message(self, message: Message) -> None:
        instrument = self.instrument
        if message.ready_time is None:
            message.ready_time = instrument.timer.queue_commands(len(message.commands))
        raise_if_busy(message.ready_time)
        while message.commands:
            command = message.commands[0]
            if command.is_query and message.has_identity_query and instrument.identity_ends_message:
                instrument.queue_error(-440)
            elif (response := instrument.execute(command)) is not None:
                message.responses.append(response)
            message.has_identity_query |= command.header == "*IDN?"
            message.commands.popleft()
        if message.responses:
            reply = ";".join(message.responses).encode("latin-1") + instrument.reply_end
            if fault := instrument.reply_fault:
                instrument.reply_fault = None
                reply, self._late_reply = fault(reply)
            self.output += reply

    def _drop_connection(self, drop_error: ConnectionDroppedError) -> None:
        self.drop_error = drop_error
        self.clear_buffers(is_device_clear=False)
