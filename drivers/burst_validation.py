"""Validates what a bench or a counter reports for a burst. A user's class may return anything."""

from collections.abc import Sized
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import BenchError, BenchFault

HEIGHT_MARGIN_FRACTION = 0.05
"""Noise or a delay can put a switch outside its ramp by up to this fraction of the ramp's top."""
MAX_JITTER_FRACTION = 0.01
"""Jitter can put a switch before its shot's start by up to this fraction of the period."""
_MIN_UNIT_ERROR_COUNT = 10
"""If this many ramps switched, all out of range, the unit is wrong and a retry cannot succeed."""


def is_count(count: object, pulses: int) -> bool:
    """Return whether `count` is an integer from 0 to `pulses`."""
    if isinstance(count, bool) or not isinstance(count, Real):
        return False
    return 0 <= float(count) <= pulses and float(count).is_integer()


def is_sequence(reported: object) -> bool:
    return isinstance(reported, Sized) and not isinstance(reported, str | bytes)


def validate_outcomes(reported: Any, pulses: int) -> NDArray[np.bool_]:
    """Return whether each pulse switched. Raise BenchFault unless `reported` is such an array."""
    if not is_sequence(reported):
        raise BenchFault(
            f"the counter gave {reported!r} for {pulses} pulses, not a whole number from 0 to "
            f"{pulses}. Check counter.threshold, and the line for noise or ringing"
        )
    outcomes = _convert_to_shot_array(reported, pulses)
    if not np.isin(outcomes, (0, 1)).all():
        raise BenchFault("each pulse's outcome must be True or False, but some are neither")
    return outcomes.astype(bool)


def validate_heights(
    reported: Any, ramp_count: int, top: float, start: float
) -> NDArray[np.float64]:
    """Validate the switching heights of ramps from `start` to `top`, in volts.

    A height just above `top` counts as no switch, since the fit is censored there.
    """
    heights, margin = (
        _convert_to_numbers(reported, ramp_count, "fire_ramps"),
        HEIGHT_MARGIN_FRACTION * top,
    )
    # The margin must not reach 0 V from a low start, or heights in amperes would pass.
    min_height = max(start - margin, start / 2) if start else -margin
    if (is_outside := (heights < min_height) | (heights > top + margin)).any():
        is_unit_error = is_outside.sum() == np.isfinite(heights).sum() >= _MIN_UNIT_ERROR_COUNT
        raise (BenchError if is_unit_error else BenchFault)(
            f"a ramp from {start:g} V up to {top:g} V reportedly switched at "
            f"{heights[is_outside][0]:g} V. Heights are magnitudes, in volts at the generator, and "
            "NaN where a ramp did not switch"
        )
    return np.where(heights > top, np.nan, np.maximum(heights, 0.0))


def validate_times(
    reported: Any, shot_count: int, period: float, delay: float
) -> NDArray[np.float64]:
    """Validate and return the switch times, in seconds from each shot's start."""
    times = _convert_to_numbers(reported, shot_count, "times")
    if (is_outside := (times < -MAX_JITTER_FRACTION * period) | (times > period + delay)).any():
        raise BenchFault(
            f"the counter timed a switch at {times[is_outside][0]:g} s, outside the period of "
            f"{period:g} s. Times are seconds from each shot's own start, and NaN for no switch"
        )
    return times


def _convert_to_numbers(reported: Any, shot_count: int, method_name: str) -> NDArray[np.float64]:
    values = _convert_to_shot_array(reported, shot_count)
    if np.asarray(reported).dtype == bool:  # False would pass for a switch at zero.
        raise BenchError(
            f"{method_name} gave booleans. It must give numbers, and NaN for no switch"
        )
    return values


def _convert_to_shot_array(reported: Any, shot_count: int) -> NDArray[np.float64]:
    """Return `reported` as one float for each shot, with NaN for masked entries."""
    try:
        values = np.array(reported, dtype=float)
    except (TypeError, ValueError) as error:
        raise BenchFault(f"the bench gave no array of numbers for its shots: {error}") from None
    if values.shape != (shot_count,):
        description = f"an array of shape {values.shape}" if values.ndim else f"{reported!r:.60}"
        raise BenchFault(
            f"the bench gave {description} for {shot_count} shots. It must give one value for "
            "each, whether it switched or not. Was a trigger lost?"
        )
    if np.ma.isMaskedArray(reported):
        values[np.ma.getmaskarray(reported)] = np.nan
    return values
