"""Rebuilds the bursts of a run from its CSV export, so that `fit` can replay the run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jjswitch.analysis.curves.curve_set import RunFlags
from jjswitch.analysis.curves.run_replay import ReplayPoint, RunReplay
from jjswitch.analysis.exports.replay_column import (
    REPLAY_COLUMN,
    TIME_COLUMNS,
    ReplayCell,
)
from jjswitch.analysis.tables.formats import Column, RawTable
from jjswitch.analysis.tables.rows import Indices
from jjswitch.design import Burst
from jjswitch.design.model.links import Floats
from jjswitch.design.planning.sweep.replay import load_plan
from jjswitch.records.errors import InputError

from .labels import Group

_EDITED_NOTE = (
    "The rows are not those of one whole export, so each curve is fitted from its own rows. "
    "What the run's points found together is not used."
)
_NUMBER_COLUMNS = ("height", "pulses", "switches", "used", "time")


class ExportedRun(NamedTuple):
    """What an export says about its run, besides the counts."""

    flags: dict[int, RunFlags]
    """By point number."""
    replay: RunReplay | None = None
    """None unless the file holds the unedited rows of one whole run."""


def read_exported_run(table: RawTable, groups: dict[int, Group], notes: list[str]) -> ExportedRun:
    """`table` has all rows, whether used or not, and `groups` holds those of each point."""
    columns = dict(zip(table.titles, table.columns, strict=True))
    if not {REPLAY_COLUMN, "warnings", "simulated"} <= set(columns):
        return ExportedRun({})
    first_rows = np.isin(np.arange(len(table)), [indices[0] for _, indices in groups.values()])
    texts = {
        name: dict(
            zip(
                np.flatnonzero(first_rows).tolist(),
                _read_texts(columns[name], first_rows),
                strict=True,
            )
        )
        for name in (REPLAY_COLUMN, "warnings")
    }
    is_simulated = columns["simulated"].to_numbers_or_nan() == 1
    flags = {
        point: RunFlags(
            bool(is_simulated[indices[0]]), tuple(texts["warnings"][indices[0]].split())
        )
        for point, (_, indices) in groups.items()
    }
    if not any(texts[REPLAY_COLUMN].values()):
        return ExportedRun(flags)
    try:
        cells = {
            point: ReplayCell.decode(texts[REPLAY_COLUMN][indices[0]])
            for point, (_, indices) in groups.items()
        }
        points = _build_replay_points(columns, groups, cells)
    except (ValueError, KeyError, TypeError, InputError):
        notes.append(_EDITED_NOTE)
        return ExportedRun(flags)
    return ExportedRun(flags, RunReplay(lambda: points))


def _read_texts(column: Column, mask: Any) -> list[str]:
    """Return the cells that `mask` selects, with an empty string for a missing value."""
    selected = column.select_rows(mask)
    cells = zip(selected.to_text().get_keys(), selected.find_missing(), strict=True)
    return ["" if is_missing else text for text, is_missing in cells]


def _build_replay_points(
    columns: dict[str, Column], groups: dict[int, Group], cells: dict[int, ReplayCell]
) -> list[ReplayPoint]:
    """Raises ValueError, KeyError, TypeError or InputError if the export was edited."""
    has_shots = _has_shot_rows(list(columns))
    names = [*_NUMBER_COLUMNS, *TIME_COLUMNS]
    names += [
        name
        for name in ("burst", "ramp_top", "made_rate", "lag_error")
        if has_shots and name in columns
    ]
    numbers = {name: columns[name].to_numbers() for name in names}
    kinds, lines = columns["kind"].to_text().get_keys(), columns["kind"].lines
    points: list[ReplayPoint] = []
    for point, (coordinates, indices) in sorted(groups.items()):
        burst_numbers = numbers["burst"][indices] if has_shots else indices
        row_groups = np.split(indices, np.flatnonzero(np.diff(burst_numbers)) + 1)
        bursts = [_build_burst(numbers, rows, kinds[rows[0]]) for rows in row_groups]
        cell, used_flags = cells[point], [bool(numbers["used"][rows[0]]) for rows in row_groups]
        if cell.point_count != len(groups) or not cell.matches_bursts(bursts, used_flags):
            raise ValueError(f"the rows of point {point} differ from the exported ones")
        load_plan(cell.settings.plan)
        keys = (int(lines[rows[0]]) for rows in row_groups)
        points.append((cell.settings, coordinates, dict(zip(keys, bursts, strict=True))))
    return points


def _has_shot_rows(titles: Sequence[str]) -> bool:
    return "burst" in titles[: titles.index("time")]


def _build_burst(numbers: dict[str, Floats], rows: Indices, kind: Any) -> Burst:
    """Return the burst of `rows`: one row with its counts, or a row for each shot."""
    first_row, has_switched = rows[0], numbers["switches"][rows] > 0
    details: dict[str, Any] = {
        name: float(numbers[name][first_row]) for name in ("time", *TIME_COLUMNS)
    }
    height, pulse_count = float(numbers["height"][first_row]), int(numbers["pulses"][rows].sum())
    if "made_rate" in numbers and (rate := float(numbers["made_rate"][first_row])):
        details |= {"rate": rate, "shots": np.where(has_switched, numbers["height"][rows], np.nan)}
        if "lag_error" in numbers:
            details["lag_error"] = float(numbers["lag_error"][first_row])
        height = float(numbers["ramp_top"][first_row])
    elif "burst" in numbers and pulse_count == len(rows):
        details["shots"] = has_switched
    burst = Burst(height, pulse_count, int(numbers["switches"][rows].sum()), kind=kind, **details)
    burst.check()
    return burst
