"""Tests the text, tables and figures of `fit` for switching distributions with two peaks."""

import numpy as np
import pytest
from pytest import approx

import jjswitch as jj
from jjswitch.sim_instruments import Junction, JunctionSettings

# The distances in volts from the lower to the upper peak. 0 gives a single peak.
PEAK_SEPARATIONS = [0.0, 0.03, 0.04]


def simulate_heights(separation):
    settings = JunctionSettings(0.25, 0.012, second_step=separation, second_weight=0.3)
    return Junction(settings, 1).fire_ramps(1.0, 2000, 0.01, 200.0, 0.0)


@pytest.fixture(scope="module")
def results():
    heights = np.concatenate([simulate_heights(separation) for separation in PEAK_SEPARATIONS])
    return jj.fit(
        {"flux": np.repeat(PEAK_SEPARATIONS, 2000), "height (V)": heights}, ramp=True, by="flux"
    )


def test_dataframe_and_json_contain_both_peaks(results):
    frame = results.to_dataframe()
    assert frame["lower_peak_midpoint"].tolist() == approx(
        [np.nan, 0.25, 0.25], abs=1e-3, nan_ok=True
    )
    assert frame["upper_peak_midpoint"][1:].tolist() == approx([0.28, 0.29], abs=1e-3)
    assert frame["skewness"][0] == approx(-1.14, abs=3 * frame["skewness_error"][0])
    one_peak, two_peaks, _ = results.to_dict()["points"]
    assert one_peak["peaks"] is None
    assert two_peaks["peaks"][1]["fraction"] == frame["upper_peak_fraction"][1]
    assert "upper fraction" in str(results)


def test_figure_of_a_sweep_draws_both_branches(results):
    lines = {line.get_marker(): line for line in results.plot().axes[0].lines}
    assert lines["v"].get_ydata().tolist() == approx([250, 250], abs=1)
    assert lines["^"].get_ydata().tolist() == approx([280, 290], abs=1)


def test_figure_of_a_curve_draws_the_plateau_between_its_peaks():
    figure = jj.fit(simulate_heights(0.06), ramp=True, unit="V").plot()
    line = max(figure.axes[1].lines, key=lambda line: len(line.get_xdata()))
    assert np.interp([265, 280], *line.get_data()) == approx([0.7, 0.7], abs=0.03)


def test_peak_count_flag_disables_two_peak_detection(run_cli, tmp_path):
    np.savetxt(path := tmp_path / "ramps.txt", simulate_heights(0.03))
    _, output, _ = run_cli("fit", path, "--ramp", "--peak-count", "1", "--json")
    assert output["peaks"] is None


def test_error_includes_half_a_bin_until_the_bins_are_stated():
    counts, edges = np.histogram(simulate_heights(0.0), 30)
    table, half_bin = {"height (V)": edges[:-1], "counts": counts}, np.diff(edges)[0] / 2
    [unstated], [stated] = (jj.fit(table, ramp=True, bins=bins).points for bins in (None, "left"))
    assert unstated.midpoint_error == approx(np.hypot(stated.midpoint_error, half_bin), rel=0.01)
    assert stated.midpoint == approx(unstated.midpoint + half_bin)
