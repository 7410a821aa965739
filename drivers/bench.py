"""`Bench`: the interface to the hardware that fires pulses and counts switches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import NamedTuple

from numpy.typing import ArrayLike

from jjswitch.records.pulse import Pulse
from jjswitch.records.shots import Shots

from .errors import BenchError


class BurstResult(NamedTuple):
    """The result of one burst, after validation by `Guard`."""

    height: float
    """The height in volts, as read back from the generator. For ramps, this is their top."""
    switches: int
    shots: Shots | None = None
    """The outcome of each shot, or None if the bench reports only a count."""


class ShotLimits(NamedTuple):
    """The limits on bursts of one shape of shot."""

    min_height: float
    max_burst: int


class Verification(NamedTuple):
    """What a bench has verified about its instruments, for `jjswitch check`."""

    is_generator_read_back: bool = False
    is_detector_read_back: bool = False
    bias_gain: float | None = None
    """The recorded bias divided by the requested height, or None if it has not been recorded."""


class Bench(ABC):
    """Subclass this to measure with instruments that have no profile.

    The methods block, and are called one at a time, off the main thread: `open`, `configure`,
    then `prepare` and `fire` for each burst, then `off` and `close`. The cycle repeats after a
    pause or a `BenchFault`. Heights are in volts and times in seconds. A height is a magnitude
    in either polarity.
    """

    min_height: float = 0.0
    """The lowest height that the generator can make."""

    max_burst: int = 1_000_000
    """The maximum number of pulses in one burst."""

    simulated: bool = False
    """Whether the counts are simulated. It is read after `open`, and stored with each run."""

    can_make: Collection[str] = ()
    """With "negative" in it, `configure` also gets the keyword `polarity`. With "hold", it gets
    `hold_level` and `hold_time`, and may return a dict of the times that it really makes. With
    "ramp", it gets `ramp_rate` and `ramp_start`, and ramps are fired by `fire_ramps`."""

    delay: float = 0.0
    """The detection delay in seconds that `fire_ramps` has subtracted. It is only stored."""

    readout_lag: float = 0.0
    """Seconds that the latest `fire_ramps` subtracted in addition to `delay`. It is only stored."""

    readout_lag_error: float = 0.0
    """The systematic error of `readout_lag` in seconds. It is added to the midpoint's error."""

    trace_warning: str = ""
    """Read after each burst. Non-empty text is added to the point as the warning `traces`."""

    configure_time: float = 0.0
    """The extra timeout of `configure` in seconds, beyond that of any other call. With ramps, it
    also applies to `prepare`."""

    off_at_any_time: bool = False
    """Whether `off` works after `close`, and from a second thread during another call, which then
    fires nothing. If true, a stop request does not wait for a slow call."""

    counter_arm_time: float | None = None
    """Seconds between arming the counter and the trigger, if `jjswitch check` may vary them."""

    def check_can_make(self, pulse: Pulse) -> None:
        """Raise BenchError unless the bench can make `pulse`. It must not access an instrument."""
        for feature, key, is_required in (
            ("negative", "pulse.polarity", pulse.polarity != "positive"),
            ("hold", "pulse.hold_time", pulse.has_hold),
            ("ramp", "pulse.ramp_rate", pulse.is_ramp),
        ):
            if is_required and feature not in self.can_make:
                raise BenchError(
                    f"{key}: {type(self).__name__} cannot make this pulse, since its can_make "
                    f'does not hold "{feature}"'
                )
        method_name = "fire_ramps" if pulse.is_ramp else "fire"
        if getattr(getattr(self, method_name), "__func__", None) is getattr(Bench, method_name):
            key = "pulse.ramp_rate" if pulse.is_ramp else "pulse.width"
            raise BenchError(f"{key}: {type(self).__name__} has no method {method_name}")

    def resolution(self, height: float) -> float:
        """Return the generator's step in volts near `height`. A subclass may set it to a number."""
        return 1e-6

    def get_shot_limits(self, pulse: Pulse) -> ShotLimits:
        """Return the limits for shots of the shape `pulse`. It must not access an instrument."""
        return ShotLimits(self.min_height, self.max_burst)

    def get_actual_width(self, pulse: Pulse) -> float:
        """Return the width of `pulse` after the generator's rounding, if known in advance."""
        return pulse.width

    def describe_verification(self) -> Verification:
        """Return what has been verified about the instruments. By default, nothing has."""
        return Verification()

    def open(self) -> dict[str, str]:
        """Connect, and return each instrument's identity by its role. The output may be on."""
        return {"bench": type(self).__name__}

    @abstractmethod
    def configure(self, period: float, width: float, max_height: float) -> object:
        """Set up for pulses of this timing, none of them higher than `max_height`."""

    def prepare(self, height: float, pulses: int) -> float:
        """Set up the next burst without firing, and return the height as read back."""
        return height

    def fire(self, height: float, pulses: int) -> ArrayLike:
        """Fire the prepared burst once, and return how many pulses made the junction switch.

        Preferably, return each pulse's outcome instead, as an array of booleans in firing order.
        """
        raise NotImplementedError

    def fire_ramps(self, height: float, pulses: int) -> ArrayLike:
        """Fire the prepared ramps once, each up to `height`.

        Return the height at which each one switched, in order, with NaN if it did not.
        """
        raise NotImplementedError

    def made_rate(self) -> float | None:
        """Return the prepared ramps' rate in V/s, or None if it equals the configured rate."""
        return None

    @abstractmethod
    def off(self) -> None:
        """Turn the output off, from any state, or raise if that cannot be confirmed."""

    def close(self) -> None:  # noqa: B027 - a bench need not hold anything
        """Close the connections to the instruments."""

    def watch_orders(self, raise_if_stopped: Callable[[], None]) -> None:  # noqa: B027
        """Receive `raise_if_stopped`, which a slow `fire` should call just before its trigger."""

    def takes_height(self, height: float) -> bool:
        """Return whether the configured generator accepts `height`. This fires nothing."""
        return height >= self.min_height

    def rehearse_burst(self) -> None:  # noqa: B027
        """Send a burst's commands with the output off, so that `jjswitch check` can time them."""
