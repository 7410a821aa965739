"""The choice of a file's format, and less common contents of MATLAB and HDF5 files."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from synthetic_ramps import draw_switching_heights

import jjswitch as jj
from jjswitch.analysis.tables import Options, read_table
from jjswitch.records.errors import InputError

h5py = pytest.importorskip("h5py")
HEIGHTS = draw_switching_heights()


def read_heights(path, **options):
    (curve,) = read_table(path, Options(ramp=True, **options)).curves
    return curve.heights.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#9000041786WAVEDESC\0\0\0\0\0\0\0\0LECROY_2_3\0", "LeCroy.*jj.switch_times"),
        (b"SQLite format 3\0", "QCoDeS.*netcdf"),
        (b"\xd0\xcf\x11\xe0rest", "Excel workbook"),
    ],
)
def test_unsupported_format_is_named_with_advice(tmp_path, content, message):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "data")


def test_code_in_labber_error_fits_the_log():
    path = Path(__file__).parents[1] / "cases" / "labber_series.hdf5"
    with pytest.raises(InputError, match="Labber") as error:
        read_table(path, Options(ramp=True))
    code = textwrap.dedent(str(error.value).partition("\n\n")[2]).replace("jj.fit", "fits = jj.fit")
    variables = {"h5py": h5py, "jj": jj, "path": path}
    exec(code, variables)
    points = variables["fits"].points
    assert [point.at for point in points] == [
        {"Fridge - Temperature": temperature} for temperature in (0.15, 0.25, 0.35)
    ]
    assert [point.midpoint / points[0].midpoint for point in points] == pytest.approx(
        [1, 1.7612 / 1.8334, 1.6987 / 1.8334], abs=0.002
    )


def test_hdf5_name_may_begin_with_hash(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"#1/I": [1, 2], "#1/# pulses": [9, 8], "#1/switches": [1, 5], "#refs#/I": [7]})
    assert read_table(tmp_path / "a.h5").curves[0].pulses.tolist() == [9, 8]


def test_hdf5_groups_do_not_count_as_arrays(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"run{index}/Isw": HEIGHTS + index for index in range(501)})
    assert read_heights(tmp_path / "a.h5", sheet="run500") == (HEIGHTS + 500).tolist()


def test_hdf5_with_large_user_block_and_unit_in_array_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=4096) as file:
        file["Isw"] = HEIGHTS
        file["Isw"].attrs["units"] = ["nA"]
    assert read_table(tmp_path / "a.h5", Options(ramp=True)).unit == "nA"


def test_hdf5_is_read_while_another_process_writes_it(tmp_path):
    np.save(tmp_path / "heights.npy", HEIGHTS)
    script = (
        "import h5py, numpy; file = h5py.File('a.h5', 'w', libver='latest');"
        "file.create_dataset('Isw', data=numpy.load('heights.npy'), maxshape=(None,));"
        "file.swmr_mode = True; file.flush(); print(flush=True); open(0).read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        assert read_heights(tmp_path / "a.h5") == HEIGHTS.tolist()


def test_matlab_version_4_is_read(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Isw": HEIGHTS}, format="4")
    assert read_heights(tmp_path / "a.mat") == HEIGHTS.tolist()


def test_large_cell_array_does_not_hide_other_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"log": np.full(1500, "x", object), "Isw": HEIGHTS})
    assert read_heights(tmp_path / "a.mat") == HEIGHTS.tolist()


def test_scalar_beside_matrix_labels_each_file(tmp_path):
    name = "chip7_junction2_switching_statistics_run_00{}.mat"
    for index, temperature in enumerate((0.35, 0.15)):
        trend = [np.arange(400), HEIGHTS + 10 * index]
        scipy.io.savemat(
            tmp_path / name.format(index), {"trend": trend, "temperature": temperature}
        )
    pattern = str(tmp_path / "*.mat")
    points = jj.fit(pattern, ramp=True, sheet="trend", height=2, by="temperature").points
    assert [point.at for point in points] == [{"temperature": 0.35}, {"temperature": 0.15}]
    assert [point.midpoint for point in points] == pytest.approx([250, 260], abs=1)
    assert name.format(1) in str(jj.fit(pattern, ramp=True, sheet="trend", height=2))


def test_file_that_mixes_encodings_keeps_its_unit(tmp_path):
    (tmp_path / "a.csv").write_bytes("I (µA),n,k\n1,9,1\n".encode() + "# für\n".encode("cp1252"))
    assert read_table(tmp_path / "a.csv").unit == "µA"
