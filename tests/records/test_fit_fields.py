"""A field of a fit's result reaches the store, the stream and the JSON of every command."""

import json
import math
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
import stored_runs

import jjswitch as jj
from jjswitch import design
from jjswitch.daemon.engine.attempt import apply_report, rebuild_report
from jjswitch.daemon.wire.messages import PointMessage, ResultMessage
from jjswitch.design.fitting.result import FitDetails, get_fit_fields
from jjswitch.records.models import Point
from jjswitch.records.store import FitRange, PointRow, Store

DETAIL_NAMES = {field.name for field in fields(FitDetails)}
HEIGHTS = np.random.default_rng(1).gumbel(-1.0, 0.01, 2000) * -1


def build_report():
    """Return a report in which every field is set."""
    ramps = design.Ramps.of_events(HEIGHTS)
    values = get_fit_fields(design.analyse_ramps(ramps)) | {
        "warnings": (design.Caution("wander", "It moved."),),
        "histogram": ramps.build_summary(),
    }
    return design.Analysis(**values, strays=(3,), fitted=range(2, 9))


def test_report_round_trips_through_the_json_of_a_point():
    report = build_report()
    unfitted_row = PointRow(stored_runs.build_point(0, {}), FitRange(), first_burst=5)
    burst_numbers = range(5, 14)
    row = apply_report(unfitted_row, report, burst_numbers)
    point = Point.model_validate_json(row.point.model_dump_json())
    assert row.fitted == FitRange(7, 14, frozenset([8]))
    assert rebuild_report(row._replace(point=point), burst_numbers) == report


def test_point_dumps_plain_values_and_ignores_unknown_keys():
    estimate = design.Estimate(**vars(stored_runs.ESTIMATE) | {"width_borrowed": np.True_})
    warning = {"code": "wander", "message": "It moved."}
    point = stored_runs.build_point(0, {}, estimate=estimate, warnings=[warning | {"later": 1}])
    assert point.estimate.width_borrowed is True
    assert json.loads(json.dumps(point.model_dump()))["warnings"] == [warning]


def test_undetermined_value_is_null_in_json_and_nan_in_python():
    values = design.ModelFree(0.25, 1e-3, math.nan, math.nan)
    estimate = stored_runs.ESTIMATE.report_values("model-free", values, "the top is hidden")
    point_json = stored_runs.build_point(0, {}, estimate=estimate).model_dump_json()
    assert json.loads(point_json)["estimate"]["width"] is None
    point = Point.model_validate_json(point_json)
    assert math.isnan(point.estimate.width_error)
    assert point.model_dump(mode="json")["estimate"]["width_error"] is None
    assert point.estimate.link_fit == stored_runs.ESTIMATE
    schema = Point.model_json_schema(mode="serialization")["$defs"]["Estimate"]
    assert {"type": "null"} in schema["properties"]["width"]["anyOf"]


@pytest.mark.parametrize("message", [PointMessage, ResultMessage])
def test_messages_have_every_detail(message):
    assert DETAIL_NAMES - set(message.model_fields) == set()


def test_fit_json_has_every_detail_but_the_histogram():
    assert DETAIL_NAMES - set(jj.fit(HEIGHTS, ramp=True).to_dict()) == {"histogram"}


def get_imported_modules(code):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_fit_imports_no_daemon_driver_or_instrument_library(tmp_path):
    with Store(tmp_path) as store:
        stored_runs.add_long_curve(store, 20)
    scan = tmp_path / "scan.csv"
    scan.write_text("height,pulses,switches\n1,100,10\n2,100,40\n3,100,90\n")
    modules = get_imported_modules(
        "import numpy, jjswitch as jj\n"
        "ramps = -numpy.random.default_rng(1).gumbel(-1, 0.01, 500)\n"
        f"results = jj.fit(ramps, ramp=True), jj.fit({str(scan)!r}), "
        f"jj.fit(1, data={str(tmp_path)!r})\n"
        "assert all(result.points[0].estimate and str(result) for result in results)"
    )
    forbidden = ("jjswitch.daemon", "jjswitch.drivers", "jjswitch.sim_instruments", "pyvisa", "zmq")
    assert "jjswitch.analysis.fit" in modules
    assert [name for name in modules if name.startswith(forbidden)] == []


def test_measuring_loop_does_not_import_the_simulator():
    modules = get_imported_modules("import jjswitch.daemon.engine.loop")
    assert [name for name in modules if name.startswith("jjswitch.sim_instruments")] == []
