"""The generator for every device that plays samples: a user's `WaveformGenerator`, or a DAQ card.

`_load_waveform` is the only place where samples reach such a device.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.detectors.detector import Detector, DetectorSettings, LinkFactory, Verifiable
from jjswitch.drivers.detectors.recording import RecordingDetector, RecordingSettings
from jjswitch.drivers.detectors.trace_detector import MAX_SAMPLES
from jjswitch.drivers.errors import BenchError, BenchFault
from jjswitch.drivers.guard import validate_samples
from jjswitch.drivers.waveform import TARGET_STAIR_COUNT, ActualRamp, RampWaveform, Waveform
from jjswitch.records.pulse import Pulse

from .generator import DwellTimer, Generator, GeneratorSettings
from .sample_clock import SampleLimits, build_pulse_waveform
from .waveform_generator import read_sample_limits

UPLOAD_TIMEOUT_SECONDS = 60.0
"""The extra timeout in seconds for a call that uploads a ramp."""
MIN_LOW_RAMP_STAIRS = 25
"""A ramp with fewer stairs is not fired. The search then starts at a higher top."""
# Where every sample is also recorded, a ramp's period has at most as many as this rate in Hz gives,
# or this multiple of those that a ramp to `max_height` needs. More would shorten the bursts.
_RECORDING_RATE, _RECORDING_OVERSAMPLING = 2e6, 4
_HEIGHT_TOLERANCE = 0.01  # The fraction of `max_height` by which `read_height` may differ.


@dataclass(frozen=True, kw_only=True)
class SampledGeneratorSettings(GeneratorSettings):
    device: Any
    """A `WaveformGenerator`."""
    max_height: float
    is_recording: bool = False
    """Whether `run_burst` returns the junction's voltage."""

    @cached_property
    def limits(self) -> SampleLimits:
        return read_sample_limits(self.device)

    @property
    def name(self) -> str:
        name = getattr(self.device, "name", None)
        return name if isinstance(name, str) else type(self.device).__name__

    @property
    def configure_time(self) -> float:
        return UPLOAD_TIMEOUT_SECONDS

    def get_min_height(self, pulse: Pulse) -> float:
        if not pulse.is_ramp:
            return 0.0
        period, points = self.get_finest_clock(pulse)
        return MIN_LOW_RAMP_STAIRS * pulse.ramp_rate * period / points / (1 - pulse.ramp_start)

    def get_max_burst(self, pulse: Pulse) -> int:
        if not self.is_recording:
            return self.max_burst
        return max(MAX_SAMPLES // self.get_finest_clock(pulse)[1], 1)

    def get_actual_times(self, pulse: Pulse) -> dict[str, float]:
        if pulse.is_ramp:
            return {"period": self.get_finest_clock(pulse)[0]}
        waveform = build_pulse_waveform(pulse, self.limits)
        return {**waveform.times, "period": waveform.period}

    def get_finest_clock(self, pulse: Pulse) -> tuple[float, int]:
        """Return the actual period, and the largest sample count that is used for `pulse`."""
        if not pulse.is_ramp:
            waveform = build_pulse_waveform(pulse, self.limits)
            return waveform.period, waveform.points
        points = min(self.limits.get_max_points(pulse.period), MAX_SAMPLES)
        if self.is_recording or self.limits.round_sample_rate:
            target_points = TARGET_STAIR_COUNT * pulse.period * pulse.ramp_rate / self.max_height
            limit = max(_RECORDING_OVERSAMPLING * target_points, _RECORDING_RATE * pulse.period)
            points = min(points, math.ceil(limit))
        return self.limits.get_clock(pulse.period, points / pulse.period)

    def build_ramp_waveform(
        self, pulse: Pulse, top: float, start_step: float, max_interval: float = math.inf
    ) -> RampWaveform:
        """Return a ramp with samples at most `max_interval` apart, if the generator has enough."""
        period, max_points = self.get_finest_clock(pulse)
        # A clock that rounds its rate would change the period with the sample count.
        min_points = max_points if self.limits.round_sample_rate else period / max_interval
        actual_pulse = pulse.model_copy(update={"period": period})
        return RampWaveform.from_pulse(actual_pulse, top, max_points, start_step, min_points)

    def check_shape(self, pulse: Pulse) -> None:
        limits = self.limits
        try:
            period, points = self.get_finest_clock(pulse)
            limits.validate_points(period, points)
            if pulse.is_ramp:
                RampWaveform.check_resolution(pulse, self.max_height, points, 0.0, math.inf)
        except ValueError as error:
            limit_text = f"max_samples = {limits.max_samples}"
            if limits.get_max_points(pulse.period) < limits.max_samples:
                limit_text = f"max_sample_rate = {limits.max_sample_rate:g} Hz"
            key = "pulse.ramp_rate" if pulse.is_ramp else "pulse.width"
            raise ValueError(f"{key}: on {self.name}, with {limit_text}, {error}") from None

    def create_generator(
        self, create_link: LinkFactory, clock: Clock, detector_settings: DetectorSettings
    ) -> "SampledGenerator":
        return SampledGenerator(self, clock, detector_settings)


class SampledGenerator(Generator):
    """It loads the waveform for each burst, unless the device has the method `set_height`."""

    def __init__(
        self, settings: SampledGeneratorSettings, clock: Clock, detector_settings: DetectorSettings
    ) -> None:
        super().__init__(settings)
        self._settings, self._device, self._clock = settings, settings.device, clock
        self._detector_settings = detector_settings
        self.off_at_any_time = bool(getattr(self._device, "off_at_any_time", False))
        self.is_simulated = bool(getattr(self._device, "simulated", False))
        self._is_open = False
        self._recorder: RecordingDetector | None = None
        self._pulse, self._max_height = Pulse(period=1.0, width=0.1), 0.0
        self._waveform: Waveform | None = None
        self._is_loaded = False  # Whether the device holds `_waveform`.
        self._armed_burst: tuple[float, int] | None = None  # It is prepared, and not yet fired.
        self._height = 0.0
        self._dwell_timer = DwellTimer()

    @property
    def verifier(self) -> Verifiable:
        return self

    @property
    def actual_ramp(self) -> ActualRamp | None:
        waveform = self._waveform
        if not isinstance(waveform, RampWaveform):
            return None
        return waveform.scale_to(self._height or waveform.top)

    @property
    def stair_height(self) -> float:
        if self._recorder or not (self._waveform and self.actual_rate):
            return 0.0  # A recorder validates its sample interval, which is one stair.
        return self.actual_rate * self._waveform.sample_interval

    def open(self, *, clear: bool) -> str:
        self._is_open = True  # Set first, so that the device is closed even if `open` fails.
        identity = self._call_if_defined("open")
        self.disable_output()
        self.settings = self._settings = replace(self._settings)  # This clears the cached limits.
        return identity if isinstance(identity, str) and identity else self._settings.name

    def create_detector(
        self, settings: DetectorSettings, create_link: LinkFactory, clock: Clock
    ) -> Detector:
        if not isinstance(settings, RecordingSettings):
            return super().create_detector(settings, create_link, clock)
        self._recorder = RecordingDetector(settings, self._settings.name)
        return self._recorder

    def configure(self, pulse: Pulse, max_height: float) -> None:
        self.invalidate_set_up()
        self._pulse, self._max_height, self._height = pulse, max_height, 0.0
        self._waveform = None if pulse.is_ramp else self._build_waveform(max_height)
        if self._recorder:
            period, points = self._settings.get_finest_clock(pulse)
            self._recorder.min_interval = period / points

    def prepare(self, height: float, shot_count: int) -> float:
        if self._armed_burst == (height, shot_count):
            return self._height
        if not 0 <= height <= self._max_height:
            raise BenchError(f"refused to load {height:g} V: max_height is {self._max_height:g} V")
        previous_height, self._armed_burst = self._height, None
        self._dwell_timer.set_top(height)
        if self._can_scale_to(height):
            self._device.set_height(height, shot_count)
        else:
            self._load_waveform(height, shot_count)
        self._height = self._read_height(default=height)
        if not abs(self._height - height) <= _HEIGHT_TOLERANCE * self._max_height:
            raise BenchFault(
                f"{self._settings.name} was set to {height:g} V, but read_height returns "
                f"{self._height:g} V"
            )
        if self._height != previous_height:
            self._clock.sleep(self._settings.settling_time)
        self._armed_burst = height, shot_count
        return self._height

    def verify_before_trigger(self, arm_time: float) -> None:
        if not self._recorder:
            self._clock.sleep(arm_time)

    def trigger_burst(self, shot_count: int) -> None:
        assert self._waveform
        self._armed_burst = None
        recording = self._device.run_burst()
        self._dwell_timer.add_time(shot_count * self._waveform.period)
        if self._recorder:
            self._recorder.set_recording(recording, self._waveform)

    def verify_settings(self, when: str) -> None:
        if not math.isclose(height := self._read_height(self._height), self._height, rel_tol=1e-6):
            raise BenchFault(
                f"read_height of {self._settings.name} returns {height:g} V {when}, not "
                f"{self._height:g} V. Was it switched off, or changed at its front panel?"
            )

    def invalidate_set_up(self) -> None:
        self._is_loaded, self._armed_burst = False, None

    def disable_output(self) -> None:
        self.invalidate_set_up()
        if self._is_open or self.off_at_any_time:
            self._device.disable_output()
            return
        # After `close`, a user's method may return without reaching the instrument.
        try:
            with suppress(Exception):
                self._call_if_defined("open")
            self._device.disable_output()
        finally:
            with suppress(Exception):
                self._call_if_defined("close")

    def close(self) -> None:
        was_open, self._is_open = self._is_open, False
        if was_open:
            self._call_if_defined("close")

    def _build_waveform(self, height: float) -> Waveform:
        if not self._pulse.is_ramp:
            return build_pulse_waveform(self._pulse, self._settings.limits)
        start_step = self._detector_settings.start_step
        return self._settings.build_ramp_waveform(
            self._pulse, height, start_step, self._get_max_interval()
        )

    def _get_max_interval(self) -> float:
        return self._recorder.required_interval if self._recorder else math.inf

    def _can_scale_to(self, height: float) -> bool:
        """Return whether `set_height` can make the next burst from the loaded waveform."""
        if not (self._is_loaded and self._height and hasattr(self._device, "set_height")):
            return False
        if not isinstance(ramp := self._waveform, RampWaveform):
            return True
        is_too_coarse = ramp.sample_interval > self._get_max_interval()
        if is_too_coarse and self._build_waveform(ramp.top).points > ramp.points:
            return False
        return ramp.can_scale_to(height, self._dwell_timer.is_long_dwell)

    def _load_waveform(self, height: float, shot_count: int) -> None:
        start_time, self._is_loaded = self._clock.now(), False
        if self._pulse.is_ramp:
            self._waveform = self._build_waveform(height)
        assert self._waveform
        samples = self._waveform.build_samples(self._pulse.sign * height)
        validate_samples(samples, self._max_height)
        self._device.load_waveform(samples, self._waveform.sample_rate, shot_count)
        self._is_loaded, self._dwell_timer.upload_duration = True, self._clock.now() - start_time

    def _read_height(self, default: float) -> float:
        if not hasattr(self._device, "read_height"):
            return default
        if not isinstance(height := self._device.read_height(), Real):
            raise BenchError(f"read_height must return a number in volts, not {height!r:.60}")
        return abs(float(height))

    def _call_if_defined(self, name: str) -> object:
        return method() if callable(method := getattr(self._device, name, None)) else None
