"""Tests of `fit`, the plain maximum-likelihood fit of pulse counts."""

import json
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from jjswitch.design import NoEstimate, fit, get_link

STATSMODELS_LINKS = {
    "cloglog": sm.families.links.CLogLog,
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
}
# The arrays heights, pulses and switches.
SCAN_COLUMNS = np.arange(240.0, 262, 3), np.full(8, 100), np.array([5, 9, 22, 41, 65, 88, 99, 100])


@pytest.mark.parametrize("link", STATSMODELS_LINKS)
def test_fit_agrees_with_statsmodels(link):
    heights, pulses, switches = SCAN_COLUMNS
    family = sm.families.Binomial(STATSMODELS_LINKS[link]())
    outcomes = np.column_stack([switches, pulses - switches])
    with warnings.catch_warnings(action="ignore"):
        glm = sm.GLM(outcomes, sm.add_constant(heights), family).fit(tol=1e-13)
    estimate = fit(*SCAN_COLUMNS, link)
    assert (estimate.b, estimate.a, estimate.b_error, estimate.a_error) == approx(
        (*glm.params, *glm.bse), 1e-5
    )
    assert estimate.information == approx(
        estimate.a / np.sqrt(np.linalg.det(glm.cov_params())), 1e-4
    )
    gradient = np.array([1, estimate.midpoint]) / estimate.a
    assert estimate.midpoint_error**2 == approx(gradient @ glm.cov_params() @ gradient, 1e-4)


@pytest.mark.parametrize("link", STATSMODELS_LINKS)
def test_midpoint_is_at_50_percent_and_width_spans_10_to_90_percent(link):
    estimate = fit(*SCAN_COLUMNS, link)
    height_at_10_percent = (get_link(link).quantile(0.1) - estimate.b) / estimate.a
    assert estimate.probability(
        [height_at_10_percent, estimate.midpoint, height_at_10_percent + estimate.width]
    ) == approx([0.1, 0.5, 0.9])
    lower, upper = estimate.band(estimate.midpoint)
    assert lower < 0.5 < upper


@pytest.mark.parametrize("link", STATSMODELS_LINKS)
def test_fit_matches_reference_fits(link, reference_loader, reference_directory):
    for name, fits in json.loads((reference_directory / "expected.json").read_text()).items():
        if expected := (fits or {}).get(link):
            estimate = fit(*reference_loader(name), link)
            expected_values = [expected[key] for key in ("a", "b", "se_a", "se_b")]
            assert [estimate.a, estimate.b, estimate.a_error, estimate.b_error] == approx(
                expected_values, 1e-5
            ), name
        else:
            with pytest.raises(NoEstimate):
                fit(*reference_loader(name), link)


@pytest.mark.parametrize("link", STATSMODELS_LINKS)
def test_saturated_rows_in_tails_do_not_change_width(link):
    tail_columns = [-1e6, 0, 400, 1e6], [50] * 4, [0, 0, 50, 50]
    assert fit(*np.hstack([SCAN_COLUMNS, tail_columns]), link).width == approx(
        fit(*SCAN_COLUMNS, link).width, 1e-6
    )


@pytest.mark.parametrize("link", STATSMODELS_LINKS)
def test_fit_converges_with_extreme_outlier(link):
    estimate = fit(*np.hstack([SCAN_COLUMNS, [[1e4], [50], [49]]]), link)
    assert estimate.width > 1.5 * fit(*SCAN_COLUMNS, link).width


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    link=st.sampled_from(list(STATSMODELS_LINKS)),
    order=st.permutations(range(8)),
    unit=st.integers(-12, 9).map(lambda power: 10.0**power),
    origin=st.floats(-1e6, 1e6),
)
def test_fit_is_invariant_to_row_order_unit_and_origin(link, order, unit, origin):
    heights, pulses, switches = (column[order] for column in SCAN_COLUMNS)
    original, transformed = (
        fit(*SCAN_COLUMNS, link),
        fit((heights + origin) * unit, pulses, switches, link),
    )
    assert transformed.midpoint / unit - origin == approx(original.midpoint, abs=1e-5)
    assert (
        transformed.width / unit,
        transformed.width_error / unit,
        transformed.information,
    ) == approx((original.width, original.width_error, original.information), 1e-5)


@pytest.mark.parametrize(
    ("switches", "reason"),
    [
        ([0, 0, 0], "no pulse"),
        ([10, 10, 10], "every pulse"),
        ([0, 0, 10], "do not overlap"),
        ([0, 5, 10], "do not overlap"),
        ([10, 5, 0], "do not overlap"),
        ([5, 5, 5], "does not change"),
    ],
)
def test_no_estimate_message_names_cause(switches, reason):
    with pytest.raises(NoEstimate, match=reason):
        fit([1, 2, 3], [10] * 3, switches)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (([1, 2], [10], [3, 7]), "one length"),
        (([1, np.nan], [10, 10], [3, 7]), "finite"),
        (([1, 2], [10, 10], [3, 11]), "between 0 and pulses"),
        (([1, 2], [10, 10], [3, 7], "cauchy"), "unknown link"),
    ],
)
def test_invalid_input_raises_value_error(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        fit(*arguments)
