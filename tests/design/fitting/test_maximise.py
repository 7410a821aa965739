"""Tests of the likelihood maximiser and the goodness-of-fit test that all fits share."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from jjswitch.design import NoEstimate
from jjswitch.design.fitting.goodness_of_fit import compute_fit_p_value
from jjswitch.design.fitting.maximise import maximise_likelihood


class PoissonEvaluation(NamedTuple):
    log_likelihood: float


def evaluate_poisson(mean):
    """Return the log-likelihood of a Poisson count of 3, or None if the mean is not positive."""
    return PoissonEvaluation(3 * math.log(mean[0]) - mean[0]) if mean[0] > 0 else None


def test_overshooting_or_invalid_step_is_halved():
    optimum, evaluation = maximise_likelihood(
        evaluate_poisson, lambda mean, _: mean - mean**2 / 3, np.array([1000.0])
    )
    assert optimum == approx([3])
    assert evaluation.log_likelihood == approx(3 * math.log(3) - 3)


@pytest.mark.parametrize("step", [np.nan, 1e-3], ids=["nan", "too small"])
def test_non_convergence_raises_no_estimate(step):
    with pytest.raises(NoEstimate, match="does not converge"):
        maximise_likelihood(evaluate_poisson, lambda *_: np.array([step]), np.array([1.0]))


def test_p_values_are_uniform_for_true_curve_and_small_for_steeper_one():
    rng, pulses = np.random.default_rng(0), np.array([0] + [10] * 199)
    model_curve, steeper_curve = (
        stats.norm.cdf(np.linspace(-3, 3, 200) * slope) for slope in (1, 1.5)
    )

    def draw_p_value(probabilities):
        switches = rng.binomial(pulses, probabilities)
        observed = np.array([switches, pulses - switches])
        return compute_fit_p_value(
            observed, pulses * np.array([model_curve, 1 - model_curve]), parameter_count=0
        )

    assert stats.kstest([draw_p_value(model_curve) for _ in range(300)], "uniform").pvalue > 1e-3
    assert draw_p_value(steeper_curve) < 1e-3
