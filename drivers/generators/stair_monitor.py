"""Detects when the stairs of a ramp are so high that they widen the measured curve."""

import numpy as np
from numpy.typing import NDArray

from jjswitch.drivers.errors import BenchError

MAX_UNWARNED_WIDENING, MAX_WIDENING = 0.01, 0.05
"""The fractions by which the stairs may widen a curve without a warning, and without an error."""
_MIN_SWITCHES, _POOL_SIZE = 50, 200


class StairMonitor:
    """Pools the latest switching heights, since a slow burst has few ramps."""

    def __init__(self) -> None:
        self._heights: NDArray[np.float64] = np.zeros(0)

    def check_heights(self, heights: NDArray[np.float64], stair_height: float, start: float) -> str:
        """Return a warning or "", or raise BenchError. The ramps rise from the height `start`."""
        pool = self._heights = np.append(self._heights, heights)[-max(len(heights), _POOL_SIZE) :]
        # Ramps that did not switch, or switched on their first step, hide the curve's spread.
        on_slope = pool[pool > start + stair_height]
        if not stair_height or len(on_slope) < max(_MIN_SWITCHES, 0.9 * len(pool)):
            return ""
        # Rounding to a stair adds a variance of stair_height ** 2 / 12.
        widening = stair_height**2 / 24 / max(float(on_slope.var()), stair_height**2 / 12)
        if widening <= MAX_UNWARNED_WIDENING:
            return ""
        factor = np.sqrt(2 * widening / MAX_UNWARNED_WIDENING)
        message = (
            f"in stairs of {stair_height:.2g} V, which widens this curve by "
            f"{widening:.0%}. Make pulse.ramp_rate {factor:.2g} times lower, or the samples or "
            "steps that much shorter"
        )
        if widening > MAX_WIDENING * (1 + 4 / np.sqrt(len(on_slope))):
            raise BenchError(f"the ramps climb {message}")
        return f"The ramps climb {message}."
