"""Ramps on a user's bench that samples slowly, or that detects a switch only after a delay."""

import re

import numpy as np
import pytest

import jjswitch as jj
from jjswitch.cli import main
from jjswitch.design import get_link

MIDPOINT, WIDTH, RAMP_RATE = 0.2508, 0.012, 200.0  # In V, V and V/s.
CONFIG_TEXT = """
[daemon]
data = "data"
status = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
[generator]
max_height = 0.4
[pulse]
period = "3 ms"
ramp_rate = "200 V/s"
[search]
low = 0.2
high = 0.3
[stop]
information = 3000
"""


class SampledBench(jj.Bench):
    """Rounds each switch to a grid of samples, `sample_time` seconds apart, that ends at the top.

    It misses the switches in the ramp's last `blind_time` seconds. `noise` is the standard
    deviation of the reported heights, in sample intervals.
    """

    can_make = ("ramp",)
    resolution = 1e-4

    def __init__(self, sample_time, blind_time, noise=0.0):
        self.sample_time, self.blind_time, self.noise = sample_time, blind_time, noise
        self.rng = np.random.default_rng(1)

    def configure(self, period, width, max_height, ramp_rate, ramp_start):
        self.ramp_rate = ramp_rate

    def prepare(self, height, pulses):
        return height

    def fire_ramps(self, height, pulses):
        link, height_step = get_link("cloglog"), self.ramp_rate * self.sample_time
        z = link.compute_quantiles(self.rng.uniform(size=pulses)) - link.median
        # z is the position on the link's curve, relative to the median.
        samples_left = np.round((height - MIDPOINT - z * WIDTH / link.span) / height_step)
        heights = height - height_step * (samples_left + self.noise * self.rng.normal(size=pulses))
        return np.where(samples_left * self.sample_time > self.blind_time, heights, np.nan)

    def off(self):
        pass


@pytest.fixture
def config_path(tmp_path):
    path = tmp_path / "ramps.toml"
    path.write_text(CONFIG_TEXT, "utf-8")
    return path


def measure_point(config_path, bench, settings=None):
    with jj.Meter(config_path, bench=bench, set=settings or {}) as meter:
        return meter.measure()


def assert_accurate_without_warnings(point):
    assert point.outcome == "completed"
    assert [warning.code for warning in point.warnings] == []
    assert point.midpoint == pytest.approx(MIDPOINT, abs=3 * point.midpoint_error)
    assert point.width == pytest.approx(WIDTH, abs=3 * point.width_error)
    assert point.midpoint_error < 0.012 * WIDTH


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize(
    ("samples_per_width", "blind_widths"), [(12, 0), (12, 0.5), (100, 1), (4, 0), (2, 1.5)]
)
def test_estimate_is_accurate_with_coarse_sampling_and_blind_time(
    config_path, samples_per_width, blind_widths, noise
):
    width_time = WIDTH / RAMP_RATE
    bench = SampledBench(width_time / samples_per_width, width_time * blind_widths, noise)
    assert_accurate_without_warnings(measure_point(config_path, bench))


@pytest.mark.parametrize(
    ("sample_time", "blind_time", "max_height"),
    [(6e-5, 0, 0.4), (3e-4, 0, 0.4), (1e-6, 2.6e-4, 0.3)],
)
def test_unresolved_curve_fails_and_suggests_working_ramp_rate(
    config_path, sample_time, blind_time, max_height
):
    settings = {"generator.max_height": max_height}
    failed_point = measure_point(config_path, SampledBench(sample_time, blind_time), settings)
    assert failed_point.outcome == "failed"
    advice = re.search(
        r"ramp_rate to (.+/s), with pulse.period at least (\S+ s)", failed_point.reason
    )
    settings |= {"pulse.ramp_rate": advice[1], "pulse.period": advice[2]}
    assert_accurate_without_warnings(
        measure_point(config_path, SampledBench(sample_time, blind_time), settings)
    )


def test_run_refit_and_exported_shots_give_the_same_numbers(config_path, tmp_path):
    point = measure_point(config_path, SampledBench(WIDTH / RAMP_RATE / 4, WIDTH / RAMP_RATE / 2))
    data_directory, shots_path = str(tmp_path / "data"), str(tmp_path / "shots.csv")
    assert (
        main(["export", "last", "--format=shots", "-o", shots_path, "--data", data_directory]) == 0
    )
    for results in (jj.fit("last", data=data_directory), jj.fit(shots_path)):
        (refit,) = results.points
        for name in ("midpoint", "midpoint_error", "width", "width_error"):
            assert getattr(refit.estimate, name) == pytest.approx(getattr(point, name), rel=1e-7)
