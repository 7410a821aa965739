"""The interface of a switch detector: a counter, an oscilloscope, a DAQ card or a user's class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from numpy.typing import ArrayLike

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.profile import Connection
from jjswitch.drivers.waveform import START_STEP, ActualRamp
from jjswitch.records.pulse import Pulse

LinkFactory = Callable[[str, str, Connection], VisaConnection]
"""Creates a connection from the instrument's role, its VISA address and the link's settings."""


class Verifiable(Protocol):
    def verify_settings(self, when: str) -> None:
        """Raise BenchFault if a setting has changed. `when` is a phrase for the error message."""


class Detector:
    """The methods are called in the order below, with `start` and `finish` around each burst.

    After a fault, the detector is closed and replaced. This base class detects nothing.
    """

    identity = ""
    readout_lag = readout_lag_error = 0.0
    """As for `Bench`, of the latest burst."""
    warning_message = ""
    """Why the last burst's readings could bias the curve, or an empty string."""
    records_bias = False
    """Whether it may record the generator's output. Such a detector validates its height."""
    reads_bias_always = False
    """Whether it must validate the bias of every burst, even where reading that takes time."""
    bias_gain: float | None = None
    """The recorded bias divided by the requested height, once a burst has shown that ratio."""

    def open(self, *, clear: bool) -> None:
        """Connect, and set `identity`. If `clear` is true, send a device clear."""

    def configure(self, pulse: Pulse, max_height: float) -> None:
        """Set up for shots of the shape `pulse`, up to `max_height` volts."""

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        """Arm for a burst of `shots` shots. `height` is the magnitude read back, in volts."""

    def finish(self, generator: Verifiable) -> ArrayLike:
        """Verify the generator's settings "after the burst", and return the shots' outcomes.

        For pulses, return the number of switches, or a boolean for each pulse. For ramps, return
        the seconds from each ramp's start to its switch, with NaN for no switch. Raise BenchFault
        if the readings are unreliable.
        """
        generator.verify_settings("after the burst")
        return 0

    def close(self) -> None:
        """Close the connection. This is safe from any thread."""

    def prepare_rehearsal(self) -> "Detector":
        """Return a detector whose `start` and `finish` can be called with no burst between them.

        Most detectors would wait indefinitely for the burst, so the default does nothing.
        """
        return Detector()

    def prepare_bias_test(self) -> "Detector":
        """Return a detector for one burst, which validates the bias and ignores the junction."""
        return Detector()


@dataclass(frozen=True, kw_only=True)
class DetectorSettings:
    """A detector's limits and costs. This base class describes a class that is not loaded."""

    is_built_in: ClassVar[bool] = False
    """Whether jjswitch's own driver controls the instrument, which the simulator then replaces."""
    uses_visa: ClassVar[bool] = False
    transfers_traces: ClassVar[bool] = False
    """Whether arming and transfers add to the time of each burst."""

    resource: str = ""
    arm_time: float = 0.002
    """Seconds from the detector's report that it is armed to the trigger."""
    tail_time: float = 0.001
    """Seconds from the end of the burst to `finish`."""
    delay: float = 0.0
    """Seconds from a switch to its detection. The bench subtracts this from a ramp's time."""

    @property
    def start_step(self) -> float:
        """The step in volts with which a ramp should begin, for this detector."""
        return START_STEP

    @property
    def max_burst(self) -> float:
        """The maximum number of shots that the detector can record in one burst."""
        return float("inf")

    def get_min_height(self, pulse: Pulse) -> float:
        """Return the lowest height in volts at which it can detect shots of this shape."""
        return 0.0

    def get_bytes_per_shot(self, pulse: Pulse) -> int:
        """Return the size of one shot's data, which is transferred after the burst."""
        return 0

    def check_shape(self, pulse: Pulse) -> None:
        """Raise ValueError, naming the config key, unless it can detect the switches of `pulse`."""

    def check_ramp(self, pulse: Pulse, max_height: float) -> None:
        """Raise ValueError, naming the config key, unless it can time ramps up to `max_height`."""

    def create_detector(self, create_link: LinkFactory, clock: Clock) -> Detector:
        """Return a new detector, without accessing its instrument."""
        raise NotImplementedError
