"""The simulator's settings, in SI units. Heights are volts across a high impedance."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Physics:
    """A junction's physical parameters. The bias current is height / `bias_resistance`."""

    critical_current: float
    capacitance: float
    temperature: float
    bias_resistance: float


@dataclass(frozen=True)
class JunctionSettings:
    midpoint: float = 0.25085
    width: float = 0.01284
    """From 10 % to 90 %. A negative width makes the curve fall."""
    link: str = "cloglog"
    physics: Physics | None = None
    """If set, it replaces `midpoint`, `width` and `link`."""
    second_step: float = 0.0
    """The offset in volts of the second step of a two-step curve from the first."""
    second_weight: float = 0.5
    wander: float = 0.0
    """The rms of the midpoint, an Ornstein-Uhlenbeck process."""
    wander_time: float = 60.0
    pickup: float = 0.0
    """The amplitude of a sine that is added to the midpoint."""
    pickup_frequency: float = 50.0
    flicker_noise: float = 0.0
    """The rms of 1/f noise of the midpoint."""
    telegraph_noise: float = 0.0
    """The midpoint jumps between plus and minus this offset."""
    telegraph_time: float = 0.1
    """The mean time between two jumps of `telegraph_noise`."""
    drift: float = 0.0
    """Volts per second."""
    missed_counts: float = 0.0
    false_counts: float = 0.0
    modulation: float = 0.0
    """The midpoint is scaled by 1 - modulation * sin(pi * value)^2, with the source's value."""
    jump_at: tuple[float, ...] = ()
    """Source values. The midpoint rises by `jump_size` at each one that the source reaches."""
    jump_size: float = 0.0
    heating: float = 0.0
    """A switch lowers the next pulse's midpoint by heating * exp(-period / cooling_time)."""
    cooling_time: float = 1e-3
    asymmetry: float = 0.0
    """The midpoint of negative pulses is smaller by this fraction."""
    detection_time: float = 0.0
    """A switch is counted only if pulse and hold together last this long."""
    detection_delay: float = 0.0
    """Seconds from a ramp's switch to its signal. `Circuit` adds it, `Junction` does not."""
    filter_time: float = 0.0
    """The time constant in seconds of a one-pole filter in the bias line. Only ramps pass it."""


@dataclass(frozen=True)
class SourceSettings:
    """A swept source, which accepts the commands that the sweep is configured with."""

    resource: str
    set_command: str
    """A template that contains `{value}` once."""
    read_command: str
    initial: float = 0.0
    resolution: float = 0.0
    """Setpoints are rounded to a multiple of this step. 0 disables rounding."""
    lag: float = 0.0
    """The time constant in seconds with which the output approaches the setpoint."""
    message_end: bytes = b"\n"
    reply_end: bytes = b"\n"


@dataclass(frozen=True)
class Readout:
    """The amplifier and its one-pole filter, whose lag adds to the detection delay."""

    signal: float = 1.0
    """The output in volts while the junction is in its voltage state at a positive bias."""
    noise: float = 0.02
    """Volts rms, after the filter."""
    rise_time: float = 1e-7


@dataclass(frozen=True)
class RecorderSettings:
    """A detector that records traces: a LeCroy scope, or an NI card if `is_card`."""

    readout: Readout = Readout()
    arming_time: float = 0.1
    transfer_rate: float = 5e6
    """Bytes per second."""
    junction_channel: int = 1
    bias_channel: int = 2
    is_card: bool = False


@dataclass(frozen=True)
class BenchSettings:
    junction: JunctionSettings = JunctionSettings()
    generator_model: str = "33500"
    generator_resource: str = "TCPIP0::127.0.0.1::5025::SOCKET"
    counter_model: str = "53220A"
    counter_resource: str = "TCPIP0::127.0.0.1::5026::SOCKET"
    source: SourceSettings | None = None
    setting_time: float = 0.44
    """The duration in seconds of each change of height."""
    speed: float | None = None
    """A factor on real time, or None for as fast as possible."""
    seed: int | tuple[int, ...] | None = None
    fault_rate: float = 0.0
    """The probability of a fault in each burst."""
    faults: tuple[str, ...] = ()
    """The kinds of fault to draw from; empty for all."""
    command_time: float = 0.0
    """Seconds per command on the generator and on the counter, which work concurrently."""
    generator_channel: int = 1
    """The generator's channel that is wired to the junction."""
    amplifier_sign: int = 0
    """-1 for an inverting amplifier. With 0, a threshold of either sign detects every switch."""
    outer_source: SourceSettings | None = None
    """The source of a map's slower axis."""
    recorder: RecorderSettings | None = None
    """If set, a scope or a card replaces the counter."""
