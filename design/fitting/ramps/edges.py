"""The rule that chooses bin edges from a sample of switching heights.

A detector that samples in time reports heights on a grid. Bins must then hold whole grid steps:
otherwise their counts alternate, and the fit reports a wrong shape.
"""

import math

import numpy as np

from jjswitch.design.model.links import Floats

BINS_PER_QUARTILE_RANGE = 30
"""Bins this narrow lose less than 0.1 % of the information in unrounded heights."""
# In interquartile ranges from the median. Beyond _UNIFORM_DISTANCE, a bin's width grows in
# proportion to its distance. The edges end at _MAX_DISTANCE.
_UNIFORM_DISTANCE, _MAX_DISTANCE = 2.0, 2000.0
_MIN_HEIGHTS_PER_VALUE = 5  # This many repeats per value show that the heights are rounded.

_SPECTRUM_LENGTH = 2**14
# A spectral peak needs amplitude^2 * sample size above this. Noise passes it with probability 1e-5.
_MIN_PEAK_POWER = 20.0
_COARSE_GRID_AMPLITUDE = 0.85  # The minimum amplitude for a grid that is as coarse as the curve.
# Up to 8 clusters of heights may be peaks of the junction's own distribution, and not a grid. They
# are taken as such if the asymmetry of their quantiles, (2 q50 - q10 - q90) / (q90 - q10), exceeds
# 0.11. It is 0 for symmetric noise, and 0.22 for the cloglog link.
_MAX_PEAK_COUNT, _MAX_CLUSTER_ASYMMETRY = 8, 0.11
# They are also peaks if the lowest has this fraction of the largest one's count. On a grid, it lies
# in the curve's tail.
_MAX_LOWEST_CLUSTER_RATIO = 0.55


def choose_edges(heights: Floats) -> tuple[Floats, float]:
    """Return ascending edges that extend far beyond the sorted `heights`, and a grid step or 0."""
    count, values = len(heights), heights[np.append(True, np.diff(heights) > 0)]
    lower, origin, upper = get_quartiles(heights)
    grid_values = values
    if len(values) > _MAX_PEAK_COUNT and heights[0] == heights[1]:
        # The lowest value may be that of the ramps' first step, which lies off the grid.
        grid_values, origin = values[1:], max(origin, float(values[1]))
    step = find_grid_step(grid_values) if len(values) < count else 0.0
    is_uneven_grid = not step and 1 < len(values) < count / _MIN_HEIGHTS_PER_VALUE
    if not (step or is_uneven_grid):
        step, origin = _find_noisy_grid(heights) or (0.0, origin)

    spread = max(upper - lower, step) or float(np.ptp(heights)) or 1e-6 * abs(origin) or 1.0
    growth = 1 / (BINS_PER_QUARTILE_RANGE * _UNIFORM_DISTANCE)
    side_count = math.ceil(math.asinh(_MAX_DISTANCE / _UNIFORM_DISTANCE) / growth)
    indices = np.arange(-side_count, side_count) + 0.5
    offsets = _UNIFORM_DISTANCE * spread * np.sinh(growth * indices)
    if step:  # Each grid value must lie midway between two possible edges.
        offsets = (np.unique(np.floor(offsets / step)) + 0.5) * step
    edges = origin + offsets
    if is_uneven_grid:
        inner = compute_edges_between(values)
        edges = np.concatenate([edges[edges < inner[0]], inner, edges[edges > inner[-1]]])
    return edges, step


def get_quartiles(sorted_heights: Floats) -> list[float]:
    """Return the three of `sorted_heights` that are nearest to its quartiles."""
    return [float(sorted_heights[len(sorted_heights) * index // 4]) for index in (1, 2, 3)]


def compute_edges_between(values: Floats) -> Floats:
    """Return the edges of one bin for each of two or more sorted `values`."""
    inner = (values[:-1] + values[1:]) / 2
    return np.concatenate([[2 * values[0] - inner[0]], inner, [2 * values[-1] - inner[-1]]])


def find_grid_step(values: Floats) -> float:
    """Return the step of a uniform grid that holds the sorted `values`, or 0 if there is none."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * np.abs(values).max()]  # 0.1 + 0.2 and 0.3 are one value
    if not len(gaps):
        return 0.0
    # The values may have been printed with few digits, so only short gaps give exact step counts.
    gaps = gaps[gaps < 10.5 * gaps.min()]
    step_counts = np.round(gaps / gaps.min())
    step = float(gaps.sum() / step_counts.sum())
    is_grid = np.abs(gaps / step - step_counts).max() < 0.1 and 4 * len(gaps) >= len(values) - 1
    return step if is_grid else 0.0


def _find_noisy_grid(heights: Floats) -> tuple[float, float] | None:
    """Return the step and a central value of a grid around which the sorted `heights` cluster.

    Interpolation between two noisy samples gives such clusters. They cause a peak in the
    spectrum of the heights' histogram, at the frequency 1 / step.
    """
    tail_count = len(heights) // 50
    central = heights[tail_count : len(heights) - tail_count]
    count, span = len(central), float(central[-1] - central[0])
    if count <= _MIN_PEAK_POWER or not span:
        return None
    window = 4 * span  # Zero padding resolves the peak's frequency.
    cells = ((central - central[0]) / window * _SPECTRUM_LENGTH).astype(np.intp)
    spectrum = abs(np.fft.rfft(np.bincount(cells), _SPECTRUM_LENGTH))[: _SPECTRUM_LENGTH // 4]
    is_peak = (spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] >= spectrum[2:])
    amplitudes = np.append(0.0, spectrum[1:-1] * is_peak) / count
    # Harmonics can be as high as the fundamental, so take the first of the highest peaks.
    peak_index = int(np.argmax(amplitudes >= 0.8 * amplitudes.max()))
    step = window / max(peak_index, 1)
    # The curve's own shape has spectral peaks too, of an amplitude under 2 * step / span.
    min_amplitude = max(
        math.sqrt(_MIN_PEAK_POWER / count), min(2 * step / span, _COARSE_GRID_AMPLITUDE)
    )
    if amplitudes[peak_index] < min_amplitude:
        return None

    median = float(central[count // 2])
    phase = np.angle(np.exp(2j * np.pi * (central - median) / step).sum())
    grid_indices = np.round((central - median) / step - phase / (2 * np.pi))
    occupied, cluster_counts = np.unique(grid_indices, return_counts=True)
    # Two clusters are a curve with two steps. A grid needs three adjacent ones.
    if not (occupied[2:] - occupied[:-2] == 2).any():
        return None
    step, origin = np.polyfit(grid_indices, central, 1).tolist()
    # A few equally spaced peaks of the junction itself each have a long lower tail.
    lower, middle, upper = np.quantile(central - step * grid_indices, [0.1, 0.5, 0.9])
    max_asymmetry = max(_MAX_CLUSTER_ASYMMETRY, 2 / math.sqrt(count))
    is_skewed = 2 * middle - lower - upper > max_asymmetry * (upper - lower)
    lacks_tail = cluster_counts[0] > _MAX_LOWEST_CLUSTER_RATIO * cluster_counts.max()
    are_peaks = (is_skewed or lacks_tail) and len(occupied) <= _MAX_PEAK_COUNT
    return None if are_peaks else (step, origin)
