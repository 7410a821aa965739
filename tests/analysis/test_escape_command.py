"""Tests `jjswitch escape` on stored runs and on files.

The `jjswitch` fixture runs a command, and returns (exit status, stdout or its parsed JSON, stderr).
"""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from assertions import assert_within_errors, get_warning_codes
from pytest import approx

from jjswitch.sim_instruments.physics.escape import compute_escape_probability
from jjswitch.sim_instruments.settings import Physics

# With a bias resistance of 1 GΩ, a height in volts is a current in nA.
JUNCTION = Physics(550e-9, 135e-15, 0.3, 1e9)
SIMULATOR_SETTINGS = [
    *("simulator.critical_current=550nA", "simulator.capacitance=135fF"),
    *("simulator.temperature=300mK", "generator.max_height=600mV"),
    *("search.low=300mV", "search.high=500mV", "stop.information=1000"),
]
CAPACITANCE_FLAG = ("--capacitance", "135fF")


def assert_matches_junction(result):
    """Assert that both values lie within 4 standard errors, and that those are under 20 %."""
    true_values = {"critical_current": 550e-9, "escape_temperature": 0.3}
    assert_within_errors(result, 4, **true_values)
    for file_name, true_value in true_values.items():
        assert 4 * result[f"{file_name}_error"] < 0.2 * true_value


def build_csv_rows(width, prefix="", height_factor=1):
    """Return CSV rows of height, pulses and switches, without sampling noise, after `prefix`."""
    return [
        f"{prefix}{height * height_factor},10000,"
        f"{10_000 * compute_escape_probability(JUNCTION, height, width):.0f}"
        for height in range(340, 440, 5)
    ]


def write_lines(file_name, *lines):
    Path(file_name).write_text("\n".join(lines), "utf-8")
    return file_name


def test_pulse_width_sweep_is_fitted_jointly_and_per_point(harness, run_cli):
    harness.run_measurement(
        *SIMULATOR_SETTINGS, "sweep.parameter=pulse.width", "sweep.values=[1e-6, 1e-3]"
    )
    command = ("escape", "last", *CAPACITANCE_FLAG, "--data", harness.load_config().daemon.data)
    result = run_cli(*command, "--json", "--plot", "rates.svg", "--output", "fits.csv")[1]
    first_point, second_point = result["points"]
    assert_matches_junction(result)
    assert_matches_junction(first_point)
    assert_matches_junction(second_point)
    assert result["escape_temperature_error"] < first_point["escape_temperature_error"] / 3
    assert (second_point["at"], result["warnings"]) == ({"pulse.width": 1e-3}, [])
    assert "pulses of 1 ms" in Path("rates.svg").read_text("utf-8")
    with open("fits.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["simulated"] for row in rows] == ["1"] * 3
    exported_currents = [float(row["critical_current"]) for row in rows]
    assert exported_currents == [
        fit["critical_current"] for fit in (first_point, second_point, result)
    ]

    single_point = run_cli(*command, "--point", 1, "--json")[1]
    assert (single_point["critical_current"], single_point["points"]) == (
        second_point["critical_current"],
        None,
    )
    halved_current = run_cli(*command, "--resistance", "2MOhm", "--json")[1]
    assert halved_current["critical_current"] == approx(275e-9, rel=0.03)
    assert "several pulse widths" in run_cli(*command, "--pulse-width", "1us")[2]
    assert "--unit is for a file" in run_cli(*command, "--unit", "nA")[2]


def test_fit_of_run_corrects_for_missed_counts(harness, run_cli):
    harness.run_measurement(*SIMULATOR_SETTINGS, "simulator.missed_counts=0.1")
    result = run_cli(
        "escape", 1, *CAPACITANCE_FLAG, "--data", harness.load_config().daemon.data, "--json"
    )[1]
    assert_matches_junction(result)
    assert "miscounts" in get_warning_codes(result)


def test_text_report_of_file_shows_results(run_cli):
    file_name = write_lines(
        "scan.csv", "I (uA),pulses,switches", *build_csv_rows(1e-4, height_factor=1e-3)
    )
    status, stdout, _ = run_cli("escape", file_name, *CAPACITANCE_FLAG, "--pulse-width", "100us")
    assert status == 0
    printed_values = re.search(r"(\S+) ± \S+ nA +(\S+) ± \S+ mK", stdout).groups()
    assert list(map(float, printed_values)) == approx([550, 300], abs=0.2)
    assert "pulses of 100 µs" in stdout
    assert "twice the capacitance" in stdout
    assert "crossover to tunnelling lies at 11" in stdout


def test_file_with_two_fields_gets_one_joint_fit_per_field(run_cli):
    lines = [
        row
        for field in (1, 2)
        for width_us in (2, 200)
        for row in build_csv_rows(width_us * 1e-6, f"{field},{width_us},", height_factor=field)
    ]
    file_name = write_lines("map.csv", "field,pulse width (us),height (mV),pulses,switches", *lines)
    flags = (*CAPACITANCE_FLAG, "--resistance", "1MOhm")
    result = run_cli("escape", file_name, *flags, "--json", "--plot", "map.svg")[1]
    assert (result["critical_current"], len(result["points"])) == (None, 4)
    assert [joint["at"] for joint in result["joint"]] == [{"field": 1}, {"field": 2}]
    assert_matches_junction(result["joint"][0])
    assert "field" in Path("map.svg").read_text("utf-8")
    assert (
        "Leave out --pulse-width" in run_cli("escape", file_name, *flags, "--pulse-width", "2us")[2]
    )


def test_file_of_switching_currents_recovers_junction(run_cli):
    heights = np.arange(250, 450, 0.1)
    survival_probabilities = np.cumprod(
        [1 - compute_escape_probability(JUNCTION, height - 0.05, 1e-6) for height in heights]
    )
    events = np.interp(np.random.default_rng(0).random(5000), 1 - survival_probabilities, heights)
    file_name = write_lines("ramps.csv", "Isw (nA)", *(f"{event:.2f}" for event in events))
    result = run_cli(
        "escape", file_name, *CAPACITANCE_FLAG, "--ramp", "--ramp-rate", "100uA/s", "--json"
    )[1]
    assert_matches_junction(result)


@pytest.mark.parametrize(
    ("height_title", "flags", "expected_message"),
    [
        ("I (nA)", ["--pulse-width", "1us"], "--capacitance"),
        ("I (nA)", ["--capacitance", "135", "--pulse-width", "1us"], "needs its unit"),
        ("I (nA)", ["--capacitance", "135nA"], "--capacitance: wrong unit"),
        ("I (nA)", CAPACITANCE_FLAG, "--pulse-width"),
        ("I (nA)", [*CAPACITANCE_FLAG, "--pulse-width", "50"], "needs its unit, as in 50us"),
        ("I (nA)", [*CAPACITANCE_FLAG, "--pulse-width", "0"], "positive"),
        ("I (nA)", [*CAPACITANCE_FLAG, "--ramp-rate", "1"], "add --ramp"),
        ("height", [*CAPACITANCE_FLAG, "--pulse-width", "1us"], "--unit"),
        ("height (mV)", [*CAPACITANCE_FLAG, "--pulse-width", "1us"], "--resistance"),
    ],
)
def test_error_names_missing_or_invalid_flag(run_cli, height_title, flags, expected_message):
    file_name = write_lines("scan.csv", f"{height_title},pulses,switches", *build_csv_rows(1e-6))
    status, _, stderr = run_cli("escape", file_name, *flags)
    assert status == 2
    assert expected_message in stderr


def test_curve_without_estimate_fails_and_reports_cause(run_cli):
    file_name = write_lines("step.csv", "I (nA),pulses,switches", "1,10,0", "2,10,10")
    status, result, stderr = run_cli(
        "escape", file_name, *CAPACITANCE_FLAG, "--pulse-width", "1us", "--json"
    )
    assert (status, result["critical_current"]) == (1, None)
    assert "two or more heights" in stderr
