"""The search finds any measurable curve, and otherwise fails with a reason and no estimate."""

import pytest
from assertions import get_warning_codes
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.design import Burst, Planner


@pytest.mark.parametrize("midpoint", [30, 201, 277.7, 380])
@pytest.mark.parametrize("width", [0.3, 12, 150])
def test_search_finds_curve_inside_or_outside_range(planner_harness_factory, midpoint, width):
    harness = planner_harness_factory(0, midpoint, width)
    planner = harness.run_planner(harness.build_plan())
    assert planner.ending.completed
    harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize(
    ("junction", "cause"),
    [
        ({"midpoint": 600}, "never or seldom switches, up to max_height (400 mV)"),
        ({"midpoint": -100}, "always or mostly switches"),
        ({"width": -12}, "falling"),
        ({"width": 0.01}, "narrower than the generator's step of 0.1 mV"),
        ({"width": 1e5}, "no clear rise"),
    ],
)
def test_unmeasurable_curve_fails_early_with_cause(planner_harness_factory, junction, cause):
    harness = planner_harness_factory(**junction)
    planner = harness.run_planner(harness.build_plan(47400))
    assert not planner.ending.completed
    assert cause in planner.ending.reason
    assert (
        planner.never_switched == ("never" in cause) == ("pulse.hold_time" in planner.ending.reason)
    )
    assert planner.elapsed < 30
    assert planner.estimate is None


def test_midpoint_above_max_height_gives_no_estimate(planner_harness_factory):
    for seed in range(5):
        harness = planner_harness_factory(seed, midpoint=400.4)
        planner = harness.run_planner(harness.build_plan(47400))
        assert "max_height" in planner.ending.reason
        assert planner.estimate is None
        assert planner.refit() is None


def test_curve_truncated_by_max_height_gives_partial_warning(planner_harness_factory):
    harness = planner_harness_factory(midpoint=399)
    planner = harness.run_planner(harness.build_plan())
    assert planner.ending.completed
    assert get_warning_codes(planner) == ["partial"]


def test_single_pulse_bursts_do_not_cause_too_narrow_error(planner_harness_factory):
    harness = planner_harness_factory(midpoint=229, width=5.7)
    initial_bursts = [Burst(228, 1, 0), Burst(231, 1, 1), Burst(230, 40, 27), Burst(229, 40, 20)]
    assert harness.run_planner(
        Planner(harness.build_plan(resolution=1), initial_bursts)
    ).ending.completed


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    midpoint=st.floats(-100, 600),
    width=st.floats(-3, 3).map(lambda power: 10**power),
    is_falling=st.sampled_from([False, False, False, True]),
    max_height=st.floats(300, 400),
    guess=st.none() | st.tuples(st.floats(-1000, 1000), st.floats(0.01, 1000)),
)
def test_every_run_respects_height_limits_and_gives_no_wrong_estimate(
    planner_harness_factory, midpoint, width, is_falling, max_height, guess
):
    harness = planner_harness_factory(0, midpoint, -width if is_falling else width)
    planner = harness.run_planner(
        Planner(harness.build_plan(max_height=max_height, min_height=2), guess=guess)
    )
    for burst in harness.bursts:
        assert 2 <= burst.height <= max_height
    assert planner.elapsed < 100
    assert planner.ending.completed == (planner.estimate is not None)
    if planner.estimate is not None and planner.estimate.reason:
        assert not 2 + width / 2 < midpoint < max_height - width / 2
    elif planner.estimate is not None:
        harness.assert_matches_truth(planner.estimate, sigmas=5)
