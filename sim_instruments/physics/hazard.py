"""The cumulative hazard H of a ramp, which reaches a height with probability exp(-H)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from jjswitch.sim_instruments.settings import Physics

from .escape import compute_escape_rate

Floats = NDArray[np.float64]

REFERENCE_RATE = 200.0
"""In V/s. Ramps at this rate have the configured midpoint as their median."""

_LOG_SURVIVAL = {
    "cloglog": lambda z: -np.exp(z),
    "logit": lambda z: scipy.special.log_expit(-z),
    "probit": lambda z: scipy.special.log_ndtr(-z),
}


class Hazard(NamedTuple):
    """log H at `heights`, for `REFERENCE_RATE`. A ramp k times as fast has the hazard H / k."""

    heights: Floats
    log_hazards: Floats

    def compute_switching_heights(
        self, hazards: Floats, rate: float, starts: Floats | float
    ) -> Floats:
        """Return the heights at which ramps from `starts` have accumulated the given hazards."""
        start_log_hazards = np.interp(starts, self.heights, self.log_hazards)
        log_hazards = np.logaddexp(start_log_hazards, np.log(hazards * rate / REFERENCE_RATE))
        return np.maximum(np.interp(log_hazards, self.log_hazards, self.heights), starts)


@lru_cache(maxsize=64)
def build_link_hazard(link: str, midpoint: float, midpoint_z: float, slope: float) -> Hazard:
    """Tabulate the hazard of the curve P = link(z), z = midpoint_z + slope (height - midpoint)."""
    z = np.linspace(-30, 30, 1201)
    return Hazard(midpoint + (z - midpoint_z) / slope, np.log(-_LOG_SURVIVAL[link](z)))


@lru_cache(maxsize=64)
def build_physical_hazard(physics: Physics) -> Hazard:
    # The grid is finest near the critical current, where the curves are narrowest.
    heights = physics.critical_current * physics.bias_resistance * (1 - np.geomspace(1, 1e-6, 5000))
    rates = np.clip(
        [compute_escape_rate(physics, height) for height in heights.tolist()], 1e-200, 1e15
    )
    integrated_rates = np.cumsum(np.diff(heights) * (rates[1:] + rates[:-1]) / 2)
    return Hazard(heights[1:], np.log(integrated_rates / REFERENCE_RATE))
