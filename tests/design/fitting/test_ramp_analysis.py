"""Tests of the fit of ramps' switching heights, given as a list or as a histogram."""

import numpy as np
import pytest
import statsmodels.api as sm
from assertions import assert_within_errors, get_warning_codes
from scipy import stats

from jjswitch.design import NoEstimate, get_link
from jjswitch.design.fitting.ramps.analysis import analyse_ramps, fit_ramps
from jjswitch.design.fitting.ramps.binning import Ramps


def draw_heights(count, link="cloglog", seed=1):
    """Return random switching heights whose cumulative curve has midpoint 250 and width 12."""
    link_function = get_link(link)
    z = link_function.compute_quantiles(np.random.default_rng(seed).uniform(size=count))
    return 250 + (z - link_function.median) * 12 / link_function.span


def round_heights(heights, step):
    return np.round(np.round(heights / step) * step, 3)


def assert_accurate_and_precise(result, max_width_error=0.5):
    assert_within_errors(result, sigmas=3, midpoint=250, width=12)
    assert result.midpoint_error < 0.2
    assert result.width_error < max_width_error


def test_unrounded_heights_give_the_gumbel_fit():
    heights = draw_heights(500)
    location, scale = stats.gumbel_l.fit(heights)
    estimate = fit_ramps(Ramps.of_events(heights))
    assert estimate.midpoint == pytest.approx(stats.gumbel_l.median(location, scale), abs=0.01)
    assert estimate.a == pytest.approx(1 / scale, rel=0.002)
    assert estimate.information == pytest.approx(500 * np.pi / np.sqrt(6), rel=0.1)


def test_a_histogram_gives_the_slope_of_its_binomial_trials():
    counts = np.histogram(draw_heights(3000), np.arange(190, 271, 4))[0]
    ramps = Ramps.of_histogram(np.arange(192, 270, 4), counts)
    is_reached = ramps.reached > 0
    outcomes = np.c_[ramps.switches, ramps.reached - ramps.switches][is_reached]
    family = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.GLM(outcomes, sm.add_constant(ramps.centres[is_reached]), family=family).fit()
    estimate = fit_ramps(ramps)
    assert estimate.a == pytest.approx(glm.params[1], rel=1e-5)
    assert estimate.a_error == pytest.approx(glm.bse[1], rel=0.03)


@pytest.mark.parametrize("link", ["cloglog", "logit", "probit"])
@pytest.mark.parametrize("step", [0.001, 0.20833, 3, 12])
def test_rounding_does_not_widen_the_curve(link, step):
    analysis = analyse_ramps(Ramps.of_events(round_heights(draw_heights(20_000, link), step)), link)
    assert_accurate_and_precise(analysis.estimate)
    assert not analysis.warnings
    assert (analysis.model_free is None) == (step > 1)


@pytest.mark.parametrize("step", [0.001, 2])
def test_unswitched_ramps_are_counted_in_every_input_format(step):
    heights = draw_heights(10_000)
    switched, capped = heights < 252, round_heights(np.minimum(heights, 252), step)
    counts = np.histogram(heights[switched], np.arange(190, 271, 2))[0]
    for ramps in (
        Ramps.of_events(capped, switched),
        Ramps.of_events(np.where(switched, capped, np.nan)),
        Ramps.of_histogram(np.arange(191, 270, 2), counts, unswitched=(~switched).sum()),
        Ramps.of_events(capped),
    ):
        analysis = analyse_ramps(ramps)
        # The top hides the ceiling, so the error allows for 2.5 % of missed switches.
        assert_accurate_and_precise(analysis.estimate, max_width_error=0.55)
        assert ramps.total == 10_000
        assert set(get_warning_codes(analysis)) - {"partial"} == (
            set() if ramps.ended.any() else {"unswitched"}
        )


def test_failed_readings_are_excluded_as_outliers():
    analysis = analyse_ramps(Ramps.of_events(np.r_[0, draw_heights(2000), 0, 400]))
    assert_accurate_and_precise(analysis.estimate)
    assert get_warning_codes(analysis) == ["outlier"]
    assert "3 of 2003" in analysis.warnings[0].message


def test_wrong_shape_gives_warning_and_model_free_result():
    analysis = analyse_ramps(Ramps.of_events(draw_heights(3000, "probit")))
    assert get_warning_codes(analysis) == ["shape"]
    assert_accurate_and_precise(analysis.model_free)


def test_drift_is_detected_unless_list_is_sorted():
    heights = draw_heights(2000) + np.linspace(-2, 2, 2000)
    drifting, steady = (
        analyse_ramps(Ramps.of_events(values)) for values in (heights, np.sort(heights))
    )
    assert drifting.estimate.wander == pytest.approx(4 / np.sqrt(12), rel=0.25)
    assert drifting.estimate.midpoint_error > 5 * steady.estimate.midpoint_error
    assert "wander" in get_warning_codes(drifting)
    assert "wander" not in get_warning_codes(steady)


def test_fast_oscillation_is_detected_in_short_list_without_false_positives():
    oscillation = 7 * np.sin(2 * np.pi * np.arange(100) / 21)  # as from a cryocooler
    height_lists = [draw_heights(100, seed=seed) for seed in range(40)]
    assert (
        sum(
            "wander" in get_warning_codes(analyse_ramps(heights + oscillation))
            for heights in height_lists
        )
        >= 36
    )
    assert (
        sum("wander" in get_warning_codes(analyse_ramps(heights)) for heights in height_lists) <= 1
    )


def test_width_is_independent_of_unit():
    heights = draw_heights(300)
    unscaled, scaled = (fit_ramps(Ramps.of_events(heights * factor)) for factor in (1, 1e-9))
    assert scaled.width * 1e9 == pytest.approx(unscaled.width, rel=1e-3)


@pytest.mark.parametrize("heights", [[250], [250] * 50, [250, 251] * 25])
def test_one_or_two_bins_give_no_estimate(heights):
    with pytest.raises(NoEstimate, match="two neighbouring bins"):
        analyse_ramps(Ramps.of_events(heights))
