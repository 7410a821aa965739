"""Tests each small correction in the fit of ramps against the bias or scatter that it corrects."""

import numpy as np
import pytest

from jjswitch.design import Ramps, analyse_ramps, get_link

MIDPOINT, WIDTH = 250.0, 12.0
CLOGLOG = get_link("cloglog")


def compute_heights(probabilities):
    return (
        MIDPOINT
        + (CLOGLOG.compute_quantiles(probabilities) - CLOGLOG.median) * WIDTH / CLOGLOG.span
    )


def draw_heights(seed, count):
    return compute_heights(np.random.default_rng(seed).uniform(size=count))


def test_width_is_unbiased_when_each_short_block_has_its_own_shift():
    widths = []
    for seed in range(60):
        shifts = np.repeat(8 * np.sin(np.arange(20) / 2), 16)
        widths.append(analyse_ramps(draw_heights(seed, 320) + shifts).estimate.width)
    assert np.mean(widths) == pytest.approx(WIDTH, rel=0.015)


def test_width_error_covers_the_blur_of_fast_strong_wander():
    shifts = np.repeat(np.random.default_rng(9).normal(0, 5, 625), 32)
    for seed in range(4):
        estimate = analyse_ramps(draw_heights(seed, 20_000) + shifts).estimate
        assert estimate.width == pytest.approx(WIDTH, abs=2 * estimate.width_error)


def test_deviation_of_a_coarse_histogram_excludes_the_variance_of_rounding():
    heights = compute_heights((np.arange(100_000) + 0.5) / 100_000)
    counts = np.histogram(heights, np.arange(190, 281, 5))[0]
    analysis = analyse_ramps(Ramps.of_histogram(np.arange(192.5, 280, 5), counts))
    assert analysis.distribution.deviation == pytest.approx(heights.std(), rel=0.003)


def test_midpoint_error_of_two_peaks_includes_the_wander():
    second_step = 2 * WIDTH * (np.random.default_rng(1).uniform(size=20_000) < 0.25)
    heights = draw_heights(0, 20_000) + second_step
    steady, drifting = (
        analyse_ramps(heights + np.linspace(-amplitude, amplitude, 20_000)) for amplitude in (0, 3)
    )
    drift_rms = 3 / np.sqrt(3)
    assert steady.estimate.midpoint_error < 0.05 * drift_rms
    assert drifting.estimate.midpoint_error > 0.3 * drift_rms
