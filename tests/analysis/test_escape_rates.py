"""Tests the escape rates of `escape`, and its outputs for values that are null."""

import csv

import numpy as np
import pytest
from pytest import approx
from simulated_ramps import CAPACITANCE, CRITICAL_CURRENT, simulate_switching_currents

import jjswitch as jj
from jjswitch.design.physics.law import EscapeLaw

RAMP_OPTIONS = {"ramp": True, "unit": "A", "ramp_rate": "100 uA/s"}
RATE_COLUMNS = ["current", "escape_rate", "escape_rate_error", "switches"]


def simulate_currents(temperature=0.2, count=2000, seed=0):
    return simulate_switching_currents(np.random.default_rng(seed), temperature, count)


def test_rates_of_each_ramp_curve_match_the_junction_without_capacitance():
    temperatures = [0.2, 0.4]
    sources = [simulate_currents(temperature, 20_000) for temperature in temperatures]
    frame = jj.escape(sources, at={"T (K)": temperatures}, **RAMP_OPTIONS).compute_escape_rates()
    assert list(frame) == ["point", "T (K)", *RATE_COLUMNS]
    for temperature in temperatures:
        rows = frame[frame["T (K)"] == temperature]
        law = EscapeLaw(CRITICAL_CURRENT, temperature, CAPACITANCE)
        true_rates = np.exp(law.compute_log_rate(rows.current.to_numpy()))
        z_scores = (rows.escape_rate - true_rates) / rows.escape_rate_error
        assert np.sqrt(np.mean(z_scores**2)) == approx(1, abs=0.35)
        assert rows.switches.sum() == approx(20_000, abs=20)


def test_rates_assume_no_law():
    # A rate that does not depend on the current gives exponentially distributed currents.
    currents = 1e-6 + np.random.default_rng(0).exponential(1e-8, 20_000)
    frame = jj.escape(currents, **RAMP_OPTIONS).compute_escape_rates()
    rows = frame[1:][frame.switches[1:] > 100]
    assert len(rows) > 10
    assert (abs(rows.escape_rate - 1e4) < 4 * rows.escape_rate_error).all()


def test_rates_flag_writes_the_rates_of_pulses_without_capacitance(run_cli):
    with open("scan.csv", "w", encoding="utf-8") as file:
        file.write("I (nA),pulses,switches\n800,1000,0\n849,1000,100\n864,1000,500\n873,1000,900")
    status, stdout, _ = run_cli("escape", "scan.csv", "--pulse-width=10us", "--rates=rates.csv")
    assert status == 0
    assert "need --capacitance" in stdout
    with open("rates.csv", encoding="utf-8") as file:
        rows = [[float(row[name]) for name in RATE_COLUMNS] for row in csv.DictReader(file)]
    expected_rows = [(849e-9, 10_536, 1054, 100), (864e-9, 69_315, 3162, 500)]
    expected_rows.append((873e-9, 230_259, 9487, 900))
    assert np.array(rows) == approx(np.array(expected_rows), rel=1e-3, abs=0)
    assert (
        "would be lost" in run_cli("escape", "scan.csv", "--pulse-width=1us", "--rates=scan.csv")[2]
    )


@pytest.mark.parametrize("seed", range(5))
def test_plotted_currents_are_within_range_of_switching_currents(seed):
    currents = simulate_currents(count=40, seed=seed)
    figure = jj.escape(currents, capacitance=CAPACITANCE, **RAMP_OPTIONS).plot()
    plotted_currents = figure.axes[0].containers[0][0].get_xdata() * 1e-9
    assert len(plotted_currents) >= 2
    assert plotted_currents.min() >= currents.min()
    assert plotted_currents.max() <= currents.max()


def test_tunnelling_curve_is_null_with_reason_and_keeps_the_values_of_fit():
    currents = simulate_currents(0.02)
    results = jj.escape(currents, capacitance=CAPACITANCE, **RAMP_OPTIONS)
    document, fitted_point = results.to_dict(), jj.fit(currents, ramp=True, unit="A").points[0]
    assert (document["critical_current"], document["escape_temperature"]) == (None, None)
    assert "tunnelling" in document["reason"]
    assert (document["midpoint"], document["width"]) == (fitted_point.midpoint, fitted_point.width)
    assert "No estimate: the junction may be tunnelling" in str(results)
    assert "thermal escape of a tunnel junction" in str(results)
    assert len(results.plot().axes) == 2
