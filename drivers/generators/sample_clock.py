"""Chooses the sample rate and the sample count with which a generator plays one period."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jjswitch.drivers.waveform import MIN_PART_POINTS, HoldWaveform, get_part_durations
from jjswitch.records.pulse import Pulse

MAX_PULSE_SAMPLES = 200
"""A pulse gets from half this many samples up to this many, if the generator has enough. With 100,
a recording misses only switches in the last 2.5 % of the pulse."""
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SampleLimits:
    max_samples: int
    """The maximum number of samples in one period."""
    max_sample_rate: float = math.inf
    round_sample_rate: Callable[[float], float] | None = None
    """Maps a rate to the highest one up to it that the clock can make. None allows any rate."""

    def get_max_points(self, period: float) -> int:
        return max(int(min(self.max_samples, period * self.max_sample_rate + _TOLERANCE)), 1)

    def get_clock(self, period: float, sample_rate: float) -> tuple[float, int]:
        """Return the actual period and its sample count, at a rate near `sample_rate`.

        The period is rounded up to whole samples, so that the junction never has less time to cool.
        """
        if self.round_sample_rate:
            sample_rate = float(self.round_sample_rate(sample_rate))
            if not 0 < sample_rate < math.inf:
                raise ValueError(f"round_sample_rate returned {sample_rate:g}, which is no rate")
        points = max(math.ceil(period * sample_rate * (1 - _TOLERANCE)), 1)
        return float(f"{points / sample_rate:.12g}"), points

    def validate_points(self, period: float, points: int) -> None:
        """Raise ValueError if a clock that rounds its rate up needs more than `max_samples`."""
        if points > self.max_samples:
            raise ValueError(
                f"a pulse.period of {period:g} s takes {points} samples at the rate of "
                f"{points / period:g} Hz that round_sample_rate gives. Shorten the period"
            )


def build_pulse_waveform(pulse: Pulse, limits: SampleLimits) -> HoldWaveform:
    """Return the waveform whose times are nearest to those of `pulse`, or raise ValueError.

    The width takes priority: it is exact whenever the clock can make any rate.
    """
    max_points = limits.get_max_points(pulse.period)
    HoldWaveform.from_pulse(pulse, max_points, 0.0)  # This raises if a part is too short.
    shortest_part = min(get_part_durations(pulse).values())
    idle_time = pulse.period - pulse.total_duration
    max_rate = min(
        max(MAX_PULSE_SAMPLES / pulse.width, 4 * MIN_PART_POINTS / min(shortest_part, idle_time)),
        max_points / pulse.period,
    )
    max_count = math.floor(max_rate * pulse.width + _TOLERANCE)
    counts = np.linspace(max_count / 2, max_count, MAX_PULSE_SAMPLES // 2 + 1)
    rates = [count / pulse.width for count in np.unique(np.ceil(counts)).tolist()] + [max_rate]
    best_error, best_waveform, first_error = (math.inf, math.inf), None, None
    for period, points in dict.fromkeys(limits.get_clock(pulse.period, rate) for rate in rates):
        try:
            limits.validate_points(period, points)
            waveform = HoldWaveform.from_pulse(
                pulse.model_copy(update={"period": period}), points, 0.0
            )
        except ValueError as error:
            first_error = first_error or error
            continue
        if (timing_error := _compute_timing_error(pulse, waveform)) < best_error:
            best_error, best_waveform = timing_error, waveform
        if not any(best_error):
            break
    if best_waveform is None:
        raise first_error or ValueError("no sample rate fits")
    return best_waveform


def _compute_timing_error(pulse: Pulse, waveform: HoldWaveform) -> tuple[float, float]:
    """Return the relative error of the width, and the sum of those of the other times."""
    errors = {
        key: round(abs(time / getattr(pulse, key) - 1), 9)
        for key, time in {**waveform.times, "period": waveform.period}.items()
    }
    return errors.pop("width"), sum(errors.values())
