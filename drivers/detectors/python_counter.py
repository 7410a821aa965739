"""Adapts a user's counter class, such as one that thresholds a digitizer's traces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jjswitch.drivers.burst_validation import validate_times
from jjswitch.drivers.clock import Clock
from jjswitch.drivers.waveform import ActualRamp
from jjswitch.records.pulse import Pulse

from .detector import Detector, DetectorSettings, LinkFactory, Verifiable


@dataclass(frozen=True)
class PythonCounterSettings(DetectorSettings):
    counter: Any
    """Has `arm(pulses)`, and `count()` or `times()`. It may have `open()`, `configure(pulse)` and
    `close()`."""

    def check_shape(self, pulse: Pulse) -> None:
        if pulse.is_ramp and not _has_method(self.counter, "times"):
            raise ValueError(
                f"pulse.ramp_rate: the counter {type(self.counter).__name__} cannot time ramps, "
                "since it has no method times()"
            )

    def create_detector(self, create_link: LinkFactory, clock: Clock) -> "PythonCounter":
        return PythonCounter(self.counter, self.delay)


class PythonCounter(Detector):
    def __init__(self, counter: Any, delay: float) -> None:
        self._counter, self._delay = counter, delay
        self.identity = type(counter).__name__
        self._is_open = False
        self._pulse = Pulse(period=1.0, width=0.1)
        self._shot_count = 0

    def open(self, *, clear: bool) -> None:
        self._is_open = True  # Set first, so that the counter is closed even if `open` fails.
        if identity := self._call_if_defined("open"):
            self.identity = str(identity)

    def configure(self, pulse: Pulse, max_height: float) -> None:
        self._pulse = pulse
        self._call_if_defined("configure", pulse)

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        self._shot_count = shots
        self._counter.arm(shots)

    def finish(self, generator: Verifiable) -> Any:
        if self._pulse.is_ramp:
            result = self._counter.times()
        elif _has_method(self._counter, "count"):
            result = self._counter.count()
        else:
            times = self._counter.times()
            result = np.isfinite(
                validate_times(times, self._shot_count, self._pulse.period, self._delay)
            )
        generator.verify_settings("after the burst")
        return result

    def close(self) -> None:
        was_open, self._is_open = self._is_open, False
        if was_open:
            self._call_if_defined("close")

    def _call_if_defined(self, name: str, *arguments: object) -> object:
        return (
            getattr(self._counter, name)(*arguments) if _has_method(self._counter, name) else None
        )


def _has_method(counter: object, method: str) -> bool:
    return callable(getattr(counter, method, None))
