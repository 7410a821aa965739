"""Tests of the data that a sweep's points share, and of revisions of earlier points' reports."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from assertions import get_warning_codes
from pytest import approx

from jjswitch.design.planning.sweep.series import Series

MIDPOINT_PLAN = {"stop": {"midpoint_precision": 0.25}, "aim": "midpoint"}


@dataclass
class Sweep:
    """Runs a sweep with one harness per point. `settings(number)` gives the point's junction."""

    harness_factory: object
    settings: object = lambda number: {}
    series: Series = field(default_factory=Series)
    harnesses: list = field(default_factory=list)
    reports: list = field(default_factory=list)
    revision_count: int = 0

    def measure_points(self, point_count, polarity=lambda number: 1, **plan):
        for number in range(len(self.harnesses), len(self.harnesses) + point_count):
            harness = self.harness_factory(number, **self.settings(number))
            coordinates = {"flux": number, "polarity": polarity(number)}
            planner = harness.run_planner(
                self.series.begin_point(harness.build_plan(**plan), coordinates)
            )
            self.harnesses.append(harness)
            self.reports.append(planner.report)
            for revised_number, report in self.series.end_point(planner, coordinates).items():
                self.reports[revised_number] = report
                self.revision_count += 1
        return self

    def find_warned_points(self, code):
        """Return the set of the numbers of the points that have the warning `code`."""
        reports = enumerate(self.reports)
        return {number for number, report in reports if code in get_warning_codes(report)}

    def assert_points_match_truth(self, points=slice(None)):
        for harness, report in zip(self.harnesses[points], self.reports[points], strict=True):
            harness.assert_matches_truth(report.estimate)

    def assert_no_warnings(self):
        for report in self.reports:
            assert report.warnings == ()

    def count_probing_points(self):
        return sum(
            any(burst.kind == "shape" for burst in harness.bursts) for harness in self.harnesses
        )


def test_fault_free_sweep_shares_probes_and_revises_no_report(planner_harness_factory):
    sweep = Sweep(planner_harness_factory).measure_points(30)
    assert 4 <= sweep.count_probing_points() <= 9
    assert sweep.revision_count == 0
    sweep.assert_no_warnings()


def test_miscount_rate_detected_late_revises_earlier_points(planner_harness_factory):
    # The first point's short probe has no missed count, as one in three would at this rate.
    sweep = Sweep(
        planner_harness_factory, lambda number: {"missed_counts": 0.02 * (number > 0)}
    ).measure_points(1)
    original_width = sweep.reports[0].estimate.width
    assert not sweep.find_warned_points("miscounts")
    sweep.measure_points(27)
    assert sweep.find_warned_points("miscounts") == set(range(28))
    assert sweep.reports[0].estimate.width < original_width
    assert sweep.revision_count < 2 * 28


def test_every_point_uses_pooled_miscount_rate(planner_harness_factory):
    sweep = Sweep(planner_harness_factory, lambda number: {"missed_counts": 0.1}).measure_points(12)
    assert [report.estimate.missed_counts for report in sweep.reports] == approx(
        [0.1] * 12, abs=0.04
    )
    sweep.assert_points_match_truth()


def test_miscounts_starting_mid_sweep_do_not_affect_probed_earlier_points(planner_harness_factory):
    sweep = Sweep(planner_harness_factory, lambda number: {"missed_counts": 0.15 * (number >= 22)})
    warned_points = sweep.measure_points(28).find_warned_points("miscounts")
    assert warned_points >= set(range(22, 28))
    assert min(warned_points) >= 9
    sweep.assert_points_match_truth(slice(22))
    sweep.assert_points_match_truth(slice(-3, None))


def test_miscount_rates_are_separate_per_polarity(planner_harness_factory):
    sweep = Sweep(planner_harness_factory, lambda number: {"missed_counts": 0.15 * (number % 2)})
    sweep.measure_points(6, lambda number: (-1) ** number)
    assert sweep.find_warned_points("miscounts") == {1, 3, 5}


def test_shape_warning_reaches_all_affected_points(planner_harness_factory):
    sweep = Sweep(planner_harness_factory, lambda number: {"second_step": 19.26 * (number < 16)})
    sweep.measure_points(40)
    warned_points = sweep.find_warned_points("shape") | sweep.find_warned_points("bimodal")
    assert warned_points >= set(range(16))
    assert max(warned_points) < 35


def test_midpoint_aim_reuses_width_at_most_points(planner_harness_factory):
    sweep = Sweep(planner_harness_factory).measure_points(20, **MIDPOINT_PLAN)
    is_reused = [report.estimate.width_borrowed for report in sweep.reports]
    assert not is_reused[0]
    assert 13 <= sum(is_reused) <= 17
    sweep.assert_points_match_truth()
    sweep.assert_no_warnings()
    for harness, report in zip(sweep.harnesses, sweep.reports, strict=True):
        assert report.estimate.midpoint_error <= 0.25
        if report.estimate.width_borrowed:
            assert report.estimate.width_error > 0.06 * report.estimate.width
            assert len({burst.height for burst in harness.bursts}) <= 2


def test_width_target_disables_width_reuse(planner_harness_factory):
    sweep = Sweep(planner_harness_factory).measure_points(
        3, stop={"width_precision": 0.12}, aim="midpoint"
    )
    assert [report.estimate.width_borrowed for report in sweep.reports] == [False] * 3


def test_width_change_enlarges_errors_of_points_that_reused_it(planner_harness_factory):
    sweep = Sweep(
        planner_harness_factory, lambda number: {"width": 12.84 * (1 + 2 * (number >= 5))}
    )
    sweep.measure_points(12, **MIDPOINT_PLAN)
    estimates = [report.estimate for report in sweep.reports[6:] if report.estimate.width_borrowed]
    assert sweep.revision_count > 0
    assert estimates[0].midpoint_error > 0.3
    assert estimates[-1].width == approx(38.5, rel=0.25)


@pytest.mark.parametrize("jump", [64, -64, 9])
def test_mispredicted_point_measures_width(planner_harness_factory, jump):
    sweep = Sweep(
        planner_harness_factory, lambda number: {"midpoint": 250.85 + jump * (number >= 1)}
    )
    sweep.measure_points(2, **MIDPOINT_PLAN).assert_points_match_truth()
    assert not sweep.reports[1].estimate.width_borrowed


@pytest.mark.parametrize("plan", [{}, MIDPOINT_PLAN], ids=["curve", "midpoint"])
def test_restored_series_matches_uninterrupted_series(planner_harness_factory, plan):
    sweep = Sweep(planner_harness_factory, lambda number: {"missed_counts": 0.05}).measure_points(
        6, **plan
    )
    restored_series = Series()
    for number, (harness, report) in enumerate(zip(sweep.harnesses, sweep.reports, strict=True)):
        coordinates = {"flux": number, "polarity": 1}
        restored_series.restore_point(
            harness.build_plan(**plan), coordinates, harness.bursts, report
        )
    expected, actual = (
        series.begin_point(harness.build_plan(**plan), {"flux": 6, "polarity": 1}).shared
        for series in (sweep.series, restored_series)
    )
    assert actual.rates == approx(expected.rates, rel=0.2)
    assert actual.rates.missed > 0
    assert actual.is_plateau_probe_due == expected.is_plateau_probe_due
    assert actual.shape_probabilities == expected.shape_probabilities
    assert np.allclose(actual.width or 0, expected.width or 0, rtol=0.1)
