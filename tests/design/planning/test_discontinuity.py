"""`DiscontinuityDetector` finds jumps along a line, and passes steep curves and cusps."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from jjswitch.design import fit
from jjswitch.design.planning.sweep.discontinuity import DiscontinuityDetector

ESTIMATE = replace(fit([0, 1], [500, 500], [115, 465]), width=1.0, midpoint_error=0.02)


def find_jumps(coordinates, midpoints):
    """Return the numbers of the points with a warning. `midpoints` are in widths."""
    detector, verdicts = DiscontinuityDetector(), {}
    noise = np.random.default_rng(1).normal(0, 0.02, len(midpoints))
    for number, (at, midpoint) in enumerate(zip(coordinates, midpoints + noise, strict=True)):
        verdicts |= detector.add_point(number, at, replace(ESTIMATE, midpoint=midpoint))
    return [number for number, warning in verdicts.items() if warning]


LINEAR, LOGARITHMIC = np.linspace(0, 2, 21), np.geomspace(1e-3, 10, 21)
UNEVEN = np.array([0, 0.1, 0.2, 0.3, 1, 1.1, 1.2, 2])


@pytest.mark.parametrize(
    ("values", "midpoints"),
    [
        (LINEAR, 40 * LINEAR),
        (LINEAR, 20 * np.sin(np.pi * LINEAR) ** 2),
        (LINEAR, 30 * np.abs(np.cos(np.pi * LINEAR))),
        (LINEAR, 10 * np.tanh(6 * (LINEAR - 1))),
        (LOGARITHMIC, 3 * np.log(LOGARITHMIC)),
        (UNEVEN, 20 * UNEVEN),
    ],
    ids=["steep", "sine", "cusps", "smooth step", "logarithmic", "uneven"],
)
def test_continuous_line_has_no_jump(values, midpoints):
    assert find_jumps([{"x": value} for value in values], midpoints) == []


@pytest.mark.parametrize("jump_index", [1, 2, 10, 19, 20])
@pytest.mark.parametrize("jump", [-4.7, 2.5])
def test_jump_is_found_at_its_point(jump_index, jump):
    midpoints = 2 * np.sin(np.pi * LINEAR / 2) ** 2 + jump * (np.arange(21) >= jump_index)
    assert find_jumps([{"x": value} for value in LINEAR], midpoints) == [jump_index]


def test_jump_is_found_without_coordinates():
    assert find_jumps([{}] * 6, np.array([0, 0, 0, 0, 0, 3.0])) == [5]


@pytest.mark.parametrize("jump_number", [21, 24])
def test_map_has_jumps_within_and_between_rows_but_not_at_a_new_row(jump_number):
    coordinates = [{"y": y, "x": x} for y, x in product(range(6), range(7))]
    midpoints = np.array([at["x"] + 0.5 * at["y"] for at in coordinates])
    midpoints[jump_number:] += 5
    assert find_jumps(coordinates, midpoints)[0] == jump_number
    assert len(find_jumps(coordinates, midpoints)) <= 2
