"""A generator that plays raw samples: a stand-in for a user's AWG, and the core of a card's output.

It has no address. Its methods are those of jjswitch's `WaveformGenerator`, and an injected fault
raises ConnectionError.
"""

import time

import numpy as np

from jjswitch.sim_instruments.circuit import Burst, Circuit, Shots
from jjswitch.sim_instruments.physics.hazard import Floats
from jjswitch.sim_instruments.physics.readout import sample_bias, sample_junction
from jjswitch.sim_instruments.settings import Readout
from jjswitch.sim_instruments.transport.connection import ConnectionDroppedError

from .instrument import Instrument
from .waveforms import classify_samples


class SamplePlayer(Instrument):
    """`load_time` is the duration in seconds of each upload."""

    max_samples = 65_536

    def __init__(self, circuit: Circuit, load_time: float, random: np.random.Generator) -> None:
        super().__init__("")
        self.gain = 1.0
        """The real voltage divided by the requested one. A wrong load setting makes it 2."""
        self.readout = Readout()
        """The amplifier through which `read_traces` sees the junction."""
        self.is_on = False
        self.upload_count = 0
        self._circuit, self._load_time, self._random = circuit, load_time, random
        self._samples: Floats | None = None
        self._sample_rate, self._cycle_count = 1.0, 0
        self._real_end_time = 0.0
        self._shots: Shots | None = None

    def load_waveform(self, samples: Floats, sample_rate: float, cycle_count: int) -> None:
        """Store the samples, and turn the output on at the level of the first one."""
        if len(samples) > self.max_samples:
            raise ValueError(f"{len(samples)} samples exceed max_samples ({self.max_samples})")
        self.store_samples(samples, sample_rate, cycle_count)
        self._circuit.clock.sleep(self._load_time)
        self.set_level(samples[0])
        self.is_on = True

    def run_burst(self) -> None:
        self._circuit.clock.wait_until(self.start_burst())

    def disable_output(self) -> None:
        self.stop_burst()
        self.set_level(0.0)
        self.is_on = False

    def enable_recording(self) -> None:
        """Keep the shots of every later burst for `read_traces`."""
        self._circuit.listeners.append(lambda shots: setattr(self, "_shots", shots))
        self._circuit.draws_each_pulse = True

    def read_traces(self) -> tuple[Floats, Floats]:
        """Return the junction's voltage and the bias, in the middle of each sample of a burst."""
        shots, samples = self._shots, self._samples
        if shots is None or samples is None:
            raise ConnectionError("there is no recording")
        times = (np.arange(self._cycle_count * len(samples))[None] + 0.5) / self._sample_rate
        times -= shots.starts[0] - shots.burst.start
        delay = self._circuit.junction.settings.detection_delay
        voltage = sample_junction(self.readout, shots, times, delay, self._random)
        return voltage[0], sample_bias(shots, times, self._random)[0]

    def store_samples(self, samples: Floats, sample_rate: float, cycle_count: int) -> None:
        self._inject_faults("setting")
        self._samples = self.gain * np.asarray(samples, float)
        self._sample_rate, self._cycle_count = sample_rate, cycle_count
        self.upload_count += 1

    def set_level(self, level: float) -> None:
        self._circuit.set_resting_level(self.gain * float(level))

    def start_burst(self) -> float:
        """Start the stored burst, and return its end as a `perf_counter` time."""
        self._inject_faults("before_trigger")
        if (samples := self._samples) is None:
            raise ConnectionError("no waveform is loaded")
        shape = classify_samples(samples, len(samples) / self._sample_rate)
        burst = Burst(shape.peak, self._cycle_count, 0, None, shape.period, shape.width)
        if shape.hold_time:
            burst.hold, burst.hold_time = shape.hold, shape.hold_time
        self._real_end_time = self._circuit.fire_burst(burst, shape.lead_time, shape.ramp)
        self._circuit.set_resting_level(float(samples[-1]))
        self._inject_faults("after_trigger")
        return self._real_end_time

    def stop_burst(self) -> None:
        """End a running burst. The output holds its present sample: at worst, the peak."""
        if self.is_running:
            self._circuit.truncate_burst()
            self._hold_peak()
        self._real_end_time = 0.0

    @property
    def is_running(self) -> bool:
        return time.perf_counter() < self._real_end_time

    def reset(self) -> None:
        self._samples = None

    def _hold_peak(self) -> None:
        self._circuit.set_resting_level(self._circuit.latest_burst.height)

    def _inject_faults(self, moment: str) -> None:
        """Run the fault hook. After the trigger, a fault freezes the output in a shot."""
        was_loaded = self._samples is not None
        try:
            self.moment_hook(self, moment)
            has_failed = bool(self.reply_fault) or (was_loaded and self._samples is None)
        except ConnectionDroppedError:
            has_failed = True
        self.reply_fault = None
        if has_failed:
            if moment == "after_trigger":
                self._real_end_time = 0.0
                self._hold_peak()
            raise ConnectionError(f"the simulated generator failed at the moment {moment}")
