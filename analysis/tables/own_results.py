"""Rejects the files of jjswitch that hold results, and would be misread as measured counts."""

import re
from collections.abc import Iterable

from jjswitch.records.errors import InputError

_RESULT_NAMES = {"midpoint_error", "width_error", "correlation", "information"}
_JSON_START = re.compile(rb'\s*\{\s*"(result|outcome|point|estimate|runs|points)":')
_ADVICE = (
    "which has the fitted values already. To fit again, give the run's number, or what "
    "`jjswitch export RUN --format csv` writes (for ramps, `--format shots`)."
)


def raise_if_result_names(titles: Iterable[str], description: str) -> None:
    """Raise InputError if `titles` are those of results. `description` names the kind of file."""
    if _RESULT_NAMES.issubset(title.partition(" ")[0] for title in titles):
        raise InputError(f"it is jjswitch's {description}, {_ADVICE}")


def raise_if_result_text(prefix: bytes) -> None:
    """Raise InputError if `prefix`, the first bytes of a file, begins results as JSON or CSV."""
    if _JSON_START.match(prefix):
        raise InputError(f"it is jjswitch's JSON export, {_ADVICE}")
    first_line = prefix.partition(b"\n")[0].decode("ascii", "replace")
    raise_if_result_names(re.findall(r"\w+", first_line), "table of points")
