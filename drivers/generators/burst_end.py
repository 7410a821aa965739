"""Determines when a burst has ended.

A generator's completion reply is trusted only after it has been seen to wait for a burst's end.
"""

import logging

log = logging.getLogger("jjswitch.visa")

CLOCK_MARGIN = 1.001
"""A factor that safely bounds the rate difference between the host's and the generator's clocks."""
MIN_ROUND_TRIP_RATIO = 3
"""A reply that takes this many times the usual round trip must have waited for the burst."""
MIN_WAITED_SECONDS = 0.25
"""Replies are trusted after they have waited for bursts of this total duration. A busy host can
delay an early reply by more than one short burst."""
MIN_ON_TIME_SECONDS = 0.01
"""A reply is trusted at once if it arrives just as a burst of at least this duration ends."""


class BurstEndEstimator:
    """Tracks whether completion replies are reliable. It is kept across reconnections."""

    def __init__(self) -> None:
        self._has_waited = self._was_early = False
        self._waited_time = 0.0

    def compute_remaining_time(
        self, duration: float, last_pulse_end: float, reply_time: float, round_trip: float
    ) -> float:
        """Return the seconds still to wait after the generator's completion reply.

        All arguments are in seconds. The burst lasts `duration`, and its last pulse ends at
        `last_pulse_end`. The reply arrived `reply_time` after the trigger was sent. Other queries
        take `round_trip`.
        """
        if reply_time * CLOCK_MARGIN < last_pulse_end:
            if not self._was_early:
                log.warning("The generator reports the end of a burst too early: the PC times it")
            self._was_early = True
        elif last_pulse_end > MIN_ROUND_TRIP_RATIO * round_trip:
            self._waited_time += last_pulse_end
            is_on_time = (
                duration >= MIN_ON_TIME_SECONDS
                and reply_time <= duration * CLOCK_MARGIN + MIN_ROUND_TRIP_RATIO * round_trip
            )
            self._has_waited |= is_on_time or self._waited_time >= MIN_WAITED_SECONDS
        if self._has_waited and not self._was_early:
            return max(duration / CLOCK_MARGIN - reply_time, 0.0)
        # The burst may have begun as late as the reply.
        return max(
            duration * CLOCK_MARGIN - reply_time, last_pulse_end + duration * (CLOCK_MARGIN - 1)
        )
