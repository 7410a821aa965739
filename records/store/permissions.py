"""Denies the other accounts of a PC access to a store that can hold private settings."""

import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .rows import DATABASE_SUFFIXES

# Config keys whose values are passed to the user's own code, and so can hold any secret.
_FREE_FORM_KEYS = ("options", "notify")


def has_free_form_settings(tables: Mapping[str, Any]) -> bool:
    """Return whether one of _FREE_FORM_KEYS has a value, at any depth of `tables`."""
    return any(
        (key in _FREE_FORM_KEYS and value)
        or (isinstance(value, Mapping) and has_free_form_settings(value))
        for key, value in tables.items()
    )


def remove_world_access(database_path: Path) -> None:
    """Clear the permission bits for others, on the database and its journal files.

    SQLite gives later journal files the database's mode. On Windows this has no effect.
    """
    for suffix in DATABASE_SUFFIXES:
        path = Path(f"{database_path}{suffix}")
        with suppress(OSError):  # The file is absent, or its file system has no modes.
            path.chmod(stat.S_IMODE(path.stat().st_mode) & ~stat.S_IRWXO)
