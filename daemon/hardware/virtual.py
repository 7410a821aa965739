"""A bench that fires at a simulated junction directly, and advances a virtual clock.

It sends no instrument commands and never waits, which makes a study of many runs fast.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.daemon.config import Config
from jjswitch.drivers import Bench, Clock, Source, SourceDriver
from jjswitch.drivers.bench import ShotLimits
from jjswitch.drivers.composite_bench import compute_shot_limits
from jjswitch.drivers.detectors.trace_detector import TraceSettings
from jjswitch.drivers.waveform import MAX_SCALING
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments import Junction
from jjswitch.sim_instruments.devices.source import SourceOutput

from .costs import Costs
from .hardware import Hardware
from .output import Output
from .simulation import Simulation, build_source_settings
from .sources import JUNCTION_INPUTS, build_slew_limits


class VirtualClock:
    def __init__(self) -> None:
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self._now += seconds


class VirtualBench(Bench):
    """A bench with the limits of the config's generator. A user's class is never loaded."""

    simulated = True
    can_make = ("negative", "hold", "ramp")

    def __init__(self, config: Config, junction: Junction, costs: Costs) -> None:
        self.junction, self.clock = junction, VirtualClock()
        self._costs, self._startup_time = costs, costs.startup_time
        self._generator, self._detector = config.generator_settings, config.detector_settings
        self.min_height = self._generator.min_height
        self.max_burst = int(min(self._generator.max_burst, self._detector.max_burst))
        self._height: float | None = None
        self.delay = config.counter.delay if config.counter else config.simulator.detection_delay

    def resolution(self, height: float) -> float:
        return self._generator.get_resolution(height)

    def get_shot_limits(self, pulse: Pulse) -> ShotLimits:
        return compute_shot_limits(self._generator, self._detector, pulse)

    def get_actual_width(self, pulse: Pulse) -> float:
        return self._generator.get_actual_times(pulse).get("width", pulse.width)

    def configure(
        self, period: float, width: float, max_height: float, **shape: Any
    ) -> dict[str, float]:
        pulse = Pulse(period=period, width=width, **shape)
        times = self._generator.get_actual_times(pulse)
        self._pulse, self._height = pulse.model_copy(update=times), None
        self._uploaded_top = 0.0
        self.clock.sleep(self._startup_time + self._costs.set_up_time)
        self._startup_time = 0.0
        return times

    def fire(self, height: float, pulses: int) -> ArrayLike:
        pulse, start_time = self._pulse, self._advance_clock(height, pulses)
        has_outcomes = isinstance(self._detector, TraceSettings)
        fire = self.junction.draw_outcomes if has_outcomes else self.junction.fire
        hold_time = pulse.total_duration - pulse.width
        return fire(pulse.sign * height, pulses, pulse.period, pulse.width, start_time, hold_time)

    def fire_ramps(self, height: float, pulses: int) -> ArrayLike:
        """Return each ramp's switching height, or NaN. Every ramp has the exact configured rate."""
        if abs(height - self._uploaded_top) > MAX_SCALING * self._uploaded_top:
            self._uploaded_top = height
            self.clock.sleep(self._costs.upload_time)
        pulse, start_time = self._pulse, self._advance_clock(height, pulses)
        heights = self.junction.fire_ramps(
            pulse.sign * height, pulses, pulse.period, pulse.ramp_rate, start_time, pulse.ramp_start
        )
        heights += pulse.ramp_rate * (self.junction.settings.detection_delay - self.delay)
        return np.where(heights > height, np.nan, np.maximum(heights, 0.0))

    def _advance_clock(self, height: float, pulse_count: int) -> float:
        """Advance the clock by the duration of a burst, and return the time of its first shot."""
        self.clock.sleep(
            self._costs.burst_gap + self._costs.height_change_time * (height != self._height)
        )
        self._height, start_time = height, self.clock.now()
        self.clock.sleep(pulse_count * self._pulse.period)
        byte_count = pulse_count * self._detector.get_bytes_per_shot(self._pulse)
        self.clock.sleep(byte_count * self._costs.time_per_byte)
        return start_time

    def off(self) -> None:
        self._height = None


class _VirtualSource(SourceDriver):
    name = "the simulated source"

    def __init__(self, output: SourceOutput) -> None:
        self._output = output

    def open(self, bench_identities: Collection[str]) -> str:
        return "virtual"

    def read(self) -> float:
        return self._output.read_value()

    def send(self, value: float) -> None:
        self._output.set_setpoint(value)


def _build_virtual_sources(config: Config, junction: Junction, clock: Clock) -> dict[str, Source]:
    """Build sources with the config's steps and waits, but without commands or user code."""
    sources = {}
    for key, axis in config.sources.items():
        settings = build_source_settings(config, axis)
        output = SourceOutput(settings, junction, JUNCTION_INPUTS[key], clock.now)
        driver, limits = _VirtualSource(output), build_slew_limits(axis)
        sources[key] = Source(key, driver, limits, clock, math.inf, label=axis.label)
    return sources


def build_virtual_hardware(config: Config, junction: Junction, costs: Costs) -> Hardware:
    bench = VirtualBench(config, junction, costs)
    sources = _build_virtual_sources(config, junction, bench.clock)
    output = Output(bench, config.generator.max_height)
    simulation = Simulation(junction, bench.clock, bool(sources))
    return Hardware(bench, output, bench.clock, math.inf, sources, simulation)
