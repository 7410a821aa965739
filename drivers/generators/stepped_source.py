"""`SteppedSource`: ramps from a source that is set step by step, and a voltmeter.

It is both the generator and the detector, since it must return to zero as soon as it sees a switch.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from statistics import median

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.detectors.detector import Detector, DetectorSettings, LinkFactory, Verifiable
from jjswitch.drivers.detectors.recording import RecordingSettings
from jjswitch.drivers.errors import BenchError, BenchFault, BurstLostError, StopRequestedError
from jjswitch.drivers.guard import validate_samples
from jjswitch.drivers.waveform import ActualRamp
from jjswitch.records.errors import InputError
from jjswitch.records.pulse import Pulse

from .generator import Generator, GeneratorSettings

MIN_STEP_COUNT, MAX_STEP_COUNT = 20, 10**7
"""The limits on the number of steps from 0 V to `max_height`."""
_POLL_SECONDS = 0.05
_SPIN_SECONDS = 0.002  # The end of a wait is a busy loop, since a sleep can overrun by this much.


class SteppedSource:
    """A generator for `Meter` that makes ramps with a slow source and a voltmeter.

    Each step is `pulse.ramp_rate` times `step_time` high. The bias returns to zero at the switch,
    and on a stop or a fault. It makes no pulses.

    Args:
        set_bias: A function or a QCoDeS parameter that sets the bias, in the unit of the heights.
        read_voltage: A function or a QCoDeS parameter that returns the junction's voltage.
        step_time: The seconds from one step to the next, both calls included.
    """

    def __init__(
        self,
        set_bias: Callable[[float], object],
        read_voltage: Callable[[], float],
        step_time: float,
    ) -> None:
        for name, function in (("set_bias", set_bias), ("read_voltage", read_voltage)):
            if not callable(function):
                raise InputError(
                    f"{name}: expected a function or a QCoDeS parameter, not {function!r:.60}"
                )
        if not (isinstance(step_time, Real) and 0 < step_time < math.inf):
            raise InputError(f"step_time: expected seconds above 0, not {step_time!r:.60}")
        self.set_bias: Callable[[float], object] = set_bias
        self.read_voltage: Callable[[], float] = read_voltage
        self.step_time: float = float(step_time)


@dataclass(frozen=True, kw_only=True)
class SteppedSourceSettings(GeneratorSettings):
    source: SteppedSource
    max_height: float

    def get_step(self, pulse: Pulse) -> float:
        """Return the height of one step."""
        return pulse.ramp_rate * self.source.step_time

    def get_resolution(self, height: float) -> float:
        return min(1e-6, 10.0 ** math.floor(math.log10(self.max_height) - 5))

    def get_min_height(self, pulse: Pulse) -> float:
        return 2 * self.get_step(pulse)

    def check_shape(self, pulse: Pulse) -> None:
        if not pulse.is_ramp:
            raise ValueError("pulse.width: a SteppedSource makes only ramps. Give pulse.ramp_rate")
        if not MIN_STEP_COUNT <= self.max_height / self.get_step(pulse) <= MAX_STEP_COUNT:
            raise ValueError(
                f"pulse.ramp_rate times step_time is a step of {self.get_step(pulse):.3g} V, but "
                f"generator.max_height ({self.max_height:g} V) must be from {MIN_STEP_COUNT} to "
                f"{MAX_STEP_COUNT:,} steps high"
            )

    def create_generator(
        self, create_link: LinkFactory, clock: Clock, detector_settings: DetectorSettings
    ) -> "SteppedGenerator":
        if not isinstance(detector_settings, RecordingSettings):
            raise InputError(
                "a SteppedSource reads the junction's voltage itself. Remove counter.model, "
                "counter.resource and counter.python"
            )
        return SteppedGenerator(self, detector_settings)


class SteppedGenerator(Generator):
    """A switch is placed midway between the last level without it and the first level with it."""

    def __init__(self, settings: SteppedSourceSettings, recording: RecordingSettings) -> None:
        super().__init__(settings)
        self._settings, self._source, self._recording = settings, settings.source, recording
        self._pulse, self._max_height = Pulse(period=1.0, width=0.1), 0.0
        self._levels: NDArray[np.float64] = np.zeros(1)  # The magnitudes, from the ramp's start.
        self._is_enabled = False
        self._step_duration = self._source.step_time  # as measured in the latest burst
        self._read_duration = 0.0
        self._next_start_time = -math.inf
        self.switch_times: NDArray[np.float64] = np.zeros(0)
        """For each ramp of the latest burst, when `actual_ramp` reaches its switching height."""

    @property
    def verifier(self) -> Verifiable:
        return self

    @property
    def actual_ramp(self) -> ActualRamp:
        start_height, top = float(self._levels[0]), float(self._levels[-1])
        return ActualRamp(top, start_height, start_height, self._pulse.ramp_rate)

    @property
    def actual_rate(self) -> float:
        """The instruments' calls may take longer than `step_time`, which slows the ramps."""
        return self._settings.get_step(self._pulse) / self._step_duration

    def open(self, *, clear: bool) -> str:
        self.disable_output()
        set_bias = self._source.set_bias
        name = getattr(set_bias, "full_name", None) or getattr(set_bias, "__qualname__", "")
        return f"{type(self._source).__name__} {name}".strip()

    def create_detector(
        self, settings: DetectorSettings, create_link: LinkFactory, clock: Clock
    ) -> Detector:
        return _SteppedDetector(self)

    def configure(self, pulse: Pulse, max_height: float) -> None:
        self._pulse, self._max_height = pulse, max_height

    def prepare(self, height: float, shot_count: int) -> float:
        step, start_height = self._settings.get_step(self._pulse), self._pulse.ramp_start * height
        # The levels are multiples of the step for every top, so the fit can allow for their grid.
        indices = np.arange(math.floor(start_height / step + 1e-6) + 1, height / step - 1e-6)
        self._levels = np.concatenate([[start_height], step * indices, [height]])
        validate_samples(np.pad(self._levels, 1), self._max_height)
        return height

    def enable_output(self) -> None:
        self._is_enabled = True

    def verify_before_trigger(self, arm_time: float) -> None:
        pass

    def verify_settings(self, when: str) -> None:
        pass

    def trigger_burst(self, shot_count: int) -> None:
        step_durations: list[float] = []
        heights = np.array([self._run_ramp(step_durations) for _ in range(shot_count)])
        self.switch_times = (heights - self._levels[0]) / self._pulse.ramp_rate
        if step_durations:
            self._step_duration = median(step_durations)

    def disable_output(self) -> None:
        self._is_enabled = False
        self._source.set_bias(0.0)

    def close(self) -> None:
        pass

    def _run_ramp(self, step_durations: list[float]) -> float:
        """Return the switching height or NaN, and append each step's seconds to the list."""
        pulse, step_time = self._pulse, self._source.step_time
        self._wait_until(self._next_start_time)
        if self._is_switched():
            raise BurstLostError(
                "the junction's voltage is past counter.threshold at zero bias. Check the "
                "threshold and the voltmeter's offset, or lengthen pulse.period"
            )
        previous_level, start_time = float(self._levels[0]), time.perf_counter()
        step_start_time = start_time
        try:
            for level in self._levels[self._levels > 0].tolist():
                self._raise_if_disabled()
                self._source.set_bias(pulse.sign * level)
                self._wait_until(step_start_time + step_time - self._read_duration)
                if self._is_switched():
                    return float(previous_level + level) / 2
                now = self._wait_until(step_start_time + step_time)
                step_durations.append(now - step_start_time)
                previous_level, step_start_time = level, now
            return math.nan
        finally:
            self._source.set_bias(0.0)
            # A ramp that took too long must not shorten the time to cool.
            idle_time = pulse.period - pulse.compute_rise_time(self._max_height)
            self._next_start_time = max(start_time + pulse.period, time.perf_counter() + idle_time)

    def _is_switched(self) -> bool:
        """Return whether `counter.confirm` consecutive readings are past the threshold."""
        threshold = self._pulse.sign * self._recording.threshold
        return all(self._read_voltage() / threshold > 1 for _ in range(self._recording.confirm))

    def _read_voltage(self) -> float:
        start_time = time.perf_counter()
        reading = self._source.read_voltage()
        self._read_duration = time.perf_counter() - start_time
        values = np.asarray(reading)
        if values.size != 1 or values.dtype.kind not in "iuf":
            raise BenchError(f"read_voltage must return one number, not {reading!r:.60}")
        if not abs(voltage := float(values.item())) < self._recording.input_range:
            raise BenchFault(f"read_voltage returned {voltage:g}, which is out of range")
        return voltage

    def _wait_until(self, deadline: float) -> float:
        """Wait until `time.perf_counter` reaches `deadline`, and return its value."""
        while (now := time.perf_counter()) < deadline:
            self._raise_if_disabled()
            if deadline - now > _SPIN_SECONDS:
                time.sleep(min(deadline - now - _SPIN_SECONDS, _POLL_SECONDS))
        return now

    def _raise_if_disabled(self) -> None:
        self.raise_if_stopped()
        if not self._is_enabled:
            raise StopRequestedError("the output is disabled")


class _SteppedDetector(Detector):
    identity = "SteppedSource"

    def __init__(self, generator: SteppedGenerator) -> None:
        self._generator = generator

    def finish(self, generator: Verifiable) -> NDArray[np.float64]:
        return self._generator.switch_times
