"""Binned counts of ramps for each of a few consecutive blocks of time. They show wander."""

from typing import NamedTuple, Self

import numpy as np

from jjswitch.design.model.links import Floats

GROUP_SIZE = 16
"""The consecutive switches in a group. `fast_noise` measures the movement within groups. A block
holds whole groups: with fewer switches, fitting its shift would bias the width."""


class Blocks(NamedTuple):
    """Each array has a row for each block. The first three have a column for each bin."""

    switches: Floats
    ended: Floats
    """The ramps that ended at the bin's upper edge without a switch."""
    late_start_counts: Floats
    """The ramps that started above the bin's lower edge."""
    totals: Floats
    """Columns: the ramp count, the sum of ramp indices, and the sum of ln(actual rate / nominal
    rate)."""
    scatter: Floats
    """Columns: the count, the sum and the sum of squares of the switching heights; the sum of
    squares about each group's mean, and its degrees of freedom."""

    @property
    def reached(self) -> Floats:
        """The number of ramps that entered each bin."""
        passed_counts = np.cumsum((self.switches + self.ended)[:, ::-1], axis=1)[:, ::-1]
        return passed_counts - self.late_start_counts

    @property
    def times(self) -> Floats:
        """The mean index of each block's ramps."""
        return self.totals[:, 1] / self.totals[:, 0]

    @property
    def log_rates(self) -> Floats:
        """The mean of ln(actual rate / nominal rate) in each block."""
        return self.totals[:, 2] / self.totals[:, 0]

    @property
    def wander_variance(self) -> float:
        """The variance of the midpoint between the groups of a block: that of the heights in a
        block, less that of the heights in a group. It can be negative by chance."""
        scatter = self.scatter[self.scatter[:, 0] > GROUP_SIZE]
        if not len(scatter):
            return 0.0
        count, total, squares, group_squares, degrees_of_freedom = scatter.T
        block_variance = np.sum(squares - total**2 / count) / np.sum(count - 1)
        return float(block_variance - group_squares.sum() / degrees_of_freedom.sum())

    def cut_below(self, bin_index: int) -> Self:
        """Return the blocks as if all ramps had ended at the lower edge of bin `bin_index`."""
        ended = self.ended[:, :bin_index].copy()
        ended[:, -1] += (self.switches + self.ended)[:, bin_index:].sum(axis=1)
        return self._replace(
            switches=self.switches[:, :bin_index],
            ended=ended,
            late_start_counts=self.late_start_counts[:, :bin_index],
        )

    def merge_blocks(self) -> Self:
        """Return the sums of all blocks as one block."""
        return type(self)(*(array.sum(axis=0, keepdims=True) for array in self))

    def scale_heights(self, factor: float) -> Self:
        return self._replace(scatter=self.scatter * factor ** np.array([0, 1, 2, 2, 0]))
