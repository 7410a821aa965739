"""Whole runs with negative pulses, holds, ramps and a user's Python counter."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from assertions import TRUE_MIDPOINT, assert_matches_truth
from fault_runs import (
    DELAY_SETTINGS,
    RAMP_SETTINGS,
    audit_ramps,
    get_burst_counts,
    is_subsequence_of_fired,
)
from harness import SHORT_RUN

from jjswitch import InputError

NEGATIVE = ("pulse.polarity=negative",)
HOLD = "pulse.hold_level=70 %", "pulse.hold_time=300 us"
MANUAL_TEXT = (Path(__file__).parents[3] / "docs" / "own-bench.md").read_text("utf-8")


@pytest.mark.parametrize("generator", ["33220A", "33250A", "33500", "33600"])
def test_each_generator_measures_each_shape_over_tcp(harness, simulators, generator):
    bench = harness.serve_over_tcp(
        f"generator.model={generator}", "simulator.asymmetry=10 %", SHORT_RUN
    )
    for shape, sign in ((NEGATIVE, -1), (HOLD, 1), (NEGATIVE + HOLD, -1)):
        bench.bursts.clear()
        result = harness.run_measurement(*shape)
        assert result.outcome == "completed"
        assert result.simulated
        assert_matches_truth(result.estimate, TRUE_MIDPOINT * (0.9 if sign < 0 else 1))
        assert get_burst_counts(
            harness.open_reader().read_burst_rows(result.run)
        ) == get_burst_counts(bench.bursts)
        last_burst, actual_pulse = bench.bursts[-1], result.pulse
        assert (last_burst.width, last_burst.hold_time) == pytest.approx(
            (actual_pulse.width, actual_pulse.hold_time), rel=1e-9
        )
        assert {np.sign(burst.height) for burst in bench.bursts} == {sign}
    result = harness.run_measurement(*RAMP_SETTINGS, *NEGATIVE)
    assert_matches_truth(result.estimate, TRUE_MIDPOINT * 0.9)
    report = audit_ramps(harness.open_reader(), [result.run], bench.bursts)
    assert report["right"] == len(harness.open_reader().read_burst_rows(result.run))
    assert not bench.output_on
    assert not bench.highest_resting_level
    assert not bench.overlaps


def test_pulse_shorter_than_detection_time_requires_hold(harness, simulators):
    harness.settings += [SHORT_RUN, "simulator.detection_time=250 us"]
    result = harness.run_measurement()
    assert result.outcome == "failed"
    assert "hold" in result.reason
    assert_matches_truth(harness.run_measurement(*HOLD).estimate)


def test_both_polarities_take_one_reset_and_one_upload(harness, simulators):
    harness.use_template("sweep")
    result = harness.run_measurement("pulse.polarity=both", "sweep.values=[0, 0.02, 0.04]", *HOLD)
    bench = simulators[-1]
    assert [point.outcome for point in result.points] == ["completed"] * 6
    assert bench.generator.commands.count("*RST") == bench.generator.waveforms.upload_count == 1
    assert bench.relay_switches == 8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["pulse.hold_level=0.5", "pulse.hold_time=10 ns"], "cannot resolve pulse.hold_time"),
        (["generator.max_width=50 us"], r"0\.0001 s .* generator\.max_width"),
        (["generator.max_width=399 us", *HOLD], r"0\.0004 s .* generator\.max_width"),
        (["counter.python=a.py:B"], "replaces counter.model"),
        (["counter.options.gain=2"], "requires counter.python"),
        (["counter.threshold=none"], "counter.threshold is missing"),
    ],
)
def test_invalid_hold_width_or_counter_settings_are_refused(harness, settings, message):
    with pytest.raises(InputError, match=message):
        harness.load_config(*settings)


def test_job_cannot_exceed_max_width(harness, simulators):
    stream = harness.open_stream()
    harness.start_thread("serve", "generator.max_width=400 us", *HOLD)
    stream.wait_for_message("state")
    with pytest.raises(Exception, match=r"generator\.max_width"):
        harness.open_client().submit(
            pulse={"period": 100, "width": 99.9, "hold_time": 0, "hold_level": 0}
        )
    assert not simulators[-1].bursts


@pytest.fixture
def digitizer(harness, simulators, monkeypatch):
    """The manual's counter, on a fake card that records the simulated junction's voltage.

    The card loses one trace of the third burst. Returns the log of its opens and closes.
    """
    rng, calls = np.random.default_rng(1), []
    fired_bursts = []
    simulators.prepare = lambda bench: bench.add_shot_listener(fired_bursts.append)

    class Card:
        def __init__(self):
            calls.append("open")

        def start(self, records, duration):
            self.times = np.arange(2000) * duration / 2000
            fired_bursts.clear()

        def read(self):
            (shots,) = fired_bursts
            has_switched = self.times > shots.switch_times[:, None]
            traces = np.sign(shots.burst.height) * has_switched + rng.normal(
                0, 0.02, len(self.times)
            )
            return traces[: len(traces) - (len(simulators[-1].bursts) == 3)]

        def close(self):
            calls.append("close")

    monkeypatch.setitem(sys.modules, "my_card", SimpleNamespace(Card=Card))
    (harness.directory / "digitizer.py").write_text(
        re.search(r"# digitizer.py\n.*?\n(?=```)", MANUAL_TEXT, re.S)[0]
    )
    harness.settings += [
        SHORT_RUN,
        "counter.model=none",
        "counter.resource=none",
        "counter.threshold=none",
    ]
    harness.settings += ["counter.python=digitizer.py:Digitizer", "counter.options.threshold=0.5"]
    harness.settings += ["counter.options.duration=2e-3"]
    return calls


def test_documented_digitizer_counts_in_both_polarities(harness, simulators, digitizer):
    result = harness.run_measurement("pulse.polarity=both", *HOLD)
    bench = simulators[-1]
    assert len(result.points) == 2
    for point in result.points:
        assert_matches_truth(point.estimate)
    assert is_subsequence_of_fired(harness.open_reader().read_burst_rows(1), bench.bursts)
    assert not bench.counter.commands
    assert [event.kind for event in harness.open_reader().read_events(1)] == ["dropped"]
    assert digitizer == ["open", "close"] * max(digitizer.count("open"), 2)
    assert not bench.output_on


def test_documented_digitizer_times_ramps_with_delay_subtracted_once(
    harness, simulators, digitizer
):
    result = harness.run_measurement("pulse.polarity=both", *RAMP_SETTINGS, *DELAY_SETTINGS)
    assert len(result.points) == 2
    for point in result.points:
        assert_matches_truth(point.estimate)
    report = audit_ramps(harness.open_reader(), [1], simulators[-1].bursts)
    assert report["right"] == len(harness.open_reader().read_burst_rows(1))
    assert {shots.delay for shots in harness.open_reader().read_shots(1).values()} == {10e-6}


def test_boolean_counter_stores_outcomes_and_cannot_time_ramps(harness, simulators, digitizer):
    with (harness.directory / "digitizer.py").open("a") as file:
        file.write(
            "class Flags(Digitizer):\n  times = None\n"
            "  def count(self): return Digitizer.times(self) > 0\n"
        )
    harness.settings.append("counter.python=digitizer.py:Flags")
    assert_matches_truth(harness.run_measurement().estimate)
    switches = [shots.outcomes.sum() for shots in harness.open_reader().read_shots(1).values()]
    assert switches == [burst.switches for burst in harness.open_reader().read_burst_rows(1)]
    with pytest.raises(InputError, match=r"Flags cannot time ramps"):
        harness.run_measurement(*RAMP_SETTINGS)


@pytest.mark.parametrize(
    ("return_expression", "reason"),
    [("np.nan_to_num(times, nan=-1)", "NaN for no switch"), ("times > 0", "gave booleans")],
)
def test_times_that_would_count_every_pulse_as_switch_fail_run(
    harness, digitizer, return_expression, reason
):
    with (harness.directory / "digitizer.py").open("a") as file:
        file.write(
            "import numpy as np\nclass WrongTimes(Digitizer):\n"
            f"  def times(self): times = super().times(); return {return_expression}\n"
        )
    result = harness.run_measurement("counter.python=digitizer.py:WrongTimes", "recovery.retries=0")
    assert result.outcome == "failed"
    assert reason in result.reason


def test_ramp_top_stays_above_minimum_that_counter_can_time(harness, simulators):
    harness.settings += [
        *RAMP_SETTINGS,
        SHORT_RUN,
        "search.low=0",
        "search.high=90 mV",
        "simulator.width=2 mV",
    ]
    assert_matches_truth(harness.run_measurement("simulator.midpoint=65 mV").estimate, 0.065, 0.002)
    assert min(burst.height for burst in simulators[-1].bursts) == 0.09
    result = harness.run_measurement("simulator.midpoint=10 mV")
    assert result.outcome == "failed"
    assert result.estimate is None
    with pytest.raises(InputError, match=r"only of ramps above 0.09 V. Use a larger bias resistor"):
        harness.load_config("generator.max_height=90 mV")


def test_check_fires_through_a_python_counter_only_on_request(
    harness, run_cli, simulators, digitizer
):
    exit_status, check_report, _ = run_cli(
        *harness.build_arguments("check", "--json", "stop.midpoint_precision=1 mV")
    )
    assert exit_status == 0
    assert check_report["identities"]["counter"] == "Digitizer"
    check_report = run_cli(
        *harness.build_arguments("check", "--fire", "--json", "stop.midpoint_precision=1 mV")
    )[1]
    assert [shot["switches"] for shot in check_report["shots"]] == [0, 100]


@pytest.mark.parametrize(
    ("body", "reason"),
    [("return None", "not a whole number"), ("raise KeyError('gain')", "KeyError: 'gain'")],
)
def test_failing_python_counter_leaves_output_off(harness, simulators, digitizer, body, reason):
    (harness.directory / "bad.py").write_text(
        f"class Bad:\n  def __init__(self, **options): pass\n  def arm(self, pulses): pass\n"
        f"  def count(self): {body}\n"
    )
    result = harness.run_measurement("counter.python=bad.py:Bad", "recovery.retries=1")
    assert result.outcome == "failed"
    assert reason in result.reason
    assert result.pulses == 0
    assert not simulators[-1].output_on
    with pytest.raises(InputError, match=r"counter\.python: .*arm\(pulses\) and count"):
        harness.run_measurement("counter.python=builtins:dict")
