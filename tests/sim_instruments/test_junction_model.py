"""The switch counts that the simulated junction draws for bursts of pulses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jjswitch.sim_instruments import Junction, JunctionSettings, Physics

PULSE_COUNT = 10**9
PULSE_WIDTH = 100e-6
PHYSICS = Physics(400e-9, 100e-15, 0.02, 1e6)


def create_junction(**overrides):
    return Junction(JunctionSettings(**overrides), seed=1)


def measure_probability(junction, height):
    return junction.fire(height, PULSE_COUNT, 1e-3, PULSE_WIDTH, 0.0) / PULSE_COUNT


@pytest.mark.parametrize(
    ("link", "distribution"),
    [("cloglog", stats.gumbel_l), ("logit", stats.logistic), ("probit", stats.norm)],
)
@pytest.mark.parametrize("probability", [0.01, 0.1, 0.5, 0.9])
def test_each_link_has_its_distribution(link, distribution, probability):
    widths = (distribution.ppf(probability) - distribution.median()) / (
        distribution.ppf(0.9) - distribution.ppf(0.1)
    )
    junction = create_junction(link=link, midpoint=0.3, width=0.02)
    assert measure_probability(junction, 0.3 + 0.02 * widths) == pytest.approx(
        probability, abs=1e-4
    )


@pytest.mark.parametrize(
    ("physics", "pulse_width", "midpoint", "width"),
    [
        (Physics(400e-9, 100e-15, 0.0, 1e6), 100e-6, 0.317, 0.0109),
        (Physics(550e-9, 135e-15, 0.02, 1e6), 125e-6, 0.459, 0.0118),
        (Physics(550e-9, 135e-15, 0.3, 1e6), 125e-6, 0.377, 0.0238),
    ],
)
def test_physical_junctions_switch_where_expected(physics, pulse_width, midpoint, width):
    assert create_junction(physics=physics).truth(pulse_width) == (
        pytest.approx(midpoint, abs=5e-4),
        pytest.approx(width, abs=5e-5),
    )


@pytest.mark.parametrize(
    "overrides",
    [
        {"second_step": 0.02, "second_weight": 0.3},
        {"second_step": -0.02, "width": -0.01},
        {"physics": PHYSICS, "second_step": 0.01, "modulation": 0.2},
    ],
)
def test_true_midpoint_and_width_match_drawn_counts(overrides):
    junction = create_junction(**overrides)
    junction.value = 0.3
    midpoint, width = junction.truth(PULSE_WIDTH)
    heights = np.linspace(midpoint - 2 * width, midpoint + 2 * width, 401)
    curve = [measure_probability(junction, height) for height in heights]
    low, middle, high = np.interp([0.1, 0.5, 0.9], curve, heights)
    assert (middle, high - low) == pytest.approx((midpoint, width), abs=2e-5)


def test_the_source_modulates_the_midpoint_and_makes_it_jump():
    junction = create_junction(midpoint=0.25, modulation=0.2, jump_at=(0.5, 0.9), jump_size=0.01)
    junction.value = 0.5
    assert junction.truth(PULSE_WIDTH)[0] == pytest.approx(0.21)


def test_missed_and_false_counts_show_in_the_tails():
    junction = create_junction(missed_counts=0.01, false_counts=0.002)
    assert (
        measure_probability(junction, 0.0),
        measure_probability(junction, 1.0),
    ) == pytest.approx((0.002, 0.99), abs=1e-4)


def sample_offsets(junction, burst_count, pulses, period):
    mean_offsets = []
    for index in range(burst_count):
        junction.reset_mean()
        junction.fire(0.25, pulses, period, PULSE_WIDTH, index * pulses * period)
        mean_offsets.append(junction.get_mean_offset())
    return np.array(mean_offsets)


def test_wander_has_configured_rms_and_correlation_from_first_burst():
    series = sample_offsets(create_junction(wander=1e-3, wander_time=2.0), 10_000, 1, 1.0)
    assert series.std() == pytest.approx(1e-3, rel=0.05)
    assert np.corrcoef(series[1:], series[:-1])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.03)
    new_junctions = (Junction(JunctionSettings(wander=1e-3), seed) for seed in range(300))
    assert np.std(
        [sample_offsets(junction, 1, 1, 1e-3) for junction in new_junctions]
    ) == pytest.approx(1e-3, rel=0.15)


def test_fast_wander_averages_out_within_a_burst():
    series = sample_offsets(create_junction(wander=1e-3, wander_time=0.05), 200, 1000, 1e-3)
    assert series.std() == pytest.approx(1e-3 * np.sqrt(2 * 0.05 * 0.95), rel=0.15)


def test_drift_moves_the_curve_and_its_mean_is_weighted_by_pulses():
    junction = create_junction(drift=1e-3)
    assert junction.fire(0.3, 100, 0.01, PULSE_WIDTH, 0.0) == 100
    assert junction.fire(0.3, 300, 0.01, PULSE_WIDTH, 1000.0) == 0
    assert junction.get_mean_offset() == pytest.approx(1e-3 * (0.5 + 3 * 1001.5) / 4)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    st.sampled_from([{"link": "logit"}, {"link": "probit"}, {"width": 0}, {"physics": PHYSICS}]),
    st.lists(st.floats(min_value=0, allow_infinity=False), min_size=2, max_size=2),
)
def test_the_curve_rises_and_never_overflows(overrides, heights):
    junction = create_junction(**overrides)
    assert (
        0
        <= measure_probability(junction, min(heights))
        <= measure_probability(junction, max(heights)) + 2e-4
    )
    assert [measure_probability(junction, height) for height in (-1e300, 0, 1e300)] == [1, 0, 1]


@pytest.mark.parametrize("pulses", [1, 2, 12])
def test_heating_gives_the_counts_of_its_markov_chain(pulses):
    heating, period, height, burst_count = 0.02, 1e-3, 0.247, 3000
    cold_probability, warm_probability = (
        measure_probability(create_junction(), height + shift)
        for shift in (0, heating * np.exp(-1))
    )
    # The distribution of the count so far, split by whether the last pulse switched.
    after_no_switch, after_switch = np.eye(pulses + 1)[0], np.zeros(pulses + 1)
    for _ in range(pulses):
        switching = after_no_switch * cold_probability + after_switch * warm_probability
        after_no_switch, after_switch = (
            after_no_switch + after_switch - switching,
            np.roll(switching, 1),
        )
    junction = create_junction(heating=heating, cooling_time=period)
    counts = [
        junction.fire(height, pulses, period, PULSE_WIDTH, start) for start in range(burst_count)
    ]
    histogram = np.bincount(counts, minlength=pulses + 1)
    assert stats.chisquare(histogram, burst_count * (after_no_switch + after_switch)).pvalue > 1e-3


def test_heating_persists_across_adjacent_bursts_and_decays_with_period():
    cold_probability, warm_probability = (
        measure_probability(create_junction(), 0.25),
        measure_probability(create_junction(), 0.25 + 0.01 * np.exp(-1)),
    )
    junction, stationary_probability = (
        create_junction(heating=0.01, cooling_time=1e-3),
        cold_probability / (1 - warm_probability + cold_probability),
    )
    assert measure_probability(junction, 0.25) == pytest.approx(stationary_probability, abs=2e-4)
    single_pulse_counts = [
        junction.fire(0.25, 1, 1e-3, PULSE_WIDTH, 1e-3 * index) for index in range(3000)
    ]
    assert np.mean(single_pulse_counts) == pytest.approx(stationary_probability, abs=0.04)
    assert junction.fire(0.25, PULSE_COUNT, 0.02, PULSE_WIDTH, 0.0) / PULSE_COUNT == pytest.approx(
        cold_probability, abs=2e-4
    )


def test_the_negative_midpoint_is_smaller_by_the_asymmetry_at_every_flux():
    junction = create_junction(midpoint=0.3, asymmetry=0.02, modulation=0.2)
    junction.value = 0.5
    assert junction.truth(PULSE_WIDTH, sign=-1)[0] == pytest.approx(0.98 * 0.24)
    for height in (0.24, -0.98 * 0.24):
        assert measure_probability(junction, height) == pytest.approx(0.5, abs=1e-4)


def test_a_switch_is_counted_only_if_pulse_and_hold_last_the_detection_time():
    junction = create_junction(detection_time=3 * PULSE_WIDTH)
    counts = [
        junction.fire(0.4, 9, 1e-3, PULSE_WIDTH, 0, hold_time=factor * PULSE_WIDTH)
        for factor in (0, 1.9, 2)
    ]
    assert counts == [0, 0, 9]
