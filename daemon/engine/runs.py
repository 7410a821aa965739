"""Begins, resumes and ends runs in the store."""

import json
import logging
import secrets
from collections.abc import Mapping
from functools import partial
from importlib import metadata
from math import prod
from typing import Any

from jjswitch.daemon.config import Config, build_resume_config, find_changed_keys
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.records.errors import InputError
from jjswitch.records.models import (
    METER_PARAMETER,
    OUTPUT_ON,
    Caution,
    Outcome,
    Provenance,
    Result,
    SweepAxis,
    build_unstored_abort_warning,
)
from jjswitch.records.redaction import redact_config, redact_text
from jjswitch.records.store import EventKind, Store, StoreError

from .run_record import RunRecord

log = logging.getLogger("jjswitch")

# Read at import, because an upgrade on disk does not change the code that this process runs.
SOFTWARE_VERSION = metadata.version("jjswitch")


def build_axes(config: Config) -> list[SweepAxis]:
    """Return the sweep axes, the outer one first. Both polarities add an innermost axis."""
    axes = [
        SweepAxis(
            parameter=axis.parameter, unit=axis.value_unit, count=len(axis.series), name=axis.label
        )
        for axis in config.axes.values()
    ]
    if config.pulse.polarity == "both" and all(axis.name != POLARITY for axis in axes):
        axes.append(SweepAxis(parameter="pulse.polarity", unit="", count=2, name=POLARITY))
    return axes


def build_sweep_axis(config: Config) -> SweepAxis | None:
    """Return the axis of the points' `value`, with the total number of points as its count."""
    if not (axes := build_axes(config)):
        return None
    count = prod(axis.count for axis in axes)
    return axes[len(config.axes) - 1].model_copy(update={"count": count})


def begin_run(
    store: Store,
    config: Config,
    hardware: Hardware,
    identities: Mapping[str, str],
    *,
    job: int | None = None,
    sweep: SweepAxis | None = None,
) -> RunRecord:
    """Store a new run without points. A meter passes `sweep`, as its config has none."""
    seed = secrets.randbits(48) if config.simulator.seed is None else config.simulator.seed
    provenance = Provenance(
        config=config.to_tables(),
        identities=dict(identities),
        software_version=SOFTWARE_VERSION,
        seed=seed if config.is_simulated else None,
    )
    is_simulated = config.is_simulated or bool(hardware.bench.simulated)
    sweep, axes = sweep or build_sweep_axis(config), build_axes(config)
    run = store.begin_run(provenance, simulated=is_simulated, sweep=sweep, axes=axes, job=job)
    if hardware.simulation:
        hardware.simulation.begin_run(seed)
    record = RunRecord(run, config, hardware.bench, store)
    record.identities, record.is_simulated = dict(identities), is_simulated
    return record


def find_run_to_resume(store: Store, requested_run: int | None) -> int | None:
    """Return the run to resume: `requested_run`, or else the latest run if it was interrupted.

    A run that failed because of the bench is resumed only on request.
    """
    if not (run := requested_run or store.read_last_run_number()):
        return None
    outcome, sweep = store.read_outcome(run), store.read_sweep_axis(run)
    is_meter_run = bool(sweep and sweep.parameter == METER_PARAMETER)
    if requested_run is None:
        return run if outcome == "interrupted" and not is_meter_run else None
    if is_meter_run:
        raise InputError(f"run {run} cannot be resumed: a meter's points are set by its own code")
    if outcome == "interrupted":
        return run
    if outcome == "failed" and any(
        point.outcome == "interrupted" for point in store.read_points(run)
    ):
        return run
    raise InputError(f"run {run} cannot be resumed: it has ended as {outcome}")


def load_run(store: Store, config: Config, hardware: Hardware, run: int) -> RunRecord:
    """Load a stored run for resuming, without writing. Raises InputError if that fails."""
    try:
        provenance, result = store.read_provenance(run), store.read_result(run, with_points=False)
        config = build_resume_config(config, provenance.config)
        hardware.validate_pulses(config)
        record = RunRecord(run, config, hardware.bench, store)
        record.add_points(config)
        record.elapsed = result.instrument_time
        record.restore(
            store.read_point_rows(run), store.read_burst_rows(run), partial(store.read_shots, run)
        )
        _validate_curve_below_limit(record, provenance.config["generator"]["max_height"])
    except InputError as error:
        raise InputError(f"run {run} cannot be resumed: {error}") from None
    except Exception as error:  # A corrupt run must not prevent the daemon from starting.
        log.exception("Run %d cannot be read", run)
        raise InputError(f"run {run} cannot be resumed: {error!r}") from None
    events = store.read_events(run)
    record.restore_events(events)
    changes = [event for event in events if event.kind == EventKind.CHANGED]
    earlier_keys = [key for event in changes for key in event.details["keys"]]
    record.changed_keys = list(
        dict.fromkeys(earlier_keys + find_changed_keys(config, provenance.config))
    )
    record.identities, record.is_simulated = provenance.identities, result.simulated
    return record


def reopen_run(store: Store, record: RunRecord, hardware: Hardware) -> None:
    """Mark a loaded run as open. The bench must have been connected."""
    run, config = record.run, record.config
    provenance, previous_result = (
        store.read_provenance(run),
        store.read_result(run, with_points=False),
    )
    _validate_same_bench_kind(record, is_simulated=bool(hardware.bench.simulated))
    changed_tables = {
        name: table
        for name, table in redact_config(config.to_tables()).items()
        if table != provenance.config.get(name, table) and name != "daemon"
    }
    message = (
        f"by jjswitch {SOFTWARE_VERSION}; it had ended as {previous_result.outcome} "
        f"({previous_result.reason}); changed tables: {json.dumps(changed_tables)}"
    )
    details = {"software_version": SOFTWARE_VERSION, "changed_tables": changed_tables}
    with store.open_transaction():
        store.reopen_run(run, message, details, config.to_tables())
        if keys := record.changed_keys:
            log.warning("Run %d is resumed with another %s", run, ", ".join(keys))
            store.add_event(run, EventKind.CHANGED, json.dumps(keys), {"keys": keys})
    if hardware.simulation:  # With the original seed the simulator would repeat its counts.
        hardware.simulation.begin_run(provenance.seed or 0, record.burst_count)


def clear_output_warnings(
    store: Store, config: Config, hardware: Hardware, identities: Mapping[str, str]
) -> None:
    """Record that the output is off, in each crashed run that used this generator.

    Call it after the generator has confirmed that its output is off.
    """
    is_simulated = config.is_simulated or bool(hardware.bench.simulated)
    tables = config.to_tables()
    generator_address = _get_generator_address(redact_config(tables))
    for run in store.list_runs_with_unconfirmed_output():
        provenance = store.read_provenance(run)
        stored_identity = provenance.identities.get("generator")
        if stored_identity:  # It includes the serial number, and survives a change of address.
            is_same_generator = stored_identity == redact_text(
                identities.get("generator", ""), tables
            )
        else:
            is_same_generator = _get_generator_address(provenance.config) == generator_address
        if store.is_simulated(run) or (is_same_generator and not is_simulated):
            store.confirm_output_off(run)


def _get_generator_address(tables: Mapping[str, Any]) -> tuple[str | None, str | None]:
    """Return the config's `generator.resource`, and `generator.python` or `bench.python`."""
    generator = tables["generator"]
    class_reference = generator.get("python") or (tables.get("bench") or {}).get("python")
    return generator.get("resource"), class_reference


def end_run(store: Store, record: RunRecord, outcome: Outcome, reason: str, alarm: str) -> Result:
    """Store the end of a run, and return its result. `alarm` is set if the output may be on."""
    warnings = [Caution(code=OUTPUT_ON, message=alarm)] * bool(alarm) + record.warnings
    try:
        # The point is stored as interrupted even if the run failed, so that it can be resumed.
        record.abandon_point("aborted" if outcome == "aborted" else "interrupted", reason)
        store.end_run(record.run, outcome, reason, warnings, record.elapsed)
    except StoreError as error:
        result = store.read_result(record.run)
        unstored_warnings = [warning for warning in warnings if warning not in result.warnings]
        if outcome == "aborted":
            unstored_warnings.append(build_unstored_abort_warning(record.run, error))
        changes = {"outcome": "interrupted", "reason": str(error)}
        return result.model_copy(update=changes | {"warnings": unstored_warnings + result.warnings})
    store.checkpoint_log()
    return store.read_result(record.run)


def determine_outcome(record: RunRecord, *, is_sweep: bool) -> tuple[Outcome, str]:
    """Return the outcome and its reason, for a run whose points have all ended."""
    points = [row.point for row in record.rows]
    if not points:
        return "completed", "no point was measured"
    if not is_sweep:
        return points[0].outcome, points[0].reason
    if estimate_count := sum(point.estimate is not None for point in points):
        return "completed", f"{estimate_count} of {len(points)} points have an estimate"
    return "failed", f"no point has a curve. At the last, {points[-1].reason}"


def _validate_curve_below_limit(record: RunRecord, stored_max_height: float) -> None:
    max_height, attempt = record.config.generator.max_height, record.attempt
    if max_height >= stored_max_height or attempt is None:
        return
    planner = attempt.planner
    estimate = planner.estimate or (record.rows[-1].point.estimate if record.rows else None)
    if (planner.ending and not planner.ending.completed) or (
        estimate and estimate.fitted_midpoint >= max_height
    ):
        raise InputError(
            f"its curve cannot be measured below generator.max_height ({max_height:g} V), which "
            f"was {stored_max_height:g} V. Its data are unchanged"
        )


def _validate_same_bench_kind(record: RunRecord, *, is_simulated: bool) -> None:
    if is_simulated != record.is_simulated:
        stored_kind, kind = ("real", "simulated") if is_simulated else ("simulated", "real")
        raise InputError(
            f"run {record.run} cannot be resumed: its bench was {stored_kind}, "
            f"and this one is {kind}"
        )
