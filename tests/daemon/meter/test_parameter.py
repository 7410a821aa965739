"""`Meter.qcodes_parameter`, alone, in `dond`, and in the tutorial's notebook."""

import json
import math
import re
import signal
import threading
import time
from pathlib import Path

import nbformat
import pytest
from assertions import TIMEOUT_SECONDS, assert_within_errors
from fake_bench import FakeBench
from nbclient import NotebookClient

from jjswitch import InputError, Meter

qcodes = pytest.importorskip("qcodes")

DOCS_DIRECTORY = Path(__file__).parents[3] / "docs"
SHORT_RUN_SETTINGS = {"stop.information": 400, "simulator.seed": 1}


@pytest.fixture
def gate():
    return qcodes.parameters.ManualParameter("gate", unit="mV", initial_value=0.0)


def test_parameter_as_coordinate_supplies_name_and_unit(harness, gate):
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS) as meter:
        assert meter.measure(at={gate: 0.0, "field": 0}).at == {"gate": 0, "field": 0}
        with pytest.raises(InputError, match="different names"):
            meter.measure(at={gate: 0.0, "gate": 1})
        for at in (["gate"], "gate", {gate: 0}):
            with pytest.raises(InputError, match="expected QCoDeS parameters"):
                meter.qcodes_parameter(at)
        with pytest.raises(InputError, match=r"stop\.informaton"):
            meter.qcodes_parameter(stop={"informaton": 1})
    assert meter.to_dataframe().attrs["units"]["gate"] == "mV"


def test_settable_parameter_uses_set_value_and_read_only_one_is_read(harness, fake_bench_class):
    readings = iter([0.02, 0.03])
    thermometer = qcodes.parameters.Parameter("T", get_cmd=lambda: next(readings))
    settable = qcodes.parameters.Parameter(
        "knob", set_cmd=lambda value: None, get_cmd=lambda: 0.999
    )
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=FakeBench()) as meter:
        curve = meter.qcodes_parameter(at=[thermometer, settable])
        settable(1)
        curve()
        curve()
    assert [point.at for point in meter.points] == [
        {"T": temperature, "knob": 1} for temperature in (0.02, 0.03)
    ]


def test_results_are_named_by_polarity(harness, gate):
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS | {"simulator.asymmetry": 0.1}) as meter:
        curve = meter.qcodes_parameter(gate, pulse={"polarity": "both"})
        for _ in range(2):  # The second time, the negative curve is measured first.
            values_by_name = dict(zip(curve.names, curve(), strict=True))
            ratio = values_by_name["negative_midpoint"] / values_by_name["positive_midpoint"]
            assert ratio == pytest.approx(0.9, abs=0.02)


def test_warning_is_logged_and_missing_curve_gives_nan(harness, fake_bench_class, caplog):
    bench = FakeBench()
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench) as meter:
        curve = meter.qcodes_parameter(stop={"information": 2000})
        fire, bench.fire = bench.fire, lambda height, pulses: fire(height, pulses) * 9 // 10
        curve()
        assert "Point 0 has warnings: miscounts" in caplog.text
        bench.midpoint = 1.0
        assert curve() == pytest.approx((*[math.nan] * 4, 0), nan_ok=True)


@pytest.mark.parametrize("polarity", ["positive", "both"])
def test_database_holds_the_final_values_and_flags_after_close(harness, gate, tmp_path, polarity):
    settings = SHORT_RUN_SETTINGS | {"simulator.missed_counts": 0.02, "pulse.polarity": polarity}
    with qcodes.dataset.initialised_database_at(tmp_path / "lab.db"):
        experiment = qcodes.dataset.new_experiment("revisions", "sample")
        with Meter(harness.config_path, set=settings) as meter:
            sweep, curve = qcodes.dataset.LinSweep(gate, 0, 0.1, 20), meter.qcodes_parameter(gate)
            dataset, *_ = qcodes.dataset.dond(sweep, curve, exp=experiment, do_plot=False)
            first_table = dataset.to_pandas_dataframe()
        final_table = dataset.to_pandas_dataframe()
        metadata = qcodes.dataset.load_by_id(dataset.run_id, experiment.conn).metadata
        experiment.conn.close()
    frame, prefix = meter.to_dataframe(), "negative_" * (polarity == "both")
    frame = frame[frame.pulse_polarity == ("negative" if prefix else "positive")]
    for name in ("midpoint", "midpoint_error", "width", "width_error"):
        assert final_table[prefix + name].tolist() == pytest.approx(frame[name].tolist(), rel=1e-12)
    assert final_table[f"{prefix}warned"].tolist() == (frame.warnings != "").tolist()
    replaced_rows = json.loads(metadata["jjswitch_revisions"])
    assert not final_table.equals(first_table)
    for row in replaced_rows:
        assert first_table.iloc[row.pop("index")].to_dict() == pytest.approx(row, rel=1e-12)


# A cell to run after the tutorial. It prints the database's content and a snapshot's effect.
INSPECTION_CELL = """
import json, qcodes
saved = qcodes.dataset.load_by_id(dataset.run_id).to_pandas_dataframe().reset_index()
with jj.Meter(config) as idle:
    station = qcodes.station.Station(idle.qcodes_parameter([coil]), default=False)
    snapshot = station.snapshot(update=True)
print(json.dumps([saved.to_dict("list"), list(snapshot["components"]), idle.result.pulses]))
"""


def test_tutorial_and_notebook_page_fill_database_from_jupyter_kernel(harness, simulators):
    harness.use_template("sweep")
    (harness.directory / "sweep.toml").write_text(
        harness.config_path.read_text().replace("# seed", "seed")
    )
    notebook = nbformat.read(DOCS_DIRECTORY / "tutorials" / "flux-map.ipynb", 4)
    page_sources = re.findall(
        r"^```python\n(.*?)^```", (DOCS_DIRECTORY / "notebook.md").read_text("utf-8"), re.M | re.S
    )
    inspection_cell, *page_cells = map(nbformat.v4.new_code_cell, [INSPECTION_CELL, *page_sources])
    notebook.cells += [inspection_cell, *page_cells]
    NotebookClient(
        notebook, timeout=TIMEOUT_SECONDS, resources={"metadata": {"path": harness.directory}}
    ).execute()

    displayed_data = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in displayed_data)
    assert any(
        "Point 54 at line = 0.4, coil = 1: " in data.get("text/plain", "")
        for data in displayed_data
    )
    stdout = "".join(
        output.text for output in inspection_cell.outputs if output.get("name") == "stdout"
    )
    database_columns, snapshot_components, snapshot_pulse_count = json.loads(
        stdout.splitlines()[-1]
    )
    assert "switching" in snapshot_components
    assert snapshot_pulse_count == 0
    points = harness.open_reader().read_result(1).points
    for name in ("line", "coil"):
        assert database_columns[name] == pytest.approx([point.at[name] for point in points])
    for name in ("midpoint", "midpoint_error", "width", "width_error"):
        assert database_columns[name] == pytest.approx([getattr(point, name) for point in points])
    for point in points:
        true_midpoint = 0.25 * (1 - 0.2 * math.sin(math.pi * sum(point.at.values())) ** 2)
        assert_within_errors(point, 4.5, midpoint=true_midpoint)

    meter_result = harness.open_reader().read_result(4)
    assert len(meter_result.points) == 15
    assert (
        sum(burst.waited > 0 for burst in harness.open_reader().read_burst_rows(meter_result.run))
        == 1
    )
    sweep_result = harness.run_measurement("sweep.points=15", "sweep.stop=0.35")
    assert meter_result.instrument_time <= 1.05 * sweep_result.instrument_time


def test_parameters_in_one_dond_get_different_names(harness, gate, tmp_path):
    with (
        qcodes.dataset.initialised_database_at(tmp_path / "lab.db"),
        Meter(harness.config_path, set=SHORT_RUN_SETTINGS) as meter,
    ):
        experiment = qcodes.dataset.new_experiment("names", "sample")
        curves = [meter.qcodes_parameter(gate, name=name) for name in (None, None, "fast")]
        sweep = qcodes.dataset.LinSweep(gate, 0, 0.1, 2)
        dataset, *_ = qcodes.dataset.dond(sweep, *curves, exp=experiment, do_plot=False)
        results = dataset.get_parameter_data()
        experiment.conn.close()
    names = ["midpoint", "curve2_midpoint", "fast_midpoint"]
    stored_midpoints = [results[name][name][index] for index in range(2) for name in names]
    assert stored_midpoints == pytest.approx([point.midpoint for point in meter.points], abs=1e-4)
    assert len(set(stored_midpoints)) == 6


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_in_threaded_dond_stops_firing(harness, fake_bench_class, gate, tmp_path):
    def press_ctrl_c_in_third_burst(bench):
        if len(bench.bursts) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.5)  # the rest of the burst

    fake_bench_class.fault_hooks["fire"] = press_ctrl_c_in_third_burst
    with (
        qcodes.dataset.initialised_database_at(tmp_path / "lab.db"),
        Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=(bench := FakeBench())) as meter,
    ):
        experiment = qcodes.dataset.new_experiment("threads", "sample")
        sweep, curve = qcodes.dataset.LinSweep(gate, 0, 0.1, 2), meter.qcodes_parameter(gate)
        with pytest.raises(KeyboardInterrupt):
            qcodes.dataset.dond(sweep, curve, exp=experiment, do_plot=False, use_threads=True)
        experiment.conn.close()
        assert len(bench.bursts) == 3
        assert not bench.is_on
        assert [point.outcome for point in meter.points] == ["interrupted"]


def test_repeated_cell_and_new_meter_keep_default_names(harness, gate):
    for _ in range(2):
        with Meter(harness.config_path, set=SHORT_RUN_SETTINGS) as meter:
            earlier = meter.qcodes_parameter(gate)
            assert earlier.names[0] == "midpoint"
            earlier()
            curve = meter.qcodes_parameter(gate)
            assert (curve.names[0], earlier.names[0]) == ("midpoint", "curve2_midpoint")
            with pytest.raises(InputError, match="name: expected an identifier"):
                meter.qcodes_parameter(name="two words")
