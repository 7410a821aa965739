"""A VISA connection to one instrument. Its I/O runs on a worker thread, so no call can hang."""

import logging
import math
import re
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from jjswitch.drivers.clock import Clock, RealClock
from jjswitch.drivers.errors import BenchError, BenchFault

from .backend import check_address
from .opening import OPEN_OVERHEAD, get_socket, open_resource, to_milliseconds
from .profile import Connection

if TYPE_CHECKING:
    from pyvisa import ResourceManager

log = logging.getLogger("jjswitch.visa")

GRACE_SECONDS = 0.5
"""Seconds beyond VISA's own timeout after which a call is abandoned."""
_MAX_HEADER_LENGTH = 40
_BLOCK_CHUNK_SIZE = 2**17  # bytes; each chunk must arrive within the timeout
_MIN_BLOCK_TIMEOUT = 3.0  # seconds; LeCroy's manual asks for this before a waveform's first byte


class VisaConnection:
    """Performs one exchange at a time. Any failure closes it permanently: create a new one.

    This ensures that a late reply is never read as the reply to a later query.
    """

    def __init__(
        self,
        manager: "ResourceManager",
        role: str,
        address: str,
        connection: Connection,
        timeout: float,
        clock: Clock | None = None,
    ) -> None:
        self.role = role
        self.name = f"the {role} at {address}"
        self.timeout = timeout
        self.is_closed = False
        # A raw socket has no device clear. On a new VICP connection, pyvicp's sleeps for 100 s.
        self.can_clear = not re.search("^VICP|::SOCKET$", address.strip(), re.IGNORECASE)
        self._manager = manager
        self._address = address
        self._settings = connection
        self._clock = clock or RealClock()
        self._last_io_time = self._clock.now()  # A previous connection may have just sent data.
        self._resource: Any = None
        self._socket: socket.socket | None = None
        self._visa_timeout = 0.0
        self._pending_query = ""
        self._exchange_lock = threading.Lock()
        self._close_lock = threading.Lock()
        self._jobs: SimpleQueue[Callable[[], str] | None] = SimpleQueue()
        self._results: SimpleQueue[str | Exception] = SimpleQueue()
        self._worker = threading.Thread(target=self._run_worker, name=f"visa-{role}", daemon=True)

    def connect(self, *, clear: bool = False) -> None:
        """Open the address. This can succeed with no instrument; only a reply proves one."""
        check_address(self.name, self._address)
        with self._close_lock:
            self._raise_if_closed()
            self._worker.start()
        self._run_job(
            "the connection", lambda: self._open_resource(clear), 2 * self.timeout + OPEN_OVERHEAD
        )

    def write(self, message: str) -> None:
        """If the message holds a query, the next call must be `read`."""
        self._run_job(
            repr(message),
            lambda: self._exchange_message(message, False, self.timeout),
            self.timeout,
        )

    def query(self, message: str, extra_time: float = 0.0) -> str:
        timeout = self.timeout + extra_time
        return self._run_job(
            repr(message), lambda: self._exchange_message(message, True, timeout), timeout
        )

    def write_then_query(self, commands: Sequence[str], message: str, extra_time: float) -> str:
        """Send each command as a separate message, all in one job of the worker thread."""
        timeout = self.timeout + extra_time

        def send_messages() -> str:
            for command in commands:
                self._exchange_message(command, False, timeout)
            return self._exchange_message(message, True, timeout)

        return self._run_job(repr(message), send_messages, timeout + len(commands) * self.timeout)

    def query_block(self, message: str, max_length: int, extra_time: float) -> bytes:
        """Return the data of a block reply like `#3100...`. A header may precede the `#`."""
        blocks: list[bytes] = []
        timeout = max(self.timeout, _MIN_BLOCK_TIMEOUT) + extra_time

        def fetch_block() -> str:
            self._exchange_message(message, False, timeout)
            blocks.append(self._read_block(max_length))
            self._pending_query = ""
            log.debug("%s -> a block of %d bytes", self.role, len(blocks[0]))
            return ""

        self._run_job(repr(message), fetch_block, timeout + self.timeout)
        return blocks[0]

    def read(self) -> str:
        description = repr(self._pending_query) if self._pending_query else "a read"
        return self._run_job(
            description, lambda: self._exchange_message(None, True, self.timeout), self.timeout
        )

    def close(self) -> None:
        """Close the connection, from any thread. A call in progress fails immediately."""
        with self._close_lock:
            if self.is_closed:
                return
            self.is_closed = True
            self._results.put(BenchFault(f"the link to {self.name} was closed"))
            self._jobs.put(None)
            if not self._worker.is_alive():
                return
            log.debug("%s closed", self.role)
            # Closing can block as well, and the worker may be stuck, so it gets its own thread.
            close_thread = threading.Thread(
                target=self._close_resource, name="visa-close", daemon=True
            )
            with suppress(RuntimeError):  # No new threads while the interpreter exits.
                close_thread.start()
                close_thread.join(self.timeout + GRACE_SECONDS)
            self._worker.join(GRACE_SECONDS)

    def _run_job(self, description: str, job: Callable[[], str], timeout: float) -> str:
        """Run `job` on the worker thread, and return its reply. Close the link if it fails."""
        with self._exchange_lock:
            self._raise_if_closed()
            try:
                self._jobs.put(job)
                wait_timeout = (
                    self._round_up_timeout(timeout) + self._settings.min_gap + GRACE_SECONDS
                )
                result = self._results.get(timeout=wait_timeout)
            except Empty:
                result = TimeoutError(f"stuck for more than {timeout:g} s")
            except BaseException:  # After Ctrl-C, the reply is still pending.
                self.close()
                raise
            if isinstance(result, str):
                return result
            log.debug("%s failed: %r", self.role, result)
            self.close()
            if isinstance(result, BenchError):
                raise result
            raise BenchFault(
                f"{self.name} failed on {description[:200]}: {type(result).__name__}: {result}"
            ) from result

    def _round_up_timeout(self, timeout: float) -> float:
        """Round `timeout` up as GPIB does, which supports only 1, 3, 10, 30 seconds and so on."""
        if not self._address.upper().startswith("GPIB"):
            return timeout
        decade = 10.0 ** math.floor(math.log10(timeout))
        return next(
            multiple * decade
            for multiple in (1, 3, 10)
            if multiple * decade >= timeout * (1 - 1e-9)
        )

    def _raise_if_closed(self) -> None:
        if self.is_closed:
            raise BenchFault(f"the link to {self.name} is closed")

    def _run_worker(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                self._raise_if_closed()
                self._results.put(job())
            except Exception as error:
                self._results.put(error)
        self._close_resource()  # An abandoned open may have succeeded in the meantime.

    def _open_resource(self, clear: bool) -> str:
        from pyvisa.constants import ControlFlow, Parity, StopBits
        from pyvisa.resources import SerialInstrument, TCPIPSocket

        log.debug("%s opening %s", self.role, self._address)
        resource = open_resource(self._manager, self.name, self._address, self.timeout)
        self._resource = resource
        self._raise_if_closed()
        resource.timeout = to_milliseconds(self.timeout)
        self._visa_timeout = self.timeout
        resource.read_termination = self._settings.read_termination
        resource.write_termination = self._settings.write_termination
        if isinstance(resource, SerialInstrument):
            resource.baud_rate = self._settings.baud_rate
            resource.data_bits = self._settings.data_bits
            resource.parity = Parity[self._settings.parity]
            resource.stop_bits = StopBits(10 * self._settings.stop_bits)
            if self._settings.flow_control:
                resource.flow_control = ControlFlow[self._settings.flow_control]
        if isinstance(resource, TCPIPSocket):
            self._disable_nagle(resource)
        elif clear and self.can_clear:
            log.debug("%s device clear", self.role)
            with suppress(Exception):  # Not every interface has one.
                resource.clear()
        return ""

    def _disable_nagle(self, resource: Any) -> None:
        # pyvisa-py rejects the VISA attribute, so set the socket option. Vendors' VISAs need none.
        self._socket = get_socket(resource)
        if self._socket:
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _exchange_message(self, message: str | None, should_read: bool, timeout: float) -> str:
        resource = self._resource
        if timeout != self._visa_timeout:
            resource.timeout = to_milliseconds(timeout)
            self._visa_timeout = timeout
        if message is not None:
            if self._pending_query:
                raise BenchFault(
                    f"the reply of {self.name} to {self._pending_query!r} was not read"
                )
            if gap := self._settings.min_gap:
                self._clock.sleep(self._last_io_time + gap - self._clock.now())
            log.debug("%s <- %s", self.role, truncate_message(message, 1000))
            self._raise_if_closed()
            resource.write(message)
            self._last_io_time = self._clock.now()
        self._pending_query = message if message and "?" in message and not should_read else ""
        if not should_read:
            return ""
        reply = self._read_line()
        self._last_io_time = self._clock.now()
        log.debug("%s -> %r", self.role, reply)
        return reply.decode("ascii").strip()

    def _read_line(self) -> bytes:
        """Read up to the termination character or the end of the message.

        Over VXI-11 and VICP, pyvisa-py reports a full chunk as incomplete even if it ends the
        message. `read_raw` then waits for another chunk, until the timeout.
        """
        resource, terminator = self._resource, self._settings.read_termination[-1].encode()
        chunks: list[bytes] = []
        while True:
            chunks.append(resource.read_bytes(resource.chunk_size, break_on_termchar=True))
            if len(chunks[-1]) < resource.chunk_size or chunks[-1].endswith(terminator):
                return b"".join(chunks)

    def _read_block(self, max_length: int) -> bytes:
        resource, terminator = self._resource, self._settings.read_termination
        resource.read_termination = None  # Binary data contain line feeds, which would end a read.
        header = b""
        while not header.endswith(b"#") and len(header) < _MAX_HEADER_LENGTH:
            header += resource.read_bytes(1)
        if not header.endswith(b"#") or not (digit_count := resource.read_bytes(1)).isdigit():
            raise ValueError(f"the reply begins {header!r}, and is no block")
        if not 0 <= (length := int(resource.read_bytes(int(digit_count)))) <= max_length:
            raise ValueError(f"the block length {length} exceeds the maximum of {max_length} bytes")
        block: bytes = resource.read_bytes(length + len(terminator), chunk_size=_BLOCK_CHUNK_SIZE)
        resource.read_termination = terminator
        if not block.endswith(terminator.encode()):
            raise ValueError("the block is not as long as was announced")
        return block[:length]

    def _close_resource(self) -> None:
        if self._socket is not None:
            with suppress(OSError):  # Wakes a blocked read or write, which close() does not.
                self._socket.shutdown(socket.SHUT_RDWR)
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()


def truncate_message(message: str, length: int = 100) -> str:
    """Truncate `message` for logs and errors, since a waveform has hundreds of kilobytes."""
    return message if len(message) <= length else f"{message[:length]}..."
