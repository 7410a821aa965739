"""Expands the keys of a sweep axis, from a config or a stored run, into its values."""

from collections.abc import Sequence

VALUE_KEYS = ("values", "start", "stop", "points")


def expand_axis_values(
    values: Sequence[float] | None, start: float | None, stop: float | None, points: int | None
) -> tuple[float, ...]:
    """Return `values`, or `points` evenly spaced values from `start` to `stop`."""
    if points is None:
        return tuple(values or ())
    if start is None or stop is None:
        return tuple(map(float, range(points)))
    step = (stop - start) / max(points - 1, 1)
    # Round to 12 digits of the step, so that a value of 0 is exact and not 1e-17.
    decimal_count = 12 - int(f"{step or start:e}".partition("e")[2])
    inner_values = (round(start + step * index, decimal_count) for index in range(1, points - 1))
    return (start, *inner_values, stop)[:points]
