"""Shots that give no result still reach the sample, so they count towards stop.max_pulses."""

import pytest
from assertions import wait_until
from harness import ENDLESS_RUN

from jjswitch.daemon.hardware import bench_executor
from jjswitch.daemon.hardware.output import REGISTRY
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.drivers import BenchFault
from jjswitch.drivers.errors import AmbiguousBurstError

MAX_PULSES = 3000
BUDGET_SETTINGS = (ENDLESS_RUN, f"stop.max_pulses={MAX_PULSES}")
LOST_BURST_INDEX = 8


def lose_one_burst(monkeypatch, bench_class, action):
    """Call `action` at the end of one burst. Return the list of all fired bursts' pulse counts."""
    pulse_counts, original_fire = [], bench_class.fire

    def fire(bench, height, pulses):
        pulse_counts.append(pulses)
        switches = original_fire(bench, height, pulses)
        if len(pulse_counts) == LOST_BURST_INDEX + 1:
            action()
        return switches

    monkeypatch.setattr(bench_class, "fire", fire)
    return pulse_counts


@pytest.mark.parametrize("error_type", [BenchFault, AmbiguousBurstError])
def test_dropped_or_repeated_burst_counts(harness, fake_bench_class, monkeypatch, error_type):
    def raise_fault():
        raise error_type("injected fault")

    pulse_counts = lose_one_burst(monkeypatch, fake_bench_class, raise_fault)
    result = harness.run_measurement(*BUDGET_SETTINGS)
    assert "the pulse budget was spent" in result.reason
    assert MAX_PULSES - 2 <= sum(pulse_counts) <= MAX_PULSES
    assert result.pulses == sum(pulse_counts) - pulse_counts[LOST_BURST_INDEX]


def test_cancelled_burst_counts_after_a_resume(harness, fake_bench_class, monkeypatch):
    def stop_and_block():
        output = REGISTRY.outputs[-1]
        output.stop_requests.set_request(StopKind.SHUTDOWN, "test")
        wait_until(lambda: output.abandoned_calls)

    monkeypatch.setattr(fake_bench_class, "off_at_any_time", True)
    monkeypatch.setattr(bench_executor, "GRACE_PERIOD", 0)
    monkeypatch.setattr(bench_executor, "MAX_GRACE_PERIOD", 0)
    pulse_counts = lose_one_burst(monkeypatch, fake_bench_class, stop_and_block)
    assert harness.run_measurement(*BUDGET_SETTINGS).outcome == "interrupted"
    assert "cancelled" in [event.kind for event in harness.open_reader().read_events(1)]

    result = harness.run_measurement(*BUDGET_SETTINGS, resume=True)
    assert (result.run, result.outcome) == (1, "completed")
    assert MAX_PULSES - 2 <= sum(pulse_counts) <= MAX_PULSES


def test_repeated_ramps_count(harness, simulators):
    """A search that starts on the curve repeats its first burst, which tests the start input."""
    harness.use_template("ramps")
    harness.run_measurement(ENDLESS_RUN, "search.low=270 mV", "stop.max_pulses=300")
    assert "repeated" in [event.kind for event in harness.open_reader().read_events(1)]
    assert 298 <= sum(burst.pulses for burst in simulators[-1].bursts) <= 300


@pytest.mark.parametrize("max_pulses", [800, 1500])
def test_comparison_of_periods_stays_within_budget(harness, simulators, max_pulses):
    harness.use_template("ramps")
    result = harness.run_measurement(ENDLESS_RUN, f"stop.max_pulses={max_pulses}")
    assert "check" in [burst.kind for burst in harness.open_reader().read_burst_rows(result.run)]
    assert max_pulses - 2 <= sum(burst.pulses for burst in simulators[-1].bursts) <= max_pulses
