"""Files in the layouts that labs use, of a simulated junction: 2 µA, 300 fF, 200 mK, 100 µA/s."""

from pathlib import Path

import numpy as np
import pytest

from jjswitch import design

CASES = Path(__file__).with_name("cases")


@pytest.fixture
def run_json_command(run_cli):
    def run_json_command(subcommand, command):
        file, *flags = command.split()
        status, result, errors = run_cli(subcommand, CASES / file, "--json", *flags)
        assert status == 0, errors
        return result

    return run_json_command


@pytest.mark.parametrize(
    ("command", "medians", "tolerance"),
    [
        ("stairs_readback.csv", [7.0231], 1e-4),
        ("histogram_scope.csv --height 1 --switches 2", [1.7983], 1e-4),
        ("histogram_igor.itx", [1.7983], 1e-4),
        ("histogram_igor_amperes.itx --switches Isw_Hist", [1.7983e-6], 1e-10),
        ("histogram_fraction.csv --switches P --repeats 2000", [1.7983], 1e-4),
        ("histogram_density.csv --switches 2 --repeats 2000", [1.7983], 1e-4),
        ("thermometer_series.csv", [1.7978, 1.7322, 1.6703], 0.002),
        ("ramps.mat", [1.7989e-6], 1e-9),
        ("ramps.npy", [1.7989e-6], 1e-9),
        ("raw_iv.csv", [1.673], 0.005),
        ("column_per_temperature.csv", [1.7981, 1.7275, 1.6727], 0.003),
        ("column_per_polarity.csv", [1.7981, 1.7052], 0.002),
        ("one_row.txt", [1.7989], 0.001),
        ("overload_value.csv", [1.7969e-6], 1e-9),
    ],
)
def test_each_layout_of_ramps_gives_the_simulated_median(
    run_json_command, command, medians, tolerance
):
    result = run_json_command("fit", f"{command} --ramp")
    curves = result["points"] or [result]
    assert [fitted_curve["estimate"]["midpoint"] for fitted_curve in curves] == pytest.approx(
        medians, abs=tolerance
    )
    assert {warning["code"] for fitted_curve in curves for warning in fitted_curve["warnings"]} <= {
        "rough"
    }


@pytest.mark.parametrize(
    ("file", "flags", "advice"),
    [
        ("histogram_scope.csv", ["--ramp"], "give --height 1 --switches 2"),
        ("histogram_fraction.csv", ["--repeats", 2000], "a histogram of ramps. Add --ramp"),
    ],
)
def test_ambiguous_histogram_raises_with_flags(run_cli, file, flags, advice):
    status, _, errors = run_cli("fit", CASES / file, *flags)
    assert status == 2
    assert advice in errors


def test_by_none_keeps_the_samples_apart(run_json_command):
    curves = run_json_command("fit", "replicates.csv --by sample --by none")["points"]
    assert [fitted_curve["estimate"]["midpoint"] for fitted_curve in curves] == pytest.approx(
        [244.5, 256.5], abs=0.5
    )


def test_non_monotonic_curve_has_large_error(run_json_command):
    result = run_json_command("fit", "reversal.csv")
    (warning,), estimate = result["warnings"], result["estimate"]
    assert "crosses 50 % at 110.7, 131.7, 142 uA" in warning["message"]
    assert estimate["midpoint_error"] > 5
    assert not result.get("model_free")


def test_plateau_is_not_reported_as_non_monotonic():
    heights, link = np.linspace(-6, 12, 40), design.get_link("cloglog")
    probabilities = (link.probability(heights) + link.probability(heights - 8)) / 2
    result = design.analyse(heights, 300, np.random.default_rng(0).binomial(300, probabilities))
    assert result.warnings
    assert not any("falls again" in warning.message for warning in result.warnings)
