"""Parses TOML files and --set options into nested dicts (tables), before any validation."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

from .endpoints import DEFAULT_CONTROL_ENDPOINT, DEFAULT_STATUS_ENDPOINT
from .errors import InputError
from .text_file import read_text

MAX_CONFIG_BYTES = 1_000_000
_DAEMON_DEFAULTS = {
    "data": "data",
    "control": DEFAULT_CONTROL_ENDPOINT,
    "status": DEFAULT_STATUS_ENDPOINT,
}
_TEXT_KEYS = ("name", "notes")
_MAX_KEY_PARTS = 32
# A dot followed by a bare, double-quoted or single-quoted key part, `_MAX_KEY_PARTS` times.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MAX_KEY_PARTS}}}"""
)
_UNQUOTED_QUANTITY = re.compile(
    r"^\s*(\w+)\s*=\s*([-+]?[\d.]+(?:e-?\d+)? ?[^\W\d_]{1,4}|[\d.]+ ?%)\s*(#|$)"
)


def read_tables(path: Path) -> dict[str, Any]:
    """Return the tables of the TOML file `path`. Raises InputError if it cannot be parsed."""
    text = read_text(path, limit=MAX_CONFIG_BYTES)
    _validate_key_length(text, str(path))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        advice = "Text and quantities go in straight quotes, and a Windows path in 'single' ones"
        line_match = re.search(r"at line (\d+)", str(error))
        if line_match and (
            unquoted := _UNQUOTED_QUANTITY.match(text.split("\n")[int(line_match[1]) - 1][:200])
        ):
            advice = f'A quantity with a unit goes in quotes: {unquoted[1]} = "{unquoted[2]}"'
        raise InputError(f"{path} is not valid TOML: {error}. {advice}.") from None


def read_daemon_options(path: Path, names: Iterable[str]) -> dict[str, Path | str]:
    """Return the keys `names` of the config's [daemon] table, resolved for a client on this PC."""
    table = read_tables(path).get("daemon", {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: daemon: expected a table")
    options: dict[str, Path | str] = {}
    for name in names:
        value = table.get(name, _DAEMON_DEFAULTS[name])
        if not (isinstance(value, str) and value):
            raise InputError(f"{path}: daemon.{name}: expected text, but got {value!r:.60}")
        if name == "data":
            options[name] = path.resolve().parent / Path(validate_path(value)).expanduser()
        elif value.endswith(":*"):
            raise InputError(f"{path}: daemon.{name} has no fixed port. Give --{name}")
        else:
            # A daemon that listens on every interface is reached on loopback.
            options[name] = re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", value)
    return options


def validate_path(path: str) -> str:
    """Return `path`. Raises InputError if TOML has read one of its backslashes as an escape."""
    if re.search(r"[\x00-\x1f]", path):
        raise InputError(
            f"the path {path!r:.80} holds a control character. In double quotes a backslash begins "
            "an escape, such as \\t for a tab: put a Windows path in 'single' quotes"
        )
    return path


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Return tables from options such as "stop.max_time=5 min". `none` removes a key."""
    tables: dict[str, Any] = {}
    for setting in settings:
        _validate_key_length(setting, "--set")
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (equals and all(key.split("."))):
            raise InputError(f"--set expects table.key=value, but got {setting!r:.80}")
        value = _parse_value(text)
        if key in _TEXT_KEYS and not isinstance(value, str):
            value = text
        _set_dotted_key(tables, key, value)
    return tables


def build_tables(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return tables from dotted keys such as "stop.max_time". The value None removes a key."""
    tables: dict[str, Any] = {}
    for key, value in settings.items():
        _validate_key_length(str(key), "set")
        _set_dotted_key(tables, str(key), convert_to_builtin(value))
    return tables


def convert_to_builtin(value: Any) -> Any:
    """Return `value` with numpy values, sequences and paths converted to built-in types."""
    if isinstance(value, Mapping):
        return {key: convert_to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [convert_to_builtin(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _set_dotted_key(tables: dict[str, Any], key: str, value: Any) -> None:
    *parents, leaf_key = key.split(".")
    for parent in parents:
        if not isinstance(tables.get(parent), dict):
            tables[parent] = {}
        tables = tables[parent]
    tables[leaf_key] = value


def _validate_key_length(text: str, source_name: str) -> None:
    """Reject a key with too many parts before parsing: tomllib's time grows with their square."""
    if _LONG_KEY.search(text):
        raise InputError(
            f"{source_name} has a key with more than the limit of {_MAX_KEY_PARTS} parts"
        )


def merge_tables(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` updated recursively with `changes`.

    A value of None is kept until validation drops it, so that merges can be chained.
    """
    result = dict(base)
    for key, value in changes.items():
        are_both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merge_tables(base[key], value) if are_both_tables else value
    return result


def remove_none_values(tables: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: remove_none_values(value) if isinstance(value, Mapping) else value
        for key, value in tables.items()
        if value is not None
    }


def _parse_value(text: str) -> Any:
    """Return `text` as a TOML value, None for "none", or else `text` unchanged."""
    if text.lower() == "none":
        return None
    try:
        parsed = tomllib.loads(f"value = [{text}]")
        (value,) = parsed["value"]
    except (ValueError, RecursionError):
        return text
    return value if isinstance(value, str | int | float | list | dict) else text
