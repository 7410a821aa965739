"""The voltages that a scope or a card would record: the amplified junction, and the bias.

Sample times count from the start of the burst's first shot, so a record shows every shot that it
overlaps. Each row of times is evenly spaced.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jjswitch.sim_instruments.circuit import Shots
from jjswitch.sim_instruments.settings import Readout

from .hazard import Floats

RETRAPPING = 0.1
"""The junction stays in its voltage state until the bias falls to this fraction of its height."""
BIAS_NOISE = 1e-3
"""Volts rms, as at the input of a scope. On its coarse scales it has more."""
_RISE_TIME_CONSTANTS = 2.197  # from 10 % to 90 %, for a one-pole filter
_DECAY_TIME_CONSTANTS = 12  # after which the filter's output is negligible
_CHUNK_SIZE = 2**16  # samples computed at once, which bounds the memory


def sample_junction(
    readout: Readout, shots: Shots, times: Floats, delay: float, random: np.random.Generator
) -> Floats:
    """Return the amplifier's output at `times`. `delay` is the true detection delay."""
    time_constant = max(readout.rise_time, 1e-15) / _RISE_TIME_CONSTANTS
    volts = readout.noise * _draw_filtered_noise(times, time_constant, random)
    has_current = np.abs(shots.volts) > RETRAPPING * abs(shots.burst.height)
    retrap_time = (
        delay + shots.times[min(np.flatnonzero(has_current)[-1] + 1, len(has_current) - 1)]
    )
    end_time = retrap_time + _DECAY_TIME_CONSTANTS * time_constant
    signal = np.sign(shots.burst.height) * readout.signal
    for sample_indices, shot_indices, shot_times in _iterate_overlaps(shots, times, end_time):
        is_switched = shot_times > shots.switch_times[shot_indices]
        switch_times = shots.switch_times[shot_indices[is_switched]]
        rising, falling = (
            np.exp(np.clip((edge - shot_times[is_switched]) / time_constant, -50, 0))
            for edge in (switch_times, np.maximum(retrap_time, switch_times))
        )
        volts.reshape(-1)[sample_indices[is_switched]] += signal * (falling - rising)
    return volts


def sample_bias(
    shots: Shots, times: Floats, random: np.random.Generator, noise: float = BIAS_NOISE
) -> Floats:
    """Return the generator's output at `times`, with `noise` volts rms added."""
    volts = np.asarray(noise * random.standard_normal(times.shape, np.float32) + shots.volts[0])
    for sample_indices, _, shot_times in _iterate_overlaps(shots, times, shots.times[-1]):
        levels = np.interp(shot_times, shots.times, shots.volts)
        volts.reshape(-1)[sample_indices] += levels - shots.volts[0]
    return volts


def _iterate_overlaps(
    shots: Shots, times: Floats, duration: float
) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp], Floats]]:
    """Yield the samples that lie within `duration` after a shot's start.

    Each item holds their flat indices, the shots' indices, and the times from the shots' starts.
    """
    period, flat_times = shots.burst.period, times.reshape(-1)
    for first_index in range(0, times.size, _CHUNK_SIZE):
        chunk = flat_times[first_index : first_index + _CHUNK_SIZE]
        shot_indices = np.floor(chunk / period)
        for _ in range(min(int(duration / period) + 1, len(shots.starts))):
            shot_times = chunk - shot_indices * period
            is_fired_shot = (shot_indices >= 0) & (shot_indices < len(shots.starts))
            indices = np.flatnonzero(is_fired_shot & (shot_times < duration))
            yield first_index + indices, shot_indices[indices].astype(np.intp), shot_times[indices]
            shot_indices -= 1


def _draw_filtered_noise(
    times: Floats, time_constant: float, random: np.random.Generator
) -> Floats:
    noise = random.standard_normal(times.shape, np.float32)
    correlation = float(np.exp((times[0, 0] - times[0, 1]) / time_constant))
    if correlation > 0.02:
        from scipy.signal import lfilter

        noise[:, 1:] *= np.sqrt(1 - correlation**2)
        noise = lfilter([1.0], [1.0, -correlation], noise)
    return np.ascontiguousarray(noise)
