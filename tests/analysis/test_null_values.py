"""A midpoint or width that the data do not determine is null, with its reason, in every output."""

import csv
import io
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
import stored_runs
from stored_runs import build_point

import jjswitch as jj
from jjswitch.analysis.curves.counts import Counts
from jjswitch.daemon import load_dataset
from jjswitch.daemon.dashboard.views import build_run_row, build_run_view
from jjswitch.daemon.service.state_text import format_progress_line, format_state
from jjswitch.daemon.wire.messages import StateMessage
from jjswitch.design import ModelFree
from jjswitch.records.models import Caution, Result
from jjswitch.records.store import FitRange, PointRow, Store

REASON = "the top is hidden"
NULL_WIDTH = "bounds", ModelFree(0.2, 1e-3, math.nan, math.nan), REASON
NULL_BOTH = "bounds", ModelFree(*[math.nan] * 4), REASON
COUNTS = Counts.from_columns([0.196, 0.2055] * 5, [100] * 10, [23, 93] * 5, ())
null_cases = pytest.mark.parametrize("reported", [NULL_WIDTH, NULL_BOTH], ids=["width", "both"])


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Store(tmp_path / "data") as store:
        yield store


def add_null_pair(store, reported):
    """Store a sweep of both polarities, whose last point reports `reported`."""
    coordinates = [{"B": value, "polarity": sign} for value in (0, 1) for sign in (1, -1)]
    points = [build_point(number, at) for number, at in enumerate(coordinates[:-1])]
    return stored_runs.add_points(store, [*points, build_point(3, coordinates[-1], reported)])


@null_cases
def test_single_curve_prints_and_draws_the_reason(store, run_cli, reported):
    run = stored_runs.add_curve(store, information=400)
    (point,) = store.read_points(run)
    estimate = replace(point.estimate, wander=1e-3).report_values(*reported)
    store.save_points(run, [PointRow(point.model_copy(update={"estimate": estimate}), FitRange())])
    result = store.read_result(run)
    assert run_cli("plot", run, "--output", "curve.svg")[0] == 0
    view = build_run_view(result, 0, lambda: COUNTS, None)
    texts = [
        run_cli("show", run)[1],
        Path("curve.svg").read_text("utf-8"),
        json.dumps(view, allow_nan=False),
        repr(jj.load(run).points[0]),
    ]
    for text in texts:
        assert "not determined" in text
        assert REASON in text
        assert "nan" not in text.split()
    assert build_run_row(result)["width"].startswith("not determined")


@null_cases
def test_progress_line_and_status_give_the_reason(reported):
    header = {"version": 1, "seq": 1, "time": 0, "run": 1, "session": ""}
    estimate = stored_runs.ESTIMATE.report_values(*reported)
    message = StateMessage(**header, state="measuring", estimate=estimate, bias_resistance=1e6)
    state = StateMessage.model_validate_json(message.model_dump_json())
    assert REASON in format_progress_line(state)
    assert f"Not determined: {REASON}." in format_state(state)


@null_cases
def test_sweep_tables_have_the_method_and_the_reason(store, run_cli, reported):
    run = add_null_pair(store, reported)
    rows = list(csv.DictReader(io.StringIO(run_cli("export", run, "--format=points")[1])))
    assert [rows[3][name] for name in ("width", "method", "null_reason")] == ["", "bounds", REASON]
    assert [rows[0][name] for name in ("method", "null_reason")] == ["link", ""]
    row = jj.load(run).to_dataframe().iloc[3]
    assert math.isnan(row.width_current)
    assert (row.fitted_width, row.null_reason) == (stored_runs.ESTIMATE.width, REASON)
    assert load_dataset(run).null_reason.sel(B=1, polarity=-1) == REASON
    assert REASON in run_cli("show", run)[1]
    assert run_cli("plot", run, "--output", "sweep.png")[0] == 0
    result = Result.model_validate(run_cli("show", run, "--json")[1])
    assert len(result.asymmetries) == (1 if reported is NULL_BOTH else 2)
    json.dumps(build_run_view(result, 2, lambda: COUNTS, None), allow_nan=False)


def test_point_tables_carry_the_warnings_of_the_run_and_simulated(store, run_cli):
    run = stored_runs.begin_run(store, sweep=store.read_result(add_null_pair(store, ())).sweep)
    points = [build_point(0, {}, warnings=[Caution("shape", "")]), build_point(1, {})]
    store.save_points(run, [PointRow(point, FitRange()) for point in points])
    store.end_run(run, "completed", "", [Caution("faults", "A burst was dropped.")], 1.0)
    expected_codes = ["shape faults", "faults"]
    rows = list(csv.DictReader(io.StringIO(run_cli("export", run, "--format=points")[1])))
    assert [(row["warnings"], row["simulated"]) for row in rows] == [
        (codes, "1") for codes in expected_codes
    ]
    frame = jj.load([1, run]).to_dataframe()
    assert frame.warnings.tolist() == [""] * 4 + expected_codes
    assert frame.simulated.all()
    assert load_dataset(run).warnings.values.tolist() == expected_codes
