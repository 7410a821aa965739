"""The log-likelihood of one curve, given a model's z for each row of its `Trials`.

z is ln of the hazard: one trial switches with the probability 1 - exp(-exp(z)).
"""

from typing import NamedTuple

import numpy as np

from jjswitch.design.fitting.goodness_of_fit import compute_grouped_deviance
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import Rows

from .trials import CLOGLOG, Trials

# The minimum variance of the counts in each group of rows in the goodness-of-fit test.
_MIN_GROUP_VARIANCE = 5.0
# Wander is assumed to multiply the variance of the counts by at most this.
_MAX_DISPERSION = 10.0


class Expansion(NamedTuple):
    """The gradient (`score`) of a log-likelihood in some parameters, and its Fisher information."""

    score: Floats
    information: Floats


class BinomialCounts(NamedTuple):
    """The hazard likelihood of pulses, ramps and histograms."""

    rows: Rows

    def scale_to_scatter(self, z: Floats) -> "BinomialCounts":
        """Return counts that are reduced so that their scatter about `z` is binomial."""
        deviance, term_count = self.compute_deviance(z)
        dispersion = min(max(deviance / max(term_count - 2, 1), 1.0), _MAX_DISPERSION)
        heights, switches, no_switch_counts = self.rows
        return BinomialCounts(Rows(heights, switches / dispersion, no_switch_counts / dispersion))

    def compute_log_likelihood(self, z: Floats) -> float:
        hazards = np.exp(z)
        log_probabilities = np.log(-np.expm1(-hazards))
        return float(self.rows.switches @ log_probabilities - self.rows.no_switch_counts @ hazards)

    def expand_likelihood(self, z: Floats, jacobian: Floats) -> Expansion:
        """`jacobian` holds dz / d(parameter), with a column for each parameter."""
        hazards = np.exp(z)
        switch_scores = hazards * np.exp(-hazards) / -np.expm1(-hazards)
        scores = self.rows.switches * switch_scores - self.rows.no_switch_counts * hazards
        weights = self.rows.pulses * hazards * switch_scores
        return Expansion(scores @ jacobian, (jacobian.T * weights) @ jacobian)

    def compute_deviance(self, z: Floats) -> tuple[float, int]:
        """Return the deviance, and the number of terms in it."""
        hazards = np.exp(z)
        expected = self.rows.pulses * np.array([-np.expm1(-hazards), np.exp(-hazards)])
        return compute_grouped_deviance(np.array(self.rows[1:]), expected, _MIN_GROUP_VARIANCE)


class FittedLine(NamedTuple):
    """The Gaussian likelihood of a curve's cloglog estimate, used instead of its counts.

    The model's z is projected onto a straight line by weighted least squares. The line's level and
    slope are compared with those of the estimate, in units of the estimate's errors.
    """

    projection: Floats
    observed: Floats

    @classmethod
    def from_estimate(cls, trials: Trials, estimate: Estimate) -> "FittedLine":
        z = estimate.compute_z(trials.rows.heights / trials.amperes_per_unit)
        basis = np.array([np.ones(len(z)), z - CLOGLOG.median])
        weighted_basis = basis * trials.rows.pulses * estimate.counted_link.compute_weight(z)
        errors = [estimate.a * estimate.fitted_midpoint_error, estimate.a_error / estimate.a]
        correlations = np.array([[1.0, estimate.correlation], [estimate.correlation, 1.0]])
        whitening = np.linalg.inv(np.linalg.cholesky(correlations * np.outer(errors, errors)))
        projection = np.linalg.solve(weighted_basis @ basis.T, weighted_basis)
        return cls(whitening @ projection, whitening @ [CLOGLOG.median, 1.0])

    def compute_log_likelihood(self, z: Floats) -> float:
        return -self.compute_deviance(z)[0] / 2

    def expand_likelihood(self, z: Floats, jacobian: Floats) -> Expansion:
        projected = self.projection @ jacobian
        return Expansion((self.observed - self.projection @ z) @ projected, projected.T @ projected)

    def compute_deviance(self, z: Floats) -> tuple[float, int]:
        return float(np.sum((self.observed - self.projection @ z) ** 2)), 2


def build_observations(trials: Trials) -> BinomialCounts | FittedLine:
    """Return the likelihood of a curve.

    Pulses with wander or miscounts enter through their cloglog estimate, whose errors have terms
    that binomial errors lack. That requires an estimate of their own which describes the counts.
    """
    if trials.curve_fit and not (trials.is_ramp or trials.has_warning("shape", "bimodal")):
        estimate = trials.curve_fit.estimate
        has_extra_terms = estimate.wander or estimate.false_counts or estimate.missed_counts
        if has_extra_terms and not estimate.width_borrowed:
            return FittedLine.from_estimate(trials, estimate)
    return BinomialCounts(trials.rows)
