"""One task on an NI card's analog output, with the interpreter methods that `nidaqmx` calls.

The limits are those of an X series card. The output has no relay, and holds its last sample when a
task stops, fails or is cleared.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jjswitch.sim_instruments.physics.hazard import Floats

from .sample_player import SamplePlayer

DEVICE_NAME = "Dev1"
TIME_BASE = 100e6
OUTPUT_RANGES = (5.0, 10.0)
_CHANNEL_COUNT, _DAC_CODES, _MIN_BUFFER_SIZE = 2, 2**16, 2
_NO_CHANNEL, _INVALID_VALUE, _RESERVED, _SAMPLE_OUT_OF_RANGE = -200170, -200077, -50103, -200561
_NOT_DONE, _UNDERFLOW, _EMPTY_BUFFER = -200560, -200621, -200462
_BUFFER_SIZE, _REGENERATION_MODE, _CHANNEL_COUNT_ATTRIBUTE = 0x186D, 0x1453, 0x217E


class CardOutput:
    """The state of the output, which outlasts its tasks. Only ao0 is wired to the junction."""

    def __init__(self, player: SamplePlayer) -> None:
        self.player = player
        self.max_rate = 2e6
        self.owner: OutputTask | None = None
        """The task that has reserved the output, by writing to it."""


class OutputTask:
    def __init__(self, output: CardOutput, name: str, low: float, high: float) -> None:
        names = [f"{DEVICE_NAME}/ao{index}" for index in range(_CHANNEL_COUNT)]
        raise_unless(name in names, _NO_CHANNEL, f"No channel {name}")
        limit = max(-low, high)
        raise_unless(limit <= OUTPUT_RANGES[-1], _INVALID_VALUE, f"{limit} V is not supported")
        self._output, self._player, self._name = output, output.player, name
        self._limits, self._is_wired = (low, high), name == names[0]
        self._code_size = 2 * min(size for size in OUTPUT_RANGES if size >= limit) / _DAC_CODES
        self._rate = self._real_end_time = 0.0
        self._sample_count = 0
        self._has_samples = False

    def internal_get_last_created_chan(self) -> str:
        return self._name

    def get_chan_attribute_int32(self, task: int, name: str, attribute: int) -> int:
        return {0x187F: 10102}[attribute]  # an analog output

    def get_chan_attribute_double_array(self, task: int, name: str, attribute: int) -> list[float]:
        return {0x1931: [0.0, 1 / self._code_size]}[attribute]  # from volts to codes

    def get_write_attribute_uint32(self, task: int, attribute: int) -> int:
        return {_CHANNEL_COUNT_ATTRIBUTE: 1}[attribute]

    def set_write_attribute_int32(self, task: int, attribute: int, value: int) -> None:
        raise_unless((attribute, value) == (_REGENERATION_MODE, 10097), _INVALID_VALUE, "No mode")

    def set_buffer_attribute_uint32(self, task: int, attribute: int, size: int) -> None:
        is_valid = attribute == _BUFFER_SIZE and size >= _MIN_BUFFER_SIZE
        raise_unless(is_valid, _INVALID_VALUE, f"{size} is not a supported buffer size")

    def cfg_samp_clk_timing(
        self, task: int, rate: float, source: str, edge: int, mode: int, samples: int
    ) -> None:
        raise_unless(rate <= self._output.max_rate, _INVALID_VALUE, f"{rate} is not supported")
        raise_unless(mode == 10178, _INVALID_VALUE, "Only finite generation is simulated")
        self._rate, self._sample_count = TIME_BASE / math.floor(TIME_BASE / rate + 1e-9), samples

    def get_timing_attribute_double(self, task: int, attribute: int) -> float:
        return {0x1344: self._rate}[attribute]

    def write_analog_f64(
        self, task: int, count: int, auto_start: bool, timeout: float, order: int, samples: Floats
    ) -> int:
        levels = self._convert_samples(samples)
        if self._is_wired:
            with _raise_as_underflow():
                self._player.store_samples(levels, self._rate, self._sample_count // count)
        self._has_samples = True
        if auto_start:
            self.start_task(task)
        return count

    def write_analog_scalar_f64(
        self, task: int, auto_start: bool, timeout: float, value: float
    ) -> None:
        (level,) = self._convert_samples(np.array([value]))
        if self._is_wired:
            self._player.set_level(level)
            self._player.is_on = bool(level)

    def start_task(self, task: int) -> None:
        raise_unless(self._has_samples, _EMPTY_BUFFER, "The output buffer is empty")
        if self._is_wired:
            self._player.is_on = True
            with _raise_as_underflow():
                self._real_end_time = self._player.start_burst()

    def wait_until_task_done(self, task: int, timeout: float) -> None:
        remaining_time = self._real_end_time - time.perf_counter()
        time.sleep(min(max(remaining_time, 0.0), timeout))
        raise_unless(remaining_time <= timeout, _NOT_DONE, "The task is not done")

    def clear_task(self, task: int) -> None:
        if self._output.owner is self:
            self._player.stop_burst()
            self._output.owner = None

    def _convert_samples(self, samples: Floats) -> Floats:
        """Reserve the output, and return the samples rounded to the converter's codes."""
        raise_unless(self._output.owner in (None, self), _RESERVED, "The resource is reserved")
        low, high = self._limits
        is_in_range = low <= samples.min() and samples.max() <= high
        raise_unless(is_in_range, _SAMPLE_OUT_OF_RANGE, "A sample is too large or too small")
        self._output.owner = self
        return np.asarray(np.round(samples / self._code_size) * self._code_size)


@contextmanager
def _raise_as_underflow() -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        raise_unless(False, _UNDERFLOW, f"Onboard device memory underflow: {error}")


def raise_unless(condition: object, code: int, text: str) -> None:
    """Raise the driver's error with `code` and `text` unless `condition` is true."""
    from nidaqmx.errors import DaqError

    if not condition:
        raise DaqError(text, code)
