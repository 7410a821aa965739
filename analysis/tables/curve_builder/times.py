"""Reads the optional time column, which gives the order of the rows."""

from collections.abc import Mapping

from jjswitch.analysis.tables.formats import RawTable
from jjswitch.design.model.links import Floats
from jjswitch.records.errors import InputError


def read_usable_times(
    table: RawTable, roles: Mapping[str, int], notes: list[str], *, is_flagged: bool, is_ramp: bool
) -> Floats | None:
    """Return the times, or None with a note if they give no order and --time did not name them."""
    if "time" not in roles:
        return None
    try:
        times = table.bind_time(roles).to_numbers()
    except InputError as error:
        if is_flagged:
            raise
        cause = str(error).partition(". ")[0]
        notes.append(f"Ignored the times and took the rows in file order ({cause}).")
        return None
    if len(times) > 1 and times.min() == times.max() and not is_flagged:
        notes.append("Ignored the times, which are all equal, and took the rows in file order.")
        return None
    if (is_unordered := (times[1:] < times[:-1]).any()) and is_ramp and not is_flagged:
        notes.append("Ignored the times, which may be those within each ramp, as they do not rise.")
        return None
    if is_unordered:
        notes.append("The rows are not in time order; the time column gives their order.")
    return times
