"""Tests the fits of temperature series and of ramps at several rates, on simulated ramps."""

from functools import cache

import numpy as np
import pytest
from assertions import assert_within_errors, get_warning_codes
from pytest import approx
from simulated_ramps import (
    CAPACITANCE,
    CRITICAL_CURRENT,
    DIFFUSION_DAMPING,
    RAMP_RATE,
    simulate_and_fit_series,
    simulate_ramps,
)

from jjswitch.design import NoEstimate, RampData, fit_escape
from jjswitch.design.physics.escape import hold_critical_current
from jjswitch.design.physics.rates import compute_measured_rates
from jjswitch.design.physics.temperature_series.series import fit_series
from jjswitch.sim_instruments.physics.escape import compute_critical_current_ratio

BATH_TEMPERATURES = [0.02, 0.045, 0.13, 0.2, 0.3, 0.6]


@cache
def fit_ideal_series():
    """Return the series fit and the individual fits of a junction without defects."""
    return simulate_and_fit_series(0, BATH_TEMPERATURES)


def assert_matches_bath_temperatures(points):
    for point in points:
        assert_within_errors(point, 3, escape_temperature=point.temperature)


def test_shared_critical_current_fits_thermal_and_tunnelling_curves():
    result, fits = fit_ideal_series()
    # Fitted individually, a tunnelling curve gives too low a critical current.
    assert fits[0].law.critical_current < 0.996 * CRITICAL_CURRENT
    assert_within_errors(result, 3, critical_current=CRITICAL_CURRENT)
    assert result.critical_current_error < 0.002 * CRITICAL_CURRENT
    assert [point.regime for point in result.points] == ["plateau"] * 2 + ["thermal"] * 4
    assert_matches_bath_temperatures(result.points[2:])
    assert_within_errors(result, 3, plateau_temperature=0.0915, plateau_capacitance=CAPACITANCE)
    assert result.crossover_temperature == approx(0.0788, rel=0.01)
    assert get_warning_codes(result) == ["tunnelling"]


def test_series_fit_is_independent_of_curve_order():
    result, fits = fit_ideal_series()
    reversed_result = fit_series(BATH_TEMPERATURES[::-1], fits[::-1])
    assert reversed_result.critical_current == approx(result.critical_current, rel=1e-9)
    assert [point.temperature for point in reversed_result.points] == BATH_TEMPERATURES[::-1]


def test_known_critical_current_gives_precise_temperatures():
    result = fit_series(BATH_TEMPERATURES, fit_ideal_series()[1], CRITICAL_CURRENT)
    assert (result.critical_current, result.critical_current_error) == (CRITICAL_CURRENT, 0)
    assert_matches_bath_temperatures(result.points[2:])
    for point in result.points[2:]:
        assert point.escape_temperature_error < 0.003 * point.temperature
    with_wrong_current = fit_series(
        BATH_TEMPERATURES, fit_ideal_series()[1], 1.02 * CRITICAL_CURRENT
    )
    assert "critical_current" in get_warning_codes(with_wrong_current)


def test_single_curve_is_held_at_known_critical_current():
    warm_result = fit_ideal_series()[1][4]
    held_result = hold_critical_current(warm_result, CRITICAL_CURRENT)
    assert held_result.escape_temperature == approx(0.3, rel=0.005)
    assert not held_result.warnings
    with_wrong_current = hold_critical_current(warm_result, 1.05 * CRITICAL_CURRENT)
    assert get_warning_codes(with_wrong_current) == ["critical_current"]
    with pytest.raises(NoEstimate, match="must be higher"):
        hold_critical_current(warm_result, 0.7 * CRITICAL_CURRENT)


def test_warm_only_series_has_no_plateau_and_cold_only_series_is_null():
    fits = fit_ideal_series()[1]
    warm_result, cold_result = (
        fit_series(BATH_TEMPERATURES[2:], fits[2:]),
        fit_series(BATH_TEMPERATURES[:2], fits[:2]),
    )
    assert (
        warm_result.plateau_temperature,
        warm_result.plateau_capacitance,
        warm_result.warnings,
    ) == (None, None, ())
    assert get_warning_codes(cold_result) == ["tunnelling"]
    assert "no curve" in cold_result.reason
    assert np.isnan([cold_result.critical_current, cold_result.points[0].escape_temperature]).all()


def test_known_critical_current_gives_values_for_tunnelling_curves_alone():
    fits = fit_ideal_series()[1][:2]
    series = fit_series(BATH_TEMPERATURES[:2], fits, CRITICAL_CURRENT)
    assert series.plateau_temperature == approx(0.0915, rel=0.01)
    held_result = hold_critical_current(fits[0], CRITICAL_CURRENT)
    assert held_result.escape_temperature == approx(0.0915, rel=0.01)


@pytest.mark.parametrize("warm_baths", [[0.35, 0.4], [0.5, 0.7, 1.0]])
def test_curves_in_phase_diffusion_are_left_out(warm_baths):
    baths = [0.02, 0.045, 0.13, 0.2, 0.25, *warm_baths]
    series = simulate_and_fit_series(0, baths, damping=DIFFUSION_DAMPING)[0]
    assert_within_errors(series, 3, critical_current=CRITICAL_CURRENT)
    assert_matches_bath_temperatures(series.points[2:5])
    assert [point.regime for point in series.points[5:]] == ["diffusion"] * len(warm_baths)
    assert np.isnan([point.escape_temperature for point in series.points[5:]]).all()
    assert "narrowing" in get_warning_codes(series)


@pytest.mark.parametrize(("reduced_temperature", "ratio"), [(0.25, 0.9975), (0.5, 0.8936)])
def test_simulated_critical_current_matches_reference_values(reduced_temperature, ratio):
    assert compute_critical_current_ratio(reduced_temperature) == approx(ratio, abs=1e-4)


@pytest.mark.parametrize("warm_baths", [[0.4], [0.45, 0.8]])
def test_curves_with_fallen_critical_current_get_their_own(warm_baths):
    def compute_factor(bath):
        return compute_critical_current_ratio(bath / 1.2)

    baths = [0.02, 0.045, 0.13, 0.2, 0.25, *warm_baths]
    series = simulate_and_fit_series(0, baths, critical_current_factor=compute_factor)[0]
    assert_within_errors(series, 3, critical_current=CRITICAL_CURRENT)
    assert_matches_bath_temperatures(series.points[2:])
    for point in series.points[5:]:
        assert not point.shares_critical_current
        true_current = CRITICAL_CURRENT * compute_factor(point.temperature)
        assert_within_errors(point, 3, critical_current=true_current)


def test_error_of_shared_critical_current_includes_the_scatter_of_the_curves():
    # Each curve's critical current and temperature give the switching current of the ideal one.
    factors, baths = {0.2: 0.98, 0.3: 1.02}, [0.2, 0.3]
    series = simulate_and_fit_series(
        1,
        baths,
        junction_temperature={0.2: 0.168, 0.3: 0.336}.get,
        critical_current_factor=factors.get,
    )[0]
    assert "critical_current" in get_warning_codes(series)
    assert series.critical_current_error > 0.008 * CRITICAL_CURRENT


def test_series_fits_one_bias_noise():
    series = simulate_and_fit_series(0, BATH_TEMPERATURES, bias_noise=3e-9)[0]
    assert "bias_noise" in get_warning_codes(series)
    assert_within_errors(series, 3, bias_noise=3e-9, critical_current=CRITICAL_CURRENT)
    assert_matches_bath_temperatures(series.points[2:])


def test_error_of_plateau_capacitance_covers_damping():
    series = simulate_and_fit_series(0, BATH_TEMPERATURES, damping={"quality_factor": 7.0})[0]
    assert series.plateau_capacitance > 1.25 * CAPACITANCE
    assert_within_errors(series, 2, plateau_capacitance=CAPACITANCE)


def test_errors_cover_both_causes_of_a_plateau_if_its_shape_does_not_decide():
    series = simulate_and_fit_series(0, BATH_TEMPERATURES, capacitance=3 * CAPACITANCE)[0]
    assert get_warning_codes(series) == ["tunnelling"]
    assert "Either that capacitance is wrong" in series.warnings[0].message
    assert_within_errors(series, 2, critical_current=CRITICAL_CURRENT)


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_wrong_capacitance_is_replaced_and_not_blamed_on_noise(factor):
    series = simulate_and_fit_series(
        0, BATH_TEMPERATURES, capacitance=factor * CAPACITANCE, count=10_000
    )[0]
    assert get_warning_codes(series) == ["tunnelling"]
    assert "capacitance given is probably wrong" in series.warnings[0].message
    assert series.capacitance == approx(CAPACITANCE, rel=0.15)
    assert_within_errors(series, 2, critical_current=CRITICAL_CURRENT)


@pytest.mark.parametrize(
    ("defect", "code"),
    [
        ({"critical_current_factor": lambda bath: 1 - 0.05 * bath / 0.6}, "critical_current"),
        ({"junction_temperature": lambda bath: max(bath, 0.183)}, "noise"),
        ({"junction_temperature": lambda bath: 1.4 * bath}, "bath"),
        ({"junction_temperature": lambda bath: 0.15 if bath > 0.5 else bath}, "narrowing"),
    ],
)
def test_each_defect_gets_its_warning_code(defect, code):
    assert code in get_warning_codes(simulate_and_fit_series(1, BATH_TEMPERATURES, **defect)[0])


def test_three_ramp_rates_give_total_delay_including_prior_correction():
    rng = np.random.default_rng(2)
    delayed_curves = [
        simulate_ramps(rng, 0.2, rate=RAMP_RATE * factor, delay=10e-6) for factor in (1, 3, 10)
    ]
    result = fit_escape(*delayed_curves, capacitance="300 fF")
    assert_within_errors(result, 3, delay=10e-6)
    assert result.delay_error < 1e-6
    assert_within_errors(result, 3, critical_current=CRITICAL_CURRENT, escape_temperature=0.2)
    corrected = [RampData(curve.ramps, curve.rate, delay=4e-6) for curve in delayed_curves]
    assert fit_escape(*corrected, capacitance=CAPACITANCE).delay == approx(result.delay + 4e-6)
    assert fit_escape(delayed_curves[0], capacitance=CAPACITANCE).delay is None


@pytest.mark.parametrize("defect", [{"missed_fraction": 0.03}, {"early_fraction": 0.01}])
def test_ramp_miscounts_do_not_bias_escape_temperature(defect):
    data = simulate_ramps(np.random.default_rng(3), 0.2, count=20_000, **defect)
    result = fit_escape(data, capacitance=CAPACITANCE)
    assert_within_errors(result, 3, escape_temperature=0.2)
    assert result.escape_temperature_error < 0.004
    assert get_warning_codes(result) == ["miscounts"]


def test_measured_ramp_rates_in_lower_tail_are_unbiased():
    tail_log_ratios = []
    for seed in range(10):
        data = simulate_ramps(np.random.default_rng(seed), 0.2)
        result = fit_escape(data, capacitance=CAPACITANCE)
        currents, rates, *_ = compute_measured_rates(data.trials(plain=False))
        tail_log_ratios += list(np.log(rates / result.rate(currents))[:2])
    assert np.mean(tail_log_ratios) == approx(0, abs=0.3)
