"""Markers that declare, on each field of the config, what a job, a meter and a resume may change.

A job is a client's request for one run, and a meter measures single points from Python code.
Annotate a field with one of the constants below. A marker on a table applies to each of its keys
that has no marker itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo


class OnResume(Enum):
    """Which value a resumed run uses, if the config's differs from the stored one."""

    USE_STORED = auto()
    REFUSE = auto()
    USE_CONFIG_AND_WARN = auto()
    USE_CONFIG = auto()


@dataclass(frozen=True)
class Policy:
    on_resume: OnResume
    job_may_set: bool = False
    """Whether a job may set the key. A meter's call counts as a job without a sweep."""
    replaced_by_bench: bool = False
    """Whether `Meter(bench=...)` removes the key."""


MEASUREMENT = Policy(OnResume.USE_STORED, job_may_set=True)
"""A key that says what to measure."""
LABEL = Policy(OnResume.USE_STORED)
"""A key that labels the stored values."""
FIXED = Policy(OnResume.REFUSE)
"""A key that defines the curve: with another value, the bursts would belong to another one."""
BENCH = Policy(OnResume.USE_CONFIG_AND_WARN)
"""A setting of the bench that may change the counts."""
INSTRUMENT = Policy(OnResume.USE_CONFIG_AND_WARN, replaced_by_bench=True)
"""Like BENCH, and selects an instrument that a Python bench replaces."""
INSTRUMENT_CLASS = Policy(OnResume.REFUSE, replaced_by_bench=True)
"""Like FIXED, and names a user's class that a Python bench replaces."""
OPERATIONAL = Policy(OnResume.USE_CONFIG)
"""A limit, a wait or a setting of the daemon. It does not change the counts."""


@cache
def collect_policies(model: type[BaseModel]) -> dict[str, Policy | None]:
    """Return the policy of each table and key of `model`, by dotted key. None if it has none."""
    return dict(_walk_fields(model, "", None))


def get_policy(model: type[BaseModel], key: str) -> Policy | None:
    """Return the policy of a dotted key. An undeclared key, such as an option, has its parent's."""
    policies = collect_policies(model)
    while key and key not in policies:
        key = key.rpartition(".")[0]
    return policies.get(key)


@cache
def collect_leaf_policies(model: type[BaseModel]) -> dict[str, Policy]:
    """Like `collect_policies`, without the tables. Raises TypeError if a key has no policy."""
    policies, leaf_policies = collect_policies(model), {}
    table_keys = {key.rpartition(".")[0] for key in policies}
    for key, policy in policies.items():
        if key not in table_keys:
            if policy is None:
                raise TypeError(f"the config key {key} has no marker from {__name__}")
            leaf_policies[key] = policy
    return leaf_policies


def list_job_keys(model: type[BaseModel]) -> list[str]:
    """Return the dotted keys that a job may set. A table's key stands for all keys in it."""
    return _select_keys(model, lambda policy: policy.job_may_set)


def list_keys_replaced_by_bench(model: type[BaseModel]) -> list[str]:
    """Return the dotted keys and tables that `Meter(bench=...)` removes."""
    return _select_keys(model, lambda policy: policy.replaced_by_bench)


def get_table_model(field: FieldInfo) -> type[BaseModel] | None:
    """Return the model of a field that holds a table, or None for any other field."""
    types = (field.annotation, *get_args(field.annotation))
    return next(
        (
            candidate
            for candidate in types
            if isinstance(candidate, type) and issubclass(candidate, BaseModel)
        ),
        None,
    )


def _select_keys(model: type[BaseModel], predicate: Callable[[Policy], bool]) -> list[str]:
    """Return the keys whose policy satisfies `predicate`, except those inside a selected table."""
    keys = [key for key, policy in collect_policies(model).items() if policy and predicate(policy)]
    return [key for key in keys if key.rpartition(".")[0] not in keys]


def _walk_fields(
    model: type[BaseModel], prefix: str, table_policy: Policy | None
) -> Iterator[tuple[str, Policy | None]]:
    for name, field in model.model_fields.items():
        if not field.exclude:
            markers = (marker for marker in field.metadata if isinstance(marker, Policy))
            policy = next(markers, table_policy)
            yield prefix + name, policy
            if table_model := get_table_model(field):
                yield from _walk_fields(table_model, f"{prefix}{name}.", policy)
