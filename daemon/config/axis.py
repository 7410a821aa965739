"""One axis of a sweep: its values, and the source or pulse parameter that is set to them.

A source is an instrument that sets a swept quantity, such as a gate voltage or a magnetic field.
The docstrings of the fields are the manual's reference for the keys of `[sweep]`.
"""

import math
import re
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from jjswitch.design.model.coordinates import POLARITY
from jjswitch.drivers.visa.profile import Connection
from jjswitch.records.axis_values import VALUE_KEYS, expand_axis_values
from jjswitch.records.models import get_default_axis_name
from jjswitch.records.pulse import Pulse
from jjswitch.records.units import parse_quantity

from .fields import Count, Name, PathText, Seconds, Table, parse_generator_quantity
from .policy import BENCH, FIXED, LABEL, MEASUREMENT, OPERATIONAL

MAX_POINTS = 20_000
_VISA_KEYS = ("resource", "set_command", "read_command", "minimum", "maximum", "max_step")
# The scale of the default tolerance, in the source's unit, if the axis's only value is 0.
_FALLBACK_TOLERANCE_SCALE = 1e-5
_POLARITY_SIGNS = {"positive": 1.0, "negative": -1.0}
SIMULATED_TEMPERATURE_KEY = "simulator.temperature"
_PARAMETERS = (
    "source",
    *(f"pulse.{key}" for key in Pulse.model_fields),
    "time",
    SIMULATED_TEMPERATURE_KEY,
)


def _validate_parameter(parameter: str) -> str:
    if parameter not in _PARAMETERS:
        raise ValueError(f"expected one of {', '.join(_PARAMETERS)}, but got {parameter!r:.60}")
    return parameter


def _get_unit(parameter: str, source_unit: str) -> str:
    """Return the unit of the values of `parameter`. `source_unit` is the axis's key `unit`."""
    if parameter == SIMULATED_TEMPERATURE_KEY:
        return "K"
    key = parameter.removeprefix("pulse.")
    return Pulse.get_unit(key) if key in Pulse.model_fields else source_unit


def _parse_axis_value(value: object, info: ValidationInfo) -> float:
    """Parse a value or limit of an axis, in the unit of the parameter that the axis sweeps."""
    if info.data.get("parameter") == "pulse.polarity":
        if isinstance(value, bool) or value not in (*_POLARITY_SIGNS, *_POLARITY_SIGNS.values()):
            raise ValueError(f'expected "positive" or "negative", but got {value!r:.60}')
        return _POLARITY_SIGNS.get(str(value)) or parse_quantity(value, "")
    if info.data.get("parameter") == "pulse.ramp_rate":
        return parse_generator_quantity(value, "V/s", info)
    return parse_quantity(
        value, _get_unit(info.data.get("parameter", ""), info.data.get("unit", ""))
    )


class SourceConnection(Connection):
    min_gap: Annotated[Seconds, Field(le=1), OPERATIONAL] = 0.0
    """The minimum time from a message or its reply to the next message."""


AxisValue = Annotated[float, BeforeValidator(_parse_axis_value)]


class Axis(Table):
    parameter: Annotated[str, AfterValidator(_validate_parameter), MEASUREMENT]
    """What is swept: `"source"`, `"time"`, a key of the pulse such as `"pulse.width"`, or
    `"simulator.temperature"`. The default is `"source"` if `resource` or `python` is set, and
    otherwise `"time"`."""
    name: Annotated[Name | None, LABEL] = None
    """The axis's name in `at`, figures and exports. The default is derived from `parameter`."""
    unit: Annotated[str, LABEL] = Field(default="", max_length=20)
    """The source's unit, such as `"V"`. Its values and limits may then be written as `"5 mV"`."""
    values: Annotated[
        tuple[AxisValue, ...] | None, Field(min_length=1, max_length=MAX_POINTS), MEASUREMENT
    ] = None
    """A list of up to 20,000 values."""
    start: Annotated[AxisValue | None, MEASUREMENT] = None
    """The first of evenly spaced values, instead of `values`."""
    stop: Annotated[AxisValue | None, MEASUREMENT] = None
    """The last of the evenly spaced values."""
    points: Annotated[Count | None, Field(ge=1, le=MAX_POINTS), MEASUREMENT] = None
    """The number of evenly spaced values."""
    resource: Annotated[str | None, BENCH] = None
    """The source's VISA address. It requires both commands, both limits and `max_step`."""
    set_command: Annotated[str | None, FIXED] = None
    """The command that sets the source. It contains `{value}` once."""
    read_command: Annotated[str | None, BENCH] = None
    """The query that reads the source."""
    connection: Annotated[SourceConnection | None, BENCH] = None
    """Line endings, serial settings and `min_gap`: the keys of a profile's `[connection]`."""
    python: Annotated[PathText | None, FIXED] = None
    """Instead of a `resource`: `"file.py:function"`, which is called with each value."""
    read_python: Annotated[PathText | None, BENCH] = None
    """With `python`: a function that returns the source's current value."""
    minimum: Annotated[AxisValue | None, OPERATIONAL] = None
    """The source is never set lower. Without it, no job goes below the config's own values."""
    maximum: Annotated[AxisValue | None, OPERATIONAL] = None
    """The source is never set higher. Without it, no job goes above the config's own values."""
    max_step: Annotated[AxisValue | None, Field(gt=0), OPERATIONAL] = None
    """The largest change in one command or call."""
    tolerance: Annotated[AxisValue | None, Field(gt=0), BENCH] = None
    """The maximum difference between a reading and the value set. The default is a thousandth of
    `max_step`, or a tenth with `python`. Without `max_step`, it is half the smallest gap between
    the values and 0, but at most a tenth of the largest value."""
    step_time: Annotated[Seconds, OPERATIONAL] = 0.1
    """The wait after each step."""
    arrival_time: Annotated[Seconds, OPERATIONAL] = 0.0
    """How long, after each step, the reading may take to come within the tolerance."""
    settling_time: Annotated[Seconds, BENCH] = 0.0
    """The wait at each new value. With `arrival_time`, the reading must stay within the tolerance
    throughout this wait."""

    @model_validator(mode="before")
    @classmethod
    def _infer_parameter(cls, table: Any) -> Any:
        if isinstance(table, dict) and "parameter" not in table:
            has_source = any(key in table for key in (*_VISA_KEYS, "python"))
            return {"parameter": "source" if has_source else "time", **table}
        return table

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        provided_keys = [key for key in VALUE_KEYS if getattr(self, key) is not None]
        valid_key_sets = [[], ["values"], ["start", "stop", "points"]]
        if provided_keys not in valid_key_sets + [["points"]] * (self.parameter == "time"):
            raise ValueError(
                "give either sweep.values, or sweep.start, sweep.stop and sweep.points"
            )
        if self.parameter == "source":
            self._validate_source()
        elif self.resource is not None or self.python is not None:
            key = "resource" if self.python is None else "python"
            raise ValueError(f'sweep.{key} contradicts sweep.parameter = "{self.parameter}"')
        if self.read_python is not None and self.python is None:
            raise ValueError("sweep.read_python requires sweep.python, which is not set")
        if self.parameter == "time" and self.unit == "s":
            raise ValueError(
                'these values would set nothing: give sweep.parameter = "pulse.width" or '
                '"pulse.period". To space points in time, use sweep.settling_time'
            )
        if self.parameter == "time" and provided_keys not in ([], ["points"]):
            raise ValueError(
                "these values would set nothing: give sweep.resource, sweep.python or "
                "sweep.parameter. To track the curve in time, give only sweep.points"
            )
        if (self.parameter == "pulse.polarity") != (self.label == POLARITY):
            raise ValueError(
                f'the name "{POLARITY}" and parameter = "pulse.polarity" require each other, but '
                f"got the name {self.label!r} and the parameter {self.parameter!r}"
            )
        if self.parameter == "pulse.polarity" and set(self.series) - {1, -1}:
            raise ValueError('give the polarities as a list: values = ["positive", "negative"]')
        if self.parameter == SIMULATED_TEMPERATURE_KEY and min(self.series, default=0) < 0:
            raise ValueError(f"a temperature cannot be below 0 K, but got {min(self.series):g} K")
        for value in self.series:
            if self.minimum is not None and value < self.minimum:
                raise ValueError(f"the value {value:g} is below sweep.minimum ({self.minimum:g})")
            if self.maximum is not None and value > self.maximum:
                raise ValueError(f"the value {value:g} is above sweep.maximum ({self.maximum:g})")
        return self

    def _validate_source(self) -> None:
        if self._span <= 0:
            raise ValueError(
                f"sweep.minimum must be below sweep.maximum, but got {self.minimum} and "
                f"{self.maximum}"
            )
        if self.python is not None:
            if self.resource is not None:
                raise ValueError("give either sweep.python or sweep.resource")
            if not self.python.strip():
                raise ValueError('sweep.python must have the form "file.py:function", but is empty')
        elif missing_keys := [key for key in _VISA_KEYS if getattr(self, key) is None]:
            alternative = ". Or give sweep.python" if self.resource is None else ""
            raise ValueError(
                f"a swept source needs sweep.{', sweep.'.join(missing_keys)}{alternative}"
            )
        elif re.findall(r"\{value\}|[{}?]", str(self.set_command)) != ["{value}"]:
            raise ValueError(
                "sweep.set_command must contain {value} once, and no other braces or query, "
                f"but got {self.set_command!r:.60}"
            )
        elif len(str(self.read_command).strip().splitlines()) != 1:
            raise ValueError(f"sweep.read_command must be one line, got {self.read_command!r:.60}")
        elif not f"{self.set_command}{self.read_command}".isascii():
            raise ValueError("sweep.set_command and sweep.read_command must be ASCII text")

    @property
    def source_id(self) -> str:
        """The source's Python function, or its VISA address and set command. Otherwise empty."""
        return self.python or (
            f"{self.resource} {self.set_command}".upper() if self.resource else ""
        )

    @property
    def limits(self) -> tuple[float, float]:
        """The minimum and the maximum. A limit that is not set is infinite."""
        return (
            -math.inf if self.minimum is None else self.minimum,
            math.inf if self.maximum is None else self.maximum,
        )

    @property
    def _span(self) -> float:
        return self.limits[1] - self.limits[0]

    @property
    def effective_tolerance(self) -> float:
        """The maximum difference between a reading and its setpoint: `tolerance` or its default."""
        scale = min(self.max_step or math.inf, self._span)
        if self.tolerance is None and self.max_step is None:
            # A reading must be nearer to its setpoint than to any other, or to a reset source's 0.
            values = sorted({0.0, *self.series})
            max_magnitude = max(map(abs, values)) or _FALLBACK_TOLERANCE_SCALE
            gaps = [
                high - low for low, high in pairwise(values) if high - low > 1e-9 * max_magnitude
            ]
            return min(0.1 * scale, 0.1 * max_magnitude, 0.5 * min(gaps, default=max_magnitude))
        if self.tolerance is None:
            # A Python function returns only once it considers the value reached.
            return scale * (0.1 if self.python else 1e-3)
        # The margin allows for rounding in the last digit.
        return self.tolerance * (1 + 1e-9) + (1e-9 * scale if scale < math.inf else 0.0)

    @property
    def label(self) -> str:
        """The axis's name in `at`, figures and exports."""
        return self.name or get_default_axis_name(self.parameter)

    @property
    def value_unit(self) -> str:
        unit = _get_unit(self.parameter, self.unit)
        return "" if self.pulse_key and unit == "%" else unit

    @property
    def pulse_key(self) -> str:
        """The key of [pulse] that the axis sets, or an empty string."""
        return self.parameter.partition("pulse.")[2]

    def to_pulse_value(self, value: float) -> float | str:
        """Convert a value of the axis to the value of its key in [pulse]."""
        if self.pulse_key == "polarity":
            return "positive" if value > 0 else "negative"
        return value

    @property
    def initial_value(self) -> float:
        """The initial value of a simulated source: as near to zero as the limits allow."""
        return min(max(0.0, self.limits[0]), self.limits[1])

    @cached_property
    def series(self) -> tuple[float, ...]:
        """The values in order. Empty if only the source is described, for jobs to use."""
        return expand_axis_values(self.values, self.start, self.stop, self.points)
