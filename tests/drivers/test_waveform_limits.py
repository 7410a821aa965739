"""Tests the profile's minimum gap, and the read-back of the waveform around each burst."""

import pytest

from jjswitch.drivers import BenchError, BenchFault, load_generator_profile
from jjswitch.records.pulse import Pulse


@pytest.mark.parametrize(
    "shape",
    [
        {"width": 2e-3},
        {"width": 1e-3, "hold_time": 1e-3, "hold_level": 0.5},
        {"width": 0.0, "ramp_rate": 208.0},  # A ramp to 0.4 V takes 2 ms, including its fall.
    ],
)
def test_min_gap_of_profile_holds_for_each_shape(harness_factory, tmp_path, shape):
    (tmp_path / "gap.toml").write_text('extends = "33500"\nlimits.min_gap = 1e-3')
    harness = harness_factory(profiles=("gap.toml", "53220A"), config_directory=tmp_path)
    harness.start(period=3.01e-3, **shape)
    with pytest.raises(BenchError, match=r"pulse\.period"):
        harness.configure(period=2.99e-3, **shape)


@pytest.mark.parametrize("generator", ["33220A", "33500"])
@pytest.mark.parametrize("moment", ["before", "during"])
@pytest.mark.parametrize("period", [3.86e-3, 0.04])
def test_replaced_waveform_drops_burst(harness_factory, tmp_path, generator, moment, period):
    harness = harness_factory(generator=generator).start(period=period, width=0.0, ramp_rate=200.0)
    harness.guard.fire(0.28, 200)
    profile = load_generator_profile(generator, tmp_path)
    other_waveform = profile.build_ramp_waveform(Pulse(period=period, ramp_rate=201.0), 0.28, 0.09)

    def replace_waveform(*_):
        for command in profile.hold.setup["function"].set:
            harness.send_external_command(
                "generator", command.format(channel=1, **other_waveform.placeholders)
            )

    if moment == "before":
        replace_waveform()
    else:
        harness.clock.hooks[0.001] = replace_waveform  # 0.001 s is the wait after the burst.
    with pytest.raises(BenchFault, match="wrong waveform average"):
        harness.guard.fire(0.28, 200)
    assert len(harness.sim.bursts) == (1 if moment == "before" else 2)


def test_waveform_with_same_average_and_other_length_drops_burst(harness_factory, tmp_path):
    harness = harness_factory().start(period=3.86e-3, width=0.0, ramp_rate=200.0)
    harness.guard.fire(0.28, 200)
    profile = load_generator_profile("33500", tmp_path)
    waveform = profile.build_ramp_waveform(Pulse(period=3.86e-3, ramp_rate=200.0), 0.28, 0.09)
    doubled_points = ",".join(
        f"{level},{level}" for level in waveform.placeholders["waveform"].split(",")
    )
    for command in profile.hold.setup["function"].set:
        harness.send_external_command(
            "generator", command.format(channel=1, waveform=doubled_points)
        )
    with pytest.raises(BenchFault, match="wrong waveform length"):
        harness.guard.fire(0.28, 200)
