"""`WaveformGenerator`, the protocol of a user's class that plays samples."""

import math
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .sample_clock import SampleLimits

_METHOD_NAMES = ("load_waveform", "run_burst", "disable_output")


@runtime_checkable
class WaveformGenerator(Protocol):
    """A generator that plays the samples that jjswitch computes. A class needs no base.

    The methods block, and are called one at a time, off the main thread. The optional members are
    `open`, `close`, `max_sample_rate`, `round_sample_rate`, `set_height`, `read_height` and
    `off_at_any_time`; the manual's page on generators describes them.
    """

    max_samples: int
    """The maximum number of samples in one period."""

    def load_waveform(
        self, samples: NDArray[np.float64], sample_rate: float, cycle_count: int
    ) -> object:
        """Set up a burst that plays `samples`, in volts, `cycle_count` times. Fire nothing."""

    def run_burst(self) -> Any:
        """Fire the burst, and return when it has ended.

        A generator that records returns the junction's voltage, with a sample for each one
        generated, or the pair `(voltage, bias)`.
        """

    def disable_output(self) -> object:
        """Turn the output off or set it to 0 V, from any state, or raise."""


def read_sample_limits(device: Any) -> SampleLimits:
    """Return the limits of `device`. Raise TypeError unless it is a WaveformGenerator."""
    if isinstance(device, type):
        raise TypeError(f"{device.__name__} is a class. Give an object of it")
    name = type(device).__name__
    if missing_names := [key for key in _METHOD_NAMES if not callable(getattr(device, key, None))]:
        raise TypeError(f"{name} has no method {', '.join(missing_names)}")
    max_samples = getattr(device, "max_samples", None)
    max_sample_rate = getattr(device, "max_sample_rate", math.inf)
    for key, value in (("max_samples", max_samples), ("max_sample_rate", max_sample_rate)):
        if not (isinstance(value, Real) and float(value) >= 1):
            raise TypeError(f"{name}.{key} must be a number of at least 1, not {value!r:.60}")
    return SampleLimits(
        int(min(device.max_samples, 2**62)),
        float(max_sample_rate),
        getattr(device, "round_sample_rate", None),
    )
