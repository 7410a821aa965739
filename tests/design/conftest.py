"""Fixtures that run a planner against a simulated junction, and that load the reference data."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
from assertions import assert_matches_truth, is_near_truth

from jjswitch.design import Burst, Plan, Planner, Stop
from jjswitch.design.planning.ramps.planner import RampPlanner
from jjswitch.sim_instruments import Junction, JunctionSettings


@dataclass
class PlannerHarness:
    """Fires a planner's requests at a simulated junction, and records the bursts.

    The defaults are the bench and junction of the paper, with heights in mV. `clock` is the
    simulated time in seconds. Every burst has a dead time of `gap`, plus `change_time` if its
    height differs from the previous one.
    """

    junction: Junction
    seed: int
    clock: float = 0.0
    change_time: float = 0.44
    gap: float = 0.0
    bursts: list[Burst] = field(default_factory=list)

    def build_plan(self, information=400, *, stop=None, **changes):
        """Return the paper's plan, with `stop` or else an `information` target, and `changes`."""
        paper_plan = Plan(
            low=200,
            high=300,
            max_height=400,
            period=0.00386,
            resolution=0.1,
            unit="mV",
            live_estimate=False,
            stop=Stop(**(stop or {"information": information})),
        )
        return replace(paper_plan, **changes)

    def change_junction(self, **changes):
        self.junction = Junction(replace(self.junction.settings, **changes), (self.seed, 1))

    def fire_next_burst(self, planner):
        """Fire the planner's next request, and pass the result to it."""
        request, period = planner.ask(), planner.plan.period
        is_new_height = not self.bursts or self.bursts[-1].height != request.height
        dead_time = self.gap + self.change_time * is_new_height
        burst_arguments, start_time = (
            (request.height, request.pulses, period),
            self.clock + dead_time,
        )
        if rate := planner.plan.ramp_rate:
            shots = self.junction.fire_ramps(
                *burst_arguments, rate, start_time, planner.plan.ramp_start
            )
            switches = int(np.isfinite(shots).sum())
        else:
            shots, switches = None, self.junction.fire(*burst_arguments, 0, start_time)
        duration = dead_time + request.pulses * period
        self.clock += duration
        self.bursts.append(
            Burst(request.height, request.pulses, switches, duration, None, request.kind, 0, shots)
        )
        planner.tell(self.bursts[-1])

    def run_planner(self, planner, until=np.inf):
        """Run a planner, or a new one for a `Plan`, to its end or to `until` seconds. Return it."""
        if isinstance(planner, Plan):
            planner = RampPlanner(planner) if planner.ramp_rate else Planner(planner)
        while planner.ask() and self.clock < until:
            assert len(self.bursts) < 5000, "the run did not end within 5000 bursts"
            self.fire_next_burst(planner)
        return planner

    def is_near_truth(self, estimate, sigmas=4):
        return is_near_truth(estimate, *self._get_true_curve(), sigmas)

    def assert_matches_truth(self, estimate, sigmas=4):
        assert_matches_truth(estimate, *self._get_true_curve(), sigmas)

    def _get_true_curve(self):
        """Return the junction's midpoint, averaged over its wander so far, and its width."""
        midpoint, width = self.junction.truth(1e-6)
        return midpoint + self.junction.get_mean_offset(), width


@pytest.fixture(scope="session")
def planner_harness_factory():
    def build_harness(seed=0, midpoint=250.85, width=12.84, **settings):
        return PlannerHarness(Junction(JunctionSettings(midpoint, width, **settings), seed), seed)

    return build_harness


@pytest.fixture
def planner_harness(planner_harness_factory):
    return planner_harness_factory()


@pytest.fixture(scope="session")
def reference_directory():
    default_directory = Path(__file__).resolve().parents[3] / "shared" / "data"
    directory = Path(os.environ.get("JJSWITCH_REFERENCE_DATA", default_directory))
    if not (directory / "expected.json").is_file():
        pytest.skip("no reference data: set JJSWITCH_REFERENCE_DATA to their directory")
    return directory


@pytest.fixture(scope="session")
def reference_loader(reference_directory):
    def load_columns(name):
        return np.loadtxt(
            reference_directory / f"{name}.csv", delimiter=",", skiprows=1, unpack=True
        )

    return load_columns
