"""Runs that are drawn at random have the same values in every output, and in each refit."""

import csv
import io
import json
import math
import random
import re
from pathlib import Path

import numpy as np
import pytest
import xarray

import jjswitch as jj
from jjswitch.analysis.curves.counts import Counts
from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.figures.overview import build_overview
from jjswitch.daemon import load_dataset
from jjswitch.daemon.dashboard.views import build_run_view
from jjswitch.records.models import Result
from jjswitch.records.units import format_quantity

SEED_COUNT = 10
VALUE_NAMES = ("midpoint", "midpoint_error", "width", "width_error")
RESISTANCE = 1e6
SHOT_KINDS = [
    (),
    ("pulse.width=none", "pulse.ramp_rate=200 V/s"),
    ("design.aim=midpoint", "stop.information=none", "stop.midpoint_precision=0.3 mV"),
    ("design.scan=15",),
    ("design.link=probit",),
]
FAULTS = [
    (),
    ("simulator.missed_counts=0.03",),
    ("simulator.false_counts=0.02",),
    ("simulator.second_step=19 mV", "simulator.second_weight=0.3"),
    ("simulator.link=logit",),
    ("simulator.wander=2 mV", "simulator.wander_time=20 s"),
    ("simulator.heating=3 mV", "simulator.cooling_time=5 ms"),
    ("simulator.jump_at=[0.04]", "simulator.jump_size=40 mV"),
    ("generator.max_height=253 mV", "search.high=250 mV", "stop.max_pulses=4000"),
    ("simulator.fault_rate=0.03",),
]


def draw_settings(seed):
    """Return the settings of a run. Any ten consecutive seeds have every fault."""
    generator = random.Random(seed)
    is_sweep = generator.random() < 0.6
    point_count = generator.randint(2, 8)
    return [
        f"simulator.seed={seed}",
        f"stop.information={generator.choice([200, 400] if is_sweep else [400, 3000])}",
        *(("sweep.stop=0.1", f"sweep.points={point_count}") if is_sweep else ("sweep=none",)),
        f"pulse.polarity={generator.choice(['positive', 'positive', 'negative', 'both'])}",
        *generator.choice([*SHOT_KINDS, *SHOT_KINDS[:2]]),
        *FAULTS[seed % len(FAULTS)],
    ]


def get_values(records):
    """Return a row of VALUE_NAMES for each of `records`, which are mappings. Null becomes NaN."""
    return np.array(
        [[(record or {}).get(name) or math.nan for name in VALUE_NAMES] for record in records],
        float,
    )


def get_json_values(document):
    return get_values(point["estimate"] for point in document["points"] or [document])


def get_point_values(points):
    return np.array([[getattr(point, name) for name in VALUE_NAMES] for point in points])


def get_dataset_values(dataset):
    order = np.argsort(dataset.point.values.ravel()) if "point" in dataset.variables else [0]
    return np.array([dataset[name].values.ravel()[order] for name in VALUE_NAMES]).T


def read_csv_values(text):
    return get_values(csv.DictReader(io.StringIO(text)))


def get_warning_codes(frame):
    return [set(codes.split()) for codes in frame.warnings]


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_every_output_and_refit_has_the_same_values(harness, run_cli, seed, tmp_path):
    harness.use_template("sweep")
    messages, data = [], harness.data_directory
    harness.run_measurement(*draw_settings(seed), on_message=messages.append)
    result = harness.open_reader().read_result(1)
    curves = Curves.from_run(result)
    expected = get_point_values(point.estimate or point for point in curves.points)
    results = jj.load(1, data)

    def export_run(format, suffix):
        path = tmp_path / f"{format}.{suffix}"
        run_cli("export", 1, f"--data={data}", f"--format={format}", f"--output={path}")
        return path

    paths = {"points": "csv", "json": "json", "netcdf": "nc", "csv": "csv", "shots": "csv"}
    paths = {format: export_run(format, suffix) for format, suffix in paths.items()}
    (message,) = (message for message in messages if message.topic == "result")
    results.save(tmp_path / "saved.csv")
    outputs = {
        "stream": get_json_values(json.loads(message.model_dump_json())),
        "show --json": get_json_values(run_cli("show", 1, f"--data={data}", "--json")[1]),
        "points": get_point_values(results.points),
        "DataFrame": results.to_dataframe()[list(VALUE_NAMES)].to_numpy(),
        "xarray": get_dataset_values(results.to_xarray()),
        "load_dataset": get_dataset_values(load_dataset(1, data)),
        "save": read_csv_values((tmp_path / "saved.csv").read_text("utf-8")),
        "points export": read_csv_values(paths["points"].read_text("utf-8")),
        "JSON export": get_json_values(json.loads(paths["json"].read_text("utf-8"))["result"]),
        "netCDF export": get_dataset_values(xarray.load_dataset(paths["netcdf"])),
    }
    for name, values in outputs.items():
        np.testing.assert_array_equal(values, expected, name)

    assert_displays_match(result, expected, str(results))
    assert_asymmetries_match(result, expected)
    assert_refits_match(results, paths, data, expected)


def assert_displays_match(result: Result, expected, text):
    curves = Curves.from_run(result)
    no_counts = Counts.from_columns([], [], [], ())
    for point, (midpoint, midpoint_error, width, width_error) in zip(
        curves.points, expected, strict=True
    ):
        if not point.estimate:
            continue
        assert bool(point.null_reason) == math.isnan(midpoint + width)
        numbers = build_run_view(result, point.point, lambda: no_counts, None)["numbers"]
        for name, value, error in [
            ("midpoint", midpoint, midpoint_error),
            ("width", width, width_error),
        ]:
            assert format_quantity(value / RESISTANCE, "A", error / RESISTANCE) in text
            assert numbers[name] == format_quantity(value * 1e3, "nA", error * 1e3, rescale=False)
    if result.sweep:
        for panel, column in zip(build_overview({"": curves}).panels, (0, 2), strict=False):
            factor = {"nA": 1e3, "pA": 1e6, "A": 1e-6}[re.search(r"\((\w+)\)", panel.label)[1]]
            for group in panel.groups:
                np.testing.assert_allclose(group.values, factor * expected[group.points, column])


def assert_asymmetries_match(result, expected):
    for pair in result.asymmetries:
        positive, negative = expected[list(pair.points), 0]
        if not math.isnan(pair.asymmetry):
            assert pair.asymmetry == pytest.approx(1 - negative / positive)


def assert_refits_match(results, paths: dict[str, Path], data, expected):
    frame = results.to_dataframe()
    refits = {"run": jj.fit(1, data=data)}
    for format in ("points", "json", "netcdf"):
        with pytest.raises(jj.InputError, match=r"it is jjswitch's .* has the fitted values"):
            jj.fit(paths[format])
    if paths["shots"].exists():
        refits["shots"] = jj.fit(paths["shots"])
    if results.points[0].pulse.is_ramp:
        with pytest.raises(jj.InputError, match="--format shots"):
            jj.fit(paths["csv"])
    else:
        refits["csv"] = jj.fit(paths["csv"])
    for point, refit_point in zip(results.points, refits["run"].points, strict=True):
        assert refit_point.null_reason == point.null_reason
    for name, refit in refits.items():
        np.testing.assert_allclose(get_point_values(refit.points), expected, 1e-9, err_msg=name)
        refit_frame = refit.to_dataframe()
        assert refit_frame.method.tolist() == frame.method.tolist(), name
        assert get_warning_codes(refit_frame) == get_warning_codes(frame), name
        assert refit_frame.simulated.all(), name


def test_edited_export_is_fitted_from_its_own_rows(harness, run_cli, tmp_path):
    harness.use_template("sweep")
    result = harness.run_measurement("sweep.points=3", "sweep.stop=0.05", "design.link=probit")
    text = run_cli("export", 1, f"--data={harness.data_directory}")[1]
    (path := tmp_path / "run.csv").write_text(text, "utf-8")
    assert jj.fit(path).points[2].estimate == result.points[2].estimate
    path.write_text("\n".join(text.splitlines()[:-1]), "utf-8")
    edited = jj.fit(path)
    assert edited.points[2].estimate.link == "cloglog"
    assert "fitted from its own rows" in edited.notes[-1]


def test_exports_of_heated_pulses_with_outcomes_refit_to_the_run(harness, run_cli, tmp_path):
    harness.use_template("paper")
    heating = "simulator.heating=8 mV", "simulator.cooling_time=5 ms", "design.shape_check=false"
    result = harness.run_measurement("counter.model=LeCroy", "stop.information=1000", *heating)
    assert "heating" in [warning.code for warning in result.warnings]
    for format in ("csv", "shots"):
        arguments = f"--data={harness.data_directory}", f"--format={format}"
        run_cli("export", 1, *arguments, "--output", tmp_path / f"{format}.csv")
        (point,) = jj.fit(tmp_path / f"{format}.csv").points
        assert (point.estimate, point.warnings) == (result.estimate, result.warnings)
