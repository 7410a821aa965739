"""Converts the source state file of releases 0.2 and 0.3, whose keys were the config's text.

A key such as "gate.py:set_gate" does not say which directory's file it meant. Such an entry is
dropped, so the user is asked for the position again.
"""

import logging
from pathlib import Path

from pydantic import FiniteFloat, TypeAdapter, ValidationError

from .keys import build_python_key, build_visa_key
from .state_file import LastStep, read_state_text, write_entries

log = logging.getLogger("jjswitch")

# Release 0.2 stored only the value that it was about to send.
_FORMAT_1 = TypeAdapter(dict[str, FiniteFloat | LastStep])


def migrate_state_file(path: Path, config_directory: Path) -> None:
    """Rewrite the file at `path` if it has format 1."""
    try:
        old_entries = _FORMAT_1.validate_json(read_state_text(path))
    except ValidationError:  # It is missing, corrupt or already converted.
        return
    names = [_get_name(old_key) for old_key in old_entries]
    entries = {}
    for old_key, entry in old_entries.items():
        # Another entry with the same name could be a later position under another spelling.
        is_unique = names.count(_get_name(old_key)) == 1
        if is_unique and (key := _convert_key(old_key, config_directory)):
            entries[key] = LastStep(entry, entry) if isinstance(entry, float) else entry
        else:
            log.info("The stored position of %s is ambiguous, and is dropped: %s", old_key, entry)
    write_entries(path, entries)


def _get_name(old_key: str) -> str:
    """Return a Python source's function name, or a VISA source's canonical key."""
    return _convert_visa_key(old_key) or old_key.rpartition(":")[2]


def _convert_key(old_key: str, config_directory: Path) -> str | None:
    if visa_key := _convert_visa_key(old_key):
        return visa_key
    key = build_python_key(old_key, config_directory)
    return key if key == old_key or Path(old_key).is_absolute() else None


def _convert_visa_key(old_key: str) -> str | None:
    address, _, set_command = old_key.partition(" ")
    return build_visa_key(address, set_command) if "{VALUE}" in set_command else None
