"""MATLAB, NumPy and HDF5 files, written by the libraries that read them."""

import sys
import zipfile

import numpy as np
import pytest
import scipy.io
from synthetic_ramps import draw_switching_heights, fit_midpoints, simulate_voltages

from jjswitch.analysis.tables import Options, read_table
from jjswitch.analysis.tables.formats import containers
from jjswitch.records.errors import InputError

SWITCHING_CURRENTS, OTHER_CURRENTS = draw_switching_heights(), draw_switching_heights(300, 230)
COUNTS, EDGES = np.histogram(SWITCHING_CURRENTS, 25)
RISING_CURRENTS = np.arange(1, 281, 2.0)


def save_hdf5(path, arrays, **keywords):
    h5py = pytest.importorskip("h5py")
    is_matlab = "userblock_size" in keywords
    with h5py.File(path, "w", **keywords) as file:
        for name, values in arrays.items():
            file[f"data/{name}"] = np.atleast_2d(values).T if is_matlab else values
            if is_matlab:
                file[f"data/{name}"].attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "v5.mat": scipy.io.savemat,
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"s": arrays}, do_compression=True),
    "v73.mat": lambda path, arrays: save_hdf5(path, arrays, userblock_size=512),
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.h5": save_hdf5,
}
KINDS = {
    "a list": ({"isw": SWITCHING_CURRENTS, "R": 1e6, "calibration": np.ones(7)}, {}, [250]),
    "any name": ({"strom": -SWITCHING_CURRENTS.astype(np.float32)}, {}, [250]),
    "a flag": ({"a": SWITCHING_CURRENTS, "b": OTHER_CURRENTS}, {"height": "b"}, [230]),
    "labelled": (
        {"Isw": [*SWITCHING_CURRENTS, *OTHER_CURRENTS], "flux": [0] * 400 + [1] * 300},
        {},
        [250, 230],
    ),
    "a list each": ({"isw_20mK": SWITCHING_CURRENTS, "isw_90mK": OTHER_CURRENTS}, {}, [250, 230]),
    "a matrix": (
        {"isw": [SWITCHING_CURRENTS, SWITCHING_CURRENTS - 20], "T": [0.1, 0.3]},
        {},
        [250, 230],
    ),
    "a bare matrix": (
        {"isw": [SWITCHING_CURRENTS, SWITCHING_CURRENTS - 20]},
        {"wide": True},
        [250, 230],
    ),
    "by number": ({"m": np.c_[np.arange(400), SWITCHING_CURRENTS]}, {"height": 2}, [250]),
    "edges": ({"counts": COUNTS, "edges": EDGES}, {}, [250]),
    "sweeps": (
        {"I": RISING_CURRENTS, "V": simulate_voltages(SWITCHING_CURRENTS[:150], RISING_CURRENTS)},
        {},
        [250],
    ),
    "two matrices": (
        {
            "I": np.tile(RISING_CURRENTS, (150, 1)).T,
            "V": simulate_voltages(SWITCHING_CURRENTS[:150], RISING_CURRENTS).T,
        },
        {},
        [250],
    ),
    "beside traces": (
        {
            "I": SWITCHING_CURRENTS[:150],
            "V": simulate_voltages(SWITCHING_CURRENTS[:150], RISING_CURRENTS),
        },
        {"height": "I"},
        [250],
    ),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(("arrays", "options", "expected_midpoints"), KINDS.values(), ids=KINDS)
def test_every_format_gives_the_curves(tmp_path, name, arrays, options, expected_midpoints):
    SAVERS[name](tmp_path / name, arrays)
    table = read_table(tmp_path / name, Options(ramp=True, **options))
    assert fit_midpoints(table) == pytest.approx(expected_midpoints, abs=1)
    assert {curve.ramps.total for curve in table.curves} <= {150, 300, 400}


def test_map_of_pulses_has_a_curve_for_each_setting(tmp_path):
    switches = [[0, 20, 80, 100], [10, 50, 90, 100], [40, 90, 100, 100]]
    np.savez(tmp_path / "a.npz", I=[1, 2, 3, 4], flux=[0, 0.1, 0.2], switches=switches, pulses=100)
    curves = read_table(tmp_path / "a.npz").curves
    assert [curve.switches.tolist() for curve in curves] == switches
    assert curves[2].at == {"flux": 0.2}
    assert curves[2].heights.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "array",
    [
        SWITCHING_CURRENTS,
        SWITCHING_CURRENTS[None],
        SWITCHING_CURRENTS.astype(">f8"),
        np.rec.fromarrays([SWITCHING_CURRENTS, SWITCHING_CURRENTS / 9], names="Isw,Ir"),
    ],
)
def test_npy_keeps_every_digit(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert (
        read_table(tmp_path / "a.npy", Options(ramp=True)).curves[0].heights == SWITCHING_CURRENTS
    ).all()


def test_hdf5_groups_become_curves_or_are_selected_with_their_units(tmp_path):
    path = tmp_path / "a.h5"
    save_hdf5(path, {"T20mK/isw": SWITCHING_CURRENTS, "T90mK/isw": OTHER_CURRENTS})
    curves = read_table(path, Options(ramp=True)).curves
    assert [(curve.at, curve.ramps.total) for curve in curves] == [
        ({"T (mK)": 20}, 400),
        ({"T (mK)": 90}, 300),
    ]
    save_hdf5(path, {"cold/isw": SWITCHING_CURRENTS, "warm/isw": OTHER_CURRENTS})
    with pytest.importorskip("h5py").File(path, "a") as file:
        file["data/warm/isw"].attrs["units"] = "nA"
    with pytest.raises(InputError, match=r"several tables.*'data/cold/isw'.*--sheet"):
        read_table(path, Options(ramp=True))
    for options in ({"sheet": "data/warm"}, {"height": "data/warm/isw"}):
        table = read_table(path, Options(ramp=True, **options))
        assert fit_midpoints(table) == pytest.approx([230], abs=1)
        assert table.unit == "nA"


def test_nothing_is_unpickled(tmp_path):
    class FileCreatingPickle:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([FileCreatingPickle()]))
    np.savez(tmp_path / "a.npz", isw=SWITCHING_CURRENTS, settings=np.array([FileCreatingPickle()]))
    with pytest.raises(InputError, match="pickled"):
        read_table(tmp_path / "a.npy", Options(ramp=True))
    assert "pickled" in " ".join(read_table(tmp_path / "a.npz", Options(ramp=True)).notes)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", SAVERS)
def test_container_past_the_limit_or_cut_short_is_rejected(tmp_path, monkeypatch, name):
    path = tmp_path / name
    SAVERS[name](path, {"isw": np.zeros(20_000)})
    with monkeypatch.context() as patch, pytest.raises(InputError, match="packed or unpacked"):
        patch.setattr(containers, "MAX_BYTES", 100_000)
        read_table(path, Options(ramp=True))
    SAVERS[name](path, {"isw": SWITCHING_CURRENTS})
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_table(path, Options(ramp=True))


def test_declared_size_is_rejected_before_it_is_allocated(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="packed or unpacked"):
        read_table(tmp_path / "a.npz", Options(ramp=True))
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("isw", (10**12,), "f8", chunks=(1000,))
    with pytest.raises(InputError, match="packed or unpacked"):
        read_table(tmp_path / "a.h5", Options(ramp=True))


def test_without_h5py_the_message_names_the_extra(tmp_path, monkeypatch):
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"\[hdf5\]"):
        read_table(tmp_path / "a.h5")


def test_netcdf_values_are_scaled_and_their_gaps_are_no_heights(tmp_path):
    stored = np.round((SWITCHING_CURRENTS - 100) / 0.01).astype("i2")
    stored[5] = -9999
    with pytest.importorskip("h5py").File(tmp_path / "a.nc", "w") as file:
        file["Isw"] = stored
        file["Isw"].attrs.update(scale_factor=[0.01], add_offset=[100], _FillValue=[-9999])
    (curve,) = read_table(tmp_path / "a.nc", Options(ramp=True)).curves
    assert curve.heights == pytest.approx(
        [*SWITCHING_CURRENTS[:5], np.nan, *SWITCHING_CURRENTS[6:]], abs=0.01, nan_ok=True
    )
