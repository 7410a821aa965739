"""Applies a job to the daemon's config, within what the config allows.

A job is a client's request for one run. It holds the config tables that differ for that run.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from jjswitch.records.axis_values import VALUE_KEYS
from jjswitch.records.errors import InputError, make_printable
from jjswitch.records.toml_tables import merge_tables

from .axis import Axis
from .loading import build_config, validate_bare_target
from .measurement import TARGET_KEYS
from .model import Config
from .policy import collect_leaf_policies, collect_policies, get_policy, list_job_keys
from .sweep import Sweep

# The keys of [sweep] that describe the whole sweep, and not its inner axis.
_SWEEP_ONLY_KEYS = Sweep.model_fields.keys() - Axis.model_fields.keys()


def apply_job(config: Config, job: Mapping[str, Any]) -> Config:
    """Return `config` with the keys that `job` sets replaced. Raises InputError."""
    job_keys = list_job_keys(Config)
    if forbidden_keys := list(_find_forbidden_keys(job, "", job_keys)):
        raise InputError(
            f"a job cannot set {make_printable(', '.join(forbidden_keys[:8])):.200}. "
            f"It may set {', '.join(job_keys)}"
        )
    validate_bare_target(job)
    sweep_changes = job.get("sweep") or {}
    outer_axis = config.sweep.outer if config.sweep else None
    _validate_axis_is_described("sweep", sweep_changes, config.sweep)
    _validate_axis_is_described("sweep.outer", sweep_changes.get("outer") or {}, outer_axis)

    tables = config.to_tables()
    # A job's targets replace all of the config's, so that it can ask for less precision.
    if any((job.get("stop") or {}).get(key) for key in TARGET_KEYS):
        tables = merge_tables(tables, {"stop": dict.fromkeys(TARGET_KEYS)})
    # A job that removes an axis removes only its values, so that its source stays described.
    no_values = dict.fromkeys(VALUE_KEYS)
    if job.get("sweep", {}) is None and config.sweep:
        sweep_changes = {**no_values, "outer": None}
    if sweep_changes.get("outer", {}) is None and outer_axis:
        sweep_changes = {**sweep_changes, "outer": no_values}
    if "sweep" in tables:
        tables["sweep"] = drop_replaced_axes(tables["sweep"], sweep_changes)
    changes = {**job, "sweep": sweep_changes} if sweep_changes else job
    job_config = build_config(tables, config.config_directory, changes)
    for key, axis in job_config.sources.items():
        _validate_source_values(key, axis, config.sources[key])
    return job_config


def drop_replaced_axes(axis: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table `axis` without the keys of each axis whose parameter `changes` replaces."""
    remaining_table = dict(axis)
    if changes.get("parameter", axis["parameter"]) != axis["parameter"]:
        remaining_table = {key: value for key, value in axis.items() if key in _SWEEP_ONLY_KEYS}
    if "outer" in remaining_table and changes.get("outer"):
        remaining_table["outer"] = drop_replaced_axes(remaining_table["outer"], changes["outer"])
    return remaining_table


def _find_forbidden_keys(
    table: Mapping[str, Any], prefix: str, job_keys: list[str]
) -> Iterator[str]:
    for name, value in table.items():
        key = f"{prefix}{name}"
        policy = get_policy(Config, key)
        holds_job_keys = any(job_key.startswith(f"{key}.") for job_key in job_keys)
        if not (holds_job_keys or (policy and policy.job_may_set)):
            yield key
        elif key in collect_policies(Config) and key not in collect_leaf_policies(Config):
            if not isinstance(value, Mapping | None):
                raise InputError(f"{key}: expected a table")
            yield from _find_forbidden_keys(value or {}, f"{key}.", job_keys)


def _validate_axis_is_described(key: str, changes: Mapping[str, Any], axis: Axis | None) -> None:
    if not (axis or changes.get("parameter")) and changes.keys() & {"values", "start", "stop"}:
        raise InputError(
            f"{key}: the daemon's config has no [{key}] table that says what the values set. "
            f"Give {key}.parameter, or only {key}.points to track the curve in time"
        )


def _validate_source_values(key: str, job_axis: Axis, config_axis: Axis) -> None:
    """Raise InputError for a job's value beyond the config's values, on a side with no limit."""
    config_values = config_axis.series
    lowest, highest = min(config_values, default=math.inf), max(config_values, default=-math.inf)
    # Evenly spaced values may pass their end by a rounding error.
    margin = 1e-12 * max(map(abs, config_values), default=0)
    for value in job_axis.series:
        is_too_low = config_axis.minimum is None and value < lowest - margin
        is_too_high = config_axis.maximum is None and value > highest + margin
        if is_too_low or is_too_high:
            range_text = f"{lowest:g} to {highest:g}" if config_values else "it has none"
            raise InputError(
                f"{key}: the value {value:g} is outside the config's own values ({range_text}). To "
                f"allow others, give {key}.minimum and {key}.maximum in the daemon's config"
            )
