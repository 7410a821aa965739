"""Detects the steps of a staircase ramp in noisy readings of its heights."""

import numpy as np
from numpy.typing import NDArray

from jjswitch.analysis.tables.schema import Staircase
from jjswitch.design.model.links import Floats

_BIN_COUNT = 2**16  # of the histogram whose spectrum shows the steps
_MIN_CONTRAST = 0.1  # the contrast of steps whose noise is a third of their size
_MIN_SIGNIFICANCE = 17.0  # by chance, N × contrast² passes this in about one list of 10,000
_MAX_OFFSET = 0.15  # in steps


def find_staircase(heights: Floats, step: float | None = None) -> Staircase | None:
    """Return the steps behind the noisy readings of a staircase ramp, or None for other heights.

    The steps give a peak in the spectrum of the heights' histogram. Evenly spaced peaks of the
    switching distribution also give one, but they are skewed, and noise is not. If `step` is
    given, only the origin is estimated; 0 means no staircase.
    """
    central_heights = heights[np.isfinite(heights)]
    central_heights = central_heights[_is_central(central_heights)]
    if not (size := _find_period(central_heights) if step is None else step):
        return None
    origin = size * np.angle(np.exp(2j * np.pi * central_heights / size).sum()) / (2 * np.pi)
    if step is None:
        step_numbers = np.round((central_heights - origin) / size)
        if not 3 <= len(np.unique(step_numbers)) < len(np.unique(central_heights)):
            return None
        size, origin = np.polyfit(step_numbers, central_heights, 1)
        noise = (central_heights - origin) / size - step_numbers
        if _is_skewed(noise) or not _is_centred(noise, step_numbers):
            return None
    return Staircase(float(origin), float(size))


def _is_central(values: Floats) -> NDArray[np.bool_]:
    """Return which values are within three times the 10-90 % range of its centre."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    return np.asarray(np.abs(values - (low + high) / 2) <= 3 * (high - low))


def _find_period(heights: Floats) -> float:
    """Return the longest period at which the spectrum, having fallen, rises again; or 0."""
    if len(heights) <= _MIN_SIGNIFICANCE or not (
        span := 8 * np.ptp(heights)
    ):  # padded, for a finer spectrum
        return 0.0
    bin_indices = ((heights - heights.min()) / span * _BIN_COUNT).astype(np.intp)
    contrast = np.abs(np.fft.rfft(np.bincount(bin_indices), _BIN_COUNT))[: _BIN_COUNT // 4] / len(
        heights
    )
    has_risen = contrast - np.minimum.accumulate(contrast) > _MIN_CONTRAST
    if not (
        first_index := int(np.argmax(has_risen & (len(heights) * contrast**2 > _MIN_SIGNIFICANCE)))
    ):
        return 0.0
    return float(
        span / (first_index + contrast[first_index : first_index + first_index // 2 + 1].argmax())
    )


def _is_centred(noise: Floats, step_numbers: Floats) -> bool:
    """Whether the three fullest steps each have a peak, and are not the tails of two peaks."""
    _, step_indices, counts = np.unique(step_numbers, return_inverse=True, return_counts=True)
    offsets = np.bincount(step_indices, noise) / counts
    return bool(np.abs(offsets[counts.argsort()[-3:]]).max() < _MAX_OFFSET)


def _is_skewed(noise: Floats) -> bool:
    """Whether the quantiles of `noise` are asymmetric by more than chance and rounding allow."""
    low, middle, high = np.quantile(noise, [0.05, 0.5, 0.95])
    rounding = np.diff(np.sort(noise[(low <= noise) & (noise <= high)])).max(initial=0)
    max_asymmetry = (0.05 + 2 / np.sqrt(len(noise))) * (high - low) + 2 * rounding
    return bool((middle - low) - (high - middle) > max_asymmetry)
