"""Builds the arbitrary waveforms, each one period long, for pulses and for ramps."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjswitch.records.pulse import Pulse

MIN_PART_POINTS = 8
"""The minimum of points in each part of a waveform. With fewer, the filter distorts the level."""
MIN_IDLE_FRACTION = 0.01
"""The minimum fraction of the period at 0 V. Half of it equals 18 phase steps of the 33500."""
TARGET_STAIR_COUNT, MIN_STAIR_COUNT = 2000, 250
"""A ramp is played as a staircase. These are the target and the minimum of top / stair height."""
MAX_SCALING, MAX_LONG_DWELL_SCALING = 0.1, 0.01
"""The fractions by which a ramp's top, and so its rate, may differ from the uploaded ramp's.

The first applies briefly, and the second during a long dwell at one top. A precise run takes 2.5 %
longer to correct for a rate that is 5 % too high.
"""
FALL_FRACTION = 0.04
"""A ramp's fall time as a fraction of its rise time. It keeps a late switch detectable."""
START_STEP, START_STEP_FRACTIONS = 0.04, (0.1, 0.5)
"""The default first step of a ramp in volts, and its limits as fractions of the ramp's top.

A detector starts its clock half way up that step. On the slope, a threshold that is off by 5 mV
would put every height off by 5 mV. A tenth of the top clears the generator's offset error.
"""


@dataclass(frozen=True)
class Waveform(ABC):
    """One period, scaled from -1 for 0 V to +1 for the height. Manuals disagree on smaller spans.

    Between bursts the output idles near the first point, but a generator may skip points or have a
    phase error. The shot is therefore centred in the period, as far as possible from that point.
    """

    period: float
    points: int

    @property
    @abstractmethod
    def shot(self) -> NDArray[np.float64]:
        """The points of the shot, without the idle points, as fractions of the height."""

    @cached_property
    def shot_duration(self) -> float:
        return self.period * len(self.shot) / self.points

    @property
    def shot_end(self) -> float:
        """The time from the period's start to the shot's end."""
        return (self.period + self.shot_duration) / 2

    @property
    def sample_interval(self) -> float:
        return self.period / self.points

    @property
    def sample_rate(self) -> float:
        return float(f"{self.points / self.period:.12g}")

    @cached_property
    def start_index(self) -> int:
        """The index of the shot's first point."""
        return (self.points - len(self.shot)) // 2

    def build_samples(self, height: float) -> NDArray[np.float64]:
        """Return the whole period in volts, for the signed `height`."""
        samples, shot = np.zeros(self.points), self.shot
        # Rounding can put a ramp's top stair just above 1.
        samples[self.start_index : self.start_index + len(shot)] = height * np.minimum(shot, 1.0)
        return samples

    @cached_property
    def placeholders(self) -> dict[str, float | str]:
        levels = np.round(2 * self.shot - 1, 5)
        idle_count = self.points - len(levels)
        text = "-1," * (idle_count // 2) + "%g," * len(levels) % tuple(levels.tolist())
        return {
            "waveform": (text + "-1," * (idle_count - idle_count // 2)).removesuffix(","),
            "points": self.points,
            "average": float(levels.sum() - idle_count) / self.points,
            "frequency": 1 / self.period,
            "sample_rate": self.sample_rate,
        }


@dataclass(frozen=True)
class HoldWaveform(Waveform):
    """A flat pulse, with or without a hold."""

    pulse_points: int
    hold_points: int
    hold_level: float

    @classmethod
    def from_pulse(cls, pulse: Pulse, points: int, min_time: float) -> "HoldWaveform":
        """Return the nearest waveform of `points` points. Raise ValueError for too short a part."""
        _check_parts(get_part_durations(pulse), pulse.period, points, min_time)
        point_duration = pulse.period / points
        pulse_points, hold_points = (
            round(pulse.width / point_duration),
            round(pulse.hold_time / point_duration) if pulse.has_hold else 0,
        )
        return cls(pulse.period, points, pulse_points, hold_points, pulse.hold_level)

    @property
    def shot(self) -> NDArray[np.float64]:
        return np.repeat([1.0, self.hold_level], [self.pulse_points, self.hold_points])

    @property
    def times(self) -> dict[str, float]:
        """The actual width and hold time in seconds, after rounding to whole points."""
        points = {"width": self.pulse_points, "hold_time": self.hold_points}
        return {
            key: float(f"{self.period * point_count / self.points:.12g}")
            for key, point_count in points.items()
            if point_count
        }


class ActualRamp(NamedTuple):
    """A ramp as actually generated, in volts and V/s.

    At time t after its start, the bias is `max(start_height + rate * t, step)`, up to `top`.
    """

    top: float
    start_height: float
    step: float
    rate: float

    @property
    def rise_time(self) -> float:
        return (self.top - self.start_height) / self.rate

    def compute_heights(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the bias at `times`, or NaN past the top, where the measurement ends."""
        heights = np.maximum(self.start_height + self.rate * times, self.step)
        return np.where(heights > self.top, np.nan, heights)


@dataclass(frozen=True)
class RampWaveform(Waveform):
    """A staircase. The ramp's line passes through the middle of each stair, the top one too."""

    top: float
    """The top in volts that the waveform was built for. Any other top scales its rate."""
    stair_count: int
    start_fraction: float
    step_fraction: float

    @classmethod
    def from_pulse(
        cls, pulse: Pulse, top: float, max_points: int, start_step: float, min_points: float = 0
    ) -> "RampWaveform":
        """Use few points, for a fast upload, and a power of two, which is stretched evenly."""
        target_points = max(
            TARGET_STAIR_COUNT * pulse.period * pulse.ramp_rate / top,
            TARGET_STAIR_COUNT,
            min_points,
        )
        points = min(2 ** math.ceil(math.log2(target_points)), max_points)
        stair_count = max(
            round(pulse.compute_rise_time(top) * points / pulse.period + 0.5), MIN_PART_POINTS
        )
        min_fraction, max_fraction = START_STEP_FRACTIONS
        step_fraction = max(
            pulse.ramp_start, min(max(start_step / top, min_fraction), max_fraction)
        )
        return cls(pulse.period, points, top, stair_count, pulse.ramp_start, step_fraction)

    @staticmethod
    def check_resolution(
        pulse: Pulse, top: float, points: int, min_time: float, max_rate: float
    ) -> None:
        """Raise ValueError unless `points` points can resolve a ramp to `top`."""
        rise_time, point_duration = (
            pulse.compute_rise_time(top),
            max(pulse.period / points, 1 / max_rate),
        )
        if pulse.ramp_rate * point_duration > top / MIN_STAIR_COUNT:
            advice = ", or shorten the period" if point_duration > 1 / max_rate else ""
            raise ValueError(
                f"a ramp would climb in stairs of {pulse.ramp_rate * point_duration:.2g} V. Make "
                f"pulse.ramp_rate at most {top / MIN_STAIR_COUNT / point_duration:.3g} V/s{advice}"
            )
        parts = {"the ramp to generator.max_height": rise_time * (1 + FALL_FRACTION)}
        _check_parts(parts, pulse.period, points, min_time)

    @property
    def shot(self) -> NDArray[np.float64]:
        stair_height = (1 - self.start_fraction) / (self.stair_count - 0.5)
        line = self.start_fraction + (np.arange(self.stair_count) + 0.5) * stair_height
        fall = np.linspace(1, 0, int(FALL_FRACTION * self.stair_count) + 2)[1:-1]
        return np.append(np.maximum(line, self.step_fraction), fall)

    def can_scale_to(self, top: float, is_long_dwell: bool) -> bool:
        max_scaling = MAX_LONG_DWELL_SCALING if is_long_dwell else MAX_SCALING
        return abs(top / self.top - 1) <= max_scaling + 1e-9

    def scale_to(self, top: float) -> ActualRamp:
        start_height, rise_time = (
            top * self.start_fraction,
            (self.stair_count - 0.5) * self.period / self.points,
        )
        return ActualRamp(
            top, start_height, top * self.step_fraction, (top - start_height) / rise_time
        )


def get_part_durations(pulse: Pulse) -> dict[str, float]:
    """Return the seconds of each part of a flat pulse, by its config key."""
    hold = {"pulse.hold_time": pulse.hold_time} if pulse.has_hold else {}
    return {"pulse.width": pulse.width, **hold}


def _check_parts(parts: dict[str, float], period: float, points: int, min_time: float) -> None:
    """Raise ValueError if a part, or the idle time, is too short. `parts` maps names to seconds."""
    min_part_time, idle_time = (
        max(min_time, MIN_PART_POINTS * period / points),
        period - sum(parts.values()),
    )
    for name, time in {**parts, "the rest of pulse.period": idle_time}.items():
        required_time = (
            min_part_time if name in parts else max(min_part_time, MIN_IDLE_FRACTION * period)
        )
        if not time >= required_time * (1 - 1e-9):
            advice = ", or shorten the period" if time >= min_time and name in parts else ""
            raise ValueError(
                f"a waveform of {points} points in {period:g} s cannot resolve {name} "
                f"({time:.4g} s). Make it at least {_round_up_time(required_time):g} s{advice}"
            )


def _round_up_time(time: float) -> float:
    """Round `time` up to three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(time)) - 2)
    return math.ceil(time / unit - 1e-9) * unit
