"""The generator for every instrument that has a profile: its uploads, and its connections.

`scpi_instrument.py` sends the commands of one connection.
"""

import threading
from contextlib import closing, suppress
from dataclasses import dataclass

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.detectors.detector import DetectorSettings, LinkFactory
from jjswitch.drivers.errors import BenchError, BenchFault
from jjswitch.drivers.visa.generator_profile import GeneratorProfile
from jjswitch.drivers.visa.reconnect import open_driver
from jjswitch.drivers.visa.setup_steps import RESET_SECONDS
from jjswitch.drivers.waveform import ActualRamp, RampWaveform
from jjswitch.records.pulse import Pulse

from .burst_end import BurstEndEstimator
from .generator import DwellTimer, Generator, GeneratorSettings
from .scpi_instrument import BurstRejectedError, GeneratorInstrument

RECONNECT_DELAY_SECONDS = 0.1
"""Seconds for a single-client instrument to notice that the previous client has disconnected."""


@dataclass(frozen=True)
class ScpiGeneratorSettings(GeneratorSettings):
    is_built_in = uses_visa = True

    profile: GeneratorProfile

    @property
    def min_height(self) -> float:
        return self.profile.min_height

    @property
    def max_burst(self) -> int:
        return self.profile.max_burst

    @property
    def configure_time(self) -> float:
        return 2 * RESET_SECONDS + self.profile.upload_time

    @property
    def relay_time(self) -> float:
        return self.profile.relay_time

    @property
    def has_fixed_range(self) -> bool:
        return "hold_range" in self.profile.setup

    @property
    def reads_settings_back(self) -> bool:
        """A wrong load setting doubles the output, although the height reads back unchanged."""
        return "load" in self.profile.setup and self.profile.setup["load"].query is not None

    def get_resolution(self, height: float) -> float:
        return self.profile.get_resolution(height)

    def get_actual_times(self, pulse: Pulse) -> dict[str, float]:
        return self.profile.build_hold_waveform(pulse).times if pulse.has_hold else {}

    def check_shape(self, pulse: Pulse) -> None:
        self.profile.check_shape(pulse)

    def check_max_height(self, pulse: Pulse, max_height: float) -> None:
        profile = self.profile
        if not profile.min_height < max_height <= profile.max_height:
            raise ValueError(
                f"generator.max_height ({max_height:g} V) is outside this model's range: the "
                f"{profile.name} makes heights from {profile.min_height:g} V to "
                f"{profile.max_height:g} V"
            )
        if pulse.is_ramp:
            profile.check_ramp(pulse, max_height)

    def create_generator(
        self, create_link: LinkFactory, clock: Clock, detector_settings: DetectorSettings
    ) -> "ScpiGenerator":
        return ScpiGenerator(self, create_link, clock, detector_settings)


class ScpiGenerator(Generator):
    """`disable_output` and `close` make a call in progress on another thread fail."""

    off_at_any_time = True

    def __init__(
        self,
        settings: ScpiGeneratorSettings,
        create_link: LinkFactory,
        clock: Clock,
        detector_settings: DetectorSettings,
    ) -> None:
        super().__init__(settings)
        self._settings, self._create_link, self._clock = settings, create_link, clock
        self._detector_settings = detector_settings
        self._instrument: GeneratorInstrument | None = None
        self._pulse, self._max_height = Pulse(period=1.0, width=0.1), 0.0
        self._ramp: RampWaveform | None = None
        self._dwell_timer, self._burst_end = DwellTimer(), BurstEndEstimator()
        self._was_rejected = False
        self._off_lock = threading.Lock()

    @property
    def instrument(self) -> GeneratorInstrument:
        """The driver of the latest connection."""
        if self._instrument is None:
            raise BenchError("the bench is not open")
        return self._instrument

    @property
    def verifier(self) -> GeneratorInstrument:
        return self.instrument

    @property
    def actual_ramp(self) -> ActualRamp | None:
        return self._ramp.scale_to(self.instrument.height or self._ramp.top) if self._ramp else None

    def open(self, *, clear: bool) -> str:
        return open_driver(self._replace_instrument, self._instrument, clear).identity

    def configure(self, pulse: Pulse, max_height: float) -> None:
        hold = self._settings.profile.build_hold_waveform(pulse) if pulse.has_hold else None
        # The next ramp probably has the same top as the previous one.
        top = min(self._ramp.top, max_height) if self._ramp else max_height
        self._pulse, self._max_height = pulse, max_height
        self._ramp = self._build_ramp_waveform(top) if pulse.is_ramp else None
        self._dwell_timer.set_top(0.0)
        self.instrument.configure(pulse, max_height, hold or self._ramp)

    def prepare(self, height: float, shot_count: int) -> float:
        timer, start_time = self._dwell_timer, self._clock.now()
        timer.set_top(height)
        can_scale = not self._ramp or self._ramp.can_scale_to(height, timer.is_long_dwell)
        if not can_scale and height >= self._settings.min_height:
            self._ramp = self._build_ramp_waveform(height)
            self.instrument.configure(self._pulse, self._max_height, self._ramp)
            timer.upload_duration = self._clock.now() - start_time
        try:
            return self.instrument.prepare(height, shot_count)
        except BurstRejectedError as rejection:
            self._was_rejected = not self._was_rejected
            if self._was_rejected:
                raise
            raise BenchError(
                f"{rejection}, and had refused before its new set-up too. Its range is held at "
                f"generator.max_height ({self._max_height:g} V), which can put far lower heights "
                "out of reach. `jjswitch check` finds the lowest height, and tries the longest "
                "burst"
            ) from None

    def accepts_height(self, height: float) -> bool:
        try:
            actual_height = self.instrument.prepare(height, 1)
        except BurstRejectedError:
            return False
        return actual_height - height <= max(self._settings.get_resolution(height), 0.01 * height)

    def enable_output(self) -> None:
        self.instrument.ensure_output_on()

    def verify_before_trigger(self, arm_time: float) -> None:
        self.instrument.verify_before_trigger(arm_time)

    def trigger_burst(self, shot_count: int) -> None:
        self.instrument.trigger_burst(shot_count, self._burst_end)
        self._dwell_timer.add_time(shot_count * self._pulse.period)

    def rehearse_trigger(self) -> None:
        self.instrument.trigger_burst(1, self._burst_end, trigger=False)

    def record_verification(self) -> None:
        self.instrument.record_verification()
        self._was_rejected = False

    def invalidate_set_up(self) -> None:
        if self._instrument:
            self._instrument.invalidate_set_up()

    def disable_output(self) -> None:
        with self._off_lock:
            if not self._turn_off_on_open_link():
                self._turn_off_on_new_link()

    def close(self) -> None:
        if self._instrument:
            self._instrument.link.close()

    def _build_ramp_waveform(self, top: float) -> RampWaveform:
        start_step = self._detector_settings.start_step
        return self._settings.profile.build_ramp_waveform(self._pulse, top, start_step)

    def _turn_off_on_open_link(self) -> bool:
        """Try to turn the output off on the existing link. Return whether it is confirmed off."""
        instrument = self._instrument
        if instrument is None:
            return False
        if not self.call_lock.acquire(blocking=False):
            # Abort the call in progress, which could otherwise turn the output on.
            was_open = not instrument.link.is_closed
            instrument.link.close()
            # During an upload the generator would not reply, but its output is already off.
            return was_open and instrument.is_off
        try:
            if instrument.identity and not instrument.link.is_closed:
                with suppress(BenchFault):
                    instrument.turn_off()
                    return True
                self.invalidate_set_up()
            instrument.link.close()
            return False
        finally:
            self.call_lock.release()

    def _turn_off_on_new_link(self) -> None:
        try:
            try:
                self._connect_and_turn_off(clear=self._instrument is not None)
            except BenchFault:
                self.invalidate_set_up()
                self._clock.sleep(RECONNECT_DELAY_SECONDS)
                self._connect_and_turn_off(clear=True)
        except BenchError as error:
            error_type = BenchFault if isinstance(error, BenchFault) else BenchError
            raise error_type(f"could not confirm that the output is off: {error}") from error

    def _connect_and_turn_off(self, *, clear: bool) -> None:
        instrument = self._create_instrument()
        with closing(instrument.link):
            instrument.open(clear=clear, any_model=True)

    def _replace_instrument(self) -> GeneratorInstrument:
        instrument = self._instrument = self._create_instrument()
        return instrument

    def _create_instrument(self) -> GeneratorInstrument:
        settings = self._settings
        link = self._create_link("generator", settings.resource, settings.profile.connection)
        return GeneratorInstrument(link, settings.profile, settings.settling_time, self._clock)
