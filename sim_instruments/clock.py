"""The bench's virtual clock, and its mapping to real (`time.perf_counter`) time."""

import threading
import time

MAX_OVERSLEEP_SECONDS = 0.05
"""The most oversleep that later waits compensate. A longer delay is a stall of the host."""


class Clock:
    """Virtual time, which only pulses, commands, height changes and sleeps advance.

    Runs are therefore reproducible. `speed` is the virtual seconds per real second, or None to
    run without waiting.
    """

    def __init__(self, speed: float | None) -> None:
        if speed is not None and not speed > 0:
            raise ValueError(f"speed must be positive or None, not {speed}")
        self.speed = speed
        self.shortens_bursts = True
        """Whether bursts are shortened to compensate oversleep. A TCP client would notice."""
        self._lock = threading.Lock()
        self._now = 0.0
        self._oversleep_seconds = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self.wait_until(self.advance_by(seconds))

    def advance_for_burst(self, seconds: float) -> float:
        """Advance the clock by a burst's duration, and return the real time of its end."""
        if self.shortens_bursts or self.speed is None:
            return self.advance_by(seconds)
        self.advance_to(self.now() + seconds)
        return time.perf_counter() + seconds / self.speed

    def advance_by(self, seconds: float, earliest_start: float = 0.0) -> float:
        """Advance the clock by `seconds`, and return the real time at which they end."""
        seconds = max(seconds, 0.0)
        with self._lock:
            self._now += seconds
        return self.compute_real_deadline(seconds, earliest_start)

    def advance_to(self, end_time: float) -> None:
        """Advance the clock to `end_time`, the end of concurrent work, unless that is past."""
        with self._lock:
            self._now = max(self._now, end_time)

    def compute_real_deadline(self, seconds: float, earliest_start: float = 0.0) -> float:
        """Return the real time at which `seconds` end, without advancing the clock.

        They start now, or at the real time `earliest_start` if that is later.
        """
        if self.speed is None:
            return 0.0
        with self._lock:
            real_seconds = seconds / self.speed
            compensation = min(real_seconds, self._oversleep_seconds)
            self._oversleep_seconds -= compensation
        return max(time.perf_counter(), earliest_start) + real_seconds - compensation

    def wait_until(self, deadline: float) -> None:
        if (remaining_seconds := deadline - time.perf_counter()) > 0:
            time.sleep(remaining_seconds)
            self.record_oversleep(deadline)

    def record_oversleep(self, deadline: float) -> None:
        """Record the time slept past `deadline`, to subtract it from later waits."""
        oversleep_seconds = max(time.perf_counter() - deadline, 0.0)
        with self._lock:
            self._oversleep_seconds = min(
                self._oversleep_seconds + oversleep_seconds, MAX_OVERSLEEP_SECONDS
            )


class CommandTimer:
    """Tracks the time that one instrument spends on commands, concurrently with the others.

    The bench's clock advances to the end of that time only when a client waits for the instrument.
    """

    def __init__(self, clock: Clock, command_time: float) -> None:
        self._clock, self._command_time = clock, command_time
        self._end_time = self._real_end_time = 0.0

    def queue_commands(self, command_count: int) -> float:
        """Queue `command_count` commands, and return the real time at which they end."""
        if self._command_time:
            seconds = command_count * self._command_time
            self._end_time = max(self._end_time, self._clock.now()) + seconds
            earliest_start = self._real_end_time
            self._real_end_time = max(
                self._clock.compute_real_deadline(seconds, earliest_start), earliest_start
            )
        return self._real_end_time

    def delay_commands(self, real_seconds: float) -> None:
        """Delay later commands by `real_seconds` from now."""
        if real_seconds:
            self._real_end_time = time.perf_counter() + real_seconds

    def synchronise_clock(self) -> None:
        """Advance the bench's clock to the end of the queued commands."""
        if self._command_time:
            self._clock.advance_to(self._end_time)
