"""Tests of `analyse`: outliers, wander, shape and the other warnings. Heights are in mV."""

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design import PulseData, analyse, fit, fit_escape

PERIOD, WIDTH = 0.00386, 12.84
ALTERNATING_HEIGHTS = np.tile(np.repeat([246.8, 256.4], 3), 40)


def measure_rows(planner_harness, heights=ALTERNATING_HEIGHTS, pulses=500):
    """Return the arrays heights, pulses and switches of one simulated burst at each height."""
    start_times = np.arange(len(heights)) * pulses * PERIOD
    rows = zip(heights, start_times, strict=True)
    switches = [
        planner_harness.junction.fire(height, pulses, PERIOD, 0, start) for height, start in rows
    ]
    return np.array([heights, np.full(len(heights), pulses), switches])


def test_clean_data_give_plain_fit_without_warnings(planner_harness):
    rows = measure_rows(planner_harness)
    assert analyse(*rows).estimate.link_fit == fit(*rows)
    assert not analyse(*rows).warnings


@pytest.mark.parametrize("outlier_row", [(300, 50, 49), (200, 50, 1)])
def test_miscount_in_tail_is_excluded_and_reported(planner_harness, outlier_row):
    rows = measure_rows(planner_harness)
    analysis = analyse(*np.insert(rows, 7, outlier_row, axis=1), unit="mV")
    assert analysis.estimate.width == approx(fit(*rows).width, 1e-6)
    assert analysis.strays == (7,)
    assert (
        f"{outlier_row[2]} of 50 at a height of {outlier_row[0]} mV" in analysis.warnings[0].message
    )


def test_tail_counts_of_fault_free_scans_rarely_give_warnings(planner_harness_factory):
    scans = [
        measure_rows(planner_harness_factory(seed), np.linspace(200, 300, 41)) for seed in range(30)
    ]
    assert sum(bool(analyse(*scan).warnings) for scan in scans) <= 2


def test_wander_is_detected_and_its_rms_estimated(planner_harness_factory):
    lab = planner_harness_factory(wander=0.42, wander_time=20)
    rows = measure_rows(lab)
    analysis = analyse(*rows)
    assert get_warning_codes(analysis) == ["wander"]
    assert analysis.estimate.wander == approx(0.42, rel=0.4)
    assert analysis.estimate.midpoint_error > 2 * fit(*rows).midpoint_error
    assert lab.is_near_truth(analysis.estimate)


def test_drift_is_not_fitted_as_width_or_miscounts(planner_harness_factory):
    lab = planner_harness_factory(drift=0.1)
    heights = ALTERNATING_HEIGHTS + 0.1 * np.arange(len(ALTERNATING_HEIGHTS)) * 500 * PERIOD
    rows = measure_rows(lab, heights)
    analysis = analyse(*rows)
    assert fit(*rows).width > 2 * WIDTH
    assert analysis.estimate.width == approx(WIDTH, rel=0.03)
    assert get_warning_codes(analysis) == ["wander"]


def test_rows_in_tail_of_wandering_curve_are_not_outliers(planner_harness_factory):
    for seed in range(12):
        lab = planner_harness_factory(seed, wander=5)
        planner = lab.run_planner(lab.build_plan(10_000))
        assert not planner.strays


def test_miscount_is_detected_under_wander(planner_harness_factory):
    rows = np.insert(measure_rows(planner_harness_factory(wander=2)), 0, (300, 50, 49), axis=1)
    assert analyse(*rows).strays == (0,)


def test_wander_within_bursts_biases_width_by_under_one_percent(planner_harness_factory):
    # Without the blur correction, the width's bias is 1.6 %.
    heights = np.tile([246.8, 256.4], 1000)
    labs = [planner_harness_factory(seed, wander=2, wander_time=5) for seed in range(3)]
    widths = [analyse(*measure_rows(lab, heights)).estimate.width for lab in labs]
    assert np.mean(widths) == approx(WIDTH, rel=0.01)


def test_times_restore_order_of_shuffled_rows(planner_harness_factory):
    rows = measure_rows(planner_harness_factory(wander=0.42))
    order = np.random.default_rng(0).permutation(rows.shape[1])
    shuffled, ordered = analyse(*rows[:, order], times=order).estimate, analyse(*rows).estimate
    assert (shuffled.width, shuffled.wander) == approx((ordered.width, ordered.wander), 1e-4)


def test_width_error_under_wander_is_independent_of_unit(planner_harness_factory):
    heights, *counts = measure_rows(planner_harness_factory(wander=0.42))
    scaled, unscaled = analyse(heights * 1e-9, *counts).estimate, analyse(heights, *counts).estimate
    assert scaled.width_error * 1e9 == approx(unscaled.width_error, 1e-4)


def test_second_step_in_scan_gives_bimodal_warning(planner_harness_factory):
    rows = measure_rows(planner_harness_factory(second_step=1.5 * WIDTH), np.linspace(235, 280, 31))
    assert "bimodal" in get_warning_codes(analyse(*rows))


@pytest.mark.parametrize(
    ("pulses", "switches", "code"),
    [(20, [5, 18], "rough"), (2000, [1800, 400], "falling"), (2000, [100, 700], "partial")],
)
def test_sparse_falling_or_partial_data_give_matching_warning(pulses, switches, code):
    assert get_warning_codes(analyse([1, 2], [pulses] * 2, switches)) == [code]


def test_times_must_match_the_rows():
    with pytest.raises(ValueError, match="one finite number for each row"):
        analyse([1, 2], [10, 10], [3, 7], times=[0])


def test_published_data_show_wander(reference_loader):
    rows = reference_loader("karvanen2007")
    analysis, plain_estimate = analyse(*rows), fit(*rows)
    assert (plain_estimate.a, plain_estimate.b) == approx((0.24023, -60.628), rel=2e-5)
    assert get_warning_codes(analysis) == ["wander"]
    assert 0.2 < analysis.estimate.wander < 0.7
    assert 12.7 < analysis.estimate.width < 12.9
    assert analysis.estimate.width_error > plain_estimate.width_error


def test_one_missed_count_does_not_bias_width_of_published_data(reference_loader):
    heights, pulses, switches = reference_loader("karvanen2007")
    switches_with_miss = switches - (heights == 300)
    analysis = analyse(heights, pulses, switches_with_miss)
    assert fit(heights, pulses, switches_with_miss).width > 19
    assert analysis.estimate.width == approx(12.84, rel=0.01)
    assert "outlier" in get_warning_codes(analysis)


HEIGHTS, SWITCHES = [240, 244, 248, 252, 256, 260], np.array([25, 65, 145, 302, 455, 497])


def fit_escape_from_columns(*columns):
    return fit_escape(PulseData(*columns, 1e-3, amperes=1e-9), capacitance=135e-15)


@pytest.mark.parametrize("fit_function", [fit, analyse, fit_escape_from_columns])
def test_fractions_are_rejected_as_switch_counts(fit_function):
    with pytest.raises(ValueError, match="switches must be counts, but these look like fractions"):
        fit_function(HEIGHTS, [500] * 6, SWITCHES / 500)


@pytest.mark.parametrize("fit_function", [fit, analyse, fit_escape_from_columns])
def test_scalar_pulses_applies_to_every_row(fit_function):
    assert repr(fit_function(HEIGHTS, 500, SWITCHES)) == repr(
        fit_function(HEIGHTS, [500] * 6, SWITCHES)
    )


def test_non_integer_counts_are_accepted():
    midpoint = fit(HEIGHTS, 500, SWITCHES).midpoint
    assert fit(HEIGHTS, 50, SWITCHES / 10).midpoint == approx(midpoint)
    assert fit(HEIGHTS, 1, SWITCHES / 500).midpoint == approx(midpoint)


def test_data_frame_columns_are_read_by_position_not_index():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"I": HEIGHTS, "N": 500, "k": SWITCHES}, index=[9, 7, 5, 3, 1, 8])
    analysis = analyse(frame.I, frame.N, frame.k.astype("Int64"), times=frame.I)
    assert analysis == analyse(HEIGHTS, 500, SWITCHES, times=HEIGHTS)
    with pytest.raises(ValueError, match="heights must be numbers"):
        analyse(frame.I.astype(str) + " nA", frame.N, frame.k)
