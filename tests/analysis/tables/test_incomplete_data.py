"""Ramps whose current reading falls at the switch, or whose arrays are padded with zeros."""

from pathlib import Path

import numpy as np
import pytest
from synthetic_ramps import draw_switching_heights, format_csv, simulate_voltages

from jjswitch.analysis.tables import Options, read_columns, read_table

CASES = Path(__file__).with_name("cases")
SWITCHING_CURRENTS = draw_switching_heights(30)
CURRENTS = np.arange(1, 281, 2.0)
EXPECTED_HEIGHTS = 2 * np.round(SWITCHING_CURRENTS / 2)  # the middle of each switch's step
HAS_SWITCHED = SWITCHING_CURRENTS[:, None] < CURRENTS


@pytest.mark.parametrize(
    ("file_name", "options", "ramp_count", "mean", "deviation"),
    [
        ("current_falls_little.csv", {}, 40, 8.407, 0.077),
        ("current_falls_far.csv", {}, 40, 8.401, 0.085),
        ("current_falls_far.csv", {"threshold": 10}, 40, 8.401, 0.085),
        (
            "stopped_sweeps.mat",
            {"height": "I_set", "voltage": "V_read", "threshold": 0.1},
            60,
            8.414e-6,
            0.076e-6,
        ),
        ("trailing_zeros.csv", {}, 350, 1.7964, 0.0109),
        ("trailing_zeros.csv", {"height": 1}, 350, 1.7964, 0.0109),
    ],
)
def test_case_file_gives_simulated_moments(file_name, options, ramp_count, mean, deviation):
    (curve,) = read_table(CASES / file_name, Options(ramp=True, **options)).curves
    standard_error = deviation / np.sqrt(ramp_count)
    assert curve.switches.tolist() == [1] * ramp_count
    assert curve.heights.mean() == pytest.approx(mean, abs=standard_error / 2)
    assert curve.heights.std() == pytest.approx(deviation, abs=standard_error / 2)


@pytest.mark.parametrize("factor", [0.995, 0.98, 0.9, 0.3, 0])
@pytest.mark.parametrize("sign", [1, -1])
def test_height_ignores_current_reading_after_switch(factor, sign):
    currents = np.where(HAS_SWITCHED, factor * CURRENTS, CURRENTS)
    columns = {
        "I": sign * currents.ravel(),
        "V": sign * simulate_voltages(SWITCHING_CURRENTS, CURRENTS).ravel(),
    }
    (curve,) = read_columns(columns, Options(ramp=True)).curves
    assert curve.heights == pytest.approx(EXPECTED_HEIGHTS)


@pytest.mark.parametrize("reading_count", [1, 2])
@pytest.mark.parametrize("threshold", [None, 0.5])
def test_zeros_after_switch_and_unmeasured_sweeps_are_left_out(reading_count, threshold):
    voltages = simulate_voltages(SWITCHING_CURRENTS, CURRENTS) * (
        HAS_SWITCHED.cumsum(axis=1) <= reading_count
    )
    voltages[-5:] = 0
    columns = {"I": np.tile(CURRENTS, 30), "V": voltages.ravel()}
    (curve,) = read_columns(columns, Options(ramp=True, threshold=threshold)).curves
    assert curve.heights == pytest.approx(EXPECTED_HEIGHTS[:-5])


def test_trailing_zeros_are_named_in_a_note():
    notes = read_table(CASES / "trailing_zeros.csv", Options(ramp=True)).notes
    assert "150 rows (lines 352, 353, 354, 355, 356, ...) with the height 0" in " ".join(notes)


def test_zeros_that_pad_a_wide_column_are_left_out(read_text_table):
    padded = np.where(np.arange(200) < 150, draw_switching_heights(200, 230), 0)
    curves = read_text_table(
        format_csv("1 K,2 K", draw_switching_heights(200), padded), ramp=True
    ).curves
    assert [curve.ramps.total for curve in curves] == [200, 150]


def test_single_sweep_prints_its_switching_current(run_cli, tmp_path):
    (tmp_path / "one.csv").write_text(
        format_csv("I,V", CURRENTS, simulate_voltages(np.array([250.0]), CURRENTS)[0])
    )
    _, _, errors = run_cli("fit", tmp_path / "one.csv", "--ramp")
    assert "The sweep switched at 'I' = 250." in errors
    assert "more finely" not in errors
