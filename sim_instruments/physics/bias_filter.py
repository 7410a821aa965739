"""A ramp behind a one-pole filter, which delays it and rounds its first step."""

import math
from typing import NamedTuple

import numpy as np

from .hazard import Floats, Hazard

_HEIGHT_GRID_SIZE = 2000
_HAZARD_GRID = np.geomspace(1e-9, 1e3, 2000)


class FilteredRamp(NamedTuple):
    """The generator steps from 0 to `start_height`, and rises at `rate` to `top`."""

    start_height: float
    top: float
    rate: float
    time_constant: float

    def compute_switching_heights(self, hazard: Hazard, hazards: Floats, shifts: Floats) -> Floats:
        """Return the generator's height at each switch, or infinity if the ramp ends before it.

        `hazard` is the junction's cumulative hazard as a function of height. `hazards` are its
        values at which the ramps switch: exponential random numbers. `shifts` displace each ramp's
        curve. The filtered ramp's slope is evaluated at the mean shift.
        """
        heights = np.linspace(self.start_height, self.top, _HEIGHT_GRID_SIZE)
        lag = self.rate * self.time_constant
        decays = np.exp(-(heights - self.start_height) / lag)
        filtered_heights = heights - lag - (self.start_height - lag) * decays
        relative_slopes = 1 + (self.start_height / lag - 1) * decays
        # A steeper ramp collects less hazard over the same heights.
        curve = hazard.compute_switching_heights(_HAZARD_GRID, self.rate, -math.inf)
        slopes = np.interp(curve + shifts.mean(), filtered_heights, relative_slopes)
        filtered_hazards = np.cumsum(np.diff(_HAZARD_GRID, prepend=0) / np.maximum(slopes, 1e-9))
        junction_heights = shifts + np.interp(hazards, filtered_hazards, curve)
        return np.interp(junction_heights, filtered_heights, heights, right=math.inf)
