"""Computes the diode efficiency and the asymmetry from the midpoints of both polarities."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from jjswitch.design.model.coordinates import POLARITY
from jjswitch.design.planning.sweep.discontinuity import DISCONTINUITY_CODE

from .models import Asymmetry, Caution, Point

UNPAIRED_WARNING = Caution(
    "unpaired",
    "The curve jumped for only one of the two polarities, so they may describe different states of "
    "the sample. No diode efficiency or asymmetry is given for this pair.",
)
_JUMP_CODES = {"moved", DISCONTINUITY_CODE}


def compute_asymmetries(points: Iterable[Point]) -> list[Asymmetry]:
    """Return an Asymmetry for each pair of points whose coordinates differ only in polarity.

    A pair is skipped if either point has no midpoint, or if the curve jumped between them.
    """
    return [
        _build_asymmetry(positive, negative)
        for positive, negative in pair_points(points)
        if not (
            math.isnan(positive.midpoint + negative.midpoint)
            or is_split_by_jump(positive, negative)
        )
    ]


def pair_points(points: Iterable[Point]) -> Iterator[tuple[Point, Point]]:
    """Yield the (positive, negative) pairs of points whose other coordinates are equal."""
    # The points that have no partner yet, by their other coordinates and their sign.
    unpaired_points: defaultdict[object, deque[Point]] = defaultdict(deque)
    for point in points:
        if (sign := point.at.get(POLARITY)) is None:
            continue
        setpoint = frozenset(_get_other_coordinates(point).items())
        if partners := unpaired_points[setpoint, -sign]:
            yield (point, partners.pop()) if sign > 0 else (partners.pop(), point)
        else:
            unpaired_points[setpoint, sign].append(point)


def is_split_by_jump(positive: Point, negative: Point) -> bool:
    """Return whether only one of the points saw a jump. If both did, both follow it."""
    return _has_jumped(positive) != _has_jumped(negative)


def _has_jumped(point: Point) -> bool:
    return any(warning.code in _JUMP_CODES for warning in point.warnings)


def _get_other_coordinates(point: Point) -> dict[str, float]:
    return {name: value for name, value in point.at.items() if name != POLARITY}


def _build_asymmetry(positive: Point, negative: Point) -> Asymmetry:
    ratio = negative.midpoint / positive.midpoint
    positive_error, negative_error = (
        point.paired_midpoint_error or point.midpoint_error for point in (positive, negative)
    )
    ratio_error = math.hypot(negative_error, ratio * positive_error) / positive.midpoint
    return Asymmetry(
        at=_get_other_coordinates(positive),
        points=(positive.point, negative.point),
        diode_efficiency=(1 - ratio) / (1 + ratio),
        diode_efficiency_error=2 * ratio_error / (1 + ratio) ** 2,
        asymmetry=1 - ratio,
        asymmetry_error=ratio_error,
    )
