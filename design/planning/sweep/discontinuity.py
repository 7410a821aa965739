"""Finds the points of a sweep whose midpoint jumped since the previous point.

A step is the change of the midpoint between two successive points on a line. It is a jump if it
lies far outside the range of the steps before and after it. The margin grows with the variation of
those steps, so that a steep or curved line and a cusp pass. The next two points can change the
verdict.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, TypeAlias

from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.model.estimate import Estimate
from jjswitch.design.model.warning_messages import Caution

DISCONTINUITY_CODE = "discontinuity"
# These affect the result. A jump exceeds both: in widths, and in standard errors of the step.
_MIN_JUMP_WIDTHS, _MIN_JUMP_SIGMAS = 0.75, 7.0
_NEIGHBOUR_COUNT = 2  # The steps on each side that judge a step.
# At the end of a line, the margin is this multiple of the change between the two known steps, or of
# the only known step. The steps of a parabola grow threefold from its vertex.
_END_CURVATURE_FACTOR, _SINGLE_STEP_FACTOR = 2.0, 3.0

# The polarity, the axis along which the line runs ("" for the order in time), and the other
# coordinates.
_LineKey: TypeAlias = tuple[float, str, frozenset[tuple[str, float]]]


class _Step(NamedTuple):
    number: int
    """The number of the point at which the step ends."""
    change: float
    distance: float
    """The change of the coordinate along the line."""
    threshold: float
    width: float
    is_judged: bool
    """False if the point was reached along another line."""


class _Line(NamedTuple):
    number: int
    coordinate: float
    estimate: Estimate
    """These three describe the line's latest point."""
    steps: list[_Step]


class DiscontinuityDetector:
    """Call `add_point` for each point that has a midpoint, in the order of measurement."""

    def __init__(self) -> None:
        self._lines: dict[_LineKey, _Line] = {}

    def add_point(
        self, number: int, coordinates: Mapping[str, float], estimate: Estimate
    ) -> dict[int, Caution | None]:
        """Return the warning, or None, of this point and of the earlier points judged again."""
        # Rounded, so that a line is recognised when its values were summed in another order.
        values = {name: float(f"{value:.10g}") for name, value in coordinates.items()}
        polarity = values.pop(POLARITY, 1.0)
        keys: list[_LineKey] = [
            (polarity, axis, frozenset(item for item in values.items() if item[0] != axis))
            for axis in values
        ]
        time_key: _LineKey = (polarity, "", frozenset())
        judged_key = max(
            (key for key in keys if key in self._lines),
            key=lambda key: self._lines[key].number,
            default=time_key,
        )
        for key in [*keys, time_key]:
            coordinate, steps = values.get(key[1], 0.0), []
            if line := self._lines.get(key):
                step = _build_step(line, number, coordinate, estimate, key == judged_key)
                steps = [*line.steps[-2 * _NEIGHBOUR_COUNT :], step]
            self._lines[key] = _Line(number, coordinate, estimate, steps)
        steps = self._lines[judged_key].steps
        return {
            steps[index].number: _judge_step(steps, index)
            for index in range(max(len(steps) - 1 - _NEIGHBOUR_COUNT, 0), len(steps))
            if steps[index].is_judged
        }


def _build_step(
    line: _Line, number: int, coordinate: float, estimate: Estimate, is_judged: bool
) -> _Step:
    width = (line.estimate.fitted_width + estimate.fitted_width) / 2
    error = math.hypot(line.estimate.midpoint_error, estimate.midpoint_error)
    threshold = max(_MIN_JUMP_WIDTHS * width, _MIN_JUMP_SIGMAS * error)
    change = estimate.midpoint - line.estimate.midpoint
    return _Step(number, change, coordinate - line.coordinate, threshold, width, is_judged)


def _judge_step(steps: Sequence[_Step], index: int) -> Caution | None:
    """The step must be a jump both per point and per unit of the coordinate.

    The first is right for a logarithmic axis, and the second for unevenly spaced values.
    """
    step = steps[index]
    sides = steps[:index][::-1][:_NEIGHBOUR_COUNT], steps[index + 1 :][:_NEIGHBOUR_COUNT]
    changes = [[other.change for other in side] for side in sides]
    scaled_changes = [
        [other.change * (step.distance / other.distance if other.distance else 1) for other in side]
        for side in sides
    ]
    excess = min(_compute_excess(step.change, other) for other in (changes, scaled_changes))
    if excess <= step.threshold:
        return None
    return Caution(
        DISCONTINUITY_CODE,
        f"The midpoint jumped by {step.change / step.width:+.2g} widths since the previous point, "
        "which the neighbouring points do not explain. A flux jump can do this.",
    )


def _compute_excess(change: float, sides: Sequence[Sequence[float]]) -> float:
    """Return by how much `change` exceeds what a continuous line with the steps `sides` allows.

    `sides` holds the steps before and after, each list with the nearest step first.
    """
    known_sides = [side for side in sides if side]
    if not known_sides:
        return 0.0
    nearest = [side[0] for side in known_sides]
    curvatures = [abs(side[0] - side[1]) for side in known_sides if len(side) > 1]
    if len(known_sides) == 2:
        margin = fmean(curvatures) if curvatures else min(map(abs, nearest))
        return max(change - max(nearest), min(nearest) - change) - margin
    # A cusp reverses the step's sign, so only magnitudes are compared.
    margin = (
        _END_CURVATURE_FACTOR * curvatures[0]
        if curvatures
        else _SINGLE_STEP_FACTOR * abs(nearest[0])
    )
    return abs(change) - abs(nearest[0]) - margin
