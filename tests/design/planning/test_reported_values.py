"""The reported values of pulses cover the truth on a bent, misshapen or partly hidden curve."""

import math

import numpy as np
import pytest
from assertions import assert_matches_truth, is_near_truth
from pytest import approx

from jjswitch.design import analyse, get_link
from jjswitch.design.planning.sweep.series import Series

LINK = get_link("cloglog")
TWO_STEPS = {"second_step": 19.26, "second_weight": 0.3}
BEND = -0.012


def build_bent_rows(z_values, pulses):
    """Return the expected counts of a curve with z = x + BEND x^2, and its midpoint and width."""
    z = np.array(z_values)
    low, midpoint, high = (
        (math.sqrt(1 + 4 * BEND * LINK.quantile(level)) - 1) / (2 * BEND)
        for level in (0.1, 0.5, 0.9)
    )
    return (z, pulses, np.round(LINK.probability(z + BEND * z**2) * pulses)), midpoint, high - low


def test_errors_of_two_heights_allow_for_bend():
    rows, midpoint, width = build_bent_rows(LINK.optimal_points, [60_000] * 2)
    estimate = analyse(*rows).estimate
    assert not is_near_truth(estimate.link_fit, midpoint, width, sigmas=2)
    assert_matches_truth(estimate, midpoint, width, sigmas=1)


def test_probes_remove_bias_of_bend_without_warning():
    rows, midpoint, width = build_bent_rows(
        [-14, -3, -1.34, 0, 0.98, 3], [500, 2e5, 5e5, 6e4, 5e5, 500]
    )
    analysis = analyse(*rows)
    assert not analysis.warnings
    assert analysis.estimate.method == "bend"
    assert analysis.estimate.width_error < 0.002 * width
    assert_matches_truth(analysis.estimate, midpoint, width, sigmas=0.5)


@pytest.mark.parametrize("junction", [{"link": "probit"}, {"link": "logit"}, TWO_STEPS])
def test_wrong_shape_is_measured_to_precision_target(planner_harness_factory, junction):
    harness = planner_harness_factory(2, **junction)
    planner = harness.run_planner(harness.build_plan(stop={"width_precision": 0.02}))
    assert planner.ending == (True, "the target was reached")
    assert planner.estimate.method == ("two peaks" if junction is TWO_STEPS else "free shape")
    assert planner.estimate.width_error <= 0.02 * planner.estimate.width
    harness.assert_matches_truth(planner.estimate, sigmas=3)


def test_sweep_of_wrong_shape_revises_its_earlier_points(planner_harness_factory):
    series, reports = Series(), {}
    for index in range(6):
        harness, coordinates = planner_harness_factory(index, link="probit"), {"flux": index}
        planner = harness.run_planner(series.begin_point(harness.build_plan(), coordinates))
        reports |= {index: planner.report} | series.end_point(planner, coordinates)
    for report in reports.values():
        assert report.estimate.method == "free shape"
        harness.assert_matches_truth(report.estimate, sigmas=3)


@pytest.mark.parametrize(
    ("max_height", "junction"), [(259, {"missed_counts": 0.03}), (253.7, {"link": "probit"})]
)
def test_errors_cover_what_max_height_hides(planner_harness_factory, max_height, junction):
    harness = planner_harness_factory(**junction)
    plan = harness.build_plan(47400, high=max_height, max_height=max_height)
    planner = harness.run_planner(plan)
    assert not harness.is_near_truth(planner.estimate.link_fit)
    harness.assert_matches_truth(planner.estimate, sigmas=2.5)


def test_run_ends_if_max_height_puts_target_out_of_reach(planner_harness):
    plan = planner_harness.build_plan(stop={"width_precision": 0.02}, high=253.7, max_height=253.7)
    planner = planner_harness.run_planner(plan)
    assert "cannot be reached" in planner.ending.reason
    planner_harness.assert_matches_truth(planner.estimate)


def test_width_is_null_if_file_ends_in_lower_tail():
    heights = np.linspace(-6, -2.5, 12)
    estimate = analyse(heights, 300, np.round(300 * LINK.probability(heights))).estimate
    assert math.isnan(estimate.width)
    assert "90 %" in estimate.reason
    assert estimate.fitted_width == approx(LINK.span, rel=0.2)
