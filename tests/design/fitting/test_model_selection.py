"""Tests of model selection among miscounts, wander and a wrong shape, and of model-free results.

The true curve has a midpoint of 250 and a width of 12, unless a test uses another shape.
"""

from pathlib import Path

import numpy as np
import pytest
from assertions import assert_within_errors, get_warning_codes, is_near_truth
from pytest import approx
from scipy import optimize, stats

from jjswitch.design import analyse, fit, get_link
from jjswitch.design.fitting.pulses.analysis import analyse_rows
from jjswitch.design.fitting.pulses.evidence import Evidence, Plateau
from jjswitch.design.fitting.pulses.wander import SHAPE_LOG_RATIO
from jjswitch.design.model.links import MiscountLink
from jjswitch.design.model.rows import Rows

SAMPLE_DIRECTORY = Path(__file__).parents[2] / "analysis" / "tables" / "samples"
LINK = get_link("cloglog")
SLOPE = LINK.span / 12
SCAN_HEIGHTS = np.linspace(210, 290, 41)
# The heights of a typical run: mostly near the two optimal points, and some on the plateaus.
RUN_HEIGHTS = np.tile(np.repeat([245.5, 254, 245.5, 254, 220, 265], [2, 2, 2, 2, 1, 1]), 10)


def compute_cloglog_curve(heights):
    return LINK.probability(LINK.median + SLOPE * (heights - 250))


def compute_two_step_curve(heights):
    return (compute_cloglog_curve(heights + 9) + compute_cloglog_curve(heights - 9)) / 2


SHAPES = {
    "two steps": compute_two_step_curve,
    "skewed": lambda x: stats.lognorm.cdf(x - 238, 0.7, scale=10),
    "heavy tails": lambda x: stats.t.cdf((x - 250) / 3, 2),
}


def draw_rows(
    heights, pulses, curve=compute_cloglog_curve, false_rate=0.0, missed_rate=0.0, shift=0.0, seed=0
):
    """Return the arrays heights, pulses and random switches. `shift` moves the midpoint."""
    probabilities = false_rate + (1 - false_rate - missed_rate) * curve(np.asarray(heights) - shift)
    pulses = np.broadcast_to(pulses, len(probabilities))
    return np.array(
        [heights, pulses, np.random.default_rng(seed).binomial(pulses, probabilities)], float
    )


def analyse_with_options(rows, **options):
    return analyse_rows(Rows.from_columns(*rows), "cloglog", None, "", **options)[0]


def assert_matches_curve(result, midpoint=250, width=12):
    assert_within_errors(result, sigmas=3, midpoint=midpoint, width=width)


def load_sample(name):
    return np.loadtxt(SAMPLE_DIRECTORY / name, delimiter=",", skiprows=1, unpack=True)


@pytest.mark.parametrize(
    ("false_rate", "missed_rate"), [(0, 0.01), (0, 0.3), (0.03, 0), (0.02, 0.05)]
)
def test_rates_of_miscounts_are_fitted_and_reported(false_rate, missed_rate):
    analysis = analyse(*draw_rows(RUN_HEIGHTS, 500, false_rate=false_rate, missed_rate=missed_rate))
    estimate = analysis.estimate
    assert get_warning_codes(analysis) == ["miscounts"]
    assert_matches_curve(estimate)
    assert estimate.false_counts == approx(false_rate, abs=3 * estimate.false_counts_error)
    assert estimate.missed_counts == approx(missed_rate, abs=3 * estimate.missed_counts_error)
    assert "counter" in analysis.warnings[0].message
    assert "switches far from this curve" in analysis.warnings[0].message


def test_errors_and_information_match_four_parameter_covariance():
    heights, pulses, _ = rows = draw_rows(RUN_HEIGHTS, 500, false_rate=0.02, missed_rate=0.05)
    estimate = analyse(*rows).estimate.link_fit

    def compute_probabilities(midpoint, a, false_rate, missed_rate):
        return false_rate + (1 - false_rate - missed_rate) * LINK.probability(
            LINK.median + a * (heights - midpoint)
        )

    fitted_parameters = np.array(
        [estimate.midpoint, estimate.a, estimate.false_counts, estimate.missed_counts]
    )
    jacobian = optimize.approx_fprime(
        fitted_parameters, lambda parameters: compute_probabilities(*parameters), 1e-7
    )
    weights = pulses / (
        compute_probabilities(*fitted_parameters) * (1 - compute_probabilities(*fitted_parameters))
    )
    covariance = np.linalg.inv(jacobian.T * weights @ jacobian)
    errors = (
        estimate.midpoint_error,
        estimate.a_error,
        estimate.false_counts_error,
        estimate.missed_counts_error,
    )
    assert errors == approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert estimate.information == approx(np.linalg.det(covariance[:2, :2]) ** -0.5, rel=1e-3)


def test_probability_and_band_include_floor_and_ceiling():
    estimate = analyse(*draw_rows(RUN_HEIGHTS, 500, false_rate=0.02, missed_rate=0.05)).estimate
    assert estimate.probability([0, 500]) == approx(
        [estimate.false_counts, 1 - estimate.missed_counts]
    )
    low, high = estimate.band([0, 500], sigmas=1)
    assert (high - low) / 2 == approx([estimate.false_counts_error, estimate.missed_counts_error])


def test_miscount_link_derivatives_match_finite_differences():
    link, z = MiscountLink(LINK, 0.02, 0.05), np.linspace(-7, 3, 21)
    for below, centre, above in zip(
        *(link.compute_terms(z + step) for step in (-1e-4, 0, 1e-4)), strict=True
    ):
        assert centre.slope == approx(
            abs(above.log_probability - below.log_probability) / 2e-4, abs=1e-6
        )
        assert centre.curvature == approx(
            (2 * centre.log_probability - above.log_probability - below.log_probability) / 1e-8,
            abs=1e-5,
        )


def test_miscounts_and_wander_are_detected_together():
    analysis = analyse(
        *draw_rows(
            RUN_HEIGHTS, 500, missed_rate=0.05, shift=np.sin(np.arange(len(RUN_HEIGHTS)) / 5)
        )
    )
    assert get_warning_codes(analysis) == ["miscounts", "wander"]
    assert_matches_curve(analysis.estimate)


def test_one_undercounted_burst_is_outlier_not_miscount_rate():
    rows = draw_rows(SCAN_HEIGHTS, 1000)
    rows[2, -4] = 400
    analysis = analyse(*rows)
    assert (get_warning_codes(analysis), analysis.strays) == (["outlier"], (37,))
    assert_matches_curve(analysis.estimate)


def test_fit_of_miscounts_can_be_disabled():
    analysis = analyse_with_options(
        draw_rows(RUN_HEIGHTS, 500, missed_rate=0.03), fit_miscounts=False
    )
    assert analysis.estimate.missed_counts == 0
    assert "outlier" in get_warning_codes(analysis)


def test_plateaus_of_other_curves_determine_miscount_rate():
    rows = draw_rows([245.5, 254] * 2, 20_000, missed_rate=0.05)
    with_few_pulses, with_many_pulses = (
        analyse_with_options(rows, shared_evidence=Evidence(ceiling=Plateau(pulses, pulses / 20)))
        for pulses in (400, 4e4)
    )
    assert not is_near_truth(analyse_with_options(rows).estimate, midpoint=250, width=12, sigmas=3)
    assert get_warning_codes(with_few_pulses) == ["miscounts"]
    assert_matches_curve(with_few_pulses.estimate)
    assert_matches_curve(with_many_pulses.estimate)
    few_pulses_error = with_few_pulses.estimate.fitted_width_error
    assert few_pulses_error > 1.5 * with_many_pulses.estimate.fitted_width_error
    assert with_few_pulses.estimate.width_error > few_pulses_error


def test_shared_rate_is_ignored_if_curve_ceiling_contradicts_it():
    assert not analyse_with_options(
        draw_rows(RUN_HEIGHTS, 500), shared_evidence=Evidence(ceiling=Plateau(4e4, 2e3))
    ).warnings


def test_single_outlier_with_random_misfit_gives_no_miscount_rate():
    heights = [300, 200, 250, 225, 237.5, 243.8, 247.7, 252.8, 246.3, 256.2]
    pulses, switches = [40] * 6 + [319, 319, 498, 498], [39, 0, 21, 0, 0, 2, 105, 228, 112, 454]
    assert get_warning_codes(analyse(heights, pulses, switches)) == ["outlier"]


def test_pooled_single_outliers_show_miscounts():
    analysis = analyse([246, 255, 270], [500, 500, 40], [110, 460, 39])
    assert get_warning_codes(analysis) == ["outlier"]
    assert not analysis.evidence.has_miscounts
    assert (analysis.evidence + analysis.evidence).ceiling.rate == approx(1 / 40)
    assert (analysis.evidence + analysis.evidence).has_miscounts


@pytest.mark.parametrize(
    ("curve", "has_wrong_shape"), [(compute_cloglog_curve, False), (compute_two_step_curve, True)]
)
def test_pooled_shape_scores_of_short_curves_detect_wrong_shape(curve, has_wrong_shape):
    heights = [240, 250, 263] if has_wrong_shape else [246, 250, 255]
    analyses = [
        analyse(*draw_rows(heights, [400, 20, 400], curve, seed=seed)) for seed in range(60)
    ]
    assert sum("shape" in get_warning_codes(analysis) for analysis in analyses) < 5
    pooled_evidence = sum((analysis.evidence for analysis in analyses), Evidence())
    assert (pooled_evidence.shape.log_likelihood_ratio > SHAPE_LOG_RATIO) == has_wrong_shape


def test_fit_with_width_prior_needs_only_one_height():
    estimate = analyse_with_options([[250], [1000], [700]], width=(12, 1.2)).estimate
    offset = (LINK.quantile(0.7) - LINK.median) / SLOPE
    binomial_error = (1000 * LINK.compute_weight(LINK.quantile(0.7))) ** -0.5 / SLOPE
    assert (estimate.midpoint, estimate.width, estimate.width_error) == approx(
        (250 - offset, 12, 1.2)
    )
    assert estimate.midpoint_error == approx(np.hypot(binomial_error, 0.1 * offset), rel=1e-3)
    assert estimate.width_borrowed


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("interleaved", [False, True])
def test_scan_of_another_shape_gives_correct_model_free_result(name, interleaved):
    heights = (
        np.random.default_rng(0).permutation(np.tile(SCAN_HEIGHTS[::2], 4))
        if interleaved
        else SCAN_HEIGHTS
    )
    analysis = analyse(*draw_rows(heights, 2000, SHAPES[name]))
    low, middle, high = (
        optimize.brentq(lambda x, p=p: SHAPES[name](x) - p, 200, 300) for p in (0.1, 0.5, 0.9)
    )
    code, method = ("bimodal", "two peaks") if name == "two steps" else ("shape", "free shape")
    assert get_warning_codes(analysis) == [code]
    assert analysis.estimate.method == method
    assert_matches_curve(analysis.estimate, middle, high - low)
    assert_matches_curve(analysis.model_free, middle, high - low)
    assert analysis.model_free.midpoint_error < 0.05 * analysis.model_free.width


def test_wander_is_not_reported_for_ascending_scan():
    rows = draw_rows(SCAN_HEIGHTS, 5000, shift=np.sin(np.arange(len(SCAN_HEIGHTS))))
    analysis = analyse(*rows)
    assert get_warning_codes(analysis) == ["shape"]
    assert analysis.estimate.link_fit == fit(*rows)


def test_wander_is_detected_in_repeated_scan():
    heights = np.tile(SCAN_HEIGHTS[10:30], 5)
    assert get_warning_codes(
        analyse(*draw_rows(heights, 2000, shift=np.sin(np.arange(100) / 9)))
    ) == ["wander"]


def test_two_heights_give_no_model_free_result():
    assert (
        analyse(*draw_rows([225, 238, 250, 259, 275, 246, 255], [40] * 5 + [5000] * 2)).model_free
        is None
    )


def test_a_falling_scan_has_a_model_free_result():
    assert_matches_curve(
        analyse(*draw_rows(SCAN_HEIGHTS, 1000, lambda x: compute_cloglog_curve(500 - x))).model_free
    )


@pytest.mark.parametrize("pulses", [10**7, 10**9, 10**12])
def test_huge_counts_alone_raise_no_warning(pulses):
    assert not analyse(*draw_rows(np.arange(234, 264, 2), pulses)).warnings


def test_false_count_rate_is_fitted_from_scan():
    analysis = analyse(*load_sample("floor_1pc_scan.csv"))
    assert get_warning_codes(analysis) == ["miscounts"]
    assert_matches_curve(analysis.estimate)
    assert_matches_curve(analysis.model_free)
    assert analysis.estimate.false_counts == approx(0.01, abs=0.003)


def test_log_logistic_curve_gives_shape_warning_and_model_free_midpoint():
    analysis = analyse(*load_sample("log_doses.csv"))
    assert set(get_warning_codes(analysis)) - {"rough"} == {"shape"}
    assert analysis.model_free.midpoint == approx(5, abs=1)


def test_ten_million_pulses_give_true_curve_without_warnings():
    analysis = analyse(*load_sample("ten_million_pulses.csv"))
    assert not analysis.warnings
    assert_matches_curve(analysis.estimate)
