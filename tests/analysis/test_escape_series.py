"""Tests `escape` on temperature series from files and arrays."""

from pathlib import Path

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx
from simulated_ramps import simulate_switching_currents

import jjswitch as jj

BATH_TEMPERATURES = [0.02, 0.045, 0.2, 0.4]
RAMP_OPTIONS = {"ramp": True, "ramp_rate": "100 uA/s", "capacitance": "300 fF"}
RAMP_FLAGS = ("--ramp", "--ramp-rate", "100uA/s", "--capacitance", "300fF")


def simulate_microamperes(temperature):
    return 1e6 * simulate_switching_currents(
        np.random.default_rng(round(1000 * temperature)), temperature, 1000
    )


def fit_simulated_arrays(at, temperatures=BATH_TEMPERATURES, **keywords):
    return jj.escape(
        [simulate_microamperes(temperature) for temperature in temperatures],
        unit="uA",
        at=at,
        **RAMP_OPTIONS,
        **keywords,
    )


def test_series_from_files_appears_in_every_output_format(run_cli):
    for temperature in BATH_TEMPERATURES:
        np.savetxt(
            f"T{1000 * temperature:.0f}.csv",
            simulate_microamperes(temperature),
            header="Isw (uA)",
            comments="",
        )
    command = ("escape", "T*.csv", *RAMP_FLAGS, "--at", "T (mK)=20,45,200,400")
    document = run_cli(*command, "--json", "--plot", "series.svg", "--output", "fits.csv")[1]
    series = document["series"]
    assert series["critical_current"] == approx(1e-6, abs=3 * series["critical_current_error"])
    assert [point["temperature"] for point in series["points"]] == BATH_TEMPERATURES
    escape_temperatures = [point["escape_temperature"] for point in series["points"]]
    assert escape_temperatures == approx([0.0915, 0.0915, 0.2, 0.4], rel=0.12)
    assert get_warning_codes(series) == ["tunnelling"]
    assert (document["critical_current"], document["delay"]) == (None, None)
    assert "Bath temperature (mK)" in Path("series.svg").read_text("utf-8")
    assert repr(escape_temperatures[0]) in Path("fits.csv").read_text("utf-8")
    assert f"{1e3 * escape_temperatures[0]:.1f} ±" in run_cli(*command)[1]

    results = jj.escape("T*.csv", at="T (mK)=20,45,200,400", **RAMP_OPTIONS)
    assert results.to_dict() == document
    frame = results.to_dataframe()
    assert list(frame.series_escape_temperature) == escape_temperatures
    assert list(frame.escape_temperature) == escape_temperatures
    assert [point["escape_temperature"] for point in document["points"]] == escape_temperatures
    assert set(frame.critical_current) == {series["critical_current"]}
    assert list(frame.regime) == ["plateau", "plateau", "thermal", "thermal"]
    axes = results.plot().axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


@pytest.mark.parametrize("drifting_count", [1, 2])
def test_series_gets_wander_warning_only_if_two_curves_wander(drifting_count):
    temperatures = [0.15, 0.2, 0.25, 0.3, 0.35, 0.4]
    ramps = [simulate_microamperes(temperature) for temperature in temperatures]
    for curve_currents in ramps[:drifting_count]:
        curve_currents += np.linspace(-0.004, 0.004, len(curve_currents))
    text = str(jj.escape(ramps, unit="uA", at={"T (K)": temperatures}, **RAMP_OPTIONS))
    assert sum(line.endswith(" wander") for line in text.splitlines()) == drifting_count
    assert ("WARNING (wander)" in text) == (drifting_count == 2)


def test_temperatures_follow_file_order_and_usage_errors_are_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, temperature in (
        ("s7_T400mK", 0.4),
        ("s7_T80mK", 0.08),
        ("run1", 0.4),
        ("run2", 0.08),
    ):
        np.savetxt(
            f"{name}.csv", simulate_microamperes(temperature), header="Isw (uA)", comments=""
        )
    shell_sorted_files = ["s7_T400mK.csv", "s7_T80mK.csv"]
    for at in ("T (mK)=80,400", "T (K)=0.08,0.4"):
        with pytest.raises(jj.InputError, match=r"would put s7_T400mK\.csv at"):
            jj.escape(shell_sorted_files, at=at, **RAMP_OPTIONS)
    for files in ((Path(name) for name in shell_sorted_files), "run*.csv"):
        points = jj.escape(files, at="T (mK)=400,80", **RAMP_OPTIONS).series.points
        assert points[0].escape_temperature == approx(0.4, rel=0.1)
    assert jj.fit("run*.csv", ramp=True, at="gate=2,1").points[0].at == {"gate": 2}
    for at in ((), "T=400,80"):
        assert "T (mK)=" in jj.escape(shell_sorted_files, at=at, **RAMP_OPTIONS).notes[-1]
    with pytest.raises(jj.InputError, match=r"^--ramp-rate needs --ramp"):
        jj.escape(shell_sorted_files, **RAMP_OPTIONS | {"ramp": False})
    with pytest.raises(jj.InputError, match=r"is a directory. Name its files"):
        jj.escape(tmp_path, **RAMP_OPTIONS)


@pytest.mark.parametrize(
    ("at", "keywords"),
    [
        ("T=200 mK,0.4 K", {}),
        ("T_K=0.2,0.4", {}),
        ("bath=0.2,0.4", {"temperature": "bath"}),
        ({"set (mK)": [200, 400], "still (K)": [0.8, 0.9]}, {"temperature": "set"}),
    ],
)
def test_bath_temperature_coordinate_is_detected_or_selected(at, keywords):
    series = fit_simulated_arrays(at, [0.2, 0.4], **keywords).series
    assert [point.temperature for point in series.points] == [0.2, 0.4]


@pytest.mark.parametrize(
    ("at", "expected_note"),
    [
        ({"set (mK)": [200, 400, 400], "still (K)": [0.8, 0.9, 0.9]}, "with --temperature"),
        ({"T (K)": [0.2, 0.4, 0.4], "sample": ["A", "A", "B"]}, "differ in sample"),
        ({"flux": [0.2, 0.3, 0.4]}, "is at flux"),
    ],
)
def test_ambiguous_series_is_fitted_per_curve_with_note(at, expected_note):
    results = fit_simulated_arrays(at, [0.2, 0.4, 0.4])
    assert results.to_dict()["series"] is None
    assert expected_note in results.notes[-1]


@pytest.mark.parametrize(
    ("at", "name", "cause"),
    [("T=200,400", "T", "with its unit"), ("T (K)=0.2,0.4", "bath", "no coordinate 'bath'")],
)
def test_invalid_temperature_coordinate_is_rejected(at, name, cause):
    with pytest.raises(jj.InputError, match=cause):
        fit_simulated_arrays(at, [0.2, 0.4], temperature=name)


def test_provided_critical_current_applies_to_single_curve_and_series():
    single_curve = jj.escape(
        simulate_microamperes(0.2), unit="uA", critical_current="1 uA", **RAMP_OPTIONS
    )
    assert single_curve.points[0].escape_temperature == approx(0.2, rel=0.005)
    assert "The critical current was given" in str(single_curve)
    series = fit_simulated_arrays("T (K)=0.2,0.4", [0.2, 0.4], critical_current=1e-6).series
    assert [point.escape_temperature for point in series.points] == approx([0.2, 0.4], rel=0.005)
