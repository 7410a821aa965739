"""Tests of rebuilding a planner from its bursts, and of continuing after a pause or a jump."""

import pytest
from assertions import get_warning_codes
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.design import Planner


def get_state(planner):
    return planner.ask(), planner.ending, planner.stages, planner.elapsed, planner.time_left


def get_result(planner):
    return planner.estimate, planner.warnings, planner.fitted, planner.strays


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(
    seed=st.integers(0, 1000),
    wander=st.sampled_from([0, 1]),
    guess=st.sampled_from([None, (251, 13), (280, 13)]),
    actions=st.lists(st.sampled_from(["nothing", "refit", "recheck"]), min_size=12, max_size=40),
)
def test_replayed_planner_equals_live_planner(
    planner_harness_factory, seed, wander, guess, actions
):
    harness = planner_harness_factory(seed, wander=wander, wander_time=10)
    plan = harness.build_plan(3000, live_estimate=True)
    live = Planner(plan, guess=guess)
    for action in actions:
        if live.ask():
            getattr(live, action, lambda: None)()
            harness.fire_next_burst(live)
    replayed = Planner(plan, harness.bursts, guess=guess)
    assert get_state(replayed) == get_state(live)
    assert replayed.refit() == live.refit()
    assert get_result(replayed) == get_result(live)


def test_refit_does_not_change_requests(planner_harness_factory):
    plain_harness, refitting_harness = (
        planner_harness_factory(wander=2),
        planner_harness_factory(wander=2),
    )
    plain_planner = plain_harness.run_planner(plain_harness.build_plan(3000))
    refitting_planner = Planner(refitting_harness.build_plan(3000, live_estimate=True))
    while refitting_planner.ask():
        refitting_harness.fire_next_burst(refitting_planner)
        refitting_planner.refit()
    assert refitting_harness.bursts == plain_harness.bursts
    assert get_result(plain_planner) == get_result(refitting_planner)


def test_planner_does_not_modify_timing_argument(planner_harness):
    timing = planner_harness.run_planner(planner_harness.build_plan()).timing
    height = timing.height
    Planner(planner_harness.build_plan(), planner_harness.bursts[:1], timing=timing)
    assert timing.height == height


def test_recheck_of_unmoved_curve_takes_two_bursts(planner_harness):
    planner = planner_harness.run_planner(planner_harness.build_plan(4000), until=20)
    planner.recheck()
    planner_harness.run_planner(planner)
    assert sum(burst.kind == "check" for burst in planner_harness.bursts) == 2
    assert planner.fitted == range(len(planner_harness.bursts))
    assert not planner.warnings


@pytest.mark.parametrize(("shift", "has_pause"), [(6, True), (-6, True), (60, False), (-60, False)])
def test_fit_excludes_bursts_before_move(planner_harness, shift, has_pause):
    planner = planner_harness.run_planner(planner_harness.build_plan(4000), until=20)
    burst_count_before = len(planner_harness.bursts)
    planner_harness.change_junction(midpoint=250.85 + shift)
    if has_pause:
        planner.recheck()
    planner_harness.run_planner(planner)
    assert planner.ending.completed
    assert planner.fitted.start >= burst_count_before
    assert get_warning_codes(planner) == ["moved"]
    planner_harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize("shift", [60, -60])
@pytest.mark.parametrize("jump_time", [25, 35, 45, 55])
def test_jump_is_detected_within_two_bursts_at_either_height(planner_harness, shift, jump_time):
    planner = planner_harness.run_planner(planner_harness.build_plan(47400), until=jump_time)
    while planner.ask().kind == "shape":
        planner_harness.fire_next_burst(planner)
    planner_harness.change_junction(midpoint=250.85 + shift)
    planner_harness.fire_next_burst(planner)
    planner_harness.fire_next_burst(planner)
    assert get_warning_codes(planner) == ["moved"]


def test_planner_does_not_restart_on_two_step_curve(planner_harness_factory):
    for seed in range(60):
        harness = planner_harness_factory(seed, second_step=19.26)
        assert harness.run_planner(harness.build_plan(47400), until=15).fitted.start == 0


def test_estimate_is_retained_if_curve_jumps_out_of_range(planner_harness_factory):
    harness = planner_harness_factory()
    planner = harness.run_planner(harness.build_plan(4000), until=20)
    harness.change_junction(midpoint=1000)
    harness.run_planner(planner)
    assert not planner.ending.completed
    assert get_warning_codes(planner) == ["moved"]
    planner_harness_factory().assert_matches_truth(planner.refit())


def test_repeated_jumps_end_run(planner_harness):
    planner = Planner(planner_harness.build_plan(47400))
    for jump in range(1, 6):
        planner_harness.run_planner(planner, until=20 * jump)
        planner_harness.change_junction(midpoint=250.85 + 60 * (jump % 2))
    assert "keeps jumping" in planner.ending.reason
