"""The models of all stream and control messages. The JSON Schemas are generated from them."""

from typing import Any, Literal, TypeAlias

from pydantic import ConfigDict, Field

from jjswitch.design import Caution, Distribution, Estimate, Histogram
from jjswitch.records.models import Point, Record, Result, SweepAxis

VERSION = 1
MAX_REQUEST_BYTES = 1_000_000
# Every other command needs the token, or CURVE keys.
READ_ONLY_COMMANDS = ("status", "queue", "job", "result")

StateName: TypeAlias = Literal["idle", "searching", "measuring", "paused", "recovering"]


class Message(Record):
    version: Literal[1]
    seq: int
    """The sequence number. It increases by one with each message, whatever its topic."""
    time: float
    """Seconds since 1970, on the daemon's PC."""
    run: int | None
    session: str
    """Identifies the daemon's process. It changes at a restart, and `seq` then starts again."""


class StateMessage(Message):
    """The daemon's complete state. Sent on every change, and twice a second."""

    topic: Literal["state"] = "state"
    state: StateName
    detail: str = ""
    """Why the daemon is paused or recovering, or what it is waiting for."""
    name: str = ""
    estimate: Estimate | None = None
    """The estimate of the curve being measured."""
    warnings: list[Caution] = Field(default_factory=list)
    pulses: int = 0
    stages: int = 0
    instrument_time: float = 0.0
    progress: float | None = None
    """The completed fraction of the run, from 0 to 1."""
    eta: float | None = None
    """The seconds of instrument time left."""
    next_heights: list[float] = Field(default_factory=list)
    stage_size: int = 0
    bias_resistance: float | None = None
    sweep: SweepAxis | None = None
    point: int | None = None
    value: float | None = None
    queued: int = 0
    last_run: int | None = None
    """The number of the run that ended last."""
    at: dict[str, float] = Field(default_factory=dict)
    """The coordinates of the point being measured."""
    shutting_down: bool = False
    """Whether the daemon has made its last attempt to turn the output off, and is exiting."""
    output_off: bool | None = None
    """Whether the generator's output is confirmed off, and nothing can fire."""
    distribution: Distribution | None = None
    """The switching distribution of the curve being measured, if it is measured with ramps."""
    histogram: Histogram | None = None
    """The histogram of the curve being measured, if it is measured with ramps."""


class BurstMessage(Message):
    """A burst has been fired. Sent only after the burst is committed to the store."""

    topic: Literal["burst"] = "burst"
    number: int
    """The burst's index in its run, from 0."""
    point: int
    stage: int
    kind: str
    height: float
    pulses: int
    switches: int
    period: float | None = None
    """The period in seconds, or null if it is the configured one."""


class StageMessage(Message):
    """A stage has ended, and the curve was refitted."""

    topic: Literal["stage"] = "stage"
    point: int
    stage: int
    pulses: int
    """The number of pulses in the run so far."""
    estimate: Estimate | None


class PointMessage(Message, Point):
    """One curve of a sweep has ended."""

    topic: Literal["point"] = "point"


class ResultMessage(Result, Message):
    """A run has ended."""

    topic: Literal["result"] = "result"
    run: int


PublishedMessage: TypeAlias = (
    StateMessage | BurstMessage | StageMessage | PointMessage | ResultMessage
)
TOPICS: dict[str, type[PublishedMessage]] = {
    "state": StateMessage,
    "burst": BurstMessage,
    "stage": StageMessage,
    "point": PointMessage,
    "result": ResultMessage,
}


class ControlRequest(Record):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    version: Literal[1]
    id: str = Field(min_length=1, max_length=100)
    """Unique to the request. A repeated request gets the first reply again, and has no effect."""
    command: Literal[
        "status", "submit", "queue", "job", "cancel", "result", "pause", "resume", "abort",
        "shutdown",
    ]  # fmt: skip
    token: str | None = Field(default=None, repr=False)
    """Required by each command that changes state, unless the connection has CURVE keys."""
    expires: float | None = None
    """The request is refused after this time, on the clock of the daemon's messages."""
    spec: dict[str, Any] = Field(default_factory=dict)
    """For submit: the job's tables."""
    job: int | None = None
    """For job and cancel: the job's number."""
    run: int | None = None
    """For result: the run's number. An abort with this field ends only that run."""


class Reply(Record):
    version: Literal[1] = 1
    id: str | None
    """The request's id. Null if the request could not be parsed."""
    ok: bool
    error: str | None = None
    bad_input: bool = False
    """Whether the request itself is invalid, so that sending it again cannot succeed."""
    result: Any = None
