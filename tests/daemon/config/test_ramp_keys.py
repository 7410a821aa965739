"""Validation of the config keys that describe ramps."""

import pytest
from harness import build_template_config

from jjswitch.daemon.config import apply_job
from jjswitch.records.errors import InputError


def test_ramp_rate_and_width_replace_each_other():
    ramp_config = build_template_config(
        "paper", "pulse.ramp_rate=300 uA/s", "pulse.ramp_start=50 %"
    )
    assert (ramp_config.pulse.width, ramp_config.pulse.ramp_rate) == (0, 300)
    flat_pulse = apply_job(ramp_config, {"pulse": {"width": "50 us"}}).pulse
    assert (flat_pulse.width, flat_pulse.ramp_rate, flat_pulse.ramp_start) == (50e-6, 0, 0)


def test_ramp_rate_can_be_swept():
    sweep_config = build_template_config(
        "ramps", "sweep.parameter=pulse.ramp_rate", 'sweep.values=[200, "2 mA/s"]'
    )
    assert [setpoint.pulse.ramp_rate for setpoint in sweep_config.list_setpoints()] == [200, 2000]


@pytest.mark.parametrize(
    ("settings", "expected_message"),
    [
        (["pulse.ramp_rate=100 V/s"], "does not fit into pulse.period"),
        (["generator.max_width=1 ms"], "does not fit into generator.max_width"),
        (["generator.max_width=2 ms"], "more for its fall"),
        (["sweep.parameter=pulse.ramp_rate", "sweep.values=[200, 20]"], "of 20 V/s"),
        (["pulse.hold_level=50 %", "pulse.hold_time=1 us"], "a ramp has no hold"),
        (["design.scan=21"], "design.scan is for pulses"),
        (["pulse.ramp_rate=200", "pulse.width=1 us"], "not both"),
        (["pulse.ramp_rate=none"], "pulse.width is required"),
    ],
)
def test_invalid_ramp_settings_are_refused(settings, expected_message):
    with pytest.raises(InputError, match=expected_message):
        build_template_config("ramps", *settings)
