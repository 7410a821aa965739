"""The input of a fit: the number of pulses that switched, and that did not, at each height."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .links import Flags, Floats


class NoEstimate(ValueError):
    """The data do not determine a curve. The message says why."""


def _convert_to_floats(name: str, column: ArrayLike) -> Floats:
    try:
        return np.asarray(column, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from None


class Rows(NamedTuple):
    """Three arrays of equal length. A row is one burst of pulses, or one line of a user's table."""

    heights: Floats
    switches: Floats
    no_switch_counts: Floats
    """The number of pulses that did not switch."""

    @classmethod
    def from_columns(cls, heights: ArrayLike, pulses: ArrayLike, switches: ArrayLike) -> Self:
        """Validate a user's columns. A scalar `pulses` applies to every row. Raises ValueError."""
        height_array = _convert_to_floats("heights", heights)
        pulse_counts = _convert_to_floats("pulses", pulses)
        switch_counts = _convert_to_floats("switches", switches)
        if pulse_counts.ndim == 0:
            pulse_counts = np.full(height_array.shape, pulse_counts)
        if (
            height_array.ndim != 1
            or not height_array.shape == pulse_counts.shape == switch_counts.shape
        ):
            raise ValueError(
                "heights, pulses and switches must be lists of one length, "
                f"got the shapes {height_array.shape}, {pulse_counts.shape} "
                f"and {switch_counts.shape}"
            )
        if not math.isfinite(height_array.sum() + pulse_counts.sum() + switch_counts.sum()):
            raise ValueError("heights, pulses and switches must be finite numbers")
        no_switch_counts = pulse_counts - switch_counts
        if len(height_array) and min(switch_counts.min(), no_switch_counts.min()) < 0:
            index = int(np.minimum(switch_counts, no_switch_counts).argmin())
            raise ValueError(
                "switches must lie between 0 and pulses in every row, "
                f"got switches={switch_counts[index]:g} and pulses={pulse_counts[index]:g} "
                f"at index {index}"
            )
        # Counts need not be integers: they may be expectations, or rounded fractions times pulses.
        if (switch_counts % 1).any() and switch_counts.max() <= 1 < pulse_counts.max():
            raise ValueError(
                "switches must be counts, but these look like fractions: none is above 1. "
                "Multiply them by the pulses"
            )
        return cls(height_array, switch_counts, no_switch_counts)

    @property
    def pulses(self) -> Floats:
        return self.switches + self.no_switch_counts

    @property
    def saturated_log_likelihood(self) -> float:
        """The log-likelihood with a free probability for each row: an upper bound for any model."""
        switches, no_switch_counts, pulses = (
            scipy.special.xlogy(counts, counts) for counts in (*self[1:], self.pulses)
        )
        return float(np.sum(switches + no_switch_counts - pulses))

    def exclude_rows(self, is_excluded: Flags) -> "Rows":
        """Return a copy with zero counts in the rows marked by `is_excluded`."""
        return Rows(
            self.heights, self.switches * ~is_excluded, self.no_switch_counts * ~is_excluded
        )

    def merge_by_height(self) -> "Rows":
        """Return one row for each distinct height that has pulses, in ascending order."""
        has_pulses = self.pulses > 0
        heights, height_indices = np.unique(self.heights[has_pulses], return_inverse=True)
        switches, no_switch_counts = (
            np.bincount(height_indices, column[has_pulses]).astype(float) for column in self[1:]
        )
        return Rows(heights, switches, no_switch_counts)
