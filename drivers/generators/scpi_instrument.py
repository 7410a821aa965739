"""Sends the commands of a generator's profile, on one connection."""

import logging
import math
import re
from collections.abc import Callable, Mapping

from jjswitch.drivers.clock import Clock, RealClock
from jjswitch.drivers.errors import BenchError, BenchFault
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.generator_profile import GeneratorProfile, TwoChannels
from jjswitch.drivers.visa.identity import (
    build_wrong_instrument_error,
    identify_instrument,
    is_simulated,
)
from jjswitch.drivers.visa.instrument import Instrument, SettingRejectedError
from jjswitch.drivers.visa.profile import Step
from jjswitch.drivers.visa.profile_files import find_built_in_profile
from jjswitch.drivers.visa.scpi import parse_model_field, parse_number
from jjswitch.drivers.visa.setup_steps import Check, build_settings
from jjswitch.drivers.waveform import Waveform
from jjswitch.records.pulse import Pulse

from .burst_end import CLOCK_MARGIN, BurstEndEstimator

log = logging.getLogger("jjswitch.visa")

READ_BACK_LIFETIME_SECONDS = 0.25
"""For this many seconds after a full read-back, the read-back before a trigger may be partial."""


class BurstRejectedError(SettingRejectedError):
    """The generator's set-up is correct, but it rejects a height or a pulse count."""


class GeneratorInstrument(Instrument):
    """`settling_time` is the seconds to wait after a change of height."""

    def __init__(
        self, link: VisaConnection, profile: GeneratorProfile, settling_time: float, clock: Clock
    ) -> None:
        super().__init__(link, profile)
        self.prepared_burst: tuple[float, int] | None = None
        """The height and the number of pulses of the last successful `prepare`."""
        self.height = 0.0
        """The height in volts, as last read back."""
        self.is_off = False
        """Whether the output is confirmed off, and no command has turned it on since."""
        self._configured_profile, self._settling_time = profile, settling_time
        self._commands = profile.commands
        self._clock = clock
        self._pulse = Pulse(period=1.0, width=0.1)
        self._shot_end = 0.0
        self._simulator_speed = 1.0
        self._deferrable_checks: set[str] = set()
        self._verified_at = -math.inf
        self._read_back_duration = 0.0

    def open(self, *, clear: bool, any_model: bool = False) -> None:
        """Connect, identify the generator and turn its output off."""
        self.link.connect(clear=clear)
        expected_profile = self._configured_profile
        identity, detected_profile = identify_instrument(self.link, expected_profile)
        if not isinstance(detected_profile, GeneratorProfile):
            raise build_wrong_instrument_error(
                self.link, identity, detected_profile, expected_profile
            )
        # Even the wrong model is wired to the sample, so turn it off with its own commands.
        self._commands = detected_profile.commands
        if detected_profile is not expected_profile:
            self._profile = detected_profile
        if parse_number(self.send([self._commands.read_output])) == 1:
            log.info("The output of %s was on", self.link.name)
        self.turn_off()
        if detected_profile is not expected_profile and not any_model:
            raise build_wrong_instrument_error(
                self.link, identity, detected_profile, expected_profile
            )
        self.identity = identity

    def turn_off(self) -> None:
        # The error queue is not read: an old error must not hide that the output is off.
        reply = self.send([self._commands.output_off, self._commands.read_output])
        if parse_number(reply) != 0:
            self.link.close()
            raise BenchFault(
                f"{self.link.name} reports the output state {reply[:80]!r} after the off command"
            )
        self.is_off = True

    def configure(self, pulse: Pulse, max_height: float, waveform: Waveform | None) -> None:
        """Set up with the output off, since a change of polarity moves the idle level from 0 V."""
        profile = self._configured_profile
        self.prepared_burst = None
        self.turn_off()
        output_off_check = self.monitored_checks["output"] = Check(profile.commands.read_output, 0)
        self._commands, steps = profile.select_commands(pulse.sign < 0, waveform is not None)
        model = parse_model_field(self.identity) or ""
        steps = {name: step for name, step in steps.items() if step.applies_to(model)}
        values: dict[str, float | str] = {
            "channel": profile.channel,
            "period": pulse.period,
            "width": pulse.width,
            "edge": profile.edge,
            "max_height": max_height,
        }
        values |= waveform.placeholders if waveform else {}
        self._shot_end = waveform.shot_end if waveform else pulse.total_duration
        settings = build_settings(self._protect_other_channel(steps), values, profile.upload_time)
        # A ramp to a new top needs a new waveform, but no slow change of the levels.
        self.set_up(settings, set(profile.hold.setup) if profile.hold and pulse.is_ramp else set())
        self.monitored_checks["output"] = output_off_check
        self.verify_settings("after its set-up", {"output": output_off_check})
        self._deferrable_checks = {
            "output",
            *(step_name for step_name in steps if not steps[step_name].before_trigger),
        }
        self._pulse, self._simulator_speed = pulse, self._query_simulator_speed()

    def prepare(self, height: float, pulses: int) -> float:
        """Set the height and the number of pulses, and return the height as read back."""
        profile = self._configured_profile
        if not (height >= profile.min_height and 1 <= pulses <= profile.max_burst):
            raise BenchError(
                f"the {profile.name} cannot fire {pulses} pulses of {height:g} V: it makes 1 to "
                f"{profile.max_burst} pulses of at least {profile.min_height:g} V"
            )
        old_height, old_pulses = self.prepared_burst or (None, None)
        self.prepared_burst = None
        try:
            self._set_burst_parameters(
                None if height == old_height else height, None if pulses == old_pulses else pulses
            )
        except SettingRejectedError as rejection:
            # A power cut also causes rejections. `verify` then reports it as a transient fault.
            self.monitored_checks.pop("height", None)
            self.monitored_checks.pop("number_of_pulses", None)
            self.send(["*CLS", self._commands.done])
            self.verify_settings("after a refused setting")
            raise BurstRejectedError(rejection) from None
        self.prepared_burst = height, pulses
        return self.height

    def ensure_output_on(self) -> None:
        """Turn the output on. This happens once per set-up, since the relay causes a glitch."""
        if self.monitored_checks["output"].expected == 1:
            return
        self.verify_settings("before its output went on")
        self.is_off = False
        self.ask(self._commands.output_on, self._commands.done)
        self.monitored_checks["output"] = Check(self._commands.read_output, 1)
        self._clock.sleep(self._configured_profile.relay_time)

    def verify_before_trigger(self, arm_time: float) -> None:
        """Wait `arm_time` seconds for the counter, and read the settings back at the end of it.

        Settings that cannot make a trigger harmful are deferred to the read-back after the burst,
        provided that they were verified recently.
        """
        clock = self._clock
        armed_at = clock.now() + arm_time
        clock.sleep(max(arm_time - self._read_back_duration, 0.0))
        start_time = clock.now()
        skipped_names = (
            self._deferrable_checks
            if start_time - self._verified_at < READ_BACK_LIFETIME_SECONDS
            else set()
        )
        checks = {
            name: check
            for name, check in self.monitored_checks.items()
            if name not in skipped_names
        }
        self.verify_settings("before the trigger", checks)
        self._read_back_duration = clock.now() - start_time
        _sleep_if_needed(clock.sleep, armed_at - clock.now())

    def trigger_burst(
        self, pulses: int, end_estimator: BurstEndEstimator, *, trigger: bool = True
    ) -> None:
        """Trigger once, and return when the last pulse has ended."""
        pulse, commands, start_time = self._pulse, self._commands, self._clock.now()
        if not trigger:
            self.ask(commands.done, commands.done)  # Two commands, as with a trigger, for timing.
            return
        duration = pulses * pulse.period
        (done_reply,) = self.ask(commands.trigger, commands.done, extra_time=duration)
        if parse_number(done_reply) != 1:
            raise self.build_garbled_error(done_reply)
        if self._configured_profile.done_waits_for_burst:
            last_pulse_end, reply_time = (
                duration - pulse.period + self._shot_end,
                self._clock.now() - start_time,
            )
            remaining_time = end_estimator.compute_remaining_time(
                duration / self._simulator_speed,
                last_pulse_end / self._simulator_speed,
                reply_time,
                self._read_back_duration,
            )
        else:
            remaining_time = duration * CLOCK_MARGIN + pulse.period
        _sleep_if_needed(self._clock.sleep, remaining_time)

    def record_verification(self) -> None:
        """Record that all monitored settings have just been read back."""
        self._verified_at = self._clock.now()

    def _set_burst_parameters(self, height: float | None, pulses: int | None) -> None:
        """Set and read back `height` and `pulses`. A value of None is left unchanged."""
        commands, sign = self._commands, self._pulse.sign
        set_commands, queries = [], []
        if height is not None:
            set_commands.append(self.format_command(commands.set_height, height=height))
            queries += [commands.read_height, commands.read_height]
        if pulses is not None:
            set_commands.append(self.format_command(commands.set_pulses, pulses=pulses))
            queries.append(commands.read_pulses)
        if not set_commands:
            return
        _, *replies = self.ask(
            *set_commands, commands.done, *queries, about=repr(";".join(set_commands))
        )
        if pulses is not None:
            if parse_number(count := replies.pop()) != pulses:
                raise SettingRejectedError(
                    f"{self.link.name} was set to {pulses} pulses, but reports {count!r}"
                )
            self.monitored_checks["number_of_pulses"] = Check(commands.read_pulses, pulses)
        if height is not None:
            self.height = self.parse_repeated_number("height", replies[0], replies[1], sign)
            self.monitored_checks["height"] = Check(commands.read_height, sign * self.height)
            self._clock.sleep(self._settling_time)

    def _protect_other_channel(self, steps: Mapping[str, Step]) -> Mapping[str, Step]:
        """Return `steps`, without `*RST` if the other output is on, since it may bias a gate."""
        channels = self._find_two_channel_commands()
        if channels is None:
            return steps
        self.link.write("*CLS")
        if all(parse_number(reply) == 0 for reply in self.ask(*channels.read_outputs)):
            return steps
        log.info("The other output of %s is on, so it is not reset", self.link.name)
        self._uncouple_channels(channels)
        if channels.trigger and self._commands.trigger == "*TRG":
            self._commands = self._commands.model_copy(update={"trigger": channels.trigger})
        return {name: step.copy_without_reset() for name, step in steps.items()}

    def _uncouple_channels(self, channels: TwoChannels) -> None:
        """Uncouple the outputs. Call this before setting a level, which a coupling would copy."""
        for command in (*channels.instead_of_reset, "*CLS"):  # Not every model has every command.
            self.send([command])
        queries = tuple(map(self.format_command, channels.read_couplings))
        for query, reply in zip(queries, self.ask(*queries), strict=True):
            if parse_number(reply) != 0:
                raise BenchFault(
                    f"the outputs of {self.link.name} are still coupled: {query} gives {reply!r}. "
                    "Uncouple them at its panel, or turn the other output off"
                )

    def _find_two_channel_commands(self) -> TwoChannels | None:
        """Return the commands for a two-channel model, or None if the model has one channel."""
        model, profile = parse_model_field(self.identity) or "", self._configured_profile
        built_in_profile = find_built_in_profile(model)
        channels = profile.two_channels or getattr(built_in_profile, "two_channels", None)
        if not (channels and re.fullmatch(channels.models, model, re.IGNORECASE)):
            return None
        if profile.two_channels and "{channel}" in profile.commands.output_on:
            return channels
        # A user's profile may hard-code its channel, so built-in commands could reach the other.
        return TwoChannels(models=channels.models, read_outputs=channels.read_outputs)

    def _query_simulator_speed(self) -> float:
        """Return the factor by which a served simulator speeds bursts up. It is 1 otherwise."""
        if not (is_simulated(self.identity) and isinstance(self._clock, RealClock)):
            return 1.0
        try:
            (speed,) = self.ask("SIM:SPEED?")
        except SettingRejectedError:
            return 1.0
        return parse_number(speed) if parse_number(speed) > 1 else 1.0


def _sleep_if_needed(sleep: Callable[[float], None], seconds: float) -> None:
    if seconds > 1e-9:
        sleep(seconds)
