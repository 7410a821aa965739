"""Reduces any number of bursts or ramps to the few hundred points that a plot draws.

z is the argument of the fitted link function, and is linear in the pulse height.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jjswitch.analysis.curves.counts import FITTED, ROLES, Counts
from jjswitch.analysis.reports.histogram import Bars
from jjswitch.design import Estimate, Histogram
from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.links import Floats, MiscountLink

LEGENDS = {"fitted": "Data", "stray": "Outliers, left out", "unused": "Not in the fit"}
# The plotted distance from the midpoint, in widths. Beyond it the curve is flat.
_CURVE_RANGE = 2.0
# The same distance on a side with miscounts, so that the bursts that measured them are shown.
_PLATEAU_RANGE = 6.5
# The numbers of bin edges within _CURVE_RANGE of the midpoint, and across the whole range.
_INNER_EDGE_COUNT, _OUTER_EDGE_COUNT = 100, 120
# The drift plot's maximum number of points, and each one's minimum Fisher information about z.
_MAX_TIME_GROUPS, _MIN_GROUP_INFORMATION = 40, 25
_MAX_RAMP_BINS = 40


class Dots(NamedTuple):
    """The plotted data points: bursts pooled by height, or the cumulative fractions of ramps."""

    heights: Floats
    fractions: Floats
    below: Floats
    above: Floats
    """The lengths of the error bars: Wilson's interval for one standard deviation."""
    pulses: Floats
    residuals: Floats
    """Signed deviances, in standard deviations; 0 for ramps, or without an estimate."""


class Line(NamedTuple):
    """The fitted curve."""

    heights: Floats
    probabilities: Floats
    lower: Floats
    upper: Floats
    """The edges of the 95 % band."""


class PlotData(NamedTuple):
    """Everything that is drawn of one curve, by matplotlib or on the dashboard."""

    dots: dict[str, Dots]
    """The points for each role ("fitted", "stray" or "unused"). Roles without data are absent."""
    line: Line | None
    out_of_view: int
    """The number of rows not drawn, because they lie far from the curve and agree with it."""
    plateaus: Sequence[float] = ()
    """The floor and the ceiling, where they are not 0 and 1."""


class DotSizes(NamedTuple):
    """A dot's diameter in printer's points, which grows with the pulses that it holds."""

    min_pulses: float
    max_pulses: float
    max_diameter: float

    @classmethod
    def from_plots(cls, plots: Sequence[PlotData]) -> Self:
        pulse_counts = [
            count for plot in plots for dots in plot.dots.values() for count in dots.pulses.tolist()
        ]
        min_pulses, max_pulses = min(pulse_counts, default=0), max(pulse_counts, default=0)
        is_crowded = sum(count > max_pulses / 8 for count in pulse_counts) > 12
        return cls(min_pulses, max_pulses, 3.6 if is_crowded else 6.5)

    def __call__(self, pulses: Floats) -> Floats:
        return 1.5 + (self.max_diameter - 1.5) * np.cbrt(pulses / self.max_pulses)

    @property
    def examples(self) -> list[float]:
        """A few pulse counts for a legend, the largest first."""
        if self.max_pulses < 3 * self.min_pulses or not self.max_pulses:
            return [
                self.max_pulses
                if self.max_pulses == self.min_pulses
                else _round_to_one_digit(self.max_pulses)
            ] * bool(self.max_pulses)
        example_count = 3 if self.max_pulses > 100 * self.min_pulses else 2
        return list(
            map(_round_to_one_digit, np.geomspace(self.max_pulses, self.min_pulses, example_count))
        )


def _round_to_one_digit(count: float) -> float:
    return float(f"{count:.1g}")


class Drift(NamedTuple):
    """The midpoint against time, with standard errors."""

    times: Floats
    midpoints: Floats
    errors: Floats


class _ShiftLikelihood(NamedTuple):
    """The log-likelihood, and its `score` and Fisher `information` for each group's shift in z."""

    log_likelihood: float
    score: Floats
    information: Floats


def get_heights(data: Counts | Histogram) -> Floats:
    """Return the heights that have data: those of the bursts, or the edges of the ramps' bins."""
    return (
        data.heights
        if isinstance(data, Counts)
        else Bars.from_histogram(data, None, _MAX_RAMP_BINS).edges
    )


def build_plot_data(
    data: Counts | Histogram, estimate: Estimate | None, extra_heights: Sequence[float] = ()
) -> PlotData:
    """Return what to draw of one curve. The fitted line is extended to `extra_heights`."""
    if isinstance(data, Histogram):
        return _build_ramp_plot(data, estimate, extra_heights)
    if estimate is None:
        edges = _compute_bin_edges(data.heights, None)
        return PlotData(
            {ROLES[FITTED]: _pool_bursts(data, edges, None)} if len(edges) else {}, None, 0
        )
    low, high = _find_height_range(
        data.heights, data.pulses, data.switches, estimate, extra_heights
    )
    shown = data.select_rows((low <= data.heights) & (data.heights <= high))
    edges = _compute_bin_edges(np.array([low, high]), estimate)
    dots = {
        role: _pool_bursts(shown.select_rows(shown.roles == index), edges, estimate)
        for index, role in enumerate(ROLES)
        if index in shown.roles
    }
    hidden_count = len(data.heights) - len(shown.heights)
    return PlotData(dots, _build_line(estimate, low, high), hidden_count, _get_plateaus(estimate))


def _build_ramp_plot(
    histogram: Histogram, estimate: Estimate | None, extra_heights: Sequence[float]
) -> PlotData:
    """Each dot is the fraction of all ramps that had switched by one bin edge."""
    bars = Bars.from_histogram(histogram, None, _MAX_RAMP_BINS)
    heights, switched = bars.edges, np.round(bars.cumulative_fractions * bars.ramp_count)
    totals = np.full(len(heights), float(bars.ramp_count))
    if estimate is None:
        return PlotData({ROLES[FITTED]: _build_dots(heights, totals, switched)}, None, 0)
    low, high = _find_height_range(heights, totals, switched, estimate, extra_heights)
    is_shown = (low <= heights) & (heights <= high)
    dots = _build_dots(heights[is_shown], totals[is_shown], switched[is_shown])
    line = _build_line(estimate, low, high)
    return PlotData({ROLES[FITTED]: dots}, line, 0, _get_plateaus(estimate))


def _find_height_range(
    heights: Floats,
    shot_counts: Floats,
    switches: Floats,
    estimate: Estimate,
    extra_heights: Sequence[float],
) -> tuple[float, float]:
    """Return the range that holds the curve, `extra_heights`, and every unexpected count."""
    link, z = estimate.counted_link, estimate.compute_z(heights)
    link = link.base if isinstance(link, MiscountLink) else link
    plateau = np.where(z > 0, 1 - estimate.missed_counts, estimate.false_counts)
    scatter = np.sqrt(shot_counts * plateau * (1 - plateau))
    is_on_plateau = abs(switches - plateau * shot_counts) <= 4 * scatter + (scatter > 0)
    max_distance = np.where(scatter > 0, _PLATEAU_RANGE, _CURVE_RANGE) * estimate.fitted_width
    is_within_range = abs(heights - estimate.fitted_midpoint) <= max_distance
    # The cloglog curve reaches its ceiling long before its floor.
    is_within_range &= (scatter > 0) | (link.probability(z) < 1 - 1e-12)
    curve_ends = [
        estimate.fitted_midpoint + (link.quantile(probability) - link.median) / estimate.a
        for probability in (0.01, 0.998)
    ]
    required_heights = np.concatenate(
        [heights[is_within_range | ~is_on_plateau], curve_ends, extra_heights]
    )
    margin = 0.03 * np.ptp(required_heights)
    return required_heights.min() - margin, required_heights.max() + margin


def _build_line(estimate: Estimate, low: float, high: float) -> Line:
    edges = _compute_bin_edges(np.array([low, high]), estimate)
    grid = np.unique(np.clip(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]), low, high))
    return Line(grid, estimate.probability(grid), *estimate.band(grid))


def _get_plateaus(estimate: Estimate) -> list[float]:
    return [level for level in (estimate.false_counts, 1 - estimate.missed_counts) if 0 < level < 1]


def _build_dots(heights: Floats, n: Floats, k: Floats) -> Dots:
    """Return dots for `k` switches in `n` shots, with Wilson's intervals and residuals of 0."""
    fractions = k / n
    centre, half_width = (k + 0.5) / (n + 1), np.sqrt(k * (n - k) / n + 0.25) / (n + 1)
    below, above = (np.maximum(half_width + side * (fractions - centre), 0) for side in (1, -1))
    return Dots(heights, fractions, below, above, n, np.zeros(len(n)))


def _compute_bin_edges(heights: Floats, estimate: Estimate | None) -> Floats:
    """Return the edges of bins so narrow that the curve is straight within each."""
    if not len(heights):
        return heights
    outer = np.linspace(heights.min(), heights.max(), _OUTER_EDGE_COUNT)
    if estimate is None:
        return outer
    inner = estimate.fitted_midpoint + estimate.fitted_width * np.linspace(
        -_CURVE_RANGE, _CURVE_RANGE, _INNER_EDGE_COUNT
    )
    return np.concatenate([outer[outer < inner[0]], inner, outer[outer > inner[-1]]])


def _pool_bursts(counts: Counts, edges: Floats, estimate: Estimate | None) -> Dots:
    bins = np.searchsorted(edges, counts.heights)
    filled_bins = np.flatnonzero(np.bincount(bins))

    def sum_by_bin(values: Floats) -> Floats:
        return _sum_by_group(bins, values)[filled_bins]

    n, k = sum_by_bin(counts.pulses), sum_by_bin(counts.switches)
    dots = _build_dots(sum_by_bin(counts.pulses * counts.heights) / n, n, k)
    if estimate is None:
        return dots
    expected_switches, expected_no_switches = (
        np.maximum(sum_by_bin(counts.pulses * np.exp(outcome.log_probability)), 1e-300)
        for outcome in estimate.counted_link.compute_terms(estimate.compute_z(counts.heights))
    )
    deviance = 2 * (
        special.rel_entr(k, expected_switches) + special.rel_entr(n - k, expected_no_switches)
    )
    signs = np.sign(k * expected_no_switches - (n - k) * expected_switches)
    return dots._replace(residuals=signs * np.sqrt(np.maximum(deviance, 0)))


def fit_drift(counts: Counts, estimate: Estimate) -> Drift:
    """Fit the midpoint in consecutive groups of bursts, with the width held fixed."""
    link, counts = estimate.counted_link, counts.select_rows(counts.roles == FITTED)
    z = estimate.compute_z(counts.heights)
    switches = counts.switches
    no_switch_counts = counts.pulses - counts.switches
    weights = counts.pulses * link.compute_weight(z)
    if not weights.sum() > 0:
        return Drift(*np.empty((3, 0)))
    # The groups have equal Fisher information.
    group_count = np.clip(weights.sum() // _MIN_GROUP_INFORMATION, 1, _MAX_TIME_GROUPS)
    cumulative_fractions = (np.cumsum(weights) - weights / 2) / weights.sum()
    groups = np.minimum(cumulative_fractions * group_count, group_count - 1).astype(np.intp)

    def evaluate_likelihood(shifts: Floats) -> _ShiftLikelihood:
        switch, no_switch = link.compute_terms(z + shifts[groups])
        return _ShiftLikelihood(
            log_likelihood=float(
                switches @ switch.log_probability + no_switch_counts @ no_switch.log_probability
            ),
            score=_sum_by_group(
                groups, switches * switch.slope - no_switch_counts * no_switch.slope
            ),
            information=np.maximum(
                _sum_by_group(groups, counts.pulses * switch.slope * no_switch.slope), 1e-12
            ),
        )

    def compute_step(_: Floats, likelihood: _ShiftLikelihood) -> Floats:
        return np.clip(likelihood.score / likelihood.information, -1, 1)

    start = np.zeros(groups[-1] + 1)
    shifts, best = maximise_likelihood(
        evaluate_likelihood, compute_step, start, tolerance=1e-5, must_converge=False
    )
    information = best.information
    has_converged = abs(compute_step(shifts, best)) * np.sqrt(information) < 0.01
    # A group in which no pulse or every pulse switched gives only a bound, and is omitted.
    is_valid = has_converged & (information > 1) & (_sum_by_group(groups, weights) > 0)
    return Drift(
        _sum_by_group(groups, weights * counts.times)[is_valid]
        / _sum_by_group(groups, weights)[is_valid],
        estimate.fitted_midpoint - shifts[is_valid] / estimate.a,
        1 / np.sqrt(information[is_valid]) / abs(estimate.a),
    )


def _sum_by_group(groups: NDArray[np.intp], values: Floats) -> Floats:
    return np.bincount(groups, values).astype(float)
