"""The same ramps give the same analysis, however they are divided into bursts or stored."""

import tracemalloc

import numpy as np
import pytest

from jjswitch.design import Burst, Ramps, analyse_ramps, get_link
from jjswitch.design.fitting.ramps import binner
from jjswitch.design.planning.ramps.accumulator import RampAccumulator

MIDPOINT, WIDTH, RATE = 250.0, 12.0, 200.0


def draw_heights(rng, count):
    link = get_link("cloglog")
    return (
        MIDPOINT
        + (link.compute_quantiles(rng.uniform(size=count)) - link.median) * WIDTH / link.span
    )


def draw_faulty_heights(rng, count, top):
    """Return heights with a random choice of wander, early stops, a grid and missed switches."""
    heights = draw_heights(rng, count)
    heights += rng.choice([0, 3]) * np.sin(np.linspace(0, rng.uniform(3, 100), count))
    heights *= np.where(rng.uniform(size=count) < rng.choice([0, 0.02]), rng.uniform(size=count), 1)
    if step := rng.choice([0, 0.1, 3]):
        heights = step * (np.round(heights / step) + rng.choice([0, 0.05]) * rng.normal(size=count))
    is_unswitched = (heights > top) | (rng.uniform(size=count) < rng.choice([0, 0.03]))
    return np.where(is_unswitched, np.nan, abs(heights))


def build_burst(heights, top):
    return Burst(top, len(heights), int(np.isfinite(heights).sum()), kind="ramp", shots=heights)


def get_result_values(analysis):
    estimate, distribution = analysis.estimate, analysis.distribution
    return [
        *(estimate.midpoint, estimate.midpoint_error, estimate.width, estimate.width_error),
        *(estimate.wander, estimate.missed_counts, estimate.false_counts),
        *(distribution.mean, distribution.deviation),
    ]


@pytest.mark.parametrize("seed", range(40))
def test_bursts_and_a_list_of_the_same_ramps_give_the_same_analysis(seed):
    rng = np.random.default_rng(seed)
    count, top = int(10 ** rng.uniform(2, 5.3)), MIDPOINT + WIDTH * rng.uniform(0.2, 1.2)
    heights = draw_faulty_heights(rng, count, top)
    accumulator = RampAccumulator(RATE, 0.0)
    for part in np.split(heights, np.unique(rng.integers(50, count, 12))):
        accumulator.add_burst(build_burst(part, top))
        if rng.uniform() < 0.5:  # A live estimate builds the ramps between bursts.
            accumulator.build_ramps()
    expected = analyse_ramps(accumulator.build_ramps())

    switched = np.isfinite(heights)
    with_tops = Ramps.of_events(np.where(switched, heights, top), switched)
    for analysis in (analyse_ramps(heights), analyse_ramps(with_tops)):
        assert get_result_values(analysis) == pytest.approx(get_result_values(expected), rel=1e-7)
        assert analysis.warnings == expected.warnings


def test_work_and_memory_per_ramp_do_not_grow_with_the_run(monkeypatch):
    chunk_sizes, add_chunk = [], binner._BinCounts.add_chunk

    def count_chunk(self, chunk):
        chunk_sizes.append(len(chunk.heights))
        add_chunk(self, chunk)

    monkeypatch.setattr(binner._BinCounts, "add_chunk", count_chunk)
    burst = build_burst(draw_heights(np.random.default_rng(0), 50_000), 262.0)
    accumulator, peak_bytes = RampAccumulator(RATE, 0.0), []
    for _ in range(2):
        tracemalloc.start()
        for _ in range(24):
            accumulator.add_burst(burst)
            accumulator.build_ramps()
        peak_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert sum(chunk_sizes) < 3 * accumulator.ramp_count
    assert peak_bytes[1] < 1.2 * peak_bytes[0]


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("step", [0.3, 1, 4, 8])
def test_quantised_list_with_unswitched_ramps_gives_true_curve_without_warning(step, noise):
    rng = np.random.default_rng(1)
    grid_indices = np.round(draw_heights(rng, 20_000) / step)
    heights = step * (grid_indices + noise * rng.normal(size=len(grid_indices)))
    analysis = analyse_ramps(np.where(step * grid_indices > 256 + step, np.nan, heights))
    estimate = analysis.estimate
    assert analysis.warnings == ()
    assert estimate.midpoint == pytest.approx(MIDPOINT, abs=3 * estimate.midpoint_error)
    assert estimate.width == pytest.approx(WIDTH, abs=3 * estimate.width_error)


@pytest.mark.parametrize("arrange", [np.asarray, np.sort])
@pytest.mark.parametrize("step_height", [235, 243, 248])
def test_switches_on_an_initial_step_do_not_bias_the_curve(step_height, arrange):
    heights = np.maximum(draw_heights(np.random.default_rng(3), 10_000), step_height)
    analysis = analyse_ramps(arrange(heights))
    estimate = analysis.estimate
    assert analysis.warnings == ()
    assert estimate.midpoint == pytest.approx(MIDPOINT, abs=3 * estimate.midpoint_error)
    assert estimate.width == pytest.approx(WIDTH, abs=3 * estimate.width_error)


@pytest.mark.parametrize("distance", [0, 1.5, 3, 6, 12])
def test_unrounded_heights_of_two_steps_are_not_detected_as_grid(distance):
    rng = np.random.default_rng(2)
    heights = draw_heights(rng, 10_000) + distance * WIDTH * rng.integers(2, size=10_000)
    assert Ramps.of_events(heights).step == 0


@pytest.mark.parametrize("peak_count", [3, 4, 6])
@pytest.mark.parametrize("distance", [2.5, 6])
def test_equally_spaced_peaks_are_not_detected_as_grid(peak_count, distance):
    rng = np.random.default_rng(2)
    heights = draw_heights(rng, 2000) + distance * WIDTH * rng.integers(peak_count, size=2000)
    assert Ramps.of_events(heights).step == 0
