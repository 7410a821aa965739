"""Decides which column holds what, from the user's flags, the titles and the values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jjswitch.analysis.options import Options
from jjswitch.analysis.tables.formats import Column, RawTable
from jjswitch.analysis.tables.messages import COLUMN_FLAGS_ADVICE, describe_columns, quote_text
from jjswitch.analysis.tables.patterns import are_bins, is_grid, is_running_number
from jjswitch.analysis.tables.titles import (
    PERCENT,
    find_columns_by_last_word,
    find_columns_by_role,
    parse_title,
    rank_title,
    resolve_column_flags,
)
from jjswitch.records.errors import InputError

_HEADERLESS = {2: ("height", "switches"), 3: ("height", "pulses", "switches")}
_SAMPLE_SIZE = 2000  # rows
_RAMP_FLAGS_ADVICE = (
    "Name a histogram's counts with --switches, and the junction's voltage in raw sweeps with "
    "--voltage. If each column is a curve, give --wide"
)


@dataclass(frozen=True)
class RoleAssignment:
    """A table, and the column index of each role that is known so far."""

    table: RawTable
    options: Options
    fixed_roles: Mapping[str, int]
    """The roles that flags gave, or that stacking or reducing sweeps produced."""
    roles: dict[str, int]

    def __getitem__(self, role: str) -> Column:
        return self.table.get_column(self.roles[role], role)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    @property
    def free_titles(self) -> list[str]:
        """The titles, with "" in place of those that have a role."""
        return _get_free_titles(self.table.titles, self.roles)

    @property
    def is_by_position(self) -> bool:
        return _is_by_position(self.table.titles, self.fixed_roles)


def infer_roles(
    table: RawTable, fixed_roles: Mapping[str, int], options: Options
) -> RoleAssignment:
    """Return `fixed_roles`, completed from the titles, the positions and the values."""
    assignment = RoleAssignment(
        table, options, fixed_roles, _add_height(table.titles, fixed_roles, options)
    )
    if options.ramp:
        _add_ramp_roles(assignment)
    else:
        _add_switches(assignment)
        _add_pulses(assignment)
    candidates = find_columns_by_role(assignment.free_titles, "time")
    if "time" not in assignment and len(candidates) == 1:
        assignment.roles["time"] = candidates[0]
    return assignment


def has_height_column(titles: Sequence[str], options: Options) -> bool:
    try:
        _add_height(titles, resolve_column_flags(titles, options), options)
    except InputError:
        return False
    return True


def describe_roles(assignment: RoleAssignment, coordinate_titles: Collection[str]) -> list[str]:
    """Return a note on which column has which role, unless the titles make that evident."""
    titles, roles, options = assignment.table.titles, assignment.roles, assignment.options
    unused = [
        quote_text(free_title)
        for free_title in assignment.free_titles
        if free_title and free_title not in coordinate_titles
    ]
    is_evident = all(
        role_name in assignment.fixed_roles or rank_title(titles[i], role_name) is not None
        for role_name, i in roles.items()
    )
    if options.ramp and titles[1:] and "height" not in assignment.fixed_roles:
        is_evident = rank_title(titles[roles["height"]], "switching height") is not None
    if is_evident and not unused and not assignment.is_by_position:
        return []
    assignments = ", ".join(
        f"{quote_text(titles[i]) if titles[i] else f'column {i + 1}'} as {role}"
        for role, i in roles.items()
    )
    if not any(titles):
        subject = "The file has" if assignment.table.row_noun == "line" else "There is"
        return [f"{subject} no header. Took {assignments}."]
    unused_text = (
        f" Not used: {', '.join(unused[:10])}{', ...' * (len(unused) > 10)}." if unused else ""
    )
    return [f"Took {assignments}.{unused_text}"]


def _get_free_titles(titles: Sequence[str], roles: Mapping[str, int]) -> list[str]:
    return ["" if index in roles.values() else title for index, title in enumerate(titles)]


def _is_by_position(titles: Sequence[str], fixed_roles: Mapping[str, int]) -> bool:
    return not any(titles) and set(fixed_roles) <= {"time"}


def _add_height(
    titles: Sequence[str], fixed_roles: Mapping[str, int], options: Options
) -> dict[str, int]:
    """Return `fixed_roles` with the height, and without a header also with the counts."""
    roles = dict(fixed_roles)
    if _is_by_position(titles, roles):
        return _assign_by_position(len(titles), options) | roles
    if "height" in roles:
        return roles
    free_titles = _get_free_titles(titles, roles)
    role = "ramp height" if options.ramp else "height"
    candidates = find_columns_by_role(free_titles, role) or find_columns_by_last_word(
        free_titles, role
    )
    if (
        not candidates
        and len(titles) == len(roles) + 1 <= 2
        and (options.ramp or "time" not in roles)
    ):
        free_indices = [i for i in range(len(titles)) if i not in roles.values()]
        candidates = [i for i in free_indices if not re.fullmatch(".?K", parse_title(titles[i])[1])]
    if (
        not candidates
        and not options.ramp
        and find_columns_by_role(free_titles, "switching height")
    ):
        raise InputError(f"it seems to hold ramps. If so, add --ramp. {describe_columns(titles)}")
    flag = f"--height. {_RAMP_FLAGS_ADVICE}" if options.ramp else "--height"
    return roles | {"height": _require_one(candidates, "heights", flag, titles)}


def _assign_by_position(column_count: int, options: Options) -> dict[str, int]:
    if options.ramp and column_count > 1:
        raise InputError(
            f"the table has {column_count} columns and no header. Name the heights with --height. "
            f"{_RAMP_FLAGS_ADVICE}. If a comma marks decimals, give --decimal ','."
        )
    if options.ramp:
        return {"height": 0}
    if column_count == 1:
        raise InputError("it is one list of numbers. If ramps switched at these, add --ramp.")
    if column_count not in _HEADERLESS:
        raise InputError(
            f"the table has {column_count} columns and no header. {COLUMN_FLAGS_ADVICE}"
        )
    return {role: index for index, role in enumerate(_HEADERLESS[column_count])}


def _add_switches(assignment: RoleAssignment) -> None:
    titles, roles, free_titles = assignment.table.titles, assignment.roles, assignment.free_titles
    if "switches" in roles:
        title = titles[roles["switches"]]
        if rank_title(title, "probability") == 0 or PERCENT.search(title):
            roles["probability"] = roles.pop("switches")
        return
    if "probability" in roles:
        return
    outcomes = [
        i
        for i in find_columns_by_role(free_titles, "outcome")
        if assignment.table.columns[i].is_binary()
    ]
    if (
        len(outcomes) == 1
        and not assignment.options.repeats
        and not find_columns_by_role(free_titles, "pulses")
    ):
        other_columns = find_columns_by_role(free_titles, "frequency") or [
            i for i, title in enumerate(free_titles) if title
        ]
        outcome = assignment.table.columns[outcomes[0]]
        counts = [
            i
            for i in other_columns
            if _is_frequency(assignment, outcome, assignment.table.columns[i])
        ]
        if len(counts) == 1:
            roles |= {"switches": outcomes[0], "frequency": counts[0]}
            return
    for search in (find_columns_by_role, find_columns_by_last_word):
        for role in ("switches", "probability"):
            if candidates := search(free_titles, role):
                roles[role] = _require_one(candidates, role, f"--{role}", titles)
                return
    if find_columns_by_role(free_titles, "switching height") or find_columns_by_role(
        free_titles, "density"
    ):
        raise InputError(f"it seems to hold ramps. If so, add --ramp. {describe_columns(titles)}")
    raise InputError(
        f"cannot tell which column holds the switches. {describe_columns(titles)} Name a column of "
        "counts with --switches, or one of probabilities or per cent with --probability. If each "
        "row is the height at which a ramp switched, a histogram's bin or a raw reading, add "
        "--ramp."
    )


def _add_pulses(assignment: RoleAssignment) -> None:
    if "frequency" in assignment:
        return
    titles, roles, free_titles = assignment.table.titles, assignment.roles, assignment.free_titles
    are_single_shots = "switches" in roles and assignment["switches"].is_binary()
    if "pulses" not in roles:
        candidates = find_columns_by_role(free_titles, "pulses")
        if assignment.options.repeats:
            candidates = [
                i
                for i in candidates
                if not is_running_number(assignment.table.columns[i].to_numbers_or_nan())
            ]
        elif not candidates and "switches" in roles:
            candidates = find_columns_by_role(free_titles, "non-switches")
        elif not candidates:
            candidates = find_columns_by_role(free_titles, "averages")
        if not (candidates or are_single_shots or assignment.options.repeats):
            candidates = find_columns_by_last_word(free_titles, "pulses")
        if not candidates:
            return
        roles["pulses"] = _require_one(candidates, "pulses", "--pulses", titles)
    if "switches" in roles and rank_title(titles[roles["pulses"]], "non-switches") is not None:
        roles["non-switches"] = roles.pop("pulses")
    elif are_single_shots and _is_frequency(
        assignment, assignment["switches"], assignment["pulses"]
    ):
        roles["frequency"] = roles.pop("pulses")


def _is_frequency(assignment: RoleAssignment, outcome: Column, count: Column) -> bool:
    """Whether the count says how many shots had the row's outcome of 0 or 1."""
    counts = count.take_first(_SAMPLE_SIZE).to_numbers_or_nan()
    counts = counts[np.isfinite(counts)]
    steps = np.diff(counts)
    if counts.max(initial=0) <= 1 or (counts < 0).any() or (counts % 1).any():
        return False
    if np.isin(steps, (0, 1)).all() and steps.any():
        return False  # a running number
    if rank_title(count.title, "frequency") == 0:
        return True
    # Otherwise the rows must pair up: at most one for each height and outcome.
    heights = assignment["height"].take_first(_SAMPLE_SIZE).get_keys()
    pairs = list(zip(heights, outcome.take_first(_SAMPLE_SIZE).get_keys(), strict=True))
    pair_count = sum(
        previous_pair[0] == next_pair[0] and previous_pair[1] != next_pair[1]
        for previous_pair, next_pair in pairwise(pairs)
    )
    if len(set(pairs)) == len(pairs):
        pair_count = len(pairs) - len(set(heights))
    elif any(
        previous_pair == next_pair for previous_pair, next_pair in pairwise(pairs)
    ) or 4 * pair_count < len(pairs):
        return False
    return bool(pair_count >= 2 and counts.mean() > 2 and not (steps >= 0).all())


def _add_ramp_roles(assignment: RoleAssignment) -> None:
    titles, roles, free_titles = assignment.table.titles, assignment.roles, assignment.free_titles
    upper_edges = find_columns_by_role(free_titles, "upper edge")
    if upper_edges and rank_title(titles[roles["height"]], "lower edge") is not None:
        roles["upper edge"] = upper_edges[0]
    if "switches" in roles:
        return
    if any(rank_title(title, "pulses") == 0 for title in free_titles) and find_columns_by_role(
        free_titles, "switches"
    ):
        raise InputError(
            "it has columns of pulses and switches, so leave out --ramp. If it is a histogram "
            f"all the same, name its counts with --switches. {describe_columns(titles)}"
        )
    candidates = find_columns_by_role(free_titles, "ramp switches") or find_columns_by_role(
        free_titles, "outcome"
    )
    candidates = [
        i
        for i in candidates
        if not is_running_number(assignment.table.columns[i].to_numbers_or_nan())
    ]
    heights = assignment["height"].take_first(_SAMPLE_SIZE).to_numbers_or_nan()
    if not are_bins(heights):  # then "counts" or "frequency" is something else
        candidates = [i for i in candidates if assignment.table.columns[i].is_binary()]
    if not candidates and is_grid(heights):
        candidates = find_columns_by_role(free_titles, "density") or find_columns_by_role(
            free_titles, "probability"
        )
    if candidates:
        roles["switches"] = _require_one(candidates, "counts", "--switches", titles)


def _require_one(
    candidates: Sequence[int], description: str, flag: str, titles: Sequence[str]
) -> int:
    if len(candidates) != 1:
        raise InputError(
            f"cannot tell which column holds the {description}. {describe_columns(titles)} "
            f"Give its name or number with {flag}."
        )
    return candidates[0]
