"""The base class of the config's tables, and field types that parse and validate values."""

import re
from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from jjswitch.records.toml_tables import validate_path
from jjswitch.records.units import parse_quantity

# Above any generator's range, so that "400 mA" mistyped for "400 mV" cannot raise a limit.
_MAX_VOLTS = 100.0


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


def build_unit_parser(unit: str) -> BeforeValidator:
    """Return a validator that converts a number, or text such as "5 mV", to a number in `unit`."""
    return BeforeValidator(partial(parse_quantity, unit=unit))


def parse_generator_quantity(value: object, unit: str, info: ValidationInfo) -> float:
    """Parse a quantity in `unit`. A current, or its rate, is converted to the generator's voltage.

    The conversion uses `bias_resistance` from the validation context.
    """
    current_unit = {"V": "A", "V/s": "A/s"}.get(unit)
    if not (current_unit and isinstance(value, str) and value.rstrip().endswith(current_unit)):
        return parse_quantity(value, unit)
    current = parse_quantity(value, current_unit)
    if not (resistance := (info.context or {}).get("bias_resistance")):
        alternative = "the height in volts" if unit == "V" else "the rate in V/s"
        raise ValueError(f"a current needs generator.bias_resistance. Or give {alternative}")
    return float(f"{current * resistance:.15g}")


def _parse_height(value: object, info: ValidationInfo) -> float:
    height = parse_generator_quantity(value, "V", info)
    if abs(height) > _MAX_VOLTS and str(value).rstrip().endswith("A"):
        raise ValueError(f"wrong unit? Through generator.bias_resistance that takes {height:g} V")
    return height


def _validate_name(name: str) -> str:
    if not (name.isprintable() and name.strip()):
        raise ValueError(f"expected a name of printable characters, but got {name!r}")
    return name


def _validate_argument(value: Any) -> Any:
    """Validate the paths in an argument for user code: text that starts with a drive letter."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _validate_argument(item)
    elif isinstance(value, str) and re.match(r"[A-Za-z]:[\\\b\t\n\f\r]", value):
        validate_path(value)
    return value


PathText = Annotated[str, AfterValidator(validate_path)]
Argument = Annotated[str, AfterValidator(_validate_argument)]
Options = Annotated[dict[str, Any], AfterValidator(_validate_argument)]
Name = Annotated[str, Field(max_length=40), AfterValidator(_validate_name)]
Height = Annotated[float, BeforeValidator(_parse_height)]
Number = Annotated[float, build_unit_parser("")]
Count = Annotated[int, build_unit_parser("")]
Volts = Annotated[float, build_unit_parser("V")]
Seconds = Annotated[float, build_unit_parser("s"), Field(ge=0)]
Ohms = Annotated[float, build_unit_parser("Ohm"), Field(ge=1)]  # This rejects "mOhm" for "MOhm".
Fraction = Annotated[float, build_unit_parser("%"), Field(ge=0, le=1)]
