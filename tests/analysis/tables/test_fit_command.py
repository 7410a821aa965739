"""`jjswitch fit` on whole files, from the command line to the numbers."""

import csv
from pathlib import Path

import pytest
from harness import SHORT_RUN

SAMPLES = Path(__file__).parent / "samples"
NANOWIRE = Path(__file__).resolve().parents[4] / "shared" / "data" / "nanowire_ramps.csv"


@pytest.fixture
def run_fit(run_cli):
    def run_fit(file, *flags):
        status, result, errors = run_cli("fit", SAMPLES / file, "--json", *flags)
        assert status == 0, errors
        return result

    return run_fit


def get_midpoint_and_width(result, key="estimate"):
    return result[key]["midpoint"], result[key]["width"]


def get_json_warning_codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize(
    "command",
    [
        "base.csv",
        "igor.itx",
        "labview.lvm",
        "origin_comments.dat",
        "probability_with_n.csv",
        "pymeasure_fixed_n.csv --repeats 1000",
        "qtlab_5col.dat",
        "switched_and_not.csv",
    ],
)
def test_same_counts_give_the_same_curve(run_fit, command):
    result = run_fit(*command.split())
    fitted_values = result["estimate"]["fitted_midpoint"], result["estimate"]["fitted_width"]
    assert fitted_values == pytest.approx((250.018, 11.884), abs=0.001)
    assert get_midpoint_and_width(result) == pytest.approx((249.984, 11.875), abs=0.001)
    assert result["unit"] == "nA"
    assert result["pulses"] == 15_000
    assert get_json_warning_codes(result) == []


@pytest.mark.parametrize(
    ("file", "expected", "tolerance", "warnings"),
    [
        ("qcodes_interrupted.dat", (0.249984, 0.011875), 1e-6, []),
        ("percent_column.csv", (250, 12), 0.4, []),
        ("outcome_and_count.csv", (250.38, 13.1), 0.05, []),
        ("floor_1pc_scan.csv", (250, 12), 0.3, ["miscounts"]),
        ("ten_million_pulses.csv", (250, 12), 0.003, []),
    ],
)
def test_each_sample_gives_its_curve(run_fit, file, expected, tolerance, warnings):
    result = run_fit(file)
    assert get_midpoint_and_width(result) == pytest.approx(expected, abs=tolerance)
    assert get_json_warning_codes(result) == warnings


def test_curve_of_another_shape_leads_with_the_model_free_midpoint(run_fit, run_cli):
    result = run_fit("log_doses.csv")
    assert "shape" in get_json_warning_codes(result)
    assert get_midpoint_and_width(result, "model_free")[0] == pytest.approx(5, abs=1)
    assert "model-free" in run_cli("fit", SAMPLES / "log_doses.csv")[1].splitlines()[1]


def test_several_curves_print_plot_and_export_like_a_sweep(run_fit, run_cli, tmp_path):
    result = run_fit("qcodes_2d_flux.dat", "--output", "points.csv", "--plot", "flux.svg")
    assert result["estimate"] is None
    assert [point["at"] for point in result["points"]] == [{"Flux": x} for x in (0, 0.1, 0.2)]
    midpoints = [get_midpoint_and_width(point)[0] for point in result["points"]]
    assert midpoints == pytest.approx([0.254, 0.250, 0.244], abs=2e-4)
    rows = list(csv.DictReader((tmp_path / "points.csv").read_text().splitlines()))
    assert [(float(row["Flux"]), float(row["midpoint"])) for row in rows] == [
        *zip((0, 0.1, 0.2), midpoints, strict=True)
    ]
    assert "Flux" in (tmp_path / "flux.svg").read_text("utf-8")
    assert "0.2440" in run_cli("fit", SAMPLES / "qcodes_2d_flux.dat")[1]


def test_both_polarities_come_as_magnitudes_with_their_asymmetry(run_fit, tmp_path):
    result = run_fit("both_polarities.csv", "--plot", "both.svg")
    assert "Switching probability" in (tmp_path / "both.svg").read_text("utf-8")
    assert {p["at"]["polarity"]: round(get_midpoint_and_width(p)[0]) for p in result["points"]} == {
        1: 250,
        -1: 250,
    }
    assert result["asymmetries"][0]["asymmetry"] == pytest.approx(0, abs=0.001)


def test_failed_curve_does_not_affect_others_and_labels_stay_text(run_fit, tmp_path):
    rows = "=A,1,50,5\n=A,2,50,25\n=A,3,50,48\nB,1,50,0\nB,2,50,0\nB,3,50,0\n"
    (tmp_path / "two.csv").write_text("sample,x,n,k\n" + rows)
    result = run_fit(tmp_path / "two.csv", "--output", "points.csv")
    fitted_point, failed_point = result["points"]
    assert "points" in get_json_warning_codes(result)
    assert fitted_point["at"] == {"sample": "=A"}
    assert get_midpoint_and_width(fitted_point)[0] == pytest.approx(2, abs=0.1)
    assert failed_point["estimate"] is None
    assert "no pulse" in failed_point["reason"]
    assert "'=A" in (tmp_path / "points.csv").read_text()


def test_file_to_fit_is_never_overwritten(run_cli, tmp_path):
    (tmp_path / "a.csv").write_bytes(text := (SAMPLES / "base.csv").read_bytes())
    assert run_cli("fit", "a.csv", "--output", "a.csv")[0] == 2
    assert (tmp_path / "a.csv").read_bytes() == text


def test_outlier_ramp_is_reported_by_line_and_others_are_plotted(run_fit, tmp_path):
    heights = [250 + (7 * i % 31) / 3 for i in range(60)]
    (tmp_path / "r.txt").write_text("\n".join(map(str, [*heights[:9], 0, *heights[9:]])))
    result = run_fit(tmp_path / "r.txt", "--ramp", "--unit", "uA", "--plot", "r.svg")
    assert result["lines_left_out"] == [10]
    assert result["pulses"] == 61
    assert result["unit"] == "uA"
    assert "Current" in (tmp_path / "r.svg").read_text("utf-8")


@pytest.mark.skipif(not NANOWIRE.exists(), reason="the public data are not beside the checkout")
def test_nanowires_ramps_give_a_curve_for_each_heater_current(run_fit):
    points = run_fit(NANOWIRE, "--ramp")["points"]
    assert [point["at"] for point in points] == [{"heater_uA": x} for x in range(-500, 501, 50)]
    assert get_midpoint_and_width(points[0]) == pytest.approx((88.7, 9.6), abs=0.06)
    wandering_currents = [p["at"]["heater_uA"] for p in points if "wander" in str(p["warnings"])]
    assert wandering_currents == [-350, -300, -250, -200, 200, 250, 300, 350]


def test_export_of_a_map_in_both_polarities_fits_back(harness, run_cli, run_fit, tmp_path):
    axes = (
        *("sweep.parameter=pulse.width", "sweep.values=[1e-5, 2e-5]"),
        *("sweep.outer.parameter=pulse.period", "sweep.outer.values=[0.004, 0.005]"),
    )
    status, run, errors = run_cli(
        *harness.build_arguments("run", SHORT_RUN, "pulse.polarity=both", *axes, "--json")
    )
    assert status == 0, errors
    run_cli("export", 1, "--output", "map.csv")
    points = run_fit(tmp_path / "map.csv")["points"]
    assert len(points) == 8
    assert [p["at"] for p in points] == [p["at"] for p in run["points"]]
    for refit, stored in zip(points, run["points"], strict=True):
        assert get_midpoint_and_width(refit) == pytest.approx(
            get_midpoint_and_width(stored), abs=stored["estimate"]["width"] / 100
        )
