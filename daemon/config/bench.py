"""The config tables that describe the instruments. A job cannot change them.

The docstrings of the fields are the manual's reference for the keys.
"""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jjswitch.drivers.detectors.daqmx import DaqmxSettings, Terminals
from jjswitch.drivers.detectors.lecroy import LeCroySettings
from jjswitch.drivers.detectors.recording import RecordingSettings
from jjswitch.drivers.detectors.trace_detector import TraceSettings

from .fields import Count, Height, Ohms, Options, PathText, Seconds, Table, Volts
from .policy import BENCH, FIXED, INSTRUMENT, INSTRUMENT_CLASS, OPERATIONAL

CARD_MODEL = "daqmx"
TRACE_DETECTORS: dict[str, type[TraceSettings]] = {
    "lecroy": LeCroySettings,
    CARD_MODEL: DaqmxSettings,
    "": RecordingSettings,
}
TRACE_KEYS = ("channel", "bias_channel", "range", "samples", "confirm", "terminals")


class Visa(Table):
    backend: Literal["sim", "py", "ivi"] = "py"
    """pyvisa-py, a vendor's VISA ("ivi"), or the simulator in this process."""
    timeout: Seconds = Field(default=2.0, ge=0.01, le=600)
    """The timeout for one reply, plus a burst's duration. A Python bench may take 30 times this."""


class GeneratorTable(Table):
    model: Annotated[PathText, INSTRUMENT] = ""
    """A supported model, a profile's path, or "DAQmx". Required without `python` or `[bench]`."""
    resource: Annotated[str, INSTRUMENT] = ""
    """The generator's VISA address, or a card's output such as "Dev1/ao0". Required with
    `model`."""
    python: Annotated[PathText | None, INSTRUMENT_CLASS] = None
    """Your own `WaveformGenerator`, as `"file.py:Class"`, instead of `model` and `resource`."""
    options: Annotated[Options, INSTRUMENT] = Field(default_factory=dict)
    """Keyword arguments for the class in `python`."""
    max_height: Annotated[Height, OPERATIONAL] = Field(gt=0)
    """No shot is ever higher."""
    max_width: Annotated[Seconds | None, Field(gt=0), OPERATIONAL] = None
    """The longest shot, hold included, that a config or job may ask for."""
    bias_resistance: Annotated[Ohms | None, FIXED] = None
    """With it, results are also shown as current, and heights may be given as current."""
    settling_time: Annotated[Seconds, BENCH] = Field(default=0.005, le=60)
    """The wait after a change of height."""

    @model_validator(mode="after")
    def _validate_python(self) -> Self:
        _validate_class_keys("generator", self)
        return self


class CounterTable(Table):
    model: PathText = ""
    """A supported counter, a profile's path, "LeCroy" or "DAQmx". Without it and `python`, the
    generator records the junction itself."""
    resource: str = ""
    """The counter's VISA address, or a card's name such as "Dev1". Required with `model`."""
    python: Annotated[PathText | None, FIXED] = None
    """Your own counter, as `"file.py:Class"`, instead of `model`, `resource` and `threshold`."""
    options: Options = Field(default_factory=dict)
    """Keyword arguments for the class in `python`."""
    threshold: Volts | None = None
    """The voltage that the input crosses when the junction switches. Required without `python`."""
    impedance: Ohms = 1e6
    """The input impedance: 1 MΩ or 50 Ω."""
    slope: Literal["positive", "negative"] = "positive"
    """The direction in which a switch crosses the threshold."""
    arm_time: Seconds = Field(default=0.002, le=10)
    """The wait between arming the counter and the trigger."""
    tail_time: Seconds = Field(default=0.001, le=10)
    """The wait between the burst's end and stopping the counter."""
    delay: Seconds = Field(default=0.0, le=1)
    """The time from a switch to its detection, filters included. It is subtracted from each ramp's
    switching time."""
    channel: Annotated[Count, Field(ge=0, le=255)] | None = None
    """The scope's or card's input for the junction's voltage. By default 1 (C1), or 0 (ai0)."""
    bias_channel: Annotated[Count, Field(ge=0, le=255)] | None = None
    """The scope's or card's input for the generator's output. By default 2 (C2), or 1 (ai1)."""
    range: Annotated[Volts, Field(gt=0)] | None = None
    """The largest voltage, of either sign, that the junction's input records. By default 5 times
    `threshold`."""
    samples: Annotated[Count, Field(ge=100, le=100_000)] | None = None
    """The minimum number of samples in each trace. By default 1,000, or 500 where a scope must
    send the bias too."""
    confirm: Annotated[Count, Field(ge=2, le=10_000)] | None = None
    """The number of consecutive samples beyond `threshold` that count as a switch. By default 3."""
    terminals: Terminals | None = None
    """A card's terminal configuration. By default the card's own, which is mostly differential."""

    @property
    def trace_settings(self) -> TraceSettings | None:
        """The settings of a detector that records voltage traces. None for a counter."""
        if self.python or not (settings_class := TRACE_DETECTORS.get(self.model.lower())):
            return None
        return settings_class(
            **self.model_dump(exclude={"model", "python", "options", "slope"}, exclude_none=True)
        )

    @model_validator(mode="after")
    def _validate_detector_keys(self) -> Self:
        _validate_class_keys("counter", self)
        if not (self.model or self.python) and (
            self.resource or self.channel is not None or self.bias_channel is not None
        ):
            raise ValueError("counter.model is missing")
        if self.threshold is None and not self.python:
            raise ValueError("counter.threshold is missing")
        if self.terminals and TRACE_DETECTORS.get(self.model.lower()) is not DaqmxSettings:
            raise ValueError('counter.terminals requires counter.model "DAQmx"')
        if not self.trace_settings:
            if trace_keys := [key for key in TRACE_KEYS if getattr(self, key) is not None]:
                raise ValueError(
                    f'counter.{trace_keys[0]} requires counter.model "LeCroy" or "DAQmx"'
                )
        elif self.slope == "negative" and (self.threshold or 0) > 0:
            raise ValueError(
                "counter.slope: the baseline of a trace must be near 0 V. After an inverting "
                "amplifier, give a negative counter.threshold"
            )
        return self


class PythonBench(Table):
    """Your own class, instead of `[counter]`, `generator.model` and `generator.resource`."""

    python: Annotated[PathText, FIXED]
    """The class, as `"file.py:Class"` or `"module:Class"`."""
    options: Annotated[Options, BENCH] = Field(default_factory=dict)
    """Keyword arguments for the class."""

    @model_validator(mode="after")
    def _validate_python(self) -> Self:
        _validate_class_reference("bench.python", self.python)
        return self


def _validate_class_keys(name: str, table: GeneratorTable | CounterTable) -> None:
    """Validate the keys `python` and `options` of the table `name`."""
    if table.python is not None:
        _validate_class_reference(f"{name}.python", table.python)
        if table.model or table.resource:
            raise ValueError(
                f"{name}.python replaces {name}.model and {name}.resource: remove them"
            )
    elif table.options:
        raise ValueError(f"{name}.options requires {name}.python, which is not set")


def _validate_class_reference(key: str, reference: str) -> None:
    if not re.fullmatch(r".+:\w+", reference):
        raise ValueError(
            f'{key} must have the form "file.py:Class" or "module:Class", got {reference!r:.80}'
        )
