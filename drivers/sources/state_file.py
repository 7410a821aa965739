"""Stores the last known position of each source in a file, which persists between processes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, FiniteFloat, ValidationError

from jjswitch.drivers.errors import BenchFault
from jjswitch.records.atomic_file import retry_while_locked, write_atomically


class LastStep(NamedTuple):
    """The source's position is `reading`, `sent`, or between them."""

    sent: FiniteFloat
    reading: FiniteFloat | None
    """The latest reading. Until the source has accepted `sent`, it is from before the step."""
    taken_at: FiniteFloat | None = None
    """The Unix time at which the source accepted `sent`, or None until that is known."""


class _Document(BaseModel):
    format: Literal[2]
    sources: dict[str, LastStep]


class SourceStateFile:
    """One source's entry in the shared file at `path`. With no path, it is kept in memory only."""

    def __init__(self, path: Path | None = None, key: str = "") -> None:
        self._path, self._key = path, key
        self._entries: dict[str, LastStep] = {}

    def load(self) -> LastStep | None:
        """Return the entry, or None if it is missing or the file is corrupt."""
        if self._path:
            try:
                self._entries = _Document.model_validate_json(read_state_text(self._path)).sources
            except ValidationError:
                self._entries = {}
        return self._entries.get(self._key)

    def save(self, step: LastStep) -> None:
        """Store the entry. It is flushed to disk when this returns."""
        self.load()
        self._entries[self._key] = step
        if self._path:
            write_entries(self._path, self._entries)


def read_state_text(path: Path) -> str:
    """Return the file's text, which is empty if there is no file."""
    try:
        return retry_while_locked(lambda: path.read_text("utf-8-sig", "replace"))
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise BenchFault(f"{path} cannot be read: {error.strerror}") from None


def write_entries(path: Path, entries: Mapping[str, LastStep]) -> None:
    text = _Document(format=2, sources=dict(entries)).model_dump_json()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(path) as temporary_path:
            temporary_path.write_text(text, "utf-8")
    except OSError as error:
        raise BenchFault(f"{path} cannot be written: {error.strerror}") from None
