"""Statistics of a curve's plateaus and shape that can be summed over the curves of a sweep.

The plateaus are the floor and the ceiling of the curve. On a plateau one outcome is *rare*: a
switch on the floor, or no switch on the ceiling. With a perfect counter, the rare outcomes' count
is Poisson distributed. A plateau shows miscounts if that count, less one, has a p-value below 2 %.
The evidence of a wrong shape is the score statistic of a quadratic and a cubic term in z, the
argument of the link. A *bend* is the small quadratic term that a real junction has.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
import scipy

from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.rows import Rows

FLOOR, CEILING = SIDES = 0, 1
# These thresholds affect results. Check changes with `python -m benchmarks miscounts`.
# A row is on a plateau if the curve gives its rare outcome a probability below this.
MAX_PLATEAU_PROBABILITY = 2e-3
_MISCOUNTS_P_VALUE = 0.02
# The test for equal rates is one-sided, and is applied in both directions.
_SAME_RATE_P_VALUE = 5e-3
BEND_PRIOR_DEVIATION = 0.015
"""A real junction's log rate bends by c z^2, with c near -0.012. This is the prior error of c."""
# The quadratic shape term is z^2 / 4, plus a line.
_BEND_TERM_VARIANCE = (4 * BEND_PRIOR_DEVIATION) ** 2


@dataclass(frozen=True)
class _Additive:
    """A dataclass whose instances are added and subtracted field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(getattr(self, member.name) + getattr(other, member.name) for member in fields(self))
        )

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            *(getattr(self, member.name) - getattr(other, member.name) for member in fields(self))
        )


@dataclass(frozen=True)
class Plateau(_Additive):
    """The counts on a curve's floor, or on its ceiling."""

    pulses: float = 0.0
    rare_count: float = 0.0
    """The number of pulses that switched on the floor, or did not switch on the ceiling."""
    expected_rare_count: float = 0.0
    """The expected number of rare outcomes without miscounts."""

    @classmethod
    def from_counts(
        cls,
        pulses: Floats,
        rare_counts: Floats,
        probabilities: Floats,
        max_probability: float = MAX_PLATEAU_PROBABILITY,
    ) -> Self:
        """Sum the rows whose rare outcome has a probability below `max_probability`."""
        is_on_plateau = probabilities < max_probability
        return cls(
            float(pulses @ is_on_plateau),
            float(rare_counts @ is_on_plateau),
            float(pulses @ (probabilities * is_on_plateau)),
        )

    @property
    def rate(self) -> float:
        """The fraction of the pulses that were miscounted."""
        return (
            max(self.rare_count - self.expected_rare_count, 0.0) / self.pulses
            if self.pulses
            else 0.0
        )

    @property
    def has_miscounts(self) -> bool:
        """Whether the excess of rare outcomes is significant, even if one of them is an outlier."""
        p_value = scipy.special.gammainc(
            max(self.rare_count - 1, 1), max(self.expected_rare_count, 0.0)
        )
        return self.rare_count >= 2 and bool(p_value < _MISCOUNTS_P_VALUE)

    def is_consistent_with(self, other: "Plateau") -> bool:
        """Return whether both plateaus are consistent with one rate of miscounts."""
        if not (self.pulses and other.pulses):
            return True
        rate = (self + other).rate
        expected_count, other_expected_count = (
            max(plateau.expected_rare_count + rate * plateau.pulses, 1e-12)
            for plateau in (self, other)
        )
        return bool(
            compute_binomial_tail(
                self.rare_count,
                other.rare_count,
                expected_count / (expected_count + other_expected_count),
            )
            > _SAME_RATE_P_VALUE
            and compute_binomial_tail(
                other.rare_count,
                self.rare_count,
                other_expected_count / (expected_count + other_expected_count),
            )
            > _SAME_RATE_P_VALUE
        )


@dataclass(frozen=True, eq=False)
class ShapeScore(_Additive):
    """The score and information of the two shape terms, with the level and the slope free."""

    score: Floats = field(default_factory=lambda: np.zeros(2))
    information: Floats = field(default_factory=lambda: np.zeros((2, 2)))

    @property
    def coefficients(self) -> Floats:
        """The most probable coefficients of the shape terms, under a standard normal prior."""
        return np.linalg.solve(self.information + np.eye(2), self.score).astype(float)

    @property
    def log_likelihood_ratio(self) -> float:
        """The gain in log-likelihood from the shape terms over a bend, less their penalties."""
        return float(self.score @ self.coefficients) / 2 - self.bend_log_ratio

    @property
    def bend_log_ratio(self) -> float:
        """The gain in log-likelihood from a bend as small as a real junction's."""
        return float(self.score[0] ** 2 / (self.information[0, 0] + 1 / _BEND_TERM_VARIANCE)) / 2

    @property
    def log_bayes_factor(self) -> float:
        """`log_likelihood_ratio`, with the coefficients of both models integrated out."""
        bend_volume = 1 + _BEND_TERM_VARIANCE * self.information[0, 0]
        shape_volume = np.linalg.det(self.information + np.eye(2))
        return self.log_likelihood_ratio - math.log(max(shape_volume / bend_volume, 1.0)) / 2


@dataclass(frozen=True)
class Evidence(_Additive):
    """The statistics of the floor, the ceiling and the shape of one curve, or a sum of several."""

    floor: Plateau = Plateau()
    ceiling: Plateau = Plateau()
    shape: ShapeScore = field(default_factory=ShapeScore)

    @classmethod
    def from_rows(cls, rows: Rows, link: Link, z: Floats, shape: ShapeScore | None = None) -> Self:
        """Build the evidence of `rows` at the arguments `z` of a `link` that has no miscounts."""
        switch_probabilities, no_switch_probabilities = compute_outcome_probabilities(link, z)
        floor = Plateau.from_counts(rows.pulses, rows.switches, switch_probabilities)
        return cls(
            floor,
            Plateau.from_counts(rows.pulses, rows.no_switch_counts, no_switch_probabilities),
            shape or ShapeScore(),
        )

    @property
    def plateaus(self) -> tuple[Plateau, Plateau]:
        return self.floor, self.ceiling

    @property
    def has_miscounts(self) -> bool:
        return self.floor.has_miscounts or self.ceiling.has_miscounts

    def is_consistent_with(self, other: "Evidence") -> bool:
        return self.floor.is_consistent_with(other.floor) and self.ceiling.is_consistent_with(
            other.ceiling
        )


def compute_outcome_probabilities(link: Link, z: Floats) -> tuple[Floats, Floats]:
    """Return the probabilities of a switch and of no switch, both accurate when small."""
    switch, no_switch = link.compute_terms(z)
    return np.exp(switch.log_probability), np.exp(no_switch.log_probability)


def compute_binomial_tail(
    count: Floats | float, other_count: Floats | float, probability: Floats | float
) -> Floats:
    """Return P(X >= count) for X ~ Binomial(count + other_count, probability)."""
    tail = scipy.special.betainc(
        np.maximum(count, math.ulp(1.0)), np.add(other_count, 1), probability
    )
    return np.where(np.greater(count, 0), tail, 1.0)
