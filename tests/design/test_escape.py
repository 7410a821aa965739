"""Tests the escape fit against analytically derived values and the simulator's own formulas."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from assertions import assert_within_errors, compute_z_scores, get_warning_codes
from pytest import approx
from scipy import optimize
from simulated_ramps import CAPACITANCE, simulate_ramps

from jjswitch.design import Analysis, NoEstimate, PulseData, RampData, Ramps, fit, fit_escape
from jjswitch.design.physics.law import EscapeLaw
from jjswitch.design.physics.rates import compute_measured_rates
from jjswitch.sim_instruments.physics.escape import compute_escape_probability
from jjswitch.sim_instruments.settings import Physics

# 1 µA, 1 pF and 200 mK. With a bias resistance of 1 GΩ, a height in volts is a current in nA.
EXAMPLE_JUNCTION = Physics(1e-6, 1e-12, 0.2, 1e9)
TRUE_VALUES = {"critical_current": 1e-6, "escape_temperature": 0.2}
# The switching probabilities of a design with two heights, and of a scan across the curve.
PAIR_PROBABILITIES, SCAN_PROBABILITIES = [0.231, 0.93], np.linspace(0.02, 0.98, 25)


def compute_probabilities(heights, width, junction=EXAMPLE_JUNCTION):
    return np.array([compute_escape_probability(junction, height, width) for height in heights])


def find_heights(probabilities, width, junction=EXAMPLE_JUNCTION):
    def compute_residual(height, probability):
        return compute_escape_probability(junction, height, width) - probability

    return np.array(
        [
            optimize.brentq(compute_residual, 1, 1000, (probability,))
            for probability in probabilities
        ]
    )


def build_exact_pulses(probabilities, width=1e-5, pulses=10_000, junction=EXAMPLE_JUNCTION):
    """Return pulse data without sampling noise, at the heights of these `probabilities`."""
    heights = find_heights(probabilities, width, junction)
    pulse_counts = np.full(len(heights), pulses)
    return PulseData(
        heights, pulse_counts, pulse_counts * np.array(probabilities), width, amperes=1e-9
    )


def sample_pulses(heights, probabilities, pulses=2000, width=1e-5):
    switches = np.random.default_rng(0).binomial(pulses, probabilities)
    return PulseData(heights, np.full(len(heights), pulses), switches, width, amperes=1e-9)


def build_exact_ramps(bin_width, max_height=930, ramp_count=100_000, rate=1e-4):
    """Return ramp data without sampling noise, in bins of `bin_width` nA up to `max_height` nA."""
    edges = np.linspace(720, max_height, (max_height - 720) * 10 + 1)
    survival_probabilities = np.cumprod(1 - compute_probabilities(edges[1:] - 0.05, 1e-10 / rate))
    unswitched_counts = ramp_count * np.append(1, survival_probabilities)[:: bin_width * 10]
    edges = edges[:: bin_width * 10]
    ramps = Ramps.of_histogram(
        edges[1:] - bin_width / 2, -np.diff(unswitched_counts), unswitched_counts[-1]
    )
    return RampData(ramps, rate, amperes=1e-9)


def fit_example_junction(*data, capacitance=1e-12, **options):
    return fit_escape(*data, capacitance=capacitance, **options)


def get_nanoamperes_and_millikelvin(escape):
    return escape.critical_current * 1e9, escape.escape_temperature * 1e3


def assert_matches_junction(result):
    assert_within_errors(result, 3, **TRUE_VALUES)


def compute_max_z_score(result):
    return max(map(abs, compute_z_scores(result, **TRUE_VALUES).values()))


@pytest.mark.parametrize(
    ("current", "rate"), [(848.81e-9, 10_536), (863.55e-9, 69_315), (873.40e-9, 230_259)]
)
def test_rate_matches_reference_values(current, rate):
    assert np.exp(EscapeLaw(1e-6, 0.2, 1e-12).compute_log_rate(current)) == approx(rate, rel=1e-3)


def test_exact_counts_recover_junction_parameters():
    escape = fit_example_junction(build_exact_pulses(SCAN_PROBABILITIES))
    assert get_nanoamperes_and_millikelvin(escape) == approx((1000, 200), abs=0.01)
    assert escape.correlation == approx(0.998, abs=0.001)
    assert escape.crossover_temperature == approx(0.048, abs=0.001)
    assert not escape.warnings
    half_capacitance, double_capacitance = escape.other_capacitances
    assert double_capacitance == approx((2e-12, 995.8e-9, 0.1973), rel=1.5e-3)
    assert half_capacitance.critical_current - 1e-6 == approx(4.3e-9, rel=0.05)


def test_wrong_pulse_width_shifts_result_by_predicted_amount():
    assert get_nanoamperes_and_millikelvin(
        fit_example_junction(replace(build_exact_pulses(SCAN_PROBABILITIES), width=2e-5))
    ) == approx((1008.5, 205.3), abs=0.5)


@pytest.mark.parametrize(
    ("build_data", "expected_percent_errors"),
    [
        (lambda: [build_exact_pulses(PAIR_PROBABILITIES, pulses=50_000)], (0.065, 0.70)),
        (lambda: [build_exact_ramps(1)], (0.039, 0.36)),
        (
            lambda: [
                build_exact_pulses(PAIR_PROBABILITIES, width, 12_500)
                for width in (1e-6, 1e-5, 1e-4, 1e-3)
            ],
            (0.028, 0.27),
        ),
        (
            lambda: [build_exact_pulses([0.8], width, 50_000) for width in (1e-6, 1e-3)],
            (0.017, 0.17),
        ),
    ],
)
def test_errors_of_100_000_shots_match_reference_values(build_data, expected_percent_errors):
    escape = fit_example_junction(*build_data())
    assert get_nanoamperes_and_millikelvin(escape) == approx((1000, 200), abs=0.05)
    percent_errors = escape.critical_current_error / 1e-8, escape.escape_temperature_error / 2e-3
    assert percent_errors == approx(expected_percent_errors, rel=0.03)


@pytest.mark.parametrize(("bin_width", "max_height"), [(15, 930), (2, 850)])
def test_coarse_bins_and_censored_ramps_cause_no_bias(bin_width, max_height):
    escape = fit_example_junction(build_exact_ramps(bin_width, max_height))
    assert get_nanoamperes_and_millikelvin(escape) == approx((1000, 200), abs=0.1)
    assert not escape.warnings


def test_measured_rates_match_fitted_law():
    for data in (
        build_exact_pulses(SCAN_PROBABILITIES),
        build_exact_pulses(np.linspace(0.02, 0.98, 90)),
        build_exact_ramps(1, 870),
    ):
        escape = fit_example_junction(data)
        currents, rates, *_ = compute_measured_rates(data.trials(plain=False))
        assert len(rates) > 10
        assert rates == approx(escape.rate(currents), rel=0.04)


def test_pooling_single_shots_at_many_heights_preserves_result():
    heights = np.random.default_rng(1).uniform(830, 890, 3000)
    data = sample_pulses(heights, compute_probabilities(heights, 1e-5), pulses=1)
    rows = data.trials(plain=False).rows
    assert len(rows.heights) < 1500
    pooled_data = PulseData(rows.heights, rows.pulses, rows.switches, data.width)
    assert get_nanoamperes_and_millikelvin(fit_example_junction(pooled_data, plain=True)) == approx(
        get_nanoamperes_and_millikelvin(fit_example_junction(data, plain=True)), abs=0.05
    )
    assert_matches_junction(fit_example_junction(data))


def test_fit_includes_escape_during_hold():
    heights = find_heights(SCAN_PROBABILITIES, 1e-5)
    survival_probabilities = (1 - compute_probabilities(heights, 1e-5)) * (
        1 - compute_probabilities(0.95 * heights, 1e-3)
    )
    data = sample_pulses(heights, 1 - survival_probabilities, 10**5)
    assert_matches_junction(fit_example_junction(replace(data, hold_level=0.95, hold_time=1e-3)))
    assert compute_max_z_score(fit_example_junction(data)) >= 3


def test_fit_corrects_for_missed_counts():
    heights = np.array([760, *find_heights([0.2, 0.8], 1e-5), 900] * 5)
    data = sample_pulses(heights, 0.95 * compute_probabilities(heights, 1e-5))
    escape = fit_example_junction(data)
    assert get_warning_codes(escape) == ["miscounts"]
    assert_matches_junction(escape)
    assert compute_max_z_score(fit_example_junction(data, plain=True)) >= 3
    assert compute_measured_rates(data.trials(plain=False)).currents.max() < 890e-9


def test_wander_increases_errors():
    heights = np.tile(find_heights(PAIR_PROBABILITIES, 1e-5), 40)
    data = sample_pulses(
        heights, compute_probabilities(heights + 2 * np.sin(np.arange(80) / 5), 1e-5)
    )
    escape, plain = fit_example_junction(data), fit_example_junction(data, plain=True)
    assert get_warning_codes(escape) == ["wander"]
    assert_matches_junction(escape)
    assert escape.critical_current_error > 1.1 * plain.critical_current_error


def test_curvature_of_escape_law_causes_no_warning():
    escape = fit_example_junction(build_exact_pulses(np.linspace(0.02, 0.9999, 25), pulses=10**8))
    assert not escape.warnings
    assert_matches_junction(escape)


def assert_is_null(escape, reason):
    assert np.isnan([escape.critical_current, escape.escape_temperature]).all()
    assert reason in escape.reason


def test_two_steps_of_pulses_give_the_more_frequent_state():
    heights = np.linspace(820, 920, 21)
    two_steps = 0.7 * compute_probabilities(heights, 1e-5)
    two_steps += 0.3 * compute_probabilities(heights - 35, 1e-5)
    escape = fit_example_junction(sample_pulses(heights, two_steps, 3000))
    assert get_warning_codes(escape) == ["bimodal"]
    assert_matches_junction(escape)
    assert escape.critical_current_error < 0.01e-6


@pytest.mark.parametrize("second_state", [(0.2, -25e-9), (0.1, 50e-9)])
def test_two_peaks_of_ramps_give_the_more_frequent_state(second_state):
    data = simulate_ramps(np.random.default_rng(0), 0.2, count=5000, second_state=second_state)
    escape = fit_escape(data, capacitance=CAPACITANCE)
    assert get_warning_codes(escape) == ["bimodal"]
    assert_matches_junction(escape)
    assert escape.critical_current_error < 0.005e-6


def test_curve_that_no_model_describes_is_null_unless_plain():
    currents = np.random.default_rng(0).uniform(800, 900, 5000)
    data = RampData(Ramps.of_events(currents), 1e-4, amperes=1e-9)
    escape = fit_example_junction(data)
    assert_is_null(escape, "do not follow")
    assert "law" in get_warning_codes(escape)
    assert fit_example_junction(data, plain=True).critical_current > 900e-9


def test_bias_noise_is_fitted_and_reported():
    data = simulate_ramps(np.random.default_rng(0), 0.2, count=30_000, bias_noise=2e-9)
    escape = fit_escape(data, capacitance=CAPACITANCE)
    assert get_warning_codes(escape) == ["bias_noise"]
    assert_within_errors(escape, 3, bias_noise=2e-9, **TRUE_VALUES)
    assert compute_max_z_score(fit_escape(data, capacitance=CAPACITANCE, plain=True)) > 5


def test_errors_cover_bias_noise_that_is_too_small_to_report():
    fits = [
        fit_escape(
            simulate_ramps(np.random.default_rng(seed), 0.2, bias_noise=2e-9),
            capacitance=CAPACITANCE,
        )
        for seed in range(20)
    ]
    assert sum(escape.bias_noise is None for escape in fits) >= 12
    assert sum(compute_max_z_score(escape) < 1.96 for escape in fits) >= 16


def test_errors_cover_drift_between_pulse_widths():
    curves = [build_exact_pulses(PAIR_PROBABILITIES, width) for width in (1e-6, 1e-5, 1e-4, 1e-3)]
    drifted_curves = [
        replace(curve, heights=curve.heights + shift)
        for curve, shift in zip(curves, (3.0, 1.5, -1.0, -3.5), strict=True)
    ]
    escape = fit_example_junction(*drifted_curves)
    assert get_warning_codes(escape) == ["law"]
    assert_within_errors(escape, 2, **TRUE_VALUES)
    assert escape.critical_current_error < 0.003e-6


def test_joint_fit_allows_for_scatter_of_a_curve_that_does_not_show_its_wander():
    heights = np.tile(find_heights(PAIR_PROBABILITIES, 1e-5), 40)
    offsets = 2 * np.sin(np.arange(80) / 5)
    long_curve = sample_pulses(heights, compute_probabilities(heights + offsets, 1e-5))
    short_curve = build_exact_pulses(np.linspace(0.1, 0.9, 9), 1e-3, pulses=3000)
    short_curve = replace(short_curve, heights=short_curve.heights + 0.6 * (-1) ** np.arange(9))
    short_curve = replace(short_curve, fitted=Analysis(fit(*astuple(short_curve)[:3])))
    assert_matches_junction(fit_example_junction(long_curve, short_curve))


def test_inconsistent_pulse_widths_get_law_warning():
    curves = [build_exact_pulses(PAIR_PROBABILITIES, width) for width in (1e-6, 1e-5, 1e-4)]
    escape = fit_example_junction(replace(curves[0], width=1.5e-6), *curves[1:])
    assert get_warning_codes(escape) == ["law"]
    assert_matches_junction(escape)


@pytest.mark.parametrize(("temperature", "expected_codes"), [(0.02, ["tunnelling"]), (0.2, [])])
def test_only_cold_junction_gets_tunnelling_warning(temperature, expected_codes):
    junction = Physics(550e-9, 135e-15, temperature, 1e9)
    escape = fit_example_junction(
        build_exact_pulses(PAIR_PROBABILITIES, 1e-4, junction=junction), capacitance=135e-15
    )
    assert get_warning_codes(escape) == expected_codes
    if expected_codes:
        assert_is_null(escape, "tunnelling")
        assert escape.law.temperature == approx(escape.tunnelling_temperature, rel=0.02)


@pytest.mark.parametrize(("ratio", "expected_codes"), [(1.15, ["tunnelling"]), (1.35, [])])
def test_tunnelling_warning_extends_a_quarter_above_the_tunnelling_temperature(
    ratio, expected_codes
):
    def fit_at_temperature(temperature):
        junction = Physics(550e-9, 135e-15, temperature, 1e9)
        return fit_example_junction(
            build_exact_pulses(PAIR_PROBABILITIES, 1e-4, junction=junction),
            capacitance=135e-15,
            plain=True,
        )

    escape = fit_at_temperature(ratio * fit_at_temperature(0.02).tunnelling_temperature)
    lower_limit = escape.escape_temperature - 2 * escape.escape_temperature_error
    assert lower_limit > escape.tunnelling_temperature
    assert get_warning_codes(escape) == expected_codes


def test_far_too_small_capacitance_gets_warning():
    assert (
        "well below"
        in fit_example_junction(build_exact_pulses(PAIR_PROBABILITIES), capacitance=1e-14)
        .warnings[0]
        .message
    )


def test_heights_in_wrong_unit_get_warning():
    assert (
        "unit"
        in fit_example_junction(replace(build_exact_pulses(PAIR_PROBABILITIES), amperes=1e-6))
        .warnings[0]
        .message
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (PulseData([1e-6], [100], [50], 1e-5), "two or more heights"),
        (PulseData([1e-6, 2e-6], [100, 100], [0, 100], 1e-5), "two or more heights"),
        (PulseData([1e-6, 2e-6], [100, 100], [80, 20], 1e-5), "does not rise"),
        (PulseData([-2e-6, -1e-6], [100, 100], [20, 80], 1e-5), "positive"),
        (PulseData([1e-6, 1.1e-6], [100, 100], [20, 80], 1e-15), "no junction"),
    ],
)
def test_unusable_data_raise_no_estimate_with_cause(data, cause):
    with pytest.raises(NoEstimate, match=cause):
        fit_example_junction(data)


def test_few_warm_ramps_give_rough_values_and_no_tunnelling_warning():
    for seed in range(10):
        data = simulate_ramps(np.random.default_rng(seed), 0.6, count=60)
        assert not fit_escape(data, capacitance=CAPACITANCE).reason
