"""Builds a Config from a file or from tables, with errors that name the key."""

import difflib
import logging
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jjswitch.records.axis_values import VALUE_KEYS
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.toml_tables import (
    merge_tables,
    parse_settings,
    read_tables,
    remove_none_values,
)
from jjswitch.records.units import format_quantity, parse_quantity

from .model import Config
from .policy import get_table_model

log = logging.getLogger("jjswitch")

_EXAMPLE_LISTS = {
    "daemon.notify": '["python", "tell.py"]',
    "daemon.client_keys": '["keys/laptop.public"]',
}
# A height below this fraction of max_height was probably meant as a current.
_MIN_HEIGHT_FRACTION = 1e-4
# A larger stop.width_precision without "%" was probably meant as a percentage.
_MAX_BARE_PRECISION = 0.1


def load_config(path: Path, settings: Iterable[str] = ()) -> Config:
    """Load the config file at `path`. `settings` are overrides of the form "table.key=value"."""
    config = make_config(read_tables(path), path.resolve().parent, parse_settings(settings))
    if 0 < config.search.low < _MIN_HEIGHT_FRACTION * config.generator.max_height:
        log.warning("%s", _format_current_hint("search.low", config.search.low))
    return config


def make_config(
    tables: Mapping[str, Any], config_directory: Path, changes: Mapping[str, Any]
) -> Config:
    """Return the config of `tables` with `changes`, both as a user wrote them."""
    validate_bare_target(merge_tables(tables, changes))
    return build_config(tables, config_directory, changes)


def build_config(
    tables: Mapping[str, Any], config_directory: Path, changes: Mapping[str, Any]
) -> Config:
    """Like `make_config`, for tables that came from a Config and so hold bare SI numbers."""
    if isinstance(sweep := tables.get("sweep"), Mapping):
        tables = {**tables, "sweep": _drop_replaced_values(sweep, changes.get("sweep"))}
    if isinstance(pulse := tables.get("pulse"), Mapping):
        tables = {**tables, "pulse": _drop_replaced_shape(pulse, changes.get("pulse"))}
    tables = remove_none_values(merge_tables(tables, changes))
    if "config_directory" in tables:
        raise InputError("config_directory: unknown key")
    try:
        context = {"bias_resistance": _read_bias_resistance(tables)}
        config = Config.model_validate(
            {**tables, "config_directory": config_directory}, context=context
        )
    except ValidationError as error:
        # pydantic also reports a list of invalid items as too short, which would mislead.
        errors = [
            detail
            for detail in error.errors()
            if detail["type"] != "too_short" or not detail["input"]
        ]
        raise InputError("\n".join(map(_format_error, errors[:8]))) from None
    min_height = config.generator_settings.min_height
    if config.search.high < min(min_height, _MIN_HEIGHT_FRACTION * config.generator.max_height):
        raise InputError(_format_current_hint("search.high", config.search.high))
    # These defaults are set here, so that a job's search range does not move the simulated curve.
    low, high, simulator = config.search.low, config.search.high, config.simulator
    defaults = {"midpoint": (low + high) / 2, "width": (high - low) / 8}
    missing_defaults = {
        key: value for key, value in defaults.items() if getattr(simulator, key) is None
    }
    return config.model_copy(update={"simulator": simulator.model_copy(update=missing_defaults)})


def validate_bare_target(tables: Mapping[str, Any]) -> None:
    """Raise InputError for a `stop.width_precision` that has probably lost its percent sign."""
    try:
        precision = parse_quantity(tables["stop"]["width_precision"], "")
    except (LookupError, TypeError, ValueError):  # It is not a bare number.
        return
    if precision > _MAX_BARE_PRECISION:
        raise InputError(
            f"stop.width_precision: a bare {precision:g} is {100 * precision:g} % of the width. "
            f'Did you mean "{precision:g} %"? In a Windows batch file, write %% for %'
        )


def _drop_replaced_values(axis: Mapping[str, Any], changes: object) -> Mapping[str, Any]:
    """Clear an axis's `values` if `changes` sets `start`, `stop` or `points`, and vice versa."""
    if not isinstance(changes, Mapping):
        return axis
    if isinstance(outer := axis.get("outer"), Mapping):
        axis = {**axis, "outer": _drop_replaced_values(outer, changes.get("outer"))}
    if changes.get("values") is not None:
        return {**axis, **dict.fromkeys(VALUE_KEYS)}
    if any(changes.get(key) is not None for key in VALUE_KEYS):
        return {**axis, "values": None}
    return axis


def _drop_replaced_shape(pulse: Mapping[str, Any], changes: object) -> Mapping[str, Any]:
    """Clear `pulse.width` if `changes` sets `pulse.ramp_rate`, and vice versa."""
    if isinstance(changes, Mapping) and changes.get("ramp_rate"):
        return {**pulse, "width": None}
    if isinstance(changes, Mapping) and changes.get("width"):
        return {**pulse, "ramp_rate": None, "ramp_start": None}
    return pulse


def _read_bias_resistance(tables: Mapping[str, Any]) -> float | None:
    """Return the resistance in ohms, or None if it is missing or invalid, before validation."""
    with suppress(LookupError, TypeError, ValueError):
        return parse_quantity(tables["generator"]["bias_resistance"], "Ohm")
    return None


def _format_current_hint(key: str, height: float) -> str:
    return (
        f"{key} is {height:g} V, far below the generator's minimum height. A bare number is in "
        f'volts: for a current write "{format_quantity(height, "A")}", and set '
        "generator.bias_resistance"
    )


def _format_error(error: ErrorDetails) -> str:
    key = ".".join(map(str, error["loc"]))[:80]
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if error["type"] == "missing":
        message = "this key is required"
    elif error["type"] == "model_type":
        message = "expected a table"
    elif error["type"] == "tuple_type":
        example = _EXAMPLE_LISTS.get(key, "[0, 0.1]")
        message = f"expected a list in square brackets, such as {example}"
    elif error["type"] == "extra_forbidden":
        valid_keys = _list_sibling_keys(error["loc"])
        matches = difflib.get_close_matches(str(error["loc"][-1])[:80], valid_keys, 1)
        suggestion = f"Did you mean {matches[0]}?" if matches else f"Known: {', '.join(valid_keys)}"
        message = f"unknown key. {suggestion}"
    elif error["type"] != "value_error":
        message += f", but got {error['input']!r:.60}"
    if key.startswith("sweep.outer"):  # The messages of both axes name their keys sweep.*.
        message = re.sub(r"\bsweep\.(?!outer)", "sweep.outer.", message)
    return make_printable(f"{key}: {message}" if key else message)


def _list_sibling_keys(location: tuple[int | str, ...]) -> list[str]:
    """Return the valid keys of the table that holds the key at `location`."""
    model: type[BaseModel] = Config
    for name in location[:-1]:
        model = get_table_model(model.model_fields[str(name)]) or model
    return [name for name, field in model.model_fields.items() if not field.exclude]
