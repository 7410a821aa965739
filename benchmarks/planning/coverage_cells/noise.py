"""Wander in short points, mains pickup, 1/f and telegraph noise, and skewed samples."""

import math
from functools import partial

import numpy as np

from jjswitch.sim_instruments import Junction, JunctionSettings
from jjswitch.sim_instruments.physics.noise import FLICKER_TIMES

from ._cells import SWEEP_KINDS, Cell, Observation, build_cells, observe_fit

_PERIOD = 3.86e-3
_WANDER_SETTINGS = ("simulator.wander=2 mV", "simulator.wander_time=60 s")
_RAMP_KINDS = ("ramps", "ramp file")
_PULSES_PER_BURST = 500


def _compute_blurred_width(heights: np.ndarray, offsets: np.ndarray) -> float:
    """Return the 10-90 % width of the sum of two independent variables, given their quantiles."""
    return float(np.ptp(np.quantile(np.add.outer(heights, offsets), [0.1, 0.9])))


class _UnresolvedNoiseJunction(Junction):
    """Its true curve includes the noise that a measurement does not resolve.

    For ramps that is the change between two shots, and for pulses the movement within a burst.
    """

    def __init__(self, settings: JunctionSettings, seed: tuple[int, int]) -> None:
        super().__init__(settings, seed)
        z = np.log(-np.log1p(-(np.arange(1000) + 0.5) / 1000))
        self._heights = (z - math.log(math.log(2))) * settings.width / np.ptp(z[[100, 899]])

    def ramp_truth(self, rate: float, sign: int = 1) -> tuple[float, float, float, float]:
        median, _, *moments = super().ramp_truth(rate, sign)
        variance = self.settings.flicker_noise**2 * np.mean(-np.expm1(-_PERIOD / FLICKER_TIMES))
        offsets = math.sqrt(variance) * np.array([-(3**0.5), 0, 0, 0, 0, 3**0.5])
        return median, _compute_blurred_width(self._heights, offsets), *moments

    def truth(self, pulse_width: float, sign: int = 1) -> tuple[float, float]:
        noise, duration = (
            type(self._fast_noise)(np.random.default_rng(0)),
            _PULSES_PER_BURST * _PERIOD,
        )
        bursts = [
            noise.draw_offsets(self.settings, _PULSES_PER_BURST, _PERIOD, index * duration)
            for index in range(40)
        ]
        offsets = np.quantile([burst - burst.mean() for burst in bursts], np.arange(0.005, 1, 0.01))
        shift = np.median(np.add.outer(self._heights, offsets))
        midpoint = super().truth(pulse_width, sign)[0] + shift
        return midpoint, _compute_blurred_width(self._heights, offsets)


def _fit_skewed_sample(count: int, seed: int) -> list[Observation]:
    """Fit independent heights from a Gumbel distribution with a long upper tail."""
    scale, location = 4e-3, 0.25
    heights = np.random.default_rng(seed).gumbel(location, scale, count)
    low, median, high = location - scale * np.log(-np.log([0.1, 0.5, 0.9]))
    return observe_fit({"height (V)": heights}, median, high - low, ramp=True)


_NOISES = {
    "50 Hz": ("simulator.pickup=1.9 mV",),
    "60 Hz": ("simulator.pickup=1.9 mV", "simulator.pickup_frequency=60 Hz"),
    "1/f": ("simulator.flicker_noise=2 mV",),
    "telegraph, 30 ms": ("simulator.telegraph_noise=2 mV", "simulator.telegraph_time=30 ms"),
    "telegraph, 300 ms": ("simulator.telegraph_noise=2 mV", "simulator.telegraph_time=300 ms"),
}

CELLS = [
    *build_cells("60 short points", *_WANDER_SETTINGS, "sweep.points=60", kinds=SWEEP_KINDS),
    *build_cells(
        "60 short points at one value",
        *_WANDER_SETTINGS,
        f"sweep.values={[0] * 60}",
        kinds=SWEEP_KINDS,
    ),
    *(
        cell
        for name, settings in _NOISES.items()
        for cell in build_cells(
            name,
            *settings,
            kinds=("pulses", *_RAMP_KINDS),
            junction_factory=_UnresolvedNoiseJunction,
        )
    ),
    Cell("right-skewed: ramp file", partial(_fit_skewed_sample, 3000)),
]
