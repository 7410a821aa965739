"""The shape and timing of a pulse: all of its settings except its height."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Pulse(BaseModel):
    """The pulse settings. The config's [pulse] table, sweeps and results all use these keys."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    period: float = Field(ge=1e-9, le=100, json_schema_extra={"unit": "s"})
    """The time from the start of one shot to the start of the next."""
    width: float = Field(default=0.0, ge=0, json_schema_extra={"unit": "s"})
    """The duration of a flat pulse. It is 0 for a ramp."""
    polarity: Literal["positive", "negative"] = "positive"
    hold_level: float = Field(default=0.0, ge=0, lt=1, json_schema_extra={"unit": "%"})
    """After the pulse, the output stays at this fraction of the height for `hold_time`."""
    hold_time: float = Field(default=0.0, ge=0, json_schema_extra={"unit": "s"})
    """The duration of the hold. Set both `hold_level` and `hold_time`, or neither."""
    ramp_rate: float = Field(default=0.0, ge=0, json_schema_extra={"unit": "V/s"})
    """In place of `width`: each shot is a ramp that rises to its height at this rate. In V/s at
    the generator, or in A/s with a bias resistor. Results refer to this rate."""
    ramp_start: float = Field(default=0.0, ge=0, lt=1, json_schema_extra={"unit": "%"})
    """A ramp steps to this fraction of its top, and rises from there."""

    @model_validator(mode="after")
    def _validate_shape(self) -> Self:
        if self.is_ramp and self.width:
            raise ValueError(
                "give pulse.width for flat pulses or pulse.ramp_rate for ramps, but not both"
            )
        if self.is_ramp and (self.hold_level and self.hold_time):
            raise ValueError("a ramp has no hold: set pulse.hold_time and pulse.hold_level to 0")
        if not (self.is_ramp or self.width >= 1e-12):
            raise ValueError("pulse.width is required, at least 1e-12 s. Or give pulse.ramp_rate")
        return self

    @classmethod
    def get_unit(cls, key: str) -> str:
        """Return the unit of field `key`: "%" for a fraction, and "" if it is not a quantity."""
        schema_extra = cls.model_fields[key].json_schema_extra
        return str(schema_extra["unit"]) if isinstance(schema_extra, dict) else ""

    @property
    def sign(self) -> int:
        return -1 if self.polarity == "negative" else 1

    @property
    def is_ramp(self) -> bool:
        return self.ramp_rate > 0

    def compute_rise_time(self, top: float) -> float:
        """Return the time in seconds for which a ramp to the height `top` rises."""
        return top * (1 - self.ramp_start) / self.ramp_rate

    @property
    def has_hold(self) -> bool:
        return self.hold_level > 0 and self.hold_time > 0

    @property
    def total_duration(self) -> float:
        """The time in seconds for which a flat pulse drives a current, including the hold."""
        return self.width + (self.hold_time if self.has_hold else 0.0)
