"""Measures movement of the curve within a few ramps: mains pickup, 1/f noise, telegraph noise.

The *variogram* at lag k is half the mean squared difference of heights that are k ramps apart. On a
steady curve it is constant, and equals the curve's own variance. A periodic movement (a *line*) of
variance v adds v (1 - cos(2 pi f k)), and random movement adds a term that rises with k. The fitted
value at lag 0 is the variance of the curve at one moment. Movement that is uncorrelated from one
ramp to the next cannot be told from the curve's own variance, and so counts as width.

Only the order of the ramps is used, so a run and a list of its heights give the same result.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.model.links import Floats

from .blocks import GROUP_SIZE

# These constants affect results. Check a change with the `noise` cells of the benchmark `coverage`.
_LAGS = np.arange(1, 33)
_MIN_SWITCH_COUNT = 2 * len(_LAGS)
# The p-values that one shape of random movement, and one frequency, need. Over all shapes or all
# frequencies, each test has a false-positive rate of about 0.2 %.
_DECAY_P_VALUE, _LINE_P_VALUE = 5e-4, 1e-5
_MAX_LINE_COUNT = 3
# In cycles per ramp. A slower line cannot be told from random movement within `_LAGS`.
_FREQUENCIES = np.arange(32, 1025) / 2048
_LINE_SHAPES = np.cos(math.tau * np.outer(_FREQUENCIES, _LAGS))
# The correlations of random movement: exponentials with times in ramps, 1/f noise, and a drift.
_DECAY_SHAPES = np.vstack(
    [
        np.exp(-_LAGS / np.array([1, 2, 3, 4, 6, 8, 16, 32, 256])[:, None]),
        1 - np.log1p(_LAGS) / 10,
        1 - (_LAGS / 256) ** 2,
    ]
)
# These span the correlations of all random movement closely.
_DECAY_BASIS = np.exp(-_LAGS / np.array([1.5, 4, 12, np.inf])[:, None])
# The logarithm of the prior odds of a constant variogram against each of `_DECAY_SHAPES`.
_CONSTANT_LOG_ODDS = 3.0
# The relative error of the extrapolation from lag 1 to lag 0, which assumes one of `_DECAY_SHAPES`.
_EXTRAPOLATION_RELATIVE_ERROR = 0.7
# Heights further from the median than this many quartile ranges are outliers.
_MAX_DISTANCE = 5.0
_MAINS_FREQUENCIES, _MAINS_HARMONICS = (50.0, 60.0), (1, 2, 3)
_FREQUENCY_TOLERANCE = 0.008  # In cycles per ramp.


class Line(NamedTuple):
    """A periodic movement of the curve."""

    frequency: float
    """In cycles per ramp, aliased to at most 0.5."""
    amplitude: float


class FastNoise(NamedTuple):
    """The movement within a group of GROUP_SIZE consecutive ramps, in the unit of the heights."""

    is_random: bool = False
    """Whether there is significant movement besides the `lines`."""
    lines: tuple[Line, ...] = ()
    variance: float = 0.0
    variance_error: float = 0.0


class _VariogramFit(NamedTuple):
    log_weight: float
    curve_variance: float
    """The value at lag 0."""
    squared_error: float
    line_variances: Floats


def measure_fast_noise(sequence: Floats | None, *, has_wander: bool) -> FastNoise:
    """Analyse a `sequence` of heights in time order, with NaN for each ramp without a switch.

    Unless it is significant, the movement is measured only if the curve `has_wander`.
    """
    if sequence is None or np.isfinite(sequence).sum() < _MIN_SWITCH_COUNT:
        return FastNoise()
    frequencies, is_random = _detect_correlations(sequence)
    if not (frequencies or is_random or has_wander):
        return FastNoise()
    lower, median, upper = np.nanquantile(sequence, [0.25, 0.5, 0.75])
    is_used = abs(sequence - median) <= _MAX_DISTANCE * (upper - lower)
    heights = np.where(is_used, sequence - median, 0.0)
    variogram, errors = _compute_variogram(heights, is_used.astype(float))
    if not errors.all():
        return FastNoise()
    line_columns = [column for value in frequencies for column in _build_line_columns(value)]
    fits = [_fit_variogram(variogram, errors, line_columns)]
    if is_random or has_wander:
        fits += [_fit_variogram(variogram, errors, line_columns, decay) for decay in _DECAY_SHAPES]
    log_weights, variances, squared_errors, line_variances = map(np.array, zip(*fits, strict=True))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    variance = float(weights @ variances)
    amplitudes = np.sqrt(2 * np.maximum(weights @ line_variances, 0)).tolist()
    return FastNoise(
        is_random,
        tuple(map(Line, frequencies, amplitudes)),
        _compute_group_variance(heights[is_used]) - variance,
        math.sqrt(weights @ (squared_errors + (variances - variance) ** 2)),
    )


def identify_mains(lines: Sequence[Line], period: float) -> tuple[float, float]:
    """Return the amplitude of the strongest of `lines`, and the mains frequency that it aliases.

    The frequency is in Hz. It is 0 if none matches, or if `period` is 0 because it is unknown.
    """
    if not lines:
        return 0.0, 0.0
    line = max(lines, key=lambda line: line.amplitude)
    for harmonic in _MAINS_HARMONICS:
        mismatch, frequency = min(
            (
                abs(abs(math.remainder(harmonic * mains * period, 1)) - line.frequency),
                harmonic * mains,
            )
            for mains in _MAINS_FREQUENCIES
        )
        if mismatch < _FREQUENCY_TOLERANCE:
            return line.amplitude, frequency
    return line.amplitude, 0.0


def _sum_lagged_products(first: Floats, second: Floats) -> Floats:
    """Return the sum over i of first[i] * second[i + k], for each k in `_LAGS`."""
    return np.correlate(np.append(second[1:], np.zeros(len(_LAGS))), first)


def _detect_correlations(sequence: Floats) -> tuple[list[float], bool]:
    """Return the frequencies of the significant lines, and whether random movement is significant.

    The correlations are those of ranks, so the tests hold for any distribution of the heights.
    """
    is_switched = np.isfinite(sequence)
    _, indices, counts = np.unique(sequence[is_switched], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(sequence))
    ranks[is_switched] = (np.cumsum(counts) - counts / 2)[indices] - len(indices) / 2
    errors = np.sqrt(_sum_lagged_products(ranks**2, ranks**2))
    if not errors.all():
        return [], False
    scores = _sum_lagged_products(ranks, ranks) / errors

    frequencies: list[float] = []
    lines = np.zeros((0, len(_LAGS)))
    min_line_score = _compute_min_scores(_LINE_SHAPES[:1], _LINE_P_VALUE, len(indices))
    while len(frequencies) < _MAX_LINE_COUNT:
        if (_compute_shape_scores(scores, _LINE_SHAPES, lines) < min_line_score).all():
            break
        # Random movement must not explain the line. Its spectrum also scales the scores' noise.
        known_shapes = np.vstack([lines, _DECAY_BASIS])
        line_scores = _compute_shape_scores(scores, _LINE_SHAPES, known_shapes)
        index = int(line_scores.argmax())
        new_lines = np.vstack([lines, _LINE_SHAPES[index], _LINE_SHAPES[index] * _LAGS])
        coefficients = scores @ np.linalg.pinv(np.vstack([_DECAY_BASIS, new_lines]))
        correlations = coefficients[: len(_DECAY_BASIS)] @ _DECAY_BASIS / math.sqrt(len(indices))
        tapered_line = _LINE_SHAPES[index] * (1 - _LAGS / len(_LAGS))
        if line_scores[index] < min_line_score * (1 + 2 * max(tapered_line @ correlations, 0)):
            break
        frequencies.append(float(_FREQUENCIES[index]))
        lines = new_lines
    decay_scores = _compute_shape_scores(scores, _DECAY_SHAPES, lines)
    min_decay_scores = _compute_min_scores(_DECAY_SHAPES, _DECAY_P_VALUE, len(indices))
    return frequencies, bool((decay_scores > min_decay_scores).any())


def _compute_min_scores(shapes: Floats, p_value: float, switch_count: int) -> Floats:
    """Return the score of each of `shapes` that a steady curve exceeds with `p_value`.

    A score is a smoothed periodogram, and so has a standardised chi-square distribution.
    """
    degrees_of_freedom = switch_count / (2 * np.sum(shapes**2, axis=1))
    chi_squares = scipy.special.chdtri(degrees_of_freedom, p_value)
    min_scores: Floats = (chi_squares - degrees_of_freedom) / np.sqrt(2 * degrees_of_freedom)
    return min_scores


def _remove_shapes(values: Floats, shapes: Floats) -> Floats:
    """Return the residuals of the least-squares fit of the rows of `shapes` to `values`."""
    return values - values @ np.linalg.pinv(shapes) @ shapes if len(shapes) else values


def _compute_shape_scores(scores: Floats, shapes: Floats, known_shapes: Floats) -> Floats:
    """Return the score, in standard errors, of each of `shapes`, fitted with `known_shapes`."""
    residual_shapes = _remove_shapes(shapes, known_shapes)
    shape_scores: Floats = (
        residual_shapes @ scores / np.maximum(np.linalg.norm(residual_shapes, axis=1), 1e-6)
    )
    return shape_scores


def _compute_group_variance(heights: Floats) -> float:
    """Return the pooled variance within the groups of GROUP_SIZE consecutive `heights`."""
    group_indices = np.arange(len(heights)) // GROUP_SIZE
    means = np.bincount(group_indices, heights) / np.bincount(group_indices)
    return float(np.sum((heights - means[group_indices]) ** 2)) / (len(heights) - len(means))


def _compute_variogram(heights: Floats, mask: Floats) -> tuple[Floats, Floats]:
    """Return the variogram at `_LAGS`, and the part of its error that is independent of the lag.

    Where a ramp is not used, `heights` and `mask` are 0. Elsewhere `mask` is 1.
    """
    pair_counts = np.maximum(_sum_lagged_products(mask, mask), 1)
    squares = _sum_lagged_products(heights**2, mask) + _sum_lagged_products(mask, heights**2)
    variogram = (squares / 2 - _sum_lagged_products(heights, heights)) / pair_counts
    return variogram, np.maximum(variogram.mean(), 0) / np.sqrt(pair_counts)


def _build_line_columns(frequency: float) -> tuple[Floats, Floats]:
    """Return a line's variogram, and a term for its loss of phase in the pauses between bursts."""
    cosine = np.cos(math.tau * frequency * _LAGS)
    return 1 - cosine, cosine * _LAGS / len(_LAGS)


def _fit_variogram(
    variogram: Floats, errors: Floats, line_columns: list[Floats], decay: Floats | None = None
) -> _VariogramFit:
    """Fit a constant, the lines, and random movement with the correlations `decay`, if any."""
    decay_columns = [] if decay is None else [1 - decay]
    columns = np.array([np.ones(len(_LAGS)), *line_columns, *decay_columns])
    inverse = np.linalg.pinv((columns / errors).T)
    coefficients = inverse @ (variogram / errors)
    log_weight = -float(np.sum(((variogram - coefficients @ columns) / errors) ** 2)) / 2
    extrapolation = 0.0
    if decay is not None:
        log_weight -= _CONSTANT_LOG_ODDS if coefficients[-1] > 0 else math.inf
        extrapolation = coefficients[-1] * (1 - decay[0])
    # The error is that of the mean rise over the pairs of ramps in a group.
    pair_counts = np.maximum(GROUP_SIZE - _LAGS, 0)
    gradient = np.append(0.0, columns[1:] @ pair_counts / pair_counts.sum())
    return _VariogramFit(
        log_weight,
        float(coefficients[0]),
        float(np.sum((gradient @ inverse) ** 2))
        + (_EXTRAPOLATION_RELATIVE_ERROR * extrapolation) ** 2,
        coefficients[1 : 1 + len(line_columns) : 2],
    )
