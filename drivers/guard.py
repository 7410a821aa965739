"""Enforces the limits of every bench. `Guard` validates all heights and all counts."""

import math
import time
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jjswitch.records.pulse import Pulse
from jjswitch.records.shots import Shots

from .bench import Bench, BurstResult
from .burst_validation import is_count, validate_heights, validate_outcomes
from .errors import BenchError, BenchFault, StopRequestedError

_MAX_RATE_RATIO = 100
"""A rate that differs from the configured one by this factor is taken for a unit error."""
_MAX_AMBIGUOUS_BURSTS = 16
"""After this many consecutive bursts with the float count 1.0, the count is treated as a fraction.

A true count is 1 in at most half of all bursts, so such a sequence is very unlikely.
"""


def check_pulse(bench: Bench, pulse: Pulse) -> None:
    """Raise BenchError unless `bench` can make `pulse`. This accesses no instrument."""
    bench.check_can_make(pulse)


def validate_samples(samples: NDArray[np.float64], max_height: float) -> None:
    """Raise BenchError unless a waveform starts and ends at 0 V, and stays within `max_height`."""
    peak = float(max(samples.max(), -samples.min()))
    if not peak <= max_height:  # The negated comparison also rejects NaN.
        raise BenchError(f"refused to send a sample of {peak:g} V: max_height is {max_height:g} V")
    if samples[0] or samples[-1]:
        raise BenchError("refused to send a waveform that does not start and end at 0 V")


class Guard:
    """Wraps a bench so that it never gets a height above `max_height`."""

    def __init__(self, bench: Bench, max_height: float) -> None:
        self.bench = bench
        self._height_limit = max_height
        self._is_locked = False
        self._ramp_rate = self._ramp_start = 0.0
        self._reports_counts = False
        self._ambiguous_burst_count = 0
        self.trigger_time = math.inf
        """The `time.monotonic` value of the latest trigger. It is infinite until the burst that
        `fire` is working on may have been triggered."""
        self.max_height = self._round_to_step(max_height)
        """The highest height that the generator can make within the limit."""
        if self.max_height <= self.bench.min_height:
            raise BenchError(
                f"generator.max_height ({self._height_limit:g} V) must exceed the lowest "
                f"height that the generator can make ({self.bench.min_height:g} V)"
            )
        bench.watch_orders(self._authorize_trigger)

    @property
    def is_locked(self) -> bool:
        return self._is_locked

    @property
    def is_count_ambiguous(self) -> bool:
        """Whether the last burst's count, the float 1.0, could be the fraction that switched.

        The caller should then fire its next burst at the same height. Otherwise a search would
        take "all switched" for one switch, and raise the height to `max_height`.
        """
        return self._ambiguous_burst_count > 0

    def lock(self) -> None:
        """Permanently refuse to set up or fire through this guard. Safe from any thread."""
        self._is_locked = True

    def configure(self, pulse: Pulse) -> Pulse:
        """Set the bench up, and return the pulse that it actually makes."""
        self._raise_if_locked()
        check_pulse(self.bench, pulse)
        shape_arguments: dict[str, object] = {}
        if "negative" in self.bench.can_make:
            shape_arguments["polarity"] = pulse.polarity
        if "hold" in self.bench.can_make:
            shape_arguments["hold_level"] = pulse.hold_level if pulse.has_hold else 0.0
            shape_arguments["hold_time"] = pulse.hold_time if pulse.has_hold else 0.0
        if "ramp" in self.bench.can_make:
            shape_arguments["ramp_rate"] = pulse.ramp_rate
            shape_arguments["ramp_start"] = pulse.ramp_start if pulse.is_ramp else 0.0
        self._ramp_rate, self._ramp_start = pulse.ramp_rate, pulse.ramp_start
        timing = self.bench.configure(pulse.period, pulse.width, self.max_height, **shape_arguments)
        if "hold" not in self.bench.can_make or not isinstance(timing, dict) or not timing:
            return pulse
        if not timing.keys() <= {"period", "width", "hold_level", "hold_time"}:
            raise BenchError(
                f"configure returned {timing!r}, but may give only period, width, hold_level and "
                "hold_time"
            )
        return Pulse(**{**dict(pulse), **timing})

    def prepare(self, height: float, pulses: int) -> float:
        """Set up a burst without firing it. Return the height as read back."""
        self._raise_if_locked()
        self._validate_height(height, "refused to send", BenchError)
        if (reported := self.bench.prepare(self._round_to_step(height), pulses)) is None:
            raise BenchError("the bench's prepare must return the height that it has set")
        actual_height = float(reported)
        self._validate_height(
            actual_height, "did not fire, because the generator reports", BenchFault
        )
        return actual_height

    def fire(self, height: float, pulses: int) -> BurstResult:
        """Fire one burst, and return its validated result."""
        self.trigger_time = math.inf
        actual_height = self.prepare(height, pulses)
        self._authorize_trigger()  # A stop may have been requested during `prepare`.
        fire = self.bench.fire_ramps if self._ramp_rate else self.bench.fire
        reported: Any = fire(self._round_to_step(height), pulses)
        if self._ramp_rate:
            heights = validate_heights(
                reported, pulses, actual_height, self._ramp_start * actual_height
            )
            delay_names = "delay", "readout_lag", "readout_lag_error"
            delays = (self._read_number(name, "seconds") for name in delay_names)
            shots = Shots(heights, self._read_actual_rate(), *delays)
            return BurstResult(actual_height, int(np.isfinite(heights).sum()), shots)
        self._raise_if_fraction(reported, pulses)
        if is_count(reported, pulses):
            return BurstResult(actual_height, int(reported))
        outcomes = validate_outcomes(reported, pulses)
        return BurstResult(actual_height, int(outcomes.sum()), Shots(outcomes))

    def _read_actual_rate(self) -> float:
        rate = self._read_number("made_rate", "V/s", default=self._ramp_rate)
        if not 1 / _MAX_RATE_RATIO < rate / self._ramp_rate < _MAX_RATE_RATIO:
            raise BenchError(
                f"the bench's made_rate is {rate:g}, far from pulse.ramp_rate ({self._ramp_rate:g} "
                "V/s). It must be a magnitude, in V/s at the generator"
            )
        return rate

    def _read_number(
        self, name: str, unit: str, *arguments: float, default: float = math.nan
    ) -> float:
        """Return the bench's finite number `name`, which may be an attribute or a method."""
        reported = getattr(self.bench, name)
        reported = reported(*arguments) if callable(reported) else reported
        value = default if reported is None else reported
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise BenchError(
                f"the bench's {name} must be a number, in {unit}, not {reported!r:.60}"
            )
        return float(value)

    def _raise_if_fraction(self, count: Any, pulses: int) -> None:
        """Raise BenchError if `count` appears to be the fraction of the pulses that switched.

        The check applies until the bench has reported an int, or a float above 1.
        """
        previous_count, self._ambiguous_burst_count = self._ambiguous_burst_count, 0
        if self._reports_counts or pulses == 1 or not (isinstance(count, Real) and count):
            return
        self._reports_counts = isinstance(count, Integral) or float(count) > 1
        if self._reports_counts or not float(count) > 0:
            return
        if float(count) < 1 or previous_count == _MAX_AMBIGUOUS_BURSTS:
            raise BenchError(
                f"the bench gave {count} for {pulses} pulses, which looks like the fraction "
                "that switched. It must give their number, as an int"
            )
        self._ambiguous_burst_count = previous_count + 1

    def _authorize_trigger(self) -> None:
        """Raise StopRequestedError if the guard is locked, and otherwise set `trigger_time`."""
        self._raise_if_locked()
        self.trigger_time = time.monotonic()

    def _raise_if_locked(self) -> None:
        if self._is_locked:
            raise StopRequestedError("the output is disabled")

    def _validate_height(self, height: float, action: str, error_type: type[BenchError]) -> None:
        # The negated comparison also rejects NaN.
        if not 0 <= height <= self._height_limit:
            raise error_type(
                f"{action} a height of {height:g} V: max_height is {self._height_limit:g} V"
            )

    def _round_to_step(self, height: float) -> float:
        """Round to the generator's step, but never up past the limit."""
        if (step := self._read_number("resolution", "volts", height)) <= 0:
            raise BenchError(f"the bench's resolution must be a step in volts, not {step:g}")
        step_count = min(round(height / step), math.floor(self._height_limit / step + 1e-9))
        return min(float(f"{step_count * step:.12g}"), self._height_limit)
