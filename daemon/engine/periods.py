"""Finds other periods at which a bench makes the same pulse. No instrument is accessed."""

import math
from functools import partial

from jjswitch.daemon.config import Config
from jjswitch.design.planning.period_state import PeriodFinder
from jjswitch.drivers import Bench, BenchError, check_pulse
from jjswitch.records.pulse import Pulse

# The relative tolerance of the pulse width. A 1 % longer pulse mimics heating of 0.004 widths.
_WIDTH_TOLERANCE = 0.01


def build_period_finder(bench: Bench, config: Config, pulse: Pulse) -> PeriodFinder:
    """Return the source of longer periods for `pulse`. A swept period is never changed."""
    if any(axis.pulse_key == "period" for axis in config.axes.values()):
        return lambda target_period: None
    return partial(find_usable_period, bench, pulse, valid_period=pulse.period)


def find_usable_period(
    bench: Bench, pulse: Pulse, target_period: float, valid_period: float
) -> float | None:
    """Return the period nearest `target_period` at which the bench keeps the width of `pulse`.

    The search goes from `target_period` halfway to `valid_period`, and returns None if it fails.
    A pulse with a hold is a waveform that lasts one period, so the rounding of its width depends
    on the period.
    """
    for percent in range(100, 49, -1):
        period = float(f"{valid_period + (target_period - valid_period) * percent / 100:.4g}")
        try:
            candidate_pulse = Pulse.model_validate(dict(pulse) | {"period": period})
            check_pulse(bench, candidate_pulse)
        except (BenchError, ValueError):
            continue
        if is_same_width(bench.get_actual_width(candidate_pulse), bench.get_actual_width(pulse)):
            return period
    return None


def is_same_width(width: float, other_width: float) -> bool:
    return math.isclose(width, other_width, rel_tol=_WIDTH_TOLERANCE)


def replace_period(pulse: Pulse, period: float | None) -> Pulse:
    """Return `pulse` with `period`, or `pulse` itself if `period` is None."""
    return pulse.model_copy(update={"period": period}) if period else pulse
