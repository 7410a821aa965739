"""Tests of the model selection for ramps: two peaks, other shapes, and a cut by the top."""

import math

import numpy as np
import pytest
from assertions import assert_within_errors, get_warning_codes
from scipy import stats

from jjswitch.design import Ramps, analyse, analyse_ramps, get_link

MIDPOINT, WIDTH = 250.0, 12.0
LEVELS = (np.arange(100_000) + 0.5) / 100_000


def compute_heights(levels, link_name="cloglog"):
    link = get_link(link_name)
    return MIDPOINT + (link.compute_quantiles(levels) - link.median) * WIDTH / link.span


def draw_heights(count, link_name="cloglog", seed=1):
    return compute_heights(np.random.default_rng(seed).uniform(size=count), link_name)


def draw_mixture(count, fraction, distance):
    """Return heights of which `fraction` lie in a second peak, `distance` widths higher."""
    return draw_heights(count) + distance * WIDTH * (
        np.random.default_rng(2).random(count) < fraction
    )


def compute_true_values(fraction, distance):
    is_second = np.random.default_rng(0).random(len(LEVELS)) < fraction
    heights = compute_heights(LEVELS) + distance * WIDTH * is_second
    low, midpoint, high = np.quantile(heights, [0.1, 0.5, 0.9])
    return {"midpoint": midpoint, "width": high - low}


@pytest.mark.parametrize(
    ("fraction", "distance"),
    [(0.3, -1.5), (0.05, -1), (0.05, 1), (0.052, -4), (0.07, 4), (0.3, -4)],
)
def test_two_peaks_are_reported_with_the_values_of_their_sum(fraction, distance):
    heights = draw_mixture(10_000, fraction, distance)
    analysis = analyse_ramps(heights)
    second, first = analysis.peaks if distance < 0 else analysis.peaks[::-1]
    assert get_warning_codes(analysis) == ["bimodal"]
    assert_within_errors(first, sigmas=3, midpoint=MIDPOINT, width=WIDTH, fraction=1 - fraction)
    assert_within_errors(second, sigmas=3, midpoint=MIDPOINT + distance * WIDTH, width=WIDTH)
    assert_within_errors(analysis.estimate, sigmas=3, **compute_true_values(fraction, distance))
    assert analysis.distribution.mean == pytest.approx(heights.mean(), abs=0.02)
    assert analysis.distribution.deviation == pytest.approx(heights.std(), rel=0.002)
    assert analysis.distribution.skewness == pytest.approx(stats.skew(heights), abs=0.01)


def test_scan_of_pulses_gives_both_peaks():
    heights = np.linspace(225, 285, 25)
    lower, upper = (np.interp(heights - step, compute_heights(LEVELS), LEVELS) for step in (0, 18))
    switches = np.random.default_rng(7).binomial(1000, 0.7 * lower + 0.3 * upper)
    analysis = analyse(heights, 1000, switches)
    assert get_warning_codes(analysis) == ["bimodal"]
    assert_within_errors(analysis.peaks[1], sigmas=3, midpoint=268, width=WIDTH, fraction=0.3)
    assert_within_errors(analysis.estimate, sigmas=3, **compute_true_values(0.3, 1.5))


def test_width_error_spans_the_gap_that_holds_the_90_percent_level():
    estimate = analyse_ramps(draw_mixture(5000, 0.1, 4)).estimate
    assert estimate.width_error > WIDTH / 2


def test_peak_count_skips_the_test():
    one_peak = analyse_ramps(draw_mixture(3000, 0.3, -1.5), peak_count=1)
    assert one_peak.peaks is None
    assert_within_errors(one_peak.estimate, sigmas=3, **compute_true_values(0.3, -1.5))
    close_peaks = draw_mixture(10_000, 0.5, 0.5)
    assert analyse_ramps(close_peaks).peaks is None
    assert_within_errors(analyse_ramps(close_peaks, peak_count=2).peaks[1], sigmas=3, midpoint=256)


def test_fraction_error_allows_for_a_state_that_lasts_many_ramps():
    is_upper = np.repeat(np.random.default_rng(3).random(500) < 0.3, 20)
    _, upper = analyse_ramps(draw_heights(10_000) + 3 * WIDTH * is_upper).peaks
    assert upper.fraction_error == pytest.approx(math.sqrt(0.3 * 0.7 / 500), rel=0.3)


def test_uniform_early_stops_are_miscounts_and_not_a_peak():
    heights = draw_heights(5000)
    rng = np.random.default_rng(6)
    heights[rng.choice(5000, 250)] = rng.uniform(0, 250, 250)
    assert get_warning_codes(analyse_ramps(heights)) == ["miscounts"]


@pytest.mark.parametrize("link_name", ["probit", "logit"])
@pytest.mark.parametrize("count", [300, 10_000])
def test_one_peak_of_another_shape_gives_its_true_values(link_name, count):
    analysis = analyse_ramps(draw_heights(count, link_name))
    assert analysis.peaks is None
    assert_within_errors(analysis.estimate, sigmas=2.5, midpoint=MIDPOINT, width=WIDTH)
    assert_within_errors(analysis.distribution, sigmas=3, skewness=0)


def test_width_is_null_if_the_top_hides_part_of_a_curve_of_another_shape():
    heights = draw_heights(30_000, "probit")
    estimate = analyse_ramps(Ramps.of_events(np.minimum(heights, 252), heights < 252)).estimate
    assert_within_errors(estimate, sigmas=3, midpoint=MIDPOINT)
    assert math.isnan(estimate.width)
    assert "end below its top" in estimate.reason


@pytest.mark.parametrize(("is_piled", "noise"), [(False, 0), (False, 0.3), (True, 0.3)])
def test_ramps_that_reached_the_top_may_be_left_out_or_read_with_noise(is_piled, noise):
    heights = draw_heights(5000)
    heights = np.minimum(heights, 252.2) if is_piled else heights[heights < 252.2]
    analysis = analyse_ramps(np.random.default_rng(4).normal(heights, noise))
    assert "unswitched" in get_warning_codes(analysis)
    assert_within_errors(analysis.estimate, sigmas=3, midpoint=MIDPOINT, width=WIDTH)
    assert analysis.estimate.width_error < 0.06 * WIDTH


@pytest.mark.parametrize("grid_step", [0.08, 0.8])
def test_switches_on_the_first_step_are_censored_among_rounded_heights(grid_step):
    heights = np.round(draw_heights(4000) / grid_step) * grid_step
    analysis = analyse_ramps(np.maximum(heights, 246.03))
    assert analysis.warnings == ()
    assert_within_errors(analysis.estimate, sigmas=3, midpoint=MIDPOINT, width=WIDTH)


def test_four_symmetric_peaks_are_not_taken_for_a_grid():
    shifts = 3 * WIDTH * np.random.default_rng(5).integers(4, size=2000)
    assert Ramps.of_events(draw_heights(2000, "probit") + shifts).step == 0


def test_errors_of_a_few_ramps_cover_the_width_and_the_deviation():
    analyses = [analyse_ramps(draw_heights(15, seed=seed)) for seed in range(100)]
    deviation = compute_heights(LEVELS).std()
    width_scores = [(a.estimate.width - WIDTH) / a.estimate.width_error for a in analyses]
    deviation_scores = [
        (a.distribution.deviation - deviation) / a.distribution.deviation_error for a in analyses
    ]
    assert np.mean(np.abs(width_scores) < 1.96) > 0.92
    assert np.mean(np.abs(deviation_scores) < 1.96) > 0.9
