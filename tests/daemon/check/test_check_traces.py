"""Tests of `jjswitch check --fire` with a simulated oscilloscope as the detector."""

import sys
from pathlib import Path

import pytest
from assertions import get_warning_codes


@pytest.fixture
def trace_check_runner(harness, run_cli, simulators, monkeypatch):
    """A function that runs `check --fire`. The slow figure is drawn only if `draw` is set."""
    monkeypatch.setattr("jjswitch.daemon.check.bench.forecast_run_time", lambda *_: None)

    def run_check(*settings, draw=False):
        with monkeypatch.context() as patch:
            if not draw:
                patch.setitem(sys.modules, "matplotlib", None)
            arguments = harness.build_arguments(
                "check", "--fire", "counter.model=LeCroy", *settings
            )
            _, output, _ = run_cli(*arguments)
        assert not simulators[-1].output_on
        return output

    return run_check


def test_check_draws_traces_and_proposes_threshold_for_each_polarity(harness, trace_check_runner):
    harness.use_template("ramps")
    settings = "counter.threshold=0.3", "simulator.signal=1.2", "pulse.polarity=both"
    report = trace_check_runner("--json", *settings, draw=True)
    assert report["ok"]
    assert not report["warnings"]
    assert len(report["shots"]) == 4
    for traces, sign in zip(report["traces"], (1, -1), strict=True):
        assert traces["signal"] == pytest.approx(1.2 * sign, rel=0.02)
        assert traces["proposed_threshold"] == pytest.approx(0.6, rel=0.02)
        assert Path(traces["figure"]).read_bytes().startswith(b"\x89PNG")


def test_check_reports_false_switch_probability(harness, trace_check_runner):
    noise_settings = "simulator.noise=0.2", "simulator.rise_time=1 us"
    report = trace_check_runner("--json", *noise_settings)
    (traces,) = report["traces"]
    assert traces["noise"] == pytest.approx(0.2, rel=0.05)
    assert "traces" in get_warning_codes(report)
    false_fraction = report["shots"][0]["switches"] / 100  # At search.low, every switch is false.
    assert 0.1 < false_fraction < 0.9
    assert traces["false_chance"] == pytest.approx(false_fraction, abs=0.15)


@pytest.mark.parametrize(
    ("setting", "expected_text"),
    [
        ("signal=0", "PROBLEM: the signal is missing"),
        ("signal=-0.8", "inverted. Swap the amplifier's inputs, or set counter.threshold = \"-4"),
        ("signal=0.3", 'does not reach the threshold. Set counter.threshold = "150 mV"'),
        ("signal=5", "PROBLEM: 100 of 100 traces are clipped"),
        ("rise_time=500 us", "PROBLEM: the signal is too slow"),
        ("rise_time=20 us", "rises in about 20 µs"),
        ("rise_time=200 us", "rises in about 200 µs"),
        ("rise_time=20 us", "Warning (traces): The traces are too slow"),
        ("noise=0.02", "The traces were not drawn: this needs matplotlib"),
    ],
)
def test_check_reports_signal_defect(trace_check_runner, setting, expected_text):
    assert expected_text in trace_check_runner(f"simulator.{setting}")


def test_check_reports_missing_bias_signal(trace_check_runner, simulators):
    simulators.prepare = lambda bench: bench._circuit.listeners.clear()
    assert (
        "check that the generator's output reaches counter.bias_channel (2)" in trace_check_runner()
    )
