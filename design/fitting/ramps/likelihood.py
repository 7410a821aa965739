"""The likelihood of binned ramps. A ramp that reaches a bin switches in it with P = 1 - e^-h.

The hazard is h = log S(lower edge) - log S(upper edge) + noise * length of the bin. The survival S
is the fraction that is not seen to switch: missed + (1 - missed) (1 - F(z)), averaged over any
blur of z. z is linear in the other parameters: a level, a slope, and optionally a bend and a shift
for each block of time. The rates `missed` and `noise` are always the last two parameters.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from jjswitch.design.fitting.maximise import maximise_likelihood
from jjswitch.design.model.links import Floats, Link
from jjswitch.design.model.rows import NoEstimate

from .binning import Ramps
from .blur import GAUSSIAN_BLUR, BlurShape

Rate: TypeAlias = Literal["missed", "noise"]
RATES: tuple[Rate, Rate] = ("missed", "noise")

_PRIOR_COUNT = 0.5  # The pseudo-count of each kind of miscount, which keeps its rate above zero.
# Added if switches are missed. Otherwise a switch far above the curve would have zero likelihood.
_MIN_NOISE = 1e-9


class RampEvaluation(NamedTuple):
    """The log-likelihood at one set of parameters, with its derivatives."""

    log_likelihood: float
    score: Floats
    """The gradient with respect to the parameters."""
    information: Floats
    hazards: Floats


@dataclass(frozen=True)
class RampModel:
    """The data and the terms of one likelihood.

    `switches` and `reached` have a row for each block and a column for each bin. Column 0 is an
    extra bin, without switches, for the range below the first edge.
    """

    link: Link
    switches: Floats
    reached: Floats
    lengths: Floats
    columns: Floats
    """For each parameter of z, its factor at the upper edge of each bin of each block."""
    prior_precisions: Floats
    """For each parameter of z, the inverse variance of its Gaussian prior about zero."""
    offsets: Floats
    """For each block, the shift of z that its actual ramp rate causes."""
    blur: float = 0.0
    """The rms of z about its value in a block."""
    blur_shape: BlurShape = GAUSSIAN_BLUR
    rates: tuple[Rate, ...] = ()
    """The miscounts that are fitted."""

    @classmethod
    def from_ramps(
        cls, ramps: Ramps, link: Link, x: Floats, first_bin: int, noise_start: float
    ) -> Self:
        """Return the model with a level and a slope in `x`, the standardised edges.

        Bins below `first_bin` are left out. Noise can stop a ramp from x = `noise_start` on.
        """
        switches, reached, offsets = ramps.switches[None], ramps.reached[None], np.zeros(1)
        if blocks := ramps.blocks:
            switches, reached = blocks.switches, blocks.reached
            offsets = -blocks.log_rates * compute_z_per_log_hazard(link)
        switches, reached, x = switches[:, first_bin:], reached[:, first_bin:], x[first_bin:]
        return cls(
            link,
            np.column_stack([0 * offsets, switches]),
            np.column_stack([reached[:, 0], reached]),
            np.diff(x, prepend=noise_start),
            np.repeat([[np.ones_like(x)], [x]], len(offsets), axis=1),
            np.zeros(2),
            offsets[:, None],
        )

    def merge_blocks(self) -> Self:
        """Return the model with one block, which is faster, unless the ramp rates differ."""
        if np.ptp(self.offsets) > 0.02:
            return self
        return replace(
            self,
            switches=self.switches.sum(axis=0, keepdims=True),
            reached=self.reached.sum(axis=0, keepdims=True),
            columns=self.columns[:, :1],
            offsets=self.offsets.mean(keepdims=True),
        )

    def add_columns(self, columns: Floats, prior_deviation: float) -> Self:
        prior_precisions = np.append(
            self.prior_precisions, np.full(len(columns), prior_deviation**-2)
        )
        return replace(
            self, columns=np.concatenate([self.columns, columns]), prior_precisions=prior_precisions
        )

    @property
    def free_indices(self) -> list[int]:
        """The indices of the parameters that are fitted."""
        column_count = len(self.columns)
        return [*range(column_count), *(column_count + i for i in (0, 1) if RATES[i] in self.rates)]

    def compute_z(self, parameters: Floats) -> Floats:
        """Return z at the upper edge of each bin of each block, at the nominal ramp rate."""
        return np.tensordot(parameters[:-2], self.columns, 1)

    def evaluate_likelihood(self, parameters: Floats) -> RampEvaluation | None:
        """Return the log-likelihood with its priors, or None for impossible `parameters`."""
        column_count, (missed, noise) = len(self.columns), parameters[-2:].tolist()
        rate_indices = self.free_indices[column_count:]
        if missed >= 1 or (parameters[rate_indices] <= 0).any():
            return None
        log_survival, slope, curvature, missed_derivative = self._compute_survival(
            self.compute_z(parameters) + self.offsets, missed
        )
        noise += _MIN_NOISE * bool(missed)
        hazards = noise * self.lengths - np.diff(log_survival, prepend=0.0)
        filled_bins = np.nonzero(self.switches)
        switches, filled_hazards = self.switches[filled_bins], hazards[filled_bins]
        if not (filled_hazards > 1e-150).all():
            return None
        probabilities, no_switch_counts = -np.expm1(-filled_hazards), self.reached - self.switches
        odds = np.exp(-filled_hazards) / probabilities
        # The derivatives of the log-likelihood with respect to each hazard, and each edge's log S.
        hazard_scores = -no_switch_counts
        hazard_scores[filled_bins] += switches * odds
        edge_scores = np.diff(hazard_scores, append=0.0)

        edge_gradients = np.concatenate([-slope * self.columns, [missed_derivative]])
        gradients = -np.diff(edge_gradients, prepend=0.0)[:, filled_bins[0], filled_bins[1]]
        gradients = np.vstack([gradients, self.lengths[filled_bins[1]]])
        information = (gradients * (switches * odds * (1 + odds))) @ gradients.T
        flat_columns = self.columns.reshape(column_count, -1)
        information[:column_count, :column_count] += (
            flat_columns * (edge_scores * curvature).ravel()
        ) @ flat_columns.T
        if missed:
            cross_terms = (
                flat_columns
                @ (edge_scores * slope * (missed_derivative + 1 / (1 - missed))).ravel()
            )
            information[column_count, :column_count] -= cross_terms
            information[:column_count, column_count] -= cross_terms
            information[column_count, column_count] += np.sum(edge_scores * missed_derivative**2)
        score = edge_gradients.reshape(column_count + 1, -1) @ edge_scores.ravel()
        score = np.append(score, np.sum(hazard_scores @ self.lengths))
        log_likelihood = switches @ np.log(probabilities) - np.sum(no_switch_counts * hazards)

        log_likelihood -= self.prior_precisions @ parameters[:column_count] ** 2 / 2
        score[:column_count] -= self.prior_precisions * parameters[:column_count]
        information[range(column_count), range(column_count)] += self.prior_precisions
        for rate_index in rate_indices:
            log_likelihood += _PRIOR_COUNT * math.log(parameters[rate_index])
            score[rate_index] += _PRIOR_COUNT / parameters[rate_index]
            information[rate_index, rate_index] += _PRIOR_COUNT / parameters[rate_index] ** 2
        return RampEvaluation(float(log_likelihood), score, information, hazards)

    def compute_score(self, parameters: Floats) -> float:
        """Return the distance of `parameters` from the maximum in standard errors, by one step."""
        if not (evaluation := self.evaluate_likelihood(parameters)):
            return 0.0
        score = evaluation.score[self.free_indices]
        information = evaluation.information[np.ix_(self.free_indices, self.free_indices)]
        return math.sqrt(abs(score @ np.linalg.lstsq(information, score, rcond=None)[0]))

    def fit(self, start: Floats) -> "RampFit":
        """Maximise the likelihood from the parameters `start`. Raises NoEstimate."""
        free_indices = self.free_indices
        free_submatrix = np.ix_(free_indices, free_indices)

        def compute_step(_: Floats, evaluation: RampEvaluation) -> Floats:
            # With miscounts the likelihood need not be concave. Absolute eigenvalues make the
            # Newton step an ascent direction there too.
            scales = np.sqrt(abs(evaluation.information[free_submatrix].diagonal()) + 1e-100)
            eigenvalues, eigenvectors = np.linalg.eigh(
                evaluation.information[free_submatrix] / np.outer(scales, scales)
            )
            change = np.zeros(len(start))
            components = (
                (evaluation.score[free_indices] / scales)
                @ eigenvectors
                / np.maximum(abs(eigenvalues), 1e-12)
            )
            change[free_indices] = eigenvectors @ components / scales
            return change

        covariance = np.zeros((len(start), len(start)))
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                parameters, maximum = maximise_likelihood(
                    self.evaluate_likelihood, compute_step, start, tolerance=1e-5
                )
            inverse_root = np.linalg.inv(np.linalg.cholesky(maximum.information[free_submatrix]))
        except np.linalg.LinAlgError:
            raise NoEstimate("the fit does not converge") from None
        covariance[free_submatrix] = inverse_root.T @ inverse_root
        prior = _PRIOR_COUNT * np.log(parameters[free_indices[len(self.columns) :]]).sum()
        return RampFit(
            self,
            parameters,
            covariance,
            maximum._replace(log_likelihood=maximum.log_likelihood - float(prior)),
        )

    def _compute_survival(self, z: Floats, missed: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Return log S, its negated first and second derivatives in z, and dlog S/d`missed`."""
        if self.blur:
            node_log_survivals, slopes, curvatures = self.link.compute_terms(
                np.add.outer(self.blur * self.blur_shape.offsets, z)
            )[1]
            node_log_survivals = node_log_survivals + np.log(self.blur_shape.weights)[:, None, None]
            true_log_survival = np.logaddexp.reduce(node_log_survivals)
            node_weights = np.exp(node_log_survivals - true_log_survival)
            slope = np.sum(node_weights * slopes, axis=0)
            curvature = np.sum(node_weights * (curvatures - (slopes - slope) ** 2), axis=0)
        else:
            true_log_survival, slope, curvature = self.link.compute_terms(z)[1]
        log_survival = true_log_survival
        if missed:
            log_survival = np.logaddexp(true_log_survival + math.log1p(-missed), math.log(missed))
            true_fraction = (1 - missed) * np.exp(true_log_survival - log_survival)
            curvature = true_fraction * (curvature - (1 - true_fraction) * slope**2)
            slope = true_fraction * slope
        return (
            log_survival,
            slope,
            curvature,
            -np.expm1(true_log_survival) * np.exp(np.minimum(-log_survival, 100.0)),
        )


class RampFit(NamedTuple):
    model: RampModel
    parameters: Floats
    covariance: Floats
    evaluation: RampEvaluation


@cache
def compute_ramp_information(link: Link) -> tuple[float, float, float]:
    """Return the Fisher information of one ramp that is certain to switch.

    The elements are those of z at the median, the cross term, and that of ln(slope).
    """
    z = np.linspace(-20, 20, 2001)
    log_survival, slope, curvature = link.compute_terms(z)[1]
    probabilities = slope * np.exp(log_survival) * (z[1] - z[0])
    level_score = curvature / slope - slope
    slope_score = 1 + level_score * (z - link.median)
    level_information, cross_term, slope_information = (
        np.array([level_score**2, level_score * slope_score, slope_score**2]) @ probabilities
    )
    return float(level_information), float(cross_term), float(slope_information)


def compute_z_per_log_hazard(link: Link) -> float:
    """Return c such that a ramp k times as fast lowers z at the median by c ln k (cloglog: 1)."""
    return math.log(2) / float(link.compute_terms(np.asarray(link.median))[1].slope)
