"""Migrates a store's file to the current format, atomically and with a backup."""

import filecmp
import json
import logging
import sqlite3
import stat
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from jjswitch.records.atomic_file import commit_file, delete_file

from .migration_steps import apply_steps
from .permissions import has_free_form_settings, remove_world_access
from .rows import DATABASE_SUFFIXES, FORMAT_VERSION

log = logging.getLogger("jjswitch")


def migrate_in_place(db: sqlite3.Connection, path: Path) -> None:
    """Take the write lock, back the store up, and apply all steps in one transaction.

    After an error the store is unchanged, and no new backup remains.
    """
    db.execute("PRAGMA secure_delete = ON")  # Redacted credentials must not remain in free pages.
    with ExitStack() as on_error:
        with db:
            db.execute("BEGIN IMMEDIATE")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            backup_path = _create_backup(path, version, on_error)
            apply_steps(db, version)
        on_error.pop_all()
    configs = db.execute("SELECT config FROM provenance WHERE json_valid(config)").fetchall()
    if any(has_free_form_settings(json.loads(text)) for (text,) in configs):
        remove_world_access(path)
    log.warning(
        "%s was migrated to format %d. Its backup is %s", path, FORMAT_VERSION, backup_path.name
    )


def _create_backup(path: Path, version: int, on_error: ExitStack) -> Path:
    """Return the path of a backup of the store. `on_error` deletes it if it is new.

    An identical backup, which a killed migration left, is reused. A different one is never
    replaced, because it may hold other runs.
    """
    # The name is fixed, so that repeated kills leave one temporary file at most.
    temporary_path = path.with_name(f"{path.stem}.partial-backup")
    _delete_database(temporary_path)
    try:
        _copy_database(path, temporary_path)
        for number in count(1):
            number_suffix = f"-{number}" if number > 1 else ""
            backup_path = path.with_name(f"{path.stem}.format-{version}{number_suffix}.sqlite")
            if not backup_path.exists():
                commit_file(temporary_path, backup_path)
                on_error.callback(delete_file, backup_path)
                break
            if filecmp.cmp(temporary_path, backup_path, shallow=False):
                break
    finally:
        _delete_database(temporary_path)
    return backup_path


def _copy_database(source_path: Path, target_path: Path) -> None:
    # An old store can hold credentials, so its copy gives no access to other accounts.
    target_path.touch(stat.S_IMODE(source_path.stat().st_mode) & ~stat.S_IRWXO)
    # SQLite cannot back up through the connection that holds the write lock.
    with (
        closing(sqlite3.connect(source_path)) as source,
        closing(sqlite3.connect(target_path)) as target,
    ):
        source.backup(target)


def _delete_database(path: Path) -> None:
    for suffix in DATABASE_SUFFIXES:
        delete_file(Path(f"{path}{suffix}"))
