"""The config tables that say what to measure. A job may set them.

The docstrings of the fields are the manual's reference for the keys.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from jjswitch.records.pulse import Pulse

from .fields import (
    Count,
    Height,
    Name,
    Number,
    Seconds,
    Table,
    build_unit_parser,
    parse_generator_quantity,
)
from .policy import MEASUREMENT

TARGET_KEYS = ("information", "width_precision", "midpoint_precision")


class PulseTable(Table, Pulse):
    polarity: Literal["positive", "negative", "both"] = "positive"  # type: ignore[assignment]
    """The sign of the shots. Heights are magnitudes in either."""

    @field_validator("*", mode="before")
    @classmethod
    def _parse_quantities(cls, value: object, info: ValidationInfo) -> object:
        unit = Pulse.get_unit(str(info.field_name))
        return parse_generator_quantity(value, unit, info) if unit else value

    @model_validator(mode="after")
    def _validate_timing(self) -> Self:
        if self.ramp_start and not self.is_ramp:
            raise ValueError("pulse.ramp_start requires pulse.ramp_rate, which is not set")
        if self.width >= self.period:
            raise ValueError(
                f"pulse.width ({self.width:g} s) must be shorter than "
                f"pulse.period ({self.period:g} s)"
            )
        if self.total_duration >= self.period:
            raise ValueError(
                f"pulse.width and pulse.hold_time ({self.total_duration:g} s together) must "
                f"be shorter "
                f"than pulse.period ({self.period:g} s)"
            )
        return self

    @property
    def pulses(self) -> list[Pulse]:
        """The pulse, or with the polarity "both" the positive and the negative pulse."""
        single_polarities = ("positive", "negative")
        polarities = (
            single_polarities if self.polarity not in single_polarities else (self.polarity,)
        )
        return [
            Pulse.model_validate(dict(self) | {"polarity": polarity}) for polarity in polarities
        ]


class Search(Table):
    low: Height = Field(ge=0)
    """The lower end of the range of heights that is searched first."""
    high: Height
    """The upper end. The search follows the curve beyond it, up to `generator.max_height`."""

    @model_validator(mode="after")
    def _validate_range(self) -> Self:
        if self.low >= self.high:
            raise ValueError(
                f"search.low ({self.low:g} V) must be below search.high ({self.high:g} V)"
            )
        return self


class DesignTable(Table):
    link: Literal["cloglog", "logit", "probit"] = "cloglog"
    """The shape of the curve that is fitted."""
    stage_size: Literal["cost-efficient", "geometric"] = "cost-efficient"
    """The rule for the size of a stage: that of the paper's Table 2, or its older "geometric"."""
    stage_cost: Annotated[Seconds, Field(le=3600)] | None = None
    """The time that two changes of height take. Measured, if not given."""
    interleave: bool = True
    """Alternate between a stage's two heights, and follow a moving midpoint."""
    shape_check: bool = True
    """Spend some shots on testing floor, ceiling, shape and heating. Off without `interleave`."""
    aim: Literal["curve", "midpoint", "width"] = "curve"
    """The quantity whose precision the choice of heights optimises."""
    scan: Annotated[Count, Field(ge=5, le=201)] | None = None
    """The number of heights (5 to 201) to measure, to see the real shape. It overrides `aim`."""
    peak_count: Annotated[Count, Field(ge=1, le=2)] | None = None
    """1 or 2, to skip the test for two peaks."""


class StopTable(Table):
    """A curve ends when every target is met, or any budget is spent. Give at least one key."""

    information: Annotated[Number, Field(ge=1, le=1e10)] | None = None
    """Target for `a * sqrt(det J)`. 400 gives the width to about 5 %, and 47,400 to 0.45 %."""
    width_precision: Annotated[float, build_unit_parser("%"), Field(ge=1e-5, le=0.5)] | None = None
    """Target for the width's standard error, as a fraction of the width. Above 10 %, the percent
    sign is required."""
    midpoint_precision: Annotated[Height, Field(ge=1e-12)] | None = None
    """Target for the midpoint's standard error."""
    max_time: Annotated[Seconds, Field(gt=0, le=1e8)] | None = None
    """Budget of instrument time. Recovery counts; pauses, moving sources and settling do not."""
    max_pulses: Annotated[Count, Field(gt=0, le=10**12)] | None = None
    """Budget of shots. Those of dropped, repeated and cancelled bursts count too."""

    @model_validator(mode="after")
    def _validate_not_empty(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError(f"give at least one of {', '.join(type(self).model_fields)}")
        return self


class JobTables(Table):
    name: Annotated[str, MEASUREMENT] = Field(default="", max_length=200)
    """A name that is stored with the run. Up to 200 characters."""
    notes: Annotated[str, MEASUREMENT] = Field(default="", max_length=10_000)
    """Text that is stored with the run. Up to 10,000 characters."""
    at: Annotated[dict[Name, Number], Field(max_length=16), MEASUREMENT] = Field(
        default_factory=dict
    )
    """Up to 16 coordinates, as in `at = { gate = 0.4 }`. They are stored, and set nothing."""
    pulse: Annotated[PulseTable, MEASUREMENT]
    search: Annotated[Search, MEASUREMENT]
    design: Annotated[DesignTable, MEASUREMENT] = DesignTable()
    stop: Annotated[StopTable, MEASUREMENT]
