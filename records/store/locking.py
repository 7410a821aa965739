"""The lock that a daemon or a meter holds on its data directory."""

import sys
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from jjswitch.records.errors import InputError

from .rows import LOCK_NAME


def lock_data_directory(data_directory: Path) -> BaseFileLock:
    """Acquire the lock. The operating system releases it when the process ends."""
    try:
        data_directory.mkdir(parents=True, exist_ok=True)
        # The timeout covers is_locked, which holds the lock briefly.
        lock = FileLock(data_directory / LOCK_NAME, timeout=0.3, thread_local=False)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another jjswitch daemon or meter is using the data directory {data_directory}"
        ) from None
    except OSError as error:
        raise InputError(
            f"daemon.data: {data_directory} cannot be used: {error.strerror}"
        ) from None
    return lock


def is_locked(data_directory: Path) -> bool:
    """Return whether the lock is held. This needs no write permission."""
    try:
        file = (data_directory / LOCK_NAME).open("rb")
    except OSError:
        return False
    with file:  # Closing the file releases the test lock.
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError | PermissionError)
    return False
