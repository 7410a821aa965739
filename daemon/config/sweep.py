"""The [sweep] table, and the setpoints that the axes of a sweep generate."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.pulse import Pulse

from .axis import Axis
from .fields import Count
from .measurement import PulseTable
from .policy import MEASUREMENT

MAX_MAP_POINTS = 50_000


class Sweep(Axis):
    """The inner axis, which changes from one point to the next."""

    outer: Axis | None = None
    """A second, slower axis, with the same keys except `outer` and `max_dead_points`."""
    max_dead_points: Annotated[Count, MEASUREMENT] = Field(default=8, ge=1)
    """The run stops if more consecutive points than this never switch. A job may set it."""

    @model_validator(mode="after")
    def _validate_axes(self) -> Self:
        if not (outer := self.outer):
            return self
        if outer.parameter == self.parameter and self.parameter not in ("source", "time"):
            raise ValueError(f"sweep and sweep.outer both set {self.parameter}")
        if self.source_id and self.source_id == outer.source_id:
            raise ValueError("sweep and sweep.outer both set the same source")
        if outer.name and outer.name == self.label:
            raise ValueError(f"sweep and sweep.outer are both named {outer.name!r}")
        if (point_count := len(self.series) * len(outer.series)) > MAX_MAP_POINTS:
            raise ValueError(
                f"{point_count:,} points are more than the limit of {MAX_MAP_POINTS:,}"
            )
        return self

    @property
    def axes_by_key(self) -> dict[str, Axis]:
        """The axes by the key of their table, the outer axis first."""
        if not (outer := self.outer):
            return {"sweep": self}
        if outer.label == self.label:
            outer = outer.model_copy(update={"name": f"outer {outer.label}"})
        return {"sweep.outer": outer, "sweep": self}


class SweepSetpoint(NamedTuple):
    """The coordinates at which one point is to be measured, and its pulse."""

    at: dict[str, float]
    """The coordinates, by axis name."""
    value: float | None
    """The innermost coordinate."""
    pulse: Pulse
    indices: tuple[int, ...] = ()
    """The index of the point's value on each axis, the outer axis first."""


def generate_setpoints(
    axes: Sequence[Axis], pulse_table: PulseTable, at: Mapping[str, float]
) -> Iterator[SweepSetpoint]:
    """Yield the setpoints in measuring order. Raises ValidationError for an impossible pulse.

    `at` holds fixed coordinates, which are added to every setpoint.
    """
    pulse_cache: dict[tuple[object, ...], list[Pulse]] = {}
    for grid_index, indexed_values in enumerate(
        product(*(enumerate(axis.series) for axis in axes))
    ):
        values = [value for _, value in indexed_values]
        changes = {
            key: axis.to_pulse_value(value)
            for axis, value in zip(axes, values, strict=True)
            if (key := axis.pulse_key)
        }
        if (cache_key := tuple(changes.values())) not in pulse_cache:
            pulse_cache[cache_key] = PulseTable.model_validate(dict(pulse_table) | changes).pulses
        grid_coordinates = {
            **at,
            **{axis.label: value for axis, value in zip(axes, values, strict=True)},
        }
        # Each pair starts in the previous pair's last polarity, which halves the polarity changes.
        for pulse in pulse_cache[cache_key][:: -1 if grid_index % 2 else 1]:
            is_pair = len(pulse_cache[cache_key]) > 1
            point_coordinates = (
                grid_coordinates | {POLARITY: float(pulse.sign)} if is_pair else grid_coordinates
            )
            coordinate_values = values or list((at or point_coordinates).values())
            value = coordinate_values[-1] if coordinate_values else None
            yield SweepSetpoint(
                point_coordinates, value, pulse, tuple(index for index, _ in indexed_values)
            )
