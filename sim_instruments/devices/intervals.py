"""A series of time intervals in a counter's memory."""

from bisect import bisect_right

from jjswitch.sim_instruments.circuit import Circuit

REARM_SECONDS = 11e-6
"""Seconds after a stop during which starts are ignored, derived from 90,000 readings/s."""


class IntervalSeries:
    """An interval runs from a start edge to the next stop edge. Starts in between are ignored."""

    def __init__(self, sample_count: int, ready_time: float, circuit: Circuit) -> None:
        self.readings: list[float] = []
        """All readings, including those of shots that have not yet been fired in real time."""
        self._end_times: list[float] = []
        self._sample_count, self._ready_time, self._circuit = sample_count, ready_time, circuit
        self._start_time: float | None = None
        self._removed_count = 0

    def record_edges(self, starts: list[float], stops: list[float]) -> None:
        """Record each shot's start and stop time on the bench's clock. NaN means no edge."""
        for start, stop in zip(starts, stops, strict=True):
            if self._start_time is None and start >= self._ready_time:
                self._start_time = start
            if self._start_time is not None and stop >= self._start_time:
                self.readings.append(stop - self._start_time)
                self._end_times.append(stop)
                self._start_time, self._ready_time = None, stop + REARM_SECONDS

    def record_gates(self, starts: list[float], counts: list[float]) -> None:
        """In a gated totalize, each start gives one reading: the count of that shot's switches."""
        for start, count in zip(starts, counts, strict=True):
            if start >= self._ready_time:
                self.readings.append(count)
                self._end_times.append(start)

    def is_running(self) -> bool:
        return self._count_completed() < self._sample_count

    def abort(self) -> None:
        self._sample_count = self._count_completed()

    def count_readings(self) -> int:
        """Return the number of readings in memory."""
        return self._count_completed() - self._removed_count

    def pop_readings(self) -> list[float]:
        """Remove the readings from memory, and return them."""
        first_index, self._removed_count = self._removed_count, self._count_completed()
        return self.readings[first_index : self._removed_count]

    def _count_completed(self) -> int:
        return min(
            bisect_right(self._end_times, self._circuit.get_fired_time()), self._sample_count
        )
