"""Fits any model of the survival S(x), the probability that a shot has not switched by height x.

Pulses and ramps share one likelihood. A pulse is a binomial trial that survives with probability
S(x). A ramp is a trial in each bin that it reaches, and survives it with S(upper) / S(lower).
Derivatives are numerical, so this is slower than the link's own fit, and only rare curves need it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from jjswitch.design.model.estimate import ModelFree
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import Rows

from .goodness_of_fit import compute_fit_p_value
from .maximise import maximise_likelihood

Parameters: TypeAlias = Mapping[str, Floats]
LogSurvival: TypeAlias = Callable[[Parameters, Floats], Floats]
"""Returns log S for named parameters and heights, which all broadcast against each other."""

_DERIVATIVE_STEP = 1e-6
_MAX_PARAMETER_STEP = 1.0  # Models scale their parameters so that 1 is a large change.
_MIN_HAZARD, _MAX_HAZARD = 1e-12, 30.0  # These bound the cost of one improbable outcome.
_LEVELS = np.array([0.1, 0.5, 0.9])
_SIGMAS = 1.96


class Prior(NamedTuple):
    """A parameter's Gaussian prior."""

    mean: float
    deviation: float


@dataclass(frozen=True)
class Trials:
    """Binomial trials. Each array has a row for each block of time, with ascending heights."""

    heights: Floats
    """The height of the pulses, or the upper edge of the bin of ramps."""
    switches: Floats
    no_switch_counts: Floats
    is_ramp: bool = False

    @classmethod
    def from_pulses(cls, rows: Rows) -> Self:
        heights, switches, no_switch_counts = rows.merge_by_height()
        return cls(heights[None], switches[None], no_switch_counts[None])

    @classmethod
    def from_bins(cls, edges: Floats, switches: Floats, reached: Floats) -> Self:
        """Return the trials of ramps, with an extra bin without switches below the first edge."""
        switches, reached = np.atleast_2d(switches, reached)
        no_switch_counts = np.column_stack([reached[:, 0], reached - switches])
        switches = np.pad(switches, ((0, 0), (1, 0)))
        return cls(np.broadcast_to(edges, switches.shape), switches, no_switch_counts, True)

    def standardise(self, centre: float, scale: float) -> Self:
        return replace(self, heights=(self.heights - centre) / scale)

    def compute_quantiles(self, levels: Floats) -> Floats:
        """Return rough heights at these fractions of the curve's observed rise."""
        switches = self.switches.sum(axis=0)
        counts = switches + self.no_switch_counts.sum(axis=0)
        fractions = switches / np.maximum(counts, 1)
        if self.is_ramp:
            fractions = 1 - np.cumprod(1 - fractions)
        else:  # The mean of the two rising envelopes.
            lower_envelope = np.minimum.accumulate(fractions[::-1])[::-1]
            fractions = (np.maximum.accumulate(fractions) + lower_envelope) / 2
        return np.asarray(np.interp(levels * fractions[-1], fractions, self.heights.mean(axis=0)))

    def compute_hazards(self, log_survivals: Floats) -> Floats:
        """Return -log(probability of no switch) for each trial."""
        hazards = -np.diff(log_survivals, prepend=0.0) if self.is_ramp else -log_survivals
        return np.clip(hazards, _MIN_HAZARD, _MAX_HAZARD)

    def compute_log_likelihoods(self, hazards: Floats) -> Floats:
        """Return the log-likelihood of each block."""
        terms = self.switches * np.log(-np.expm1(-hazards)) - self.no_switch_counts * hazards
        return np.asarray(terms.sum(axis=-1))


class _Evaluation(NamedTuple):
    log_likelihood: float
    """It includes the priors."""
    hazards: Floats


@dataclass(frozen=True)
class SurvivalFit:
    """The parameters of a model that maximise the product of the likelihood and their priors."""

    trials: Trials
    parameters: dict[str, float]
    covariance: Floats
    log_likelihood: float
    """It includes the priors, each of which is 0 at its mean."""
    hazards: Floats

    @property
    def p_value(self) -> float:
        """The p-value of the goodness of fit."""
        observed = np.array([self.trials.switches, self.trials.no_switch_counts])
        survivals = np.exp(-self.hazards)
        expected = observed.sum(axis=0) * np.array([1 - survivals, survivals])
        return compute_fit_p_value(observed.sum(axis=1), expected.sum(axis=1), len(self.parameters))

    def get_error(self, name: str) -> float:
        index = list(self.parameters).index(name)
        return math.sqrt(self.covariance[index, index])

    def compute_values(self, log_survival: LogSurvival, heights: Floats) -> ModelFree:
        """Return the midpoint and width of the curve `log_survival`, which `heights` resolve.

        A level's error spans all heights at which the curve's 95 % band holds that level, so it
        also covers a level in the gap between two peaks.
        """
        probabilities, gradients = _differentiate(
            lambda parameters: -np.expm1(log_survival(parameters, heights)), self.parameters
        )
        probabilities, gradients = probabilities[0], gradients[:, 0]
        margins = _SIGMAS * np.sqrt(np.sum(gradients * (self.covariance @ gradients), axis=0))
        quantiles, lowest, highest = (
            np.interp(_LEVELS, np.maximum.accumulate(curve), heights)
            for curve in (probabilities, probabilities + margins, probabilities - margins)
        )
        errors = np.maximum(quantiles - lowest, highest - quantiles) / _SIGMAS
        low, high = np.array([np.interp(quantiles[::2], heights, row) for row in gradients]).T
        covariance = np.array([low, high]) @ self.covariance @ np.array([low, high]).T
        correlation = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1] + 1e-300)
        width_variance = errors[0] ** 2 + errors[2] ** 2 - 2 * correlation * errors[0] * errors[2]
        width = float(quantiles[2] - quantiles[0])
        return ModelFree(float(quantiles[1]), float(errors[1]), width, math.sqrt(width_variance))


def fit_survival(
    trials: Trials,
    log_survival: LogSurvival,
    priors: Mapping[str, Prior],
    start: Mapping[str, float],
) -> SurvivalFit:
    """Fit the parameters that `priors` names. Those not in `start` begin at their mean."""
    means, deviations = np.array(list(priors.values())).T
    counts = trials.switches + trials.no_switch_counts

    def compute_hazards(parameters: Parameters) -> Floats:
        return trials.compute_hazards(log_survival(parameters, trials.heights))

    def name_values(values: Floats) -> dict[str, float]:
        return dict(zip(priors, values.tolist(), strict=True))

    def evaluate(values: Floats) -> _Evaluation:
        hazards = compute_hazards(dict(zip(priors, values, strict=True)))
        penalty = np.sum(((values - means) / deviations) ** 2) / 2
        return _Evaluation(float(trials.compute_log_likelihoods(hazards).sum() - penalty), hazards)

    def compute_derivatives(values: Floats, min_switches: Floats | float) -> tuple[Floats, Floats]:
        """Return the score, and the information with at least `min_switches` in each trial."""
        hazards, gradients = _differentiate(compute_hazards, name_values(values))
        gradients = gradients.reshape(len(values), -1)
        odds = 1 / np.expm1(hazards)  # of no switch
        weights = np.maximum(counts / (1 + odds), min_switches) * odds * (1 + odds)
        score = gradients @ (trials.switches * odds - trials.no_switch_counts).ravel()
        information = (gradients * weights.ravel()) @ gradients.T + np.diag(deviations**-2)
        return score - (values - means) / deviations**2, information

    def compute_step(values: Floats, _: _Evaluation) -> Floats:
        # The observed switches damp the step where the model expects far fewer.
        score, information = compute_derivatives(values, trials.switches)
        step = np.linalg.lstsq(information, score, rcond=None)[0].astype(float)
        return np.asarray(step / max(abs(step).max() / _MAX_PARAMETER_STEP, 1.0))

    initial = np.array([start.get(name, prior.mean) for name, prior in priors.items()])
    values, maximum = maximise_likelihood(
        evaluate, compute_step, initial, tolerance=3e-3, must_converge=False
    )
    covariance = np.linalg.pinv(compute_derivatives(values, 0.0)[1], hermitian=True).astype(float)
    return SurvivalFit(trials, name_values(values), covariance, *maximum)


def _differentiate(
    function: Callable[[Parameters], Floats], parameters: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """Return the two-dimensional `function(parameters)`, and its derivative for each parameter."""
    steps = _DERIVATIVE_STEP * np.eye(len(parameters), len(parameters) + 1, k=1)[:, :, None, None]
    values = function(
        {name: value + step for (name, value), step in zip(parameters.items(), steps, strict=True)}
    )
    return values[0], (values[1:] - values[0]) / _DERIVATIVE_STEP
