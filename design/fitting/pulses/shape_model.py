"""Fits a curve that deviates from its link, and finds where it crosses 10, 50 and 90 %.

The coordinate is z, the argument of the link's own fit, so nothing here depends on the unit or the
direction of the heights. The model is P(switch) = F(level + slope z + u(z)). The deviation u is a
sum of basis functions whose coefficients have standard normal priors:

- A *bend* is one quadratic term, the curvature of a real junction's log rate.
- A *free shape* is a cubic smoothing spline: the second derivative of u is white noise, whose
  amplitude is the *roughness*.
"""

import math
from typing import NamedTuple

import numpy as np

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Flags, Floats, Link, get_link
from jjswitch.design.model.rows import Rows

from .evidence import BEND_PRIOR_DEVIATION
from .model_free import merge_adjacent_rows
from .wander import Motion
from .wander_model import STEADY, WanderModel

CROSSING_LEVELS = (0.1, 0.5, 0.9)
# These affect results. Check changes with `python -m benchmarks coverage`.
# The deviation is modelled from the first probability to its complement at least, and further
# wherever both outcomes occur, up to this many widths from the midpoint.
_EDGE_PROBABILITY, _MIN_WIDTHS_ABOVE, _MAX_WIDTHS = 0.005, 1.25, 5
_MAX_EXTRAPOLATION_WIDTHS = 0.5  # A crossing further beyond the heights is not determined.
_SPLINE_TERM_COUNT = 36
_GRID_POINT_COUNT = 301
_INTERVAL_SIGMAS = 1.96
# Heights are merged down to this many per width, which only saves computing time.
_MAX_HEIGHTS_PER_WIDTH = 100


class ShapeFit(NamedTuple):
    """The z at which a fitted curve crosses each of CROSSING_LEVELS."""

    crossings: Floats
    covariance: Floats
    is_unbounded: Flags
    """Marks the crossings whose confidence interval has no end, or that lie too far out."""
    log_marginal: float


class ShapeModel:
    """The likelihood of `rows` at `times`, relative to `link_fit` and with its wander, if any."""

    def __init__(
        self, rows: Rows, times: Floats, link_fit: Estimate, motion: Motion | None
    ) -> None:
        if not motion:
            rows = rows.merge_by_height()
            if len(rows.heights) > _MAX_HEIGHTS_PER_WIDTH:
                rows = merge_adjacent_rows(rows, link_fit.width / _MAX_HEIGHTS_PER_WIDTH, math.inf)
            times = np.arange(len(rows.heights), dtype=float)
        self._rows, self._times, self._noise = rows, times, motion.noise if motion else STEADY
        self._link = link = get_link(link_fit.link)
        self._line_z = link_fit.compute_z(rows.heights)
        self._z = self._line_z + (_average_by_height(motion.path, rows) if motion else 0.0)
        """The argument of the deviation, which moves with the curve."""
        max_distance = _MAX_WIDTHS * link.span
        low = self._z[rows.switches > 0].min(initial=link.quantile(_EDGE_PROBABILITY))
        high = self._z[rows.no_switch_counts > 0].max(
            initial=link.median + _MIN_WIDTHS_ABOVE * link.span
        )
        self._grid = np.linspace(
            max(low, link.median - max_distance),
            min(high, link.median + max_distance),
            _GRID_POINT_COUNT,
        )

    def fit_line(self, counted_link: Link) -> ShapeFit:
        """Fit the link with no deviation. `counted_link` has the rates of miscounts, if any."""
        return self._fit_basis(counted_link, np.zeros((len(self._z) + len(self._grid), 0)))

    def fit_bend(self, counted_link: Link) -> ShapeFit:
        """Fit the link with a bend. Only cloglog describes an escape rate, and so has one."""
        if self._link.name != "cloglog":
            return self.fit_line(counted_link)
        offsets = self._clip_all_z() - self._link.median
        return self._fit_basis(counted_link, BEND_PRIOR_DEVIATION * offsets[:, None] ** 2)

    def fit_free_shape(self, counted_link: Link, roughness: float) -> ShapeFit:
        """Fit a smoothing spline. `roughness` is the rms change of its slope over one unit of z."""
        length = self._grid[-1] - self._grid[0]
        frequencies = np.arange(1, _SPLINE_TERM_COUNT + 1) * math.pi / length
        sines = np.sin(np.outer(self._clip_all_z() - self._grid[0], frequencies))
        basis = roughness * math.sqrt(2 / length) * sines / frequencies**2
        return self._fit_basis(counted_link, basis, invert_test=True)

    def _clip_all_z(self) -> Floats:
        """Return the z of the rows and then of the grid. Beyond the grid, u is constant."""
        return np.append(np.clip(self._z, self._grid[0], self._grid[-1]), self._grid)

    def _fit_basis(self, counted_link: Link, basis: Floats, invert_test: bool = False) -> ShapeFit:
        """Fit the columns of `basis`, whose rows correspond to `_clip_all_z`. Raises NoEstimate.

        With `invert_test`, each error covers all z at which the level is not rejected, so that it
        is large on a flat part of the curve. Otherwise the errors are propagated linearly.
        """
        grid, median = self._grid, self._link.median
        offsets = np.append(self._line_z, grid) - median
        row_columns, grid_columns = np.split(
            np.column_stack([np.ones(len(offsets)), offsets, basis]), [len(self._z)]
        )
        mode = WanderModel(counted_link, self._rows, self._times, row_columns).find_mode(
            self._noise, np.append([median, 1.0], np.zeros(basis.shape[1]))
        )
        curve = grid_columns @ mode.beta + np.average(mode.path, weights=self._rows.pulses)
        levels = self._link.compute_quantiles(np.array(CROSSING_LEVELS))
        # Sorting is the monotone rearrangement of a curve that dips between two heights.
        crossings = np.interp(levels, np.sort(curve), grid)
        indices = np.clip(np.searchsorted(grid, crossings), 1, len(grid) - 1)
        level_covariance = grid_columns[indices] @ mode.covariance @ grid_columns[indices].T
        level_errors = np.sqrt(level_covariance.diagonal())
        if invert_test:
            variances = np.sum(grid_columns @ mode.covariance * grid_columns, axis=1)
            (wide_errors, is_wide_unbounded), (narrow_errors, is_unbounded) = (
                self._invert_test(curve, np.sqrt(variances), levels, crossings, sigmas)
                for sigmas in (_INTERVAL_SIGMAS, 1.0)
            )
            # Far beyond the heights, the spline may even fall, which no true curve does.
            errors = np.where(is_wide_unbounded & ~is_unbounded, narrow_errors, wide_errors)
            measured_z = self._z[self._rows.pulses > 0]
            distances = np.maximum(measured_z.min() - crossings, crossings - measured_z.max())
            is_unbounded |= distances > _MAX_EXTRAPOLATION_WIDTHS * self._link.span
        else:
            errors = level_errors / np.gradient(curve, grid)[indices]
            is_unbounded = np.zeros(len(levels), dtype=bool)
        scales = errors / level_errors
        return ShapeFit(
            crossings, level_covariance * np.outer(scales, scales), is_unbounded, mode.log_marginal
        )

    def _invert_test(
        self, curve: Floats, curve_errors: Floats, levels: Floats, crossings: Floats, sigmas: float
    ) -> tuple[Floats, Flags]:
        """Return each crossing's error from its interval at `sigmas`, and if that is unbounded."""
        grid, margins = self._grid, sigmas * curve_errors
        # The true curve rises, so a bound at one height holds on one whole side of it.
        lows = np.interp(levels, np.minimum.accumulate((curve + margins)[::-1])[::-1], grid)
        highs = np.interp(levels, np.maximum.accumulate(curve - margins), grid)
        errors = np.maximum(abs(crossings - lows), abs(highs - crossings)) / sigmas
        return errors, (lows <= grid[0]) | (highs >= grid[-1])


def _average_by_height(path: Floats, rows: Rows) -> Floats:
    """Return, for each row, the mean of `path` over all rows of the same height.

    The fitted path follows each row's own count, which would imitate a deviation from the link.
    """
    indices, weights = np.unique(rows.heights, return_inverse=True)[1], rows.pulses + 1
    return (np.bincount(indices, weights * path) / np.bincount(indices, weights))[indices]
