"""Both polarities alternate when a curve takes long, and a jump between them gives no asymmetry."""

from itertools import groupby

import pytest
from assertions import assert_matches_truth, assert_within_errors, get_warning_codes
from fake_bench import SETTINGS, FakeBench, raise_cable_error

import jjswitch as jj

BOTH = "pulse.polarity=both"


class BipolarBench(FakeBench):
    can_make = ("negative",)

    def configure(self, period, width, max_height, polarity):
        self._record_call("configure")


def count_turns(harness):
    rows = harness.open_reader().read_burst_rows(1)
    return len(list(groupby(row.point for row in rows)))


def test_drift_cancels_in_the_asymmetry(harness):
    # Measured one after the other, the midpoints would differ by 0.6 mV: an asymmetry of 0.24 %.
    result = harness.run_measurement(BOTH, "stop.information=2500", "simulator.drift=2e-5")
    (pair,) = result.asymmetries
    assert abs(pair.asymmetry) < 0.0015
    assert_within_errors(pair, 3, asymmetry=0)
    assert 5 <= count_turns(harness) <= 12
    assert sum(point.pulses for point in result.points) == result.pulses
    refit = jj.fit(1, data=harness.data_directory).to_dict()["asymmetries"][0]
    assert refit["asymmetry_error"] == pytest.approx(pair.asymmetry_error)


def test_short_curves_change_polarity_once_and_give_the_diode_efficiency(harness):
    result = harness.run_measurement(BOTH, "stop.information=400", "simulator.asymmetry=20 %")
    assert count_turns(harness) == 2
    assert_within_errors(result.asymmetries[0], 4, diode_efficiency=0.2 / 1.8, asymmetry=0.2)
    columns = list(jj.load(1, harness.data_directory).to_dataframe())
    assert columns.index("diode_efficiency_error") < columns.index("asymmetry")


def test_alternating_pair_is_resumed(harness, fake_bench_class, monkeypatch):
    monkeypatch.setattr("fake_bench.FakeBench", BipolarBench)
    harness.settings += [*SETTINGS, BOTH, "stop.information=2500"]
    fake_bench_class.fault_hooks["fire"] = lambda bench: (
        bench.calls.count("configure") > 3 and raise_cable_error(bench)
    )
    interrupted_points = harness.run_measurement().points
    assert [point.outcome for point in interrupted_points] == ["interrupted"] * 2
    fake_bench_class.fault_hooks.clear()
    result = harness.run_measurement(resume=True, resumed_run=1)
    assert sum(point.pulses for point in result.points) == result.pulses
    for point in result.points:
        assert point.paired_midpoint_error
        assert_matches_truth(point.estimate)


def test_jump_between_the_polarities_gives_no_asymmetry(harness, fake_bench_class, monkeypatch):
    def move_curve(bench):
        if bench.calls.count("configure") == 6:  # Within the fifth pair.
            bench.midpoint -= 0.02

    monkeypatch.setattr("fake_bench.FakeBench", BipolarBench)
    fake_bench_class.fault_hooks["configure"] = move_curve
    result = harness.run_measurement(*SETTINGS, BOTH, "stop.information=400", "sweep.points=8")
    assert (8, 9) not in [pair.points for pair in result.asymmetries]
    assert len(result.asymmetries) >= 6
    for pair in result.asymmetries:
        assert_within_errors(pair, 4.5, asymmetry=0)
    assert "discontinuity" in get_warning_codes(result.points[9])
    assert "unpaired" in get_warning_codes(result.points[8])
