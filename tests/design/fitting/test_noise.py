"""Tests of mains pickup, fast noise, chance wander and dropouts. Heights are in mV."""

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design import analyse, analyse_ramps, get_link
from jjswitch.sim_instruments import Junction, JunctionSettings

MIDPOINT, WIDTH, PERIOD, RATE = 250.85, 12.84, 0.00386, 200.0


def draw_heights(count, seed=0, **settings):
    junction = Junction(JunctionSettings(MIDPOINT, WIDTH, **settings), seed)
    return junction.fire_ramps(280.0, count, PERIOD, RATE, 0.0)


@pytest.mark.parametrize("frequency", [50, 60])
def test_run_and_list_remove_pickup_from_the_width(planner_harness_factory, frequency):
    harness = planner_harness_factory(pickup=0.2 * WIDTH, pickup_frequency=frequency)
    planner = harness.run_planner(harness.build_plan(12_000, ramp_rate=RATE))
    estimate, [warning] = planner.estimate, planner.report.warnings
    assert estimate.width == approx(WIDTH, abs=2.5 * estimate.width_error)
    assert estimate.pickup == approx(0.2 * WIDTH, rel=0.1)
    assert estimate.pickup_frequency == frequency
    assert estimate.resolution_time == PERIOD
    assert f"mains pickup at {frequency} Hz" in warning.message

    top = harness.bursts[-1].height
    listed = analyse_ramps(
        np.concatenate([burst.shots for burst in harness.bursts if burst.height == top])
    )
    assert listed.estimate.width == approx(estimate.width, abs=estimate.width_error)
    assert "mains pickup" in listed.warnings[0].message


@pytest.mark.parametrize(
    "settings",
    [
        {"telegraph_noise": 2.5, "telegraph_time": 0.04},
        {"wander": 2.5, "wander_time": 0.05},
        {"pickup": 5.0},
    ],
)
def test_fast_noise_is_neither_width_nor_a_wrong_shape(settings):
    heights = np.concatenate([draw_heights(1000, seed, **settings) for seed in range(30)])
    analysis = analyse_ramps(heights)
    assert get_warning_codes(analysis) == ["wander"]
    assert analysis.estimate.width == approx(WIDTH, abs=2.5 * analysis.estimate.width_error)
    assert analysis.estimate.width_error < 0.03 * WIDTH


def test_only_the_unresolved_part_of_flicker_noise_counts_as_width():
    estimate = analyse_ramps(draw_heights(30_000, flicker_noise=3.0)).estimate
    # 21 % of the noise's variance changes between two ramps, which widens the curve by 3.6 %.
    assert estimate.width == approx(1.036 * WIDTH, abs=2.5 * estimate.width_error)


def test_right_skewed_samples_seldom_show_wander_and_keep_their_errors():
    estimates = [
        analyse_ramps(np.random.default_rng(seed).gumbel(MIDPOINT, 4, 500), peak_count=1).estimate
        for seed in range(20)
    ]
    scatter = np.std([estimate.midpoint for estimate in estimates])
    assert sum(estimate.wander > 0 for estimate in estimates) <= 1
    assert max(estimate.midpoint_error for estimate in estimates) < 2 * scatter


@pytest.mark.parametrize("is_ascending", [True, False])
def test_rows_without_any_count_are_left_out_of_a_long_scan(is_ascending):
    rng, link = np.random.default_rng(1), get_link("cloglog")
    heights = np.resize(np.linspace(230, 270, 3000 if is_ascending else 101), 3000)
    switches = rng.binomial(
        100, link.probability(link.median + (heights - MIDPOINT) * link.span / WIDTH)
    )
    analysis = analyse(heights, 100, switches * (rng.random(3000) > 0.01))
    assert get_warning_codes(analysis) == ["outlier"]
    assert analysis.estimate.width == approx(analyse(heights, 100, switches).estimate.width, 1e-3)


def test_pulses_state_the_duration_of_a_burst_as_their_resolution():
    junction = Junction(JunctionSettings(MIDPOINT, WIDTH, flicker_noise=2.0), 0)
    heights, starts = np.resize([247.0, 247.0, 256.0, 256.0], 20), np.arange(20) * 500 * PERIOD
    switches = [
        junction.fire(height, 500, PERIOD, 0.0, start)
        for height, start in zip(heights, starts, strict=True)
    ]
    analysis = analyse(heights, 500, switches, times=starts)
    assert analysis.estimate.resolution_time == 1.93
    assert "within a burst (1.93 s) is not resolved" in analysis.warnings[0].message
