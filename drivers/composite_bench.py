"""`CompositeBench` joins any generator to any detector, and owns the order of a burst."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jjswitch.records.pulse import Pulse

from .bench import Bench, ShotLimits, Verification
from .burst_validation import is_count, is_sequence, validate_times
from .clock import Clock
from .detectors.detector import Detector, DetectorSettings
from .errors import BenchError, BenchFault, BurstLostError, StopRequestedError
from .generators.generator import GeneratorSettings
from .generators.stair_monitor import StairMonitor
from .visa.connection import VisaConnection
from .visa.identity import is_simulated
from .visa.instrument import Instrument
from .visa.profile import Connection
from .visa.reconnect import open_driver

if TYPE_CHECKING:
    from pyvisa import ResourceManager

SET_UP_LIFETIME_SECONDS = 60.0
"""A bench that was closed for more than this many seconds gets a full set-up, since a user may have
changed settings that are not read back."""
BIAS_TEST_FRACTION = 0.4
"""The height of the shot that tests the bias, as a fraction of `max_height`. It stays within
`max_height` at twice its height, which is what a wrong load setting gives."""


def validate_shot(
    generator: GeneratorSettings, detector: DetectorSettings, pulse: Pulse, max_height: float | None
) -> None:
    """Raise ValueError, naming the config key, unless the instruments can make and detect `pulse`.

    If `max_height` is None, the limits that depend on the height are not validated.
    """
    generator.check_shape(pulse)
    if max_height is not None:
        generator.check_max_height(pulse, max_height)
    detector.check_shape(pulse)
    if max_height is not None and pulse.is_ramp:
        detector.check_ramp(pulse, max_height)


def compute_shot_limits(
    generator: GeneratorSettings, detector: DetectorSettings, pulse: Pulse
) -> ShotLimits:
    """Return the limits that both instruments together put on bursts of `pulse`."""
    return ShotLimits(
        max(generator.get_min_height(pulse), detector.get_min_height(pulse)),
        int(min(generator.get_max_burst(pulse), detector.max_burst)),
    )


class CompositeBench(Bench):
    """`manager` opens VISA links. It may be None if neither instrument uses VISA.

    The instruments are reset only for the first set-up, after a fault, after the bench was closed
    for a long time, and if a read-back shows that they have been changed.
    """

    can_make = frozenset({"negative", "hold", "ramp"})
    counter_arm_time: float

    def __init__(
        self,
        manager: "ResourceManager | None",
        generator: GeneratorSettings,
        detector: DetectorSettings,
        *,
        clock: Clock,
        timeout: float,
    ) -> None:
        self._manager, self._clock, self._timeout = manager, clock, timeout
        self._detector_settings = detector
        self.generator = generator.create_generator(self._create_link, clock, detector)
        self.detector: Detector | None = None
        self.min_height = generator.min_height
        self.max_burst = int(min(generator.max_burst, detector.max_burst))
        self.delay = detector.delay
        self.configure_time = generator.configure_time
        self.counter_arm_time = detector.arm_time
        self.off_at_any_time = self.generator.off_at_any_time
        self._pulse, self._max_height = Pulse(period=1.0, width=0.1), 0.0
        # The requested height and the shot count of the prepared burst, and its height read back.
        self._prepared_burst: tuple[float, int] | None = None
        self._actual_height = 0.0
        self._is_configured = self._is_reopening = self._has_fired_bias_test = False
        self._closed_at = math.inf
        self._stair_monitor = StairMonitor()

    def resolution(self, height: float) -> float:
        return self.generator.settings.get_resolution(height)

    def get_shot_limits(self, pulse: Pulse) -> ShotLimits:
        self.check_can_make(pulse)  # A card's limits are known only once it is open.
        return compute_shot_limits(self.generator.settings, self._detector_settings, pulse)

    def get_actual_width(self, pulse: Pulse) -> float:
        return self.generator.settings.get_actual_times(pulse).get("width", pulse.width)

    def check_can_make(self, pulse: Pulse) -> None:
        self._validate_shot(pulse, None)

    def open(self) -> dict[str, str]:
        self.close()
        if self._clock.now() - self._closed_at > SET_UP_LIFETIME_SECONDS:
            self._invalidate_set_up()
        clear, self._is_reopening, self._closed_at = self._is_reopening, True, math.inf
        self._has_fired_bias_test = False  # A power cycle may have reset the load setting.
        with self.generator.call_lock:
            try:
                identities = {
                    "generator": self.generator.open(clear=clear),
                    "counter": open_driver(self._replace_detector, self.detector, clear).identity,
                }
            except BaseException:
                self._invalidate_set_up()
                self.close()
                raise
        self.simulated = self.generator.is_simulated or any(map(is_simulated, identities.values()))
        return identities

    def configure(
        self, period: float, width: float, max_height: float, **shape: Any
    ) -> dict[str, float]:
        pulse = Pulse(period=period, width=width, **shape)
        with self._lock_instruments(needs_set_up=False) as detector:
            self._validate_shot(pulse, max_height)
            times = self.generator.settings.get_actual_times(pulse)
            self._pulse, self._max_height = pulse.model_copy(update=times), max_height
            self._prepared_burst, self._stair_monitor = None, StairMonitor()
            self.generator.configure(pulse, max_height)
            detector.configure(self._pulse, max_height)
            self._is_configured = True
        return times

    def prepare(self, height: float, pulses: int) -> float:
        with self._lock_instruments():
            return self._prepare_burst(height, pulses)

    def fire(self, height: float, pulses: int) -> ArrayLike:
        count = self._fire_burst(height, pulses)
        if not (is_count(count, pulses) or is_sequence(count)):
            self._invalidate_set_up()  # `Guard` will raise BenchFault for this count.
        return count

    def fire_ramps(self, height: float, pulses: int) -> ArrayLike:
        if not self._pulse.is_ramp:
            raise BenchError("the bench is not set up for ramps")
        reported_times = self._fire_burst(height, pulses)
        times = validate_times(reported_times, pulses, self._pulse.period, self.delay)
        ramp = self.generator.actual_ramp
        assert ramp
        heights = ramp.compute_heights(times - self.delay)
        stair_warning = self._stair_monitor.check_heights(
            heights, self.generator.stair_height, ramp.step
        )
        self.trace_warning = self.trace_warning or stair_warning
        return heights

    def made_rate(self) -> float | None:
        return self.generator.actual_rate

    def watch_orders(self, raise_if_stopped: Callable[[], None]) -> None:
        self.generator.raise_if_stopped = raise_if_stopped

    def rehearse_burst(self) -> None:
        with self._lock_instruments() as detector:
            rehearsal = detector.prepare_rehearsal()
            self._run_burst(rehearsal, 1, self.generator.rehearse_trigger)

    def takes_height(self, height: float) -> bool:
        with self._lock_instruments():
            self._prepared_burst = None
            return self.generator.accepts_height(height)

    def describe_verification(self) -> Verification:
        return Verification(
            is_generator_read_back=self.generator.settings.reads_settings_back,
            is_detector_read_back=self._detector_settings.is_built_in,
            bias_gain=self.detector.bias_gain if self.detector else None,
        )

    def off(self) -> None:
        self._is_configured = False
        try:
            self.generator.disable_output()
        finally:
            self._is_configured = False  # A `configure` on another thread may have set it.

    def close(self) -> None:
        self._is_configured = False
        self._closed_at = min(self._closed_at, self._clock.now())
        try:
            self.generator.close()
        finally:
            if self.detector:
                self.detector.close()

    def _validate_shot(self, pulse: Pulse, max_height: float | None) -> None:
        try:
            validate_shot(self.generator.settings, self._detector_settings, pulse, max_height)
        except ValueError as error:
            raise BenchError(str(error)) from None

    def _prepare_burst(self, height: float, shot_count: int) -> float:
        self._prepared_burst = None
        self._actual_height = self.generator.prepare(height, shot_count)
        self._prepared_burst = height, shot_count
        if self._actual_height > self._max_height:
            self._invalidate_set_up()  # `Guard` will raise BenchFault for this height.
        return self._actual_height

    def _fire_burst(self, height: float, shot_count: int) -> ArrayLike:
        with self._lock_instruments() as detector:
            if self._prepared_burst != (height, shot_count):
                raise BenchError(f"no burst of {shot_count} pulses of {height:g} V was prepared")
            if self._is_bias_test_due(detector, height):
                self._fire_bias_test(detector, height, shot_count)
            self.generator.enable_output()
            result = self._run_burst(
                detector, shot_count, lambda: self.generator.trigger_burst(shot_count)
            )
            self.trace_warning = detector.warning_message
            self.readout_lag = detector.readout_lag
            self.readout_lag_error = detector.readout_lag_error
            return result

    def _run_burst(
        self, detector: Detector, shot_count: int, trigger: Callable[[], None]
    ) -> ArrayLike:
        generator = self.generator
        detector.start(shot_count, self._actual_height, generator.actual_ramp)
        generator.verify_before_trigger(self.counter_arm_time)
        generator.raise_if_stopped()  # A stop may have been requested while the detector armed.
        trigger()
        self._clock.sleep(self._detector_settings.tail_time + self.delay)
        # `finish` verifies the generator, since the count alone would not reveal a power loss.
        result = detector.finish(generator.verifier)
        generator.record_verification()
        return result

    def _is_bias_test_due(self, detector: Detector, height: float) -> bool:
        """Return whether twice `height` would be unsafe, and only a recording can exclude that."""
        return (
            height > BIAS_TEST_FRACTION * self._max_height >= self.min_height
            and not self.generator.settings.reads_settings_back
            and not self._has_fired_bias_test
            and detector.bias_gain is None
            and detector.records_bias
        )

    def _fire_bias_test(self, detector: Detector, height: float, shot_count: int) -> None:
        """Fire one low shot to validate its recorded bias. Then prepare the burst again."""
        approved_height = self._actual_height
        if self._prepare_burst(BIAS_TEST_FRACTION * self._max_height, 1) > self._max_height / 2:
            raise BenchFault(f"the generator reports {self._actual_height:g} V for a low test shot")
        self.generator.enable_output()
        self._run_burst(detector.prepare_bias_test(), 1, lambda: self.generator.trigger_burst(1))
        self._has_fired_bias_test = True
        if self._prepare_burst(height, shot_count) != approved_height:
            raise BenchFault(
                f"the generator reported {approved_height:g} V, and then "
                f"{self._actual_height:g} V for the same setting"
            )

    @contextmanager
    def _lock_instruments(self, *, needs_set_up: bool = True) -> Iterator[Detector]:
        """Lock the bench, and yield the detector.

        After any exception the instruments' state is unknown, until the next `configure`.
        """
        with self.generator.call_lock:
            if self.detector is None:
                raise BenchError("the bench is not open")
            if needs_set_up and not self._is_configured:
                raise BenchFault("the bench must be configured before it can fire")
            try:
                yield self.detector
            except (StopRequestedError, BurstLostError):
                # The counter may still be armed, but the generator's set-up is unchanged.
                self._is_configured = False
                self._invalidate_detector_set_up()
                raise
            except BaseException:
                self._is_configured = False
                self._invalidate_set_up()
                raise

    def _invalidate_set_up(self) -> None:
        self.generator.invalidate_set_up()
        self._invalidate_detector_set_up()

    def _invalidate_detector_set_up(self) -> None:
        if isinstance(self.detector, Instrument):
            self.detector.invalidate_set_up()

    def _replace_detector(self) -> Detector:
        detector = self.detector = self.generator.create_detector(
            self._detector_settings, self._create_link, self._clock
        )
        detector.reads_bias_always = not self.generator.settings.reads_settings_back
        return detector

    def _create_link(self, role: str, address: str, connection: Connection) -> VisaConnection:
        if self._manager is None:
            raise BenchError(f"the {role} uses VISA, but the bench has no resource manager")
        return VisaConnection(self._manager, role, address, connection, self._timeout)
