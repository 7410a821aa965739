"""Runs of ramps, and single shots, in `show`, `plot`, `export`, `fit` and `load`."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from assertions import get_warning_codes
from fake_bench import SETTINGS, FakeBench
from harness import DaemonHarness
from pytest import approx

import jjswitch as jj
from jjswitch.analysis.reports.histogram import Bars
from jjswitch.daemon import load_dataset
from jjswitch.design import Histogram, analyse_ramps
from jjswitch.records.store import Reader
from jjswitch.sim_instruments import Junction, JunctionSettings

# The numbers of the runs in the fixture `data`.
CURVE, BOTH_POLARITIES, NO_SWITCHES, COUNTS_ONLY, HEATED_PULSES, RATE_SWEEP = range(1, 7)


class HeatedBench(FakeBench):
    """A bench that reports each shot, on a junction whose midpoint drops after a switch."""

    def __init__(self):
        super().__init__()
        settings = JunctionSettings(self.midpoint, 0.01284, heating=0.004, cooling_time=1e9)
        self.junction = Junction(settings, 1)

    def fire(self, height, pulses):
        return self.junction.draw_outcomes(height, pulses, 0.00386, 0, 0)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The data directory of a store with the six runs that are numbered above."""
    with (
        DaemonHarness(tmp_path_factory.mktemp("ramps"), "ramps") as lab,
        pytest.MonkeyPatch.context() as monkeypatch,
    ):
        monkeypatch.setattr("jjswitch.daemon.service.runner.CLIENT_WAIT_SECONDS", 0)
        delays = "counter.delay=5 us", "simulator.detection_delay=5 us"
        lab.run_measurement("stop.information=2500", "pulse.ramp_start=30 %", *delays)
        lab.run_measurement(
            "stop.information=200", "pulse.polarity=both", "simulator.asymmetry=2 %"
        )
        lab.run_measurement("simulator.midpoint=1 V")
        lab.use_template("paper")
        lab.run_measurement("stop.information=100")
        monkeypatch.setattr("fake_bench.FakeBench", HeatedBench)
        monkeypatch.setattr(FakeBench, "instances", [])
        monkeypatch.setattr(FakeBench, "fault_hooks", {})
        lab.run_measurement("stop.information=1500", *SETTINGS)
        lab.use_template("temperature")
        lab.run_measurement(
            *("sweep.parameter=pulse.ramp_rate", 'sweep.values=["100 uA/s", "900 uA/s"]'),
            *("simulator.temperature=300 mK", "simulator.missed_counts=0.03"),
            *("counter.delay=3 us", "simulator.detection_delay=10 us", "stop.information=1500"),
        )
        return lab.data_directory


def get_fitted_values(point):
    """Return the fields of the point's estimate and of its distribution."""
    return vars(point.estimate) | (vars(point.distribution) if point.distribution else {})


def test_show_and_plot_give_the_histogram_without_reading_a_shot(run_cli, data, monkeypatch):
    monkeypatch.setattr(Reader, "read_shots", lambda *_: pytest.fail("the shots were read"))
    text, (point,) = run_cli("show", CURVE, "--data", data)[1], jj.load(CURVE, data).points
    rows = re.findall(r"^  \S+ to \S+ +([\d,]+) +([\d,]+)", text.replace(",", ""), re.M)
    switched, fitted = np.array(rows, dtype=float).T
    assert switched.sum() == approx(sum(point.histogram.switches), abs=3)
    np.testing.assert_array_less(abs(switched - fitted), 4 * np.sqrt(fitted + 1))
    assert "ramp rate 200 V/s, ramp start 30 %" in text
    assert f"{point.pulses:,} ramps in" in text
    upper_axes, lower_axes = jj.load(CURVE, data).plot().axes[:2]
    densities, edges, _ = upper_axes.patches[0].get_data()
    assert densities @ np.diff(edges) == approx(1, abs=0.01)
    assert densities * np.diff(edges) @ (edges[1:] + edges[:-1]) / 2 == approx(250, rel=0.01)
    assert (
        f"Mean {1e3 * point.distribution.mean:.2f}"
        in lower_axes.get_legend().get_title().get_text()
    )


def test_the_frame_has_the_mean_and_the_deviation_as_currents_too(data):
    results = jj.load(BOTH_POLARITIES, data)
    frame, distribution = results.to_dataframe(), results.points[1].distribution
    assert (frame["mean"][1], frame.deviation_error[1]) == (
        distribution.mean,
        distribution.deviation_error,
    )
    assert frame.deviation_current[1] == distribution.deviation / 1e6


@pytest.mark.parametrize("run", [CURVE, BOTH_POLARITIES, HEATED_PULSES])
def test_refit_of_run_or_shots_export_reproduces_stored_values(run_cli, data, run):
    assert run_cli("export", run, "--format=shots", "-o", "shots.csv", "--data", data)[0] == 0
    stored_points = jj.load(run, data).points
    for refit in (jj.fit("shots.csv", ramp=run != HEATED_PULSES), jj.fit(run, data=data)):
        for stored_point, refitted_point in zip(stored_points, refit.points, strict=True):
            assert (refitted_point.at, get_fitted_values(refitted_point)) == (
                stored_point.at,
                approx(get_fitted_values(stored_point), nan_ok=True),
            )
            assert ("heating" in get_warning_codes(refitted_point)) == (run == HEATED_PULSES)


def test_the_exports_hold_every_ramp_in_order(run_cli, data):
    with Reader(data) as reader:
        heights = np.concatenate([shots.outcomes for shots in reader.read_shots(CURVE).values()])
    assert np.isnan(heights).any()
    text = run_cli("export", CURVE, "--format=shots", "--data", data)[1]
    rows = list(csv.DictReader(text.splitlines()))
    exported_heights = [float(row["height"]) if row["switches"] == "1" else np.nan for row in rows]
    np.testing.assert_array_equal(exported_heights, heights)
    unswitched_rows = [row for row in rows if row["switches"] == "0"]
    assert [row for row in unswitched_rows if row["height"] != row["ramp_top"]] == []
    np.testing.assert_array_equal(load_dataset(CURVE, data).shot_height, heights)


@pytest.mark.parametrize("flags", [[], ["--ramp"]])
@pytest.mark.parametrize("format", ["csv", "points", "json", "netcdf"])
def test_fit_rejects_ramp_exports_other_than_shots(run_cli, data, format, flags):
    file = {"json": "run.json", "netcdf": "run.nc"}.get(format, "run.csv")
    assert (
        run_cli("export", BOTH_POLARITIES, f"--format={format}", "-o", file, "--data", data)[0] == 0
    )
    status, output, errors = run_cli("fit", file, *flags)
    assert (status, output) == (2, "")
    assert format != "csv" or "--format shots" in errors


def test_run_without_switches_or_without_shots_reports_the_reason(run_cli, data):
    run_cli("export", NO_SWITCHES, "--format=shots", "-o", "shots.csv", "--data", data)
    for source in ("shots.csv", NO_SWITCHES):
        (point,) = jj.fit(source, data=data).points
        assert point.estimate is None
        assert "switch" in point.reason
    status, _, errors = run_cli("export", COUNTS_ONLY, "--format=shots", "--data", data)
    assert status == 2
    assert "no single shots" in errors


def test_escape_uses_the_ramp_rate_and_delay_of_the_run(data):
    results = jj.escape(CURVE, data=data, capacitance="135 fF")
    (ramp_data,) = results._individual_fits[0].data
    assert (ramp_data.rate, ramp_data.delay) == approx((200e-6, 5e-6), rel=0.01)
    assert 260e-9 < results.points[0].critical_current < 600e-9


def test_escape_fits_the_total_delay_from_a_ramp_rate_sweep(run_cli, data):
    run_fit = jj.escape(RATE_SWEEP, data=data, capacitance="300 fF").whole
    for name, true_value in {
        "delay": 1e-5,
        "critical_current": 1e-6,
        "escape_temperature": 0.3,
    }.items():
        assert getattr(run_fit, name) == approx(
            true_value, abs=3 * getattr(run_fit, f"{name}_error")
        )
    assert run_fit.delay_error < 1e-6
    run_cli("export", RATE_SWEEP, "--format=shots", "-o", "shots.csv", "--data", data)
    keywords = {"capacitance": "300 fF", "resistance": "1 MOhm"}
    file_results = jj.escape("shots.csv", **keywords)  # Its heights are corrected for 3 µs already.
    assert file_results.whole.critical_current == approx(run_fit.critical_current)
    assert file_results.whole.delay == approx(run_fit.delay - 3e-6)
    for rate in ("100 V/s", "100 uA/s"):
        (single_point,) = jj.escape("shots.csv", point=0, ramp_rate=rate, **keywords).points
        assert single_point.critical_current == approx(file_results.points[0].critical_current)


@pytest.mark.parametrize("run", [CURVE, BOTH_POLARITIES, NO_SWITCHES, RATE_SWEEP])
def test_outputs_of_a_ramp_run_never_say_pulse(run_cli, data, run):
    output_text = (
        run_cli("plot", run, "-o", "run.svg", "--data", data)[1] + Path("run.svg").read_text()
    )
    for command in (["show"], ["show", "--point=0"], ["fit"], ["escape", "--capacitance=300fF"]):
        output_text += "".join(run_cli(*command, run, "--data", data)[1:])
    assert not re.findall(r".{0,30}(?:[pP]ulse[^.]|width 0 s).{0,30}", output_text)


@pytest.mark.parametrize(("wander", "lower_top"), [(3, 300), (0, 250)])
def test_the_fitted_bars_allow_for_wander_and_for_ramps_that_ended_early(wander, lower_top):
    rng = np.random.default_rng(0)
    heights = 250 - 4 * rng.gumbel(size=40_000) + wander * np.sin(np.arange(40_000) / 1500)
    tops = np.where(np.arange(40_000) % 2, lower_top, 300)
    edges = np.arange(210.0, 266.0)
    switches = np.histogram(heights[heights < tops], edges)[0]
    reached = [((heights >= edge) & (tops > edge)).sum() for edge in edges[:-1]]
    histogram = Histogram(tuple(edges), tuple(switches), tuple(reached))
    bars = Bars.from_histogram(histogram, analyse_ramps(heights).estimate, 12)
    assert bars.switches == approx(bars.expected_switches, rel=0.05, abs=70)
    assert bars.densities * np.diff(bars.edges) == approx(
        np.histogram(heights, bars.edges)[0] / 40_000, abs=0.015
    )
