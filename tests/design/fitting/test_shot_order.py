"""Tests of `ShotOrder`, which detects heating from the serial correlation of pulse outcomes.

Its detection and false-positive rates in whole runs are measured by `python -m benchmarks heating`.
"""

from itertools import combinations

import numpy as np
import pytest
from assertions import get_warning_codes

import jjswitch as jj
from jjswitch.design import get_link
from jjswitch.design.fitting.pulses.shot_order import SINGLE_TEST_SIGMAS, ShotOrder
from jjswitch.sim_instruments import Junction, JunctionSettings

LINK, PERIOD = get_link("cloglog"), 0.00386


def build_junction(heating_widths=0.0, **settings):
    """Return a junction whose midpoint falls by `heating_widths` after a switch, at any period."""
    settings = JunctionSettings(
        250.85, 12.84, heating=12.84 * heating_widths, cooling_time=1e9, **settings
    )
    return Junction(settings, 1)


def measure_shot_order(junction, burst_count=200, heights=(247, 256)):
    burst_outcomes = (
        junction.draw_outcomes(heights[index % 2], 500, PERIOD, 0, 2 * index)
        for index in range(burst_count)
    )
    return ShotOrder.from_bursts(burst_outcomes, LINK)


@pytest.mark.parametrize(("pulses", "switches"), [(5, 2), (8, 5), (13, 3), (22, 2)])
def test_mean_and_error_are_exact_over_all_permutations(pulses, switches):
    permutations = (
        np.isin(range(pulses), indices) for indices in combinations(range(pulses), switches)
    )
    statistics = [ShotOrder.from_bursts([shots], LINK) for shots in permutations]
    z_scores = np.array([statistic.shift / statistic.error for statistic in statistics])
    assert (z_scores.mean(), z_scores.var()) == pytest.approx((0, 1))


def test_shift_matches_true_heating():
    shot_order = measure_shot_order(build_junction(0.1))
    assert abs(shot_order.shift - 0.1) < 3 * shot_order.error < 0.02
    assert shot_order.is_significant(SINGLE_TEST_SIGMAS)


def test_strong_heating_with_long_runs_of_switches_is_significant():
    assert measure_shot_order(build_junction(2.5), 20, (228, 230)).is_significant(
        SINGLE_TEST_SIGMAS
    )


def test_fast_wander_and_mains_hum_are_not_significant():
    z = 0.8 * np.sin(2 * np.pi * 50 * PERIOD * np.arange(100_000)) - 1.3
    hum = np.random.default_rng(1).random(len(z)) < LINK.probability(z)
    for shot_order in (
        ShotOrder.from_bursts([hum], LINK),
        measure_shot_order(build_junction(wander=3, wander_time=0.05)),
    ):
        assert shot_order.shift > 4 * shot_order.error
        assert not shot_order.is_significant(SINGLE_TEST_SIGMAS)


def test_detector_dead_time_gives_a_negative_shift():
    switched, is_in_dead_time = np.random.default_rng(1).random((2, 5000)) < 0.3
    counted = switched & ~(np.roll(switched, 1) & is_in_dead_time)
    shot_order = ShotOrder.from_bursts([counted], LINK)
    assert shot_order.shift < 0
    assert shot_order.is_significant(SINGLE_TEST_SIGMAS)


@pytest.mark.parametrize("shots", [None, [], [True], [1, 0, 1, 0], [True] * 50, [0] * 99 + [1, 1]])
def test_uninformative_burst_gives_empty_statistic(shots):
    shot_order = ShotOrder.from_bursts([shots], LINK)
    assert (shot_order.shift, shot_order.error, shot_order.is_significant(3)) == (0, np.inf, False)


@pytest.mark.parametrize("heating_widths", [0, 0.2])
def test_outcomes_of_a_file_are_fitted_after_non_switches_if_they_show_heating(heating_widths):
    junction, heights = build_junction(heating_widths), np.linspace(238, 264, 14)
    outcomes = [junction.draw_outcomes(height, 2000, PERIOD, 0, 0) for height in heights]
    table = {"height (V)": heights.repeat(2000), "switched": np.concatenate(outcomes) * 1}
    (point,) = jj.fit(table).points
    assert ("heating" in get_warning_codes(point)) == bool(heating_widths)
    assert abs(point.midpoint - 250.85) < 3 * point.midpoint_error < 0.6
    assert abs(point.width - 12.84) < 3 * point.width_error
