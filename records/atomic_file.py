"""Atomic file replacement that tolerates short locks by other programs."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

LOCK_TIMEOUT_SECONDS = 3.0
_RETRY_INTERVAL_SECONDS = 0.02


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` if the block succeeds.

    On any error `path` is unchanged and the temporary file is deleted. Raises OSError.
    """
    # The file is not created here: a virus scanner could lock it before the caller opens it.
    temporary_path = path.with_name(f".jjswitch-{secrets.token_hex(6)}.tmp")
    try:
        yield temporary_path
        commit_file(temporary_path, path)
    finally:
        with suppress(OSError):
            delete_file(temporary_path)


def commit_file(temporary_path: Path, path: Path) -> None:
    """Flush `temporary_path` to disk, then rename it to `path`, replacing any file there."""
    with retry_while_locked(lambda: temporary_path.open("r+b")) as file:
        os.fsync(file.fileno())
    retry_while_locked(lambda: os.replace(temporary_path, path))


def delete_file(path: Path) -> None:
    """Delete `path` if it exists."""
    if path.exists():
        retry_while_locked(path.unlink)


def retry_while_locked(operation: Callable[[], Value]) -> Value:
    """Call `operation`, and retry it on PermissionError for up to LOCK_TIMEOUT_SECONDS.

    Windows raises that error while another program, such as a virus scanner, has the file open.
    """
    deadline = time.monotonic() + LOCK_TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return operation()
        time.sleep(_RETRY_INTERVAL_SECONDS)
    return operation()
