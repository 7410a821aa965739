"""Replaces a user's `WaveformGenerator` by the simulator's AWG.

A real generator beside a simulated detector would drive the real sample with no switch ever seen.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers import BenchFault
from jjswitch.drivers.generators.waveform_generator import read_sample_limits
from jjswitch.sim_instruments import SimulatedBench

log = logging.getLogger("jjswitch")


def replace_generator(device: Any, simulator: SimulatedBench) -> object:
    """Return a simulated generator with the limits of `device`, unless `device.simulated`."""
    if getattr(device, "simulated", False):
        return device
    log.warning(
        'With visa.backend = "sim", the simulator plays the samples, and %s is not called',
        type(device).__name__,
    )
    generator = SimulatedGenerator(simulator)
    vars(generator).update(vars(read_sample_limits(device)))
    simulator.awg.max_samples = generator.max_samples
    return generator


class SimulatedGenerator:
    simulated = True

    def __init__(self, simulator: SimulatedBench) -> None:
        self._awg = simulator.awg
        self.max_samples = self._awg.max_samples

    def load_waveform(
        self, samples: NDArray[np.float64], sample_rate: float, cycle_count: int
    ) -> None:
        with _raise_as_fault():
            self._awg.load_waveform(samples, sample_rate, cycle_count)

    def run_burst(self) -> None:
        with _raise_as_fault():
            self._awg.run_burst()

    def disable_output(self) -> None:
        self._awg.disable_output()


@contextmanager
def _raise_as_fault() -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        raise BenchFault(str(error)) from error
