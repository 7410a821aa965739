"""A planner's settings (`Plan`, `Stop`), its output (`Request`) and its input (`Burst`)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from numpy.typing import NDArray

from jjswitch.design.model.links import get_link

BurstKind: TypeAlias = Literal["search", "stage", "shape", "check", "ramp"]
Aim: TypeAlias = Literal["curve", "midpoint", "width"]
MIN_SCAN_HEIGHTS, MAX_SCAN_HEIGHTS = 5, 201
# Short bursts keep timeouts short, pauses prompt, and the data lost in a fault small.
MAX_BURST_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Stop:
    """A run ends when every target is met, or any budget is spent."""

    information: float | None = None
    """The Fisher information. 400 gives the width to about 5 %; 4 times more halves the errors."""
    width_precision: float | None = None
    """A standard error, as a fraction of the width."""
    midpoint_precision: float | None = None
    """A standard error, in the unit of the heights."""
    max_time: float | None = None
    """In seconds, dead time included."""
    max_pulses: int | None = None

    def __post_init__(self) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        provided = {name: value for name, value in values.items() if value is not None}
        if not provided or not all(0 < value < math.inf for value in provided.values()):
            raise ValueError(
                f"give at least one target or budget, each a positive number; got {provided}"
            )

    @property
    def has_target(self) -> bool:
        return bool(self.information or self.width_precision or self.midpoint_precision)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to measure, and within which limits. Heights have any one unit, and times are seconds.

    The search begins between `low` and `high`. No request lies outside `min_height` and
    `max_height`, or has more pulses than `max_burst`. `period` is from one pulse to the next.
    The other fields are the keys of the config's `design` table.
    """

    low: float
    high: float
    max_height: float
    period: float
    stop: Stop
    min_height: float = 0.0
    resolution: float | Callable[[float], float] | None = None
    """The generator's step, or a function that gives it for a height."""
    max_burst: int = 1_000_000
    link: str = "cloglog"
    stage_size: Literal["cost-efficient", "geometric"] = "cost-efficient"
    stage_cost: float | None = None
    """The seconds that two changes of height take. If None, this is measured."""
    interleave: bool = True
    shape_check: bool = True
    live_estimate: bool = True
    """Whether to refit during a stage too, for display. This never changes the requests."""
    unit: str = ""
    """The unit of the heights, for messages."""
    aim: Aim = "curve"
    """The quantity for which the heights are optimised."""
    scan: int | None = None
    """Measure at this many heights across the curve, in place of the optimal ones."""
    peak_count: int | None = None
    """1 or 2 to skip the test for two peaks."""
    ramp_rate: float = 0.0
    """The rate to which the results of ramps refer, in height per second. 0 for pulses."""
    ramp_start: float = 0.0
    """A ramp steps to this fraction of its maximum height, and rises from there."""

    def __post_init__(self) -> None:
        get_link(self.link)
        if not (self.low < self.high <= self.max_height and self.min_height < self.max_height):
            raise ValueError(
                "low < high <= max_height and min_height < max_height must hold; got "
                f"low={self.low}, high={self.high}, min_height={self.min_height}, "
                f"max_height={self.max_height}"
            )
        if not self.period > 0:
            raise ValueError(f"period must be positive, got {self.period}")
        if self.stage_size not in ("cost-efficient", "geometric"):
            raise ValueError(
                f'stage_size must be "cost-efficient" or "geometric", got {self.stage_size!r}'
            )
        if self.aim not in get_args(Aim):
            raise ValueError(f'aim must be "curve", "midpoint" or "width", got {self.aim!r}')
        if self.peak_count not in (None, 1, 2):
            raise ValueError(f"peak_count must be 1 or 2, got {self.peak_count!r}")
        valid_scan_counts = range(MIN_SCAN_HEIGHTS, MAX_SCAN_HEIGHTS + 1)
        if not (self.scan is None or self.scan in valid_scan_counts):
            raise ValueError(
                f"scan must be a whole number, {MIN_SCAN_HEIGHTS} to {MAX_SCAN_HEIGHTS}, "
                f"got {self.scan}"
            )

    @property
    def has_probes(self) -> bool:
        """Whether extra pulses test the curve's floor, ceiling and shape."""
        return self.shape_check and self.interleave

    @property
    def can_reuse_width(self) -> bool:
        """Whether a point may take its width from the points before it."""
        return self.aim == "midpoint" and not self._needs_width

    @property
    def speed_advice(self) -> str:
        """Advice on how to reach the same targets sooner, or "" if there is none."""
        could_reuse_width = self.stop.midpoint_precision and not (
            self._needs_width or self.ramp_rate
        )
        if self.aim == "midpoint" or not could_reuse_width:
            return ""
        return 'Only the midpoint has a target. With design.aim = "midpoint" it takes less time.'

    @property
    def _needs_width(self) -> bool:
        return bool(self.stop.information or self.stop.width_precision or self.scan)

    @property
    def max_request_pulses(self) -> int:
        """The maximum number of pulses in one request."""
        return max(1, min(self.max_burst, int(MAX_BURST_SECONDS / self.period)))

    def get_resolution(self, height: float) -> float:
        """Return the generator's resolution at `height`."""
        if callable(self.resolution):
            return self.resolution(height)
        return self.resolution or (self.high - self.low) * 1e-9

    def round_height(self, height: float) -> float:
        """Round `height` to the generator's resolution, within `min_height` and `max_height`."""
        height = min(max(height, self.min_height), self.max_height)
        step = self.get_resolution(height)
        min_steps = math.ceil(self.min_height / step - 1e-9)
        max_steps = math.floor(self.max_height / step + 1e-9)
        rounded = min(max(round(height / step), min_steps), max_steps) * step
        return min(float(f"{rounded:.12g}"), self.max_height)


class Request(NamedTuple):
    """The next burst to fire. All kinds are fired alike.

    `kind` is "search", "stage", "shape" (a probe of the floor, the ceiling or the shape), "check"
    (never fitted: a test for heating, or that the curve has not moved during a pause) or "ramp".
    """

    height: float
    pulses: int
    stage: int
    kind: BurstKind
    period: float | None = None
    """The period of this burst, if it is not the configured one."""


class Burst(NamedTuple):
    """A burst that was fired, with its count of switches. Times are in seconds."""

    height: float
    pulses: int
    switches: int
    duration: float | None = None
    """The total time of the burst, including any change of height."""
    time: float | None = None
    """The time of its middle pulse, on any clock."""
    kind: BurstKind = "stage"
    """A replay needs this only to tell which bursts were a "check"."""
    waited: float = 0.0
    """Set-up or recovery time before it. This counts for the time budget, not the stage cost."""
    shots: NDArray[Any] | None = None
    """In order: the height at which each ramp switched, or NaN; or whether each pulse did."""
    rate: float = 0.0
    """For ramps, the actual rate in height per second. `height` is then the ramp's maximum."""
    delay: float = 0.0
    """For ramps, the time from a switch to its detection. `shots` are corrected for it."""
    period: float | None = None
    """The `period` of its request."""
    lag_error: float = 0.0
    """For ramps, the systematic error in seconds of the readout's lag that was subtracted."""

    def check(self) -> None:
        """Raise ValueError if the counts are impossible, or the height or a time is not finite."""
        if not (self.pulses >= 1 and 0 <= self.switches <= self.pulses):
            raise ValueError(f"{self.switches} switches in {self.pulses} pulses is impossible")
        if not math.isfinite(self.height + (self.duration or 0) + (self.time or 0) + self.waited):
            raise ValueError(
                f"a burst's height and times must be finite numbers; got height={self.height}, "
                f"duration={self.duration}, time={self.time}, waited={self.waited}"
            )
