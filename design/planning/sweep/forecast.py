"""Predicts the next curve of a sweep or map from the earlier ones.

The model is a Gaussian process with up to two jumps, averaged over a grid of hypotheses: amplitudes
and length scales. A prediction is used only to choose heights, so a poor one costs time but no
accuracy.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations
from statistics import fmean
from typing import NamedTuple, TypeAlias

import numpy as np

from jjswitch.design.model.links import Floats

_CoordinateKey: TypeAlias = frozenset[tuple[str, float]]

# These affect only the run time. Check changes with `python -m benchmarks sweeps`.
# The numbers of recent points from which the midpoint and the width are predicted.
_MIDPOINT_HISTORY_POINTS, _WIDTH_HISTORY_POINTS = 7, 4
# The hypotheses. Amplitudes are in curve widths. Length scales are fractions of the coordinate
# range that the recent points span.
_AMPLITUDES = np.array([0.5, 4.0, 30.0])
_LENGTH_SCALES = np.array([0.2, 0.45, 1.0, 2.2, 5.0])
# Each midpoint's standard error, and its random walk from one point to the next.
_NOISE_WIDTHS, _RANDOM_WALK_WIDTHS = 0.03, 0.02
_MIN_JUMP_WIDTHS, _JUMP_ODDS = 4.0, 0.01
# This amplitude leaves the mean unconstrained, but keeps the matrices well conditioned.
_MAX_AMPLITUDE_WIDTHS = 300.0


class _MeasuredPoint(NamedTuple):
    at: Mapping[str, float]
    midpoint: float
    width: float
    number: int


class Forecast:
    """Predicts a curve at a value, or at coordinates given by name.

    It extrapolates the last few points on the same line as the new one. In a map it extrapolates
    their difference from the neighbouring row, which already contains any cusps and dips.
    """

    def __init__(self) -> None:
        self._recent_points: deque[_MeasuredPoint] = deque(maxlen=_MIDPOINT_HISTORY_POINTS)
        self._points_by_coordinates: dict[_CoordinateKey, _MeasuredPoint] = {}
        self._lines: dict[tuple[str, _CoordinateKey], deque[_MeasuredPoint]] = {}

    def add(self, value: float | Mapping[str, float], midpoint: float, width: float) -> None:
        """Record the `midpoint` and `width` that were measured at `value`."""
        coordinates = _to_coordinates(value)
        if not (math.isfinite(sum(coordinates.values()) + midpoint) and 0 < width < math.inf):
            raise ValueError(
                "value and midpoint must be finite, and width positive and finite; "
                f"got value={value}, midpoint={midpoint}, width={width}"
            )
        point = _MeasuredPoint(
            coordinates,
            midpoint,
            width,
            self._recent_points[-1].number + 1 if self._recent_points else 0,
        )
        self._recent_points.append(point)
        self._points_by_coordinates[_build_coordinate_key(coordinates)] = point
        for axis in coordinates:
            self._lines.setdefault(
                _build_line_key(coordinates, axis), deque(maxlen=_MIDPOINT_HISTORY_POINTS)
            ).append(point)

    def predict(self, value: float | Mapping[str, float]) -> tuple[float, float] | None:
        """Return the (midpoint, width) predicted at `value`, or None before the first point."""
        if not self._recent_points:
            return None
        coordinates = _to_coordinates(value)
        lines = {
            axis: line
            for axis in coordinates
            if (line := self._lines.get(_build_line_key(coordinates, axis)))
        }
        sweep_axis = max(lines, key=lambda axis: lines[axis][-1].number, default="")
        row = list(lines.pop(sweep_axis, self._recent_points))
        width = fmean(point.width for point in row[-_WIDTH_HISTORY_POINTS:])
        for axis, column in lines.items():
            neighbour = min(
                reversed(column), key=lambda point: abs(point.at[axis] - coordinates[axis])
            )
            if differences := self._subtract_row(row, axis, neighbour.at[axis]):
                return neighbour.midpoint + _extrapolate_midpoint(
                    differences, coordinates, width
                ), width
        return _extrapolate_midpoint(row, coordinates, width), width

    def _subtract_row(
        self, row: Sequence[_MeasuredPoint], axis: str, value: float
    ) -> list[_MeasuredPoint]:
        """Return `row` with the midpoints of the row at `axis` = `value` subtracted."""
        pairs = (
            (
                point,
                self._points_by_coordinates.get(_build_coordinate_key({**point.at, axis: value})),
            )
            for point in row
        )
        return [
            point._replace(midpoint=point.midpoint - other.midpoint)
            for point, other in pairs
            if other and other is not point
        ]


def _to_coordinates(value: float | Mapping[str, float]) -> dict[str, float]:
    return dict(value) if isinstance(value, Mapping) else {"value": value}


def _build_coordinate_key(coordinates: Mapping[str, float]) -> _CoordinateKey:
    # Rounded, so that a row is recognised when its values were summed in another order.
    return frozenset((name, float(f"{value:.10g}")) for name, value in coordinates.items())


def _build_line_key(coordinates: Mapping[str, float], axis: str) -> tuple[str, _CoordinateKey]:
    """Return the key shared by all points that differ only along `axis`."""
    return axis, _build_coordinate_key(
        {name: value for name, value in coordinates.items() if name != axis}
    )


def _extrapolate_midpoint(
    points: Sequence[_MeasuredPoint], coordinates: Mapping[str, float], width: float
) -> float:
    """Predict the midpoint by Gaussian-process regression, averaged over the hypotheses."""
    last_midpoint = points[-1].midpoint
    observed = np.array([(point.midpoint - last_midpoint) / width for point in points])
    covariances, odds = _build_hypotheses(
        _compute_distances(points, coordinates), abs(np.diff(observed, append=0.0))
    )
    observed_covariance, cross_covariance = covariances[:, :-1, :-1], covariances[:, -1, :-1]
    coefficients = np.linalg.solve(observed_covariance, observed[None, :, None])[..., 0]
    log_posterior = (
        np.log(odds) - (coefficients @ observed + np.linalg.slogdet(observed_covariance)[1]) / 2
    )
    weights = np.exp(log_posterior - log_posterior.max())
    shift = np.average((coefficients * cross_covariance).sum(1), weights=weights)
    return float(last_midpoint + shift * width)


def _compute_distances(
    points: Sequence[_MeasuredPoint], coordinates: Mapping[str, float]
) -> Floats:
    """Return the normalised distances among `points` and the new point, for each axis that varies.

    The midpoint may depend on any one of these axes; a thermometer reading can be a coordinate too.
    """
    matrices = []
    for name, value in coordinates.items():
        offsets = np.array([*(point.at.get(name, value) for point in points), value]) - value
        if span := np.ptp(offsets):
            matrices.append(np.subtract.outer(offsets, offsets) / span)
    return np.array(matrices) if matrices else np.zeros((1, len(points) + 1, len(points) + 1))


def _build_hypotheses(distances: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Return the covariance matrix of the midpoints, and the prior odds, of every hypothesis."""
    # Scale the hypotheses up if the observed steps are large compared with the width.
    amplitudes = _AMPLITUDES * np.clip(np.median(steps), 1, _MAX_AMPLITUDE_WIDTHS)
    jump = np.clip(steps.max(), _MIN_JUMP_WIDTHS, _MAX_AMPLITUDE_WIDTHS)
    scaled = np.multiply.outer(1 / _LENGTH_SCALES, distances)
    smooth = np.multiply.outer(amplitudes**2, np.exp(-(scaled**2) / 2))
    common_covariance, jump_covariances, odds = _build_order_covariances(distances.shape[-1])
    covariances = smooth.reshape(-1, 1, *common_covariance.shape) + (
        common_covariance + jump**2 * jump_covariances
    )
    return covariances.reshape(-1, *common_covariance.shape), np.tile(odds, len(covariances))


@cache
def _build_order_covariances(count: int) -> tuple[Floats, Floats, Floats]:
    """Return the terms that depend only on the order of `count` points.

    These are the covariance common to all hypotheses, the covariance of each pattern of unit jumps,
    and the prior odds of each pattern.
    """
    order = np.arange(count)
    earlier_index = np.minimum.outer(order, order)
    common_covariance = (
        _MAX_AMPLITUDE_WIDTHS**2
        + _RANDOM_WALK_WIDTHS**2 * earlier_index
        + _NOISE_WIDTHS**2 * np.eye(count)
    )
    patterns = [
        jumps for jump_count in range(3) for jumps in combinations(range(1, count - 1), jump_count)
    ]
    jumps = [
        sum((earlier_index >= jump_index for jump_index in pattern), 0.0 * earlier_index)
        for pattern in patterns
    ]
    return (
        common_covariance,
        np.array(jumps),
        np.array([_JUMP_ODDS ** len(pattern) for pattern in patterns]),
    )
