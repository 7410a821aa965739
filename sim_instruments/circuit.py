"""The circuit from the generator's output to the counter's input, and a log of its bursts."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .clock import Clock
from .physics.hazard import Floats
from .physics.junction import Junction

MAX_RECORDED_BURSTS = 100_000
MAX_RECORDED_RAMPS = 5_000_000


@dataclass(slots=True)
class Burst:
    """The record of one burst that reached the junction, in volts and seconds."""

    height: float
    """The real voltage, with its sign. The generator may display a different one."""
    pulses: int
    switches: int
    fault: str | None = None
    period: float = 0.0
    width: float = 0.0
    hold: float = 0.0
    """The voltage that follows each pulse, for `hold_time`."""
    hold_time: float = 0.0
    start: float = 0.0
    rate: float = 0.0
    """The slope of ramps in V/s. For ramps, `height` is the top and `width` the rise time."""
    heights: Floats | None = field(default=None, compare=False, repr=False)
    """The bias magnitude at which each ramp switched, or NaN. None in old bursts."""


class Shots(NamedTuple):
    """The individual shots of a burst, as input for a simulated detector."""

    burst: Burst
    starts: Floats
    """The start time of each shot on the bench's clock, in seconds."""
    times: Floats
    """The breakpoints of the bias, in seconds from a shot's start. Equal times make a step."""
    volts: Floats
    """The bias at `times`. The first and last values are the resting level."""
    switch_times: Floats
    """Seconds from each shot's start to its switch signal, or NaN without a switch."""


class Circuit:
    """Converts pulses into edges for the counter. With a finite speed, they arrive gradually."""

    def __init__(self, junction: Junction, clock: Clock) -> None:
        self.junction = junction
        self.clock = clock
        self.bursts: deque[Burst] = deque(maxlen=MAX_RECORDED_BURSTS)
        self.latest_burst = Burst(0.0, 0, 0)
        self.highest_pulse = 0.0
        self.resting_level = self.highest_resting_level = 0.0
        self.continuous_pulsing = False
        self.is_free_running = False
        self.fault: str | None = None
        """The kind of fault injected into the current attempt, which is copied to its `Burst`."""
        self.listeners: list[Callable[[Shots], None]] = []
        """Callbacks that receive all shots of a burst of ramps when it starts."""
        self.draws_each_pulse = False
        """Whether `listeners` also receive pulses. If False, only a burst's count is drawn."""
        self._bursts_with_heights: deque[Burst] = deque()
        self._recorded_ramp_count = 0
        self._earlier_edge_count = 0
        self._real_start_time = self._real_end_time = 0.0

    def record_voltage(self, voltage: float) -> None:
        """Record that `voltage` has reached the junction."""
        self.highest_pulse = max(self.highest_pulse, abs(voltage))

    def set_resting_level(self, voltage: float) -> None:
        self.resting_level = voltage
        self.highest_resting_level = max(self.highest_resting_level, abs(voltage))
        self.record_voltage(voltage)

    def add_spurious_edge(self) -> None:
        """Send one spurious edge to the counter, as a moving relay does."""
        self._earlier_edge_count += 1

    def fire_burst(self, burst: Burst, lead_time: float = 0.0, ramp: Floats | None = None) -> float:
        """Start `burst`, fill in its outcome, and return its end as a `perf_counter` time.

        Each shot starts `lead` seconds into its period. `ramp` holds a ramp's sample voltages.
        """
        self.record_voltage(burst.height)
        burst.start, burst.fault = self.clock.now(), self.fault
        shots = (
            self._fire_pulses(burst, lead_time)
            if ramp is None
            else self._fire_ramps(burst, lead_time, ramp)
        )
        self._earlier_edge_count += self.latest_burst.switches
        self.latest_burst = burst
        self.bursts.append(burst)
        if shots:
            for listener in self.listeners:
                listener(shots)
        self._real_start_time = time.perf_counter()
        self._real_end_time = self.clock.advance_for_burst(burst.pulses * burst.period)
        return self._real_end_time

    def truncate_burst(self, fraction: float | None = None) -> None:
        """End the latest burst after `fraction` of its pulses, or now if that is None."""
        fraction = self._get_progress() if fraction is None else fraction
        self.latest_burst.pulses = int(self.latest_burst.pulses * fraction)
        self.latest_burst.switches = int(self.latest_burst.switches * fraction)
        if self.latest_burst.heights is not None:
            self.latest_burst.heights = self.latest_burst.heights[: self.latest_burst.pulses]
            self.latest_burst.switches = int(np.isfinite(self.latest_burst.heights).sum())
        self._real_end_time = 0.0

    def get_fired_time(self) -> float:
        """Return the time on the bench's clock up to which the latest burst has been fired."""
        return (
            self.latest_burst.start
            + self.latest_burst.pulses * self.latest_burst.period * self._get_progress()
        )

    def count_edges(self) -> int:
        """Return the total number of edges that have reached the counter's input."""
        return self._earlier_edge_count + int(self.latest_burst.switches * self._get_progress())

    def _fire_pulses(self, burst: Burst, lead_time: float) -> Shots | None:
        width, duration = burst.width, burst.width + burst.hold_time
        arguments = burst.height, burst.pulses, burst.period, width, burst.start, burst.hold_time
        if not self.draws_each_pulse:
            burst.switches = self.junction.fire(*arguments)
            return None
        # The model gives no switching time within a pulse, so the middle is assumed.
        switch_times = np.where(self.junction.draw_outcomes(*arguments), width / 2, np.nan)
        times = np.array([0, width, width, duration])
        volts = np.repeat([burst.height, burst.hold], 2)
        return self._build_shots(burst, lead_time, times, volts, switch_times)

    def _fire_ramps(self, burst: Burst, lead_time: float, ramp: Floats) -> Shots:
        """Fire ramps. The bias is interpolated between step centres; the first may be long."""
        levels = np.maximum.accumulate(np.abs(ramp[: np.argmax(np.abs(ramp)) + 1]))
        step_duration = burst.width / len(levels)
        step_centres = (np.arange(len(levels)) + 0.5) * step_duration
        is_rising = levels > levels[0]
        burst.rate, start_level = np.polyfit(step_centres[is_rising], levels[is_rising], 1).tolist()
        start_level = min(max(start_level, 0.0), levels[0])
        heights = self.junction.fire_ramps(
            burst.height,
            burst.pulses,
            burst.period,
            burst.rate,
            burst.start,
            start_level / levels[-1],
        )
        switch_times = np.interp(
            heights,
            np.append(start_level, levels[is_rising]),
            np.append(0, step_centres[is_rising]),
        )
        burst.heights = np.maximum(heights, levels[0])
        self._retain_heights(burst)
        times = step_duration * np.concatenate([[0], np.arange(len(ramp)) + 0.5, [len(ramp)]])
        return self._build_shots(burst, lead_time, times, np.pad(ramp, 1, "edge"), switch_times)

    def _build_shots(
        self, burst: Burst, lead_time: float, times: Floats, volts: Floats, switch_times: Floats
    ) -> Shots:
        burst.switches = int(np.isfinite(switch_times).sum())
        return Shots(
            burst,
            burst.start + lead_time + burst.period * np.arange(burst.pulses),
            np.pad(times, 1, "edge"),
            np.pad(volts, 1, constant_values=self.resting_level),
            switch_times + self.junction.settings.detection_delay,
        )

    def _retain_heights(self, burst: Burst) -> None:
        """Keep `heights` for the latest ramps only, to bound the memory of a long run."""
        self._bursts_with_heights.append(burst)
        self._recorded_ramp_count += burst.pulses
        while self._recorded_ramp_count > MAX_RECORDED_RAMPS and len(self._bursts_with_heights) > 1:
            oldest_burst = self._bursts_with_heights.popleft()
            oldest_burst.heights, self._recorded_ramp_count = (
                None,
                self._recorded_ramp_count - oldest_burst.pulses,
            )

    def _get_progress(self) -> float:
        """Return the fraction of the latest burst that has elapsed in real time."""
        now = time.perf_counter()
        return (
            1.0
            if now >= self._real_end_time
            else (now - self._real_start_time) / (self._real_end_time - self._real_start_time)
        )
