"""The ordered steps that convert each older format to the current one.

All knowledge of older formats is here. A step may read any table, and create tables, but may change
only MIGRATED_TABLES: a reader applies the steps to a copy of those alone.
"""

import json
import re
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jjswitch.records.models import get_default_axis_name
from jjswitch.records.redaction import redact_config, redact_messages, redact_text

from .rows import FORMAT_VERSION, EventKind

MIGRATED_TABLES = ("runs", "provenance", "points", "events", "jobs")

# The message of a RESUMED event in formats 1 to 3.
_RESUMED_MESSAGE = re.compile(
    r"it had ended as (?P<outcome>\w+) \((?P<reason>.*?)\); changed tables", re.DOTALL
)


def apply_steps(db: sqlite3.Connection, version: int) -> None:
    """Convert a store of format `version`, inside the caller's transaction."""
    for target_version, apply_step in _STEPS:
        if version < target_version:
            apply_step(db)
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def rewrite_json(
    db: sqlite3.Connection, table: str, column: str, convert: Callable[[Any, int], Any]
) -> None:
    """Replace each JSON value in a column by `convert(value, run)`.

    NULL and corrupt values stay as they are, so that one bad row does not block the other runs.
    """
    for row_id, run in db.execute(f"SELECT rowid, run FROM {table}").fetchall():
        (text,) = db.execute(f"SELECT {column} FROM {table} WHERE rowid = ?", [row_id]).fetchone()
        try:
            converted = convert(json.loads(text), run)
        except (ValueError, TypeError, LookupError, AttributeError):
            continue
        if converted != json.loads(text):
            statement = f"UPDATE {table} SET {column} = ? WHERE rowid = ?"
            db.execute(statement, (json.dumps(converted), row_id))


def _add_format_2_columns(db: sqlite3.Connection) -> None:
    db.execute("ALTER TABLE runs ADD COLUMN axes TEXT")
    db.execute("ALTER TABLE points ADD COLUMN restarts TEXT NOT NULL DEFAULT '[]'")
    db.execute("ALTER TABLE points ADD COLUMN job TEXT NOT NULL DEFAULT '{}'")


def _derive_restarts(db: sqlite3.Connection) -> None:
    """Format 1 recorded a jump only as the warning `moved` and in the range of fitted bursts."""
    query = (
        "SELECT run, point, result, first_burst, fitted_from, fitted_to, (SELECT max(number) + 1 "
        "FROM bursts WHERE bursts.run = points.run AND bursts.point = points.point) "
        "FROM points WHERE result LIKE '%\"moved\"%' AND json_valid(result)"
    )
    for run, point, result_json, first_burst, fitted_from, fitted_to, end_burst in db.execute(
        query
    ).fetchall():
        result = json.loads(result_json)
        for warning in result["warnings"]:
            if warning["code"] != "moved":
                continue
            message = warning["message"]
            if result["estimate"] and fitted_to in (None, end_burst):
                # The fit includes the last burst, so it is of the curve after the jump.
                restarts = [[fitted_from - first_burst, 0, message]]
            else:
                # The fit is of the curve before the jump, and the search restarts at `end`.
                restarts = [
                    [end_burst - first_burst, (fitted_to or first_burst) - first_burst, message]
                ]
                if fitted_from > first_burst:  # The bursts before the fit precede an earlier jump.
                    restarts.insert(0, [fitted_from - first_burst, 0, message])
            db.execute(
                "UPDATE points SET restarts = ? WHERE run = ? AND point = ?",
                (json.dumps(restarts), run, point),
            )


def _add_shots_table(db: sqlite3.Connection) -> None:
    db.execute(
        "CREATE TABLE shots (run INTEGER NOT NULL, number INTEGER NOT NULL, rate REAL NOT NULL, "
        "delay REAL NOT NULL, outcomes BLOB NOT NULL, PRIMARY KEY (run, number), "
        "FOREIGN KEY (run, number) REFERENCES bursts)"
    )


def _add_format_4_columns(db: sqlite3.Connection) -> None:
    db.execute(
        "ALTER TABLE runs ADD COLUMN height_unit TEXT NOT NULL DEFAULT 'V' "
        "CHECK (height_unit IN ('V', 'A'))"
    )
    db.execute("ALTER TABLE runs ADD COLUMN output_unconfirmed INTEGER NOT NULL DEFAULT 0")


def _add_burst_periods_table(db: sqlite3.Connection) -> None:
    db.execute(
        "CREATE TABLE burst_periods (run INTEGER NOT NULL, number INTEGER NOT NULL, "
        "period REAL NOT NULL, PRIMARY KEY (run, number), "
        "FOREIGN KEY (run, number) REFERENCES bursts) WITHOUT ROWID"
    )


def _add_readout_lags_table(db: sqlite3.Connection) -> None:
    db.execute(
        "CREATE TABLE readout_lags (run INTEGER NOT NULL, number INTEGER NOT NULL, "
        "lag REAL NOT NULL, lag_error REAL NOT NULL, PRIMARY KEY (run, number), "
        "FOREIGN KEY (run, number) REFERENCES shots) WITHOUT ROWID"
    )


def _add_event_details(db: sqlite3.Connection) -> None:
    """Rebuild `events` with a nullable `run`, and extract each message's fields into `details`."""
    query = "SELECT run, wall_time, kind, message FROM events ORDER BY rowid"
    events = db.execute(query).fetchall()
    db.execute("DROP TABLE main.events")
    db.execute(
        "CREATE TABLE events (run INTEGER REFERENCES runs, wall_time REAL NOT NULL, "
        "kind TEXT NOT NULL, message TEXT NOT NULL, details TEXT NOT NULL DEFAULT '{}')"
    )
    db.execute("CREATE INDEX events_by_run ON events (run, kind)")
    for run, wall_time, kind, message in events:
        details = json.dumps(_parse_event_details(kind, message))
        db.execute(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?)", (run, wall_time, kind, message, details)
        )


def _parse_event_details(kind: str, message: str) -> dict[str, Any]:
    if kind == EventKind.CHANGED:
        return {"keys": json.loads(message)}
    if kind == EventKind.RESUMED:
        match = _RESUMED_MESSAGE.search(message)
        return match.groupdict() if match else {"outcome": "interrupted", "reason": ""}
    return {}


def _name_axes(db: sqlite3.Connection) -> None:
    """Runs of format 1, also in later stores, have no `axes` and no name in `sweep`."""

    def add_name(sweep: dict[str, Any], run: int) -> dict[str, Any]:
        return {"name": get_default_axis_name(sweep["parameter"])} | sweep

    rewrite_json(db, "runs", "sweep", add_name)
    db.execute(
        "UPDATE runs SET axes = '[' || coalesce(sweep, '') || ']' WHERE coalesce(axes, '[]') = '[]'"
    )


def _add_point_coordinates(db: sqlite3.Connection) -> None:
    """Points of format 1, also in later stores, have a `value` but no `at`."""
    sweeps = dict(db.execute("SELECT run, sweep FROM runs"))

    def add_coordinate(point: dict[str, Any], run: int) -> dict[str, Any]:
        if point.get("at") or point["value"] is None:
            return point
        return point | {"at": {json.loads(sweeps[run])["name"]: point["value"]}}

    rewrite_json(db, "points", "result", add_coordinate)


def _mark_simulated_runs(db: sqlite3.Connection) -> None:
    """Format 1 stored a run on the TCP simulator as real. Its serial numbers identify it."""
    pattern = f"*,SIM{'[0-9]' * 7},*"
    db.execute(
        "UPDATE runs SET simulated = 1 "
        "WHERE run IN (SELECT run FROM provenance WHERE identities GLOB ?)",
        [pattern],
    )


def _report_model_free_values(db: sqlite3.Connection) -> None:
    """In formats 1 to 3, `model_free` took the place of the estimate after the warning `shape`."""

    def report_values(point: dict[str, Any], run: int) -> dict[str, Any]:
        estimate, model_free = point["estimate"], point.get("model_free")
        has_shape_warning = any(warning["code"] == "shape" for warning in point["warnings"])
        if not (estimate and model_free and has_shape_warning):
            return point
        link_fit = {f"fitted_{name}": estimate[name] for name in model_free}
        return point | {"estimate": estimate | link_fit | model_free | {"method": "model-free"}}

    rewrite_json(db, "points", "result", report_values)


def _add_point_plans(db: sqlite3.Connection) -> None:
    """Formats 1 to 3 hold a point's plan only as the run's config and the point's job."""
    db.execute("ALTER TABLE points ADD COLUMN plan TEXT NOT NULL DEFAULT '{}'")
    query = "SELECT points.rowid, config, job, result FROM points JOIN provenance USING (run)"
    for row_id, *json_texts in db.execute(query).fetchall():
        with suppress(ValueError, TypeError, LookupError, AttributeError):
            plan = _derive_plan(*map(json.loads, json_texts))
            db.execute("UPDATE points SET plan = ? WHERE rowid = ?", (json.dumps(plan), row_id))


def _derive_plan(config: dict[str, Any], job: dict[str, Any], point: dict[str, Any]) -> Any:
    """A job's quantities are unparsed text, so only its `design` table is used."""
    pulse = point.get("pulse") or config["pulse"]
    return {
        **config["search"],
        **config["design"],
        **job.get("design", {}),
        **{key: pulse[key] for key in ("period", "ramp_rate", "ramp_start") if key in pulse},
        "stage_cost": None,
        "max_height": config["generator"]["max_height"],
        "stop": config["stop"],
        "unit": "V",
    }


def _redact_credentials(db: sqlite3.Connection) -> None:
    """Formats 1 to 3 stored the config's credentials, and error messages that quoted them."""
    configs: dict[int, dict[str, Any]] = {}

    def redact_run_config(config: dict[str, Any], run: int) -> dict[str, Any]:
        if (redacted_config := redact_config(config)) != config:
            configs[run] = config
        return redacted_config

    def redact_record(record: Any, run: int) -> Any:
        return redact_messages(record, configs[run]) if run in configs else record

    def redact_identities(identities: dict[str, str], run: int) -> dict[str, str]:
        return {role: redact_text(text, configs.get(run, {})) for role, text in identities.items()}

    rewrite_json(db, "provenance", "config", redact_run_config)
    rewrite_json(db, "provenance", "identities", redact_identities)
    rewrite_json(db, "runs", "warnings", redact_record)
    if configs:
        rewrite_json(db, "points", "result", redact_record)
    for run, reason in db.execute("SELECT run, reason FROM runs").fetchall():
        if run in configs:
            reason = redact_text(reason, configs[run])
            db.execute("UPDATE runs SET reason = ? WHERE run = ?", (reason, run))
    query = "SELECT rowid, run, kind, message FROM events WHERE kind != 'changed'"
    for row_id, run, kind, message in db.execute(query).fetchall():
        if kind == EventKind.RESUMED:
            redacted_message = _redact_resumed_message(message, configs.get(run, {}))
        else:
            redacted_message = redact_text(message, configs.get(run, {}))
        if redacted_message != message:
            db.execute("UPDATE events SET message = ? WHERE rowid = ?", (redacted_message, row_id))


def _redact_resumed_message(message: str, config: dict[str, Any]) -> str:
    """The message ends with the JSON of the tables that the resume changed."""
    text, separator, tables_json = message.partition("; changed tables: ")
    try:
        tables_json = json.dumps(redact_config(json.loads(tables_json)))
    except (ValueError, AttributeError):
        tables_json = ""
    return redact_text(text, config) + separator + tables_json


# Each step, in order, with the first format that does not need it.
_STEPS: tuple[tuple[int, Callable[[sqlite3.Connection], None]], ...] = (
    (2, _add_format_2_columns),
    (2, _derive_restarts),
    (3, _add_shots_table),
    (4, _add_format_4_columns),
    (4, _add_burst_periods_table),
    (4, _add_readout_lags_table),
    (4, _redact_credentials),
    (4, _add_event_details),
    (4, _name_axes),
    (4, _add_point_coordinates),
    (4, _mark_simulated_runs),
    (4, _report_model_free_values),
    (4, _add_point_plans),
)
