"""A pulse generator of the 33220A, 33250A or 33500/33600 kind."""

import math
import re
import time
from functools import cached_property, partial

import numpy as np

from jjswitch.sim_instruments.circuit import Burst, Circuit
from jjswitch.sim_instruments.clock import Clock
from jjswitch.sim_instruments.physics.junction import Junction
from jjswitch.sim_instruments.settings import JunctionSettings

from . import scpi
from .instrument import raise_if_busy
from .levels import LevelControl
from .models import GeneratorModel
from .pulse_timing import PulseTiming
from .scpi import INFINITY, Command, ScpiError
from .waveforms import Shape, WaveformMemory

FUNCTIONS = ("SINusoid", "SQUare", "RAMP", "PULSe", "NOISe", "DC")
MAX_BURST_PERIOD_SECONDS = 500.0
CHANNEL_2_PATTERN = re.compile(r"(SOUR(CE)?|OUTP(UT)?|TRIG(GER)?)2\b")


class Generator(LevelControl):
    """The generator's wired channel. It forwards the other channel's commands to that channel."""

    def __init__(
        self, model: GeneratorModel, circuit: Circuit, setting_time: float, channel: int = 1
    ) -> None:
        super().__init__(model, circuit.clock, setting_time, channel)
        self.relay_switches = 0
        self.reports_end_early = False
        """If set, `*OPC?` does not wait for a burst."""
        self.strict_burst_period = False
        """If True, the burst period limits the pulse count with any trigger source."""
        self._circuit, self._channel_number = circuit, channel
        self._has_other_channel = model.is_modern
        self._burst_end_time = 0.0
        self._is_relay_closed = self._is_infinite_burst = False
        self._timing = PulseTiming(self, model, self._source)
        self.waveforms = WaveformMemory(self, model, self._source)
        self._add_output_commands()
        self._add_burst_commands()
        self.add_command(
            "SIMulator:SPEED?", lambda: self.format_value(circuit.clock.speed or INFINITY)
        )

    @cached_property
    def other_channel(self) -> "Generator":
        """The second channel of a 33500 or 33600, which is not wired to the junction."""
        unwired_circuit = Circuit(Junction(JunctionSettings()), Clock(None))
        channel = Generator(self.model, unwired_circuit, 0.0, 3 - self._channel_number)
        channel._has_other_channel = False
        return channel

    def start_pulsing(self, height: float) -> None:
        """Switch the output on with continuous pulses, as a previous user might have left it."""
        self.reset()
        self.settings.update(function="PULS", high=height / self.gain, low=0.0, output=True)
        self._drive_output()

    def execute(self, command: Command) -> str | None:
        if self._is_for_other_channel(command.header):
            self.other_channel.errors = self.errors
            return self.other_channel.execute(command)
        if command.is_query:
            raise_if_busy(self._settled_at)
            return super().execute(command)
        settings = self.settings
        previous_levels = settings["high"], settings["low"]
        super().execute(command)
        if not self._plays_waveform:
            self._timing.fit_to_period()
        self._drive_output()
        if settings.get("coupled") and previous_levels != (settings["high"], settings["low"]):
            self.other_channel.settings.update(high=settings["high"], low=settings["low"])
        return None

    def get_completion_time(self) -> float:
        burst_end_time = 0.0 if self.reports_end_early else self._burst_end_time
        return math.inf if self._is_infinite_burst else max(self._settled_at, burst_end_time)

    def reset(self) -> None:
        super().reset()
        self._stop_burst()
        if "other_channel" in vars(self):
            self.other_channel.reset()

    def power_cycle(self) -> None:
        super().power_cycle()
        self.waveforms.clear()

    def handle_device_clear(self) -> None:
        super().handle_device_clear()
        self._stop_burst()

    def _is_for_other_channel(self, header: str) -> bool:
        if not self._has_other_channel or header.startswith(("*", "SYST", "SIM")):
            return False
        return ("2" in header and CHANNEL_2_PATTERN.match(header) is not None) != (
            self._channel_number == 2
        )

    # Output

    @property
    def _plays_waveform(self) -> bool:
        return self.settings["function"] in ("USER", "ARB")

    def _add_output_commands(self) -> None:
        source, is_modern = self._source, self.model.is_modern
        self.add_boolean("OUTPut:SYNC", "sync", True)
        arbitrary_function = "ARB" if is_modern else "USER"
        self.add_choice(f"{source}FUNCtion[:SHAPe]", "function", *FUNCTIONS, arbitrary_function)
        for function in FUNCTIONS:
            self.add_command(
                f"{source}APPLy:{function}",
                partial(self._apply_function, function),
                optional_count=3,
            )
        if is_modern:
            self.add_boolean(f"{source}VOLTage:COUPle[:STATe]", "coupled", False)
            self.add_boolean(f"{source}FREQuency:COUPle[:STATe]", "frequency_coupled", False)
            self.add_choice(f"{source}TRACk", "tracking", "OFF", "ON", "INVerted")

    def _apply_function(self, function: str, *values: str) -> None:
        for header, value in zip(("FREQ", "VOLT", "VOLT:OFFS"), values, strict=False):
            super().execute(Command(header, (value,)))
        self.settings.update(function=scpi.get_short_form(function), trigger="IMM", burst=False)
        self.settings.update(autorange=True, output=True)

    def _get_shape(self) -> Shape:
        if self._plays_waveform:
            return self.waveforms.get_shape()
        if self.settings["function"] == "PULS":
            return self._timing.get_shape()
        period = self.settings["period"]
        return Shape(
            period, resting_level=0, peak=1, width=period / 2
        )  # A sine rests at its offset.

    def _drive_output(self) -> None:
        """Apply the current settings to the circuit."""
        settings, circuit = self.settings, self._circuit
        is_on = settings["output"]
        if is_on != self._is_relay_closed:
            self._is_relay_closed = is_on
            self.relay_switches += 1
            circuit.truncate_burst()
            circuit.add_spurious_edge()
        if self.switch_range() and is_on:
            circuit.add_spurious_edge()
        is_free_running = (
            not settings["burst"] or settings["trigger"] == "IMM" or self._is_infinite_burst
        )
        circuit.is_free_running = is_on and is_free_running
        circuit.continuous_pulsing |= circuit.is_free_running
        if not is_on:
            circuit.set_resting_level(0.0)
            return
        shape = self._get_shape()
        circuit.set_resting_level(self.compute_voltage(shape.resting_level))
        if is_free_running or self._burst_end_time > time.perf_counter():
            circuit.record_voltage(self.compute_voltage(shape.peak))

    # Bursts

    def _add_burst_commands(self) -> None:
        burst, trigger = f"{self._source}BURSt", f"TRIGger{self._channel}"
        self.add_boolean(f"{burst}:STATe", "burst", False)
        self.add_choice(f"{burst}:MODE", "burst_mode", "TRIGgered", "GATed")
        self.add_number(f"{burst}:INTernal:PERiod", "burst_period", 0.01, (1e-6, 500))
        count_limits = 1, self.model.max_pulse_count
        self.add_number(
            f"{burst}:NCYCles",
            "pulses",
            1,
            count_limits,
            self._set_pulse_count,
            allows_infinity=True,
        )
        self.add_choice(f"{trigger}:SOURce", "trigger", "IMMediate", "EXTernal", "BUS")
        self.add_number(f"{burst}:PHASe", "phase", 0.0, (-360, 360))
        self.add_command("*TRG", self._trigger_all_channels)
        self.add_command(trigger, self._trigger_burst)
        if self.model.is_modern:
            self.add_command("ABORt", self._stop_burst)

    def _set_pulse_count(self, pulses: float) -> None:
        settings = self.settings
        if settings["output"]:
            self.moment_hook(self, "setting")
        period = self._get_shape().period
        duration = pulses * period
        is_period_limited = (
            settings["trigger"] == "IMM" or self.strict_burst_period
        ) and pulses != INFINITY
        if is_period_limited and duration > settings["burst_period"]:
            settings["burst_period"] = min(duration, MAX_BURST_PERIOD_SECONDS)
            pulses = min(pulses, max(MAX_BURST_PERIOD_SECONDS // period, 1))
            self.queue_error(-221, "the burst must fit into the burst period")
        settings["pulses"] = round(pulses)

    def _trigger_all_channels(self) -> None:
        self._trigger_burst()
        if "other_channel" in vars(self) and self.other_channel.settings["trigger"] == "BUS":
            self.other_channel.execute(Command("*TRG", ()))

    def _trigger_burst(self) -> None:
        settings, circuit = self.settings, self._circuit
        raise_if_busy(self._settled_at)
        self.timer.synchronise_clock()
        self.moment_hook(self, "before_trigger")
        is_armed = settings["burst"] and settings["burst_mode"] == "TRIG"
        is_running = self._is_infinite_burst or self._burst_end_time > time.perf_counter()
        if not is_armed or settings["trigger"] != "BUS" or is_running:
            raise ScpiError(-211)
        pulses, shape = settings["pulses"], self._get_shape()
        if pulses >= INFINITY:
            self._is_infinite_burst = True
        elif settings["output"]:
            height = self.compute_voltage(shape.peak)
            hold = self.compute_voltage(shape.hold) if shape.hold_time else 0.0
            burst = Burst(height, pulses, 0, None, shape.period, shape.width, hold, shape.hold_time)
            ramp = None
            if shape.ramp is not None:
                ramp = np.interp(
                    shape.ramp, (-1, 1), (self.compute_voltage(-1), self.compute_voltage(1))
                )
            self._burst_end_time = circuit.fire_burst(burst, shape.lead_time, ramp)
            self.moment_hook(self, "after_trigger")
        else:
            self._burst_end_time = circuit.clock.advance_for_burst(pulses * shape.period)

    def _stop_burst(self) -> None:
        self._circuit.truncate_burst()
        self._burst_end_time, self._is_infinite_burst = 0.0, False
        self._drive_output()
