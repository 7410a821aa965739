"""The host's CPU time for one burst with a user's generator, whose own methods take no time."""

import time
from collections.abc import Callable
from statistics import median

import numpy as np

from jjswitch.drivers import CompositeBench, Guard, PythonCounterSettings
from jjswitch.drivers.detectors.recording import RecordingSettings
from jjswitch.drivers.generators.sampled_generator import SampledGeneratorSettings
from jjswitch.records.pulse import Pulse
from jjswitch.sim_instruments.clock import Clock

MAX_HEIGHT, PERIOD = 0.4, 1e-2


class InstantAwg:
    """It is also its own counter. If it records, no shot switches."""

    def __init__(self, max_samples: int, is_recording: bool) -> None:
        self.max_samples, self._is_recording = max_samples, is_recording

    def load_waveform(self, samples: np.ndarray, sample_rate: float, cycle_count: int) -> None:
        self.sample_count, self._cycle_count = len(samples), cycle_count

    def run_burst(self) -> np.ndarray | None:
        shape = self._cycle_count, self.sample_count
        return np.zeros(shape, np.float32) if self._is_recording else None

    def disable_output(self) -> None:
        pass

    def arm(self, pulses: int) -> None:
        pass

    def times(self) -> np.ndarray:
        return np.full(self._cycle_count, np.nan)


def measure_cpu_time(call: Callable[[int], object], repetitions: int) -> float:
    """Return the median CPU seconds of `call`, which gets the repetition's index."""
    durations = []
    for index in range(repetitions):
        start_time = time.process_time()
        call(index)
        durations.append(time.process_time() - start_time)
    return median(durations)


def print_burst_time(sample_count: int, shape: str, is_recording: bool, repetitions: int) -> None:
    # These shots are so short that they need every sample.
    pulse = (
        Pulse(period=PERIOD, width=99 * PERIOD / sample_count)
        if shape == "pulses"
        else Pulse(period=PERIOD, ramp_rate=MAX_HEIGHT * sample_count / 800 / PERIOD)
    )
    awg = InstantAwg(sample_count, is_recording)
    generator = SampledGeneratorSettings(
        device=awg, max_height=MAX_HEIGHT, is_recording=is_recording
    )
    detector = RecordingSettings(threshold=0.5) if is_recording else PythonCounterSettings(awg)
    bench = CompositeBench(None, generator, detector, clock=Clock(None), timeout=5)
    bench.open()
    guard = Guard(bench, MAX_HEIGHT)
    guard.configure(pulse)
    shot_count = min(bench.get_shot_limits(pulse).max_burst, 200)
    burst_time = measure_cpu_time(
        lambda index: guard.fire(0.3 + 1e-3 * (index % 2), shot_count), repetitions
    )
    print(
        f"{awg.sample_count:>9,} samples, {shot_count:>3} {shape:<6}, "
        f"{'own recording' if is_recording else 'counter':<13}: {1e3 * burst_time:6.2f} ms, "
        f"{burst_time / (shot_count * PERIOD):.2%} of the burst"
    )


def main(repetitions: int = 21) -> None:
    for sample_count in (1000, 1_000_000):
        for is_recording in (False, True):
            for shape in ("pulses", "ramps"):
                print_burst_time(sample_count, shape, is_recording, repetitions)
