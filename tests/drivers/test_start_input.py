"""Tests the counter's start input, which the first step of each ramp triggers.

A start test is a burst that verifies this input. A shortfall is a burst with missing readings.
"""

import numpy as np
import pytest

from jjswitch.drivers.errors import AmbiguousBurstError, BurstLostError
from jjswitch.sim_instruments import JunctionSettings

RAMP = {"period": 0.02, "width": 0.0, "ramp_rate": 200.0}
BLOCKING_START_ERROR = 10.0  # With a threshold error of this many volts, the counter sees no start.


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("polarity", ["positive", "negative"])
@pytest.mark.parametrize("top", [0.09, 0.12, 0.2, 0.28, 0.4])
def test_heights_match_simulator_at_worst_level_errors(harness_factory, top, polarity, sign):
    harness = harness_factory(junction=JunctionSettings(0.8 * top, 0.03 * top))
    harness.sim.counter.level_error_sign = sign
    heights = harness.start(**RAMP, polarity=polarity).guard.fire(top, 200).shots.outcomes
    assert np.isfinite(heights).all()
    np.testing.assert_allclose(heights, harness.sim.bursts[-1].heights, atol=top / 2000)


@pytest.mark.parametrize("polarity", ["positive", "negative"])
def test_start_test_needs_no_extra_burst_below_curve(harness_factory, polarity):
    harness = harness_factory().start(**RAMP, polarity=polarity)
    switch_counts = [harness.guard.fire(top, 20).switches for top in (0.1, 0.15, 0.18, 0.2, 0.28)]
    assert switch_counts == [0, 0, 0, 0, 20]
    assert len(harness.sim.bursts) == 5
    assert harness.count_commands("CONF:TOT:TIM", "counter") == 1


def test_start_test_with_switches_is_repeated_for_heights(harness_factory):
    harness = harness_factory().start(**RAMP)
    with pytest.raises(AmbiguousBurstError, match="start test"):
        harness.guard.fire(0.28, 20)
    heights = harness.configure(**RAMP).guard.fire(0.28, 20).shots.outcomes
    assert len(harness.sim.bursts) == 2
    np.testing.assert_allclose(heights, harness.sim.bursts[-1].heights, atol=1e-4)


@pytest.mark.parametrize("top", [0.15, 0.28])
def test_first_burst_without_starts_is_dropped_on_each_retry(harness_factory, top):
    harness = harness_factory()
    harness.sim.counter.start_error = BLOCKING_START_ERROR
    for _ in range(3):
        with pytest.raises(BurstLostError, match=r"start of only 0 of 20 ramps.* input 2"):
            harness.start(**RAMP).guard.fire(top, 20)


def test_start_input_failure_during_run_is_detected_as_top_rises(harness_factory):
    harness = harness_factory().start(**RAMP)
    harness.guard.fire(0.28, 200)
    harness.sim.counter.start_error = BLOCKING_START_ERROR
    harness.guard.fire(0.28, 200)
    harness.guard.fire(0.29, 200)
    with pytest.raises(BurstLostError, match="start of only 0 of 200 ramps"):
        harness.guard.fire(0.30, 200)


def test_shortfall_is_fault_only_if_it_recurs(harness_factory):
    harness, error_types = harness_factory(), []
    for _ in range(3):
        harness.start(**RAMP).sim.inject("lost_start")
        with pytest.raises(BurstLostError, match="only 199 of 200") as raised:
            harness.guard.fire(0.28, 200)
        error_types.append(raised.type)
    assert error_types == [AmbiguousBurstError, AmbiguousBurstError, BurstLostError]
