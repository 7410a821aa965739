"""The text of `runs`, `show` and the progress line."""

import re
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from datetime import datetime
from pathlib import Path

import pytest
import stored_runs
from stored_runs import build_point

from jjswitch.analysis.reports.text import format_point, format_point_line
from jjswitch.cli.output import print_result
from jjswitch.daemon.dashboard.views import build_run_row
from jjswitch.daemon.service.notify import Notifier
from jjswitch.daemon.service.state_text import format_progress_line
from jjswitch.daemon.wire.messages import StateMessage
from jjswitch.design import Caution, ModelFree
from jjswitch.records.models import OUTPUT_ON, SweepAxis
from jjswitch.records.pulse import Pulse
from jjswitch.records.store import FitRange, PointRow, Store

MODEL_FREE = ModelFree(midpoint=0.2222, midpoint_error=1e-3, width=0.02, width_error=2e-3)
SHAPE_WARNING = Caution(code="shape", message="It does not fit.")


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as open_store:
        yield open_store


def split_cells(text):
    """Return the cells of each line of `text`, which are separated by two or more spaces."""
    return [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]


def test_runs_command_filters_by_name_date_and_outcome(store, run_cli):
    for name, start_text, outcome in (
        ("Flux A", "2025-03-13 23:59", "completed"),
        ("gate", "2025-03-14 00:00", "failed"),
        ("flux B", "2025-03-14 23:59:59", "aborted"),
        ("100 %", str(datetime.now()), "completed"),
    ):
        run = stored_runs.begin_run(store, name)
        store.end_run(run, outcome, "", [], 0.0)
        started = datetime.fromisoformat(start_text).timestamp()
        store._execute_write("UPDATE runs SET started = ? WHERE run = ?", started, run)

    def list_runs(*flags):
        return [result["run"] for result in run_cli("runs", "--json", *flags)[1]]

    assert list_runs("--name=FLUX") == [1, 3]
    assert list_runs("--name=%") == list_runs("--since=yesterday") == [4]
    assert list_runs("--since=2025-03-14", "--until=2025-03-14") == [2, 3]
    assert list_runs("--until=2025-03-14 12:00") == [1, 2]
    assert list_runs("--outcome=failed", "--outcome=aborted", "--name=b") == [3]
    assert run_cli("runs", "--name=none")[1] == "No run matches. The data directory holds 4.\n"


def test_show_takes_the_pulse_from_the_config_if_none_was_stored(store, run_cli):
    axis = SweepAxis(parameter="pulse.width", unit="s", count=2, name="pulse.width")
    points = [build_point(number, {axis.name: width}) for number, width in enumerate((1e-6, 2e-6))]
    stored_runs.add_points(store, points, [axis])
    _, titles, first_row, _, pulse, _ = split_cells(run_cli("show", 1)[1])
    assert (titles[:2], first_row[:2]) == (["pulse.width", "began"], ["1e-06 s", "0 s"])
    assert pulse == ["Pulse: period 3.86 ms, positive."]
    assert "Pulse: width 2 µs, period 3.86 ms" in run_cli("show", 1, "--point=1")[1]


def test_table_has_a_column_for_each_value_that_differs_between_points(store, run_cli):
    pulse_with_hold = Pulse(
        period=1e-3, width=1e-4, polarity="negative", hold_level=0.6, hold_time=2e-5
    )
    extra_fields = {
        "read": {"B\x1b": 0.49},
        "pulse": pulse_with_hold,
        "reported": ("model-free", MODEL_FREE),
        "warnings": [SHAPE_WARNING],
    }
    points = [
        build_point(0, {"B\x1b": 0.5, "polarity": 1}, midpoint=0.25, width_borrowed=True),
        build_point(
            1, {"B\x1b": 0.5, "polarity": -1}, midpoint=0.24, missed_counts=0.05, **extra_fields
        ),
    ]
    stored_runs.add_points(store, points, jobs={1: {"design": {"scan": 21}}})
    text = run_cli("show", 1)[1]
    _, titles, positive, negative, *_ = split_cells(text)
    row = dict(zip([*titles, "warnings"], negative, strict=True))
    expected = {"B": "0.5", "read": "0.49", "polarity": "negative", "pulse.period": "1 ms"}
    expected |= {"pulse.hold_level": "60 %", "midpoint": "222.2 ± 1.0 nA", "missed": "5 %"}
    assert {title: row[title] for title in expected} == expected
    assert row["width"].endswith("(model-free)")
    assert row["asymmetry"].startswith("11.1")
    assert positive[-1].endswith("(borrowed)")
    assert "\x1b" not in text
    assert '{"design": {"scan": 21}}' in run_cli("show", 1, "--point=1")[1]


@pytest.mark.parametrize("reported", [(), ("model-free", MODEL_FREE)])
def test_reported_values_precede_those_of_the_other_method(reported):
    point = build_point(0, {}, reported, model_free=MODEL_FREE, false_counts=0.02)
    rows = split_cells(format_point(point, None))
    midpoints = [row[1][:5] for row in rows if row[0] == "midpoint"]
    assert midpoints == (["222.2", "200.0"] if reported else ["200.0", "222.2"])
    assert f"midpoint {midpoints[0]}" in format_point_line(point, None)
    assert ["false counts", "2 %", "the floor"] in rows


def test_every_output_reports_model_free_values_after_a_shape_warning(store, run_cli):
    run = stored_runs.begin_run(store)
    point = build_point(0, {}, ("model-free", MODEL_FREE), warnings=[SHAPE_WARNING])
    store.save_points(run, [PointRow(point, FitRange())])
    result, notifications = store.read_result(stored_runs.end_run(store, run)), []
    notifier = Notifier([sys.executable], store.data_directory)
    notifier.send_event = lambda event, text, **fields: notifications.append(text)
    notifier.notify_run_ended(result)
    run_cli("plot", 1, "--output", "run.svg")
    outputs = [
        run_cli("show", 1)[1],
        run_cli("runs")[1],
        *notifications,
        str(build_run_row(result)),
    ]
    for text in (*outputs, Path("run.svg").read_text("utf-8")):
        assert re.findall(r"(\d+\.\d+) ± ", text)[0] == "222.2"
        assert "20.0 ± 2.0 nA" in text
        assert "model-free" in text
    assert (result.midpoint, result.width, point.width_error) == (0.2222, 0.02, 2e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a device that is always full")
def test_output_warning_reaches_stderr_even_if_stdout_is_full(store, capsys):
    output_warning = Caution(code=OUTPUT_ON, message="MAY STILL BE ON")
    store.end_run(stored_runs.begin_run(store), "failed", "", [output_warning], 0.0)
    with (
        open("/dev/full", "w", 1) as full_device,
        redirect_stdout(full_device),
        pytest.raises(OSError),
    ):
        print_result(Namespace(json=False), store.read_result(1))
    assert capsys.readouterr().err == "MAY STILL BE ON\n"


@pytest.mark.parametrize("columns", [30, 79, 99])
def test_truncated_progress_line_keeps_its_warning_codes(columns):
    envelope = {"version": 1, "seq": 0, "time": 0.0, "session": "", "run": 1234}
    warnings = [SHAPE_WARNING, Caution(code="wander", message="")]
    progress_fields = {
        "progress": 0.5,
        "eta": 4000,
        "estimate": stored_runs.ESTIMATE,
        "warnings": warnings,
    }
    line = format_progress_line(
        StateMessage(**envelope, **progress_fields, state="measuring"), columns
    )
    assert len(line) == columns
    assert line.startswith("run 1")
    assert line.endswith("WARNING: shape, wander")
