"""The SQLite store in a data directory."""

from .locking import lock_data_directory
from .reader import Reader
from .rows import BurstRow, Event, EventKind, FitRange, PointRow, StoreError
from .writer import Store

__all__ = [
    "BurstRow",
    "Event",
    "EventKind",
    "FitRange",
    "PointRow",
    "Reader",
    "Store",
    "StoreError",
    "lock_data_directory",
]
