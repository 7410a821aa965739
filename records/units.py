"""Parses and formats quantities with SI prefixes, and formats durations."""

import math

from jjswitch.design.model.quantities import PREFIXES
from jjswitch.design.model.quantities import parse_quantity as parse_quantity

NULL_TEXT = "not determined"
"""The text of a value that is NaN in Python and null in JSON."""


def choose_si_prefix(value: float) -> tuple[str, float]:
    """Return the SI prefix that suits `value`, and its factor, such as ("m", 0.001)."""
    power = 3 * math.floor(math.log10(abs(value)) / 3) if value else 0
    power = min(max(power, -15), 9)
    return next(
        name for name, prefix_power in PREFIXES.items() if prefix_power == power
    ), 10.0**power


def format_quantity(value: float, unit: str, error: float = 0.0, *, rescale: bool = True) -> str:
    """Return text such as "250.851 ± 0.023 mV", in which `error` has two significant digits.

    `value` is rounded to the same decimal. With `rescale`, `unit` gets an SI prefix.
    """
    if math.isnan(value):
        return NULL_TEXT
    prefix, factor = choose_si_prefix(max(abs(value), error)) if rescale and unit else ("", 1.0)
    value, error = value / factor, error / factor
    if not error > 0:
        return f"{value:.5g} {prefix}{unit}".strip()
    decimal_count = 1 - math.floor(math.log10(error))
    if decimal_count > 8:
        power = math.floor(math.log10(max(abs(value), error)))
        mantissa_text = format_quantity(value / 10**power, "", error / 10**power) if power else ""
        if mantissa_text:
            return f"({mantissa_text})e{power} {prefix}{unit}".strip()
    decimal_count = max(decimal_count, 0)
    return f"{value:.{decimal_count}f} ± {error:.{decimal_count}f} {prefix}{unit}".strip()


def format_duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes, remaining_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min {remaining_seconds:02} s"
