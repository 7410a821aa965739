"""The score statistics of wander in a few rows, evaluated at their steady fit.

They give the gain in likelihood for every strength of wander at once, with no search. For a curve
that is too short to resolve its wander, they also give the errors that a *random walk* of z adds.
The *diffusion* of the walk is the variance of its change in one unit of time. z is the argument of
the link, P(switch) = F(z).
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import Rows

from .mle import Likelihood

MAX_ROW_COUNT = 64
"""The work grows with the cube of the row count. A longer curve resolves its own wander."""


class NoiseScores(NamedTuple):
    """The rows' score, in the eigenvectors of a noise's covariance. The last axis lists these."""

    eigenvalues: Floats
    squared_scores: Floats

    @classmethod
    def from_likelihood(
        cls, likelihood: Likelihood, columns: Floats, prior_precision: Floats, kernels: Floats
    ) -> Self:
        """`kernels` are covariance matrices of the rows' z. The fit of `columns` is removed."""
        weighted_columns = columns * likelihood.observed_information[:, None]
        information = np.diag(likelihood.observed_information) - weighted_columns @ np.linalg.solve(
            columns.T @ weighted_columns + prior_precision, weighted_columns.T
        )
        # The added diagonal admits rows with equal times.
        roots = np.linalg.cholesky(kernels + 1e-9 * kernels.max() * np.eye(len(columns)))
        eigenvalues, eigenvectors = np.linalg.eigh(roots.swapaxes(-1, -2) @ information @ roots)
        return cls(np.maximum(eigenvalues, 0), (likelihood.score @ (roots @ eigenvectors)) ** 2)

    def compute_gains(self, factors: Floats) -> Floats:
        """Return the gain in restricted log-likelihood for each of `factors` times each kernel."""
        signals = np.multiply.outer(factors, self.eigenvalues)
        terms = np.multiply.outer(factors, self.squared_scores) / (1 + signals) - np.log1p(signals)
        gains: Floats = terms.sum(axis=-1) / 2
        return gains


class WalkResponse(NamedTuple):
    """How a random walk affects a steady fit. Midpoints are in z, and widths are logarithms."""

    scores: NoiseScores
    midpoint_variance: float
    width_variance: float
    """These two are binomial."""
    midpoint_sensitivity: float
    width_sensitivity: float
    """These two are the variances that a diffusion of 1 adds. The midpoint's is about its mean."""

    @classmethod
    def from_rows(cls, rows: Rows, times: Floats, estimate: Estimate) -> Self | None:
        """Return the response of the fit `estimate` to `rows`, which are in time order.

        Return None if it has wander or a borrowed width, or the rows are too many or lack times.
        """
        if estimate.wander or estimate.width_borrowed or not 2 <= len(times) <= MAX_ROW_COUNT:
            return None
        if not (np.diff(times) > 0).all():
            return None
        link, z = estimate.counted_link, estimate.compute_z(rows.heights)
        likelihood = Likelihood.from_rows(link, rows, z)
        weights = likelihood.observed_information
        columns = np.column_stack([np.ones(len(z)), z - link.median])
        information = (columns.T * weights) @ columns
        if not (np.ptp(z) and np.linalg.det(information) > 0):
            return None
        # A row averages the walk over its duration, which is at most the gap to its neighbours.
        gaps = np.diff(times)
        durations = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        ages = times - times[0] + np.ptp(times)
        kernel = np.minimum.outer(ages, ages) - np.diag(durations / 6)
        covariance = np.linalg.inv(information)
        influences = covariance @ (columns.T * weights)
        influences[0] -= rows.pulses / rows.pulses.sum()
        return cls(
            NoiseScores.from_likelihood(likelihood, columns, np.zeros((2, 2)), kernel),
            *covariance.diagonal().tolist(),
            *(influences @ kernel @ influences.T).diagonal().tolist(),
        )

    def add_errors(self, estimate: Estimate, diffusion: float) -> Estimate:
        """Return `estimate` with the errors of this `diffusion`. A negative one removes them."""
        scales = np.array([1 / estimate.a, estimate.fitted_width]) ** 2
        variances = np.square([estimate.midpoint_error, estimate.width_error])
        sensitivities = scales * (self.midpoint_sensitivity, self.width_sensitivity)
        min_variances = np.minimum(
            variances, scales * (self.midpoint_variance, self.width_variance)
        )
        midpoint_error, width_error = np.sqrt(
            np.maximum(variances + diffusion * sensitivities, min_variances)
        ).tolist()
        return replace(estimate, midpoint_error=midpoint_error, width_error=width_error)
