"""A run finds heating by itself, and then measures at a longer period or corrects its values."""

import math

import pytest
from assertions import assert_matches_truth, get_warning_codes
from fake_bench import SETTINGS, FakeBench, raise_cable_error

import jjswitch as jj
from jjswitch.sim_instruments import Junction, JunctionSettings

PERIOD, COOLING_TIME = 3.86e-3, 5e-3
HEATING = 0.2 * 0.01284 * math.exp(PERIOD / COOLING_TIME)  # 0.2 widths at PERIOD.
HEATED = f"simulator.heating={HEATING}", f"simulator.cooling_time={COOLING_TIME}"
PRECISE = "stop.information=2500"


class HeatedBench(FakeBench):
    """Counts the switches of a heated junction, and rejects periods above `max_period`."""

    max_period = math.inf

    def __init__(self):
        super().__init__()
        settings = JunctionSettings(0.25085, 0.01284, heating=HEATING, cooling_time=COOLING_TIME)
        self.junction = Junction(settings, len(self.instances))

    def configure(self, period, width, max_height):
        if period > self.max_period:
            raise ValueError(f"period {period} is too long")
        self.period = period

    def fire(self, height, pulses):
        self._record_call("fire")
        return self.junction.fire(height, pulses, self.period, 0, 0)


@pytest.fixture
def heated_bench(harness, fake_bench_class, monkeypatch):
    monkeypatch.setattr("fake_bench.FakeBench", HeatedBench)
    harness.settings += SETTINGS
    return HeatedBench


def read_periods(harness):
    return [row.period or PERIOD for row in harness.open_reader().read_burst_rows(1)]


def assert_refit_equals_run(harness, result):
    (refit,) = jj.fit(1, data=harness.data_directory).points
    assert refit.midpoint == pytest.approx(result.midpoint, rel=1e-9)
    assert refit.width_error == pytest.approx(result.width_error, rel=1e-6)
    assert get_warning_codes(refit) == get_warning_codes(result)


def test_heated_pulses_are_measured_again_at_a_longer_period(harness):
    result = harness.run_measurement(PRECISE, *HEATED)
    assert_matches_truth(result.estimate, sigmas=3.5)
    assert result.pulse.period == pytest.approx(8 * PERIOD)
    assert (result.heating.period, result.heating.shift) == (PERIOD, 0)
    assert "heating" in get_warning_codes(result)
    reader = harness.open_reader()
    rows, fit_range = reader.read_burst_rows(1), reader.read_fit_range(1, 0)
    assert {row.period for row in rows if fit_range.includes_burst(row)} == {0.03088}
    assert min(read_periods(harness)) == PERIOD
    assert_refit_equals_run(harness, result)


def test_heated_ramps_are_measured_again_at_a_longer_period(harness):
    harness.use_template("ramps")
    result = harness.run_measurement(PRECISE, f"pulse.period={PERIOD}", *HEATED)
    cold_result = harness.run_measurement(PRECISE)
    error = math.hypot(result.midpoint_error, cold_result.midpoint_error)
    assert abs(result.midpoint - cold_result.midpoint) < 3.5 * error
    assert result.pulse.period == pytest.approx(8 * PERIOD)


def test_clean_run_compares_a_longer_period_and_keeps_its_own(harness):
    result = harness.run_measurement(PRECISE)
    assert result.heating is None
    assert result.pulse.period == PERIOD
    assert set(read_periods(harness)) == {PERIOD, 4 * PERIOD}


@pytest.mark.parametrize("setting", ["design.shape_check=false", "stop.information=400"])
def test_pure_design_and_short_run_use_only_the_configured_period(harness, setting):
    harness.run_measurement(PRECISE, setting, *HEATED)
    assert set(read_periods(harness)) == {PERIOD}


def test_values_are_corrected_if_the_budget_allows_no_longer_period(harness):
    result = harness.run_measurement("stop.max_time=60 s", *HEATED)
    assert result.instrument_time < 61
    assert result.pulse.period == PERIOD
    assert_matches_truth(result.estimate, sigmas=2.5)
    assert result.estimate.fitted_midpoint < 0.25085 - 6 * result.estimate.fitted_midpoint_error
    assert_refit_equals_run(harness, result)


def test_bench_that_rejects_the_longest_period_measures_at_a_shorter_one(harness, heated_bench):
    heated_bench.max_period = 5 * PERIOD
    try:
        result = harness.run_measurement(PRECISE)
    finally:
        heated_bench.max_period = math.inf
    assert result.outcome == "completed"
    assert result.pulse.period == 4 * PERIOD
    assert_matches_truth(result.estimate, sigmas=3.5)


def test_resumed_run_keeps_the_longer_period(harness, heated_bench):
    heated_bench.fault_hooks["fire"] = lambda bench: (
        bench.period == 8 * PERIOD and bench.calls.count("fire") > 80 and raise_cable_error(bench)
    )
    assert harness.run_measurement(PRECISE).outcome == "failed"
    burst_count = len(read_periods(harness))
    heated_bench.fault_hooks.clear()
    result = harness.run_measurement(resume=True, resumed_run=1)
    assert min(read_periods(harness)[burst_count:]) == 8 * PERIOD
    assert "heating" in get_warning_codes(result)
    assert_matches_truth(result.estimate, sigmas=3.5)
    assert_refit_equals_run(harness, result)


def test_meter_corrects_the_points_before_its_comparison(harness):
    settings = dict(setting.split("=") for setting in HEATED) | {"simulator.seed": 1}
    with jj.Meter(harness.config_path, set=settings | {"stop.information": 400}) as meter:
        while not meter.measure().heating:
            assert len(meter.result.points) < 60
        *earlier_points, last_point = meter.result.points
    assert last_point.pulse.period == pytest.approx(8 * PERIOD)
    assert len(earlier_points) > 5
    for point in earlier_points:
        assert point.heating.shift > 0.1
        assert_matches_truth(point.estimate)
