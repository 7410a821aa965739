"""The base of all detectors that record traces. A scope or a card adds only its own commands.

A detector records the junction on one channel, and the generator's output (the bias) on another. It
locates the shots from the bias, since a generator's sync output marks only the start of a burst.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jjswitch.design.traces.readout_lag import ReadoutResponse, fit_readout_response
from jjswitch.design.traces.switch_detection import (
    DEFAULT_CONFIRM_SAMPLES,
    TraceDefect,
    find_switches,
)
from jjswitch.drivers.errors import BenchError, BurstLostError
from jjswitch.drivers.waveform import ActualRamp
from jjswitch.records.pulse import Pulse

from .bias_check import MAX_ROWS, validate_bias
from .detector import Detector, DetectorSettings, Verifiable
from .switch_times import InvalidTracesError, raise_if_defective
from .trace_quality import (
    MAX_WIDENING,
    Traces,
    build_pulse_warning,
    build_ramp_warning,
    estimate_spread,
)
from .trace_timing import (
    MARGIN_FRACTION,
    MIN_LATCH_FRACTION,
    MIN_TIMING_STEP_FRACTION,
    Channel,
    Frame,
    crop_to_shots,
    find_shot_starts,
    find_triggers,
    split_record,
)

MAX_SAMPLES = 2**22
"""The limit per channel and burst. With its working copies, a burst then takes under 300 MB."""
CHECK_ADVICE = ". `jjswitch check --fire` shows them"
_MIN_PULSE_SAMPLES = 10
_MIN_GAP_SAMPLES, _PREFERRED_GAP_SAMPLES = 4, 16
# The minimum of samples over all ramps of a burst. With fewer, bias noise shifts the fitted starts.
_LINE_FIT_SAMPLES = 5000
# A burst is rejected if sampling alone widens the curve by this fraction.
_REJECTED_WIDENING = 0.01
_MIN_SWITCHES_TO_REJECT, _MIN_EDGES_TO_REJECT = 50, 15
_POOL_SIZE = 200  # The number of switch times from which the curve's spread is estimated.
_ADVISED_SAMPLES = 500  # This many samples from 0 V to the top resolve a width of 1.5 % of the top.
# The limits on the fitted duration of an edge, as fractions of the ramp's rise time.
_EDGE_DURATIONS = (0.025, 0.1)


@dataclass(frozen=True, kw_only=True)
class TraceSettings(DetectorSettings):
    """The keys of the config's [counter] table. Each detector has its own default channels."""

    is_built_in = True

    threshold: float
    channel: int
    bias_channel: int
    impedance: float = 1e6
    range: float | None = None
    samples: int | None = None
    confirm: int = DEFAULT_CONFIRM_SAMPLES
    curve_intervals: dict[Pulse, float] = field(default_factory=dict, compare=False, repr=False)
    """The sample interval in seconds that each ramp's curve needs. It outlives a reconnection.

    The keys have a fixed period, since the test for heating fires the same ramp at a longer one.
    """

    @property
    def input_range(self) -> float:
        """The junction's channel covers at least -input_range to +input_range volts."""
        return self.range or 5 * abs(self.threshold)

    def get_sample_count(self, pulse: Pulse) -> int:
        """Return the minimum samples per trace. The default is halved if the bias is read too."""
        return self.samples or (500 if may_need_bias(pulse) else 1000)

    def check_shape(self, pulse: Pulse) -> None:
        if self.channel == self.bias_channel:
            raise ValueError(f"counter.channel and counter.bias_channel are both {self.channel}")
        if not 0 < abs(self.threshold) < self.input_range:
            raise ValueError("counter.threshold must lie between 0 V and counter.range, in size")
        self.check_ramp(pulse, 0.0 if pulse.is_ramp else 1.0)

    def check_ramp(self, pulse: Pulse, max_height: float) -> None:
        frame = Frame.from_longest_shot(pulse, max_height, self.delay)
        if frame.gap <= 0:
            raise ValueError(
                f"pulse.period ({pulse.period:g} s) must exceed the longest shot "
                f"({frame.length:.4g} s) plus counter.delay ({self.delay:g} s)"
            )


def may_need_bias(pulse: Pulse) -> bool:
    """Return whether the ramp's first step may be too small to time it without the bias trace."""
    return pulse.is_ramp and pulse.ramp_start < MIN_TIMING_STEP_FRACTION


class TraceDetector(Detector, ABC):
    name: str
    """The instrument's name in error messages."""
    records_bias = True

    def __init__(self, settings: TraceSettings) -> None:
        self.settings = settings
        self._slow_edge_count = 0
        self.latest_traces: Traces | None = None
        """The last complete burst, even if it was dropped for a defect in its traces."""
        self._recent_ramp: ActualRamp | None = None
        self._recent_times: NDArray[np.float64] = np.zeros(0)

    @property
    def required_interval(self) -> float:
        """The sample interval in seconds that the curve's width requires."""
        return self.settings.curve_intervals.get(self._curve_key, math.inf)

    @property
    def _curve_key(self) -> Pulse:
        return self.pulse.model_copy(update={"period": math.inf})

    @abstractmethod
    def get_min_interval(self, shot_count: int, frame: Frame) -> float:
        """Return the shortest sample interval that any burst of such shots can rely on."""

    @abstractmethod
    def arm(self, shot_count: int, height: float, frame: Frame, max_interval: float) -> None:
        """Return when ready to record. Sample at `max_interval` or faster, if that is possible."""

    @abstractmethod
    def fetch(self, shot_count: int, frame: Frame) -> tuple[Channel, Channel | None]:
        """Return the burst's records of the junction, and of the bias.

        Unless the frame needs the bias, that may be None once `bias_gain` is known.
        """

    @abstractmethod
    def disarm(self) -> None:
        """Cancel the acquisition that `arm` started."""

    def configure(self, pulse: Pulse, max_height: float) -> None:
        self.pulse, self.max_height = pulse, max_height
        frame = Frame.from_longest_shot(pulse, max_height, self.settings.delay)
        interval = self.get_min_interval(1, frame)
        if not pulse.is_ramp:  # A ramp's limit depends on its top, so `start` checks it.
            self._validate_interval(frame, interval)
        if frame.gap < _MIN_GAP_SAMPLES * interval:
            min_period = frame.length + frame.delay + _PREFERRED_GAP_SAMPLES * interval
            raise BenchError(
                f"{self.name} samples every {interval:.3g} s, so it cannot separate shots that "
                f"leave a gap of {frame.gap:.3g} s at generator.max_height. Make pulse.period at "
                f"least {1.01 * min_period:.3g} s"
            )

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        frame = Frame.from_shot(self.pulse, height, ramp, self.settings.delay)
        self.latest_traces, self.warning_message = None, ""
        self._validate_interval(frame, self.get_min_interval(shots, frame))
        self.start_recording(shots, height, frame)

    def start_recording(self, shots: int, height: float, frame: Frame) -> None:
        self._shot_count, self._height, self._frame = shots, height, frame
        self._requested_interval = min(
            0.9 * self._get_max_interval(frame),
            frame.gap / _PREFERRED_GAP_SAMPLES,
            shots * frame.length / _LINE_FIT_SAMPLES if frame.needs_bias else math.inf,
            self.required_interval,
        )
        self.arm(shots, height, frame, self._requested_interval)

    def finish(self, generator: Verifiable) -> NDArray[Any]:
        settings, frame = self.settings, self._frame
        junction, bias = self.finish_recording(generator)
        self._validate_trigger_times(junction.triggers, junction.interval)
        self._validate_interval(frame, junction.interval)
        junction = crop_to_shots(junction, find_shot_starts(junction, bias, frame), frame)
        traces = self.latest_traces = Traces(
            junction.volts,
            junction.interval,
            junction.first_times,
            frame.length,
            frame.delay,
            self.pulse.sign * settings.threshold,
            settings.confirm,
        )
        positions = _find_switch_positions(traces, junction.limits, settings)
        times = traces.first_times + traces.interval * positions
        if frame.ramp is None:
            self.warning_message = build_pulse_warning(traces, times, self.pulse)
            return np.isfinite(times)

        threshold = junction.get_effective_threshold(traces.threshold)
        response = _fit_response(traces, positions, threshold, frame.ramp)
        lag = response.lag * traces.interval
        if edge_count := int(np.isfinite(times).sum()):
            self._validate_lag(lag, frame.ramp, edge_count)
        # counter.delay includes the readout's lag, and the bench subtracts counter.delay.
        self.readout_lag = max(lag - frame.delay, 0.0) if frame.delay else lag
        times -= self.readout_lag
        relative_noise = traces.noise / abs(threshold - traces.baseline) if response.lag else 0.0
        self.readout_lag_error = response.compute_lag_error(relative_noise) * traces.interval
        pooled_times = self._pool_times(times - frame.delay, frame.ramp)
        spread = estimate_spread(pooled_times, frame.ramp, traces.interval)
        is_refined = self._refine_interval(spread, len(pooled_times), traces.interval)
        self.warning_message = build_ramp_warning(
            traces, times, response, math.inf if is_refined else spread
        )
        return times

    def finish_recording(self, generator: Verifiable) -> tuple[Channel, Channel | None]:
        """Return the records of the junction and the bias, after validating the bias's height."""
        generator.verify_settings("after the burst")
        junction, bias = self.fetch(self._shot_count, self._frame)
        if bias:
            gain = validate_bias(bias, self._frame, self.pulse, self._height)
            self.bias_gain = gain or self.bias_gain
        return junction, bias

    def prepare_rehearsal(self) -> Detector:
        return _Rehearsal(self)

    def prepare_bias_test(self) -> Detector:
        return _BiasTest(self)

    def split_records(self, junction: Channel, bias: Channel) -> tuple[Channel, Channel | None]:
        """Return continuous records of a whole burst as one row for each shot."""
        frame, triggers = self._frame, find_triggers(bias, self._frame)
        self._validate_trigger_times(triggers, bias.interval)
        bias_rows = split_record(bias, triggers[0 if frame.needs_bias else -MAX_ROWS :], frame)
        return split_record(junction, triggers, frame), bias_rows

    def build_lost_trigger_error(self, symptom: str) -> BurstLostError:
        return BurstLostError(
            f"{symptom}, so a trigger was lost. If this repeats, check that the generator's output "
            f"reaches counter.bias_channel ({self.settings.bias_channel}) and passes "
            f"{self._frame.level:.3g} V there, or raise counter.arm_time"
        )

    def _validate_trigger_times(self, triggers: NDArray[np.float64], interval: float) -> None:
        """A spurious trigger can replace a lost one in the count, but not at the right time."""
        if len(triggers) != self._shot_count:
            raise self.build_lost_trigger_error(
                f"{self.name} recorded {len(triggers)} shots for {self._shot_count}"
            )
        frame = self._frame
        tolerance = MARGIN_FRACTION * frame.length + 2 * interval + 1e-3 * frame.period
        if not (np.abs(np.diff(triggers) - frame.period) < tolerance).all():
            raise self.build_lost_trigger_error("the records are not one pulse.period apart")

    def _get_max_interval(self, frame: Frame) -> float:
        """Return the longest usable sample interval in seconds.

        For ramps, a switch at the top must still give `confirm` samples.
        """
        if frame.ramp is None:
            return frame.length / _MIN_PULSE_SAMPLES
        return MIN_LATCH_FRACTION * frame.ramp.rise_time / self.settings.confirm

    def _validate_interval(self, frame: Frame, interval: float) -> None:
        """Raise BenchError, which is not retried, if `interval` is too long for these shots."""
        if (ratio := interval / self._get_max_interval(frame)) <= 1:
            return
        problem = f"{self.name} takes {1 / interval:.3g} samples a second, so it"
        if frame.ramp is None:
            raise BenchError(
                f"{problem} cannot resolve a shot of {frame.length:.3g} s. Make that at least "
                f"{1.05 * ratio * frame.length:.2g} s, with a hold"
            )
        ramp_rate = min(frame.ramp.rate / ratio / 2, frame.ramp.top / _ADVISED_SAMPLES / interval)
        raise BenchError(
            f"{problem} would miss switches near the top of a ramp to {frame.ramp.top:.3g} V. "
            f"{self._build_rate_advice(ramp_rate)}"
        )

    def _validate_lag(self, lag: float, ramp: ActualRamp, edge_count: int) -> None:
        """Raise BenchError if a switch at the top would retrap before it crosses the threshold.

        A fit of a few edges is imprecise, so consecutive bursts must agree until they have enough.
        """
        ratio = lag / (MIN_LATCH_FRACTION * ramp.rise_time)
        self._slow_edge_count = self._slow_edge_count + edge_count if ratio > 1 else 0
        if self._slow_edge_count >= _MIN_EDGES_TO_REJECT:
            raise BenchError(
                f"the readout lags by {lag:.2g} s, so {self.name} would miss switches near a "
                f"ramp's top. {self._build_rate_advice(ramp.rate / ratio / 2)}"
            )

    def _pool_times(self, times: NDArray[np.float64], ramp: ActualRamp) -> NDArray[np.float64]:
        """Return `times` with those of recent identical ramps: a slow burst has few shots."""
        earlier_times = self._recent_times if ramp == self._recent_ramp else np.zeros(0)
        pool_size = max(len(times), _POOL_SIZE)
        self._recent_ramp, self._recent_times = ramp, np.append(earlier_times, times)[-pool_size:]
        return self._recent_times

    def _refine_interval(self, spread: float, switch_count: int, interval: float) -> bool:
        """Request faster sampling if `interval` widens the curve, and return whether it will help.

        Raises:
            BurstLost: This burst is too coarse to keep, and the next will be finer.
            BenchError: The instrument cannot sample fast enough for the curve.
        """
        # Rounding to a sample adds a variance of interval ** 2 / 12.
        widening = (interval / spread) ** 2 / 24
        required_interval = spread * math.sqrt(24 * MAX_WIDENING / 2)
        if math.isfinite(required_interval):
            self.settings.curve_intervals[self._curve_key] = required_interval
        if widening <= MAX_WIDENING:
            return False
        can_refine = self._requested_interval >= 0.99 * interval
        can_refine &= self.get_min_interval(self._shot_count, self._frame) < 0.9 * interval
        # The spread's relative error is about 1 / sqrt(switch_count).
        is_significant = widening > _REJECTED_WIDENING * (1 + 4 / math.sqrt(switch_count))
        if switch_count < _MIN_SWITCHES_TO_REJECT or not is_significant:
            return can_refine
        problem = (
            f"{self.name} took {1 / interval:.3g} samples a second, which widens this curve by "
            f"{widening:.1%}"
        )
        if can_refine:
            raise BurstLostError(f"{problem}. The burst is repeated with faster sampling")
        ramp_rate = self.pulse.ramp_rate * required_interval / interval
        raise BenchError(f"{problem}. {self._build_rate_advice(ramp_rate)}")

    def _build_rate_advice(self, ramp_rate: float) -> str:
        ramp_rate = float(f"{ramp_rate:.2g}")
        pulse = self.pulse.model_copy(update={"ramp_rate": ramp_rate})
        length = Frame.from_longest_shot(pulse, self.max_height, 0.0).length
        period = max(self.pulse.period, 1.25 * length + self.settings.delay)
        return f"Set pulse.ramp_rate = {ramp_rate:g} V/s or less, and pulse.period = {period:.3g} s"


class _Rehearsal(Detector):
    """Arms and disarms without waiting for a burst. Arming is most of a burst's dead time."""

    def __init__(self, detector: TraceDetector) -> None:
        self._detector = detector

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        self._detector.start(shots, height, ramp)

    def finish(self, generator: Verifiable) -> int:
        self._detector.disarm()
        generator.verify_settings("after the burst")
        return 0


class _BiasTest(Detector):
    """Validates the bias only. The samples need not resolve a switch in so low a shot."""

    def __init__(self, detector: TraceDetector) -> None:
        self._detector = detector

    def start(self, shots: int, height: float, ramp: ActualRamp | None) -> None:
        detector = self._detector
        frame = Frame.from_shot(detector.pulse, height, ramp, detector.settings.delay)
        detector.start_recording(shots, height, frame)

    def finish(self, generator: Verifiable) -> int:
        self._detector.finish_recording(generator)
        return 0


def _fit_response(
    traces: Traces, positions: NDArray[np.float64], threshold: float, ramp: ActualRamp
) -> ReadoutResponse:
    """Fit the switches' edges, each up to the ramp's top."""
    if np.isnan(positions).all():
        return ReadoutResponse()
    top_positions = (ramp.rise_time + traces.delay - traces.first_times) / traces.interval
    min_size, max_size = (
        fraction * ramp.rise_time / traces.interval for fraction in _EDGE_DURATIONS
    )
    remaining_size = float(np.nanquantile(top_positions - positions, 0.2))
    window_size = max(int(min(max(remaining_size, min_size), max_size)), 2)
    return fit_readout_response(
        traces.volts, positions, threshold, traces.baseline, window_size, top_positions
    )


def _find_switch_positions(
    traces: Traces, limits: tuple[float, float], settings: TraceSettings
) -> NDArray[np.float64]:
    """Return each switch's position in samples, or raise InvalidTracesError.

    Samples before the shot only show its initial state, so noise among them is no switch. Nor is
    a short run at the record's end, which lies after the shot.
    """
    volts, resting_count = traces.volts, traces.resting_count
    first_index = max(resting_count - 2, 0)
    search_volts = volts[:, first_index:].copy()
    search_volts[:, : resting_count - first_index] = search_volts[:, -1] = 0
    positions, defects = find_switches(search_volts, traces.threshold, limits, settings.confirm)
    if resting_count:
        initial_volts = volts[:, resting_count // 2 : resting_count].mean(axis=1)
        defects[initial_volts / traces.threshold > 1] = TraceDefect.BEGINS_SWITCHED
    try:
        raise_if_defective(defects)
    except InvalidTracesError as error:
        advice = "Check counter.threshold and the amplifier's offset, or lengthen pulse.period"
        if (defects == TraceDefect.CLIPPED).any():
            advice = f"Raise counter.range, now {settings.input_range:g} V"
        raise InvalidTracesError(f"{error}. {advice}{CHECK_ADVICE}") from None
    return positions + first_index
