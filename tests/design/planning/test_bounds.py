"""Bounds on the run time, the interval coverage and the false alarm rate of seeded runs.

Each bound has a margin of about four standard errors, so that other seeds pass too.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest
from assertions import get_warning_codes
from scipy import stats

from jjswitch.design.planning.sweep.series import Series

MAX_FALSE_ALARM_RATE = 0.01  # The fraction of fault-free curves that may get a warning.
SIGNIFICANCE = 2e-4  # The probability that correct code fails one bound.


class Case(NamedTuple):
    curve_count: int
    max_seconds: float
    """The upper bound on the mean time per curve."""
    plan: dict
    junction: dict | None = None
    warning: str | None = None
    """The code of the expected warning."""
    is_sweep: bool = False


MIDPOINT_PLAN = {"aim": "midpoint", "stop": {"midpoint_precision": 0.25}}
RAMP_PLAN = {"ramp_rate": 200}
CASES = {
    "short": Case(200, 7.75, {"information": 400}),
    "long": Case(3, 511, {"information": 47400}),
    "midpoint": Case(20, 22, {"aim": "midpoint", "stop": {"midpoint_precision": 0.1}}),
    "width": Case(15, 34, {"aim": "width", "stop": {"width_precision": 0.02}}),
    "scan": Case(8, 49, {"information": 1500, "scan": 15}),
    "miscounts": Case(8, 60, {"information": 2500}, {"missed_counts": 0.05}, "miscounts"),
    "wander": Case(5, 86, {"information": 6000}, {"wander": 2, "wander_time": 20}, "wander"),
    "sweep": Case(80, 5.45, {"information": 400}, is_sweep=True),
    "sweep of midpoints": Case(80, 3.85, MIDPOINT_PLAN, is_sweep=True),
    "short ramps": Case(40, 2.5, RAMP_PLAN),
    "long ramps": Case(2, 181, RAMP_PLAN | {"information": 47400}),
    "missed ramps": Case(
        6, 12, RAMP_PLAN | {"information": 2500}, {"missed_counts": 0.03}, "miscounts"
    ),
    "early stops": Case(
        6, 12, RAMP_PLAN | {"information": 2500}, {"false_counts": 0.01}, "miscounts"
    ),
    "wandering ramps": Case(
        4, 26, RAMP_PLAN | {"information": 6000}, {"wander": 2, "wander_time": 5}, "wander"
    ),
    "sweep of ramps": Case(40, 1.8, RAMP_PLAN, is_sweep=True),
}


def measure_curves(harness_factory, case):
    """Measure the curves of `case`, and yield the harness and the report of each."""
    series = Series()
    for seed in range(case.curve_count):
        series, coordinates = series if case.is_sweep else Series(), {"flux": seed}
        midpoint = 250.85 + 20 * math.sin(seed / 10) * case.is_sweep
        harness = harness_factory(seed, midpoint, **(case.junction or {}))
        planner = harness.run_planner(
            series.begin_point(harness.build_plan(**case.plan), coordinates)
        )
        assert planner.ending.completed
        series.end_point(planner, coordinates)
        yield harness, planner.report


def generate_z_scores(harness, estimate):
    """Yield (estimate - truth) / error for the midpoint, and for the width if it was measured."""
    midpoint, width = harness.junction.truth(0)
    # With wander, the midpoint's error describes the scatter between runs, and not this run's.
    if not estimate.wander:
        yield (
            estimate.midpoint - midpoint - harness.junction.get_mean_offset()
        ) / estimate.midpoint_error
    if not estimate.width_borrowed:
        yield (estimate.width - width) / estimate.width_error


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_time_coverage_and_false_alarms(planner_harness_factory, case):
    harnesses, reports = zip(*measure_curves(planner_harness_factory, case), strict=True)
    assert np.mean([harness.clock for harness in harnesses]) < case.max_seconds

    pairs = zip(harnesses, reports, strict=True)
    z_scores = np.array(
        [
            z_score
            for harness, report in pairs
            for z_score in generate_z_scores(harness, report.estimate)
        ]
    )
    assert (abs(z_scores) > 1.96).sum() <= stats.binom.isf(SIGNIFICANCE, len(z_scores), 0.05)
    # The sum of squares is the sharper test, and also fails errors that are too large.
    assert SIGNIFICANCE < stats.chi2.sf(z_scores @ z_scores, len(z_scores)) < 1 - SIGNIFICANCE

    codes = [set(get_warning_codes(report)) for report in reports]
    false_alarms = sum(bool(curve_codes - {case.warning}) for curve_codes in codes)
    assert false_alarms <= stats.binom.isf(SIGNIFICANCE, case.curve_count, MAX_FALSE_ALARM_RATE)
    if case.warning:
        assert sum(case.warning in curve_codes for curve_codes in codes) >= case.curve_count - 1
