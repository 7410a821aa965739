"""The driver for an NI card's analog input. It records a burst continuously, then splits it.

It therefore needs neither a trigger line nor a retriggerable card. The card's clock drifts against
the generator's, so each shot is located from the recorded bias.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.errors import BenchError, BenchFault
from jjswitch.records.pulse import Pulse

from .detector import Detector, LinkFactory
from .trace_detector import MAX_SAMPLES, TraceDetector, TraceSettings
from .trace_timing import Channel, Frame

Terminals = Literal["differential", "rse", "nrse", "pseudodifferential"]

TRIGGER_TIMEOUT = 2.0
"""Seconds that the record allows between its start and the generator's trigger."""
# Seconds. Shorter bursts use the same sample rate, so that all have the same timing resolution.
_NOMINAL_BURST_SECONDS = 2.0
# A delta-sigma converter delays both channels by up to this many samples.
_MAX_FILTER_DELAY_SAMPLES = 100
_READ_TIMEOUT_SECONDS = 5.0
_DIFFERENTIAL_PAIR_OFFSET = 8  # A differential ai0 measures against ai8.
_TERMINAL_CONSTANTS = {
    None: "DEFAULT",
    "differential": "DIFF",
    "rse": "RSE",
    "nrse": "NRSE",
    "pseudodifferential": "PSEUDO_DIFF",
}
# No such device or channel; a value, a property or a rate that the card does not support.
_PERMANENT_ERROR_CODES = {-200220, -200170, -200077, -200452, -200332, -200081}


class Driver(Protocol):
    """Creates the objects of the `nidaqmx` package. The simulator substitutes its own."""

    def build_task(self) -> Any:
        from nidaqmx import Task

        return Task()

    def build_device(self, name: str) -> Any:
        from nidaqmx.system import Device

        return Device(name)


class InstalledDriver(Driver):
    """Uses the installed NI-DAQmx driver."""


@dataclass(frozen=True, kw_only=True)
class DaqmxSettings(TraceSettings):
    channel: int = 0
    bias_channel: int = 1
    terminals: Terminals | None = None
    driver: Driver = field(default_factory=InstalledDriver)

    def check_shape(self, pulse: Pulse) -> None:
        super().check_shape(pulse)
        if self.impedance != 1e6:
            raise ValueError("counter.impedance: a card has no 50 Ohm input. Fit a terminator")

    def create_detector(self, create_link: LinkFactory, clock: Clock) -> Detector:
        return Daqmx(self, clock)


class Daqmx(TraceDetector):
    def __init__(self, settings: DaqmxSettings, clock: Clock) -> None:
        super().__init__(settings)
        self._clock, self._driver = clock, settings.driver
        self.name = f"the card {settings.resource}"
        self._terminals = _TERMINAL_CONSTANTS[settings.terminals]
        self._task: Any = None

    def open(self, *, clear: bool) -> None:
        from nidaqmx.constants import Coupling, ProductCategory

        if "::" in self.settings.resource:
            raise BenchError(
                f'counter.resource must be the card\'s name in NI MAX, such as "Dev1", not '
                f'{self.settings.resource!r}. The simulated card needs visa.backend = "sim"'
            )
        with self._translate_errors():
            device = self._driver.build_device(self.settings.resource)
            self.identity = f"National Instruments,{device.product_type},{device.serial_num:X}"
            self._is_multiplexed = not device.ai_simultaneous_sampling_supported
            self._is_module = device.product_category == ProductCategory.C_SERIES_MODULE
            self._max_rate = device.ai_max_multi_chan_rate / (2 if self._is_multiplexed else 1)
            self._min_rate = device.ai_min_rate
            self._max_range = max(device.ai_voltage_rngs)
            couplings = device.ai_couplings
        self._has_ac_coupling = Coupling.AC in couplings
        if self._has_ac_coupling and Coupling.DC not in couplings:
            raise BenchError(f"{self.name} has only AC-coupled inputs, and DC coupling is required")

    def configure(self, pulse: Pulse, max_height: float) -> None:
        levels = {"generator.max_height": max_height, "counter.threshold": self.settings.threshold}
        for key, level in levels.items():
            if abs(level) > self._max_range:
                raise BenchError(
                    f"{key} ({level:g} V) exceeds the widest range of {self.name}, "
                    f"{self._max_range:g} V"
                )
        super().configure(pulse, max_height)

    def get_min_interval(self, shot_count: int, frame: Frame) -> float:
        return 1 / min(self._max_rate, MAX_SAMPLES / self._get_duration(shot_count))

    def arm(self, shot_count: int, height: float, frame: Frame, max_interval: float) -> None:
        settings = self.settings
        interval = min((frame.before + frame.after) / (settings.samples or 1000), max_interval)
        rate = max(1 / max(interval, self.get_min_interval(shot_count, frame)), self._min_rate)
        # A multiplexer settles slowly from a wide range to a narrow one, so scan the narrow first.
        ranges = {settings.channel: settings.input_range, settings.bias_channel: 1.2 * height}
        self._scan_order = sorted(ranges, key=ranges.__getitem__)
        self.disarm()
        with self._translate_errors():
            task = self._task = self._driver.build_task()
            channels = [
                self._add_channel(channel_number, ranges[channel_number])
                for channel_number in self._scan_order
            ]
            self._set_sample_clock(rate, self._get_duration(shot_count))
            # Reading a property verifies the task, which on a delta-sigma device needs the clock.
            self._ranges = [channel.ai_max for channel in channels]  # rounded up by the driver
            self._skew = 0.0
            if self._is_multiplexed:
                # In a CompactDAQ chassis, each module has its own convert clock.
                timing = task.timing[settings.resource] if self._is_module else task.timing
                self._skew = 1 / timing.ai_conv_rate
                self._validate_terminals(dict(zip(self._scan_order, channels, strict=True)))
            self._start_time = self._clock.now()
            task.start()
        self._clock.sleep(frame.before + 3 / self._rate)

    def fetch(self, shot_count: int, frame: Frame) -> tuple[Channel, Channel | None]:
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        elapsed = 1.001 * (self._clock.now() - self._start_time) + frame.after
        sample_count = min(
            math.ceil(elapsed * self._rate) + _MAX_FILTER_DELAY_SAMPLES, self._buffer_size
        )
        timeout = _READ_TIMEOUT_SECONDS + frame.after + _MAX_FILTER_DELAY_SAMPLES / self._rate
        volts = np.empty((2, sample_count))
        with self._translate_errors():
            reader = AnalogMultiChannelReader(self._task.in_stream)
            read_count = reader.read_many_sample(volts, sample_count, timeout)
        self.disarm()
        if read_count != sample_count:
            raise BenchFault(f"{self.name} gave {read_count} of {sample_count} samples")
        records = {}
        for index, channel_number in enumerate(self._scan_order):
            limit, first_times = 0.999 * self._ranges[index], np.array([index * self._skew])
            records[channel_number] = Channel(
                volts[index : index + 1], (-limit, limit), 1 / self._rate, first_times, np.zeros(1)
            )
        bias = records[self.settings.bias_channel]
        if np.median(np.abs(bias.volts[0, ::100])) >= bias.limits[1]:
            raise BenchError(
                f"input ai{self.settings.bias_channel} of {self.name} is saturated, as a floating "
                "input is. Wire its negative terminal, or set counter.terminals to match the wiring"
            )
        return self.split_records(records[self.settings.channel], bias)

    def disarm(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            with suppress(Exception):  # A disconnected card has no task to release.
                task.close()

    def close(self) -> None:
        self.disarm()

    def _get_duration(self, shot_count: int) -> float:
        """Return the seconds that the record of a burst of `shot_count` shots must cover."""
        period = self.pulse.period
        burst_time = max(shot_count * period, _NOMINAL_BURST_SECONDS)
        return burst_time + period + self.settings.arm_time + TRIGGER_TIMEOUT

    def _add_channel(self, channel_number: int, input_range: float) -> Any:
        from nidaqmx.constants import Coupling, TerminalConfiguration

        limit = min(input_range, self._max_range)
        channel = self._task.ai_channels.add_ai_voltage_chan(
            f"{self.settings.resource}/ai{channel_number}",
            terminal_config=TerminalConfiguration[self._terminals],
            min_val=-limit,
            max_val=limit,
        )
        if self._has_ac_coupling:  # It is the default on some delta-sigma devices.
            channel.ai_coupling = Coupling.DC
        return channel

    def _set_sample_clock(self, rate: float, duration: float) -> None:
        """Set the clock, and size the record from the rate to which the driver coerces it.

        If the period spanned an integer number of samples, every shot would have the same rounding
        error. So the rate is lowered, by up to 2 %, until the shots sample different phases.
        """
        timing, multiples = self._task.timing, np.arange(1, 5)
        for factor in np.linspace(1, 0.98, 8):
            requested_rate = max(factor * rate, self._min_rate)
            timing.cfg_samp_clk_timing(requested_rate, samps_per_chan=math.ceil(duration * rate))
            self._rate = timing.samp_clk_rate
            phases = multiples * self.pulse.period * self._rate
            if not self.pulse.is_ramp or np.abs(phases - np.rint(phases)).min() > 0.05:
                break
        self._buffer_size = math.ceil(duration * self._rate) + _MAX_FILTER_DELAY_SAMPLES
        timing.cfg_samp_clk_timing(requested_rate, samps_per_chan=self._buffer_size)

    def _validate_terminals(self, channels: dict[int, Any]) -> None:
        low, high = sorted(channels)
        if high - low != _DIFFERENTIAL_PAIR_OFFSET:
            return
        if channels[low].ai_term_cfg.name == "DIFF" != channels[high].ai_term_cfg.name:
            raise BenchError(
                f"ai{high} is the negative terminal of the differential input ai{low}. Choose "
                'another counter.channel or counter.bias_channel, or set counter.terminals = "rse"'
            )

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            with translate_errors(self.name):
                yield
        except BenchError:
            self.disarm()
            raise


@contextmanager
def translate_errors(card_name: str) -> Iterator[None]:
    """Raise an error of NI's driver as BenchFault, or as BenchError if a retry cannot succeed."""
    from nidaqmx.errors import DaqError, Error

    try:
        yield
    except Error as error:
        is_transient = (
            isinstance(error, DaqError) and error.error_code not in _PERMANENT_ERROR_CODES
        )
        text = " ".join(str(error).split())
        raise (BenchFault if is_transient else BenchError)(f"{card_name}: {text}") from error
