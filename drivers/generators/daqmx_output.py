"""The driver for an NI card's analog output, as a `WaveformGenerator`.

The card has no output relay, and a stopped task leaves its last sample on the output. Each burst is
therefore a finite task that ends at 0 V, and every other exit writes 0 V from a new task.
"""

import math
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.detectors.daqmx import Driver, InstalledDriver, translate_errors
from jjswitch.drivers.detectors.detector import DetectorSettings, LinkFactory
from jjswitch.drivers.errors import BenchError, BenchFault, StopRequestedError
from jjswitch.records.errors import InputError

from .generator import Generator, GeneratorSettings
from .sampled_generator import SampledGenerator, SampledGeneratorSettings

TIME_BASE = 20e6
"""Each sample rate is this frequency in Hz divided by an integer. The time bases of the E, M
and X series and of CompactDAQ are multiples of it."""
MAX_PERIOD_SAMPLES = 2**20
_POLL_SECONDS, _DONE_TIMEOUT_SECONDS = 0.02, 2.0
_NOT_DONE_CODE = -200560
_RESOURCE_PATTERN = re.compile(r"/?([^/:\s]+)(?:/(ao\d+))?", re.IGNORECASE)


def get_device_name(resource: str) -> str:
    """Return "Dev1" for "Dev1/ao1". Any other kind of address is returned unchanged."""
    return match[1] if (match := _RESOURCE_PATTERN.fullmatch(resource.strip())) else resource


def parse_resource(resource: str) -> tuple[str, str]:
    """Return the device and the channel of "Dev1" or "Dev1/ao1", or raise InputError."""
    if not (match := _RESOURCE_PATTERN.fullmatch(resource.strip())):
        raise InputError(
            f'generator.resource must be the card\'s name in NI MAX, such as "Dev1" or '
            f'"Dev1/ao1", not {resource!r:.60}'
        )
    return match[1], (match[2] or "ao0").lower()


@dataclass(frozen=True, kw_only=True)
class DaqmxOutputSettings(GeneratorSettings):
    """The card's own limits are unknown until it is opened, so the set-up validates them."""

    is_built_in = True

    max_height: float
    driver: Driver = field(default_factory=InstalledDriver)

    def create_generator(
        self, create_link: LinkFactory, clock: Clock, detector_settings: DetectorSettings
    ) -> Generator:
        return _CardGenerator(self, clock, detector_settings)


class _CardGenerator(SampledGenerator):
    def __init__(
        self, settings: DaqmxOutputSettings, clock: Clock, detector_settings: DetectorSettings
    ) -> None:
        card = DaqmxOutput(settings, clock, lambda: self.raise_if_stopped())
        sampled_settings = SampledGeneratorSettings(
            device=card, max_height=settings.max_height, settling_time=0.0
        )
        super().__init__(sampled_settings, clock, detector_settings)
        self._card = card

    @property
    def stair_height(self) -> float:
        return max(super().stair_height, self._card.code_size)


class DaqmxOutput:
    """`disable_output` works from any thread, and ends a running burst."""

    max_samples = MAX_PERIOD_SAMPLES
    off_at_any_time = True

    def __init__(
        self, settings: DaqmxOutputSettings, clock: Clock, raise_if_stopped: Callable[[], None]
    ) -> None:
        self._device_name, channel = parse_resource(settings.resource)
        self._channel_name = f"{self._device_name}/{channel}"
        self.name = f"the card {self._device_name}"
        self._driver, self._max_height = settings.driver, settings.max_height
        self._clock, self._raise_if_stopped = clock, raise_if_stopped
        self.max_sample_rate = math.inf
        """The card's limit in Hz, once `open` has read it."""
        self._range: tuple[float, float] | None = None
        self._task: Any = None
        self._burst_duration = 0.0
        self.code_size = self._height = 0.0
        self._is_disabling = False
        self._lock = threading.RLock()  # Held for each call to NI's driver.

    def round_sample_rate(self, sample_rate: float) -> float:
        return TIME_BASE / math.ceil(TIME_BASE / sample_rate * (1 - 1e-9))

    def open(self) -> str:
        self.disable_output()  # A killed process may have left any level.
        with translate_errors(self.name):
            device = self._driver.build_device(self._device_name)
            if not device.ao_samp_clk_supported:
                raise BenchError(
                    f"the output of {self.name} has no sample clock. Use it as a SteppedSource"
                )
            self.max_sample_rate = device.ao_max_rate
            return f"National Instruments,{device.product_type},{device.serial_num:X}"

    def load_waveform(
        self, samples: NDArray[np.float64], sample_rate: float, cycle_count: int
    ) -> None:
        from nidaqmx.constants import RegenerationMode
        from nidaqmx.stream_writers import AnalogSingleChannelWriter

        with self._lock, translate_errors(self.name):
            low, high = self._get_range()
            if samples.min() < low or max(samples.max(), self._max_height) > high:
                raise BenchError(
                    f"{self.name} makes {low:g} V to {high:g} V, which excludes this "
                    f"pulse.polarity or generator.max_height ({self._max_height:g} V)"
                )
            self._close_task()
            task = self._task = self._driver.build_task()
            samples = self._round_to_codes(samples, self._add_channel(task))
            task.timing.cfg_samp_clk_timing(sample_rate, samps_per_chan=cycle_count * len(samples))
            if not math.isclose(rate := task.timing.samp_clk_rate, sample_rate, rel_tol=1e-6):
                raise BenchError(
                    f"{self.name} was set to {sample_rate:.7g} samples a second, but makes "
                    f"{rate:.7g}. Its clock needs a WaveformGenerator with round_sample_rate"
                )
            # The buffer holds one period, which the card repeats.
            task.out_stream.regen_mode = RegenerationMode.ALLOW_REGENERATION
            task.out_stream.output_buf_size = len(samples)
            writer = AnalogSingleChannelWriter(task.out_stream, auto_start=False)
            if (written_count := writer.write_many_sample(samples)) != len(samples):
                raise BenchFault(f"{self.name} took {written_count} of {len(samples)} samples")
            self._burst_duration = cycle_count * len(samples) / sample_rate

    def read_height(self) -> float:
        return self._height

    def run_burst(self) -> None:
        try:
            with self._lock, translate_errors(self.name):
                self._raise_if_disabled()
                self._raise_if_stopped()
                deadline = self._clock.now() + self._burst_duration + _DONE_TIMEOUT_SECONDS
                self._task.start()
            while not self._wait_until_done():
                if self._clock.now() > deadline:
                    raise BenchFault(f"{self.name} did not finish its burst")
        except BaseException:
            # After an underflow, the output holds a level from the middle of a shot.
            with suppress(BenchError):
                self.disable_output()
            raise
        self._close_task()

    def disable_output(self) -> None:
        from nidaqmx.stream_writers import AnalogSingleChannelWriter

        self._is_disabling = True  # A running burst then releases the lock.
        with self._lock, translate_errors(self.name):
            self._is_disabling = False
            self._close_task()
            with self._driver.build_task() as task:
                self._add_channel(task)
                AnalogSingleChannelWriter(task.out_stream, auto_start=True).write_one_sample(0.0)

    def close(self) -> None:
        if self._task is not None:
            self.disable_output()

    def _wait_until_done(self) -> bool:
        """Wait for one poll interval at most, and return whether the burst has ended."""
        from nidaqmx.errors import DaqError

        with self._lock, translate_errors(self.name):
            self._raise_if_disabled()
            try:
                self._task.wait_until_done(_POLL_SECONDS)
            except DaqError as error:
                if error.error_code != _NOT_DONE_CODE:
                    raise
                return False
            return True

    def _raise_if_disabled(self) -> None:
        if self._task is None or self._is_disabling:
            raise StopRequestedError("the output is disabled")

    def _get_range(self) -> tuple[float, float]:
        """Return the narrowest output range that reaches `max_height`, or else the widest one."""
        if self._range is None:
            limits = self._driver.build_device(self._device_name).ao_voltage_rngs
            ranges = list(zip(limits[::2], limits[1::2], strict=True))
            if not ranges:
                raise BenchError(f"{self.name} has no voltage output")
            self._range = min(
                ranges,
                key=lambda pair: (max(self._max_height - pair[1], 0), pair[0] >= 0, pair[1]),
            )
        return self._range

    def _round_to_codes(self, samples: NDArray[np.float64], channel: Any) -> NDArray[np.float64]:
        """Return the samples with none that the converter would round up past `max_height`.

        This also sets `code_size`, and the height for `read_height`.
        """
        zero_code, codes_per_volt = channel.ao_dev_scaling_coeff[:2]
        self.code_size, peak = 1 / codes_per_volt, float(max(samples.min(), samples.max(), key=abs))
        level = (round(zero_code + codes_per_volt * peak) - zero_code) * self.code_size
        is_flat = np.count_nonzero(samples == peak) > 1
        if abs(level) > self._max_height:
            level -= math.copysign(self.code_size, peak)
            samples = samples.clip(-abs(level), abs(level))
        # A ramp's rounding errors average out over its stairs, so its top stays as requested.
        self._height = abs(level if is_flat else peak)
        return samples

    def _add_channel(self, task: Any) -> Any:
        """Every task has the same range, since a change of range makes a glitch."""
        low, high = self._get_range()
        return task.ao_channels.add_ao_voltage_chan(self._channel_name, min_val=low, max_val=high)

    def _close_task(self) -> None:
        with self._lock:
            task, self._task = self._task, None
            if task is not None:
                with suppress(Exception):  # A disconnected card has no task to release.
                    task.close()
