"""Writes users' output files atomically, and never replaces a file that is not jjswitch's output.

A CSV file has no field for a signature, so ownership is recorded outside the files: for each
output path, the account's directory holds the digest of the contents that were last written.
"""

import hashlib
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jjswitch.records.account_secrets import get_secrets_directory
from jjswitch.records.atomic_file import retry_while_locked, write_atomically
from jjswitch.records.errors import InputError

# The store with its journals and backups, the lock, the logs, the sources' positions and keys.
_DAEMON_FILE_NAMES = re.compile(
    r"jjswitch\.((format-[-\d]+\.)?sqlite|partial-backup)(-wal|-shm|-journal)?"
    r"|daemon\.lock|jjswitch\.log(\.\d+|\.rotating)?|python-sources\.json|.*\.secret",
    re.IGNORECASE,
)


@contextmanager
def write_output_file(output: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `output` if the block succeeds.

    Raises InputError if `output` cannot be written, or must not be replaced.
    """
    target = resolve_output_path(output)
    with _wrap_os_errors(output), write_atomically(target) as temporary_path:
        yield temporary_path
        digest = _compute_digest(temporary_path)
        if not overwrite:
            validate_replaceable(output, new_digest=digest)
    # Without this record, the next write to the same path only needs --force.
    with suppress(OSError):
        _record_digest(target, digest)


def resolve_output_path(output: Path) -> Path:
    """Return `output` with links resolved. Raises InputError if no option allows writing it."""
    target = Path(os.path.realpath(output))
    # Windows ignores dots and spaces at the end of a name.
    if _DAEMON_FILE_NAMES.fullmatch(target.name.rstrip(". ")) or target.is_relative_to(
        os.path.realpath(get_secrets_directory())
    ):
        raise InputError(
            f"{output} belongs to a store of runs or to the daemon. Choose another name"
        )
    with _wrap_os_errors(output):
        if target.exists() and not target.is_file():
            raise InputError(f"{output} is a directory or a device. Give the name of a file")
        if not target.parent.is_dir():
            raise InputError(f"{output} cannot be written: there is no directory {target.parent}")
    return target


def validate_replaceable(output: Path, *, new_digest: str | None = None) -> None:
    """Raise InputError unless `output` is absent, empty, or unchanged since jjswitch wrote it.

    A file whose digest equals `new_digest` is also replaceable, since no content would be lost.
    """
    target = resolve_output_path(output)
    with _wrap_os_errors(output):
        if not target.exists():
            return
        status = target.stat()
        if not status.st_mode & stat.S_IWUSR:
            problem = "is read-only"
        elif not status.st_size or _compute_digest(target) in (new_digest, _read_digest(target)):
            return
        else:
            problem = "exists, and jjswitch did not write it, or it has been edited since"
    raise InputError(
        f"{output} {problem}. Choose another name, move the file away, or replace it with --force "
        "(overwrite=True in Python)"
    )


@contextmanager
def _wrap_os_errors(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        may_be_locked = isinstance(error, PermissionError) and os.path.exists(output)
        advice = ". Is it open in another program?" if may_be_locked else ""
        raise InputError(f"{output} cannot be written: {error.strerror or error}{advice}") from None


def _compute_digest(path: Path) -> str:
    with retry_while_locked(lambda: path.open("rb")) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _get_digest_path(target: Path) -> Path:
    path_digest = hashlib.sha256(os.fsencode(os.path.normcase(target))).hexdigest()
    return get_secrets_directory() / "output-digests" / path_digest


def _read_digest(target: Path) -> str | None:
    try:
        return _get_digest_path(target).read_text("ascii", "replace")
    except OSError:
        return None


def _record_digest(target: Path, digest: str) -> None:
    digest_path = _get_digest_path(target)
    get_secrets_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
    digest_path.parent.mkdir(exist_ok=True)
    with write_atomically(digest_path) as temporary_path:
        temporary_path.write_text(digest, "ascii")
