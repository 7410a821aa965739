"""The distributions of *blur*: the movement of the curve within a block of ramps."""

import math
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.links import Floats


class BlurShape(NamedTuple):
    """A quadrature rule for a distribution with a mean of 0 and a variance of 1."""

    offsets: Floats
    weights: Floats


def _build_two_level_blur(fraction: float) -> BlurShape:
    """Return telegraph noise that spends `fraction` of the time at its lower level."""
    ratio = math.sqrt(fraction / (1 - fraction))
    return BlurShape(np.array([-1 / ratio, ratio]), np.array([fraction, 1 - fraction]))


_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
GAUSSIAN_BLUR = BlurShape(_HERMITE_NODES, _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum())
SINE_BLUR = BlurShape(math.sqrt(2) * np.cos(np.pi * (np.arange(5) + 0.5) / 5), np.full(5, 0.2))
NON_GAUSSIAN_BLURS = (SINE_BLUR, *map(_build_two_level_blur, (0.15, 0.3, 0.5, 0.7, 0.85)))
