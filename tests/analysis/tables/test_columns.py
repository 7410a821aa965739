"""Columns from Python go through the same reader as a file."""

from pathlib import Path

import numpy as np
import pytest

from jjswitch.analysis.tables import Options, read_columns, read_table
from jjswitch.records.errors import InputError

SAMPLES = Path(__file__).with_name("samples")
RAMPS = Options(ramp=True)


@pytest.mark.parametrize("name", ["base.csv", "both_polarities.csv", "probability_with_n.csv"])
def test_data_frame_reads_as_its_file_does(name):
    pandas = pytest.importorskip("pandas")
    frame, file = pandas.read_csv(SAMPLES / name), read_table(SAMPLES / name)
    for source in (frame, frame.set_index(frame.columns[0]), frame.to_dict("list")):
        table = read_columns(source)
        assert table.unit == file.unit
        assert table.notes == file.notes
        for frame_curve, file_curve in zip(table.curves, file.curves, strict=True):
            assert frame_curve.at == file_curve.at
            for key in ("heights", "pulses", "switches"):
                assert getattr(frame_curve, key).tolist() == getattr(file_curve, key).tolist()


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_no_digit_is_lost_and_none_is_taken_for_thousands(decimal):
    rng = np.random.default_rng(0)
    for heights in (
        rng.gumbel(2e-6, 1e-8, 300),
        rng.gumbel(250, 4, 300).round(3),
        rng.gumbel(1e17, 1e14, 300),
    ):
        for source in (heights, heights.tolist(), heights[None], {"Isw": heights.astype(object)}):
            (curve,) = read_columns(source, Options(ramp=True, decimal=decimal)).curves
            assert curve.heights.tolist() == heights.tolist()


def test_scalar_is_broadcast_to_every_row():
    columns = {"I (nA)": [1.0, 2, 3], "pulses": 10, "switches": np.array([1, 5, 9], np.uint8)}
    table = read_columns(columns)
    assert table.unit == "nA"
    assert table.curves[0].pulses.tolist() == [10, 10, 10]


def test_missing_values_are_ramps_that_never_switched():
    masked = np.ma.masked_equal([2.1, 0, 1.7, 2.3], 0)
    for source in ([2.1, None, 1.7, 2.3], [2.1, np.nan, 1.7, 2.3], masked):
        table = read_columns(source, RAMPS)
        assert table.curves[0].switches.tolist() == [1, 0, 1, 1]
        assert "Took 1 row (row 2) for ramps that never switched." in table.notes


def test_dates_become_seconds():
    times = np.array(["2020-01-01T00:00:00", "2020-01-01T00:01:00"], "datetime64[s]")
    columns = {"time": times, "I": [1, 2], "pulses": 10, "switches": [2, 7]}
    assert read_columns(columns).curves[0].times.tolist() == [0, 60]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "no rows"),
        ([1.0, 2.5, 1.2], "add --ramp"),
        ([[1, 2], [3]], "differ in length"),
        ({"I": [1, 2], "switches": [1]}, "'I' has 2, 'switches' has 1"),
        ({"I": np.ones((2, 3))}, r"shape \(2, 3\)"),
        ({"I": [1, "x"], "pulses": 5, "switches": [1, 2]}, "row 2: 'x'.*leave the row out"),
    ],
)
def test_bad_columns_are_rejected_with_the_cause(source, message):
    with pytest.raises(InputError, match=message):
        read_columns(source)
