"""Tests of predicting a sweep's next curve, and of starting a planner from a prediction."""

import numpy as np
import pytest
from assertions import get_warning_codes

from jjswitch.design import Forecast, Planner

WIDTH = 12.84
EVEN_VALUES = np.linspace(0, 1, 41)


def compute_midpoints(values):
    return 250 * (1 - 0.2 * np.sin(np.pi * values) ** 2)


def compute_prediction_errors(values, midpoints):
    """Return the absolute prediction errors in widths, from the second point on."""
    forecast, rng, errors = Forecast(), np.random.default_rng(0), []
    for value, midpoint in zip(values, midpoints, strict=True):
        if guess := forecast.predict(value):
            errors.append(abs(guess[0] - midpoint) / WIDTH)
        forecast.add(value, midpoint + rng.normal(0, 0.02 * WIDTH), WIDTH)
    return np.array(errors)


@pytest.mark.parametrize(
    "values",
    [
        EVEN_VALUES,
        EVEN_VALUES[::-1],
        2 * EVEN_VALUES,
        EVEN_VALUES**2,
        EVEN_VALUES[::2].repeat(2),
        np.zeros(41),
        0.7 - abs(1.4 * EVEN_VALUES - 0.7),
        np.sort([*EVEN_VALUES, *(EVEN_VALUES + 1e-9)]),
    ],
    ids=["up", "down", "coarse", "uneven", "twice", "constant", "and back", "close pairs"],
)
def test_smooth_dependence_is_predicted_within_fraction_of_width(values):
    assert compute_prediction_errors(values, compute_midpoints(values))[3:].max() < 0.35


def test_prediction_is_independent_of_coordinate_unit():
    assert compute_prediction_errors(
        EVEN_VALUES * 1e-9, compute_midpoints(EVEN_VALUES)
    ) == pytest.approx(
        compute_prediction_errors(EVEN_VALUES, compute_midpoints(EVEN_VALUES)), abs=1e-4
    )


@pytest.mark.parametrize("size", [5, -5, 1.5, 30])
def test_each_jump_causes_one_wrong_prediction(size):
    midpoints = compute_midpoints(EVEN_VALUES) + size * WIDTH * (
        (EVEN_VALUES > 0.4) * 1 + (EVEN_VALUES > 0.5)
    )
    assert (compute_prediction_errors(EVEN_VALUES, midpoints) > 0.35).sum() == 2


def test_add_rejects_non_finite_midpoint():
    with pytest.raises(ValueError, match="finite"):
        Forecast().add(0, np.nan, 1)


def test_accurate_guess_skips_search(planner_harness):
    planner = planner_harness.run_planner(Planner(planner_harness.build_plan(), guess=(251, 13)))
    assert not planner.searched
    assert len({burst.height for burst in planner_harness.bursts if burst.kind == "stage"}) == 2
    planner_harness.assert_matches_truth(planner.estimate)


@pytest.mark.parametrize("guess_error", [5, -5])
def test_wrong_guess_is_detected_in_one_short_burst(planner_harness, guess_error):
    planner = planner_harness.run_planner(
        Planner(planner_harness.build_plan(), guess=(250.85 + guess_error * WIDTH, WIDTH))
    )
    assert planner_harness.bursts[0].pulses <= 40
    assert planner_harness.bursts[1].kind == "search"
    planner_harness.assert_matches_truth(planner.estimate)
    assert not planner.warnings


def compute_map_prediction_errors(points, compute_midpoint):
    """Return the absolute prediction errors in widths, for points with named coordinates."""
    forecast, rng, errors = Forecast(), np.random.default_rng(0), []
    for coordinates in points:
        if guess := forecast.predict(coordinates):
            errors.append(abs(guess[0] - compute_midpoint(**coordinates)) / WIDTH)
        forecast.add(
            coordinates, compute_midpoint(**coordinates) + rng.normal(0, 0.02 * WIDTH), WIDTH
        )
    return np.array(errors)


@pytest.mark.parametrize("snake", [False, True])
def test_map_predicts_cusps_and_steps_from_neighbouring_row(snake):
    def compute_midpoint(flux, gate):
        return (150 + 100 * abs(np.cos(np.pi * flux)) + 40 * (flux > 0.8)) * (1 - 0.3 * gate)

    points = [
        {"flux": flux, "gate": gate}
        for row, gate in enumerate(EVEN_VALUES[:8])
        for flux in EVEN_VALUES[:: -2 if snake and row % 2 else 2]
    ]
    errors = compute_map_prediction_errors(points, compute_midpoint)
    assert errors[:20].max() > 2
    assert errors[20:].max() < 0.3


def test_irrelevant_coordinate_does_not_degrade_prediction():
    readings = np.random.default_rng(1).normal(0.02, 1e-4, len(EVEN_VALUES))
    points = [{"x": x, "kelvin": kelvin} for x, kelvin in zip(EVEN_VALUES, readings, strict=True)]
    assert (
        compute_map_prediction_errors(points, lambda x, kelvin: compute_midpoints(x))[3:].max()
        < 0.35
    )


@pytest.mark.parametrize("guess_error", [0.6, -0.5, 5])
@pytest.mark.parametrize("jump", [0, 3])
def test_resume_warns_of_jump_but_not_of_inaccurate_guess(planner_harness, guess_error, jump):
    plan, guess = planner_harness.build_plan(), (250.85 + guess_error * WIDTH, WIDTH)
    planner_harness.fire_next_burst(Planner(plan, guess=guess))
    planner_harness.change_junction(midpoint=250.85 - jump * WIDTH)
    resumed = Planner(plan, guess=guess)
    resumed.restore(list(planner_harness.bursts))
    planner_harness.run_planner(resumed)
    assert get_warning_codes(resumed) == ["moved"] * (jump and guess_error < 5)
    planner_harness.assert_matches_truth(resumed.estimate)
