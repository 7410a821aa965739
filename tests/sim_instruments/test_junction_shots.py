"""The individual shots that the simulated junction draws: ramp heights and pulse outcomes."""

import math

import numpy as np
import pytest

from jjswitch.sim_instruments import Junction, JunctionSettings, Physics

SHOT_COUNT, RAMP_RATE, CURVE_WIDTH = 100_000, 200.0, 0.01284


def create_junction(**overrides):
    return Junction(JunctionSettings(**overrides), seed=1)


def draw_ramp_heights(junction, top=0.4, rate=RAMP_RATE, start_fraction=0.0):
    return junction.fire_ramps(top, SHOT_COUNT, 1e-3, rate, 0.0, start_fraction)


@pytest.mark.parametrize("link", ["cloglog", "logit", "probit"])
def test_ramps_at_the_reference_rate_have_the_configured_curve(link):
    low, median, high = np.quantile(draw_ramp_heights(create_junction(link=link)), [0.1, 0.5, 0.9])
    assert (median, high - low) == pytest.approx((0.25085, CURVE_WIDTH), abs=1.5e-4)
    assert create_junction(link=link).ramp_truth(RAMP_RATE)[:2] == pytest.approx(
        (0.25085, CURVE_WIDTH), abs=1e-6
    )


def test_faster_ramps_switch_higher():
    median = np.median(draw_ramp_heights(create_junction(), rate=10 * RAMP_RATE))
    assert median == pytest.approx(0.25085 + math.log(10) * CURVE_WIDTH / 3.0844, abs=1e-4)


def test_the_physical_junction_has_kurkijarvis_mean_and_deviation():
    junction = create_junction(physics=Physics(1e-6, 1e-12, 0.2, 1e6))
    heights = draw_ramp_heights(junction, top=1.0, rate=100.0)
    assert (heights.mean(), heights.std()) == pytest.approx((0.84649, 0.00932), abs=1e-4)
    assert junction.ramp_truth(100.0)[2:] == pytest.approx((0.84649, 0.00932), abs=1e-5)


def test_ramp_switches_only_between_start_height_and_top():
    heights = draw_ramp_heights(create_junction(), top=0.25085, start_fraction=0.99)
    assert np.nanmin(heights) >= 0.99 * 0.25085
    survival_probability = 0.5 ** (1 - math.exp(-0.0025085 * 3.0844 / CURVE_WIDTH))
    assert np.isnan(heights).mean() == pytest.approx(survival_probability, abs=0.005)


def test_missed_counts_give_nan_and_false_counts_give_low_heights():
    heights = draw_ramp_heights(create_junction(missed_counts=0.03, false_counts=0.02))
    assert np.isnan(heights).mean() == pytest.approx(0.03, abs=0.002)
    assert (heights < 0.2).mean() == pytest.approx(0.01, abs=0.001)


def test_negative_ramps_on_two_step_curve_match_ramp_truth():
    junction = create_junction(second_step=0.02, second_weight=0.3, asymmetry=0.02)
    heights = draw_ramp_heights(junction, top=-0.4)
    low, median, high = np.quantile(heights, [0.1, 0.5, 0.9])
    statistics = median, high - low, heights.mean(), heights.std()
    assert statistics == pytest.approx(junction.ramp_truth(RAMP_RATE, -1), abs=2e-4)


def test_switch_heats_only_the_next_shot():
    heating_settings = {"heating": 0.002 * math.e, "cooling_time": 1e-3}
    probability_after_switch = 1 - 0.5 ** math.exp(0.002 * 3.0844 / CURVE_WIDTH)
    for is_switched in (
        create_junction(**heating_settings).draw_outcomes(0.25085, SHOT_COUNT, 1e-3, 1e-4, 0.0),
        np.isfinite(draw_ramp_heights(create_junction(**heating_settings), top=0.25085)),
    ):
        assert is_switched[1:][is_switched[:-1]].mean() == pytest.approx(
            probability_after_switch, abs=0.01
        )
        assert is_switched[1:][~is_switched[:-1]].mean() == pytest.approx(0.5, abs=0.01)


def test_truth_for_zero_pulse_width_describes_ramps_on_two_step_curve():
    junction = create_junction(second_step=0.02, second_weight=0.3)
    low, median, high = np.quantile(draw_ramp_heights(junction), [0.1, 0.5, 0.9])
    assert junction.truth(0) == pytest.approx((median, high - low), abs=2e-4)
