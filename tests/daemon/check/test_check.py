"""Tests of `jjswitch check` on simulated instruments."""

import pytest
from assertions import get_warning_codes
from harness import SHORT_RUN

from jjswitch.daemon.study import run_study

FAST_BENCH = "pulse.period=100 us", "pulse.width=10 us", "simulator.command_time=1 ms"
FAST_BENCH += "simulator.setting_time=0", "stop.information=none", "stop.width_precision=1 %"
BOTH_POLARITIES_WITH_HOLD = "pulse.polarity=both", "pulse.hold_level=0.7", "pulse.hold_time=300 us"


@pytest.fixture
def check_runner(harness, run_cli, simulators, monkeypatch):
    """A function that runs `check` and returns its JSON. The slow forecast is off by default."""

    def run_check(*settings, forecast=False):
        with monkeypatch.context() as patch:
            if not forecast:
                patch.setattr("jjswitch.daemon.check.bench.forecast_run_time", lambda *_: None)
            status, report, _ = run_cli(*harness.build_arguments("check", "--json", *settings))
        assert status == (not report["ok"])
        assert not simulators[-1].output_on
        return report

    return run_check


def get_switch_counts(report):
    """Return (signed height, switch count) for each end of the search range that was fired."""
    return [(shot["polarity"] * shot["height"], shot["switches"]) for shot in report["shots"]]


def test_check_predicts_run_time_and_fires_only_with_fire_flag(harness, check_runner, simulators):
    harness.settings.append("stop.information=5000")
    report = check_runner(forecast=True)
    assert simulators[-1].relay_switches == 0
    assert "*TRG" not in simulators[-1].generator.commands
    assert report["stage_cost"] == pytest.approx(0.89)
    assert report["warnings"] == []
    assert report["setting_time"] == pytest.approx(0.44)
    assert report["upload_time"] is None
    # The test for heating is sequential, so the time of a single run scatters by 13 %.
    study = run_study(harness.load_config(), 20, progress=False, compare=False)
    assert report["predicted_time"] == pytest.approx(study.methods[0].time, rel=0.1)
    assert get_switch_counts(check_runner("--fire")) == [(0.2, 0), (0.3, 100)]
    assert len(simulators[-1].bursts) == 2


def test_check_measures_dead_time_of_fast_bench(harness, check_runner):
    report, result = check_runner(*FAST_BENCH, forecast=True), harness.run_measurement(*FAST_BENCH)
    dead_time = min(
        burst.duration - burst.pulses * 1e-4 for burst in harness.open_reader().read_burst_rows(1)
    )
    assert report["dead_time"] == pytest.approx(dead_time, abs=0.005)
    assert dead_time > 0.02
    assert report["predicted_time"] == pytest.approx(result.instrument_time, rel=0.15)


def test_check_fires_each_polarity_with_hold(check_runner, simulators):
    report = check_runner("--fire", *BOTH_POLARITIES_WITH_HOLD, "simulator.detection_time=200 us")
    assert report["ok"]
    assert get_switch_counts(report) == [(0.2, 0), (0.3, 100), (-0.2, 0), (-0.3, 100)]
    assert simulators[-1].highest_resting_level == 0


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("simulator.midpoint=1 V", "cables"),
        ("simulator.midpoint=0 V", "above the noise"),
        ("simulator.width=-10 mV", "counter.slope"),
        ("simulator.detection_time=1 ms", "pulse.hold_time"),
        ("visa.backend=ivi", "NI-VISA"),
    ],
)
def test_check_reports_likely_cause_of_fault(harness, run_cli, monkeypatch, setting, advice):
    monkeypatch.setattr("pyvisa.ctwrapper.IVIVisaLibrary.get_library_paths", tuple)
    monkeypatch.setattr("jjswitch.daemon.check.bench.forecast_run_time", lambda *_: None)
    status, output, _ = run_cli(*harness.build_arguments("check", "--fire", setting))
    assert status == 1
    assert advice in output


def test_check_fires_ramps_and_prints_simulator_setting_time(
    harness, run_cli, check_runner, simulators
):
    harness.use_template("ramps")
    harness.settings += ["pulse.polarity=both", "simulator.asymmetry=4 %"]
    report = check_runner("simulator.command_time=1 ms")
    assert report["ok"]
    assert not simulators[-1].relay_switches
    assert report["setting_time"] == pytest.approx(0.45, abs=0.01)
    assert 0.03 < report["upload_time"] < 0.1
    report = check_runner("--fire")
    assert get_switch_counts(report) == [(0.2, 0), (0.3, 100), (-0.2, 0), (-0.3, 100)]
    medians = [shot["median"] for shot in report["shots"]]
    assert medians == pytest.approx([None, 0.25085, None, 0.2408], abs=0.002)
    output = run_cli(*harness.build_arguments("check", "--fire", "stop.midpoint_precision=1 mV"))[1]
    assert 'simulator.setting_time = "440 ms"' in output
    assert "Up to -300 mV, 100 of 100 ramps switched, at about -2" in output


def test_check_reports_switching_heights_inconsistent_with_low_ramps(harness, check_runner):
    harness.use_template("ramps")
    (problem,) = check_runner("--fire", "counter.delay=500 us")["problems"]
    assert "pass that height without switching" in problem


def test_check_reports_start_input_if_no_ramp_is_timed(harness, check_runner, simulators):
    harness.use_template("ramps")
    simulators.prepare = lambda bench: setattr(bench.counter, "start_error", 1.0)
    (problem,) = check_runner("--fire")["problems"]
    assert "received the start of only 0 of 100 ramps" in problem
    assert "connected to its input 2" in problem


@pytest.mark.parametrize(("name", "delay"), [("paper", 0.005), ("paper", 0.45), ("ramps", 0.02)])
def test_check_distinguishes_late_gate_from_wrong_threshold(
    harness, check_runner, simulators, name, delay
):
    harness.use_template(name)
    assert get_warning_codes(check_runner("--fire", "simulator.missed_counts=0.1")) == ["miscounts"]
    simulators.prepare = lambda bench: setattr(bench.counter, "gate_delay", delay)
    (problem,) = check_runner("--fire")["problems"]
    assert "gate opens late" in problem
    assert "threshold" not in problem
    report = check_runner("--fire", "counter.arm_time=" + problem.split('"')[1])
    assert report["ok"]
    assert not report["warnings"]


def test_check_finds_lowest_height_of_fixed_range(check_runner, simulators):
    simulators.prepare = lambda bench: setattr(bench.generator, "fine_range", 10**0.5)
    report = check_runner()
    assert report["ok"]
    assert report["lowest_height"] == pytest.approx(0.2, rel=0.011)
    report = check_runner("generator.max_height=5 V")
    assert report["lowest_height"] == pytest.approx(2, rel=0.011)
    assert "Lower generator.max_height" in report["problems"][0]
    assert get_warning_codes(report) == ["range"]


def test_check_validates_longest_burst(harness, check_runner, simulators):
    simulators.prepare = lambda bench: setattr(bench.generator, "strict_burst_period", True)
    assert check_runner()["ok"]
    (harness.directory / "old.toml").write_text('extends = "33500"\nsetup.burst_period = false')
    (problem,) = check_runner("generator.model=old.toml")["problems"]
    assert "longest burst, 518 pulses" in problem
    assert "-221" in problem


def test_check_and_run_both_connect_to_blocked_counter(harness, check_runner, simulators):
    harness.settings += ["counter.model=53131A", "counter.resource=GPIB0::3::INSTR", SHORT_RUN]
    simulators.prepare = lambda bench: setattr(bench.counter, "is_blocked", True)
    assert check_runner()["ok"]
    assert harness.run_measurement().outcome == "completed"


def test_summary_does_not_say_no_problem_after_warning(harness, run_cli, simulators, monkeypatch):
    monkeypatch.setattr("jjswitch.daemon.check.bench.forecast_run_time", lambda *_: None)
    output = run_cli(*harness.build_arguments("check", 'daemon.notify=["pyhton", "tell.py"]'))[1]
    assert "no program 'pyhton'" in output
    assert "No problem" not in output
