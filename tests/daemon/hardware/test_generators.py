"""Tests users' waveform generators and the card's output, with every detector, through `Meter`."""

import numpy as np
import pytest
from harness import is_right
from sample_generators import SHAPES, Awg, GeneratorLab

import jjswitch as jj

pytest.importorskip("nidaqmx")

SHOT_CASES = [
    *(("awg", detector, shape) for detector in GeneratorLab.DETECTORS for shape in SHAPES),
    *(("card", "card", shape) for shape in SHAPES),
    ("card", "counter", "hold"),
    ("card", "python", "ramps"),
    ("card", "scope", "pulses"),
]
BIAS_RECORDERS = [("awg", "scope"), ("awg", "card"), ("awg", "voltage and bias"), ("card", "card")]


@pytest.fixture
def lab(harness, simulators):
    return GeneratorLab(harness, simulators)


def assert_output_is_safe(simulator):
    assert simulator.highest_pulse <= 0.4
    assert simulator.resting_level == 0
    assert not simulator.output_on


@pytest.mark.parametrize(
    ("generator", "detector", "shape", "sign"),
    # The sign alternates, so each detector and each shape meets both polarities.
    [(*case, (-1) ** index) for index, case in enumerate(SHOT_CASES)],
)
def test_curve_is_right(lab, generator, detector, shape, sign):
    settings = {"pulse.polarity": "positive" if sign > 0 else "negative"}
    with lab.open_meter(generator, detector, shape, settings) as meter:
        point = meter.measure()
    assert is_right(point.estimate)
    assert "traces" not in [warning.code for warning in point.warnings]
    assert {np.sign(burst.height) for burst in lab.simulator.bursts} == {sign}
    assert lab.simulator.highest_resting_level == 0
    assert_output_is_safe(lab.simulator)


@pytest.mark.parametrize("shape", ["pulses", "ramps"])
@pytest.mark.parametrize(("generator", "detector"), BIAS_RECORDERS)
def test_doubled_output_is_stopped_below_max_height(lab, generator, detector, shape):
    with (
        lab.open_meter(generator, detector, shape, gain=2.0) as meter,
        pytest.raises(jj.DaemonError, match=r"set to 0\.16 V, but the recorded bias .* 50 Ohm"),
    ):
        meter.measure()
    assert [burst.pulses for burst in lab.simulator.bursts] == [1]
    assert_output_is_safe(lab.simulator)


@pytest.mark.parametrize(
    ("generator", "detector", "gain"),
    [("awg", "scope", 1.12), ("awg", "voltage and bias", 0.8), ("card", "card", 1.12)],
)
def test_gain_that_changes_during_a_run_stops_it(lab, generator, detector, gain):
    with lab.open_meter(generator, detector, "pulses", {"stop.information": 20}) as meter:
        meter.measure()
        lab.simulator.awg.gain = gain
        with pytest.raises(jj.DaemonError, match="but the recorded bias is"):
            meter.measure()


@pytest.mark.parametrize(
    ("generator", "detector"), [("awg", "counter"), ("awg", "voltage"), ("card", "card")]
)
def test_faults_leave_the_curve_right_and_the_output_at_zero(lab, generator, detector):
    with lab.open_meter(generator, detector, "pulses") as meter:
        for kind, moment in [
            ("link_closed_before_trigger", "setting"),
            ("link_closed_before_trigger", "before_trigger"),
            ("link_reset_after_trigger", "after_trigger"),
            ("generator_power_cycle", "before_trigger"),
            ("generator_power_cycle", "after_trigger"),
        ]:
            lab.simulator.inject(kind, moment)
        point = meter.measure()
    assert lab.simulator.faults_struck.total() == 5
    assert is_right(point.estimate)
    assert_output_is_safe(lab.simulator)


def test_stairs_that_widen_the_curve_end_the_run(lab):
    class ShortAwg(Awg):
        max_samples = 400

    with (
        lab.open_meter(
            "awg", "counter", "ramps", {"simulator.width": 2e-3}, awg_class=ShortAwg
        ) as meter,
        pytest.raises(jj.DaemonError, match=r"stairs of 0\.0015 V, which widens"),
    ):
        meter.measure()


def test_inverted_output_is_named(lab):
    with (
        lab.open_meter("awg", "voltage and bias", "pulses", gain=-1.0) as meter,
        pytest.raises(jj.DaemonError, match="wrong sign"),
    ):
        meter.measure()


def test_set_height_avoids_uploads(lab):
    class ScalingAwg(Awg):
        def set_height(self, height, cycle_count):
            samples, sample_rate, _ = self.loads[-1]
            scaled_samples = samples * height / abs(samples).max()
            self.call_awg("load_waveform", scaled_samples, sample_rate, cycle_count)

    with lab.open_meter("awg", "counter", "pulses", awg_class=ScalingAwg) as meter:
        assert is_right(meter.measure().estimate)
    assert len(lab.simulator.bursts) > 3
    assert len(lab.awg.loads) == 1


def test_wrong_read_back_is_never_fired(lab):
    class MisreadingAwg(Awg):
        def read_height(self):
            return 2 * abs(self.loads[-1][0]).max()

    with (
        lab.open_meter("awg", "counter", "pulses", awg_class=MisreadingAwg) as meter,
        pytest.raises(jj.DaemonError, match="read_height returns"),
    ):
        meter.measure()
    assert not lab.simulator.bursts


@pytest.mark.parametrize(
    ("shape", "settings", "key"),
    [
        ("pulses", {"pulse.width": 1e-6}, "pulse.width"),
        ("hold", {"pulse.hold_time": 1e-6}, "pulse.hold_time"),
        ("ramps", {"pulse.ramp_rate": 2e4}, "pulse.ramp_rate"),
    ],
)
def test_unresolvable_shape_is_refused_by_name(lab, shape, settings, key):
    with pytest.raises(jj.InputError, match=f"max_samples = 16000, .*{key}"):
        lab.open_meter("awg", "counter", shape, settings)
    assert not lab.awg.loads


@pytest.mark.parametrize(
    ("recording", "message"),
    [(None, "returned None"), (np.zeros(7), r"shape \(7,\)"), ("volts", "no array of numbers")],
)
def test_invalid_recording_is_named(lab, recording, message):
    class InvalidAwg(Awg):
        def run_burst(self):
            return recording

    with (
        lab.open_meter("awg", "voltage", "pulses", awg_class=InvalidAwg) as meter,
        pytest.raises(jj.DaemonError, match=message),
    ):
        meter.measure()


@pytest.mark.parametrize(
    ("generator", "message"), [(Awg, "is a class"), (object(), "has no method load_waveform")]
)
def test_invalid_generator_is_refused(lab, generator, message):
    with pytest.raises(jj.InputError, match=message):
        jj.Meter(lab.build_tables("awg", "counter", "pulses"), generator=generator)


def test_simulator_never_calls_a_real_generator(lab):
    class RealAwg(Awg):
        simulated = False

    with lab.open_meter("awg", "counter", "pulses", awg_class=RealAwg) as meter:
        assert is_right(meter.measure().estimate)
    assert not lab.awg.loads


@pytest.mark.parametrize(
    ("detector", "is_verified"), [("counter", False), ("voltage", False), ("scope", True)]
)
def test_check_says_whether_it_verified_the_bias(lab, detector, is_verified, monkeypatch):
    monkeypatch.setattr("jjswitch.daemon.check.bench.forecast_run_time", lambda *_: None)
    monkeypatch.setattr("jjswitch.daemon.check.traces._draw_traces", lambda *_: None)
    with lab.open_meter("awg", detector, "pulses") as meter:
        report = meter.check(fire=True)
    assert report.ok
    assert "Not verified: the generator's settings" in str(report)
    assert ("Verified: the recorded bias is" in str(report)) == is_verified
    assert ("Not verified: the real height" in str(report)) != is_verified


def test_card_template_measures_and_clears_a_level_left_by_a_crash(harness, simulators):
    harness.use_template("card")
    simulators.prepare = lambda simulator: simulator.awg.set_level(0.1)
    result = harness.run_measurement("visa.backend=sim", "stop.width_precision=5 %")
    assert is_right(result.estimate, *simulators[0].junction.ramp_truth(50.0)[:2])
    assert_output_is_safe(simulators[0])


def test_card_refuses_a_pulse_that_its_clock_cannot_resolve(lab):
    with (
        lab.open_meter("card", "counter", "pulses", {"pulse.width": 1e-6}) as meter,
        pytest.raises((jj.DaemonError, jj.InputError), match=r"max_sample_rate = 2e\+06 Hz"),
    ):
        meter.measure()
    assert not lab.simulator.bursts
