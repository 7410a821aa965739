"""The schema of a generator's profile. docs/instruments.md describes each key."""

import math
import re
from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from jjswitch.drivers.waveform import MIN_PART_POINTS, START_STEP, HoldWaveform, RampWaveform
from jjswitch.records.pulse import Pulse

from .profile import (
    READ_BACK_PRECISION,
    Commands,
    Pattern,
    Profile,
    ProfileTable,
    Query,
    ScpiCommand,
    ScpiCommands,
    Step,
    Variant,
    check_command,
    check_placeholders,
)

OUTPUT_ON_PATTERN = re.compile(r"\bOUTP(UT)?(\d|\{channel\})?(:STATE?)?\s+(ON|1)\b", re.IGNORECASE)
WAVEFORM_PLACEHOLDERS = frozenset({"waveform", "points", "average", "frequency", "sample_rate"})


class GeneratorCommands(Commands):
    set_height: ScpiCommand
    read_height: Query
    set_pulses: ScpiCommand
    read_pulses: Query
    output_on: ScpiCommand
    output_off: ScpiCommand
    read_output: Query
    trigger: ScpiCommand = "*TRG"
    done: Query = "*OPC?"


class GeneratorLimits(ProfileTable):
    min_height: PositiveFloat
    max_height: PositiveFloat
    height_step: PositiveFloat
    height_digits: PositiveInt | None = None
    max_burst: PositiveInt
    min_period: PositiveFloat
    max_period: PositiveFloat
    min_width: PositiveFloat
    min_gap: NonNegativeFloat = 0.0
    width_step: PositiveFloat | None = None

    @model_validator(mode="after")
    def _validate_ranges(self) -> Self:
        if self.min_height >= self.max_height or self.min_period >= self.max_period:
            raise ValueError(
                f"min_height ({self.min_height:g}) must be below max_height ({self.max_height:g}), "
                f"and min_period ({self.min_period:g}) below max_period ({self.max_period:g})"
            )
        return self


class Negative(Variant):
    set_height: ScpiCommand
    read_height: Query


class Hold(Variant):
    """How to play an arbitrary waveform: a pulse with a hold, or a ramp."""

    points: int = Field(ge=32, le=1_000_000)
    max_sample_rate: PositiveFloat
    fixed_points: bool = False
    """Whether the generator has a fixed clock, and skips points instead of rejecting a rate."""
    min_time: NonNegativeFloat = 0.0
    upload_time: NonNegativeFloat = 60.0

    @property
    def min_part_duration(self) -> float:
        """The minimum duration of each part of a waveform, in seconds."""
        return max(self.min_time, MIN_PART_POINTS / self.max_sample_rate)

    def get_max_points(self, period: float) -> int:
        """Return the maximum number of points in a waveform of `period` seconds."""
        clock_limit = math.inf if self.fixed_points else period * self.max_sample_rate
        return max(int(min(self.points, clock_limit * (1 + 1e-12))), 1)


class TwoChannels(ProfileTable):
    models: Pattern
    read_outputs: tuple[Query, ...] = Field(min_length=1)
    instead_of_reset: ScpiCommands = ()
    read_couplings: tuple[Query, ...] = ()
    trigger: ScpiCommand | None = None


class GeneratorProfile(Profile):
    placeholders = frozenset({"channel", "period", "width", "edge", "max_height"})

    kind: Literal["generator"]
    commands: GeneratorCommands
    limits: GeneratorLimits
    edge: NonNegativeFloat = 0.0
    done_waits_for_burst: bool = False
    relay_time: NonNegativeFloat = 0.01
    negative: Negative | None = None
    hold: Hold | None = None
    two_channels: TwoChannels | None = None

    @property
    def min_height(self) -> float:
        return self.limits.min_height

    @property
    def max_height(self) -> float:
        return self.limits.max_height

    @property
    def max_burst(self) -> int:
        return self.limits.max_burst

    @property
    def upload_time(self) -> float:
        return self.hold.upload_time if self.hold else 0.0

    def select_commands(
        self, negative: bool, hold: bool
    ) -> tuple[GeneratorCommands, dict[str, Step]]:
        """Return the commands and set-up steps, with the [negative] and [hold] tables if chosen."""
        commands, steps = self.commands, self.setup
        if hold and self.hold:
            steps = self.hold.apply_to(steps)
        if negative and self.negative:
            commands = commands.model_copy(update=self.negative.model_dump(exclude={"setup"}))
            steps = self.negative.apply_to(steps)
        return commands, steps

    def build_hold_waveform(self, pulse: Pulse) -> HoldWaveform:
        """Return the waveform of a pulse with a hold. Raise ValueError if it cannot be made."""
        if (hold := self.hold) is None:
            raise self._build_missing_table_error("hold", "pulse.hold_time", "a pulse with a hold")
        try:
            return HoldWaveform.from_pulse(
                pulse, hold.get_max_points(pulse.period), hold.min_part_duration
            )
        except ValueError as error:
            raise ValueError(f"on the {self.name}, {error}") from None

    def build_ramp_waveform(
        self, pulse: Pulse, top: float, start_step: float = START_STEP
    ) -> RampWaveform:
        max_points = self._require_hold_table().get_max_points(pulse.period)
        return RampWaveform.from_pulse(pulse, top, max_points, start_step)

    def check_shape(self, pulse: Pulse) -> None:
        """Raise ValueError, naming the config's key, unless the generator can make this pulse."""
        if pulse.polarity != "positive" and self.negative is None:
            raise self._build_missing_table_error("negative", "pulse.polarity", "negative pulses")
        if pulse.has_hold:
            self._check_gap(pulse.period, self.build_hold_waveform(pulse).shot_duration)
        if pulse.is_ramp:
            self._require_hold_table()
        try:
            if pulse.has_hold or pulse.is_ramp:
                self._check_period(pulse.period)
            else:
                self.check_pulse(pulse.period, pulse.width)
        except ValueError as error:
            raise ValueError(f"pulse.period and pulse.width: {error}") from None

    def check_ramp(self, pulse: Pulse, max_height: float) -> None:
        """Raise ValueError unless the generator can make ramps of `pulse` up to `max_height`."""
        hold = self._require_hold_table()
        points = hold.get_max_points(pulse.period)
        try:
            RampWaveform.check_resolution(
                pulse, max_height, points, hold.min_part_duration, hold.max_sample_rate
            )
        except ValueError as error:
            raise ValueError(f"pulse.ramp_rate: on the {self.name}, {error}") from None
        self._check_gap(pulse.period, self.build_ramp_waveform(pulse, max_height).shot_duration)

    def get_resolution(self, height: float) -> float:
        """Return the step in volts between settable heights near `height`."""
        step, digits = self.limits.height_step, self.limits.height_digits
        if digits is None or not 0 < height < math.inf:
            return step
        return max(step, float(f"1e{math.floor(math.log10(height)) + 1 - digits}"))

    def check_pulse(self, period: float, width: float) -> None:
        """Raise ValueError unless the generator can make this timing without altering it."""
        limits, edge_time = self.limits, 1.6 * self.edge
        min_width = max(limits.min_width, edge_time)
        gap = max(limits.min_gap, edge_time)
        self._check_period(period)
        if period - gap <= min_width and gap == limits.min_gap:
            raise ValueError(
                f"a period of {period:g} s leaves no time for a pulse, since limits.min_gap of the "
                f"profile {self.name} is {gap:g} s"
            )
        if not min_width <= width < period - gap:
            raise ValueError(
                f"with a period of {period:g} s the {self.name} makes widths from {min_width:g} s "
                f"to under {period - gap:g} s, not {width:g} s"
            )
        if step := limits.width_step:
            nearest_width = round(width / step) * step
            if abs(nearest_width - width) > READ_BACK_PRECISION * width:
                raise ValueError(
                    f"the {self.name} makes widths in steps of {step:g} s: "
                    f"use {nearest_width:g} s, not {width:g} s"
                )

    def _check_gap(self, period: float, shot_duration: float) -> None:
        if (gap := period - shot_duration) < self.limits.min_gap * (1 - 1e-9):
            raise ValueError(
                f"pulse.period: {period:g} s leaves {gap:.3g} s between shots, but limits.min_gap "
                f"of the profile {self.name} is {self.limits.min_gap:g} s"
            )

    def _check_period(self, period: float) -> None:
        limits = self.limits
        if not limits.min_period <= period <= limits.max_period:
            raise ValueError(
                f"the {self.name} makes periods from {limits.min_period:g} s to "
                f"{limits.max_period:g} s, not {period:g} s"
            )

    def _require_hold_table(self) -> Hold:
        if self.hold is None:
            raise self._build_missing_table_error(
                "hold", "pulse.ramp_rate", "the arbitrary waveform of a ramp"
            )
        return self.hold

    def _build_missing_table_error(self, table: str, key: str, description: str) -> ValueError:
        return ValueError(
            f"{key}: the generator's profile {self.name} does not say how to make {description}. "
            f"Give it a [{table}] table. (One is not inherited by a profile that changes the "
            "commands which it replaces.)"
        )

    @model_validator(mode="after")
    def _validate_safe_setup(self) -> Self:
        """Require a set-up that cannot leave the generator emitting pulses without a trigger."""
        for negative, hold in ((False, False), (True, False), (False, True), (True, True)):
            _, steps = self.select_commands(negative, hold)
            for key in ("trigger_source", "burst"):
                _require_monitored_step(
                    steps,
                    "setup",
                    key,
                    "turns on while the generator would pulse without a trigger",
                )
            for key, step in steps.items():
                if self.commands.output_on in step.set or OUTPUT_ON_PATTERN.search(
                    ";".join(step.set)
                ):
                    raise ValueError(f"setup.{key}: the set-up must leave the output off")
                if step.slope:
                    raise ValueError(f"setup.{key}: slope is for counters only")
        return self

    @model_validator(mode="after")
    def _validate_variants(self) -> Self:
        if negative := self.negative:
            check_command("negative.set_height", negative.set_height)
            check_command("negative.read_height", negative.read_height)
            steps = negative.apply_to({})
            _require_monitored_step(steps, "negative.setup", "baseline", "rests away from 0 V")
            for key, step in steps.items():
                step.check_placeholders(f"negative.setup.{key}", self.placeholders)
        if hold := self.hold:
            steps = hold.apply_to({})
            for key, step in steps.items():
                allowed = self.placeholders | WAVEFORM_PLACEHOLDERS
                step.check_placeholders(f"hold.setup.{key}", allowed)
            if not any("{waveform}" in command for step in steps.values() for command in step.set):
                raise ValueError("hold.setup: a step must send {waveform}")
            if not any(step.expect in ("{points}", "{average}") for step in steps.values()):
                raise ValueError("hold.setup: a step must read back {points} or {average}")
        if channels := self.two_channels:
            text = " ".join(str(value) for key, value in channels if key != "models")
            check_placeholders("two_channels", text, {"channel"})
            if OUTPUT_ON_PATTERN.search(";".join(channels.instead_of_reset)):
                raise ValueError("two_channels.instead_of_reset: it must leave the output off")
        return self


def _require_monitored_step(steps: Mapping[str, Step], table: str, key: str, hazard: str) -> None:
    """Raise ValueError unless the step `key` is always read back. `hazard` is the consequence."""
    step = steps.get(key)
    if step is None or step.query is None or not step.watch or step.slope or step.models:
        raise ValueError(
            f"{table}.{key}: a watched step with a query is required, so that the output "
            f"never {hazard}"
        )
