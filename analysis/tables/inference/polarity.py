"""Decides whether negative heights are a second polarity or part of one curve."""

import math

import numpy as np

from jjswitch.analysis.tables.rows import CountRows
from jjswitch.analysis.tables.schema import Kind

_SIGNIFICANT_TREND = 3.0  # standard errors


def has_negative_polarity(rows: CountRows, kind: Kind, unit: str) -> bool:
    if kind == "pulses":
        return _is_mirrored(rows, unit)
    return bool(((rows.heights < 0) & (rows.switches > 0)).any())


def _is_mirrored(rows: CountRows, unit: str) -> bool:
    """Whether the junction switches more as the negative heights grow in magnitude.

    A logarithm, or a level in dBm, is negative too, but then one curve runs through all the rows.
    """
    is_negative = rows.heights < 0
    if not is_negative.any() or "db" in unit.casefold():
        return False
    negative_fraction, negative_trend = _compute_fraction_and_trend(rows.take(is_negative))
    positive_fraction, positive_trend = _compute_fraction_and_trend(rows.take(~is_negative))
    if negative_trend > _SIGNIFICANT_TREND:
        return positive_trend > -_SIGNIFICANT_TREND
    # With few pulses the trend is unclear, but a rising curve's lower tail seldom switches.
    if negative_trend > 0:
        return positive_trend >= 0 and negative_fraction >= positive_fraction / 2
    return positive_trend > 0 and negative_fraction > positive_fraction


def _compute_fraction_and_trend(rows: CountRows) -> tuple[float, float]:
    """Return the fraction that switched, and its rise with the magnitude in standard errors."""
    pulse_count = float(rows.pulses.sum())
    if not pulse_count:
        return 0.0, 0.0
    fraction, magnitudes = float(rows.switches.sum()) / pulse_count, np.abs(rows.heights)
    if not 0 < fraction < 1 or magnitudes.min() == magnitudes.max():
        return fraction, 0.0
    offsets = magnitudes - magnitudes @ rows.pulses / pulse_count
    variance = fraction * (1 - fraction) * float(offsets**2 @ rows.pulses)
    return fraction, float(offsets @ rows.switches) / math.sqrt(variance) if variance else 0.0
