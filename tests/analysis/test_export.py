"""The exports of a stored run: CSV, JSON, netCDF and the xarray Dataset."""

import csv
import dataclasses
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import stored_runs
import xarray
from assertions import get_warning_codes

from jjswitch.analysis.exports.dataset import load_dataset
from jjswitch.analysis.exports.file_output import write_output_file
from jjswitch.analysis.exports.run_export import FORMATS, export_run
from jjswitch.analysis.tables import Options, read_table
from jjswitch.design import Estimate, ModelFree, analyse
from jjswitch.records.errors import InputError
from jjswitch.records.models import SweepAxis
from jjswitch.records.pulse import Pulse
from jjswitch.records.store import Reader, Store

# The numbers of the runs in the fixture `reader`.
CURVE, SWEEP, JUMPED, WANDERING, WITH_OUTLIER, FAILED, EMPTY = range(1, 8)
NAME = 'Probe "µΩ→∞", 20 mK'


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    data_directory, midpoint = tmp_path_factory.mktemp("data"), stored_runs.MIDPOINT
    with Store(data_directory) as store:
        stored_runs.add_curve(store, NAME, notes="two\nlines\0", check_after=10)
        store.add_event(CURVE, "fault", "the counter timed out")
        stored_runs.add_sweep(store)
        stored_runs.add_curve(
            store, information=3000, midpoint=lambda seconds: midpoint - 0.04 * (seconds > 12)
        )
        stored_runs.add_curve(
            store,
            resistance=None,
            information=4000,
            midpoint=lambda seconds: midpoint + np.sin(seconds / 6) / 1e3,
        )
        stored_runs.add_long_curve(store, 60, outlier_indices=[5])
        stored_runs.add_curve(store, midpoint=lambda _: 0.9)
        stored_runs.begin_run(store)
    with Reader(data_directory) as store_reader:
        yield store_reader


@pytest.fixture
def export_to_file(reader, tmp_path):
    """A function that exports a run to a file in `tmp_path`, and returns the file's path."""

    def write_export(run, name="run.csv", format=None):
        export_run(reader, run, format, tmp_path / name)
        return tmp_path / name

    return write_export


def read_csv_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_holds_every_burst_at_full_precision(reader, export_to_file):
    path = export_to_file(CURVE)
    header = b"time,stage,height,pulses,switches,kind,used,point,value,run,name,"
    assert path.read_bytes().startswith(header)
    rows, bursts = read_csv_rows(path), reader.read_burst_rows(CURVE)
    assert [(float(row["time"]), float(row["height"]), int(row["switches"])) for row in rows] == [
        (burst.time, burst.height, burst.switches) for burst in bursts
    ]
    assert [row["kind"] for row in rows if row["used"] == "0"] == ["check", "check"]
    assert {(row["name"], row["value"]) for row in rows} == {(NAME, "")}


@pytest.mark.parametrize(
    ("run", "point", "expected_codes"),
    [
        (CURVE, None, []),
        (SWEEP, 1, []),
        (JUMPED, None, ["moved"]),
        (WANDERING, None, ["wander"]),
        (WITH_OUTLIER, None, ["outlier"]),
    ],
)
def test_fitting_the_csv_gives_the_runs_estimate(
    reader, export_to_file, run, point, expected_codes
):
    (table,) = read_table(export_to_file(run), Options(point=point)).curves
    refit = analyse(table.heights, table.pulses, table.switches, "cloglog", times=table.times)
    stored_point = reader.read_points(run)[point or 0]
    assert get_warning_codes(stored_point) == expected_codes
    assert vars(refit.estimate) == pytest.approx(vars(stored_point.estimate))


@pytest.mark.parametrize(
    ("name", "expected_text"),
    [
        ("=1+1", "'=1+1"),
        ("+a", "'+a"),
        ("-3 V", "'-3 V"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\t=1", "' =1"),
        ("a\r\n=1", "a  =1"),
        ('a;"=1;+2', "a;'\"=1;'+2"),
        ("1;2;3;4;5;6;7;8;9;10;11;12 # x", "1;2;3;4;5;6;7;8;9;10;11;12 # x"),
        ("B = -3 mT", "B = -3 mT"),
    ],
)
def test_run_name_is_escaped_against_formulas_and_csv_stays_readable(tmp_path, name, expected_text):
    with Store(tmp_path) as store:
        run = stored_runs.add_curve(store, name, information=200)
        for format in ("points", "csv"):
            export_run(store, run, format, tmp_path / "run.csv")
            assert {row["name"] for row in read_csv_rows(tmp_path / "run.csv")} == {expected_text}
        (curve,) = read_table(tmp_path / "run.csv").curves
        assert curve.pulses.sum() == store.read_result(run).pulses


def test_points_has_a_row_for_each_point_with_or_without_an_estimate(reader, export_to_file):
    rows, points = read_csv_rows(export_to_file(SWEEP, format="points")), reader.read_points(SWEEP)
    assert [float(row["value"]) for row in rows] == [-0.5, -0.25, 0, 0.25, 0.5]
    assert float(rows[0]["width_error"]) == points[0].estimate.width_error
    assert [rows[3][key] for key in ("outcome", "midpoint", "reason")] == [
        "failed",
        "",
        points[3].reason,
    ]
    assert [
        row["warnings"] for row in read_csv_rows(export_to_file(WITH_OUTLIER, format="points"))
    ] == ["outlier"]


def test_json_is_strict_and_complete(reader, export_to_file):
    text = export_to_file(CURVE, "run.JSON").read_text("utf-8")
    document = json.loads(text, parse_constant=pytest.fail)
    assert document["result"] == reader.read_result(CURVE).model_dump()
    assert document["provenance"] == reader.read_provenance(CURVE).model_dump()
    assert [event["message"] for event in document["events"]] == ["the counter timed out"]
    assert document["bursts"][0] == reader.read_burst_rows(CURVE)[0]._asdict() | {
        "used": 1,
        "stray": 0,
    }
    assert len(document["bursts"]) == reader.count_bursts(CURVE)


@pytest.mark.parametrize("run", [CURVE, SWEEP, FAILED, EMPTY])
def test_xarray_opens_the_netcdf_as_the_same_dataset(reader, export_to_file, run):
    with xarray.open_dataset(export_to_file(run, "run.nc")) as file_dataset:
        xarray.testing.assert_identical(file_dataset, load_dataset(run, str(reader.data_directory)))


def test_without_h5py_netcdf4_writes_the_same_file(reader, export_to_file, monkeypatch):
    pytest.importorskip("netCDF4")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with xarray.open_dataset(export_to_file(SWEEP, "run.nc"), engine="netcdf4") as file_dataset:
        xarray.testing.assert_identical(file_dataset, load_dataset(SWEEP, reader.data_directory))


@pytest.mark.parametrize(
    ("name", "format"),
    [("p.toml", None), ("a.H5", None), ("a.png", "points"), ("a.csv", "json"), ("a.nc", "csv")],
)
def test_output_with_suffix_of_another_file_type_is_rejected(
    export_to_file, tmp_path, name, format
):
    (tmp_path / name).write_text("original")
    with pytest.raises(InputError, match="another kind"):
        export_to_file(CURVE, name, format)
    assert (tmp_path / name).read_text() == "original"


def test_dataset_of_a_curve_has_units_and_provenance(reader):
    dataset, estimate = (
        load_dataset(CURVE, reader.data_directory),
        reader.read_result(CURVE).estimate,
    )
    assert (float(dataset.midpoint), dataset.midpoint.units) == (estimate.midpoint, "V")
    assert float(dataset.width_current_error) == estimate.width_error / 1e6
    assert (dataset.current.units, dataset.time.units) == ("A", "s")
    assert dataset.pulses.sum() == reader.read_result(CURVE).pulses
    assert json.loads(dataset.attrs["config"]) == reader.read_provenance(CURVE).config
    assert json.loads(dataset.attrs["identities"]) == reader.read_provenance(CURVE).identities
    assert (dataset.attrs["name"], dataset.attrs["seed"]) == (NAME, 7)
    assert "current" not in load_dataset(WANDERING, reader.data_directory)
    assert np.flatnonzero(load_dataset(WITH_OUTLIER, reader.data_directory).stray).tolist() == [5]


def test_dataset_of_a_sweep_has_a_point_dimension(reader):
    dataset = load_dataset(SWEEP, reader.data_directory)
    assert (dataset.midpoint.dims, dataset.value.units) == (("point",), "V")
    assert np.isnan(dataset.midpoint).values.tolist() == [False, False, False, True, False]
    assert dataset.pulses[dataset.burst_point == 2].sum() == dataset.point_pulses[2]


def test_points_format_keeps_column_order_and_appends_other_fields(tmp_path):
    model_free = ModelFree(midpoint=0.21, midpoint_error=1e-3, width=0.02, width_error=2e-3)
    pulse_with_hold = Pulse(
        period=1e-3, width=2e-6, polarity="negative", hold_level=0.6, hold_time=3e-5
    )
    extra_fields = {
        "read": {"B": 0.49},
        "model_free": model_free,
        "pulse": pulse_with_hold,
        "width_borrowed": True,
    }
    points = [
        stored_runs.build_point(0, {"B": 0.5, "polarity": 1}, midpoint=0.25, missed_counts=0.05),
        stored_runs.build_point(1, {"B": 0.5, "polarity": -1}, midpoint=0.24, **extra_fields),
        stored_runs.build_point(2, {}, estimate=None),
    ]
    job = {"stop": {"information": 50}}
    with Store(tmp_path) as store:
        run = stored_runs.add_points(store, points, jobs={1: job})
        for format in ("points", "csv", "json"):
            export_run(store, run, format, tmp_path / format)
    positive, negative, without_estimate = read_csv_rows(tmp_path / "points")
    assert ",".join(positive).startswith(
        "point,value,outcome,midpoint,midpoint_error,width,width_error,wander,link,pulses,began,"
        "instrument_time,wall_time,warnings,reason,run,name,"
    )
    assert {field.name for field in dataclasses.fields(Estimate)} <= set(positive)
    expected = {"B": 0.5, "read_B": 0.49, "polarity": -1, "asymmetry": 0.04, "width_borrowed": 1}
    expected |= {"model_free_width_error": 2e-3, "pulse_hold_level": 0.6, "pulse_width": 2e-6}
    assert {name: float(negative[name]) for name in expected} == pytest.approx(expected)
    assert (negative["pulse_polarity"], json.loads(negative["job"])) == ("negative", job)
    assert (positive["missed_counts"], positive["pulse_width"]) == ("0.05", "0.0001")
    assert {without_estimate[name] for name in ("value", "B", "asymmetry", "width_borrowed")} == {
        ""
    }
    burst_cells = list(read_csv_rows(tmp_path / "csv")[2].items())
    assert burst_cells[10:14] == [
        ("name", ""),
        ("B", "0.5"),
        ("polarity", "-1.0"),
        ("read_B", "0.49"),
    ]
    assert json.loads((tmp_path / "json").read_text())["point_jobs"] == {"1": job}

    dataset = load_dataset(run, tmp_path)
    assert {name: float(dataset[name][1]) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "expected_names"),
    [
        (("height", "Pulses"), ("at_height", "Pulses")),
        (("=1+1", "I/I0"), ("at_=1+1", "I_I0")),
        (("point", "at_point"), ("at_point", "at_at_point")),
        (("time (s)", "read_me"), ("time (s)", "at_read_me")),
    ],
)
def test_axis_name_is_sanitised_and_collides_with_no_column(tmp_path, names, expected_names):
    with Store(tmp_path) as store:
        run = stored_runs.add_map(store, [1, 2], [3, 4, 5], names=names)
        for name in ("run.csv", "run.nc"):
            export_run(store, run, None, tmp_path / name)
    last_row = read_csv_rows(tmp_path / "run.csv")[-1]
    assert [last_row[name] for name in ("point", "pulses", *expected_names)] == [
        "5",
        "100",
        "2.0",
        "5.0",
    ]
    curves = read_table(tmp_path / "run.csv").curves
    assert [curve.pulses.tolist() for curve in curves] == [[100, 100]] * 6
    assert list(curves[-1].at.values()) == [2, 5]
    with xarray.open_dataset(tmp_path / "run.nc") as file_dataset:
        assert (file_dataset.midpoint.dims, file_dataset.height.dims) == (
            expected_names,
            ("burst",),
        )
        assert file_dataset[expected_names[1]].long_name == names[1]


def test_xarray_opens_netcdf_whose_unit_contains_since(tmp_path):
    axis = SweepAxis(parameter="source", unit="s since start", count=2, name="wait time")
    with Store(tmp_path) as store:
        points = [
            stored_runs.build_point(number, {axis.name: number}, read={axis.name: number})
            for number in (0, 1)
        ]
        export_run(store, stored_runs.add_points(store, points, [axis]), None, tmp_path / "run.nc")
    with xarray.open_dataset(tmp_path / "run.nc") as file_dataset:
        assert (
            file_dataset.value.values.tolist() == file_dataset[axis.name].values.tolist() == [0, 1]
        )
        assert file_dataset.value.units_as_written == axis.unit


@pytest.mark.parametrize("format", ["csv", "json", "points"])
def test_a_run_with_no_bursts_exports(export_to_file, format):
    assert "run" in export_to_file(EMPTY, "run.txt", format).read_text()


def test_standard_output_is_utf8_whatever_the_code_page(reader, export_to_file, monkeypatch):
    stdout_bytes = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(stdout_bytes, "cp1252", newline="\r\n"))
    export_run(reader, CURVE, None, None)
    assert stdout_bytes.getvalue() == export_to_file(CURVE).read_bytes()


def test_netcdf_needs_a_file(reader):
    with pytest.raises(InputError, match="--output"):
        export_run(reader, CURVE, "netcdf", None)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", ["jjswitch.sqlite", "JJswitch.sqlite-wal", "", "no/such.csv"])
def test_the_store_and_bad_paths_are_refused(reader, format, name):
    original_inodes = {path: path.stat().st_ino for path in reader.data_directory.iterdir()}
    with pytest.raises(InputError, match=r"store of runs|directory"):
        export_run(reader, CURVE, format, reader.data_directory / name)
    assert {path: path.stat().st_ino for path in reader.data_directory.iterdir()} == original_inodes


@pytest.mark.skipif(sys.platform == "win32", reason="links need privileges on Windows")
def test_a_link_to_the_store_is_refused(reader, export_to_file, tmp_path):
    (tmp_path / "run.csv").symlink_to(reader.path)
    with pytest.raises(InputError, match="store of runs"):
        export_to_file(CURVE)


def test_failed_write_keeps_the_old_file_and_leaves_no_temporary_file(tmp_path):
    output = tmp_path / "run.csv"
    output.write_text("old")
    with (
        pytest.raises(InputError, match="disk is full"),
        write_output_file(output) as temporary_path,
    ):
        temporary_path.write_text("half")
        raise OSError(28, "the disk is full")
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(output, "old")]


@pytest.mark.parametrize("library", ["xarray", "h5netcdf", "h5py"])
def test_a_missing_library_is_named_with_its_install_command(reader, monkeypatch, library):
    for other_library in {"xarray", "h5netcdf", "h5py"} - {library}:
        pytest.importorskip(other_library)
    for missing_library in (library, "netCDF4"):
        monkeypatch.setitem(sys.modules, missing_library, None)
    with pytest.raises(InputError, match=rf'{library}, which is not.*install "\.\[netcdf\]"'):
        export_run(reader, CURVE, None, Path(reader.data_directory, "run.nc"))
