"""Finds the switch in each recorded trace of the junction's voltage.

A junction latches, so a switch is the start of a sequence of samples past the threshold. Each
sample scores +1 if it is past the threshold and -1 if not, and the contiguous segment with the
highest total score is the voltage state. This is the maximum-likelihood step when noise flips
samples at random, so a single outlier does not move it.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

DEFAULT_CONFIRM_SAMPLES = 3
"""The default number of consecutive samples past the threshold that count as a switch.

A higher value misses more of the switches that occur near the end of a shot.
"""
# A switch must follow this many samples. A single one could be noise in the voltage state.
_MIN_SAMPLES_BEFORE_SWITCH = 2
_CHUNK_SAMPLES = 2**21  # The number of samples processed at once, which bounds the memory use.
_CACHE_SAMPLES = 2**17  # The number of samples that stay in the CPU cache between two passes.
# The window of samples around a run past the threshold that usually suffices to locate the step.
_WINDOW_SAMPLES_BEFORE, _WINDOW_SAMPLES_AFTER = 24, 16
_OVERLOAD_VALUE = 1e30  # Instruments report an out-of-range sample as 9.9E37.
# A bias trace is rejected if its rise differs from the median rise by this fraction of the top.
_MAX_RISE_DEVIATION = 0.05
# The limit on the deviation from a line in the middle of the rise, as a fraction of the top. At
# this limit, the whole ramp deviates by 2 %.
_MAX_NONLINEARITY = 0.005


class TraceDefect(IntEnum):
    """The reason why a trace does not show whether the junction switched."""

    NONE = 0
    BEGINS_SWITCHED = 1
    CLIPPED = 2
    CUT_SHORT = 3
    NO_RAMP = 4


DEFECT_DESCRIPTIONS = {
    TraceDefect.BEGINS_SWITCHED: "begin in the voltage state",
    TraceDefect.CLIPPED: "are clipped",
    TraceDefect.CUT_SHORT: "are cut short (NaN)",
    TraceDefect.NO_RAMP: "have no straight ramp in their bias",
}


class Switches(NamedTuple):
    positions: NDArray[np.float64]
    """Each switch's fractional sample index. NaN if the trace has no switch, or has a defect."""
    defects: NDArray[np.int8]
    """A `TraceDefect` for each trace."""


def find_switches(
    traces: ArrayLike,
    threshold: float,
    limits: tuple[float, float] = (-_OVERLOAD_VALUE, _OVERLOAD_VALUE),
    confirm: int = DEFAULT_CONFIRM_SAMPLES,
) -> Switches:
    """Return the switch position and the defect of each row of `traces`.

    A sample that reaches one of the `limits` is clipped. `confirm` is the number of consecutive
    samples past `threshold` that count as a switch.
    """
    rows = np.asarray(traces)
    switches = Switches(np.full(len(rows), np.nan), np.zeros(len(rows), np.int8))
    compare = np.greater if threshold > 0 else np.less
    for chunk_slice in _split_into_chunks(rows):
        positions, defects = switches.positions[chunk_slice], switches.defects[chunk_slice]
        chunk = rows[chunk_slice]
        is_past = np.empty(chunk.shape, bool)
        for cache_slice in _split_into_chunks(chunk, _CACHE_SAMPLES):
            compare(chunk[cache_slice], threshold, out=is_past[cache_slice])
            _mark_invalid_rows(defects[cache_slice], chunk[cache_slice], limits)
        switched_rows, step_indices = _find_steps(is_past, confirm)
        begins_switched = np.asarray(is_past[:, : max(confirm, 2)].all(axis=1))
        begins_switched[switched_rows[step_indices < _MIN_SAMPLES_BEFORE_SWITCH]] = True
        defects[begins_switched & (defects == TraceDefect.NONE)] = TraceDefect.BEGINS_SWITCHED
        is_valid = defects[switched_rows] == TraceDefect.NONE
        switched_rows, step_indices = switched_rows[is_valid], step_indices[is_valid]
        value_before, value_after = (
            chunk[switched_rows, indices].astype(float)
            for indices in (step_indices - 1, step_indices)
        )
        positions[switched_rows] = step_indices - (value_after - threshold) / (
            value_after - value_before
        )
    return switches


def fit_ramp_origins(rows: NDArray[Any], limits: tuple[float, float]) -> NDArray[np.float64]:
    """Return the sample position at which each ramp's fitted line crosses zero.

    The position is NaN for a row that is not a linear ramp. All `rows` are fitted with one slope,
    so the scale of the bias cancels and its noise is averaged.
    """
    defects, column_sums = np.zeros(len(rows), np.int8), np.zeros(rows.shape[1])
    for chunk_slice in _split_into_chunks(rows):
        _mark_invalid_rows(defects[chunk_slice], rows[chunk_slice], limits)
        column_sums += rows[chunk_slice][defects[chunk_slice] == TraceDefect.NONE].sum(
            axis=0, dtype=float
        )
    origins, is_usable = np.full(len(rows), np.nan), defects == TraceDefect.NONE
    peak_index = int(np.abs(column_sums).argmax())
    # Exclude the ramp's initial step, and its corners, which filters and jitter smooth.
    levels = column_sums * np.sign(column_sums[peak_index])
    start_index = int(np.argmax(levels > 0.1 * levels[peak_index]))
    step_level = levels[start_index + (peak_index - start_index) // 10]
    start_index = int(np.argmax(levels > step_level + 0.1 * (levels[peak_index] - step_level)))
    half_size, middle_index = int(0.4 * (peak_index - start_index)), (start_index + peak_index) // 2
    if half_size < 2 or _is_nonlinear(
        levels[middle_index - half_size : middle_index + half_size] / levels[peak_index]
    ):
        return origins
    with np.errstate(invalid="ignore"):  # A clipped row may hold both infinities.
        first_half_means = rows[:, middle_index - half_size : middle_index].mean(
            axis=1, dtype=float
        )
        second_half_means = rows[:, middle_index : middle_index + half_size].mean(
            axis=1, dtype=float
        )
        top = column_sums[peak_index] / is_usable.sum()
        rises = (second_half_means - first_half_means) / top
    is_usable &= np.abs(rises - np.median(rises[is_usable])) < _MAX_RISE_DEVIATION
    if is_usable.any() and (mean_rise := rises[is_usable].mean()) > 0.01:
        middle_levels = (first_half_means[is_usable] + second_half_means[is_usable]) / 2 / top
        origins[is_usable] = middle_index - 0.5 - middle_levels * half_size / mean_rise
    return origins


def _is_nonlinear(rise: NDArray[np.float64]) -> bool:
    """Return whether the middle third deviates from a line through the outer thirds' means."""
    third_size = len(rise) // 3
    first_mean, middle_mean, last_mean = rise[: 3 * third_size].reshape(3, third_size).mean(axis=1)
    noise = np.diff(rise).std() * math.sqrt(0.75 / third_size)
    return bool(abs(middle_mean - (first_mean + last_mean) / 2) > _MAX_NONLINEARITY + 5 * noise)


def _split_into_chunks(rows: NDArray[Any], max_samples: int = _CHUNK_SAMPLES) -> list[slice]:
    """Return slices of `rows` that each hold about `max_samples` samples."""
    rows_per_chunk = max(max_samples // rows.shape[1], 1)
    return [slice(start, start + rows_per_chunk) for start in range(0, len(rows), rows_per_chunk)]


def get_sample_limits(rows: NDArray[Any]) -> tuple[float, float]:
    """Return the lowest and highest sample values of the dtype, at which a trace is clipped."""
    if rows.dtype.kind not in "iu":
        return -_OVERLOAD_VALUE, _OVERLOAD_VALUE
    type_limits = np.iinfo(rows.dtype)
    return type_limits.min or -1, type_limits.max  # In an unsigned dtype, 0 may be a true 0 V.


def _mark_invalid_rows(
    defects: NDArray[np.int8], chunk: NDArray[Any], limits: tuple[float, float]
) -> None:
    """Set the entries of `defects` for the rows of `chunk` that are clipped or hold NaN."""
    low, high = limits
    if low < float(chunk.min()) and float(chunk.max()) < high:  # NaN fails this too.
        return
    row_minima, row_maxima = chunk.min(axis=1).astype(float), chunk.max(axis=1).astype(float)
    defects[(row_minima <= low) | (row_maxima >= high)] = TraceDefect.CLIPPED
    defects[np.isnan(row_minima)] = TraceDefect.CUT_SHORT


def _find_steps(
    is_past: NDArray[np.bool_], confirm: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the indices of the rows that switch, and of each row's first switched sample."""
    length = is_past.shape[1]
    run_starts = np.full(len(is_past), -1)
    # Most switches give 8 consecutive true bytes, which one 64-bit comparison finds.
    if length >= 8 >= confirm:
        run_starts = (
            _find_first_true(is_past[:, : length // 8 * 8].view(np.uint64) == 0x0101010101010101)
            * 8
        )
    remaining_rows = np.flatnonzero(run_starts < 0)
    run_starts[remaining_rows] = _find_first_runs(is_past[remaining_rows], min(confirm, length))
    rows = np.flatnonzero(run_starts >= 0)

    # Score a window around the run. Score the whole trace only where the result is ambiguous.
    window_size = min(_WINDOW_SAMPLES_BEFORE + _WINDOW_SAMPLES_AFTER, length)
    window_starts = np.clip(run_starts[rows] - _WINDOW_SAMPLES_BEFORE, 0, length - window_size)
    windows = sliding_window_view(is_past, window_size, axis=1)[rows, window_starts]
    offsets, scores = windows.argmax(axis=1), windows.sum(axis=1, dtype=np.int32)
    is_noisy = offsets + scores < window_size
    offsets[is_noisy], scores[is_noisy] = _find_best_segment(windows[is_noisy])
    step_indices, is_ambiguous = (
        window_starts + offsets,
        (scores < _WINDOW_SAMPLES_AFTER - 4) | (offsets < 4),
    )
    step_indices[is_ambiguous], _ = _find_best_segment(is_past[rows[is_ambiguous]])
    return rows, step_indices


def _find_first_runs(is_past: NDArray[np.bool_], confirm: int) -> NDArray[np.intp]:
    """Return the index of each row's first run of `confirm` true samples, or -1."""
    is_run_start, run_length = is_past, 1
    while run_length < confirm:
        shift = min(run_length, confirm - run_length)
        is_run_start, run_length = (
            is_run_start[:, :-shift] & is_run_start[:, shift:],
            run_length + shift,
        )
    first_indices = _find_first_true(is_run_start)
    # The end of the trace may truncate a run. There, two samples suffice.
    return np.where(
        (first_indices < 0) & is_past[:, -2] & is_past[:, -1], is_past.shape[1] - 2, first_indices
    )


def _find_first_true(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the index of the first true value in each row of `mask`, or -1."""
    first_indices = mask.argmax(axis=1)
    return np.where(mask[np.arange(len(mask)), first_indices], first_indices, -1)


def _find_best_segment(is_past: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
    """Return the start index and the score of each row's highest-scoring segment."""
    reverse_sums = np.zeros((len(is_past), is_past.shape[1] + 1), np.int32)
    np.cumsum(
        2 * is_past[:, ::-1].view(np.int8) - 1, axis=1, dtype=np.int32, out=reverse_sums[:, 1:]
    )
    scores = reverse_sums - np.minimum.accumulate(reverse_sums, axis=1)
    return is_past.shape[1] - scores.argmax(axis=1), scores.max(axis=1)
