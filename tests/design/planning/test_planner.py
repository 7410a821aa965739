"""Tests of complete pulse measurements of a measurable junction."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design import Burst, Planner, Stop

IDEAL_SECONDS = 453.0
"""The seconds that information 47400 takes at the optimal heights, without dead time."""


def count_height_changes(bursts):
    heights = [burst.height for burst in bursts if burst.kind == "stage"]
    return sum(first != second for first, second in pairwise(heights))


@pytest.mark.parametrize(("interleave", "ratio"), [(False, 1.02), (True, 1.13)])
def test_paper_measurement_takes_near_ideal_time(planner_harness, interleave, ratio):
    planner = planner_harness.run_planner(planner_harness.build_plan(47400, interleave=interleave))
    assert planner.ending == (True, "the target was reached")
    assert planner.estimate.information >= 47400
    assert IDEAL_SECONDS < planner.elapsed == approx(planner_harness.clock)
    assert planner.elapsed < ratio * IDEAL_SECONDS
    planner_harness.assert_matches_truth(planner.estimate)
    assert max(burst.pulses for burst in planner_harness.bursts) * planner.plan.period <= 2


def test_short_run_without_interleaving_meets_time_bound(planner_harness_factory):
    harnesses = [planner_harness_factory(seed) for seed in range(40)]
    assert (
        np.mean(
            [
                harness.run_planner(harness.build_plan(interleave=False)).elapsed
                for harness in harnesses
            ]
        )
        < 6.9
    )


def test_confidence_intervals_cover_truth(planner_harness_factory):
    harnesses = [planner_harness_factory(seed) for seed in range(200)]
    is_covered = [
        harness.is_near_truth(harness.run_planner(harness.build_plan()).estimate, sigmas=1.96)
        for harness in harnesses
    ]
    assert 0.85 < np.mean(is_covered) < 0.96  # The joint coverage of the midpoint and the width.


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_logit_and_probit_estimates_match_truth(planner_harness_factory, link):
    harness = planner_harness_factory(link=link)
    estimate = harness.run_planner(harness.build_plan(link=link)).estimate
    assert estimate.link == link
    harness.assert_matches_truth(estimate)


def test_geometric_stages_grow_by_ten_percent(planner_harness):
    planner = Planner(planner_harness.build_plan(stage_size="geometric", interleave=False))
    sizes = {}
    while request := planner.ask():
        if request.kind == "stage":
            sizes[request.stage] = planner.stage_size
        planner_harness.fire_next_burst(planner)
    assert list(sizes.values())[:4] == [100, 110, 122, 134]


def test_stage_cost_is_measured_unless_configured(planner_harness):
    plan = planner_harness.build_plan()
    timing = planner_harness.run_planner(plan).timing
    assert timing.estimate_change_time(plan) == approx(0.44)
    assert timing.estimate_change_time(replace(plan, stage_cost=3)) == 1.5


def test_all_targets_are_met_with_small_overshoot(planner_harness):
    stop = {"information": 100, "width_precision": 0.03, "midpoint_precision": 0.1}
    estimate = planner_harness.run_planner(planner_harness.build_plan(stop=stop)).estimate
    assert estimate.width_error < 0.03 * estimate.width
    assert 0.09 < estimate.midpoint_error <= 0.1


def test_pulse_budget_is_used_but_not_exceeded(planner_harness):
    planner = planner_harness.run_planner(
        planner_harness.build_plan(stop={"max_pulses": 3001, "information": 1e6})
    )
    assert planner.ending == (True, "the pulse budget was spent before the target was reached")
    assert 2999 <= planner.pulses <= 3001


def test_time_budget_includes_wait_time(planner_harness):
    planner = planner_harness.run_planner(
        Planner(planner_harness.build_plan(stop={"max_time": 30})), until=5
    )
    planner.tell(planner_harness.bursts[-1]._replace(waited=10))
    planner_harness.run_planner(planner)
    assert planner.ending == (True, "the time budget was spent")
    assert planner.elapsed == approx(30, abs=0.5)


def test_run_fails_if_budget_ends_during_search(planner_harness):
    planner = planner_harness.run_planner(planner_harness.build_plan(stop={"max_pulses": 30}))
    assert planner.ending == (False, "the budget was spent before the curve was found")
    assert planner.estimate is None


def test_wander_increases_height_changes(planner_harness_factory):
    steady, wandering = planner_harness_factory(1), planner_harness_factory(1, wander=0.42)
    steady.run_planner(steady.build_plan(47400))
    planner = wandering.run_planner(wandering.build_plan(47400))
    assert count_height_changes(wandering.bursts) > 2 * count_height_changes(steady.bursts)
    assert get_warning_codes(planner) == ["wander"]
    wandering.assert_matches_truth(planner.estimate)


def test_fast_wander_shortens_bursts_without_restart(planner_harness_factory):
    harness = planner_harness_factory(wander=3, wander_time=5)
    planner = harness.run_planner(harness.build_plan(10_000))
    assert np.median([burst.pulses for burst in harness.bursts]) < 150
    assert get_warning_codes(planner) == ["wander"]


def test_heights_track_drift(planner_harness_factory):
    harness = planner_harness_factory(drift=0.2)
    planner = harness.run_planner(harness.build_plan(10_000))
    assert planner.elapsed < 1.4 * IDEAL_SECONDS * 10_000 / 47400
    harness.assert_matches_truth(planner.estimate)


def test_run_fails_if_wander_makes_target_unreachable(planner_harness_factory):
    harness = planner_harness_factory(wander=1, wander_time=20)
    planner = harness.run_planner(harness.build_plan(stop={"midpoint_precision": 0.05}))
    assert not planner.ending.completed
    assert "cannot be reached, because the midpoint wanders" in planner.ending.reason
    harness.assert_matches_truth(planner.estimate)


def test_bend_probes_take_a_sixth_of_the_pulses(planner_harness):
    planner = planner_harness.run_planner(planner_harness.build_plan(47400))
    probe_pulses = sum(
        burst.pulses
        for burst in planner_harness.bursts
        if burst.kind == "shape" and 235 < burst.height < 255
    )
    assert probe_pulses == approx(planner.pulses / 6, rel=0.2)
    assert planner.estimate.width_error < 0.0065 * planner.estimate.width


@pytest.mark.parametrize("disabled_option", ["shape_check", "interleave"])
def test_shape_probes_can_be_disabled(planner_harness, disabled_option):
    planner_harness.run_planner(planner_harness.build_plan(10_000, **{disabled_option: False}))
    assert "shape" not in {burst.kind for burst in planner_harness.bursts}


def test_miscount_during_search_does_not_lengthen_run(planner_harness_factory):
    extra_seconds = []
    for seed in range(15):
        miscounted, clean = (
            planner_harness_factory(seed).run_planner(
                Planner(planner_harness_factory().build_plan(1000), [Burst(300, 40, switches)])
            )
            for switches in (39, 40)
        )
        assert (miscounted.strays, get_warning_codes(miscounted)[0]) == ((0,), "outlier")
        extra_seconds.append(miscounted.elapsed - clean.elapsed)
    assert np.mean(extra_seconds) < 0.5


@pytest.mark.parametrize("interleave", [True, False])
def test_live_estimate_and_time_left_update_during_run(planner_harness_factory, interleave):
    # With this seed the shape is never in doubt, which would lengthen the forecast for one stage.
    planner_harness = planner_harness_factory(1)
    planner = planner_harness.run_planner(
        Planner(planner_harness.build_plan(47400, interleave=interleave, live_estimate=True)),
        until=20,
    )
    update_times, predicted_end_times = {}, []
    while planner.ask():
        planner_harness.fire_next_burst(planner)
        update_times.setdefault(planner.estimate, planner.elapsed)
        predicted_end_times.append(planner.elapsed + planner.time_left)
    assert np.diff(list(update_times.values())).max() < 0.11 * planner.elapsed
    assert predicted_end_times == approx([planner.elapsed] * len(predicted_end_times), rel=0.02)


def test_invalid_plans_and_bursts_raise_value_error(planner_harness):
    for invalid_call in (
        lambda: Stop(),
        lambda: Stop(information=-1),
        lambda: planner_harness.build_plan(high=500),
        lambda: planner_harness.build_plan(period=0),
        lambda: Planner(planner_harness.build_plan(), guess=(250, 0)),
        lambda: Planner(planner_harness.build_plan(), [Burst(250, 10, 11)]),
        lambda: Planner(planner_harness.build_plan(), [Burst(np.nan, 10, 5)]),
    ):
        with pytest.raises(ValueError):
            invalid_call()
