"""`Ramps`: switching heights, counted in bins. Each bin is a binomial trial."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.model.estimate import Histogram
from jjswitch.design.model.links import Flags, Floats
from jjswitch.design.model.rows import NoEstimate

from .binner import BinnedRamps, RampBinner, RampSegment
from .blocks import Blocks
from .edges import BINS_PER_QUARTILE_RANGE, compute_edges_between, find_grid_step

_MAX_EMPTY_BINS = 200  # In a histogram, a longer sequence of empty bins becomes one bin.
_MAX_SUMMARY_BINS = 80


@dataclass(frozen=True)
class Ramps:
    """Counts of ramps in bins of height. No ramp switched below the first edge."""

    edges: Floats
    """The bin edges in ascending order. There is one more edge than there are bins."""
    switches: Floats
    ended: Floats
    """The ramps that ended at the top of each bin without having switched."""
    step: float = 0.0
    """The spacing of the heights, if they are rounded to a grid; else 0."""
    sequence: Floats | None = None
    """The first ramps in the order of measurement, if that is known: each height, or NaN."""
    blocks: Blocks | None = None
    """The same counts for each of a few blocks of time. None for a histogram."""
    marks_unswitched: bool = False
    """Whether it is certain that no ramp without a switch is among the `switches`."""
    period: float = 0.0
    """The seconds from one ramp to the next, or 0 if unknown."""
    offset_error: float = 0.0
    """The error of an offset common to all heights, such as bin edges mistaken for centres."""

    @classmethod
    def of_events(
        cls, heights: ArrayLike, switched: ArrayLike | None = None, unswitched: float = 0
    ) -> Self:
        """Return the bins for a list of one height per ramp. A rounded height is its bin's centre.

        Where `switched` is false, the ramp ended at that height. A height of NaN stands for a
        ramp that passed all the others without switching, and `unswitched` counts more of those.
        Heights of negative ramps are taken as magnitudes.
        """
        height_array = np.asarray(heights, dtype=float)
        is_switched = (
            np.ones(height_array.shape, bool)
            if switched is None
            else np.asarray(switched, dtype=bool)
        )
        is_finite = np.isfinite(height_array)
        if height_array.ndim != 1 or is_switched.shape != height_array.shape or not is_finite.any():
            raise ValueError(
                "heights must be one-dimensional with at least one finite value, and switched "
                "must have the same shape; "
                f"got the shapes {height_array.shape} and {is_switched.shape}"
            )
        height_array = _find_sign(height_array[is_finite], np.ones(is_finite.sum())) * height_array
        is_switched = is_switched & is_finite
        if not is_switched.any():
            edges = _compute_histogram_edges(height_array[is_finite][:1], np.ones(1), 0.0)
            return cls(edges, np.zeros(1), np.array([len(height_array) + unswitched], dtype=float))
        binner = RampBinner()
        end_heights = np.where(is_finite, height_array, np.inf)
        binner.add_segment(
            RampSegment(np.where(is_switched, height_array, np.nan), end_heights=end_heights)
        )
        binned, differences = binner.compute_bins(unswitched), np.diff(height_array[is_switched])
        if (differences >= 0).all() or (differences <= 0).all():  # Sorting has lost the time order.
            binned = binned._replace(blocks=binned.blocks.merge_blocks(), sequence=np.zeros(0))
        return cls.from_binned(binned)

    @classmethod
    def from_binned(cls, binned: BinnedRamps, *, marks_unswitched: bool = False) -> Self:
        """Return the bins that a `RampBinner` has counted.

        :meta private:
        """
        edges, blocks, step, sequence = binned
        switches, ended = blocks.switches.sum(axis=0), blocks.ended.sum(axis=0)
        return cls(edges, switches, ended, step, sequence, blocks, marks_unswitched)

    @classmethod
    def of_histogram(cls, centres: ArrayLike, counts: ArrayLike, unswitched: float = 0) -> Self:
        """Return the bins of a histogram. The `unswitched` ramps passed the last bin."""
        centre_array, bin_counts = np.asarray(centres, dtype=float), np.asarray(counts, dtype=float)
        if (
            centre_array.ndim != 1
            or centre_array.shape != bin_counts.shape
            or not len(centre_array)
            or not np.isfinite(centre_array + bin_counts).all()
        ):
            raise ValueError(
                "centres and counts must be lists of finite numbers, of one length; "
                f"got the shapes {centre_array.shape} and {bin_counts.shape}"
            )
        if min(bin_counts.min(), unswitched) < 0:
            raise ValueError(
                f"counts cannot be negative, got {min(bin_counts.min(), unswitched):g}"
            )
        centre_array = _find_sign(centre_array, bin_counts) * centre_array
        values, value_indices = np.unique(centre_array, return_inverse=True)
        totals = np.bincount(value_indices, bin_counts).astype(float)
        step = find_grid_step(values)
        edges = _compute_histogram_edges(values, totals, step)
        ended = np.zeros(len(edges) - 1)
        ended[-1] = unswitched
        ramps = cls(edges, np.histogram(values, edges, weights=totals)[0], ended, step)
        # Empty bins at the end may lie above the top of the ramp.
        is_padded = unswitched and totals.any() and not totals[-1]
        return ramps.cut_below(np.flatnonzero(ramps.switches)[-1]) if is_padded else ramps

    @classmethod
    def from_summary(cls, histogram: Histogram) -> Self:
        """Return the bins of the `histogram` that is stored with a run's result."""
        switches, reached = np.array([histogram.switches, histogram.reached], dtype=float)
        return cls(np.array(histogram.edges), switches, -np.diff(reached, append=0.0) - switches)

    def build_summary(self) -> Histogram:
        """Return the bins from the first switch to the last, merged to at most 80."""
        filled_bins = np.flatnonzero(self.switches)
        first, stop = filled_bins[0], filled_bins[-1] + 1
        max_bin_count = min(_MAX_SUMMARY_BINS, 2.5 * np.sqrt(self.switches.sum()))
        start_indices = np.arange(first, stop, np.ceil((stop - first) / max_bin_count), dtype=int)
        switches = np.add.reduceat(self.switches, start_indices)
        # A ramp that ended inside a merged bin counts only if it could have switched in most of it.
        middle_indices = (start_indices + np.append(start_indices[1:], stop) - 1) // 2
        switches_below = np.cumsum(self.switches) - self.switches
        reached = (
            self.reached[middle_indices]
            + switches_below[middle_indices]
            - switches_below[start_indices]
        )
        return Histogram(
            tuple(float(f"{edge:.9g}") for edge in self.edges[[*start_indices, stop]]),
            *(tuple(map(round, counts.tolist())) for counts in (switches, reached)),
        )

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def late_start_counts(self) -> Floats:
        """The number of ramps that started above each bin's lower edge."""
        return (
            self.blocks.late_start_counts.sum(axis=0)
            if self.blocks
            else np.zeros(len(self.switches))
        )

    @property
    def reached(self) -> Floats:
        """The number of ramps that entered each bin."""
        return np.cumsum((self.switches + self.ended)[::-1])[::-1] - self.late_start_counts

    @property
    def speed(self) -> float:
        """The mean ratio of the actual ramp rate to the nominal one."""
        if not self.blocks:
            return 1.0
        ramp_count, _, log_rates = self.blocks.totals.sum(axis=0)
        return float(np.exp(log_rates / ramp_count))

    @property
    def total(self) -> int:
        """The number of ramps, with or without a switch."""
        return round(float(self.switches.sum() + self.ended.sum()))

    @property
    def cumulative_fractions(self) -> Floats:
        """The fraction of ramps that have switched by each edge (Kaplan and Meier's estimate)."""
        survival = np.cumprod(1 - self.switches / np.maximum(self.reached, 1))
        return np.concatenate([[0.0], 1 - survival])

    def cut_below(self, top: int) -> Self:
        """Return the ramps as if all had ended at the lower edge of the bin `top`."""
        if not 0 < top < len(self.switches):
            return self
        ended = self.ended[:top].copy()
        ended[-1] += (self.switches + self.ended)[top:].sum()
        edges, blocks = self.edges[: top + 1], self.blocks and self.blocks.cut_below(top)
        return replace(self, edges=edges, switches=self.switches[:top], ended=ended, blocks=blocks)

    def exclude_bins(self, bins: Flags) -> Self:
        """Return the ramps without those that switched in the flagged `bins`."""
        blocks = self.blocks
        if blocks:
            removed_counts = np.cumsum((blocks.switches * bins)[:, ::-1], axis=1)[:, ::-1]
            late_start_counts = np.maximum(blocks.late_start_counts - removed_counts, 0)
            blocks = blocks._replace(
                switches=blocks.switches * ~bins, late_start_counts=late_start_counts
            )
        return replace(self, switches=self.switches * ~bins, blocks=blocks)

    def scale_heights(self, factor: float) -> Self:
        """Return the same ramps with their heights in another unit."""
        sequence = None if self.sequence is None else self.sequence * factor
        edges, blocks = self.edges * factor, self.blocks and self.blocks.scale_heights(factor)
        step, offset_error = self.step * factor, self.offset_error * factor
        return replace(
            self,
            edges=edges,
            step=step,
            sequence=sequence,
            blocks=blocks,
            offset_error=offset_error,
        )


def _find_sign(heights: Floats, counts: Floats) -> int:
    """Return the sign of nearly all `heights`. Raises NoEstimate if each sign has a curve."""
    total, magnitudes = counts.sum(), abs(heights)
    negative_count = counts[heights < 0].sum()
    is_near_zero = magnitudes * total < counts @ magnitudes / 3  # below a third of the mean
    near_zero_count = counts[is_near_zero].sum()
    if (
        min(negative_count, total - negative_count) > max(0.1 * total, 10)
        and near_zero_count < 0.02 * total
    ):
        raise NoEstimate("these are ramps of both polarities. Fit each sign by itself")
    return -1 if negative_count > 0.75 * total else 1


def _compute_histogram_edges(values: Floats, counts: Floats, step: float) -> Floats:
    """Return edges around a histogram's centres. On a grid, bin widths are multiples of `step`."""
    if not step and len(values) > 1:
        return compute_edges_between(values)
    cumulative_counts = np.cumsum(counts)
    lower, median, upper = values[
        np.searchsorted(cumulative_counts, cumulative_counts[-1] * np.array([0.25, 0.5, 0.75]))
    ]
    spread = upper - lower or step or values[-1] - values[0] or abs(median) or 1.0
    bin_width = spread / BINS_PER_QUARTILE_RANGE
    bin_width = step * max(1, bin_width // step) if step else bin_width
    origin = median - (step or bin_width) / 2
    filled_bins = np.unique(np.floor((values - origin) / bin_width))
    runs = np.split(filled_bins, np.flatnonzero(np.diff(filled_bins) > _MAX_EMPTY_BINS) + 1)
    edges: Floats = origin + bin_width * np.concatenate(
        [np.arange(run[0], run[-1] + 2) for run in runs]
    )
    # Rounding must not leave the outermost values outside.
    edges[0], edges[-1] = min(edges[0], values[0]), max(edges[-1], values[-1])
    return edges
