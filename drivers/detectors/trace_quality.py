"""Measures the noise and the speed of traces, and warns where either could bias a curve."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jjswitch.design.traces.readout_lag import ReadoutResponse
from jjswitch.drivers.waveform import FALL_FRACTION, ActualRamp
from jjswitch.records.pulse import Pulse

MAX_FALSE_PROBABILITY = 1e-3
"""The limit on the probability of a false switch per shot, which widens a curve by about 0.3 %."""
MAX_WIDENING = 0.005
"""The limit on the fraction by which timing errors may widen a curve."""
MAX_BLIND_FRACTION = 0.03
"""The limit on the undetected fraction of a pulse. It raises the curve by about 1 % of a width."""
MIN_CLEARANCE = 2.0
"""The minimum of (signal - threshold) / rms noise. Below it, noise often interrupts a switch."""
_MIN_RESTING_SAMPLES, _MIN_SWITCHES = 1000, 30  # for an estimate that justifies a warning
_MIN_SPREAD_SWITCHES = 15
_MAX_AVERAGED_ROWS = 200
_MAX_DISTANCE = 8.0  # False switches are negligible beyond this (threshold - baseline) / rms noise.
_QUARTILE_SIGMAS, _INTERDECILE_SIGMAS = (
    0.6745,
    2.563,
)  # of a normal distribution, in standard deviations


class Signal(NamedTuple):
    level: float
    """The signed voltage of the junction's voltage state."""
    rise_time: float
    """Seconds from 10 % to 90 % of `level`. It is 0 if shorter than a sample."""

    @property
    def lag(self) -> float:
        """Seconds from a switch until the output of a one-pole filter reaches half of `level`."""
        return self.rise_time * math.log(2) / math.log(9)


@dataclass(frozen=True)
class Traces:
    """The junction's voltage in one burst."""

    volts: NDArray[np.floating[Any]]
    interval: float
    first_times: NDArray[np.float64]
    """Seconds from each shot's start to its first sample."""
    length: float
    """The duration of a shot in seconds."""
    delay: float
    threshold: float
    """In volts, with the sign expected of these shots' signal."""
    confirm: int

    @property
    def times(self) -> NDArray[np.float64]:
        """The mean time of each sample, in seconds from the shot's start."""
        samples = np.arange(self.volts.shape[1], dtype=float)
        return float(self.first_times.mean()) + self.interval * samples

    @cached_property
    def resting_count(self) -> int:
        """The number of samples that precede the shot in every trace."""
        return max(math.floor(-self.first_times.max() / self.interval) - 1, 0)

    @cached_property
    def resting_volts(self) -> NDArray[np.float64]:
        """The samples before the shot, or the first 8 samples if fewer precede it."""
        return self.volts[:, : max(self.resting_count, 8)].astype(float)

    @cached_property
    def baseline(self) -> float:
        return float(self.resting_volts.mean())

    @cached_property
    def noise(self) -> float:
        """The rms noise in volts."""
        return float(self.resting_volts.std())

    def estimate_false_probability(self, threshold: float) -> float:
        """Return the probability that noise alone causes a false switch in one shot.

        The noise is modelled as Gaussian, with each sample dependent only on the previous one.
        Spikes do not fit that model, so the runs observed in the resting samples are counted too.
        """
        resting_volts, sign = self.resting_volts, math.copysign(1, threshold)
        distance = sign * (threshold - self.baseline) / max(self.noise, 1e-30)
        if distance <= 0:
            return 1.0
        rate = 0.0
        if distance < _MAX_DISTANCE:
            autocovariance = np.mean(
                (resting_volts[:, 1:] - self.baseline) * (resting_volts[:, :-1] - self.baseline)
            )
            rate = _compute_run_rate(distance, float(autocovariance) / self.noise**2, self.confirm)
        if self.confirm < resting_volts.shape[1]:
            runs = sliding_window_view(sign * resting_volts > abs(threshold), self.confirm, axis=1)
            is_run = np.asarray(runs.all(axis=2))
            if (observed_count := int(is_run.any(axis=1).sum())) >= 3:
                rate = max(rate, observed_count / is_run.size)
        return -math.expm1(-rate * (self.volts.shape[1] - self.resting_count))

    def measure_signal(self, rows: NDArray[np.bool_] | slice = slice(None)) -> Signal:
        """Return the level and the rise time from `rows`, of which at least a third must switch.

        The rise time is measured on the falling edge, which passes the same filters and occurs at
        the same time in every shot.
        """
        volts = self.volts[rows][:_MAX_AVERAGED_ROWS]
        shifts = (self.first_times[rows][:_MAX_AVERAGED_ROWS] - self.times[0]) / self.interval
        indices = np.arange(volts.shape[1]) - np.rint(shifts).astype(int)[:, None]
        volts = np.take_along_axis(volts, indices.clip(0, volts.shape[1] - 1), axis=1)
        mean_trace = volts.mean(axis=0, dtype=float) - self.baseline
        peak_index = int(np.abs(mean_trace).argmax())
        sign = math.copysign(1, mean_trace[peak_index])
        plateau = volts[:, sign * mean_trace >= 0.8 * abs(mean_trace[peak_index])]
        level = sign * (np.quantile(sign * plateau, 0.75) - _QUARTILE_SIGMAS * self.noise)
        # A quantile of quantised samples is off by up to half a code, but their mean is not.
        if (is_on_plateau := np.abs(plateau - level) < 2.5 * self.noise).any():
            level = plateau[is_on_plateau].mean(dtype=float)
        end_index = int(
            np.searchsorted(self.times, (1 - FALL_FRACTION) * self.length + self.delay / 2)
        )
        tail = sign * mean_trace[max(peak_index, end_index - 2) :]
        if (has_fallen := tail <= 0.2 * tail[0]).any():
            fall_sample_count = int(np.count_nonzero(tail[: has_fallen.argmax()] < 0.8 * tail[0]))
        else:  # The record ends before the fall does, so extrapolate an exponential decay.
            recorded_count = int(np.count_nonzero(self.times > self.length + self.delay))
            remaining_fraction = min(max(float(tail[-1] / tail.max()), 0.2), 0.99)
            fall_sample_count = round(
                recorded_count * math.log(0.25) / math.log(remaining_fraction)
            )
        # Convert the 20-80 % time to 10-90 %, after removing the one sample that any edge spans.
        return Signal(
            float(level), 1.6 * math.sqrt(max(fall_sample_count**2 - 1, 0)) * self.interval
        )


def estimate_spread(times: NDArray[np.float64], ramp: ActualRamp, interval: float) -> float:
    """Return the standard deviation of a burst's switch times, from their deciles.

    It is infinite where the burst does not show the curve: too few ramps switched, or many
    switched on the first step.
    """
    if np.isfinite(times).sum() < max(_MIN_SPREAD_SWITCHES, 0.9 * len(times)):
        return math.inf
    first_decile, last_decile = np.nanquantile(times, (0.1, 0.9))
    if first_decile < (ramp.step - ramp.start_height) / ramp.rate + 2 * interval:
        return math.inf
    return max(float(last_decile - first_decile) / _INTERDECILE_SIGMAS, interval / math.sqrt(12))


def build_pulse_warning(traces: Traces, times: NDArray[np.float64], pulse: Pulse) -> str:
    """Return why the switches at these `times` could bias the curve, or an empty string."""
    signal = _measure_switched_signal(traces, times)
    if warning := _build_signal_warning(traces, times, signal):
        return warning
    detection_time = (traces.confirm - 0.5) * traces.interval + signal.lag
    blind_time = detection_time - (pulse.total_duration - pulse.width)
    if blind_time > MAX_BLIND_FRACTION * pulse.width:
        return (
            f"The traces are too slow: a switch in the last {_format_time(blind_time)} of a pulse "
            "is over before it is seen, so the pulse acts shorter. Add a hold (pulse.hold_time)."
        )
    return ""


def build_ramp_warning(
    traces: Traces, times: NDArray[np.float64], response: ReadoutResponse, spread: float
) -> str:
    """Return why ramps' switches could bias the curve, or "". `spread` is the std of `times`."""
    signal = _measure_switched_signal(traces, times)
    if (warning := _build_signal_warning(traces, times, signal)) or math.isinf(signal.level):
        return warning
    detection_time = (traces.confirm - 0.5 + response.lag) * traces.interval
    if detection_time > FALL_FRACTION * traces.length:
        return (
            f"The traces are too slow: a switch takes {_format_time(detection_time)} to be seen, "
            "so those just below a ramp's top are missed. Lower pulse.ramp_rate."
        )
    # In samples. At the threshold, the edge rises by (level - threshold) per time constant.
    jitter = traces.noise * response.time_constant / abs(signal.level - traces.threshold)
    error = traces.interval * math.sqrt(jitter**2 + (response.time_constant < 0.5) / 12)
    if (error / spread) ** 2 / 2 > MAX_WIDENING:
        return (
            f"Each switch is timed only to {_format_time(error)}, and most fall within "
            f"{_format_time(_INTERDECILE_SIGMAS * spread)}, so the timing widens the curve. Lower "
            "pulse.ramp_rate, or reduce the noise."
        )
    return ""


def _measure_switched_signal(traces: Traces, times: NDArray[np.float64]) -> Signal:
    """Return an ideal signal if there are too few switches to measure it."""
    is_switched = np.isfinite(times)
    return (
        traces.measure_signal(is_switched)
        if is_switched.sum() >= _MIN_SWITCHES
        else Signal(math.inf, 0)
    )


def _build_signal_warning(traces: Traces, times: NDArray[np.float64], signal: Signal) -> str:
    if traces.resting_volts.size >= _MIN_RESTING_SAMPLES:
        probability = traces.estimate_false_probability(traces.threshold)
        if probability > MAX_FALSE_PROBABILITY:
            return (
                f"Noise of {traces.noise:.2g} V rms would make a false switch in "
                f"{100 * probability:.3g} % of the shots. Raise counter.confirm, or reduce the "
                "noise."
            )
    if np.isnan(times).all() and (traces.volts.mean(axis=0) / traces.threshold < -1).mean() > 0.05:
        return "The signal is inverted. Change the sign of counter.threshold."
    if abs(signal.level) - abs(traces.threshold) < MIN_CLEARANCE * traces.noise:
        return (
            f"The signal, {signal.level:.2g} V, is too close to counter.threshold for noise of "
            f"{traces.noise:.2g} V rms, so switches may be missed or seen late."
        )
    return ""


def _compute_run_rate(distance: float, correlation: float, length: int) -> float:
    """Return the rate per sample at which noise starts a run of `length` samples past `distance`.

    The noise is Gaussian with an rms of 1, and `correlation` is that of consecutive samples. The
    levels past `distance` are divided into bins, between which the noise moves as a Markov chain.
    """
    from scipy.special import ndtr

    correlation = min(max(correlation, 0.0), 0.9995)  # A step must be at least a bin wide.
    edges = distance + 4 * np.linspace(0, 1, 81) ** 2
    expected = correlation * (edges[:-1, None] + edges[1:, None]) / 2
    transition_matrix = -np.diff(ndtr((expected - edges) / math.sqrt(1 - correlation**2)))
    run_probabilities = -np.diff(ndtr(-edges)) @ np.linalg.matrix_power(
        transition_matrix, length - 1
    )
    return float(run_probabilities.sum() - (run_probabilities @ transition_matrix).sum())


def _format_time(seconds: float) -> str:
    return f"{float(f'{1e6 * seconds:.2g}'):g} µs"
