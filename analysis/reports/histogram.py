"""The histogram of ramps with its fit, as the text, the figures and the dashboard draw it."""

from typing import NamedTuple, Self

import numpy as np

from jjswitch.design import Estimate, Histogram, Ramps
from jjswitch.design.model.links import Floats

# Bins at either end below this fraction of the highest density are omitted, so that a few distant
# switches do not compress the peak.
_MIN_RELATIVE_DENSITY = 0.002
_LINE_POINT_COUNT = 200


class Bars(NamedTuple):
    """A histogram's bars. `densities` are fractions of all ramps per unit of height.

    They are corrected for the ramps that ended below a bin without a switch.
    """

    edges: Floats
    switches: Floats
    densities: Floats
    cumulative_fractions: Floats
    """The fraction of all ramps that switched below each edge."""
    expected_switches: Floats
    """The fit's switch count in each bin. Without an estimate, this and the line are empty."""
    heights: Floats
    """The heights at which the fit's density is evaluated."""
    fitted_densities: Floats
    """The fit's density at each of `heights`."""
    ramp_count: int
    """The number of ramps."""
    outside_count: int
    """The number of ramps that switched outside the edges."""

    @classmethod
    def from_histogram(
        cls, histogram: Histogram, estimate: Estimate | None, max_bins: int = 80
    ) -> Self:
        """Return the bars of `histogram`, with adjacent bins merged into at most `max_bins`."""
        ramps = Ramps.from_summary(histogram)
        densities = np.diff(ramps.cumulative_fractions) / np.diff(ramps.edges)
        first_bin, last_bin = np.flatnonzero(densities >= _MIN_RELATIVE_DENSITY * densities.max())[
            [0, -1]
        ]
        bins_per_bar = -(-(last_bin + 1 - first_bin) // max_bins)  # rounded up
        edge_indices = np.append(np.arange(first_bin, last_bin + 1, bins_per_bar), last_bin + 1)
        edges = ramps.edges[edge_indices]
        switches = np.diff(np.append(0, ramps.switches.cumsum())[edge_indices])
        fractions = ramps.cumulative_fractions[edge_indices]
        densities = np.diff(fractions) / np.diff(edges)
        expected_switches = heights = fitted_densities = np.empty(0)
        if estimate:
            # The effective number of ramps in each bin, without those that ended below it.
            effective_totals = ramps.reached / np.maximum(
                1 - ramps.cumulative_fractions[:-1], 1e-12
            )
            expected_by_bin = effective_totals * np.diff(
                _compute_mean_probability(estimate, ramps.edges)
            )
            expected_switches = np.diff(np.append(0, expected_by_bin.cumsum())[edge_indices])
            margin = estimate.fitted_width / 4
            grid = np.linspace(edges[0] - margin, edges[-1] + margin, _LINE_POINT_COUNT + 1)
            heights = (grid[1:] + grid[:-1]) / 2
            fitted_densities = np.diff(_compute_mean_probability(estimate, grid)) / np.diff(grid)
        outside_count = round(ramps.switches.sum() - switches.sum())
        return cls(
            edges,
            switches,
            densities,
            fractions,
            expected_switches,
            heights,
            fitted_densities,
            ramps.total,
            outside_count,
        )


def _compute_mean_probability(estimate: Estimate, heights: Floats) -> Floats:
    """Return the fitted probability at `heights`, averaged over the midpoint's wander."""
    shifts, weights = np.polynomial.hermite_e.hermegauss(15)
    shifted_heights = heights[:, None] + estimate.wander * shifts
    fractions: Floats = estimate.probability(shifted_heights) @ weights / weights.sum()
    return fractions
