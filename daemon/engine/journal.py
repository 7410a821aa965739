"""The interface through which a run writes to the store."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from jjswitch.records.shots import Shots
from jjswitch.records.store import BurstRow, PointRow


class Journal(Protocol):
    """The part of the store that a run writes to. The data are on disk when a method returns."""

    def add_burst(self, run: int, burst: BurstRow, elapsed: float, shots: Shots | None) -> None: ...

    def save_points(self, run: int, rows: Iterable[PointRow]) -> None: ...

    def add_event(
        self, run: int, kind: str, message: str, details: Mapping[str, Any] | None = None
    ) -> None: ...

    def set_identities(self, run: int, identities: Mapping[str, str]) -> None: ...

    def mark_simulated(self, run: int) -> None: ...


class NullJournal:
    """A journal that discards everything. A study uses it, since it keeps only statistics."""

    def _discard_call(self, *_: object, **__: object) -> None:
        pass

    add_burst = save_points = add_event = set_identities = mark_simulated = _discard_call
