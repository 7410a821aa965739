"""Replaces noisy readings of a setting, such as a temperature, by the mean of each level."""

import numpy as np

from jjswitch.design.model.links import Floats

_MIN_READING_COUNT = 5  # at one level
_MIN_GAP = 2.0  # the gap between two levels, in standard deviations of the noisier one


def average_levels(readings: Floats) -> Floats:
    """Return each reading as the mean of its level, such as a thermometer's in a series.

    Levels are narrow, and separated by gaps that are wider than their noise. Readings that fall
    into no such levels are returned as they are.
    """
    sorted_readings, window_size = np.sort(readings), _MIN_READING_COUNT - 1
    gaps = np.diff(sorted_readings)
    rounding = gaps[gaps > 0].min(initial=np.inf)
    boundaries = np.arange(
        window_size + 1, len(sorted_readings) - window_size
    )  # where a level may begin
    spreads = sorted_readings[window_size:] - sorted_readings[:-window_size]
    adjacent_spreads = np.maximum(spreads[boundaries - window_size - 1], spreads[boundaries])
    boundaries = boundaries[gaps[boundaries - 1] > np.maximum(adjacent_spreads, 1.5 * rounding)]
    while len(boundaries):
        means, noise = np.array(
            [
                (level_readings.mean(), level_readings.std())
                for level_readings in np.split(sorted_readings, boundaries)
            ]
        ).T
        is_apart = gaps[boundaries - 1] > _MIN_GAP * np.maximum(noise[:-1], noise[1:])
        if not is_apart.all():
            boundaries = boundaries[is_apart]
        elif ((noise < np.abs(means) / 10) | (np.abs(means) <= noise / 2)).all():
            decimal_counts = -np.floor(np.log10(np.maximum(noise, rounding))).astype(int)
            levels = np.array(list(map(round, means.tolist(), decimal_counts.tolist())))
            return levels[np.searchsorted(sorted_readings[boundaries], readings, "right")]
        else:
            break
    return readings
