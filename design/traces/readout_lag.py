"""Estimates the readout's lag from the rising edges of recorded switches.

A switch takes picoseconds, so the edge after it is the readout's step response. The falling edge
is not used: it also follows the junction's I-V curve as the bias falls.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_MAX_EDGE_COUNT, _MAX_FITTED_SAMPLES = 1000, 100
# The time constant is found by a search over a geometric grid between these limits.
_MIN_TIME_CONSTANT = 1e-3  # in samples
_MAX_TIME_CONSTANT = 20  # as a multiple of the fitted window's length
_GRID_SIZE = 1000
# The lag's bias is this times the time constant and (noise / (signal - threshold))². It was found
# for noise that passes the readout's filter, and tests/design/test_readout_lag.py checks it.
_NOISE_BIAS_FACTOR = 2.0
_MIN_SAMPLES_AFTER_CROSSING = 2
_MIN_LEADING_EXCESS = -0.8  # The fit starts here, between the baseline (-1) and the threshold (0).


class ReadoutResponse(NamedTuple):
    """The readout's step response. `lag` and `time_constant` are in samples."""

    lag: float = 0.0
    """The mean time from a switch to its interpolated threshold crossing."""
    time_constant: float = 0.0
    final_excess: float = math.inf
    """The settled signal's distance past the threshold, over the threshold's from the baseline."""

    def compute_lag_error(self, relative_noise: float) -> float:
        """Return the lag's systematic error in samples, which no number of edges reduces.

        `relative_noise` is the rms noise over the threshold's distance from the baseline. Noise
        delays the crossings of an edge that flattens, and steepens their aligned mean.
        """
        return _NOISE_BIAS_FACTOR * self.time_constant * (relative_noise / self.final_excess) ** 2


def fit_readout_response(
    traces: NDArray[Any],
    positions: NDArray[np.float64],
    threshold: float,
    baseline: float,
    window_size: int,
    stop_positions: NDArray[np.float64],
) -> ReadoutResponse:
    """Fit a one-pole step response to the mean of `window_size` samples after each crossing.

    `positions` holds each row's threshold crossing in samples, or NaN for a row to exclude. A row's
    samples from its entry in `stop_positions` on are not used, since its voltage may be falling.
    """
    first_indices = np.floor(positions) + 1
    rows = np.flatnonzero(first_indices + window_size <= traces.shape[1])[:_MAX_EDGE_COUNT]
    if not len(rows) or (threshold - baseline) * threshold <= 0:
        return ReadoutResponse()
    indices = first_indices[rows].astype(int)
    interpolation_bias = float(np.mean(positions[rows] - indices)) + 0.5

    stop_offsets = np.maximum(stop_positions[rows] - indices, _MIN_SAMPLES_AFTER_CROSSING)
    window_size = min(window_size, int(stop_offsets.max()))

    def compute_excess(offsets: NDArray[np.intp]) -> NDArray[np.float64]:
        volts = traces[rows[:, None], indices[:, None] + offsets]
        edge = volts.mean(axis=0, dtype=float, where=offsets < stop_offsets[:, None])
        return np.asarray((edge - threshold) / (threshold - baseline))

    def fit_from_offset(first_offset: int) -> ReadoutResponse:
        stride = max((window_size - first_offset) // _MAX_FITTED_SAMPLES, 1)
        offsets = np.arange(first_offset, window_size, stride)
        return _fit_edge(offsets, compute_excess(offsets))

    # A slow edge also has samples before the crossing, which shorten the extrapolation. The
    # earliest one above `_MIN_LEADING_EXCESS` is left out, as it may precede some rows' switches.
    is_on_edge = compute_excess(-np.arange(1, indices.min() + 1)) > _MIN_LEADING_EXCESS
    leading_count = max(int(np.cumprod(is_on_edge).sum()) - 1, 0)
    response = fit_from_offset(-leading_count)
    return response._replace(lag=response.lag + interpolation_bias)


def _fit_edge(offsets: NDArray[np.intp], excess: NDArray[np.float64]) -> ReadoutResponse:
    """Fit the mean edge. `excess` is -1 at the baseline, and 0 at the threshold."""
    min_time_constant = max(_MIN_TIME_CONSTANT, -offsets[0] / 5)
    max_time_constant = _MAX_TIME_CONSTANT * (offsets[-1] + 1 - offsets[0])
    time_constants = np.geomspace(min_time_constant, max_time_constant, _GRID_SIZE)[:, None]
    # Offset 0 follows the true crossing by 0 to 1 samples, so the model averages over that.
    decays = np.exp(-offsets / time_constants) * time_constants * -np.expm1(-1 / time_constants)
    models = 1 - decays
    projections, norms = models @ excess, (models**2).sum(axis=1)
    best_index = int(np.argmax(projections / np.sqrt(norms)))
    final_excess = projections[best_index] / norms[best_index]
    if final_excess <= 0:
        return ReadoutResponse()
    time_constant = float(time_constants[best_index, 0])
    lag = time_constant * float(np.log1p(1 / final_excess))
    return ReadoutResponse(lag, time_constant, float(final_excess))
