"""`jj.fit`, `jj.escape` and `jj.load` match the commands' output, for every kind of source."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stored_runs
from pytest import approx

import jjswitch as jj
from jjswitch.daemon import load_dataset
from jjswitch.design import PulseData, analyse_ramps, fit_escape
from jjswitch.records.store import Store

TEST_DIRECTORY = Path(__file__).parent
SAMPLES_DIRECTORY, WIDTHS_FILE = TEST_DIRECTORY / "tables/samples", TEST_DIRECTORY / "widths.csv"
# The keywords without which a sample file cannot be read.
KEYWORDS_BY_SAMPLE = {"pymeasure_fixed_n.csv": {"repeats": 1000}}


def format_flags(keywords):
    return [f"--{key.replace('_', '-')}={value}" for key, value in keywords.items()]


def build_scan(midpoint, factor=1.0):
    """Return the heights (times `factor`), pulses and expected switches of a curve of width 12."""
    heights = midpoint + np.linspace(-12, 9, 8)
    switches = np.round(1000 * stored_runs.compute_probability(heights, midpoint, 12))
    return heights * factor, np.full(8, 1000), switches


def write_scan(name, midpoint, unit="nA", factor=1.0):
    rows = np.column_stack(build_scan(midpoint, factor))
    np.savetxt(name, rows, "%.9g", ",", header=f"I ({unit}),pulses,switches", comments="")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("data")) as store:
        stored_runs.add_curve(store, "<b>", information=300)
        stored_runs.add_sweep(store, count=3, failed_points=[1])
        return store.data_directory


@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES_DIRECTORY.iterdir()))
def test_to_dict_equals_command_json_for_every_sample(run_cli, name):
    sample_keywords = KEYWORDS_BY_SAMPLE.get(name, {})
    for command, keywords in (
        ("fit", sample_keywords),
        ("escape", sample_keywords | {"capacitance": "135 fF", "pulse_width": 1e-4, "unit": "nA"}),
    ):
        status, command_json, errors = run_cli(
            command, SAMPLES_DIRECTORY / name, "--json", *format_flags(keywords)
        )
        if status == 2:
            with pytest.raises(jj.InputError) as error_info:
                getattr(jj, command)(SAMPLES_DIRECTORY / name, **keywords)
            assert str(error_info.value) in errors
        else:
            assert (
                getattr(jj, command)(SAMPLES_DIRECTORY / name, **keywords).to_dict() == command_json
            )


def test_to_dict_equals_command_json_for_runs(run_cli, data):
    def read_command_json(*arguments):
        return run_cli(*arguments, "--data", data, "--json")[1]

    assert jj.load(1, data=data).to_dict() == read_command_json("show", 1)
    assert jj.load("last", data, point=2).to_dict() == read_command_json("show", 2, "--point=2")
    assert jj.fit("last", data=data).to_dict() == read_command_json("fit", 2)
    escape_results = jj.escape(np.int64(2), data=data, capacitance=135e-15)
    assert escape_results.to_dict() == read_command_json("escape", "last", "--capacitance=135fF")
    assert np.isnan(escape_results.to_dataframe().critical_current).tolist() == [False, True, False]
    assert load_dataset("last", data).attrs["run"] == 2


def test_refit_of_a_run_reproduces_its_stored_values(data):
    stored = jj.load([1, 2], data).to_dataframe()
    refitted = jj.fit([1, 2], data=data).to_dataframe()
    assert stored.run.tolist() == [1, 2, 2, 2]
    assert stored.run.dtype.kind == "i"
    assert refitted.midpoint.tolist() == approx(stored.midpoint.tolist(), rel=1e-6, nan_ok=True)
    assert refitted.midpoint_current[0] == approx(250.85e-9, abs=2e-9)


def test_a_frame_a_dict_a_series_and_an_array_are_read_like_a_file():
    pandas = pytest.importorskip("pandas")
    columns = dict(zip("INk", build_scan(250), strict=True))
    for table in (columns, pandas.DataFrame(columns)):
        (point,) = jj.fit(table, height="I", pulses="N", switches="k").points
        assert (point.midpoint, point.width) == approx((250, 12), abs=0.02)
    currents = 250 - 4 * np.random.default_rng(0).gumbel(size=2000)
    for ramps in (
        currents,
        currents.tolist(),
        pandas.Series(currents),
        currents.round().astype(int),
    ):
        (point,) = jj.fit(ramps, ramp=True, unit="nA").points
        assert point.midpoint == approx(np.median(currents), abs=0.3)
        assert repr(point).startswith("Point 0: midpoint 248.")


def test_dataframe_and_points_hold_the_reported_values():
    fits = jj.fit(SAMPLES_DIRECTORY / "log_doses.csv")
    (point,), row = fits.points, fits.to_dataframe().iloc[0]
    assert row.midpoint == point.midpoint == point.model_free.midpoint == approx(5.63, abs=0.01)
    assert row.fitted_midpoint == point.estimate.fitted_midpoint
    assert (row.width_error, row.warnings) == (point.width_error, "shape rough")
    assert "5.63 ± 0.96" in repr(fits).splitlines()[1]


def test_design_functions_accept_series_and_quantity_strings():
    pandas = pytest.importorskip("pandas")
    currents = -(250 - 4 * np.random.default_rng(0).gumbel(size=2000))
    (point,) = jj.fit(currents, ramp=True, unit="nA").points
    estimate = analyse_ramps(pandas.Series(currents, index=range(2000, 0, -1))).estimate
    assert estimate.width == approx(point.width) == approx(12.3, abs=0.5)
    pulses = PulseData(*build_scan(250, 1e-9), 1e-4)
    assert fit_escape(pulses, capacitance="135 fF").capacitance == approx(135e-15, abs=0)


def test_four_curves_with_text_labels_are_drawn_as_switching_curves():
    labels = [(sample, cooldown) for sample in "AB" for cooldown in ("first", "second")]
    rows = [
        (*label, *row)
        for index, label in enumerate(labels)
        for row in zip(*build_scan(250 + index), strict=True)
    ]
    table = dict(zip(("sample", "cooldown", "x", "n", "k"), zip(*rows, strict=True), strict=True))
    figure = jj.fit(table).plot()
    assert figure.axes[0].get_ylabel() == "Switching probability"
    assert [text.get_text().count("±") for text in figure.legends[0].texts] == [2] * 4


def test_a_legend_gives_the_true_number_of_ramps():
    figure = jj.fit(250 - 4 * np.random.default_rng(0).gumbel(size=55), ramp=True).plot()
    legends = [text.get_text() for axes in figure.axes for text in axes.get_legend().texts]
    assert [text for text in legends if "ramps" in text] == ["55 ramps"]


def test_every_public_name_and_method_has_a_docstring():
    public_objects = [getattr(jj, name) for name in jj.__all__]
    members = (
        vars(public_object).items()
        for public_object in public_objects
        if isinstance(public_object, type)
    )
    public_objects += [
        member
        for class_members in members
        for name, member in class_members
        if not name.startswith("_")
    ]
    assert [
        item
        for item in public_objects
        if (callable(item) or isinstance(item, property)) and not item.__doc__
    ] == []


def test_repr_is_truncated_and_html_escapes_labels():
    rows = [
        (f"<i>{index}", *row)
        for index in range(70)
        for row in zip(*build_scan(250 + index), strict=True)
    ]
    table = dict(zip(("sample", "x", "n", "k"), zip(*rows, strict=True), strict=True))
    fits = jj.fit(table, by="sample", plain=True)
    assert len(repr(fits).splitlines()) < 25 < 70 < len(str(fits).splitlines())
    assert fits.points[3].at == {"sample": "<i>3"}
    assert fits.to_dataframe()["sample"][3] == "<i>3"
    assert "<td>&lt;i&gt;69</td>" in fits._repr_html_()
    assert "<i>" not in fits._repr_html_()


def test_several_files_are_one_series_in_natural_order_and_one_unit(run_cli):
    write_scan("T20.csv", 250)
    write_scan("T100.csv", 240, "uA", 1e-3)
    write_scan("T300.csv", 230)
    status, command_json, errors = run_cli("fit", "T*.csv", "--at", "T=20mK,100mK,300mK", "--json")
    assert status == 0
    assert "T100.csv is at T (mK) = 100." in errors
    temperatures = [point["at"]["T (mK)"] for point in command_json["points"]]
    midpoints = [point["estimate"]["midpoint"] for point in command_json["points"]]
    assert (temperatures, midpoints) == ([20, 100, 300], approx([250, 240, 230], abs=0.02))
    fits = jj.fit(Path().glob("T*.csv"), at={"T (mK)": np.array(temperatures)})
    assert fits.to_dict() == command_json
    assert fits.plot().axes[-1].get_xlabel() == "T (mK)"
    assert jj.fit("T*.csv", point=1).points[0].at == {"from": "T100.csv"}


def test_files_at_several_pulse_widths_are_fitted_together(tmp_path):
    header, *rows = WIDTHS_FILE.read_text().splitlines()
    for width in ("2", "200"):
        file_lines = [
            row.partition(",")[2]
            for row in (header, *rows)
            if row.split(",")[0] in (width, header[:16])
        ]
        (tmp_path / f"{width}.csv").write_text("\n".join(file_lines))
    separate_results = jj.escape(
        tmp_path / "*.csv", at="pulse width (us)=2,200", capacitance="135 fF"
    )
    single_file_fit = jj.escape(WIDTHS_FILE, capacitance="135 fF").whole
    assert (
        separate_results.whole.critical_current
        == single_file_fit.critical_current
        == approx(550e-9, rel=1e-3)
    )


@pytest.mark.parametrize("suffix", [".csv", ".json", ".nc"])
def test_output_suffix_selects_the_file_format(tmp_path, suffix):
    file, read_table = tmp_path / f"fits{suffix}", pytest.importorskip("pandas").read_csv
    if suffix == ".nc":
        read_table = pytest.importorskip("xarray").load_dataset
    results = jj.escape(WIDTHS_FILE, capacitance="135 fF", output=file)
    if suffix == ".json":
        assert json.loads(file.read_text()) == results.to_dict()
    else:
        assert float(read_table(file)["escape_temperature"][1]) == approx(
            results.points[1].escape_temperature
        )


@pytest.mark.parametrize(
    ("source", "keywords", "cause"),
    [
        (["a.csv", "b.csv"], {"at": "T=1,2,3"}, "one value for each file or run: 2, and not 3"),
        (["a.csv", "b.csv"], {"at": "T"}, "T .mK.=200,300"),
        (["a.csv", "b.csv"], {"at": {"T": [1, np.nan]}}, "not finite"),
        (["a.csv", "v.csv"], {}, "v.csv are in mV, and those of a.csv in nA"),
        (["a.csv", "b.csv"], {"point": 2}, "points 0 to 1"),
        ("x*.csv", {}, "no file matches"),
        ([], {}, "empty"),
        (None, {}, "expected a file's name, a run, a table or an array, not None"),
        (np.linspace(240, 250, 1000), {}, "^it is one list of numbers.*--ramp"),
        ("a.csv", {"heigth": 1}, "Try height"),
        ("a.csv", {"link": "linear"}, "one of cloglog"),
        (["a.csv", "b.csv"], {"output": "b.csv"}, "would be lost"),
        ("last", {}, "no runs in data"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, monkeypatch, source, keywords, cause):
    monkeypatch.chdir(tmp_path)
    for name, unit in (("a.csv", "nA"), ("b.csv", "nA"), ("v.csv", "mV")):
        write_scan(name, 250, unit)
    with pytest.raises(jj.InputError, match=cause):
        jj.fit(source, **keywords)


def test_importing_jjswitch_loads_no_library():
    code = "import sys, jjswitch; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "jjswitch.daemon"}.intersection(loaded)
