"""Compares the recorded bias of a burst with the height that was requested."""

import math

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.errors import BenchError
from jjswitch.records.pulse import Pulse

from .switch_times import InvalidTracesError
from .trace_timing import MARGIN_FRACTION, Channel, Frame

MAX_ROWS = 16
"""The number of shots that are averaged."""
MAX_EXCESS, MAX_SHORTFALL = 0.05, 0.1
"""The fractions by which the recorded bias may be above and below the requested height, beyond its
noise. They cover the gain errors of both instruments, and a load on the generator."""
_NOISE_SIGMAS = 6
_MAX_CONCLUSIVE_NOISE = 0.25  # With a larger noise margin, as a fraction, a gain of 2 could pass.
_RAMP_WINDOW_FRACTION = 0.04  # The averaged part of a ramp's top, as a fraction of its rise time.


def validate_bias(bias: Channel, frame: Frame, pulse: Pulse, height: float) -> float | None:
    """Return the recorded height divided by `height`, or None if noise hides that ratio.

    Raise BenchError, which is not retried, if the ratio is wrong. Only levels are used, since a
    wrong gain moves the trigger.
    """
    rows = bias.volts[-MAX_ROWS:]
    if np.isnan(rows).any():
        raise InvalidTracesError("the recorded bias is cut short (NaN)")
    trace = pulse.sign * rows.mean(axis=0, dtype=float)
    window_time = _RAMP_WINDOW_FRACTION * frame.ramp.rise_time if frame.ramp else pulse.width / 2
    if window_time < 2 * bias.interval and not frame.ramp:
        return None  # The samples resolve the hold, but not the pulse.
    window_size = max(int(window_time / bias.interval), 1)
    rest_time = min(frame.period - frame.length, MARGIN_FRACTION * frame.length)
    rest_size = max(int(rest_time / bias.interval / 2), 1)
    peak, baseline = _average(trace, window_size).max(), _average(trace, rest_size).min()
    expected_height = height
    if frame.ramp:
        expected_height -= frame.ramp.rate * (window_size - 1) * bias.interval / 2
    # For Gaussian noise, the median size of a second difference is 1.65 standard deviations.
    noise = float(np.median(np.abs(np.diff(trace, 2)))) / 1.65
    margin = _NOISE_SIGMAS * noise * math.sqrt(1 / window_size + 1 / rest_size) + bias.code_size
    if frame.ramp:
        margin += frame.ramp.rate * bias.interval
    recorded_height = float(peak - baseline)
    is_clipped = peak >= max(pulse.sign * limit for limit in bias.limits) * (1 - 1e-6)
    if baseline < -expected_height / 2 - margin:
        advice = "It has the wrong sign, or an offset. Check the generator's polarity and offset"
    elif is_clipped or recorded_height > (1 + MAX_EXCESS) * expected_height + margin:
        advice = (
            "A generator that is set for a 50 Ohm load gives twice its setting into a high "
            "impedance: set its load to high impedance. Allow for an amplifier in your class"
        )
    elif recorded_height < (1 - MAX_SHORTFALL) * expected_height - margin:
        advice = "Check that the output is on, and remove any terminator or attenuator from it"
    else:
        is_conclusive = margin < _MAX_CONCLUSIVE_NOISE * expected_height
        return recorded_height / expected_height if is_conclusive else None
    raise BenchError(
        f"the generator was set to {pulse.sign * height:.3g} V, but the recorded bias is "
        f"{'at least ' if is_clipped else ''}{pulse.sign * recorded_height:.3g} V, from a baseline "
        f"of {pulse.sign * baseline:.2g} V. {advice}"
    )


def _average(trace: NDArray[np.float64], window_size: int) -> NDArray[np.float64]:
    """Return the mean of every run of `window_size` consecutive samples."""
    sums = np.cumsum(np.append(0.0, trace))
    window_size = min(window_size, len(trace))
    return np.asarray((sums[window_size:] - sums[:-window_size]) / window_size)
