"""Expresses a `TableSchema` as the command-line flags that select it."""

from collections.abc import Sequence

from jjswitch.analysis.options import Options

from .schema import TableSchema
from .titles import find_columns_by_title

_FLAG_BY_ROLE = {
    "height": "height",
    "pulses": "pulses",
    "non-switches": "pulses",
    "frequency": "pulses",
    "switches": "switches",
    "probability": "probability",
    "time": "time",
    "voltage": "voltage",
}
_COPIED_OPTIONS = ("sheet", "encoding", "decimal", "repeats", "step", "unit", "point")


def build_flags(schema: TableSchema, titles: Sequence[str], options: Options) -> list[str]:
    """Return arguments of `jjswitch fit` that give the same curves as `options`.

    `titles` are those of the table before stacking. A decision that no flag can express, such as
    a different step for each curve, is left to inference, which is deterministic.
    """
    roles = dict(schema.roles)
    if schema.sweeps:
        roles["voltage"] = roles.pop("switches")
    if not schema.uses_times:
        roles.pop("time", None)
    # The stacked columns and their labels have no name that a flag could give.
    source_indices = schema.wide.shared_indices if schema.wide else range(len(titles))
    names = {
        index: _get_column_name(titles, source_index)
        for index, source_index in enumerate(source_indices)
    }
    flags = ["--ramp"] * (schema.kind != "pulses") + ["--wide"] * options.wide
    for role, index in roles.items():
        if role in _FLAG_BY_ROLE and index in names:
            flags += [f"--{_FLAG_BY_ROLE[role]}", names[index]]
    if schema.sweeps:
        flags += ["--threshold", repr(schema.sweeps.threshold)]
    if schema.kind == "histogram" and "upper edge" not in roles and schema.bin_anchor:
        flags += ["--bins", schema.bin_anchor]

    keys = [key for key in schema.group_keys if isinstance(key, str) or key in names]
    by_values = ["scan" if isinstance(key, str) else names[key] for key in keys]
    # After other values, "none" stops inference. Alone, it would also pool the polarities.
    if (by_values or "none" in options.by) and not find_columns_by_title(titles, "none"):
        by_values.append("none")
    for value in by_values:
        flags += ["--by", value]
    for name in _COPIED_OPTIONS:
        if (value := getattr(options, name)) is not None:
            flags += [f"--{name}", str(value)]
    return flags


def _get_column_name(titles: Sequence[str], index: int) -> str:
    """Return the column's title if a shell passes it safely in double quotes, else its number."""
    title = titles[index]
    is_safe = title[:1].isalpha() and title.isprintable() and not set(title) & set('"$`\\!%')
    is_unique = is_safe and find_columns_by_title(titles, title) == [index]
    return title if is_unique else str(index + 1)
