"""Decides when a counter's start input is tested, and when missing readings are a fault.

A burst of ramps without readings means either that none switched, or that the counter received no
start. In a start test, the start input gates a count of the switches, so each ramp gives a reading
either way. The test gives no switching times, so it is used for bursts that are unlikely to switch.
"""

from collections import deque

MAX_FIRST_TEST_RAMPS = 100
"""A longer first burst is not a search from below the curve, and would have to be repeated."""
MAX_UNVERIFIED_EMPTY_BURSTS = 2
"""After readings, the top may rise without a start test until this many bursts have had none."""
SHORTFALL_WINDOW, MAX_SHORTFALLS = 20, 2
"""More than MAX_SHORTFALLS shortfalls in SHORTFALL_WINDOW bursts are a fault.

A shortfall is a burst with fewer readings than ramps, although all ramps with a reading switched.
"""


class StartMonitor:
    """Holds the history of the bursts. It is kept across reconnections."""

    def __init__(self) -> None:
        self._has_seen_start = False
        self._is_verified = False  # A start test has passed since the last readings.
        # The tops, in volts, of the latest consecutive bursts that had no readings.
        self._empty_tops: list[float] = []
        self._shortfalls: deque[bool] = deque(maxlen=SHORTFALL_WINDOW)

    def is_test_due(self, top: float, ramp_count: int) -> bool:
        if self._is_verified:
            return False
        if not self._has_seen_start:
            return bool(self._empty_tops) or ramp_count <= MAX_FIRST_TEST_RAMPS
        return len(self._empty_tops) == MAX_UNVERIFIED_EMPTY_BURSTS and top > self._empty_tops[-1]

    def record_passed_test(self) -> None:
        self._has_seen_start = self._is_verified = True

    def record_timed_burst(self, top: float, reading_count: int) -> None:
        self._shortfalls.append(False)
        if reading_count:
            self._has_seen_start, self._is_verified, self._empty_tops = True, False, []
        else:
            self._empty_tops = [*self._empty_tops, top][-MAX_UNVERIFIED_EMPTY_BURSTS:]

    def record_shortfall(self) -> None:
        """Mark the last timed burst as a shortfall."""
        self._shortfalls[-1] = True

    @property
    def is_losing_starts(self) -> bool:
        return sum(self._shortfalls) > MAX_SHORTFALLS
