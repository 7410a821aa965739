"""Tests of the aims "midpoint" and "width", and of scans, on one curve."""

from collections import Counter

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design import Planner, Stop, get_link
from jjswitch.design.planning.goal import compute_ideal_pulses
from jjswitch.design.planning.pulses.curve import MiscountRates
from jjswitch.design.planning.pulses.designs import compute_ideal_design

CLOGLOG = get_link("cloglog")
SLOPE = CLOGLOG.span / 12.84


def compute_z(height):
    return CLOGLOG.median + SLOPE * (height - 250.85)


def count_stage_pulses(harness):
    """Return the pulses fired at each height, excluding the search and the probes."""
    pulses = Counter()
    for burst in harness.bursts:
        pulses[burst.height] += burst.pulses * (burst.kind == "stage")
    return +pulses


def test_optimal_width_design():
    design = compute_ideal_design(CLOGLOG, "width", MiscountRates())
    assert design.heights == approx((-2.07, 1.27), abs=0.02)
    assert design.fractions == approx((0.64, 0.36), abs=0.01)
    assert 1 / design.per_pulse.width_information == approx(1.855, abs=0.002)


@pytest.mark.parametrize(
    ("rates", "heights", "cost"),
    [
        ((0, 0.01), (-1.58, 0.70), 1.36),
        ((0.03, 0), (-0.84, 1.07), 1.36),
        ((0.02, 0.05), (-1.25, 0.59), 2.55),
    ],
)
def test_optimal_design_with_miscounts(rates, heights, cost):
    design = compute_ideal_design(CLOGLOG, "curve", MiscountRates(*rates))
    assert design.heights == approx(heights, abs=0.06)
    assert CLOGLOG.optimal_information / 2 / design.compute_information_per_pulse(
        "curve"
    ) == approx(cost, abs=0.015)


def test_midpoint_aim_fires_most_pulses_at_midpoint(planner_harness):
    plan = planner_harness.build_plan(stop={"midpoint_precision": 0.05}, aim="midpoint")
    assert compute_ideal_pulses(plan, 12.84) == approx(2.081 / (SLOPE * 0.05) ** 2, rel=1e-3)
    planner = planner_harness.run_planner(plan)
    midpoint_pulses = sum(
        pulses
        for height, pulses in count_stage_pulses(planner_harness).items()
        if abs(height - 250.85) < 0.5
    )
    assert midpoint_pulses > 0.75 * planner.pulses
    assert planner.elapsed < 1.3 * 56.1
    assert planner.estimate.midpoint_error <= 0.05
    assert planner.estimate.width_error < 0.06 * planner.estimate.width
    planner_harness.assert_matches_truth(planner.estimate)
    assert not planner.warnings
    assert not planner.estimate.width_borrowed


def test_width_aim_uses_optimal_width_design(planner_harness):
    planner = planner_harness.run_planner(
        planner_harness.build_plan(stop={"width_precision": 0.01}, aim="width")
    )
    lower_pulses_by_z = {
        compute_z(height): pulses
        for height, pulses in count_stage_pulses(planner_harness).items()
        if height < 250
    }
    assert np.average(list(lower_pulses_by_z), weights=list(lower_pulses_by_z.values())) == approx(
        -2.07, abs=0.15
    )
    assert sum(lower_pulses_by_z.values()) / count_stage_pulses(planner_harness).total() == approx(
        0.64, abs=0.02
    )
    assert planner.estimate.width_error <= 0.01 * planner.estimate.width
    planner_harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize("design", [{}, {"aim": "midpoint"}, {"aim": "width"}, {"scan": 7}])
@pytest.mark.parametrize(
    "stop",
    [
        {"information": 300, "width_precision": 0.05, "midpoint_precision": 0.2},
        {"midpoint_precision": 1e300, "width_precision": 1e300},
        {"midpoint_precision": 1e-300, "information": 1e308, "max_pulses": 1500},
        {"max_time": 12},
    ],
    ids=["every target", "loose", "tight", "budget"],
)
def test_every_design_meets_targets_and_budgets(planner_harness, design, stop):
    planner = planner_harness.run_planner(planner_harness.build_plan(stop=stop, **design))
    estimate, stop = planner.estimate, Stop(**stop)
    assert planner.ending.completed
    planner_harness.assert_matches_truth(estimate)
    assert planner.pulses <= (stop.max_pulses or 5000)
    assert planner.elapsed < (stop.max_time or 40) + 0.5
    if not (stop.max_pulses or stop.max_time):
        assert estimate.information >= (stop.information or 0)
        assert estimate.width_error <= stop.width_precision * estimate.width
        assert estimate.midpoint_error <= stop.midpoint_precision


def test_speed_advice_requires_midpoint_as_only_target(planner_harness):
    stop = {"midpoint_precision": 0.1, "max_time": 60}
    assert 'design.aim = "midpoint"' in planner_harness.build_plan(stop=stop).speed_advice
    assert not planner_harness.build_plan(stop=stop, aim="midpoint").speed_advice
    assert not planner_harness.build_plan(stop={**stop, "information": 400}).speed_advice


@pytest.mark.parametrize(
    "invalid_setting", [{"aim": "middle"}, {"scan": 4}, {"scan": 7.5}, {"scan": 202}]
)
def test_plan_rejects_invalid_aim_or_scan(planner_harness, invalid_setting):
    with pytest.raises(ValueError, match=next(iter(invalid_setting))):
        planner_harness.build_plan(**invalid_setting)


def test_scan_detects_second_step_and_gives_model_free_midpoint(planner_harness_factory):
    harness = planner_harness_factory(second_step=19.26, second_weight=0.3)
    planner = harness.run_planner(harness.build_plan(2500, scan=21))
    heights = [burst.height for burst in harness.bursts if burst.kind == "stage"]
    assert len(set(heights)) == 21
    assert min(Counter(heights).values()) >= 2
    assert abs(np.corrcoef(heights[:21], range(21))[0, 1]) < 0.3
    assert get_warning_codes(planner) == ["bimodal"]
    harness.assert_matches_truth(planner.report.model_free)
    harness.assert_matches_truth(planner.estimate)
    assert not harness.is_near_truth(planner.estimate.link_fit)


def test_scan_extends_to_distant_second_step(planner_harness_factory):
    harness = planner_harness_factory(midpoint=225, width=5, second_step=45)
    harness.run_planner(harness.build_plan(scan=21))
    assert min(count_stage_pulses(harness)) < 220
    assert max(count_stage_pulses(harness)) > 275


def test_resumed_scan_keeps_heights(planner_harness):
    plan = planner_harness.build_plan(2500, scan=9)
    planner_harness.run_planner(plan, until=40)
    original_heights, resumed = set(count_stage_pulses(planner_harness)), Planner(plan)
    resumed.restore(list(planner_harness.bursts))
    assert planner_harness.run_planner(resumed).ending.completed
    assert set(count_stage_pulses(planner_harness)) == original_heights
    assert len(original_heights) == 9


def test_burst_length_allows_for_dead_time_of_fast_bench(planner_harness_factory):
    harness = planner_harness_factory(wander=0.42, wander_time=1)
    harness.change_time, harness.gap = 0.007, 0.066
    harness.run_planner(harness.build_plan(stop={"width_precision": 0.01}, period=1e-4))
    burst_seconds = [burst.pulses * 1e-4 for burst in harness.bursts if burst.kind == "stage"]
    assert np.average(burst_seconds, weights=burst_seconds) > 6 * 0.073


def test_midpoint_target_under_wander_continues_past_information_target(planner_harness_factory):
    harness = planner_harness_factory(wander=1.5, wander_time=2)
    plan = harness.build_plan(stop={"midpoint_precision": 0.1, "information": 300}, aim="midpoint")
    planner = harness.run_planner(plan)
    assert "cannot be reached, because the midpoint wanders" in planner.ending.reason
    assert planner.estimate.information > 300
    harness.assert_matches_truth(planner.estimate)
