"""Sends the daemon's log records to the console and to a rotating file."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from logging.handlers import QueueHandler, QueueListener, RotatingFileHandler
from os.path import exists
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from jjswitch.records.redaction import redact_text

LOG_NAME = "jjswitch.log"
_MAX_FILE_BYTES, _BACKUP_COUNT = 5_000_000, 5


class _LogFileHandler(RotatingFileHandler):
    def doRollover(self) -> None:
        """Rotate the files. If that fails, keep appending, and retry with the next record.

        Windows cannot rename a file that another process has open.
        """
        if self.stream:
            self.stream.close()
        paths = [
            self.baseFilename,
            *(f"{self.baseFilename}.{index + 1}" for index in range(_BACKUP_COUNT)),
        ]
        temporary_path = f"{self.baseFilename}.rotating"
        with suppress(OSError):
            # Rename first, so that no backup is deleted unless the current file can be moved.
            os.rename(self.baseFilename, temporary_path)
            try:
                # Shift the backups up to the first unused name, or else overwrite the oldest.
                unused_index = next(
                    (index for index, path in enumerate(paths) if index and not exists(path)), -1
                )
                backup_paths = [*paths[1:unused_index], paths[unused_index]]
                for newer_path, older_path in reversed(list(pairwise(backup_paths))):
                    os.replace(newer_path, older_path)
                os.rename(temporary_path, paths[1])
            except OSError:
                os.rename(temporary_path, self.baseFilename)
        self.stream = self._open()

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore write errors. The store reports a full disk, and does so only once."""


class _RedactingFormatter(logging.Formatter):
    def __init__(self, config_tables: Mapping[str, Any]) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s")
        self._config_tables = config_tables

    def format(self, record: logging.LogRecord) -> str:
        return redact_text(super().format(record), self._config_tables)


@contextmanager
def configure_logging(
    data_directory: Path | None,
    console: logging.Handler,
    *,
    debug: bool,
    config_tables: Mapping[str, Any] | None = None,
) -> Iterator[None]:
    """Log to `console`, and to a file in `data_directory` unless that is None.

    Each destination has its own thread, since a mouse click can block a Windows console, and that
    must not block a run. The credentials in `config_tables` are redacted from the log file.
    """
    logger = logging.getLogger("jjswitch")
    logger.setLevel(logging.DEBUG if debug else logging.INFO)
    destinations = [console]
    if data_directory:
        file_handler = _LogFileHandler(
            data_directory / LOG_NAME, "a", _MAX_FILE_BYTES, _BACKUP_COUNT, "utf-8", delay=True
        )
        file_handler.setFormatter(_RedactingFormatter(config_tables or {}))
        destinations.append(file_handler)
    with ExitStack() as stack:
        for destination in destinations:
            record_queue: SimpleQueue[logging.LogRecord] = SimpleQueue()
            queue_handler = QueueHandler(record_queue)
            listener = QueueListener(record_queue, destination)
            queue_handler.setLevel(destination.level)
            logger.addHandler(queue_handler)
            listener.start()
            stack.callback(destination.close)
            stack.callback(listener.stop)
            stack.callback(logger.removeHandler, queue_handler)
        yield
