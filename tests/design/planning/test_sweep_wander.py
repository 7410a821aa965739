"""Tests of the errors that a sweep's short points get from the scatter of successive points."""

from dataclasses import replace

import numpy as np
from assertions import get_warning_codes

from jjswitch.design.planning.sweep.series import Series

POINT_COUNT = 50


def measure_sweep(harness, change_junction=lambda number: None):
    """Return each point's first report and final report."""
    series, points = Series(), []
    for number in range(POINT_COUNT):
        change_junction(number)
        plan, coordinates = harness.build_plan(), {"gate": number}
        planner = harness.run_planner(series.begin_point(plan, coordinates))
        points.append([planner.report, planner.report])
        for revised_number, report in series.end_point(planner, coordinates).items():
            points[revised_number][1] = report
    return points


def compute_rms_pull(reports, width):
    estimates = [report.estimate for report in reports]
    return np.sqrt(np.mean([((item.width - width) / item.width_error) ** 2 for item in estimates]))


def test_widths_of_short_points_have_true_errors_under_wander(planner_harness_factory):
    points = measure_sweep(planner_harness_factory(1, wander=2.5))
    first_reports, final_reports = zip(*points, strict=True)
    assert compute_rms_pull(first_reports, 12.84) > 1.35
    assert 0.75 < compute_rms_pull(final_reports, 12.84) < 1.2
    assert "wander" in get_warning_codes(final_reports[1])


def test_rough_dependence_on_the_swept_value_is_not_wander(planner_harness_factory):
    harness, factors = planner_harness_factory(), np.random.default_rng(0).normal(1, 0.01, 50)

    def move_midpoint(number):
        harness.junction.settings = replace(
            harness.junction.settings, midpoint=250 * factors[number]
        )

    first_reports, final_reports = zip(*measure_sweep(harness, move_midpoint), strict=True)
    first_error, final_error = (
        np.mean([report.estimate.width_error for report in reports])
        for reports in (first_reports, final_reports)
    )
    assert not any("wander" in get_warning_codes(report) for report in final_reports)
    assert final_error < 1.25 * first_error
