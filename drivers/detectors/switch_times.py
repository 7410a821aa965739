"""The public `switch_times`: validates recorded traces, and returns the time of each switch."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjswitch.design.traces.switch_detection import (
    DEFAULT_CONFIRM_SAMPLES,
    DEFECT_DESCRIPTIONS,
    TraceDefect,
    find_switches,
    fit_ramp_origins,
    get_sample_limits,
)
from jjswitch.drivers.errors import BurstLostError


class InvalidTracesError(BurstLostError, ValueError):
    """Some traces are invalid. A run drops the whole burst: dropping shots would bias the curve."""


def switch_times(
    traces: ArrayLike,
    interval: float,
    threshold: float,
    *,
    bias: ArrayLike | None = None,
    limits: tuple[float, float] | None = None,
    confirm: int = DEFAULT_CONFIRM_SAMPLES,
    bad: float | None = None,
) -> NDArray[np.float64]:
    """Return the seconds from each trace's first sample to its switch, or NaN if it has none.

    Args:
        traces: The junction's voltage, with a row for each shot.
        interval: The seconds between samples.
        threshold: About half of the signal, in the traces' unit. Negative for a negative signal.
        bias: The ramps, recorded beside the traces, in any unit. Times then count from where each
            ramp's line leaves zero, so a time multiplied by the rate is a height. Subtract the
            digitizer's offset first.
        limits: The lowest and the highest reading of the digitizer. A trace that reaches one is
            clipped. Defaults to the dtype's range for integer traces; pass it for other traces.
        confirm: The number of consecutive samples that must be past the threshold. Increase it for
            noisy traces.
        bad: The time returned for a shot that begins in the voltage state, is clipped or has NaN.

    Raises:
        ValueError: For such a shot, unless `bad` is given. In a counter's `times()` this drops the
            burst, which is then fired again.
    """
    if not _convert_to_number(interval) > 0:
        raise ValueError(f"interval must be a positive number of seconds, not {interval!r}")
    if not abs(_convert_to_number(threshold)) > 0:
        raise ValueError(
            f"threshold must be a number, above 0 for a positive signal or below 0 for a negative "
            f"one, not {threshold!r}"
        )
    if not (_convert_to_number(confirm) >= 1 and confirm == int(confirm)):
        raise ValueError(f"confirm must be a whole number of samples from 1 up, not {confirm!r}")
    rows = _convert_to_rows("traces", traces)
    limits = get_sample_limits(rows) if limits is None else limits
    if not (np.shape(limits) == (2,) and limits[0] < threshold < limits[1]):
        raise ValueError(
            f"threshold ({threshold:g}) must lie between the lowest and the highest reading, but "
            f"those limits are {limits}"
        )
    positions, defects = find_switches(rows, threshold, limits, int(confirm))
    if bias is not None:
        ramps = _convert_to_rows("bias", bias)
        if ramps.shape != rows.shape:
            raise ValueError(f"bias has the shape {ramps.shape}, but traces {rows.shape}")
        ramp_origins = fit_ramp_origins(ramps, get_sample_limits(ramps))
        defects[np.isnan(ramp_origins) & (defects == TraceDefect.NONE)] = TraceDefect.NO_RAMP
        positions -= ramp_origins
    if bad is None:
        raise_if_defective(defects)
        return positions * interval
    return np.where(defects == TraceDefect.NONE, positions * interval, bad)


def raise_if_defective(defects: NDArray[np.int8]) -> None:
    """Raise InvalidTracesError, with the count of each `TraceDefect`, if any trace has one."""
    problems = [
        f"{len(rows)} of {len(defects)} traces {description}, the first in row {rows[0]}"
        for defect, description in DEFECT_DESCRIPTIONS.items()
        if len(rows := np.flatnonzero(defects == defect))
    ]
    if problems:
        raise InvalidTracesError("; ".join(problems))


def _convert_to_number(value: object) -> float:
    """Return `value` if it is one finite number, or else NaN, which fails every comparison."""
    number = np.asarray(value)
    is_finite_scalar = number.ndim == 0 and number.dtype.kind in "iuf" and np.isfinite(number)
    return float(number) if is_finite_scalar else math.nan


def _convert_to_rows(name: str, traces: ArrayLike) -> NDArray[Any]:
    """Return `traces` as a 2-D array. `name` is the parameter's name in error messages."""
    if np.ma.isMaskedArray(traces):
        traces = np.ma.filled(np.ma.asarray(traces, dtype=float), np.nan)
    try:
        rows = np.asarray(traces)
    except ValueError:
        raise InvalidTracesError(f"the rows of {name} differ in length: one is cut short") from None
    if rows.ndim != 2 or rows.shape[1] < 3 or rows.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be real numbers, with a row of at least 3 samples for each shot, but "
            f"have the shape {rows.shape} and the type {rows.dtype}"
        )
    return rows
