"""The interface of a generator: a SCPI instrument, a DAQ card, a stepped source or a user's class.

Heights are magnitudes in volts, and times are seconds. The top of a ramp is its height.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.detectors.detector import Detector, DetectorSettings, LinkFactory, Verifiable
from jjswitch.drivers.waveform import ActualRamp
from jjswitch.records.pulse import Pulse

# Once ramps to one top have run for this many seconds, and for this multiple of the upload's
# duration, a waveform is uploaded for that top instead of scaling the previous one.
_LONG_DWELL_SECONDS, _LONG_DWELL_UPLOAD_RATIO = 10.0, 50


@dataclass(frozen=True, kw_only=True)
class GeneratorSettings:
    """A generator's limits and costs. No member accesses the instrument.

    This base class has no limits. It describes a user's class that has not been loaded.
    """

    is_built_in: ClassVar[bool] = False
    """Whether jjswitch's own driver controls the instrument, which the simulator then replaces."""
    uses_visa: ClassVar[bool] = False

    resource: str = ""
    settling_time: float = 0.005
    """Seconds to wait after a change of height."""

    @property
    def min_height(self) -> float:
        return 0.0

    @property
    def max_burst(self) -> int:
        return 1_000_000

    @property
    def configure_time(self) -> float:
        """The extra timeout in seconds for a set-up or an upload."""
        return 0.0

    @property
    def relay_time(self) -> float:
        """Seconds that turning the output on takes."""
        return 0.0

    @property
    def has_fixed_range(self) -> bool:
        """Whether the output's range is held at `max_height`, which makes low heights inexact."""
        return False

    @property
    def reads_settings_back(self) -> bool:
        """Whether the driver reads back every setting that determines the output's level."""
        return False

    def get_resolution(self, height: float) -> float:
        """Return the step between settable heights near `height`."""
        return 1e-6

    def get_min_height(self, pulse: Pulse) -> float:
        return self.min_height

    def get_max_burst(self, pulse: Pulse) -> int:
        return self.max_burst

    def get_actual_times(self, pulse: Pulse) -> dict[str, float]:
        """Return the times of `pulse` that the generator rounds, by their field's name."""
        return {}

    def check_shape(self, pulse: Pulse) -> None:
        """Raise ValueError, naming the config key, unless it can make shots of this shape."""

    def check_max_height(self, pulse: Pulse, max_height: float) -> None:
        """Raise ValueError, naming the config key, unless it can make them up to `max_height`."""

    def create_generator(
        self, create_link: LinkFactory, clock: Clock, detector_settings: DetectorSettings
    ) -> "Generator":
        """Return a new generator, without accessing its instrument."""
        raise NotImplementedError


class Generator(ABC):
    """One object serves all connections. `CompositeBench` calls the methods in the order below.

    It holds `call_lock` during each call, except for `disable_output` and `close`.
    """

    off_at_any_time = False
    """See `Bench.off_at_any_time`."""
    is_simulated = False
    """Whether it declares that it drives no hardware."""

    def __init__(self, settings: GeneratorSettings) -> None:
        self.settings = settings
        """The limits, which `open` may replace by those that it reads from the instrument."""
        self.call_lock = threading.Lock()
        self.raise_if_stopped: Callable[[], None] = lambda: None
        """Raises StopRequestedError after a stop request. A slow method should poll it."""

    @abstractmethod
    def open(self, *, clear: bool) -> str:
        """Connect, turn the output off, and return the identity. `clear` sends a device clear."""

    def create_detector(
        self, settings: DetectorSettings, create_link: LinkFactory, clock: Clock
    ) -> Detector:
        """Return a new detector. A generator that records the junction supplies its own."""
        return settings.create_detector(create_link, clock)

    @abstractmethod
    def configure(self, pulse: Pulse, max_height: float) -> None:
        """Set up for shots of the shape `pulse`, with the output off."""

    @abstractmethod
    def prepare(self, height: float, shot_count: int) -> float:
        """Set a burst up without firing it, and return the height as read back."""

    @property
    @abstractmethod
    def actual_ramp(self) -> ActualRamp | None:
        """The prepared ramp, or None for pulses."""

    @property
    def actual_rate(self) -> float | None:
        """The rate of the latest ramps in V/s, or None for pulses."""
        return ramp.rate if (ramp := self.actual_ramp) else None

    @property
    def stair_height(self) -> float:
        """The height of each stair of the prepared ramp, or 0 if it need not be monitored."""
        return 0.0

    def accepts_height(self, height: float) -> bool:
        """Return whether a burst of this height can be prepared."""
        return True

    def enable_output(self) -> None:  # noqa: B027
        """Turn the output on, if that is a separate step. The detector is not yet armed."""

    @abstractmethod
    def verify_before_trigger(self, arm_time: float) -> None:
        """Wait `arm_time` seconds for the detector. Raise BenchFault if a setting has changed."""

    @abstractmethod
    def trigger_burst(self, shot_count: int) -> None:
        """Fire the prepared burst once, and return when its last shot has ended."""

    def rehearse_trigger(self) -> None:  # noqa: B027
        """Take the time that a trigger's commands take, but fire nothing."""

    @property
    @abstractmethod
    def verifier(self) -> Verifiable:
        """The object with which the detector verifies the generator's settings after a burst."""

    def record_verification(self) -> None:  # noqa: B027
        """Record that a burst and the verification after it have succeeded."""

    def invalidate_set_up(self) -> None:  # noqa: B027
        """Make the next `configure` send all settings, since the instrument's state is unknown."""

    @abstractmethod
    def disable_output(self) -> None:
        """Turn the output off from any state, or raise if that cannot be confirmed."""

    @abstractmethod
    def close(self) -> None:
        """Close the connection, if it is open."""


class DwellTimer:
    """Tracks how long ramps to one top have run, to decide whether a new upload is worthwhile."""

    def __init__(self) -> None:
        self.upload_duration = 0.0
        self._top = self._dwell_time = 0.0

    def set_top(self, top: float) -> None:
        if top != self._top:
            self._top, self._dwell_time = top, 0.0

    def add_time(self, seconds: float) -> None:
        self._dwell_time += seconds

    @property
    def is_long_dwell(self) -> bool:
        return self._dwell_time > max(
            _LONG_DWELL_SECONDS, _LONG_DWELL_UPLOAD_RATIO * self.upload_duration
        )
