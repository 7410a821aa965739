"""The exceptions that users see, and helpers for writing to a terminal."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file or option cannot be used. The message names the cause and the fix."""


class DaemonError(Exception):
    """The daemon refused a request, or could not carry it out."""


class InvalidRequestError(DaemonError, InputError):
    """The daemon rejected a request because it is invalid, such as a job with a bad key."""


class DaemonTimeout(DaemonError, TimeoutError):
    """The daemon did not reply within the timeout. The request will not be executed later."""


@contextmanager
def detect_closed_pipe() -> Iterator[None]:
    """Wrap writes to standard output, for which Windows reports a closed pipe as EINVAL."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, "standard output is closed") from error
        raise


def make_printable(text: str) -> str:
    """Return `text` with a space in place of each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in text)
