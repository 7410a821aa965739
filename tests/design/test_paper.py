"""Tests against the figures in the paper that docs/method.md cites, and of `derive`.

D is the information collected so far, and h(D) the expected information in the next pair of pulses.
D* is the information in a pair of pulses at the two optimal points.
The curve is P(switch) = F(z), with the link F and z = a * height + b. TABLE_2 has the paper's
coefficients of the stage size for each link.
"""

import numpy as np
import pytest
from pytest import approx

from jjswitch.design import TABLE_2, derive, fisher_information, get_link, stage_size
from jjswitch.design.planning.pulses.stages import compute_geometric_size

# The two optimal values of z for each link, and the switching probabilities there.
TABLE_1 = {
    "logit": (-1.543, 1.543, 0.176, 0.824),
    "probit": (-1.138, 1.138, 0.128, 0.872),
    "cloglog": (-1.338, 0.980, 0.231, 0.930),
}


@pytest.fixture(scope="module")
def derivation():
    return derive("cloglog")


@pytest.mark.parametrize("link_name", TABLE_1)
def test_optimal_points_match_table_1(link_name):
    link = get_link(link_name)
    actual = (*link.optimal_points, *link.probability(link.optimal_points))
    assert actual == approx(TABLE_1[link_name], abs=6e-4)


def test_optimal_pair_of_pulses_gives_d_star():
    link = get_link("cloglog")
    matrix = fisher_information(link.optimal_points, [1, 1], a=1, b=0)
    assert link.optimal_information == approx(0.8094, abs=5e-5)
    assert np.sqrt(np.linalg.det(matrix)) == approx(link.optimal_information)


def test_stage_size_matches_worked_example():
    # The paper prints 720. That follows from its unrounded inputs; the printed inputs give 718.
    assert stage_size(0.380 * 54.05, 228.4) == 718
    assert stage_size(0.3805 * 54.055, 228.45) == 720


def test_geometric_stage_size_grows_by_ten_percent():
    assert [compute_geometric_size(stage) for stage in (0, 1, 3)] == [100, 110, 134]


def test_h_matches_monte_carlo_mean(derivation):
    link = derivation.link
    z = np.array(link.optimal_points)
    matrix = fisher_information(z, [1, 1], 1, 0) * 10 / link.optimal_information
    a, b = np.random.default_rng(0).multivariate_normal([1, 0], np.linalg.inv(matrix), 200_000).T
    sampled_information = link.compute_pair_information((z[0] - b) / a, (z[1] - b) / a)
    assert derivation.h(10) == approx(sampled_information.mean(), abs=2e-3)


def test_h_rises_to_d_star(derivation):
    h = derivation.h(np.geomspace(1, 1e6, 50))
    assert (np.diff(h) > 0).all()
    assert h[-1] == approx(derivation.link.optimal_information, abs=1e-5)
    with pytest.raises(ValueError, match="1 or more"):
        derivation.h(0)


def test_both_strategies_have_equal_cost_at_cut_point(derivation):
    initial_information, stage_cost, pulses = 20, 228, 300
    information, total_cost = derivation.cut_point(initial_information, stage_cost, pulses)
    information_after_stage = initial_information + pulses * derivation.h(initial_information) / 2
    assert total_cost == approx(
        stage_cost + 2 * (information - initial_information) / derivation.h(initial_information)
    )
    assert total_cost == approx(
        2 * stage_cost
        + pulses
        + 2 * (information - information_after_stage) / derivation.h(information_after_stage)
    )


def test_best_stage_size_minimises_cut_point(derivation):
    best_size = derivation.best_stage_size(20.5, 228.4)
    smaller, at_best, larger = derivation.cut_point(
        20.5, 228.4, best_size * np.array([0.9, 1, 1.1])
    )[0]
    assert at_best < min(smaller, larger)
    assert best_size % 2 == 0


def test_published_method_gives_coefficients_that_differ_from_table_2(derivation):
    assert derivation.coefficients == approx((0.89, 0.87, 0.48, 0.003), abs=0.01)
    assert derivation.r_squared > 0.98


@pytest.mark.parametrize("link_name", TABLE_2)
def test_a_covariance_that_shrinks_as_d_squared_gives_table_2s_slopes(link_name):
    assert derive(get_link(link_name), power=2).coefficients[1:] == approx(
        TABLE_2[link_name][1:], abs=0.07
    )
