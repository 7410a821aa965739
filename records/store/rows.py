"""The constants and row types of the store."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from jjswitch.design.planning.plan import Burst, BurstKind
from jjswitch.design.planning.protocol import Restart
from jjswitch.records.errors import DaemonError
from jjswitch.records.models import Point
from jjswitch.records.shots import Shots

FORMAT_VERSION = 4
APPLICATION_ID = 0x4A4A5357  # "JJSW"
DATABASE_NAME = "jjswitch.sqlite"
DATABASE_SUFFIXES = ("", "-wal", "-shm", "-journal")
"""What SQLite appends to a database's name, for the database and its auxiliary files."""
LOCK_NAME = "daemon.lock"


class StoreError(DaemonError):
    """The store could not be written. The message says why."""


class BurstRow(NamedTuple):
    """A row of the table `bursts`. schema.sql describes the columns."""

    number: int
    point: int
    stage: int
    kind: BurstKind
    time: float
    duration: float
    waited: float
    wall_time: float
    height: float
    pulses: int
    switches: int
    period: float | None = None
    """From the table `burst_periods`. None means the configured period of the burst's point."""

    def to_burst(self, shots: Shots | None) -> Burst:
        """Return the burst as planners and fits take it."""
        burst = Burst(
            self.height,
            self.pulses,
            self.switches,
            self.duration,
            self.time,
            self.kind,
            self.waited,
            period=self.period,
        )
        return (
            burst._replace(
                shots=shots.outcomes, rate=shots.rate, delay=shots.delay, lag_error=shots.lag_error
            )
            if shots
            else burst
        )


class FitRange(NamedTuple):
    """The range of burst numbers from which a point's estimate was fitted."""

    first: int = 0
    stop: int | None = None
    outlier_numbers: frozenset[int] = frozenset()
    """The numbers of the bursts that the fit excluded as outliers."""

    def includes_burst(self, burst: BurstRow) -> bool:
        """Return whether `burst` was an input of the fit. Outliers count as inputs."""
        is_in_range = self.first <= burst.number and (self.stop is None or burst.number < self.stop)
        return is_in_range and burst.kind != "check"


class PointRow(NamedTuple):
    """A point, with the planner's decisions that are needed to resume it."""

    point: Point
    fitted: FitRange
    first_burst: int = 0
    """The number of the first burst of the point's last attempt."""
    restarts: tuple[Restart, ...] = ()
    """The detected jumps of the curve. Their burst indices count from `first_burst`."""
    job: Mapping[str, Any] | None = None
    """The job tables that were passed to `Meter.measure` for this point."""
    plan: Mapping[str, Any] | None = None
    """The settings of the point's planner, as `dump_plan` gives them."""


class EventKind(StrEnum):
    FAULT = "fault"
    """An instrument fault outside a burst."""
    DROPPED = "dropped"
    """A burst was discarded because of an instrument fault."""
    REPEATED = "repeated"
    """A burst was discarded because its readings were ambiguous. This is not a fault."""
    CANCELLED = "cancelled"
    """A burst was discarded because it exceeded the time limit of a stop request."""
    IDENTITY = "identity"
    """An instrument's identity changed."""
    SOURCE = "source"
    """A source left its setpoint, and the point was restarted."""
    UNREAD = "unread"
    """The position of a source that is not swept could not be read."""
    PAUSED = "paused"
    """The run was paused. The message is the reason."""
    UNPAUSED = "unpaused"
    """The preceding pause ended."""
    RESUMED = "resumed"
    """An ended run was reopened. The details hold its previous `outcome` and `reason`."""
    CHANGED = "changed"
    """A run was resumed with other bench settings. The details hold their `keys`."""
    NOTE = "note"
    """The user added a note. The message is its text."""


class Event(NamedTuple):
    wall_time: float
    kind: str
    """A value of EventKind, or a kind that a later release has added."""
    message: str
    details: dict[str, Any]


def pack_shots(shots: Shots) -> tuple[float, float, bytes]:
    """Return the columns `rate`, `delay` and `outcomes` of the table `shots`."""
    outcomes = shots.outcomes.astype("<f8") if shots.rate else np.packbits(shots.outcomes)
    return shots.rate, shots.delay, outcomes.tobytes()


def unpack_shots(
    rate: float, delay: float, outcomes: bytes, pulses: int, lag: float, lag_error: float
) -> Shots:
    """Invert `pack_shots`. `pulses` is the burst's number of shots."""
    if rate:
        return Shots(np.frombuffer(outcomes, "<f8"), rate, delay, lag, lag_error)
    return Shots(np.unpackbits(np.frombuffer(outcomes, np.uint8), count=pulses).astype(bool))
