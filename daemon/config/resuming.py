"""Builds the config with which a stored run resumes, and finds what has changed since its start."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from jjswitch.records.axis_values import VALUE_KEYS
from jjswitch.records.errors import InputError
from jjswitch.records.redaction import redact_config

from .axis import Axis
from .jobs import drop_replaced_axes
from .loading import build_config
from .model import Config
from .policy import OnResume, collect_leaf_policies, get_policy, get_table_model


def build_resume_config(config: Config, stored: Mapping[str, Any]) -> Config:
    """Return `config` with the measurement from the tables `stored`. Raises InputError.

    Instrument settings, credentials and limits come from `config`.
    """
    tables = config.to_tables()
    stored_values, config_values = _flatten_redacted(stored), _flatten_redacted(tables)
    for key, policy in collect_leaf_policies(Config).items():
        if key.startswith("sweep."):
            continue  # What applies to an axis depends on whether the run used it.
        if policy.on_resume is OnResume.REFUSE:
            _validate_unchanged(key, stored_values, config_values)
        elif policy.on_resume is OnResume.USE_STORED:
            _copy_value(key, stored, tables)
    if not config.bench and "sim" in (stored_values.get("visa.backend"), config.visa.backend):
        _validate_unchanged("visa.backend", stored_values, config_values)
    if tables["search"].get("high", 0) > config.generator.max_height:
        # The search range is only a starting point, and must not prevent a lower max_height.
        tables["search"] = config.search.model_dump()

    sweep = _restore_axis("sweep", stored_values, config_values)
    if outer_axis := _restore_axis("sweep.outer", stored_values, config_values):
        sweep["outer"] = outer_axis
    if (stored_limit := stored_values.get("sweep.max_dead_points")) and sweep:
        sweep["max_dead_points"] = max(stored_limit, config_values.get("sweep.max_dead_points", 0))
    if "sweep" in tables:
        tables["sweep"] = drop_replaced_axes(tables["sweep"], sweep)
    try:
        return build_config(tables, config.config_directory, {"sweep": sweep or None})
    except InputError as error:
        raise InputError(f"the run's own settings do not suit this config: {error}") from None


def find_changed_keys(config: Config, stored: Mapping[str, Any]) -> list[str]:
    """Return the dotted keys that differ between `config` and `stored`, and may change counts."""
    stored_values, config_values = _flatten_redacted(stored), _flatten_redacted(config.to_tables())
    # A key of a later release is not in `stored`, and counts as changed only if it is set.
    non_default_values = dict(
        _flatten_tables(config.model_dump(mode="json", exclude_defaults=True))
    )
    return [
        key
        for key in stored_values | non_default_values
        if (policy := get_policy(Config, key))
        and policy.on_resume is OnResume.USE_CONFIG_AND_WARN
        and (config.is_simulated or not key.startswith("simulator."))
        and (config.axes or not key.startswith("sweep."))
        and stored_values.get(key) != config_values.get(key)
    ]


def _restore_axis(
    axis_key: str, stored_values: Mapping[str, Any], config_values: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the changes that give the config's axis `axis_key` the values of the stored run."""
    if all(stored_values.get(f"{axis_key}.{name}") is None for name in VALUE_KEYS):
        return dict.fromkeys(VALUE_KEYS) if f"{axis_key}.parameter" in config_values else {}
    # A job may sweep any other parameter, whatever the config's axis is.
    is_source = stored_values.get(f"{axis_key}.parameter") == "source"
    if is_source:
        _validate_unchanged(f"{axis_key}.parameter", stored_values, config_values)
    changes = {}
    for name, policy in collect_leaf_policies(Axis).items():
        if policy.on_resume is OnResume.USE_STORED:
            changes[name] = stored_values.get(f"{axis_key}.{name}")
        elif policy.on_resume is OnResume.REFUSE and is_source:
            _validate_unchanged(f"{axis_key}.{name}", stored_values, config_values)
    return changes


def _validate_unchanged(
    key: str, stored_values: Mapping[str, Any], config_values: Mapping[str, Any]
) -> None:
    stored_value, config_value = stored_values.get(key, _get_default(key)), config_values.get(key)
    if stored_value != config_value and (key in stored_values or key in config_values):
        setting = f"no {key}" if stored_value is None else f"{key} = {stored_value!r}"
        raise InputError(
            f"the run had {setting}, and the config must agree, but has {config_value!r}"
        )


def _get_default(key: str) -> object:
    """Return the value that a dotted key had in runs from before the key was added."""
    model: type[BaseModel] | None = Config
    for name in key.split("."):
        assert model is not None
        field = model.model_fields[name]
        model = get_table_model(field)
    return None if field.is_required() else field.get_default(call_default_factory=True)


def _copy_value(key: str, source: Mapping[str, Any], target: dict[str, Any]) -> None:
    """Copy a dotted key between nested tables. If `source` lacks it, it takes its default."""
    *table_names, name = key.split(".")
    for table_name in table_names:
        source, target = source.get(table_name, {}), target.setdefault(table_name, {})
    target.pop(name, None)
    if name in source:
        target[name] = source[name]


def _flatten_redacted(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten `tables` to dotted keys, with credentials redacted as they are in the store."""
    return dict(_flatten_tables(redact_config(tables)))


def _flatten_tables(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from _flatten_tables(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
