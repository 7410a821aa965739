"""Ramps that start with a step, behind a filter in the bias line."""

import numpy as np
import pytest
from assertions import assert_within_errors

from jjswitch.design import Burst, Plan, Stop
from jjswitch.design.planning.ramps.planner import RampPlanner
from jjswitch.sim_instruments import Junction, JunctionSettings

MIDPOINT, WIDTH, RAMP_RATE, FILTER_TIME = 0.25, 0.012, 200.0, 50e-6


def run_filtered_ramps(ramp_start):
    junction = Junction(JunctionSettings(MIDPOINT, WIDTH, filter_time=FILTER_TIME), 1)
    limits = {"low": 0.2, "high": 0.3, "max_height": 0.4, "stop": Stop(information=2500)}
    plan = Plan(period=0.004, ramp_rate=RAMP_RATE, ramp_start=ramp_start, **limits)
    planner = RampPlanner(plan)
    while request := planner.ask():
        top, count = request.height, request.pulses
        heights = junction.fire_ramps(top, count, plan.period, RAMP_RATE, 0.0, ramp_start)
        shots, switch_count = heights - RAMP_RATE * FILTER_TIME, int(np.isfinite(heights).sum())
        planner.tell(Burst(top, count, switch_count, shots=shots, delay=FILTER_TIME))
    return planner


@pytest.mark.parametrize("ramp_start", [0.0, 0.55])
def test_settled_step_gives_the_true_curve(ramp_start):
    estimate = run_filtered_ramps(ramp_start).estimate
    assert_within_errors(estimate, sigmas=3, midpoint=MIDPOINT, width=WIDTH)


def test_run_fails_if_the_ramps_switch_on_the_unsettled_step():
    planner = run_filtered_ramps(0.85)
    assert planner.estimate is None
    assert "Lower pulse.ramp_start to" in planner.ending.reason
