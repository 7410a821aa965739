"""The flags that `fit` prints reproduce its result."""

import shlex
from pathlib import Path

import pytest

DIRECTORY = Path(__file__).parent


@pytest.mark.parametrize(
    ("command", "expected_flags"),
    [
        ("samples/qcodes_2d_flux.dat", "--by Flux --by none"),
        ("samples/both_polarities.csv", "--switches"),
        ("samples/outcome_and_count.csv", "--pulses COUNT"),
        ("samples/switched_and_not.csv", "--pulses"),
        ("samples/percent_column.csv", "--probability"),
        ("cases/raw_iv.csv --ramp", "--threshold"),
        ("cases/current_falls_far.csv --ramp", '--height "I (uA)" --voltage "V (mV)"'),
        ("cases/thermometer_series.csv --ramp", "--by none"),
        ("cases/column_per_temperature.csv --ramp", "--ramp"),
        ("cases/histogram_igor.itx --ramp", "--bins"),
        ("cases/ramps.mat --ramp", "--height"),
    ],
)
def test_printed_flags_reproduce_result(run_cli, command, expected_flags):
    file_name, *flags = command.split()
    _, result, errors = run_cli("fit", DIRECTORY / file_name, "--json", *flags)
    printed_flags = errors.partition("Read as: ")[2].splitlines()[0]
    assert expected_flags in printed_flags
    _, repeated_result, _ = run_cli(
        "fit", DIRECTORY / file_name, "--json", *shlex.split(printed_flags)
    )
    assert repeated_result | {"notes": []} == result | {"notes": []}
