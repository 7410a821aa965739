"""Tests the sequence of pulse outcomes for heating. The test needs no fit and no extra pulses.

Model: a switch lowers the midpoint for the next pulse, so outcomes are correlated at lag 1. Wander
of the midpoint correlates them too, but equally at all short lags.

Statistic: in each burst, the number of pairs of switches at lag 1, less the mean number at lags 2
to 9. If all permutations of the burst's outcomes are equally likely, its mean is 0 and its variance
is known exactly. The bursts are summed with the weights of a score test.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.warning_messages import Caution

# These thresholds trade false positives against sensitivity. Check changes with
# `python -m benchmarks heating`.
_MAX_LAG = 9
SINGLE_TEST_SIGMAS = 2.55
"""The significance of a single test, with a false-positive rate of about 0.6 %."""
# A negative correlation is a fault of the detector, which is rarer than heating. It needs at least
# this significance, in standard errors.
_NEGATIVE_SHIFT_SIGMAS = 3.5
# A smaller shift, in widths, narrows the curve by under 1 % and is ignored.
_MIN_SHIFT_WIDTHS = 0.01
# Shifts far above this, in widths, cause long runs of switches, which are correlated at every lag.
_STRONG_SHIFT_WIDTHS = 0.1
# A burst whose switching fraction is closer than this to 0 or 1 is ignored, because it shows more
# of the detector's noise than of heating.
_MIN_OUTCOME_FRACTION = 0.03

COLD_OUTCOMES_WARNING = Caution(
    "heating",
    "The order of the outcomes shows that a switch affects the next pulse. So only the pulses that "
    "follow one without a switch are fitted. A longer period would give smaller errors.",
)


@dataclass(frozen=True)
class ShotOrder:
    """The serial correlation of the outcomes in some bursts. Add two instances to pool them."""

    excess_pairs: Floats = field(default_factory=lambda: np.zeros(_MAX_LAG))
    """The weighted excess of pairs of switches over their expected number, at each lag from 1."""
    excess_per_width: float = 0.0
    """The excess at lag 1 that a shift of one width would cause."""
    variance: float = 0.0
    """The variance of the excess at lag 1 less the mean excess at the other lags."""

    @classmethod
    def from_bursts(cls, bursts: Iterable[ArrayLike | None], link: Link) -> "ShotOrder":
        """Each burst holds the outcomes of consecutive pulses at one height, or None if unknown."""
        return sum(
            (_compute_burst_statistic(shots, link) for shots in bursts if shots is not None), cls()
        )

    def __add__(self, other: "ShotOrder") -> "ShotOrder":
        return ShotOrder(
            self.excess_pairs + other.excess_pairs,
            self.excess_per_width + other.excess_per_width,
            self.variance + other.variance,
        )

    @property
    def shift(self) -> float:
        """How far a switch lowers the midpoint for the next pulse, in widths, to first order."""
        excess = float(self.excess_pairs[0] - self.excess_pairs[1:].mean())
        return excess / self.excess_per_width if self.excess_per_width else 0.0

    @property
    def error(self) -> float:
        return (
            math.sqrt(self.variance) / self.excess_per_width if self.excess_per_width else math.inf
        )

    def is_significant(self, sigmas: float) -> bool:
        """Return whether the shift exceeds `sigmas` standard errors, and decays like heating."""
        if self.shift < 0:
            sigmas = max(sigmas, _NEGATIVE_SHIFT_SIGMAS)
        if abs(self.shift) <= max(sigmas * self.error, _MIN_SHIFT_WIDTHS):
            return False
        # The correlation from fast wander decays more slowly, and that from mains hum is periodic.
        first_excess = abs(self.excess_pairs[0])
        later_excesses = math.copysign(1, self.shift) * self.excess_pairs[1:]
        return bool(
            first_excess >= later_excesses.max()
            and (first_excess >= 2 * later_excesses.mean() or self.shift >= _STRONG_SHIFT_WIDTHS)
        )


def count_cold_outcomes(shots: ArrayLike) -> tuple[int, int]:
    """Return the number of pulses that follow one that did not switch, and their switches."""
    switched = np.asarray(shots, dtype=bool)
    cold_outcomes = switched[1:][~switched[:-1]]
    return len(cold_outcomes), int(np.count_nonzero(cold_outcomes))


def _compute_burst_statistic(shots: ArrayLike, link: Link) -> ShotOrder:
    """Return the statistic of one burst, in which k of n pulses switched."""
    switched = np.asarray(shots, dtype=bool)
    n, k = len(switched), int(np.count_nonzero(switched))
    if n < 5 or min(k, n - k) < max(2, _MIN_OUTCOME_FRACTION * n):
        return ShotOrder()
    # With circular lags every pulse has equally many neighbours, which makes the variance exact.
    wrapped = np.concatenate([switched, switched[:_MAX_LAG]])
    later_lags = np.resize(np.arange(2, min(_MAX_LAG, (n - 1) // 2) + 1), _MAX_LAG - 1)
    pair_counts = np.array(
        [np.count_nonzero(switched & wrapped[lag : lag + n]) for lag in (1, *later_lags)]
    )
    squared_coefficient_sum = n * (
        1 + float(np.sum((np.bincount(later_lags) / len(later_lags)) ** 2))
    )
    variance = squared_coefficient_sum * math.perm(k, 2) * math.perm(n - k, 2) / math.perm(n, 4)
    pulse_variance = k * (n - k) / n**2
    # The derivative of the switching probability with respect to the height, in widths.
    slope = link.span * math.sqrt(float(link.compute_weight(link.quantile(k / n))) * pulse_variance)
    weight = slope / pulse_variance
    return ShotOrder(
        weight * (pair_counts - k * (k - 1) / (n - 1)), n * slope**2, weight**2 * variance
    )
