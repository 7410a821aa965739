"""An NI card, simulated as a fake NI driver below the real `nidaqmx` package.

The package delegates each call to an "interpreter" object, and identifies properties by number.
`Card` is that object for the device and for one finite acquisition. `card_output.py` has the
analog output.
"""

import math
import time
from typing import Any, Literal

import numpy as np

from jjswitch.sim_instruments.circuit import Circuit, Shots
from jjswitch.sim_instruments.physics.hazard import Floats
from jjswitch.sim_instruments.physics.readout import BIAS_NOISE, sample_bias, sample_junction
from jjswitch.sim_instruments.settings import RecorderSettings
from jjswitch.sim_instruments.transport.connection import ConnectionDroppedError

from .card_output import DEVICE_NAME, OUTPUT_RANGES, TIME_BASE, CardOutput, OutputTask, raise_unless
from .instrument import Instrument

INPUT_RANGES = (1.0, 2.0, 5.0, 10.0)
CLOCK_ERROR = 50e-6
_TIMED_OUT, _DEVICE_ABSENT, _RESERVED = -200284, -88705, -50103
_NO_DEVICE, _NO_CHANNEL, _INVALID_VALUE, _READ_PAST_END = -200220, -200170, -200077, -200278
_NO_PROPERTY, _RATE_NOT_SET = -200452, -201087
GHOSTING = 0.02
"""The fraction of the previous channel that remains after a switch to a narrower range."""
DELTA_SIGMA_DIVISORS, DELTA_SIGMA_DELAY = range(1, 32), 40
"""A delta-sigma device's divisors of its maximum rate, and its filter delay in samples."""
_CATEGORIES = {"x_series": 15858, "compact_daq": 14659, "delta_sigma": 14649}
_DEFAULT_TERMINALS, _DIFFERENTIAL, _RSE = -1, 10106, 10083
_AC, _DC = 10045, 10050


class Card(Instrument):
    """The card has no VISA address. It is an `Instrument` only to receive injected faults."""

    def __init__(
        self,
        recorder: RecorderSettings,
        circuit: Circuit,
        random: np.random.Generator,
        output: CardOutput,
    ) -> None:
        super().__init__("")
        self.output = output
        self.readout = recorder.readout
        self.fastest, self.is_multiplexed = 2e6, False
        """A multiplexed card divides `fastest` among its channels, and samples them in sequence."""
        self.family: Literal["x_series", "compact_daq", "delta_sigma"] = "x_series"
        self.is_wired_single_ended = False
        """If True, a differential input's negative terminal floats, and the input saturates."""
        self.fault: str | None = None
        self._terminals: dict[str, int] = {}
        self._couplings: dict[str, int] = {}
        self._recorder, self._circuit, self._random = recorder, circuit, random
        self._has_task = False
        self._ranges: dict[str, float] = {}
        self._shots: Shots | None = None
        self._rate = self._start_time = self._real_start_time = 0.0
        if recorder.is_card:  # Otherwise only the output is wired.
            circuit.listeners.append(self._record_shots)
            circuit.draws_each_pulse = True

    def build_task(self) -> Any:
        from nidaqmx.task._task import _TaskAlternateConstructor

        return _TaskAlternateConstructor(1, _TaskInterpreter(self), True)

    def build_device(self, name: str) -> Any:
        from nidaqmx.system.device import _DeviceAlternateConstructor

        return _DeviceAlternateConstructor(name, self)

    def reset(self) -> None:
        self._rate = 0.0

    # The interpreter methods that nidaqmx calls

    def get_device_attribute_string(self, name: str, attribute: int) -> object:
        raise_unless(name == DEVICE_NAME, _NO_DEVICE, f"Device identifier is invalid: {name}")
        return {
            0x631: "Simulated",
            0x632: 2,
            0x298D: self.fastest,
            0x298E: self.fastest / DELTA_SIGMA_DIVISORS[-1] if self._is_delta_sigma else 0.1,
            0x2994: 3 if self._is_delta_sigma else 2,  # the couplings: AC is 1, and DC is 2
            0x29A9: _CATEGORIES[self.family],
            0x298F: not self.is_multiplexed,
            0x2990: [sign * limit for limit in INPUT_RANGES for sign in (-1, 1)],
            0x2996: True,  # The output has a sample clock.
            0x2997: self.output.max_rate,
            0x299B: [sign * limit for limit in OUTPUT_RANGES for sign in (-1, 1)],
        }[attribute]

    get_device_attribute_uint32 = get_device_attribute_bool = get_device_attribute_string
    get_device_attribute_int32 = get_device_attribute_string
    get_device_attribute_double = get_device_attribute_double_array = get_device_attribute_string

    def get_task_attribute_string(self, task: int, attribute: int) -> str:
        return "task"

    def create_task(self, name: str) -> tuple[int, bool]:
        raise_unless(not self._has_task, _RESERVED, "The specified resource is reserved")
        self._has_task, self._ranges, self._rate = True, {}, 0.0
        return 1, True

    def get_read_attribute_uint32(self, task: int, attribute: int) -> int:
        return {0x217B: len(self._ranges)}[attribute]

    def get_read_attribute_string(self, task: int, attribute: int) -> str:
        return {0x1823: ", ".join(self._ranges)}[attribute]

    def get_chan_attribute_int32(self, task: int, name: str, attribute: int) -> int:
        return {0x187F: 10100, 0x1097: self._terminals[name]}[attribute]  # 10100: an analog input

    def set_chan_attribute_int32(self, task: int, name: str, attribute: int, value: int) -> None:
        raise_unless(attribute == 0x64 and self._is_delta_sigma, _NO_PROPERTY, "No such property")
        self._couplings[name] = value

    def create_ai_voltage_chan(
        self, task: int, name: str, alias: str, terminals: int, low: float, high: float, *unit: Any
    ) -> None:
        raise_unless(
            name in [f"{DEVICE_NAME}/ai{index}" for index in range(16)],
            _NO_CHANNEL,
            f"No channel {name}",
        )
        raise_unless(
            max(-low, high) <= INPUT_RANGES[-1],
            _INVALID_VALUE,
            f"{high} V is not a supported value",
        )
        has_pair = int(name.rpartition("ai")[2]) < 8  # ai0 to ai7 pair with ai8 to ai15.
        raise_unless(
            has_pair or terminals != _DIFFERENTIAL, _INVALID_VALUE, f"{name} is not differential"
        )
        default = _DIFFERENTIAL if has_pair else _RSE
        self._terminals[name] = default if terminals == _DEFAULT_TERMINALS else terminals
        self._couplings[name] = _AC if self._is_delta_sigma else _DC
        self._ranges[name] = min(limit for limit in INPUT_RANGES if limit >= max(-low, high))

    def internal_get_last_created_chan(self) -> str:
        return list(self._ranges)[-1]

    def get_chan_attribute_double(self, task: int, name: str, attribute: int) -> float:
        is_ready = self._rate or not self._is_delta_sigma
        raise_unless(
            is_ready, _RATE_NOT_SET, "Task cannot be verified: specify the sample clock rate"
        )
        return {0x17DD: self._ranges[name]}[attribute]

    def cfg_samp_clk_timing(
        self, task: int, rate: float, source: str, edge: int, mode: int, samples: int
    ) -> None:
        channel_count = len(self._ranges) if self.is_multiplexed else 1
        raise_unless(
            rate * channel_count <= self.fastest, _INVALID_VALUE, f"{rate} is not a supported rate"
        )
        # The driver coerces the rate up, to one that its time base can make.
        time_base = self.fastest if self._is_delta_sigma else TIME_BASE
        divisor = math.floor(time_base / rate + 1e-9)
        is_valid = divisor in DELTA_SIGMA_DIVISORS or not self._is_delta_sigma
        raise_unless(is_valid, _INVALID_VALUE, f"{rate} is not a supported rate")
        self._rate, self._sample_count = time_base / divisor, samples

    def get_timing_attribute_double(self, task: int, attribute: int) -> float:
        if attribute == 0x1344:
            return self._rate
        raise_unless(
            self.family != "compact_daq", _NO_PROPERTY, "The property needs an active device"
        )
        return self.get_timing_attribute_ex_double(task, DEVICE_NAME, attribute)

    def get_timing_attribute_ex_double(self, task: int, name: str, attribute: int) -> float:
        raise_unless(name == DEVICE_NAME and self.is_multiplexed, _NO_PROPERTY, "No such property")
        return {0x1848: self._conversion_rate}[attribute]

    def start_task(self, task: int) -> None:
        self.fault = self._shots = None
        self._inject_faults("arm")
        start_delay = (self.fault == "early_ready") * self._random.uniform(0, 0.03)
        self._start_time, self._real_start_time = (
            self._circuit.clock.now() + start_delay,
            time.perf_counter(),
        )

    def read_analog_f64(
        self, task: int, samples: int, timeout: float, order: int, record: Floats
    ) -> tuple[Floats, int]:
        self._inject_faults("fetch")
        raise_unless(
            samples <= self._sample_count, _READ_PAST_END, "Attempted to read past the last sample"
        )
        is_short = self.fault == "short_block"
        raise_unless(not is_short or self._random.random() < 0.5, _TIMED_OUT, "Samples are missing")
        previous_range = 0.0
        for index, (name, input_range) in enumerate(self._ranges.items()):
            volts = self._sample_input(name, samples, index)
            if self.is_multiplexed and previous_range > input_range:
                volts += GHOSTING * record[index - 1]
            if self._couplings[name] == _AC:
                volts -= volts.mean()
            if self.is_wired_single_ended and self._terminals[name] == _DIFFERENTIAL:
                volts[:] = input_range
            np.clip(volts, -input_range, input_range, out=record[index])
            previous_range = input_range
        return record, int(self._random.integers(samples)) if is_short else samples

    def clear_task(self, task: int) -> None:
        self._has_task = False

    # Input signals

    @property
    def _is_delta_sigma(self) -> bool:
        return self.family == "delta_sigma"

    @property
    def _conversion_rate(self) -> float:
        """One conversion and 10 µs for each channel, or even spacing if that does not fit."""
        return max(1 / (1 / self.fastest + 10e-6), self._rate * len(self._ranges))

    def _inject_faults(self, moment: str) -> None:
        """Run the fault hook. A connection or reply fault is raised as a driver error."""
        try:
            self.moment_hook(self, moment)
        except ConnectionDroppedError:
            self.reset()
        has_failed, self.reply_fault = self.reply_fault or not self._rate, None
        raise_unless(not has_failed, _DEVICE_ABSENT, "The device is not present")

    def _record_shots(self, shots: Shots) -> None:
        self._shots = shots
        if not self._circuit.clock.shortens_bursts:  # The clock omits a TCP client's waits.
            self._start_time = shots.burst.start - (time.perf_counter() - self._real_start_time)

    def _sample_input(self, name: str, sample_count: int, scan_index: int) -> Floats:
        shots, random, channel_number = self._shots, self._random, int(name.rpartition("ai")[2])
        is_junction = channel_number == self._recorder.junction_channel
        if not shots or not (is_junction or channel_number == self._recorder.bias_channel):
            noise = self.readout.noise if is_junction else BIAS_NOISE
            return np.asarray(noise * random.standard_normal(sample_count, np.float32))
        interval = (1 + CLOCK_ERROR) / self._rate
        first_time = self._start_time - shots.starts[0]
        first_time += self.is_multiplexed * scan_index / self._conversion_rate
        first_time -= self._is_delta_sigma * DELTA_SIGMA_DELAY * interval
        times = first_time + interval * np.arange(sample_count)[None]
        if is_junction:
            delay = self._circuit.junction.settings.detection_delay
            return np.asarray(sample_junction(self.readout, shots, times, delay, random)[0])
        volts = sample_bias(shots, times, random)[0]
        if self.fault == "lost_trigger":
            lost_index = random.integers(len(shots.starts))
            volts[np.floor(times[0] / shots.burst.period) == lost_index] = 0
        return np.asarray(volts)


class _TaskInterpreter:
    """The interpreter of one task. Its first channel selects the card's input or its output."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._subsystem: Card | OutputTask | None = None

    def get_task_attribute_string(self, task: int, attribute: int) -> str:
        return "task"

    def create_ai_voltage_chan(self, *arguments: Any) -> None:
        if self._subsystem is None:
            self._card.create_task("")
            self._subsystem = self._card
        self._card.create_ai_voltage_chan(*arguments)

    def create_ao_voltage_chan(
        self, task: int, name: str, alias: str, low: float, high: float, *unit: Any
    ) -> None:
        self._subsystem = OutputTask(self._card.output, name, low, high)

    def clear_task(self, task: int) -> None:
        if self._subsystem:
            self._subsystem.clear_task(task)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._subsystem, name)
