"""Parses the number in a source's reply, which may have a header before it and a unit after it."""

import math
import re

from jjswitch.drivers.errors import BenchError
from jjswitch.drivers.visa.scpi import NO_DATA, NUMBER_PATTERN

# A header is words such as "STAT:DEV:MB1.T1:TEMP:", or letters such as "NDCV", but no number.
_HEADER_PATTERN = r":?(?:[A-Za-z][^\s:=,;]*[\s:=]+)+|[A-Za-z]*"
_READING_PATTERN = re.compile(
    rf"(?P<header>{_HEADER_PATTERN})(?P<number>{NUMBER_PATTERN.pattern})\s*(?P<unit>[A-Za-z%]*)",
    re.ASCII,
)
_ERROR_PATTERN = re.compile(
    r"(?<!NO )\bERR|INVALID|DENIED|NOT_FOUND|N/A|^\?|^E(DC[VA])?\b", re.IGNORECASE
)
_PREFIX_EXPONENTS = {"p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "M": 6, "G": 9}
_MAX_REPLY_LENGTH = 200


def is_error_reply(reply: str) -> bool:
    return _ERROR_PATTERN.search(reply) is not None


def parse_reading(reply: str, unit: str) -> float:
    """Return the value of `reply` in the sweep's `unit`, or NaN if it is not a single reading.

    Raise BenchError if the reply's unit cannot be converted to `unit`.
    """
    match = _READING_PATTERN.fullmatch(reply) if len(reply) <= _MAX_REPLY_LENGTH else None
    if not match or is_error_reply(match["header"]) or is_error_reply(match["unit"]):
        return math.nan
    value = float(match["number"])
    if abs(value) >= NO_DATA or match["unit"].upper() == "E":  # "E" is a truncated exponent.
        return math.nan
    exponent = _get_unit_exponent(match["unit"], unit)
    return float(f"{value * 10.0**exponent:.15g}") if exponent else value


def _get_unit_exponent(reply_unit: str, unit: str) -> int:
    """Return the power of ten that converts a value in `reply_unit` to `unit`."""
    has_prefix = len(reply_unit) > 1 and reply_unit[0] in _PREFIX_EXPONENTS
    if has_prefix and reply_unit[1:] == unit:
        return _PREFIX_EXPONENTS[reply_unit[0]]
    if unit:  # Such as "VDC" for "V", or "T" for "tesla".
        is_same_unit = reply_unit.startswith(unit) or unit.lower().startswith(reply_unit.lower())
    else:
        is_same_unit = not has_prefix
    if not is_same_unit:
        raise BenchError(f"its reply is in {reply_unit}, but the sweep's unit is {unit!r}")
    return 0
