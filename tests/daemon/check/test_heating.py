"""Tests of `jjswitch check --heating`.

`python -m benchmarks heating` measures its detection and false alarm rates over many checks.
"""

import math

import pytest
from assertions import TRUE_WIDTH, get_warning_codes
from harness import build_template_config

from jjswitch import DaemonError
from jjswitch.daemon.check.heating import check_heating
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.simulation import build_junction_settings
from jjswitch.daemon.hardware.virtual import build_virtual_hardware
from jjswitch.design import get_link
from jjswitch.design.fitting.pulses.heating import Sample, compare_periods
from jjswitch.sim_instruments import Junction

PERIOD = 3.86e-3
NO_FORECAST = "stop.midpoint_precision=1 mV"


def build_heating_settings(shift_widths, cooling_time=1e-3, period=PERIOD):
    """Return simulator settings that shift the midpoint by `shift_widths` after `period`."""
    heating = shift_widths * TRUE_WIDTH * math.exp(period / cooling_time)
    return f"simulator.heating={heating}", f"simulator.cooling_time={cooling_time}"


def run_heating_check(*settings, seed=1, count_filter=lambda switches, period: switches):
    """Return the heating report, the warning codes, and each burst's (height, period, width).

    `count_filter` maps the true switch count and the period to the detected count.
    """
    config, bursts = build_template_config("paper", *settings), []

    class RecordingJunction(Junction):
        def fire(self, height, pulses, period, width, *args):
            bursts.append((height, period, width))
            return count_filter(super().fire(height, pulses, period, width, *args), period)

    junction = RecordingJunction(build_junction_settings(config), seed)
    hardware = build_virtual_hardware(config, junction, Costs.from_simulator(config))
    hardware.connect()
    report, warnings = check_heating(hardware, config)
    return report, [warning.code for warning in warnings], bursts


def test_heating_of_tenth_of_width_is_detected_within_one_minute(harness, run_cli, simulators):
    harness.settings += [NO_FORECAST, *build_heating_settings(0.1)]
    status, report, _ = run_cli(*harness.build_arguments("check", "--heating", "--json"))
    assert status == 0
    assert get_warning_codes(report) == ["heating"]
    measurement = report["heating"]["periods"][0]
    assert measurement["period"] == PERIOD
    assert abs(measurement["heating"] - 0.1) < 3 * measurement["heating_error"] < 0.1
    assert simulators[0].clock.now() < 60
    assert not simulators[0].output_on


def test_shorter_period_is_proposed_without_heating(harness, run_cli):
    harness.serve_over_tcp()  # Bursts take no real time on the TCP simulator.
    status, text, _ = run_cli(*harness.build_arguments("check", NO_FORECAST, "--heating"))
    assert status == 0
    assert "shortest period found safe is 482.5 µs" in text
    assert "Warning" not in text
    assert "Nothing was fired" not in text


def test_period_halving_stops_at_first_period_with_heating():
    report, warning_codes, bursts = run_heating_check(
        *build_heating_settings(0.5, 1e-4, period=PERIOD / 4), seed=2
    )
    assert not warning_codes
    assert report.shortest_safe_period == PERIOD / 2
    assert min(period for _, period, _ in bursts) == PERIOD / 4


def test_configured_period_with_heating_is_never_shortened():
    report, warning_codes, bursts = run_heating_check(*build_heating_settings(0.2))
    assert warning_codes == ["heating"]
    assert report.shortest_safe_period in (2 * PERIOD, 4 * PERIOD)
    assert min(period for _, period, _ in bursts) == PERIOD


def test_shorter_periods_respect_max_duty_cycle():
    _, _, bursts = run_heating_check("pulse.width=0.4 ms")
    assert min(period for _, period, _ in bursts) == PERIOD / 2


def test_pulse_with_hold_keeps_width_at_every_period():
    hold_settings = "pulse.width=20 us", "pulse.hold_level=0.5", "pulse.hold_time=0.1 ms"
    _, _, bursts = run_heating_check("generator.model=33220A", *hold_settings)
    pulse_widths = [width for _, _, width in bursts]
    assert len(set(pulse_widths)) > 1
    assert pulse_widths == pytest.approx([pulse_widths[0]] * len(pulse_widths), rel=0.01)


def test_period_too_long_for_bursts_reaches_same_precision(caplog):
    report, _, _ = run_heating_check("pulse.period=1.5 s")
    assert report.periods[-1].heating_error < 0.03
    assert "will take about 5 h" in caplog.text


def test_sweep_is_tested_at_shortest_period():
    periods = "sweep.parameter=pulse.period", 'sweep.values=["20 ms", "3.86 ms"]'
    assert run_heating_check(*periods, *build_heating_settings(0.2))[1] == ["heating"]


def test_missed_counts_at_short_period_give_heating_warning():
    report, warning_codes, _ = run_heating_check(
        count_filter=lambda switches, period: int(switches * (1 if period > 0.01 else 0.85))
    )
    assert warning_codes == ["heating"]
    assert report.periods[0].heating < 0


def test_fast_drift_gives_inconclusive_result():
    report, warning_codes, _ = run_heating_check("simulator.drift=1 mV/s")
    assert warning_codes == ["inconclusive"]
    assert report.shortest_safe_period is None


def test_missing_curve_raises_daemon_error():
    with pytest.raises(DaemonError, match="no curve was found"):
        run_heating_check("simulator.midpoint=1 V")


@pytest.mark.parametrize("shift", [0, 0.03])
def test_drift_does_not_bias_heating_estimate(shift):
    link, samples = get_link("cloglog"), []
    for time, period in enumerate([1, 1, 8, 8, 8, 8, 1, 1, 8, 8, 8, 8, 1, 1, 1, 1]):
        z = link.quantile(0.78) + 0.01 * time
        cold_probability, heated_probability = link.probability(
            [z, z + shift * link.span * (period == 1)]
        )
        switch_fraction = cold_probability / (1 - heated_probability + cold_probability)
        samples.append(Sample(period / 10**7, time + period / 20, 10**6, 10**6 * switch_fraction))
    assert compare_periods(samples, 8e-7, link)[1e-7].shift == pytest.approx(shift, abs=0.002)


@pytest.mark.parametrize("shift_widths", [0, 0.15])
def test_heating_is_measured_with_ramps(harness, run_cli, simulators, shift_widths):
    harness.use_template("ramps")
    harness.settings += [NO_FORECAST, *build_heating_settings(shift_widths)]
    status, report, _ = run_cli(*harness.build_arguments("check", "--heating", "--json"))
    assert status == 0
    assert ("heating" in get_warning_codes(report)) == bool(shift_widths)
    (measurement,) = (entry for entry in report["heating"]["periods"] if entry["period"] == PERIOD)
    assert abs(measurement["heating"] - shift_widths) < 3 * measurement["heating_error"] < 0.1
