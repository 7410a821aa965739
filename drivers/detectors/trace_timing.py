"""Locates the shots in a scope's or a card's records, from the recorded bias."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jjswitch.design.traces.switch_detection import TraceDefect, fit_ramp_origins
from jjswitch.drivers.waveform import FALL_FRACTION, ActualRamp
from jjswitch.records.pulse import Pulse

from .switch_times import InvalidTracesError, raise_if_defective

MARGIN_FRACTION = 0.1
"""A record includes this fraction of a shot's length before the shot, and again after it."""
MIN_TIMING_STEP_FRACTION = 0.3
"""A ramp whose first step reaches this fraction of its top is timed by that step."""
MIN_LATCH_FRACTION = 0.85 * FALL_FRACTION
"""A switch at a ramp's top lasts at least this fraction of the rise time, before it retraps."""
_TRIGGER_FRACTION = 0.4
_LINE_FIT_RANGE = (0.05, 0.97)  # as fractions of the rise time; it excludes the adjacent shots


class Frame(NamedTuple):
    """A shot's timing around its trigger, which is where the bias crosses `level`."""

    level: float
    """The signed trigger level in volts."""
    lead: float
    """Seconds from the shot's start to the trigger."""
    length: float
    delay: float
    period: float
    ramp: ActualRamp | None = None
    needs_bias: bool = False
    """Whether a line fit times the ramp, since noise and offsets move a trigger on a slope."""

    @classmethod
    def from_shot(
        cls, pulse: Pulse, height: float, ramp: ActualRamp | None, delay: float
    ) -> "Frame":
        if ramp is None:
            return cls(pulse.sign * height / 2, 0.0, pulse.total_duration, delay, pulse.period)
        length = ramp.rise_time * (1 + FALL_FRACTION)
        if ramp.step >= MIN_TIMING_STEP_FRACTION * ramp.top:
            return cls(pulse.sign * ramp.step / 2, 0.0, length, delay, pulse.period, ramp)
        level = _TRIGGER_FRACTION * ramp.top
        lead = (level - ramp.start_height) / ramp.rate
        return cls(pulse.sign * level, lead, length, delay, pulse.period, ramp, needs_bias=True)

    @classmethod
    def from_longest_shot(cls, pulse: Pulse, max_height: float, delay: float) -> "Frame":
        start_height = pulse.ramp_start * max_height
        ramp = (
            ActualRamp(max_height, start_height, start_height, pulse.ramp_rate)
            if pulse.is_ramp
            else None
        )
        return cls.from_shot(pulse, max_height, ramp, delay)

    @property
    def before(self) -> float:
        """Seconds to record before the trigger."""
        return self.lead + MARGIN_FRACTION * self.length

    @property
    def after(self) -> float:
        """Seconds to record after the trigger."""
        return (1 + MARGIN_FRACTION) * self.length + self.delay - self.lead

    @property
    def gap(self) -> float:
        """Seconds from the end of one shot's delayed signal to the start of the next shot."""
        return self.period - self.length - self.delay


class Channel(NamedTuple):
    """One channel's records of a burst. With a short period, a row overlaps the adjacent shots."""

    volts: NDArray[np.floating[Any]]
    """A row for each trigger."""
    limits: tuple[float, float]
    """A sample that reaches one of these voltages is clipped."""
    interval: float
    first_times: NDArray[np.float64]
    """Seconds from each trigger to its row's first sample."""
    triggers: NDArray[np.float64]
    """The time of each trigger."""
    code_size: float = 0.0
    """Volts between the digitizer's codes, counted from `limits[0]`. 0 if that is negligible."""

    def get_effective_threshold(self, threshold: float) -> float:
        """Return the input voltage at which the rounded samples pass `threshold`."""
        if not self.code_size:
            return threshold
        code = math.floor((threshold - self.limits[0]) / self.code_size)
        return self.limits[0] + (code + 0.5) * self.code_size


def find_triggers(bias: Channel, frame: Frame) -> NDArray[np.float64]:
    """Return the times at which a continuous record of the bias crosses `frame.level`."""
    from scipy.ndimage import uniform_filter1d

    volts = bias.volts[0]
    is_past = volts > frame.level if frame.level > 0 else volts < frame.level
    # A majority filter removes the crossings caused by noise, and does not shift a step.
    low_sample_count = (frame.period - frame.length + frame.lead) / bias.interval
    half_size = int(min(low_sample_count / 2, frame.length / bias.interval / 8) / 2)
    is_past = uniform_filter1d(is_past.view(np.int8), 2 * half_size + 1, output=np.float32) > 0.5
    past_indices = np.flatnonzero(is_past)
    indices = past_indices[np.diff(past_indices, prepend=-math.inf) > low_sample_count / 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        fractions = (volts[indices] - frame.level) / (volts[indices] - volts[indices - 1])
    positions = indices - np.clip(np.nan_to_num(fractions), 0, 1)
    return np.asarray(bias.first_times[0] + positions * bias.interval)


def split_record(record: Channel, triggers: NDArray[np.float64], frame: Frame) -> Channel:
    """Return a continuous record as one row for each of the `triggers`."""
    triggers, interval = fit_even_spacing(triggers), record.interval
    row_size = math.ceil((frame.before + frame.after) / interval) + 3
    first_positions = (triggers - frame.before - record.first_times[0]) / interval
    last_index = record.volts.shape[1] - row_size
    if first_positions[0] < 1 or first_positions[-1] - 1 > last_index:
        raise InvalidTracesError(
            "the traces are cut short: the record does not hold the whole burst"
        )
    first_indices = first_positions.astype(int) - 1
    rows = sliding_window_view(record.volts[0], row_size)[first_indices].astype(np.float32)
    first_times = record.first_times[0] + first_indices * interval - triggers
    return record._replace(volts=rows, first_times=first_times, triggers=triggers)


def find_shot_starts(junction: Channel, bias: Channel | None, frame: Frame) -> NDArray[np.float64]:
    """Return the time at which each shot starts, on the clock of `junction.triggers`."""
    if bias is None or frame.ramp is None or not frame.needs_bias:
        return fit_even_spacing(junction.triggers - frame.lead)
    # The input's offset is the bias between shots. First estimate it from the lowest samples.
    sign, rest_time = math.copysign(1, frame.level), frame.period - frame.length
    rest_size = int(min(rest_time, MARGIN_FRACTION * frame.length) / bias.interval)
    offset = sign * np.sort(sign * bias.volts.mean(axis=0, dtype=float))[rest_size // 2]
    leads = _fit_leads(bias, frame, frame.ramp, offset)

    times = _get_sample_times(bias, leads)
    guard_time = min(rest_time / 4, MARGIN_FRACTION * frame.length / 3)
    is_resting = np.abs(times % frame.period - frame.length - rest_time / 2) < (
        rest_time / 2 - guard_time
    )
    if not is_resting.any():
        raise InvalidTracesError("the traces are cut short: they never show the bias at rest")
    offset = bias.volts[:, is_resting].mean(dtype=float)
    return fit_even_spacing(junction.triggers - _fit_leads(bias, frame, frame.ramp, offset))


def crop_to_shots(junction: Channel, starts: NDArray[np.float64], frame: Frame) -> Channel:
    """Return the rows without any adjacent shot, with times that count from the `starts`."""
    first_times, interval = junction.first_times + junction.triggers - starts, junction.interval
    column_count, end_time = junction.volts.shape[1], frame.length + frame.delay
    # Noise on the bias can move a single trigger by more than the margin before the shot.
    if np.median(first_times) > 0 or first_times.min() + column_count * interval < end_time:
        raise InvalidTracesError("the traces are cut short: they do not hold the whole shot")
    first_index = max(math.ceil((-frame.gap / 2 - first_times.min()) / interval), 0)
    stop_index = math.floor((frame.period - first_times.max()) / interval)
    volts = junction.volts[:, first_index:stop_index]
    first_times = first_times + first_index * interval
    return junction._replace(volts=volts, first_times=first_times, triggers=starts)


def fit_even_spacing(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a line through the `times`. The period is constant, so this averages their noise."""
    if len(times) <= 2:
        return times
    indices = np.arange(len(times))
    return np.asarray(np.polyval(np.polyfit(indices, times, 1), indices), float)


def _get_sample_times(channel: Channel, leads: NDArray[np.float64] | float) -> NDArray[np.float64]:
    """Return each column's mean time from the shot's start."""
    first_time = float(np.mean(channel.first_times + leads))
    return first_time + channel.interval * np.arange(channel.volts.shape[1], dtype=float)


def _fit_leads(bias: Channel, frame: Frame, ramp: ActualRamp, offset: float) -> NDArray[np.float64]:
    """Return the time from each ramp's start to its trigger, given the input's `offset`."""
    bounds = ramp.rise_time * np.array(_LINE_FIT_RANGE)
    first_index, stop_index = np.searchsorted(_get_sample_times(bias, frame.lead), bounds)
    if stop_index - first_index < 3:
        raise InvalidTracesError("the traces are cut short: they do not hold the ramp")
    limits = bias.limits[0] - offset, bias.limits[1] - offset
    origins = first_index + fit_ramp_origins(bias.volts[:, first_index:stop_index] - offset, limits)
    leads = -(bias.first_times + origins * bias.interval) - ramp.start_height / ramp.rate
    raise_if_defective(
        np.where(np.isnan(leads), TraceDefect.NO_RAMP, TraceDefect.NONE).astype(np.int8)
    )
    return np.asarray(leads)
