"""Counts ramps in bins of height and blocks of time, for both runs and files.

The result depends on the ramps and their order, and not on their division into bursts or on when
it was requested. A long run is counted incrementally: its edges and blocks are chosen again each
time that its switches have doubled, so the average cost of a ramp is constant.

A detector may be blind to switches just below a ramp's top. So a ramp without a switch counts
only as far as the data show that a switch would have been seen: see `RampBinner.blind_length`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjswitch.design.model.links import Floats, get_link

from .blocks import GROUP_SIZE, Blocks
from .edges import choose_edges, get_quartiles

# These constants affect results. Check a change with `python -m benchmarks ramps`.
_SAMPLE_SIZE = 2**14  # The number of switches from which the edges are chosen; a power of two.
_SEQUENCE_LENGTH = 2**16  # The number of ramps whose order is kept, to measure fast noise.
_BLOCK_COUNT = 20  # The initial number of blocks. A long run fills up to twice as many.
# A group with fewer switches per ramp is truncated by the ramps' top.
_MIN_SWITCHED_FRACTION = 0.75
# Limits that keep outliers out of `Blocks.scatter`: from the group's median, in median differences
# of consecutive heights; and from the sample's median, in quartile ranges.
_GROUP_CLIP_DISTANCE, _SAMPLE_CLIP_DISTANCE = 4.0, 5.0
# This many equal lowest heights show that the ramps start with a step. Rounded heights must also
# exceed the count of the next values by this many standard errors, and have this many other values.
_MIN_PILE_COUNT, _PILE_SIGMAS, _MIN_VALUES_ABOVE_PILE = 3, 3.0, 4
# Ramps that start more than this many bins below the lowest switch count as starting from zero.
_START_MARGIN_BINS = 20

_CHUNK_SIZE = 2**17  # The number of ramps processed at once, which bounds the working memory.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_CLOGLOG = get_link("cloglog")


class RampSetting(NamedTuple):
    """The parameters of a ramp. The defaults are used for a list of heights without them."""

    top: float = 0.0
    start_height: float = -math.inf
    log_rate: float = 0.0
    """ln(actual rate / nominal rate)."""


class RampSegment(NamedTuple):
    """Consecutive ramps with one setting."""

    heights: Floats
    """The switching height of each ramp, or NaN if it did not switch."""
    setting: RampSetting = RampSetting()
    end_heights: Floats | None = None
    """Where each ramp without a switch ended, if not at the top."""


class BinnedRamps(NamedTuple):
    edges: Floats
    blocks: Blocks
    step: float
    """The step of the heights' grid, or 0."""
    sequence: Floats
    """The first ramps of the most frequent setting, in order: each height, or NaN."""


class _Sample(NamedTuple):
    """The switches of the most frequent setting, from which edges and blocks are chosen."""

    setting: RampSetting
    sorted_heights: Floats
    """Drawn at even intervals of time."""
    sequence: Floats
    """The first ramps, in order: each height, or NaN."""
    switched_fraction: float


@dataclass
class _SettingCounts:
    """The counts of one `RampSetting`, with a row for each block and a column for each bin."""

    switches: Floats
    stops: Floats
    """The ramps that ended inside the bin without a switch. The last bin includes the top."""
    max_height: float = -math.inf
    min_height: float = math.inf
    count_at_min_height: int = 0

    def update_extremes(self, heights: Floats) -> None:
        self.max_height = float(heights.max(initial=self.max_height))
        if (min_height := float(heights.min(initial=math.inf))) < self.min_height:
            self.min_height, self.count_at_min_height = min_height, 0
        self.count_at_min_height += int((heights == self.min_height).sum())


class RampBinner:
    """Call `add_segment` for the ramps in their order, and `compute_bins` at any time."""

    def __init__(self) -> None:
        self._segments: list[RampSegment] = []
        self._switch_count = self._counted_segment_count = 0
        self._counts: _BinCounts | None = None

    def add_segment(self, segment: RampSegment) -> None:
        self._segments.append(segment)
        self._switch_count += int(np.isfinite(segment.heights).sum())

    def compute_bins(self, unlisted_count: float = 0) -> BinnedRamps:
        """Return the counts, plus `unlisted_count` ramps without a switch. Requires a switch."""
        return self._update_counts().compute_bins(unlisted_count)

    @property
    def blind_length(self) -> float:
        """The smallest distance from a switch to its ramp's top. Requires a switch.

        It is the upper bound, and the maximum-likelihood estimate, of the range of heights below
        each top in which the detector sees no switch.
        """
        return self._update_counts().blind_length

    def _update_counts(self) -> "_BinCounts":
        layout_count = self._switch_count
        if layout_count > _SAMPLE_SIZE:
            layout_count = 2 ** int(math.log2(layout_count))
        if not self._counts or self._counts.layout_count != layout_count:
            self._counts = _BinCounts(self._segments, layout_count)
            self._counted_segment_count = 0
        for chunk in _iterate_chunks(self._segments[self._counted_segment_count :]):
            self._counts.add_chunk(chunk)
        self._counted_segment_count = len(self._segments)
        return self._counts


class _BinCounts:
    """Counts in the edges and blocks that suit the first `layout_count` switches of `segments`."""

    def __init__(self, segments: Sequence[RampSegment], layout_count: int) -> None:
        self.layout_count = layout_count
        self._sample = sample = _draw_sample(segments, layout_count)
        self._edges, self._step = choose_edges(sample.sorted_heights)
        lower, self._median, upper = get_quartiles(sample.sorted_heights)
        self._sample_clip = _SAMPLE_CLIP_DISTANCE * max(upper - lower, self._step)
        differences = abs(np.diff(sample.sequence[np.isfinite(sample.sequence)]))
        difference = float(np.median(differences)) if len(differences) else 0.0
        self._group_clip = _GROUP_CLIP_DISTANCE * max(difference, self._step)

        self._block_size = GROUP_SIZE * max(round(layout_count / _BLOCK_COUNT / GROUP_SIZE), 1)
        max_switch_count = layout_count * (1 if layout_count < _SAMPLE_SIZE else 2)
        block_count = max_switch_count // self._block_size + 1
        self._shape = block_count, len(self._edges) - 1
        self._by_setting: dict[RampSetting, _SettingCounts] = {}
        self._totals, self._scatter = np.zeros((block_count, 3)), np.zeros((block_count, 5))
        self._ramp_count = self._switch_count = 0
        self._incomplete_group = np.zeros((2, 0))
        """Rows: the heights and the ramp indices of the switches after the last whole group."""

    @property
    def blind_length(self) -> float:
        return min(setting.top - counts.max_height for setting, counts in self._by_setting.items())

    def add_chunk(self, chunk: RampSegment) -> None:
        if chunk.setting not in self._by_setting:
            self._by_setting[chunk.setting] = _SettingCounts(*np.zeros((2, *self._shape)))
        counts, switched = self._by_setting[chunk.setting], np.isfinite(chunk.heights)
        ramp_indices = self._ramp_count + np.arange(len(switched), dtype=float)
        block_indices = (self._switch_count + np.cumsum(switched) - switched) // self._block_size
        heights, switch_indices = chunk.heights[switched], ramp_indices[switched]
        counts.update_extremes(heights)

        if self._step and chunk.setting != self._sample.setting:
            bin_indices = self._find_bins_off_grid(heights, switch_indices)
        else:
            bin_indices = self._find_bins(heights)
        _add_occurrences(counts.switches, block_indices[switched], bin_indices)
        ends = np.full(len(switched), np.inf) if chunk.end_heights is None else chunk.end_heights
        _add_occurrences(counts.stops, block_indices[~switched], self._find_bins(ends[~switched]))

        ramp_counts = np.bincount(block_indices, minlength=self._shape[0])
        self._totals[:, 0] += ramp_counts
        self._totals[:, 1] += np.bincount(block_indices, ramp_indices, self._shape[0])
        self._totals[:, 2] += ramp_counts * chunk.setting.log_rate
        self._add_scatter(heights, switch_indices)
        self._ramp_count += len(switched)
        self._switch_count += len(heights)

    def compute_bins(self, unlisted_count: float) -> BinnedRamps:
        switches, ended, late = np.zeros((3, *self._shape))
        max_height = max(counts.max_height for counts in self._by_setting.values())
        min_height = min(counts.min_height for counts in self._by_setting.values())
        first_bin, last_bin = self._find_bins(np.array([min_height, max_height])).tolist()
        lowest_bin = first_bin
        blind_length = self.blind_length + self._step  # Each setting has a grid of its own.
        for setting, counts in self._by_setting.items():
            setting_switches, stops = counts.switches.copy(), counts.stops.copy()
            stops[:, -1] += unlisted_count * self._totals[:, 0] / self._ramp_count
            # The bin in which the visible part of the ramps ends was observed only in part.
            visible_end = max(counts.max_height, setting.top - blind_length)
            if setting != self._sample.setting:  # Its last grid step straddles an edge.
                visible_end -= self._step / 2
            cut_bin = int(self._find_bins(np.array(visible_end))) + (first_bin == last_bin)
            if stops[:, cut_bin:].any():
                stops[:, cut_bin] = (setting_switches + stops)[:, cut_bin:].sum(axis=1)
                setting_switches[:, cut_bin:] = stops[:, cut_bin + 1 :] = 0
            # Their first bin was also observed only in part. Unless they started far below every
            # switch, the bin below their start is kept, to show that they skipped the lower tail.
            start_height, start_bin = self._find_start_height(setting, counts), 0
            if start_height > self._edges[max(first_bin - _START_MARGIN_BINS, 0)]:
                start_bin = int(np.searchsorted(self._edges, start_height))
                lowest_bin = min(lowest_bin, start_bin - 1)
            setting_switches[:, :start_bin] = stops[:, : start_bin + 1] = 0
            switches += setting_switches
            ended[:, :-1] += stops[:, 1:]  # A ramp that ended inside a bin passed those below it.
            late[:, :start_bin] += (setting_switches + stops).sum(axis=1, keepdims=True)

        edges = self._edges.copy()
        edges[0], edges[-1] = min(edges[0], min_height), max(edges[-1], max_height)
        occupied = np.append(np.flatnonzero((switches + ended).any(axis=0)), lowest_bin)
        start, stop = occupied.min(), occupied.max() + 1
        rows = self._totals[:, 0] > 0
        per_bin = (array[rows, start:stop] for array in (switches, ended, late))
        blocks = Blocks._make([*per_bin, self._totals[rows], self._scatter[rows]])
        return BinnedRamps(edges[start : stop + 1], blocks, self._step, self._sample.sequence)

    def _find_start_height(self, setting: RampSetting, counts: _SettingCounts) -> float:
        """Return the height above which the ramps rose steadily.

        A generator may begin with a step of its own. Every switch below that step is reported at
        its height, which shows as a pile of equal heights at the lower end of the curve.
        """
        heights, pile_count = self._sample.sorted_heights, counts.count_at_min_height
        if pile_count < _MIN_PILE_COUNT:
            return setting.start_height
        values, value_counts = np.unique(heights[heights > counts.min_height], return_counts=True)
        if (
            len(values) < _MIN_VALUES_ABOVE_PILE
            or values[0] - counts.min_height > self._sample_clip
        ):
            return setting.start_height
        # In a rising tail, the lowest of the rounded values is rarer than the next ones.
        next_count = max(value_counts[:2].max() * counts.switches.sum() / len(heights), 1.0)
        if pile_count < next_count + _PILE_SIGMAS * math.sqrt(next_count - 1):
            return setting.start_height
        # The step may lie inside the rounding interval of the next value.
        pile_end = float(values[0]) if value_counts[:2].max() > 1 else counts.min_height
        return max(setting.start_height, math.nextafter(pile_end, math.inf))

    def _find_bins(self, heights: Floats) -> NDArray[np.intp]:
        return np.searchsorted(self._edges[1:-1], heights, "right")

    def _find_bins_off_grid(self, heights: Floats, ramp_indices: Floats) -> NDArray[np.intp]:
        """Return bins for heights whose grid is shifted against the edges, as at another top.

        The grid step around such a height straddles an edge. The ramps are divided between the two
        bins in the ratio that the sample's cumulative curve gives, by a quasi-random sequence.
        """
        lower, upper = heights - self._step / 2, heights + self._step / 2
        bin_indices = self._find_bins(lower)
        edge = np.minimum(self._edges[bin_indices + 1], upper)
        at_lower, at_edge, at_upper = self._interpolate_sample(np.array([lower, edge, upper]))
        quantiles = at_lower + (ramp_indices * _GOLDEN_RATIO % 1) * (at_upper - at_lower)
        return np.asarray(np.minimum(bin_indices + (quantiles > at_edge), self._shape[1] - 1))

    def _interpolate_sample(self, heights: Floats) -> Floats:
        """Return the fraction of the sample's ramps that switched below each of `heights`.

        It is exact at the edges, and straight on the cloglog scale between and beyond them.
        """
        sample = self._sample
        fractions = np.searchsorted(sample.sorted_heights, self._edges) / len(sample.sorted_heights)
        is_inside = (fractions > 0) & (fractions < 1)
        if is_inside.sum() < 2:  # The slope is unknown, so take a uniform density.
            return heights
        edges = self._edges[is_inside]
        z = _CLOGLOG.compute_quantiles(fractions[is_inside] * sample.switched_fraction)
        clipped_heights = heights.clip(edges[0], edges[-1])
        slope = (z[-1] - z[0]) / (edges[-1] - edges[0])
        return _CLOGLOG.probability(
            np.interp(clipped_heights, edges, z) + slope * (heights - clipped_heights)
        )

    def _add_scatter(self, heights: Floats, ramp_indices: Floats) -> None:
        """Add the whole groups of consecutive switches to `Blocks.scatter`."""
        pending = np.hstack([self._incomplete_group, [heights, ramp_indices]])
        group_count = pending.shape[1] // GROUP_SIZE
        complete_groups, self._incomplete_group = np.hsplit(pending, [group_count * GROUP_SIZE])
        groups, indices = complete_groups.reshape(2, group_count, GROUP_SIZE)
        first_switches = (self._switch_count // GROUP_SIZE + np.arange(group_count)) * GROUP_SIZE
        is_used = indices[:, -1] - indices[:, 0] < GROUP_SIZE / _MIN_SWITCHED_FRACTION
        groups = np.sort(groups[is_used] - self._median).clip(-self._sample_clip, self._sample_clip)
        medians = groups[:, GROUP_SIZE // 2, None]
        groups = groups.clip(medians - self._group_clip, medians + self._group_clip)
        sums, squares, ones = groups.sum(axis=1), (groups**2).sum(axis=1), np.ones(len(groups))
        group_squares = squares - sums**2 / GROUP_SIZE
        columns = GROUP_SIZE * ones, sums, squares, group_squares, (GROUP_SIZE - 1) * ones
        block_indices = first_switches[is_used] // self._block_size
        for index, column in enumerate(columns):
            self._scatter[:, index] += np.bincount(block_indices, column, self._shape[0])


def _add_occurrences(counts: Floats, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> None:
    """Add 1 to `counts` for each pair of a row and a column. `rows` must be rising."""
    if len(rows):
        part = counts[rows[0] : rows[-1] + 1]
        flat_indices = (rows - rows[0]) * part.shape[1] + columns
        part += np.bincount(flat_indices, minlength=part.size).reshape(part.shape)


def _draw_sample(segments: Sequence[RampSegment], switch_count: int) -> _Sample:
    """Return the sample of the first `switch_count` switches in `segments`."""
    stride = max(switch_count // _SAMPLE_SIZE, 1)
    samples, sequences = (defaultdict[RampSetting, list[Floats]](list) for _ in range(2))
    switch_counts, ramp_counts = Counter[RampSetting](), Counter[RampSetting]()
    for heights, setting, _ in _iterate_chunks(segments):
        remaining_count = switch_count - switch_counts.total()
        indices = np.flatnonzero(np.isfinite(heights))[:remaining_count]
        samples[setting].append(heights[indices[-switch_counts[setting] % stride :: stride]])
        is_last = len(indices) == remaining_count
        heights = heights[: indices[-1] + 1] if is_last else heights
        sequences[setting].append(heights[: max(_SEQUENCE_LENGTH - ramp_counts[setting], 0)])
        switch_counts[setting] += len(indices)
        ramp_counts[setting] += len(heights)
        if is_last:
            break
    [(setting, count)] = switch_counts.most_common(1)
    sample, sequence = np.concatenate(samples[setting]), np.concatenate(sequences[setting])
    return _Sample(setting, np.sort(sample), sequence, count / ramp_counts[setting])


def _iterate_chunks(segments: Sequence[RampSegment]) -> Iterator[RampSegment]:
    """Yield the same ramps, with short segments of one setting joined and long ones split."""
    for setting, same_setting in groupby(segments, lambda segment: segment.setting):
        parts: list[Floats] = []
        ramp_count = 0
        for heights, _, end_heights in same_setting:
            for start in range(0, len(heights), _CHUNK_SIZE):
                part = slice(start, start + _CHUNK_SIZE)
                if parts and (ramp_count >= _CHUNK_SIZE or end_heights is not None):
                    yield RampSegment(np.concatenate(parts), setting)
                    parts, ramp_count = [], 0
                if end_heights is None:
                    parts.append(heights[part])
                    ramp_count += len(parts[-1])
                else:
                    yield RampSegment(heights[part], setting, end_heights[part])
        if parts:
            yield RampSegment(np.concatenate(parts), setting)
