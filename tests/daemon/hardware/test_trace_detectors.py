"""Whole runs on the simulated scope and DAQ card, with each stored shot compared to the truth."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
from assertions import TRUE_MIDPOINT, get_warning_codes
from harness import SHORT_RUN
from trace_draws import run_draw
from trace_runs import (
    FAULTS,
    SHAPES,
    compute_curve_z_scores,
    configure_slow_card,
    inject_faults,
    run_and_audit,
)

import jjswitch as jj
from jjswitch.records.errors import DaemonError, InputError

needs_nidaqmx = pytest.mark.skipif(not find_spec("nidaqmx"), reason="nidaqmx is not installed")
MODELS = ["LeCroy", pytest.param("DAQmx", marks=needs_nidaqmx)]
SCOPE = "counter.model=LeCroy"
QUICK = "stop.information=150"


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", MODELS)
def test_every_stored_shot_matches_simulator_in_both_polarities(harness, model, shape):
    settings = f"counter.model={model}", "pulse.polarity=both", QUICK
    result, _, shot_counts = run_and_audit(harness, shape, *settings, prepare=configure_slow_card)
    assert shot_counts["stored"] > 250
    assert not shot_counts["wrong"]
    assert abs(compute_curve_z_scores(result)).max() < 4
    is_too_coarse = (model, shape) == ("DAQmx", "pulses")  # The card takes 25 samples in a pulse.
    assert ["traces" in get_warning_codes(point) for point in result.points] == 2 * [is_too_coarse]
    assert not result.warnings or is_too_coarse


@pytest.mark.parametrize("shape", ["pulses", "ramps"])
def test_the_scope_works_over_tcp(harness, shape):
    harness.use_template(SHAPES[shape][0])
    bench = harness.serve_over_tcp(SCOPE, "counter.channel=3", "counter.bias_channel=1")
    result = harness.run_measurement(QUICK)
    assert abs(compute_curve_z_scores(result)).max() < 4
    assert not result.warnings
    stored = [burst.switches for burst in harness.open_reader().read_burst_rows(1)]
    assert stored == [burst.switches for burst in bench.bursts]


@needs_nidaqmx
def test_card_works_through_nidaqmx_with_generator_over_tcp(harness, monkeypatch):
    harness.use_template("ramps")
    fast_settings = "pulse.period=1 ms", "pulse.ramp_rate=500", "simulator.setting_time=0"
    bench = harness.serve_over_tcp("counter.model=DAQmx", "simulator.speed=1", *fast_settings)
    monkeypatch.setattr("nidaqmx.utils._select_interpreter", lambda *_: bench.card)
    with pytest.raises(DaemonError, match='such as "Dev1"'):
        harness.run_measurement(QUICK)
    with pytest.raises(DaemonError, match="Device identifier is invalid"):
        harness.run_measurement(QUICK, "counter.resource=Dev7")
    result = harness.run_measurement(QUICK, "counter.resource=Dev1")
    assert result.outcome == "completed"
    assert result.estimate.midpoint == pytest.approx(0.255, 0.02)


@pytest.mark.parametrize("model", MODELS)
def test_lost_triggers_short_blocks_and_an_early_ready_bit_store_no_wrong_shot(harness, model):
    fault_counts, report = inject_faults(harness, model, 20)
    assert set(fault_counts) == set(FAULTS)
    assert report["stored"] > 500
    assert report["wrong"] == report["failed runs"] == report["unsafe runs"] == 0


def test_faults_of_any_instrument_store_no_wrong_shot(harness):
    fault_counts, report = inject_faults(harness, "LeCroy", 12, kinds=())
    assert len(fault_counts) > 5
    assert report["wrong"] == report["failed runs"] == 0


@pytest.mark.parametrize("shape", ["pulses", "ramps"])
def test_white_noise_of_20_percent_does_not_bias_curve(harness, shape):
    result, _, _ = run_and_audit(
        harness, shape, SCOPE, "simulator.noise=0.2", "stop.information=2000"
    )
    assert abs(compute_curve_z_scores(result)).max() < 3
    assert "traces" not in get_warning_codes(result)


@pytest.mark.parametrize(
    ("shape", "settings", "expected_text"),
    [
        ("ramps", ["simulator.noise=0.2", "simulator.rise_time=10 us"], "false switch"),
        ("pulses", ["simulator.noise=0.1", "simulator.signal=0.65"], "too close"),
        ("pulses", ["simulator.rise_time=20 us"], "pulse acts shorter"),
        ("ramps", ["simulator.rise_time=100 us", "simulator.noise=0.1"], "timing widens the curve"),
        (
            "ramps",
            ["simulator.rise_time=100 us", "counter.confirm=12"],
            "below a ramp's top are missed",
        ),
        ("ramps", ["simulator.signal=-1"], "inverted"),
    ],
)
def test_traces_that_could_bias_curve_give_warning(harness, shape, settings, expected_text):
    result, _, _ = run_and_audit(harness, shape, SCOPE, SHORT_RUN, *settings)
    trace_messages = [warning.message for warning in result.warnings if warning.code == "traces"]
    assert expected_text in "\n".join(trace_messages)


def test_configured_delay_and_inverting_amplifier_give_correct_heights(harness):
    delays = "counter.delay=30 us", "simulator.detection_delay=30 us"
    result, _, shot_counts = run_and_audit(
        harness, "ramps", SCOPE, QUICK, "counter.threshold=-2 V", *delays
    )
    assert shot_counts["stored"] > 100
    assert not shot_counts["wrong"]
    assert not result.warnings


@pytest.mark.parametrize("model", MODELS)
def test_clipped_traces_store_no_switch_and_end_the_run(harness, model):
    settings = f"counter.model={model}", "simulator.signal=8", "recovery.retries=1"
    result, _, _ = run_and_audit(harness, "pulses", *settings, prepare=configure_slow_card)
    assert result.outcome == "failed"
    assert "clipped" in result.reason
    assert "Raise counter.range" in result.reason
    assert sum(burst.switches for burst in harness.open_reader().read_burst_rows(1)) == 0


@pytest.mark.parametrize(
    ("settings", "expected_text"),
    [
        (["counter.channel=3"], "counter.channel requires"),
        ([SCOPE, "counter.channel=2"], "are both 2"),
        ([SCOPE, "counter.channel=5"], "has 1 to 4"),
        ([SCOPE, "counter.range=0.4"], "between 0 V and counter.range"),
        ([SCOPE, "counter.slope=negative"], "negative counter.threshold"),
        ([SCOPE, "pulse.period=150 us", "counter.delay=60 us"], "plus counter.delay"),
        ([SCOPE, "counter.terminals=rse"], "counter.terminals requires"),
        (["counter.model=DAQmx", "counter.impedance=50"], "Fit a terminator"),
    ],
)
def test_invalid_trace_setting_raises_error_that_names_its_key(harness, settings, expected_text):
    with pytest.raises(InputError, match=expected_text):
        harness.load_config(*settings)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", MODELS)
def test_random_config_gives_correct_heights_or_is_refused_before_first_shot(harness, model, seed):
    outcome, details = run_draw(harness, model, seed)
    # "too slow" means correct heights, but a curve too narrow for the card's sample rate.
    valid_outcomes = ["right"] if model == "LeCroy" else ["right", "refused", "too slow"]
    assert outcome in valid_outcomes, details


def limit_card_rate(rate):
    return lambda bench: vars(bench.card).update(fastest=rate, is_multiplexed=True)


@needs_nidaqmx
@pytest.mark.parametrize(
    ("card_rate", "settings", "expected_text", "max_shot_count"),
    [
        (48e3, [], "would miss switches near the top", 0),
        (250e3, ["simulator.width=3 mV"], "widens this curve", 300),
        (2e6, ["simulator.rise_time=200 us"], "the readout lags by", 200),
    ],
)
def test_slow_detection_is_refused_with_a_ramp_rate_that_works(
    harness, card_rate, settings, expected_text, max_shot_count
):
    settings = ["counter.model=DAQmx", QUICK, *settings]
    result, bench, _ = run_and_audit(
        harness, "ramps", *settings, prepare=limit_card_rate(card_rate)
    )
    assert result.outcome == "failed"
    assert expected_text in result.reason
    assert sum(burst.pulses for burst in bench.bursts) <= max_shot_count

    suggested_settings = [
        f"{key}={value}" for key, value in re.findall(r"(\S+) = (\S+)", result.reason)
    ]
    assert len(suggested_settings) == 2
    result, _, shot_counts = run_and_audit(
        harness, "ramps", *settings, *suggested_settings, prepare=limit_card_rate(card_rate)
    )
    assert result.outcome == "completed"
    assert not shot_counts["wrong"]
    assert not result.warnings


@pytest.mark.parametrize(
    "settings",
    [
        ["simulator.width=1.5 mV"],
        ["counter.samples=100", "counter.confirm=2"],
        ["counter.confirm=20"],
    ],
)
def test_scope_samples_faster_where_the_curve_needs_it(harness, settings):
    result, bench, _ = run_and_audit(harness, "ramps", SCOPE, "stop.information=1000", *settings)
    assert not result.warnings
    stored = harness.open_reader().read_shots(result.run)
    height_errors = stored[max(stored)].outcomes - bench.bursts[-1].heights
    assert np.nanvar(height_errors) / np.nanvar(bench.bursts[-1].heights) / 2 < 0.005


@needs_nidaqmx
def test_counter_terminals_reaches_the_card(harness):
    def wire_single_ended(bench):
        configure_slow_card(bench)
        bench.card.is_wired_single_ended = True

    settings = "counter.model=DAQmx", "counter.terminals=rse", QUICK
    result, _, shot_counts = run_and_audit(harness, "ramps", *settings, prepare=wire_single_ended)
    assert result.outcome == "completed"
    assert not shot_counts["wrong"]


def test_config_refuses_a_delay_that_reaches_into_the_next_ramp(harness):
    harness.use_template("ramps")
    with pytest.raises(InputError, match=r"longest shot \(0\.00208 s\) plus counter\.delay"):
        harness.load_config(SCOPE, "counter.delay=2 ms")


def test_lag_is_stored_and_its_error_is_in_the_midpoint_error(harness, run_cli, tmp_path):
    harness.use_template("ramps")
    noisy_readout = "simulator.noise=20 %", "simulator.rise_time=10 us", "simulator.seed=1"
    result = harness.run_measurement(SCOPE, *noisy_readout, "stop.information=2000")
    bursts = list(harness.open_reader().read_shots(1).values())
    assert bursts[-1].lag == pytest.approx(3e-6, abs=1.5e-6)
    offset_error = np.average(
        [shots.rate * shots.lag_error for shots in bursts],
        weights=[np.isfinite(shots.outcomes).sum() for shots in bursts],
    )
    assert result.midpoint_error > offset_error > 1e-4
    assert abs(result.midpoint - TRUE_MIDPOINT) < 2.5 * result.midpoint_error
    run_cli(
        "export",
        1,
        f"--data={harness.data_directory}",
        "--format=shots",
        "--output",
        tmp_path / "shots.csv",
    )
    for refit in (jj.fit(1, data=harness.data_directory), jj.fit(tmp_path / "shots.csv")):
        assert refit.points[0].midpoint_error == pytest.approx(result.midpoint_error)
        assert refit.points[0].at == {}
