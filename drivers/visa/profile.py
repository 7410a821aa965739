"""The schema that all instrument profiles share, and that of a counter's profile.

A profile is a TOML file of a model's commands and limits. docs/instruments.md describes each key.
"""

import re
from collections.abc import Mapping, Set
from typing import Annotated, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from jjswitch.drivers.waveform import FALL_FRACTION, START_STEP_FRACTIONS
from jjswitch.records.pulse import Pulse

from .scpi import PLACEHOLDER_PATTERN

READ_BACK_PRECISION = 1e-3
"""Instruments keep four digits or more, so a setting must read back within this fraction."""


def _validate_command_text(text: str) -> str:
    if not (text.strip() and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of ASCII text")
    if re.search(r"(^|[:;])\s*APPLY?\b", text, re.IGNORECASE):
        raise ValueError("APPLy is not allowed: it starts continuous output")
    return text.strip()


def _validate_not_query(text: str) -> str:
    if "?" in text:
        raise ValueError("must not be a query")
    return text


def _validate_pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return text


def _validate_query(text: str) -> str:
    if text.count("?") != 1 or ";" in text:
        raise ValueError("must be a single query, with one '?'")
    return text


Pattern = Annotated[str, AfterValidator(_validate_pattern)]
ScpiCommand = Annotated[
    str, AfterValidator(_validate_command_text), AfterValidator(_validate_not_query)
]
Query = Annotated[str, AfterValidator(_validate_command_text), AfterValidator(_validate_query)]
ScpiCommands = Annotated[
    tuple[ScpiCommand, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
]


class ProfileTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Connection(ProfileTable):
    read_termination: Literal["\n", "\r", "\r\n"] = "\n"
    write_termination: Literal["\n", "\r", "\r\n"] = "\n"
    min_gap: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The minimum time, in seconds, from a message or its reply to the next message."""
    max_message: PositiveInt = 100
    baud_rate: PositiveInt = 9600
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] | None = None
    """The handshake of a serial port. Unless given, it stays as VISA sets it."""


class Step(ProfileTable):
    """One set-up step: the commands that apply a setting, and the query that verifies it."""

    set: ScpiCommands = ()
    query: Query | None = None
    expect: float | Annotated[str, Field(min_length=1)] | None = None
    tolerance: NonNegativeFloat = 0.0
    watch: bool = True
    """Whether the setting is read back with every burst, rather than once."""
    before_trigger: bool = True
    """If False, the setting is read back only after each of closely spaced bursts."""
    slope: Literal["positive", "negative"] | None = None
    """If set, the step applies only to a counter with this trigger slope."""
    models: Pattern | None = None

    def applies_to(self, model: str) -> bool:
        return self.models is None or re.fullmatch(self.models, model, re.IGNORECASE) is not None

    def copy_without_reset(self) -> "Step":
        commands = (re.sub(r"\*RST", "*CLS", command, flags=re.IGNORECASE) for command in self.set)
        return self.model_copy(update={"set": tuple(commands)})

    def check_placeholders(self, key: str, allowed: Set[str]) -> None:
        check_placeholders(key, f"{self.set} {self.query} {self.expect}", allowed)

    @model_validator(mode="after")
    def _validate_completeness(self) -> Self:
        if (self.query is None) != (self.expect is None):
            raise ValueError("query and expect must both be set, or neither")
        if not self.set and self.query is None:
            raise ValueError("needs set, query or both")
        return self


class Variant(ProfileTable):
    """Steps that replace or extend the base set-up. The value `false` removes a step."""

    setup: dict[str, Step | Literal[False]]

    def apply_to(self, steps: Mapping[str, Step]) -> dict[str, Step]:
        return {key: step for key, step in {**steps, **self.setup}.items() if step}


class Commands(ProfileTable):
    error: Query = "SYST:ERR?"


class Profile(ProfileTable):
    placeholders: ClassVar[frozenset[str]]

    kind: str
    name: str
    identity: Pattern
    channel: PositiveInt = 1
    connection: Connection = Connection()
    commands: Commands
    setup: dict[str, Step]

    def matches(self, model: str) -> bool:
        """Return whether the profile describes `model`, the model field of an identity."""
        return re.fullmatch(self.identity, model, re.IGNORECASE) is not None

    @model_validator(mode="after")
    def _validate_placeholders(self) -> Self:
        for key, text in self.commands:
            check_command(f"commands.{key}", str(text))
        for key, step in self.setup.items():
            step.check_placeholders(f"setup.{key}", self.placeholders)
        return self


def check_command(key: str, text: str) -> None:
    """Validate a command's placeholders: `set_x` must contain {x}, and any may use {channel}."""
    name = key.rpartition(".")[2]
    required_names = {name.removeprefix("set_")} if name.startswith("set_") else set()
    check_placeholders(key, text, required_names | {"channel"})
    if not required_names <= set(PLACEHOLDER_PATTERN.findall(text)):
        raise ValueError(f"{key}: must contain {{{required_names.pop()}}}")


def check_placeholders(key: str, text: str, allowed: Set[str]) -> None:
    remaining_text = PLACEHOLDER_PATTERN.sub(
        lambda match: "" if match[1] in allowed else match[0], text
    )
    if unknown_match := re.search(r"\{[^{}]*\}|[{}]", remaining_text):
        names = ", ".join(f"{{{name}}}" for name in sorted(allowed))
        raise ValueError(f"{key}: unknown placeholder {unknown_match[0]}; it may use {names}")


class CounterCommands(Commands):
    start: ScpiCommand = "INIT"
    stop: ScpiCommand = "ABOR"
    fetch: Query = "FETC?"
    read_status: Query = "STAT:OPER:COND?"


class CounterLimits(ProfileTable):
    max_threshold: PositiveFloat


class Timing(Variant):
    """How a counter times ramps: from the bias on one input to the switch on the other."""

    set_start_level: ScpiCommand
    read_start_level: Query
    set_readings: ScpiCommand
    read_readings: Query
    count_readings: Query = "DATA:POIN?"
    take_readings: Query = "R?"
    level_step: NonNegativeFloat = 0.0
    min_step: PositiveFloat
    """The smallest reliably detected bias step in volts, with the threshold at its middle."""
    start_step: PositiveFloat = 0.09
    """The step in volts, if the ramp is high enough. It exceeds hysteresis and level errors."""
    rearm_time: NonNegativeFloat
    start_test: Variant | None = None
    """Steps with which the start input gates a count of switches, with one reading per ramp."""


class CounterProfile(Profile):
    placeholders = frozenset({"channel", "threshold", "impedance"})

    kind: Literal["counter"]
    commands: CounterCommands = CounterCommands()
    limits: CounterLimits
    counting_mask: PositiveInt = 16
    """The bit of the reply to `commands.read_status` that is set while the counter counts."""
    ramp: Timing | None = None

    def check_shape(self, pulse: Pulse) -> None:
        """Raise ValueError unless the counter can detect the switches that this pulse causes."""
        commands = ";".join(command for step in self.setup.values() for command in step.set)
        if pulse.polarity != "positive" and "{threshold}" not in commands:
            raise ValueError(
                f"pulse.polarity: the counter's profile {self.name} never sets {{threshold}}, "
                "so it cannot reverse it for negative pulses"
            )
        if pulse.is_ramp:
            self.get_timing()

    def check_ramp(self, pulse: Pulse, max_height: float, delay: float) -> None:
        """Raise ValueError unless the counter detects each ramp's start, and can re-arm in time."""
        if max_height <= self.compute_min_top(pulse):
            raise ValueError(
                f"generator.max_height: the {self.name} sees the start only of ramps above "
                f"{self.compute_min_top(pulse):g} V. Use a larger bias resistor, or measure "
                f"with pulses"
            )
        rise_time = pulse.compute_rise_time(max_height)
        if (
            min_period := rise_time * (1 + FALL_FRACTION) + delay + self.get_timing().rearm_time
        ) > pulse.period:
            raise ValueError(
                f"pulse.period: after a ramp to generator.max_height, which takes {rise_time:.3g} "
                f"s, the {self.name} needs time to arm again. Make the period at least "
                f"{min_period:.3g} s, or the ramp faster"
            )

    def compute_min_top(self, pulse: Pulse) -> float:
        """Return the lowest usable top (final height) of a ramp, in volts.

        A lower ramp's first step may not start an interval, which would look like no switch.
        """
        return self.get_timing().min_step / max(START_STEP_FRACTIONS[1], pulse.ramp_start)

    def get_timing(self) -> Timing:
        """Return the [ramp] table. Raise ValueError if the profile has none."""
        if self.ramp is None:
            raise ValueError(
                f"pulse.ramp_rate: the counter {self.name} cannot time each ramp of a burst (its "
                "profile has no [ramp] table). A 53220A or 53230A can. Or measure with pulses"
            )
        return self.ramp

    def check_threshold(self, threshold: float) -> None:
        """Raise ValueError unless the counter can be set to this threshold."""
        limit = self.limits.max_threshold
        if not abs(threshold) <= limit:
            raise ValueError(
                f"the {self.name} takes thresholds from {-limit:g} V to {limit:g} V, "
                f"not {threshold:g} V"
            )

    @model_validator(mode="after")
    def _validate_timing(self) -> Self:
        if timing := self.ramp:
            for key, text in timing:
                if isinstance(text, str):
                    check_command(f"ramp.{key}", text.replace("{start_channel}", ""))
            allowed = self.placeholders | {"start_channel", "start_slope"}
            for key, step in timing.apply_to({}).items():
                step.check_placeholders(f"ramp.setup.{key}", allowed)
            for key, step in timing.start_test.apply_to({}).items() if timing.start_test else ():
                step.check_placeholders(f"ramp.start_test.setup.{key}", allowed)
        return self
