"""Parses a physical quantity, such as "250 mV", into a number in SI units."""

import math
import re
import unicodedata
from decimal import Decimal

PREFIXES = {"f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_UNIT_SPELLINGS = {"Ohm": ("Ohm", "ohm", "Ohms", "ohms", "Ω")}
_NON_SI_FACTORS = {"s": {"min": "60", "h": "3600"}, "%": {"%": "0.01"}}
_QUANTITY_PATTERN = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\s,]*)", re.ASCII
)


def parse_quantity(value: object, unit: str) -> float:
    """Return `value`, a number or text such as "250 mV", as a number in the SI unit `unit`.

    If `unit` is "%", the result is a fraction. Raises ValueError.
    """
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = Decimal(value)
    else:
        # NFKC folds the two micro signs, the two ohm signs and no-break spaces.
        text = unicodedata.normalize("NFKC", value) if isinstance(value, str) else ""
        match = _QUANTITY_PATTERN.fullmatch(text.strip().replace("−", "-"))
        if not match:
            expected_format = f' with a decimal point, or text such as "1.5 {unit}"' if unit else ""
            raise ValueError(f"expected a number{expected_format}, but got {value!r:.60}")
        number = Decimal(match[1]) * _get_unit_factor(match[2], unit)
    if not math.isfinite(number):
        raise ValueError(f"{value!r:.60} is not a finite number")
    if unit == "%" and number > 1:
        raise ValueError(
            f'{value!r:.60} is more than 100 %. Write per cent as in "3 %", or in a Windows '
            'batch file as "3 %%"'
        )
    return float(number)


def _get_unit_factor(written_unit: str, unit: str) -> Decimal:
    """Return the factor that converts a number in `written_unit` to `unit`."""
    if not written_unit:
        return Decimal(1)
    if written_unit in _NON_SI_FACTORS.get(unit, ()):
        return Decimal(_NON_SI_FACTORS[unit][written_unit])
    for spelling in _UNIT_SPELLINGS.get(unit, (unit,)):
        prefix = written_unit.removesuffix(spelling).replace("u", "µ").replace("μ", "µ")
        if unit not in ("", "%") and written_unit.endswith(spelling) and prefix in PREFIXES:
            return Decimal(10) ** PREFIXES[prefix]
    valid_units = (
        " or ".join(dict.fromkeys([unit, *_NON_SI_FACTORS.get(unit, ())])) or "a plain number"
    )
    raise ValueError(f"wrong unit {written_unit!r:.20}: expected {valid_units}")
