"""Writes the final values of a meter's points into the QCoDeS database.

Later points can revise a point whose values QCoDeS has stored already. A parameter cannot know the
dataset that stores it, so the rows are found by their exact values.
"""

import json
import logging
import math
import sqlite3
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeAlias

from qcodes.dataset import connect, load_by_id
from qcodes.dataset.sqlite.database import get_DB_location

from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.records.models import Point

from .parameter import build_result_values

log = logging.getLogger("jjswitch")

Values: TypeAlias = tuple[float, ...]
_ValuesKey: TypeAlias = tuple[float | None, ...]
_PointNumbers: TypeAlias = tuple[int, ...]
METADATA_KEY = "jjswitch_revisions"
"""The key of the dataset's metadata that keeps the values which were replaced."""


class RevisionWriter:
    """Records what one QCoDeS parameter returns, to replace it by the final values."""

    def __init__(self, record: RunRecord) -> None:
        self._record, self._start_time = record, time.time()
        # By database path and result names: the points whose values each `get` returned.
        self._results: dict[tuple[str, tuple[str, ...]], dict[_ValuesKey, _PointNumbers]] = (
            defaultdict(dict)
        )

    def record_result(self, names: Sequence[str], points: Sequence[Point]) -> Values:
        """Return the current values of `points`, which QCoDeS will store under `names`."""
        numbers = tuple(point.point for point in points)
        values = self._get_values(numbers)
        self._results[get_DB_location(), tuple(names)][_build_key(values)] = numbers
        return values

    def write_final_values(self) -> None:
        """Replace the stored values that have changed. A failure is only logged."""
        for (path, names), results in self._results.items():
            final_values = {key: self._get_values(points) for key, points in results.items()}
            revisions = {
                key: values for key, values in final_values.items() if _build_key(values) != key
            }
            if not revisions:
                continue
            try:
                missing_count = len(revisions) - self._revise_database(path, names, revisions)
                problem = f"{missing_count} of them are not in it" * (missing_count > 0)
            except (sqlite3.Error, RuntimeError) as error:
                problem = str(error)
            if problem:
                log.warning(
                    "%d results were revised, but %s was not fully updated: %s. Take the final "
                    "values from meter.to_dataframe().",
                    *(len(revisions), path, problem),
                )

    def _get_values(self, numbers: _PointNumbers) -> Values:
        points = [self._record.rows[number].point for number in numbers]
        return build_result_values(points, bool(self._record.warnings))

    def _revise_database(
        self, path: str, names: Sequence[str], revisions: dict[_ValuesKey, Values]
    ) -> int:
        """Revise the datasets that were open during the meter's run, and count the rows."""
        if not Path(path).is_file():
            return 0
        query = (
            "SELECT run_id, result_table_name FROM runs WHERE coalesce(completed_timestamp, ?) >= ?"
        )
        # QCoDeS's own connection would round the values that it reads to 15 digits.
        with closing(sqlite3.connect(path)) as db, db:
            runs = db.execute(query, [self._start_time] * 2).fetchall()
            replaced_rows = {
                run_id: rows
                for run_id, table in runs
                if (rows := _revise_table(db, table, names, revisions))
            }
        with closing(connect(path)) as connection:
            for run_id, rows in replaced_rows.items():
                dataset = load_by_id(run_id, connection)
                earlier_rows = json.loads(dataset.metadata.get(METADATA_KEY, "[]"))
                dataset.add_metadata(METADATA_KEY, json.dumps(earlier_rows + rows))
        return sum(map(len, replaced_rows.values()))


def _revise_table(
    db: sqlite3.Connection, table: str, names: Sequence[str], revisions: dict[_ValuesKey, Values]
) -> list[dict[str, Any]]:
    """Update one dataset's table. Return the index and the previous values of each revised row."""
    query = "SELECT name FROM pragma_table_info(?)"
    if not set(names) <= {name for (name,) in db.execute(query, [table])}:
        return []
    # QCoDeS stores each result in a table row of its own, in the order of the measurements.
    table, columns = _quote_identifier(table), list(map(_quote_identifier, names))
    cells_by_column = [
        db.execute(
            f"SELECT id, {column} FROM {table} WHERE {column} NOTNULL ORDER BY id"
        ).fetchall()
        for column in columns
    ]
    replaced_rows = []
    for index, cells in enumerate(zip(*cells_by_column, strict=False)):
        key = _build_key([value for _, value in cells])
        if key not in revisions:
            continue
        for column, (row_id, _), value in zip(columns, cells, revisions[key], strict=True):
            stored_value = "nan" if math.isnan(value) else value  # as QCoDeS stores it
            db.execute(f"UPDATE {table} SET {column} = ? WHERE id = ?", (stored_value, row_id))
        replaced_rows.append({"index": index, **dict(zip(names, key, strict=True))})
    return replaced_rows


def _build_key(values: Sequence[Any]) -> _ValuesKey:
    """Return `values` with None for each NaN and each cell that is no number."""
    return tuple(
        float(value) if isinstance(value, int | float) and not math.isnan(value) else None
        for value in values
    )


def _quote_identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
