"""Shows the daemon's progress line and log records on standard error."""

import logging
import shutil
import sys
import threading
import time
from contextlib import suppress
from typing import Self, TextIO

from jjswitch.daemon.service.state_text import format_progress_line
from jjswitch.daemon.wire.messages import PublishedMessage, StateMessage
from jjswitch.records.errors import make_printable


class ProgressHandler(logging.Handler):
    """A log handler that also draws the progress line, from a thread of its own.

    It erases the progress line before it prints a log record, so that the two do not mix.
    """

    def __init__(self, level: int = logging.INFO) -> None:
        super().__init__(level)
        self._state: StateMessage | None = None
        self._is_terminal = sys.stderr.isatty()
        self._drawn_length = 0
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._run_draw_loop, name="progress", daemon=True)

    def record_state(self, message: PublishedMessage) -> None:
        """Store `message` for the next redraw, if it is a state message."""
        if isinstance(message, StateMessage):
            self._state = message

    def record_run_state(self, message: PublishedMessage) -> None:
        """Like `record_state`, but ignore a message that belongs to no run."""
        if message.run:
            self.record_state(message)

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno <= logging.INFO else f"{record.levelname}: "
        self.print_line(
            "\n".join(map(make_printable, f"{prefix}{self.format(record)}".splitlines()))
        )

    def report_stale_state(self, reason: str) -> None:
        """Stop drawing the last state, and print `reason` once."""
        if self._state:
            self._state = None
            self.print_line(reason)

    def print_line(self, line: str, stream: TextIO | None = None) -> None:
        self._write_line(line, is_permanent=True, stream=stream)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_event.set()
        self._thread.join()
        self._write_line("", is_permanent=False)

    def _run_draw_loop(self) -> None:
        start_time, next_print_time = time.monotonic(), 0.0
        last_line, last_phase = "", None
        while not self._stop_event.wait(0.1):
            if not (state := self._state):
                continue
            line, now = format_progress_line(state), time.monotonic()
            phase = state.run, state.state == "paused", state.sweep or state.estimate is None
            if self._is_terminal:
                self._write_line(
                    format_progress_line(state, shutil.get_terminal_size().columns - 1),
                    is_permanent=False,
                )
            # In a file, the interval between lines grows from 2 s to 300 s, to keep the log short.
            elif line != last_line and (now >= next_print_time or phase != last_phase):
                self.print_line(line)
                last_line, last_phase = line, phase
                next_print_time = now + min(2 + (now - start_time) / 20, 300)

    def _write_line(self, line: str, *, is_permanent: bool, stream: TextIO | None = None) -> None:
        """Erase the progress line, and print `line`, which stays only if `is_permanent`."""
        self.acquire()
        try:
            erase_sequence = f"\r{' ' * self._drawn_length}\r" if self._drawn_length else ""
            self._drawn_length = 0 if is_permanent else len(line)
            with suppress(OSError):  # A closed terminal must not stop the run.
                print(erase_sequence, end="", file=sys.stderr, flush=True)
                print(line, end="\n" if is_permanent else "", file=stream or sys.stderr, flush=True)
        finally:
            self.release()
