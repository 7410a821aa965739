"""The layout of points with arbitrary coordinates, in figures and as a grid in xarray."""

from itertools import product

import numpy as np
import pytest
import stored_runs
import xarray
from stored_runs import build_point

from jjswitch.analysis.curves.curve_set import Curves
from jjswitch.analysis.exports.run_export import (
    build_point_csv_columns,
    export_run,
    format_csv,
    write_text,
)
from jjswitch.analysis.figures.layout import choose_layout
from jjswitch.analysis.figures.overview import build_layers, build_overview
from jjswitch.analysis.figures.overview_panels import plot_curves
from jjswitch.analysis.reports.text import build_point_columns, format_table_lines
from jjswitch.daemon import load_dataset
from jjswitch.records.errors import InputError
from jjswitch.records.models import SweepAxis
from jjswitch.records.store import Store

RANDOM_VALUES = np.random.default_rng(1).random((2, 24)).tolist()
RASTER = [{"B": field, "gate": gate} for field, gate in product(range(4), range(6))]
LINE = [{"gate": gate} for gate in range(24)]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as open_store:
        yield open_store


def build_points(setpoints):
    return [build_point(number, at) for number, at in enumerate(setpoints)]


def add_coordinates(setpoints, **columns):
    """Return `setpoints` with more coordinates. Each of `columns` has a value per setpoint."""
    return [
        at | {name: values[index] for name, values in columns.items()}
        for index, at in enumerate(setpoints)
    ]


@pytest.mark.parametrize(
    ("setpoints", "names", "is_grid"),
    [
        (RASTER, ("gate", "B"), True),
        ([dict(reversed(at.items())) for at in RASTER], ("gate", "B"), True),
        (RASTER[:7], ("gate", "B"), True),
        (RASTER[:6], ("gate",), False),
        ([{}, *RASTER], ("gate", "B"), True),
        (add_coordinates(RASTER, T=RANDOM_VALUES[0]), ("gate", "B"), True),
        (add_coordinates(RASTER, flux=[at["B"] / 7 for at in RASTER]), ("gate", "B"), True),
        (add_coordinates(LINE, T=RANDOM_VALUES[0]), ("gate",), False),
        (add_coordinates(LINE, T=np.round(RANDOM_VALUES[0])), ("gate",), False),
        (add_coordinates(LINE[:12] + LINE[11::-1], T=RANDOM_VALUES[0]), ("gate",), False),
        (add_coordinates([{}] * 24, x=RANDOM_VALUES[0], y=RANDOM_VALUES[1]), ("x", "y"), False),
        ([at | {"T": temperature} for temperature in (1, 2) for at in RASTER], (), False),
        ([{"gate": 1}] * 3, (), False),
        ([{}] * 3, (), False),
    ],
)
def test_meter_points_are_drawn_against_the_swept_coordinates(setpoints, names, is_grid):
    curves = Curves(build_points(setpoints))
    assert choose_layout(curves) == (names, is_grid)
    overview = build_overview({"": curves})
    drawn_count = sum(len(group.points) for group in overview.panels[0].groups)
    assert drawn_count == sum(all(name in at for name in names) for at in setpoints)
    assert bool(overview.annotations) == (
        drawn_count < len(setpoints) or len(curves.varying_names) > len(names)
    )


def test_repeated_setpoint_shows_its_last_estimate():
    points = build_points([*RASTER, RASTER[0], RASTER[0]])
    points[-1] = build_point(25, RASTER[0], estimate=None, outcome="failed")
    overview = build_overview({"": Curves(points)})
    assert build_layers(overview)[0].points[0] == 24
    assert overview.annotations == ["repeated points: the latest is shown"]


def test_runs_are_compared_in_one_unit_and_only_along_one_axis():
    axis = SweepAxis(parameter="source", unit="V", count=24, name="gate")
    first, second = (
        Curves(build_points(LINE), [axis], resistance=resistance) for resistance in (1e6, 1e5)
    )
    panel = build_overview({"A": first, "B": second}).panels[0]
    assert (panel.label, [group.values[0] for group in panel.groups]) == (
        "Midpoint (µA)",
        pytest.approx([0.2, 2]),
    )
    in_millivolts = Curves(build_points(LINE), [axis.model_copy(update={"unit": "mV"})])
    with pytest.raises(InputError, match=r"A is against gate \(V\); B is against gate \(mV\)"):
        build_overview({"A": first, "B": in_millivolts})
    with pytest.raises(InputError, match=r"'gait' is not a coordinate\. Use 'gate'"):
        build_overview({"A": first}, ["gait"])


def test_curves_of_a_file_keep_their_unit_and_text_coordinates(tmp_path):
    setpoints = [{"sample": name, "polarity": sign} for name in ("=A", "B") for sign in (1, -1)]
    curves = Curves.from_points(
        [
            build_point(index, {}).model_copy(update={"at": at})
            for index, at in enumerate(setpoints)
        ],
        unit="uA",
    )
    titles, _, second_row, *_ = (
        line.split() for line in format_table_lines(build_point_columns(curves))
    )
    assert titles == [
        "point",
        "sample",
        "polarity",
        "midpoint",
        "width",
        "diode",
        "efficiency",
        "asymmetry",
    ]
    assert (second_row[:4], second_row[6]) == (["1", "=A", "negative", "0.20100"], "uA")
    write_text(format_csv(build_point_csv_columns(curves, {"unit": "uA"})), tmp_path / "points.csv")
    assert ",uA,'=A,1.0,link," in (tmp_path / "points.csv").read_text().splitlines()[1]
    midpoints, *_, asymmetries = plot_curves(curves, "file").axes
    assert midpoints.get_ylabel() == "Midpoint (uA)"
    assert [label.get_text() for label in asymmetries.get_xticklabels()] == ["=A", "B"]


@pytest.mark.parametrize("seed", range(6))
def test_each_point_of_an_incomplete_map_has_its_own_cell(store, seed):
    rng, has_both_polarities = np.random.default_rng(seed), bool(seed % 2)
    rows, columns = (rng.integers(0, 3, size).tolist() for size in (3, 4))  # with repeats
    planned_count = 12 * (1 + has_both_polarities)
    measured_count = int(rng.integers(planned_count + 1)) if seed else 0
    run = stored_runs.add_map(
        store, rows, columns, both_polarities=has_both_polarities, point_count=measured_count
    )
    dataset = load_dataset(run, store.data_directory)
    assert dataset.midpoint.dims == ("gate", "flux", "polarity")[: 2 + has_both_polarities]
    assert (dataset.gate.values.tolist(), dataset.flux.values.tolist()) == (rows, columns)
    numbers = np.arange(planned_count).reshape(12, -1)
    numbers[1::2] = numbers[1::2, ::-1]  # Every other setpoint begins with the negative polarity.
    numbers = np.where(numbers < measured_count, numbers, -1).ravel()
    assert dataset.point.values.ravel().tolist() == numbers.tolist()
    expected = np.where(numbers < 0, np.nan, 0.2 + numbers / 1000)
    np.testing.assert_array_equal(dataset.midpoint.values.ravel(), expected)


def test_the_netcdf_of_a_map_opens_as_a_grid_with_the_asymmetry(store, tmp_path):
    run = stored_runs.add_map(store, [1, 2], [3, 4, 5], both_polarities=True, point_count=9)
    export_run(store, run, None, tmp_path / "map.nc")
    with xarray.open_dataset(tmp_path / "map.nc") as file_dataset:
        xarray.testing.assert_identical(file_dataset, load_dataset(run, store.data_directory))
        cell = file_dataset.sel(gate=1, flux=4)
        assert float(cell.midpoint_current.sel(polarity=-1)) == pytest.approx(202e-9)
        assert float(cell.asymmetry) == pytest.approx(1 - 202 / 203)
        assert (file_dataset.asymmetry.dims, file_dataset.gate.units) == (("gate", "flux"), "V")


def test_polarities_that_alternate_keep_an_asymmetry_for_each_pair(store):
    signs = [1, -1, 1, -1]
    axis = SweepAxis(parameter="pulse.polarity", unit="", count=4, name="polarity")
    points = build_points([{"polarity": sign} for sign in signs])
    run = stored_runs.add_points(store, points, [axis], sweep={"values": signs})
    asymmetries = load_dataset(run, store.data_directory).asymmetry.sel(polarity=1).values
    assert asymmetries == pytest.approx([1 - 201 / 200, 1 - 203 / 202])


@pytest.mark.parametrize(
    ("setpoints", "sizes"),
    [
        (add_coordinates(RASTER[::-1], T=RANDOM_VALUES[0], fixed=[1] * 24), {"B": 4, "gate": 6}),
        ([*RASTER, RASTER[3]], {"visit": 2, "B": 4, "gate": 6}),
        ([at | {"T": kelvin} for kelvin in (1, 2) for at in RASTER], {"T": 2, "B": 4, "gate": 6}),
        ([at | {"polarity": sign} for at in LINE for sign in (-1, 1)], {"gate": 24, "polarity": 2}),
        (add_coordinates([{}] * 24, x=RANDOM_VALUES[0], y=RANDOM_VALUES[1]), {"point": 24}),
        ([{}, *RASTER], {"point": 25}),
        (LINE, {"point": 24}),
        ([], {"point": 0}),
    ],
)
def test_meter_dataset_is_a_grid_if_its_points_form_one(store, setpoints, sizes):
    dataset = load_dataset(
        stored_runs.add_points(store, build_points(setpoints)), store.data_directory
    )
    assert list(dataset.midpoint.sizes.items()) == list(sizes.items())
    assert int(dataset.midpoint.count()) == len(setpoints)
    for name, value in (setpoints[-1] if setpoints else {}).items():
        assert float(dataset[name].where(dataset.point == len(setpoints) - 1).max()) == value


def test_interrupted_point_is_replaced_by_its_repeat_in_the_grid(store):
    points = build_points([*RASTER[:4], *RASTER[3:]])
    points[3] = points[3].model_copy(update={"outcome": "interrupted"})
    dataset = load_dataset(stored_runs.add_points(store, points), store.data_directory)
    assert dataset.point.values[0].tolist() == [0, 1, 2, 4, 5, 6]
