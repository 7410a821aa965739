"""Opens a store for reading in the current format, without changing it."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

from jjswitch.records.errors import InputError

from .locking import is_locked
from .migration_steps import MIGRATED_TABLES, apply_steps
from .rows import APPLICATION_ID, FORMAT_VERSION

# The inode, size and modification time of each file that holds data, by path.
_FileStates = tuple[tuple[Path, int, int, int], ...]


@contextmanager
def connect_read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection on which the store at `path` has the current format.

    For an older format, the main database is a migrated copy in memory. That copy omits the large
    tables `bursts` and `shots`, whose names SQLite resolves in the attached original.
    """
    file_states = _read_file_states(path)
    with ExitStack() as resources:
        uri = resources.enter_context(_find_readable_uri(path, file_states))
        db = resources.enter_context(closing(_open_connection(uri)))
        if read_format_version(db, path) < FORMAT_VERSION:
            db = resources.enter_context(closing(_open_connection(":memory:")))
            with closing(_open_connection(":memory:")) as copy:
                copy.deserialize(_build_migrated_copy(uri, file_states))
                # A database attached to `copy` itself would inherit its in-memory VFS.
                copy.backup(db)
            db.execute("ATTACH ? AS original", [uri])
        yield db


def read_format_version(db: sqlite3.Connection, path: Path) -> int:
    """Return the store's format. Raises InputError if this release cannot read it."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is not a jjswitch store, or holds no runs yet")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jjswitch reads formats up to "
            f"{FORMAT_VERSION}. Install a newer jjswitch"
        )
    return int(version)


def _open_connection(uri: str) -> sqlite3.Connection:
    return sqlite3.connect(uri, uri=True, check_same_thread=False)


def _build_uri(path: Path, query: str) -> str:
    path = path.resolve()
    uri = path.as_uri()
    if path.drive.startswith("\\\\"):  # SQLite expects a UNC server in the path, not as the host.
        uri = uri.replace("file://", "file:////", 1)
    return f"{uri}?{query}"


def _read_file_states(path: Path) -> _FileStates:
    """Return the states of the database and of its non-empty journals, as a cache key."""
    states = []
    for suffix in ("", "-wal", "-journal"):
        file = Path(f"{path.resolve()}{suffix}")
        try:
            status = file.stat()
        except FileNotFoundError:
            continue
        if status.st_size or not suffix:
            states.append((file, status.st_ino, status.st_size, status.st_mtime_ns))
    return tuple(states)


@contextmanager
def _find_readable_uri(path: Path, file_states: _FileStates) -> Iterator[str]:
    """Yield a URI under which the committed data of `path` can be read."""
    uri, copy_directory = _build_uri(path, "mode=ro"), None
    try:
        with closing(_open_connection(uri)) as db:
            db.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        # Without write access SQLite can neither index a write-ahead log nor roll a journal back.
        if is_locked(path.parent):  # Both alternatives below require files that do not change.
            raise
        has_journal = len(file_states) > 1
        if not has_journal:
            uri = _build_uri(path, "immutable=1")
        else:
            copy_directory = _copy_and_recover(file_states)
            uri = _build_uri(Path(copy_directory.name, file_states[0][0].name), "mode=ro")
    # This frame's reference to copy_directory keeps it on disk until the connections are closed.
    yield uri


@lru_cache(maxsize=1)
def _copy_and_recover(file_states: _FileStates) -> TemporaryDirectory[str]:
    """Copy a crashed store with its journal, and let SQLite recover the copy.

    The directory is deleted with the last reference to the returned object, or at exit.
    """
    directory = TemporaryDirectory(prefix="jjswitch-", ignore_cleanup_errors=True)
    copies = [shutil.copyfile(file, Path(directory.name, file.name)) for file, *_ in file_states]
    with closing(sqlite3.connect(copies[0])) as db:
        db.execute("PRAGMA journal_mode = DELETE")
    return directory


@lru_cache(maxsize=1)
def _build_migrated_copy(uri: str, file_states: _FileStates) -> bytes:
    """Return a serialised database with the store's MIGRATED_TABLES in the current format.

    `file_states` is the cache key, so that a polling dashboard migrates once for each change.
    """
    with closing(_open_connection(":memory:")) as db:
        db.execute("ATTACH ? AS original", [uri])
        db.execute("BEGIN")
        (version,) = db.execute("PRAGMA original.user_version").fetchone()
        query = "SELECT type, tbl_name, sql FROM original.sqlite_master WHERE sql IS NOT NULL"
        for kind, table, definition in db.execute(query).fetchall():
            if table not in MIGRATED_TABLES:
                continue
            db.execute(definition)
            if kind == "table":
                db.execute(f"INSERT INTO main.{table} SELECT * FROM original.{table}")
        apply_steps(db, version)
        db.commit()
        return db.serialize()
