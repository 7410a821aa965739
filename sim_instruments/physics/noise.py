"""Movement of the midpoint that is faster than a burst: mains pickup, 1/f and telegraph noise."""

import math

import numpy as np
import scipy

from jjswitch.sim_instruments.settings import JunctionSettings

from .hazard import Floats

FLICKER_TIMES = 1e-3 * 4.0 ** np.arange(9)
"""1/f noise is a sum of equal Ornstein-Uhlenbeck processes with these correlation times in s."""


class FastNoise:
    """Draws the offset of the midpoint at each shot. Its state continues from burst to burst."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._last_time = -math.inf  # The first draw is then from the stationary state.
        self._flicker_states = np.zeros(len(FLICKER_TIMES))
        self._telegraph_sign = 1.0
        self._pickup_phase: float | None = None

    def draw_offsets(
        self, settings: JunctionSettings, shot_count: int, period: float, start: float
    ) -> Floats:
        """Return the offsets in volts of `shot_count` shots from the clock time `start` on."""
        times = start + period * np.arange(shot_count, dtype=float)
        intervals: Floats = abs(np.diff(times, prepend=self._last_time))
        self._last_time = float(times[-1])
        offsets = np.zeros(shot_count)
        if settings.pickup:
            offsets += settings.pickup * self._draw_sine(settings.pickup_frequency, times)
        if settings.flicker_noise:
            offsets += settings.flicker_noise * self._draw_flicker(intervals, period)
        if settings.telegraph_noise:
            signs = self._draw_telegraph(intervals, settings.telegraph_time)
            offsets += settings.telegraph_noise * signs
        return offsets

    def _draw_sine(self, frequency: float, times: Floats) -> Floats:
        if self._pickup_phase is None:
            self._pickup_phase = self._random.uniform(0, math.tau)
        return np.sin(math.tau * frequency * times + self._pickup_phase)

    def _draw_flicker(self, intervals: Floats, period: float) -> Floats:
        """Return 1/f noise with an rms of 1. All `intervals` but the first equal `period`."""
        total = np.zeros(len(intervals))
        for index, correlation_time in enumerate(FLICKER_TIMES):
            correlations = np.exp(-intervals / correlation_time)
            inputs = np.sqrt(1 - correlations**2) * self._random.standard_normal(len(intervals))
            inputs[0] += correlations[0] * self._flicker_states[index]
            path = scipy.signal.lfilter([1], [1, -math.exp(-period / correlation_time)], inputs)
            self._flicker_states[index] = path[-1]
            total += path
        return total / math.sqrt(len(FLICKER_TIMES))

    def _draw_telegraph(self, intervals: Floats, dwell_time: float) -> Floats:
        """Return the state, +1 or -1, of a fluctuator that stays `dwell_time` on average."""
        is_flipped = (
            self._random.random(len(intervals)) < -np.expm1(-2 * intervals / dwell_time) / 2
        )
        signs: Floats = self._telegraph_sign * np.cumprod(1 - 2 * is_flipped, dtype=float)
        self._telegraph_sign = float(signs[-1])
        return signs
