"""Readings of what was set: a staircase's steps, a thermometer, an instrument's "no reading"."""

import numpy as np
import pytest
from synthetic_ramps import draw_switching_heights, fit_midpoints, format_csv

from jjswitch.records.errors import InputError

NOISE = np.random.default_rng(1).normal(size=3000)


@pytest.mark.parametrize(
    ("count", "step", "noise", "scale"),
    [(1000, 5.5, 0.05, 1), (100, 3, 0.1, -1e-9), (3000, 0.7, 0.05, 1e-3), (500, 10, 1, 1)],
)
def test_staircase_gives_the_curve_of_its_set_points(read_text_table, count, step, noise, scale):
    steps = np.round(draw_switching_heights(count) / step) * step + 0.3
    table = read_text_table(format_csv("Isw", (steps + noise * NOISE[:count]) * scale), ramp=True)
    assert table.curves[0].ramps.step == pytest.approx(step * abs(scale), rel=0.02)
    exact = read_text_table(format_csv("Isw", steps * scale), ramp=True)
    assert fit_midpoints(table) == pytest.approx(fit_midpoints(exact), rel=5e-4)
    assert "staircase" in " ".join(table.notes)
    assert "staircase" not in " ".join(exact.notes)


def test_step_overrides_the_search(read_text_table):
    text = format_csv("Isw", np.round(draw_switching_heights(12) / 4) * 4 + 0.05 * NOISE[:12])
    assert read_text_table(text, ramp=True, step=4).curves[0].ramps.step == pytest.approx(4)
    text = format_csv("Isw", np.round(draw_switching_heights() / 4) * 4 + 0.05 * NOISE[:400])
    assert read_text_table(text, ramp=True, step=0).curves[0].ramps.step < 0.01


@pytest.mark.parametrize("peaks", [[0], [0, 40], [0, 40, 80], [0, 30, 60, 90]])
def test_multimodal_distribution_is_not_a_staircase(read_text_table, peaks):
    heights = draw_switching_heights(2000) + np.resize(peaks, 2000)
    assert read_text_table(format_csv("Isw", heights), ramp=True).curves[
        0
    ].heights == pytest.approx(heights)


@pytest.mark.parametrize(
    ("title", "levels", "noise", "is_mixed"),
    [
        ("T (K)", [0.2, 0.3, 0.4], 0.003, False),
        ("MXC (mK)", [20, 25, 50, 100, 900, 1000], 0.01, False),
        ("temperature", [4.4, 4.3, 4.2], 0.0001, False),
        ("B (mT)", [-1, 0, 1], 0.01, True),
    ],
)
def test_noisy_readings_label_a_curve_for_each_level(
    read_text_table, title, levels, noise, is_mixed
):
    numbers = np.arange(len(levels))
    numbers = np.tile(numbers, 150) if is_mixed else np.repeat(numbers, 150)
    true = np.array(levels)[numbers]
    readings = true + noise * np.where(true, true, 1) * NOISE[: len(true)]
    text = format_csv(f"Isw,{title}", draw_switching_heights(len(true)) - 15 * numbers, readings)
    for options in ({}, {"by": ["2"]}):
        table = read_text_table(text, ramp=True, **options)
        assert [curve.at[title] for curve in table.curves] == pytest.approx(
            levels, rel=noise, abs=0.005
        )
        assert fit_midpoints(table) == pytest.approx(250 - 15 * np.arange(len(levels)), abs=1.2)


def test_settings_that_lie_close_together_stay_apart(read_text_table):
    settings = np.tile([1, 1.01, 2, 2.01], 100)
    assert (
        len(
            read_text_table(
                format_csv("flux,Isw", settings, draw_switching_heights()), ramp=True
            ).curves
        )
        == 4
    )


def test_ramps_that_follow_a_thermometer_without_levels_are_rejected(read_text_table):
    kelvin = np.linspace(0.2, 0.4, 400) + 0.001 * NOISE[:400]
    with pytest.raises(InputError, match=r"follow the values of 'T \(K\)'"):
        read_text_table(
            format_csv("T (K),Isw", kelvin, draw_switching_heights() - 200 * kelvin), ramp=True
        )
    assert (
        len(
            read_text_table(
                format_csv("T (K),Isw", kelvin, draw_switching_heights()), ramp=True
            ).curves
        )
        == 1
    )


@pytest.mark.parametrize("mark", ["+9.91E+37", "-9.9e37", "9.909999530309287e+37", "99" + "0" * 36])
def test_overload_value_is_read_as_nan(read_text_table, mark):
    lines = format_csv("Isw", draw_switching_heights()).splitlines()
    marked, nan = (
        read_text_table("\n".join([*lines[:9], cell_text, *lines[9:]]), ramp=True)
        for cell_text in (mark, "nan")
    )
    assert fit_midpoints(marked) == fit_midpoints(nan)
    assert "Took 1 row (line 10) for ramps that never switched." in marked.notes
    with pytest.raises(InputError, match="line 3"):
        read_text_table(f"I,n,k\n1,9,0\n{mark},9,4\n3,9,9\n")


def test_bimodal_distribution_is_not_a_staircase(read_text_table):
    for seed in range(6):
        heights = draw_switching_heights(2000, seed=seed) + np.resize([0, 20], 2000)
        assert read_text_table(format_csv("Isw", heights), ramp=True).curves[
            0
        ].heights == pytest.approx(heights)
