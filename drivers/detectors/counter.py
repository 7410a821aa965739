"""The driver for counters that have a profile. It counts switches, or times them for ramps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.errors import AmbiguousBurstError, BenchError, BenchFault, BurstLostError
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.identity import build_wrong_instrument_error, identify_instrument
from jjswitch.drivers.visa.instrument import Instrument, verify_instruments
from jjswitch.drivers.visa.profile import READ_BACK_PRECISION, CounterProfile
from jjswitch.drivers.visa.scpi import parse_number
from jjswitch.drivers.visa.setup_steps import Check, build_settings
from jjswitch.drivers.waveform import ActualRamp
from jjswitch.records.pulse import Pulse

from .detector import Detector, DetectorSettings, LinkFactory, Verifiable
from .intervals import IntervalDecoder
from .start_monitor import StartMonitor

INITIAL_POLL_SECONDS = 0.001
"""The initial interval for polling the counter's status. It doubles after each poll."""
SECONDS_PER_READING = 5e-4
"""Seconds allowed for sending each reading, beyond the usual timeout."""


@dataclass(frozen=True)
class CounterSettings(DetectorSettings):
    """`threshold` and `slope` apply to positive pulses. Both are reversed for negative pulses."""

    is_built_in = uses_visa = True

    profile: CounterProfile
    threshold: float
    impedance: float = 1e6
    slope: Literal["positive", "negative"] = "positive"

    @property
    def start_step(self) -> float:
        return self.profile.get_timing().start_step

    def get_min_height(self, pulse: Pulse) -> float:
        return self.profile.compute_min_top(pulse) if pulse.is_ramp else 0.0

    def check_shape(self, pulse: Pulse) -> None:
        try:
            self.profile.check_threshold(self.threshold)
        except ValueError as error:
            raise ValueError(f"counter.threshold: {error}") from None
        self.profile.check_shape(pulse)

    def check_ramp(self, pulse: Pulse, max_height: float) -> None:
        self.profile.check_ramp(pulse, max_height, self.delay)

    def create_detector(self, create_link: LinkFactory, clock: Clock) -> "Counter":
        return Counter(create_link("counter", self.resource, self.profile.connection), self, clock)


class Counter(Instrument, Detector):
    def __init__(self, link: VisaConnection, settings: CounterSettings, clock: Clock) -> None:
        super().__init__(link, settings.profile)
        self._settings = settings
        self._commands = settings.profile.commands
        self._clock = clock
        self._start_channel = 2 if settings.profile.channel == 1 else 1
        self._pulse = Pulse(period=1.0, width=0.1)
        self._shot_count, self._top, self._interval_decoder = 0, 0.0, IntervalDecoder(1.0)
        self._start_monitor = StartMonitor()
        self._is_start_test = self._is_rehearsal = False

    def inherit_state(self, previous: Instrument) -> None:
        super().inherit_state(previous)
        if isinstance(previous, Counter):
            self._start_monitor = previous._start_monitor

    def open(self, *, clear: bool) -> None:
        self.link.connect(clear=clear)
        expected_profile = self._settings.profile
        identity, detected_profile = identify_instrument(self.link, expected_profile)
        if detected_profile is not expected_profile:
            raise build_wrong_instrument_error(
                self.link, identity, detected_profile, expected_profile
            )
        self.identity = identity

    def configure(self, pulse: Pulse, max_height: float) -> None:
        self._pulse, self._top = pulse, 0.0
        self._set_up_mode(is_start_test=False)

    def _set_up_mode(self, *, is_start_test: bool) -> None:
        settings, profile, pulse = self._settings, self._settings.profile, self._pulse
        steps = profile.setup
        if pulse.is_ramp:
            steps = profile.get_timing().apply_to(steps)
        if is_start_test and (start_test := profile.get_timing().start_test):
            steps = start_test.apply_to(steps)
        slope = "positive" if (settings.slope == "positive") == (pulse.sign > 0) else "negative"
        steps = {key: step for key, step in steps.items() if step.slope in (None, slope)}
        values: dict[str, float | str] = {
            "channel": profile.channel,
            "threshold": pulse.sign * settings.threshold,
            "impedance": settings.impedance,
            "start_channel": self._start_channel,
            "start_slope": "POS" if pulse.sign > 0 else "NEG",
        }
        self.set_up(build_settings(steps, values))
        self._is_start_test = is_start_test

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        """Arm the counter with a count of zero. `*OPC?` would block, so the status is polled."""
        if height != self._top:
            self._interval_decoder = IntervalDecoder(self._pulse.period)
        self._shot_count, self._top = shots, height
        if ramp and (is_due := self._is_start_test_due()) != self._is_start_test:
            self._set_up_mode(is_start_test=is_due)
        ramp_commands = self._build_ramp_commands(ramp) if ramp else ()
        (status,) = self.ask(*ramp_commands, self._commands.start, self._commands.read_status)
        poll_interval = INITIAL_POLL_SECONDS
        while not self._is_counting(status):
            if poll_interval > self.link.timeout:
                raise BenchFault(f"{self.link.name} did not start counting")
            self._clock.sleep(poll_interval)
            poll_interval *= 2
            (status,) = self.ask(self._commands.read_status)

    def finish(self, generator: Verifiable) -> ArrayLike:
        """Stop counting, verify both instruments' settings, and return the count or the times."""
        is_rehearsal, self._is_rehearsal = self._is_rehearsal, False
        if self._pulse.is_ramp:
            readings = self._fetch_readings(generator)
            if is_rehearsal:
                return readings
            return (
                self._evaluate_start_test(readings)
                if self._is_start_test
                else self._assign_times(readings)
            )
        commands = self._commands
        final_commands = commands.read_status, commands.stop, commands.fetch, commands.fetch
        status, first_reply, second_reply = self._verify_after_burst(final_commands, generator)
        if not self._is_counting(status):
            raise BenchFault(f"{self.link.name} stopped counting during the burst")
        count = self.parse_repeated_number("count", first_reply, second_reply)
        return int(count) if count.is_integer() else count

    def close(self) -> None:
        self.link.close()

    def prepare_rehearsal(self) -> Detector:
        self._is_rehearsal = True
        return self

    def _verify_after_burst(self, commands: Sequence[str], generator: Verifiable) -> list[str]:
        """Return the replies to `commands`. Two SCPI instruments are verified concurrently."""
        if isinstance(generator, Instrument):
            return verify_instruments("after the burst", {self: commands, generator: ()})[0]
        (replies,) = verify_instruments("after the burst", {self: commands})
        generator.verify_settings("after the burst")
        return replies

    def _is_start_test_due(self) -> bool:
        if self._is_rehearsal or self._settings.profile.get_timing().start_test is None:
            return False
        return self._start_monitor.is_test_due(self._top, self._shot_count)

    def _evaluate_start_test(self, switch_counts: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return NaN for each ramp, or raise if the counter missed a start or a ramp switched."""
        if len(switch_counts) != self._shot_count:
            raise BurstLostError(
                f"{self.link.name} received the start of only {len(switch_counts)} of "
                f"{self._shot_count} ramps. Check that the generator's output is also "
                f"connected to its "
                f"input {self._start_channel}, with no attenuator, and check counter.arm_time"
            )
        self._start_monitor.record_passed_test()
        if switch_counts.any():
            raise AmbiguousBurstError(
                f"ramps switched in the start test of {self.link.name}, which gives no heights"
            )
        return np.full(self._shot_count, np.nan)

    def _assign_times(self, intervals: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return each ramp's switch time, and record missing readings in the start monitor."""
        monitor = self._start_monitor
        monitor.record_timed_burst(self._top, len(intervals))
        try:
            return self._interval_decoder.compute_switch_times(intervals, self._shot_count)
        except AmbiguousBurstError as error:
            if intervals.max() < self._pulse.period:  # All ramps with a reading switched.
                monitor.record_shortfall()
                if monitor.is_losing_starts:
                    raise BurstLostError(str(error)) from None
            raise

    def _build_ramp_commands(self, ramp: ActualRamp) -> list[str]:
        """Return the commands that set the start threshold and the number of readings.

        The threshold is half of the ramp's first step. Both settings are added to the checks.
        """
        timing = self._settings.profile.get_timing()
        if ramp.step < 0.99 * timing.min_step:  # The generator may have rounded the top.
            raise BenchError(
                f"a ramp to {ramp.top:g} V begins with a step of {ramp.step:.3g} V, too small to "
                f"start {self.link.name}, which needs {timing.min_step:g} V"
            )
        level = min(ramp.step / 2, self._settings.profile.limits.max_threshold)
        level = self._pulse.sign * round(level, 6)
        values = {
            "start_channel": self._start_channel,
            "start_level": level,
            "readings": self._shot_count,
        }
        tolerance = timing.level_step + READ_BACK_PRECISION * abs(level)
        self.monitored_checks |= {
            "start_level": Check(
                self.format_command(timing.read_start_level, **values), level, tolerance
            ),
            "number_of_readings": Check(
                self.format_command(timing.read_readings, **values), self._shot_count
            ),
        }
        return [
            self.format_command(template, **values)
            for template in (timing.set_start_level, timing.set_readings)
        ]

    def _fetch_readings(self, generator: Verifiable) -> NDArray[np.float64]:
        """Return the stored readings. `FETC?` would block if any ramp did not switch."""
        timing, commands = self._settings.profile.get_timing(), self._commands
        status, *counts = self.ask(commands.read_status, *2 * [timing.count_readings])
        count = self.parse_repeated_number("number of readings", counts[0], counts[1])
        if count < self._shot_count and not self._is_counting(status):
            raise BenchFault(f"{self.link.name} stopped timing during the burst")
        readings = np.empty(0)
        if count:
            (block,) = self.ask(
                timing.take_readings, extra_time=self._shot_count * SECONDS_PER_READING
            )
            readings = self._parse_readings(block, count)
        self._verify_after_burst((commands.stop,), generator)
        return readings

    def _parse_readings(self, block: str, count: float) -> NDArray[np.float64]:
        """Parse a definite-length block. Its length field reveals a reading that lost digits."""
        if header := re.match(r"#([1-9])\d", block):
            length, text = block[2 : 2 + int(header[1])], block[2 + int(header[1]) :]
            if parse_number(length) == len(text) and text.count(",") + 1 == count:
                return np.array([parse_number(reading.strip()) for reading in text.split(",")])
        raise self.build_garbled_error(block)

    def _is_counting(self, status: str) -> bool:
        bits = parse_number(status)
        if not bits.is_integer():
            raise self.build_garbled_error(status)
        return bool(int(bits) & self._settings.profile.counting_mask)
