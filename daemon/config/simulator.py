"""The [simulator] table. Only the simulator's own set-up reads the true curve from it.

The docstrings of the fields are the manual's reference for the keys.
"""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .fields import Fraction, Height, Number, Seconds, Table, Volts, build_unit_parser
from .policy import OPERATIONAL


def _validate_speed(value: object) -> object:
    if value != "max" and not (type(value) in (int, float) and 0.01 <= float(str(value)) < 1e9):
        raise ValueError(
            f'expected "max", or a factor on real time of 0.01 or more, but got {value!r:.60}'
        )
    return value


class Simulator(Table):
    """Read only with `visa.backend = "sim"`, and by `simulate` and `study`."""

    speed: Annotated[Literal["max"] | float, BeforeValidator(_validate_speed), OPERATIONAL] = "max"
    """The simulated seconds that pass in one real second, or `"max"` for no real waits."""
    seed: Annotated[Annotated[int, Field(ge=0, lt=2**62, strict=True)] | None, OPERATIONAL] = None
    """The random seed. Without it, each run gets a new seed, which is stored."""
    midpoint: Height | None = None
    """The 50 % height. By default, the middle of the search range. It is the median of ramps at
    200 V/s; with cloglog, ramps `k` times as fast switch higher by `ln(k) / a`."""
    width: Height | None = None
    """The distance from the 10 % to the 90 % height; negative for a falling curve. By default, an
    eighth of the search range."""
    link: Literal["cloglog", "logit", "probit"] = "cloglog"
    """The curve's true shape."""
    setting_time: Annotated[Seconds, OPERATIONAL] = 0.44
    """The time that a change of height takes."""
    command_time: Annotated[Seconds, OPERATIONAL] = Field(default=0.0, le=10)
    """The time that each command takes."""
    wander: Height = Field(default=0.0, ge=0)
    """The rms movement of the midpoint (an Ornstein-Uhlenbeck process), also within a burst."""
    wander_time: Seconds = Field(default=60.0, gt=0)
    """The correlation time of `wander`."""
    pickup: Height = Field(default=0.0, ge=0)
    """The amplitude of mains pickup: a sine that moves the midpoint from shot to shot."""
    pickup_frequency: Annotated[float, build_unit_parser("Hz"), Field(gt=0)] = 50.0
    """The frequency of `pickup`."""
    flicker_noise: Height = Field(default=0.0, ge=0)
    """The rms of 1/f noise of the midpoint, with correlation times from 1 ms to 66 s."""
    telegraph_noise: Height = Field(default=0.0, ge=0)
    """The midpoint jumps at random between plus and minus this offset."""
    telegraph_time: Seconds = Field(default=0.1, gt=0)
    """The mean time between two jumps of `telegraph_noise`."""
    drift: Annotated[float, build_unit_parser("V/s")] = 0.0
    """The midpoint moves at this rate."""
    missed_counts: Fraction = 0.0
    """The probability that a switch is not counted."""
    false_counts: Fraction = 0.0
    """The probability that a shot without a switch is counted, or that a spike stops a ramp
    early."""
    heating: Height = Field(default=0.0, ge=0)
    """A switch lowers the next shot's midpoint by this, times `exp(-period / cooling_time)`."""
    cooling_time: Seconds = Field(default=1e-3, gt=0)
    """The time constant of `heating`. Neither key affects a falling curve."""
    asymmetry: Annotated[float, build_unit_parser("%"), Field(gt=-1, lt=1)] = 0.0
    """The negative midpoint is smaller by this fraction. The width is the same."""
    detection_time: Seconds = 0.0
    """A switch is counted only if pulse and hold together last this long."""
    detection_delay: Seconds = Field(default=0.0, le=1)
    """The true delay from a ramp's switch to its detection. See `counter.delay`."""
    filter_time: Seconds = Field(default=0.0, le=1)
    """The time constant of an RC filter in the bias line. It delays ramps, and rounds their first
    step. Pulses are not filtered."""
    second_step: Height = 0.0
    """Adds a second state of the junction, whose curve lies this much higher. May be negative."""
    second_weight: Fraction = 0.5
    """The fraction of the shots that find the junction in the state of `second_step`."""
    critical_current: Annotated[float, build_unit_parser("A"), Field(gt=0)] | None = None
    """With `capacitance` and `temperature`, replaces the curve by thermal escape plus undamped
    tunnelling, which differs slightly from cloglog. It requires `generator.bias_resistance`."""
    capacitance: Annotated[float, build_unit_parser("F"), Field(gt=0)] | None = None
    """The capacitance of the junction with `critical_current`."""
    temperature: Annotated[float, build_unit_parser("K"), Field(ge=0)] | None = None
    """The temperature of the junction with `critical_current`."""
    modulation: Number = 0.0
    """Scales the midpoint by `1 - modulation * sin(pi * value)^2`, at the source's value."""
    jump_at: tuple[Number, ...] = ()
    """The midpoint rises by `jump_size` for each of these values that the source has reached."""
    jump_size: Height = 0.0
    """The change of the midpoint at each value in `jump_at`."""
    source_resolution: Number = Field(default=0.0, ge=0)
    """The source rounds each value to a multiple of this."""
    source_lag: Seconds = 0.0
    """The source follows with this time constant. Over TCP that is real time, at any `speed`."""
    signal: Volts | None = None
    """The switched junction's voltage at a scope or card. By default twice `counter.threshold`."""
    noise: Annotated[float, build_unit_parser("%"), Field(ge=0, le=100)] = 0.02
    """The rms noise of the traces, as a fraction of twice `counter.threshold`."""
    rise_time: Seconds = 1e-7
    """The 10 % to 90 % rise time of the filter that signal and noise pass."""
    arming_time: Annotated[Seconds, OPERATIONAL] = Field(default=0.1, le=5)
    """The time that the scope takes to arm."""
    transfer_rate: Annotated[Number, OPERATIONAL] = Field(default=5e6, ge=1e5)
    """The scope's transfer rate, in bytes per second."""
    fault_rate: Annotated[Fraction, OPERATIONAL] = 0.0
    """The probability of an instrument fault in each burst."""
    faults: Annotated[tuple[str, ...], OPERATIONAL] = ()
    """The kinds of fault to draw from. By default, all."""

    @model_validator(mode="after")
    def _validate_physics_keys(self) -> Self:
        physics = (self.critical_current, self.capacitance, self.temperature)
        if 0 < physics.count(None) < 3:
            raise ValueError(
                "a physical junction needs all of simulator.critical_current, "
                "simulator.capacitance and simulator.temperature"
            )
        return self
