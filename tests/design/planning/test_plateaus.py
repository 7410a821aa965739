"""Tests of miscount detection on the plateaus (floor and ceiling) of one curve."""

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design import Planner, analyse, get_link


def count_plateau_pulses(harness):
    """Return the pulses fired on the floor and on the ceiling of the default junction."""
    floor = sum(burst.pulses for burst in harness.bursts if burst.height < 250.85 - 2.5 * 12.84)
    return floor, sum(
        burst.pulses for burst in harness.bursts if burst.height > 250.85 + 0.9 * 12.84
    )


@pytest.mark.parametrize(("information", "pulses"), [(400, 50), (10_000, 250)])
def test_plateau_pulses_scale_with_target_information(planner_harness, information, pulses):
    planner = planner_harness.run_planner(planner_harness.build_plan(information))
    assert count_plateau_pulses(planner_harness) == approx((pulses, pulses), rel=0.25)
    assert not planner.warnings


@pytest.mark.parametrize("disabled_option", ["shape_check", "interleave"])
def test_plateau_probes_can_be_disabled(planner_harness, disabled_option):
    planner_harness.run_planner(planner_harness.build_plan(2500, **{disabled_option: False}))
    assert count_plateau_pulses(planner_harness) == (0, 0)


def test_miscount_rates_are_measured_and_target_is_met(planner_harness_factory):
    harness = planner_harness_factory(missed_counts=0.05, false_counts=0.02)
    planner = harness.run_planner(harness.build_plan(5000))
    estimate = planner.estimate
    assert get_warning_codes(planner) == ["miscounts"]
    harness.assert_matches_truth(estimate)
    assert estimate.missed_counts == approx(0.05, abs=4 * estimate.missed_counts_error)
    assert estimate.false_counts == approx(0.02, abs=4 * estimate.false_counts_error)
    assert estimate.information >= 5000
    assert planner.pulses == approx(2.55 * 2 * 5000 / 0.8094, rel=0.2)
    assert [
        pulse_count / planner.pulses for pulse_count in count_plateau_pulses(harness)
    ] == approx([0.10, 0.16], abs=0.05)
    assert Planner(planner.plan, harness.bursts).report == planner.report


@pytest.mark.parametrize(
    ("midpoint", "width", "false", "missed"),
    [
        (119, 1.85, 0.2, 0.1),
        (338, 0.7, 0, 0.1),
        (239.3, 1.1, 0.1, 0),
        (354, 14.5, 0, 0.2),
        (88, 23, 0.35, 0.02),
        (213, 2.3, 0.1, 0.35),
    ],
)
def test_miscounts_are_not_fitted_as_wide_curve(
    planner_harness_factory, midpoint, width, false, missed
):
    harness = planner_harness_factory(1, midpoint, width, false_counts=false, missed_counts=missed)
    planner = harness.run_planner(harness.build_plan(150))
    assert planner.ending.completed
    harness.assert_matches_truth(planner.estimate)
    assert "miscounts" in get_warning_codes(planner)


def test_false_counts_alone_are_reported_as_never_switched(planner_harness_factory):
    harness = planner_harness_factory(midpoint=1000, false_counts=0.12)
    assert harness.run_planner(harness.build_plan()).never_switched


@pytest.mark.parametrize(
    ("limits", "plateau"),
    [({"high": 258, "max_height": 258}, "ceiling"), ({"min_height": 235}, "floor")],
)
def test_plateau_outside_height_limits_gives_unchecked_warning(planner_harness, limits, plateau):
    planner = planner_harness.run_planner(planner_harness.build_plan(**limits))
    assert get_warning_codes(planner) == ["unchecked"]
    assert f"{plateau} was not checked" in planner.warnings[0].message
    planner_harness.assert_matches_truth(planner.estimate)


def test_single_false_count_is_outlier_in_fit_with_missed_counts():
    heights = [243.4, 254.7, 173.1, 264.5, 242.1, 252.1, 271.1]
    pulses = [2400, 3000, 250, 1300, 2300, 1800, 130]
    true_probabilities = get_link("cloglog").probability(
        -0.3665 + 0.24 * (np.array(heights) - 247.8)
    )
    switches = np.round(0.975 * true_probabilities * pulses)
    switches[2] = 1
    analysis = analyse(heights, pulses, switches)
    assert get_warning_codes(analysis) == ["outlier", "miscounts"]
    assert analysis.strays == (2,)
    assert analysis.estimate.width == approx(12.85, abs=0.05)


def test_budget_too_small_for_probes_gives_unchecked_warning(planner_harness):
    planner = planner_harness.run_planner(
        planner_harness.build_plan(stop={"max_time": 2.5}, period=1e-5)
    )
    assert get_warning_codes(planner) == ["unchecked"]
    assert "before the budget ran out" in planner.warnings[0].message


def test_slightly_sloped_ceiling_is_fitted_as_missed_counts():
    heights = np.array([194, 239.2, 244.6, 252, 254, 258.7, 264.2, 264.6])
    pulses = np.array([1500, 500, 20_000, 500, 20_000, 500, 20_000, 20_000])
    true_probabilities = get_link("cloglog").probability(-0.3665 + 0.24 * (heights - 250.85))
    counted_fractions = true_probabilities * np.array([0.9] * 6 + [0.892, 0.908])
    heights, counted_fractions = np.repeat([heights, counted_fractions], pulses // 500, axis=1)
    order = np.random.default_rng(0).permutation(len(heights))
    switches = np.round(500 * counted_fractions[order])
    estimate = analyse(heights[order], [500] * len(order), switches).estimate
    assert (estimate.missed_counts, estimate.width) == approx((0.1, 12.85), rel=0.02)


def test_plateau_pulses_grow_with_run_for_distant_target(planner_harness):
    planner = planner_harness.run_planner(planner_harness.build_plan(1e9), until=15)
    assert count_plateau_pulses(planner_harness) == (200, 200)
    assert planner.estimate.information > 400
    planner_harness.run_planner(planner, until=300)
    assert min(count_plateau_pulses(planner_harness)) > 350
    assert sum(count_plateau_pulses(planner_harness)) < planner.pulses / 40


def test_short_run_probes_plateaus_last(planner_harness):
    planner_harness.run_planner(planner_harness.build_plan())
    assert [burst.kind for burst in planner_harness.bursts[-3:]] == ["stage", "shape", "shape"]
