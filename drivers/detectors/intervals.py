"""Converts a counter's time intervals to the time at which each ramp switched.

An interval runs from a ramp's start to the next switch, so it includes one period for each ramp
that did not switch. If the intervals account for every ramp, each reading's ramp index is certain.
A shortfall is the number of ramps that they do not account for. Either the last ramps did not
switch, or the counter missed starts, which would shift all later readings. The readings cannot
distinguish these cases. A shortfall is therefore attributed to the last ramps only if the observed
rate of ramps without a switch makes that plausible.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.errors import AmbiguousBurstError, BurstLostError

MIN_PROBABILITY = 0.05
"""A burst with a shortfall is dropped unless the probability that its last ramps all had no switch
exceeds this value."""
HIGH_NO_SWITCH_FRACTION, RELAXED_MIN_PROBABILITY = 0.2, 0.002
"""The lower probability limit applies if at least this fraction of the other ramps had no switch.

That is the case in the search, where a missed start does little harm. With the usual limit, one
run in twenty on a working bench would repeat a burst.
"""
HISTORY_RAMP_COUNT = 40
"""The number of earlier ramps included in the no-switch rate, since slow bursts have few ramps."""
CLOCK_TOLERANCE = 0.002
"""In one reading, the counter's clock may lag the generator's by this fraction of a period."""


class IntervalDecoder:
    """Assigns each reading to its ramp. Create a new instance when the ramps' top changes."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._no_switch_history: deque[bool] = deque(maxlen=HISTORY_RAMP_COUNT)

    def compute_switch_times(
        self, intervals: NDArray[np.float64], ramp_count: int
    ) -> NDArray[np.float64]:
        """Return the seconds from each ramp's start to its switch, with NaN for no switch."""
        whole_periods = np.floor(intervals / self._period + CLOCK_TOLERANCE)
        if not (
            (whole_periods >= 0).all() and (whole_periods + 1).sum() <= ramp_count
        ):  # Rejects NaN too.
            raise BurstLostError(
                f"the counter's {len(intervals)} readings, from {intervals.min():g} s to "
                f"{intervals.max():g} s, do not fit into {ramp_count} ramps of {self._period:g} s"
            )
        ramp_indices = np.cumsum(whole_periods + 1).astype(int) - 1
        accounted_count = int(ramp_indices[-1]) + 1 if len(ramp_indices) else ramp_count
        if not self._is_shortfall_plausible(
            ramp_count - accounted_count, ramp_count - len(ramp_indices), ramp_count
        ):
            raise AmbiguousBurstError(
                f"the counter's readings account for only {accounted_count} of {ramp_count} ramps: "
                "it lost a start, or the last ramps did not switch. If that happens often, check "
                "the bias at its start input, and lengthen counter.arm_time or pulse.period"
            )
        times = np.full(ramp_count, np.nan)
        times[ramp_indices] = np.maximum(intervals - whole_periods * self._period, 0.0)
        self._no_switch_history.extend(
            np.isnan(times[:accounted_count][-HISTORY_RAMP_COUNT:]).tolist()
        )
        return times

    def _is_shortfall_plausible(
        self, shortfall: int, no_switch_count: int, ramp_count: int
    ) -> bool:
        """Return whether the last `shortfall` ramps plausibly all had no switch."""
        no_switch_count, ramp_count = (
            no_switch_count + sum(self._no_switch_history),
            ramp_count + len(self._no_switch_history),
        )
        draw_indices = np.arange(shortfall)
        is_no_switch_common = no_switch_count - shortfall >= HIGH_NO_SWITCH_FRACTION * (
            ramp_count - shortfall
        )
        min_probability = RELAXED_MIN_PROBABILITY if is_no_switch_common else MIN_PROBABILITY
        return bool(
            np.prod((no_switch_count - draw_indices) / (ramp_count - draw_indices))
            > min_probability
        )
