"""Runs of ramps that a counter times, with and without a signal at its start input.

The top of a ramp is the height at which it ends.
"""

import numpy as np
import pytest
from assertions import get_warning_codes
from fault_runs import RAMP_SETTINGS

from jjswitch.sim_instruments.physics.junction import Junction


@pytest.fixture(autouse=True)
def ramps_template(harness):
    harness.use_template("ramps")


def test_ramp_top_does_not_rise_without_start_signal(harness, simulators):
    simulators.prepare = lambda bench: setattr(bench.counter, "start_error", 1.0)
    result = harness.run_measurement("recovery.retries=2")
    assert result.outcome == "failed"
    assert "received the start of only 0 of 20 ramps" in result.reason
    assert [burst.height for burst in simulators[-1].bursts] == 3 * [0.225]
    assert not harness.open_reader().read_burst_rows(1)


def test_search_from_above_curve_has_no_fault(harness, simulators):
    result = harness.run_measurement("search.low=270 mV", "stop.information=400")
    assert result.outcome == "completed"
    assert "faults" not in get_warning_codes(result)


def test_burst_whose_last_ramps_do_not_switch_is_repeated_without_fault(harness, monkeypatch):
    """Its readings equal those of a counter that lost 3 starts, although the bench works."""
    original_fire_ramps, modified_bursts = Junction.fire_ramps, []

    def fire_ramps(*arguments, **keywords):
        heights = original_fire_ramps(*arguments, **keywords)
        if not modified_bursts and len(heights) >= 20 and np.isfinite(heights).all():
            heights[-3:] = np.nan
            modified_bursts.append(heights)
        return heights

    monkeypatch.setattr(Junction, "fire_ramps", fire_ramps)
    result = harness.run_measurement("stop.information=400")
    assert result.outcome == "completed"
    assert "faults" not in get_warning_codes(result)
    events = harness.open_reader().read_events(result.run)
    ramp_count = len(modified_bursts[0])
    expected_text = f"account for only {ramp_count - 3} of {ramp_count} ramps"
    assert [event.kind for event in events if expected_text in event.message] == ["repeated"]


def test_two_axis_sweep_on_working_bench_has_no_fault(harness, simulators):
    harness.use_template("sweep")
    outer_axis = {
        "name": "field",
        "values": [0, 0.2, 0.4],
        "resource": "TCPIP0::127.0.0.1::5028::SOCKET",
        "set_command": "CURR {value}",
        "read_command": "CURR?",
        "minimum": -1,
        "maximum": 1,
        "max_step": 1,
        "step_time": 0,
    }
    harness.settings += [f"sweep.outer.{key}={value}" for key, value in outer_axis.items()]
    result = harness.run_measurement(*RAMP_SETTINGS, "simulator.seed=6", "sweep.points=9")
    assert result.outcome == "completed"
    assert "faults" not in get_warning_codes(result)
