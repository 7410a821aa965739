"""The outcome of each shot of a burst."""

from typing import Any, NamedTuple

from numpy.typing import NDArray


class Shots(NamedTuple):
    """The outcomes of the shots of one burst. A shot is one pulse or one ramp."""

    outcomes: NDArray[Any]
    """In time order: a ramp's switching height (NaN if none), or whether a pulse switched."""
    rate: float = 0.0
    """The actual ramp rate in V/s, or 0 for pulses."""
    delay: float = 0.0
    """The time in seconds from a switch to its detection, which the heights are corrected for."""
    lag: float = 0.0
    """The readout's fitted lag in seconds, as far as it was subtracted in addition to `delay`."""
    lag_error: float = 0.0
    """The systematic error of the fitted lag, in seconds."""
