"""Tests of `RampPlanner` against a simulated junction."""

import numpy as np
import pytest
from assertions import assert_within_errors, get_warning_codes

from jjswitch.design.planning.ramps.planner import RampPlanner

# At this rate in mV/s, the simulated ramps have the junction's own midpoint and width.
RAMP_RATE = 200


def start_run(harness, information=4000, until=5):
    return harness.run_planner(harness.build_plan(information, ramp_rate=RAMP_RATE), until=until)


@pytest.mark.parametrize("midpoint", [60, 205, 240, 295, 380])
def test_ramp_top_converges_just_above_curve(planner_harness_factory, midpoint):
    harness = planner_harness_factory(1, midpoint)
    planner = harness.run_planner(harness.build_plan(1000, ramp_rate=RAMP_RATE))
    assert planner.estimate.information >= 1000
    harness.assert_matches_truth(planner.estimate)
    tops = np.repeat(*zip(*((burst.height, burst.pulses) for burst in harness.bursts), strict=True))
    assert tops.max() <= 400
    assert np.mean(tops < midpoint + 1.2 * 12.84) > 0.9


@pytest.mark.parametrize("seconds", [0.8, 1.3, 5])
def test_time_budget_includes_change_of_ramp_top(planner_harness, seconds):
    planner = planner_harness.run_planner(
        planner_harness.build_plan(stop={"max_time": seconds}, ramp_rate=RAMP_RATE)
    )
    assert seconds - 0.5 < planner_harness.clock <= seconds
    assert "budget" in planner.ending.reason


def test_ramps_that_start_inside_the_curve_give_the_mean_of_the_whole_curve(
    planner_harness_factory,
):
    for seed in range(4):
        harness = planner_harness_factory(seed)
        report = harness.run_planner(
            harness.build_plan(3000, ramp_rate=RAMP_RATE, ramp_start=0.9)
        ).report
        _, _, mean, deviation = harness.junction.ramp_truth(RAMP_RATE)
        distribution = report.distribution
        harness.assert_matches_truth(report.estimate)
        assert report.model_free is None
        assert distribution.mean == pytest.approx(mean, abs=3 * distribution.mean_error)
        assert distribution.deviation == pytest.approx(
            deviation, abs=3 * distribution.deviation_error
        )


@pytest.mark.parametrize("fault", [{"false_counts": 0.2}, {"wander": 3, "wander_time": 3}])
def test_counts_distorted_by_a_fault_give_no_model_free_width(planner_harness_factory, fault):
    harness = planner_harness_factory(**fault)
    report = harness.run_planner(harness.build_plan(2000, ramp_rate=RAMP_RATE)).report
    assert report.estimate.width == pytest.approx(12.84, abs=4 * report.estimate.width_error)
    assert report.model_free is None


@pytest.mark.parametrize("jump", [-30, 30])
def test_jump_starts_new_curve(planner_harness, jump):
    planner = start_run(planner_harness)
    planner_harness.change_junction(midpoint=250.85 + jump)
    planner_harness.run_planner(planner)
    assert set(get_warning_codes(planner.report)) == {"moved"}
    planner_harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize("shift", [0, 3])
def test_resume_checks_for_moved_curve_first(planner_harness, shift):
    first_planner = start_run(planner_harness)
    planner_harness.change_junction(midpoint=250.85 + shift)
    planner = RampPlanner(first_planner.plan)
    planner.restore(planner_harness.bursts)
    assert planner.refit() == first_planner.refit()
    assert planner.ask().kind == "check"
    planner_harness.run_planner(planner)
    assert set(get_warning_codes(planner.report)) == ({"moved"} if shift else set())
    planner_harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize(
    ("junction", "plan", "cause"),
    [
        ({"midpoint": 450}, {}, "never or seldom switches"),
        ({"width": 0.02}, {}, "too narrow"),
        ({"false_counts": 0.9}, {}, "stop anywhere"),
        ({"midpoint": -100}, {}, "at once"),
        ({}, {"ramp_start": 0.95}, "ramp_start"),
    ],
)
def test_unmeasurable_curve_fails_with_cause(planner_harness_factory, junction, plan, cause):
    harness = planner_harness_factory(**junction)
    planner = harness.run_planner(harness.build_plan(ramp_rate=RAMP_RATE, **plan))
    assert not planner.ending.completed
    assert cause in planner.ending.reason
    assert planner.estimate is None
    assert harness.clock < 20


@pytest.mark.parametrize("information", [400, 5000])
def test_top_rises_over_an_upper_peak(planner_harness_factory, information):
    harness = planner_harness_factory(second_step=50, second_weight=0.15)
    report = harness.run_planner(harness.build_plan(information, ramp_rate=RAMP_RATE)).report
    midpoint, width, *_ = harness.junction.ramp_truth(RAMP_RATE)
    assert get_warning_codes(report) == ["bimodal"]
    assert_within_errors(report.peaks[1], sigmas=3, midpoint=300.85, fraction=0.15)
    assert_within_errors(report.estimate, sigmas=3, midpoint=midpoint, width=width)
