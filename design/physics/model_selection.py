"""Selects the terms of the escape fit: shifts between the curves, a second state and a blur."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jjswitch.design.fitting.pulses.mle import Likelihood
from jjswitch.design.model.links import Floats
from jjswitch.design.model.rows import NoEstimate

from .blur import SIGNIFICANT_BLUR_SIGMAS, Gaussian, decide_blur, weigh_covariance
from .likelihood import (
    BLUR,
    FIRST_SHIFT,
    LOG_RATE,
    LOG_STEEPNESS,
    STATE_LOGIT,
    STATE_OFFSET,
    JointLikelihood,
    Solution,
    invert_information,
)
from .observations import BinomialCounts
from .trials import Trials

# These constants affect results.
# Below this p-value, the curves may be shifted against each other. A false positive only enlarges
# the errors.
_SHIFT_P_VALUE = 0.05
_SHIFT_DEVIATION_GRID = np.geomspace(1e-3, 10, 81)
# The rms shift is the largest whose restricted log-likelihood is within this of the maximum,
# because a few curves determine it poorly.
_SHIFT_LOG_LIKELIHOOD_DROP = 0.5
# Below this p-value of the goodness of fit, a second state is tried.
_SECOND_STATE_P_VALUE = 0.02
# A second state must lower the deviance by this much more than a blur of either sign does.
_MIN_SECOND_STATE_GAIN = 9.0
# The candidate starts of a two-state fit: the second state's fraction, its distance in decay
# lengths of the one-state fit, and the factor on that fit's steepness.
_SECOND_STATE_STARTS = list(itertools.product((0.05, 0.3), (2.0, 4.0), (1.2, 2.5)))


class SelectedModel(NamedTuple):
    """The best model of the curves."""

    solution: Solution
    covariance: Floats
    """Of all the parameters, with zeros for those that are fixed."""
    free_blur: Gaussian
    """LOG_RATE, LOG_STEEPNESS and BLUR, if the blur's variance is free and may be negative."""
    fit_p_value: float
    """The goodness of fit, with the blur's variance free."""
    shift_p_value: float = 1.0
    """The p-value of the hypothesis that the curves are not shifted against each other."""

    @property
    def blur_sigmas(self) -> float:
        return self.free_blur.get_sigmas(BLUR)

    @property
    def free_blur_deviance(self) -> float:
        """-2 ln(likelihood), if the blur's variance is free."""
        remaining_gain = 0.0 if self.solution.parameters[BLUR] else self.blur_sigmas**2
        return -2 * self.solution.log_likelihood - remaining_gain


def remove_explained_miscounts(curve: Trials, capacitance: float) -> Trials:
    """Return a curve of pulses without its cloglog fit's miscounts, if the law alone fits better.

    The law has a longer upper tail than the cloglog curve, whose fit may report it as miscounts.
    """
    fit = curve.curve_fit
    if curve.is_ramp or not fit or fit.estimate.wander or not curve.has_warning("miscounts"):
        return curve
    with suppress(NoEstimate):
        likelihood = JointLikelihood([curve._replace(curve_fit=None)], capacitance)
        solution = likelihood.find_maximum(likelihood.initial_parameters, likelihood.base_indices)
        z = fit.estimate.compute_z(curve.rows.heights / curve.amperes_per_unit)
        link_likelihood = Likelihood.from_rows(fit.estimate.counted_link, curve.rows, z)
        if solution.log_likelihood > link_likelihood.log_likelihood:
            estimate = replace(fit.estimate, false_counts=0.0, missed_counts=0.0)
            warnings = tuple(warning for warning in fit.warnings if warning.code != "miscounts")
            return curve._replace(curve_fit=replace(fit, estimate=estimate, warnings=warnings))
    return curve


def select_model(likelihood: JointLikelihood, plain: bool) -> SelectedModel:
    """Return the best model, or with `plain` that of the law alone. Raises NoEstimate."""
    solution = likelihood.find_maximum(likelihood.initial_parameters, likelihood.base_indices)
    if plain:
        return _fit_blur(likelihood, solution, plain=True)
    shift_deviation, shift_p_value = _estimate_shifts(likelihood, solution)
    if shift_deviation:
        likelihood.prior_precisions[FIRST_SHIFT:] = shift_deviation**-2
        free_indices = solution.free_indices + likelihood.shift_indices
        solution = likelihood.find_maximum(solution.parameters, free_indices)
        if likelihood.curves[1:] and _get_known_wander(likelihood.curves):
            # The junction also wandered during the curves that are too short to show it.
            likelihood.observations = [
                item.scale_to_scatter(z) if isinstance(item, BinomialCounts) else item
                for item, z in zip(likelihood.observations, solution.z, strict=True)
            ]
            solution = likelihood.find_maximum(solution.parameters, free_indices)
    model = _fit_blur(likelihood, solution)
    if (
        model.fit_p_value < _SECOND_STATE_P_VALUE
        or abs(model.blur_sigmas) > SIGNIFICANT_BLUR_SIGMAS
        or any(curve.has_warning("bimodal") for curve in likelihood.curves)
    ):
        with suppress(NoEstimate):
            two_states = _fit_two_states(likelihood, solution)
            gain = model.free_blur_deviance + 2 * two_states.log_likelihood
            if gain > _MIN_SECOND_STATE_GAIN:
                model = _fit_blur(likelihood, two_states)
    return model._replace(shift_p_value=shift_p_value)


def _fit_blur(
    likelihood: JointLikelihood, solution: Solution, *, plain: bool = False
) -> SelectedModel:
    """Return the model of `solution`, with the allowance for a blur that `decide_blur` chooses."""
    indices = sorted([*solution.free_indices, BLUR])
    estimate = _extrapolate_maximum(likelihood, solution, indices)
    is_fitted, weight = (False, 0.0) if plain else decide_blur(estimate, BLUR, LOG_STEEPNESS)
    if is_fitted:
        solution = likelihood.find_maximum(solution.parameters, indices)
        estimate = _extrapolate_maximum(likelihood, solution, indices)
    covariance = np.zeros((len(solution.parameters),) * 2)
    covariance[np.ix_(indices, indices)] = weigh_covariance(estimate, BLUR, weight)
    deviance, degrees_of_freedom = likelihood.compute_deviance(solution)
    if not (is_fitted or plain) and degrees_of_freedom > 1:
        deviance = max(deviance - estimate.get_sigmas(BLUR) ** 2, 0.0)
        degrees_of_freedom -= 1
    p_value = scipy.special.chdtrc(degrees_of_freedom, deviance) if degrees_of_freedom > 0 else 1.0
    free_blur = Gaussian(estimate.mean[:3], estimate.covariance[:3, :3])
    return SelectedModel(solution, covariance, free_blur, float(p_value))


def _extrapolate_maximum(
    likelihood: JointLikelihood, solution: Solution, indices: list[int]
) -> Gaussian:
    """Return the maximum over the parameters `indices`, after one Newton step from `solution`."""
    score, information = likelihood.expand_likelihood(solution, indices)
    covariance = invert_information(information)
    return Gaussian(solution.parameters[indices] + covariance @ score, covariance)


def _estimate_shifts(likelihood: JointLikelihood, solution: Solution) -> tuple[float, float]:
    """Return the rms shift of the curves in decay lengths, and the p-value of no shifts."""
    known_deviation = _get_known_wander(likelihood.curves) / likelihood.decay_length
    if len(likelihood.curves) == 1:
        return known_deviation, 1.0
    indices = sorted([*solution.free_indices, BLUR])
    # A blur also makes the curves' slopes disagree with their distances. With two curves, or with
    # a negative variance, that disagreement counts as a shift.
    has_blur = _extrapolate_maximum(likelihood, solution, indices).mean[BLUR] > 0
    if len(likelihood.curves) == 2 or not has_blur:
        indices.remove(BLUR)
    score, information = likelihood.expand_likelihood(solution, indices + likelihood.shift_indices)
    count = len(indices)
    regression = information[count:, :count] @ invert_information(information[:count, :count])
    precisions, modes = np.linalg.eigh(
        information[count:, count:] - regression @ information[:count, count:]
    )
    # The modes that the data determine better than to one decay length.
    precisions, modes = precisions[precisions > 1], modes[:, precisions > 1]
    chi_squares = ((score[count:] - regression @ score[:count]) @ modes) ** 2 / precisions
    p_value = float(scipy.special.chdtrc(len(precisions), chi_squares.sum())) if modes.size else 1.0
    if p_value > _SHIFT_P_VALUE:
        return known_deviation, p_value
    variance_ratios = 1 + np.outer(_SHIFT_DEVIATION_GRID**2, precisions)
    log_likelihoods = -np.sum(chi_squares / variance_ratios + np.log(variance_ratios), axis=1) / 2
    is_plausible = log_likelihoods > log_likelihoods.max() - _SHIFT_LOG_LIKELIHOOD_DROP
    return max(float(_SHIFT_DEVIATION_GRID[is_plausible][-1]), known_deviation), p_value


def _get_known_wander(curves: Sequence[Trials]) -> float:
    """Return the rms shift in amperes that the wander within the curves implies."""
    deviations = [0.0]
    for curve in curves:
        if curve.curve_fit and (estimate := curve.curve_fit.estimate).wander:
            if curves[1:]:
                deviations.append(estimate.wander * curve.amperes_per_unit)
            elif curve.is_ramp:  # A single curve of pulses has this error in its `FittedLine`.
                deviations.append(estimate.fitted_midpoint_error * curve.amperes_per_unit)
    return max(deviations)


def _get_log_likelihood(solution: Solution) -> float:
    return solution.log_likelihood


def _fit_two_states(likelihood: JointLikelihood, one_state: Solution) -> Solution:
    """Return the best mixture of two critical currents. The first state has most of the shots."""
    free_indices = sorted([*one_state.free_indices, STATE_OFFSET, STATE_LOGIT])
    solutions = []
    for sign in (-1, 1):
        starts = []
        for fraction, distance, steepness_factor in _SECOND_STATE_STARTS:
            start, offset = one_state.parameters.copy(), sign * distance
            start[[STATE_OFFSET, STATE_LOGIT]] = offset, scipy.special.logit(fraction)
            start[LOG_RATE] += steepness_factor * fraction * offset
            start[LOG_STEEPNESS] += math.log(steepness_factor)
            with suppress(NoEstimate):
                starts.append(likelihood.evaluate_parameters(start, free_indices))
        if best_start := max(starts, key=_get_log_likelihood, default=None):
            with suppress(NoEstimate):
                solutions.append(likelihood.find_maximum(best_start.parameters, free_indices))
    if not solutions:
        raise NoEstimate("no mixture of two states fits")
    best = max(solutions, key=_get_log_likelihood)
    if best.parameters[STATE_LOGIT] <= 0:
        return best
    law = likelihood.build_second_law(likelihood.build_law(best.parameters), best.parameters)
    well, swapped = law.get_well(likelihood.reference_current), best.parameters.copy()
    log_rate = float(law.compute_log_rate(well.current))
    if not (well.bias < 1 and (steepness := well.compute_thermal_steepness(log_rate)) > 0):
        raise NoEstimate("the two states are too far apart for one fit")
    swapped[[LOG_RATE, LOG_STEEPNESS]] = log_rate, math.log(steepness)
    swapped[[STATE_OFFSET, STATE_LOGIT]] *= -1
    return likelihood.find_maximum(swapped, free_indices)
