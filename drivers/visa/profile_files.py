"""Finds and loads instrument profiles: the built-in ones and a user's files."""

import codecs
import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from .generator_profile import GeneratorProfile
from .profile import CounterProfile, Profile

BUILT_IN_DIRECTORY = Path(__file__).parents[1] / "profiles"
SCHEMAS: dict[str, type[Profile]] = {"generator": GeneratorProfile, "counter": CounterProfile}
ALTERNATIVES_ADVICE = {
    "generator": "; or give the path of a profile. For any other, write a Python bench ([bench])",
    "counter": ", LeCroy and DAQmx; or give the path of a profile, or a class in counter.python",
}
MAX_PROFILE_BYTES = 1_000_000
LONG_KEY_PATTERN = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')\s*+){32}""")
"""Matches a dotted key of over 32 parts. tomllib's time and memory are quadratic in the parts."""

ProfileT = TypeVar("ProfileT", bound=Profile)


def load_generator_profile(model: str, config_directory: Path) -> GeneratorProfile:
    """Load a profile. `model` is a built-in name, or a path relative to `config_directory`."""
    return _load_profile(GeneratorProfile, "generator", model, config_directory)


def load_counter_profile(model: str, config_directory: Path) -> CounterProfile:
    """Load a profile. `model` is a built-in name, or a path relative to `config_directory`."""
    return _load_profile(CounterProfile, "counter", model, config_directory)


def find_built_in_profile(model: str) -> Profile | None:
    """Return the built-in profile for `model`, as named in a config or by `*IDN?`, or None."""
    matching_profiles = [profile for profile in _load_built_in_profiles() if profile.matches(model)]
    return min(matching_profiles, key=lambda profile: profile.name != model.upper(), default=None)


@cache
def _load_built_in_profiles() -> tuple[Profile, ...]:
    tables = [_read_table(path, ()) for path in sorted(BUILT_IN_DIRECTORY.glob("*.toml"))]
    return tuple(SCHEMAS[table["kind"]].model_validate(table) for table in tables)


def _load_profile(
    schema: type[ProfileT], kind: str, model: str, config_directory: Path
) -> ProfileT:
    built_in_names = ", ".join(
        profile.name for profile in _load_built_in_profiles() if profile.kind == kind
    )
    advice = f"The known {kind} models are {built_in_names}{ALTERNATIVES_ADVICE[kind]}"
    path = _resolve_profile_path(model, config_directory)
    if not path.is_file():
        raise ValueError(f"unknown {kind} model {model!r}, and there is no file {path}. {advice}")
    table = _read_table(path, ())
    if table.get("kind", kind) != kind:
        raise ValueError(f"{model} has kind = {table['kind']!r}, so it is no {kind}. {advice}")
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            cause = "unknown key" if problem["type"] == "extra_forbidden" else problem["msg"]
            key = ".".join(map(str, problem["loc"]))
            problems.append((f"{key}: " if key else "") + cause.removeprefix("Value error, "))
        raise ValueError(f"{path}: {'; '.join(problems)}") from None


def _resolve_profile_path(model: str, base_directory: Path) -> Path:
    # Try the file name first: built-in profiles extend each other before any is loaded.
    if model.isalnum() and (path := BUILT_IN_DIRECTORY / f"{model.upper()}.toml").is_file():
        return path
    if profile := find_built_in_profile(model):
        return BUILT_IN_DIRECTORY / f"{profile.name}.toml"
    return base_directory / model


def _read_table(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    """Return the file's table, merged over that of the profile which it extends.

    `children` holds the files that extend this one, to detect a cycle.
    """
    if path.resolve() in children:
        raise ValueError(f"{path}: extends: the profiles extend each other in a cycle")
    try:
        if path.stat().st_size > MAX_PROFILE_BYTES:
            raise ValueError(f"larger than {MAX_PROFILE_BYTES} bytes, so not a profile")
        text = _decode_text(path.read_bytes())
        if LONG_KEY_PATTERN.search(text):
            raise ValueError("a key has over 32 parts, more than any in a profile")
        table = tomllib.loads(text)
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    table.setdefault("name", path.stem)
    if "extends" in table:
        model = str(table.pop("extends"))
        parent = _resolve_profile_path(model, path.parent)
        if not parent.is_file():
            built_in_names = ", ".join(profile.name for profile in _load_built_in_profiles())
            raise ValueError(
                f"{path}: extends: {model!r} is not a file, nor one of {built_in_names}"
            )
        parent_table = _read_table(parent, (*children, path.resolve()))
        child_table, table = table, _merge_tables(parent_table, table)
        for name in ("negative", "hold", "ramp"):
            if (
                name in parent_table
                and name not in child_table
                and _is_variant_outdated(name, parent_table, table)
            ):
                del table[name]
    return table


def _is_variant_outdated(variant: str, parent: dict[str, Any], child: dict[str, Any]) -> bool:
    """Return whether `child` changes a command that the parent's `variant` would override."""
    overridden_keys: list[tuple[str, ...]] = [
        ("commands", key) for key in ("set_height", "read_height") if variant == "negative"
    ]
    steps = _get_nested_value(parent, (variant, "setup"))
    if isinstance(steps, dict):
        overridden_keys += [("setup", key, "set") for key, step in steps.items() if step]
    return any(
        _get_nested_value(parent, keys) != _get_nested_value(child, keys)
        for keys in overridden_keys
    )


def _get_nested_value(table: object, keys: tuple[str, ...]) -> object:
    for key in keys:
        table = table.get(key) if isinstance(table, dict) else None
    return table


def _merge_tables(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = _merge_tables(base[key], value)
        elif value is False and not isinstance(base.get(key, False), bool):
            del merged[key]  # TOML has no null, so `false` drops an inherited step or limit.
        else:
            merged[key] = value
    return merged


def _decode_text(data: bytes) -> str:
    """Read text as Windows editors save it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252")
