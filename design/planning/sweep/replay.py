"""Fits a run's recorded bursts again, through the planners and monitors that fitted them first.

A point's result can rest on other points, as for a pooled miscount rate or a borrowed width. A
replay therefore takes all points of the run, in their order.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, NamedTuple

from jjswitch.design.fitting.heating_correction import apply_heating
from jjswitch.design.model.heating import HeatingResult
from jjswitch.design.planning.plan import Burst, Plan, Stop
from jjswitch.design.planning.protocol import Report, Restart

from .series import Series


class RecordedCurve(NamedTuple):
    """One point of a run, with the decisions that its planner made during the measurement."""

    plan: Plan
    coordinates: Mapping[str, float]
    """As for `Series.begin_point`."""
    bursts: Sequence[Burst]
    restarts: Sequence[Restart]
    has_ended: bool
    """False if the measurement was stopped before its planner ended it."""
    is_width_borrowed: bool
    heated_burst_count: int = 0
    """The number of `bursts` that precede those at the period of `plan`."""
    heating: HeatingResult | None = None


def replay_run(curves: Iterable[RecordedCurve]) -> list[Report]:
    """Return the final report of each of `curves`."""
    series, reports = Series(), []
    heating_results = []
    for curve in curves:
        plan, coordinates, heated_count = curve.plan, curve.coordinates, curve.heated_burst_count
        planner = series.begin_point(plan, coordinates, can_borrow_width=curve.is_width_borrowed)
        if heated_count:
            planner.record_unfitted(curve.bursts[:heated_count])
        if bursts := curve.bursts[heated_count:]:
            planner.restore(bursts, curve.restarts)
        planner.refit()
        reports.append(planner.report)
        heating_results.append(curve.heating)
        if curve.has_ended:
            for index, report in series.end_point(planner, coordinates).items():
                reports[index] = report
        else:
            series.restore_point(plan, coordinates, [], Report(None))
    return list(map(apply_heating, reports, heating_results))


def dump_plan(plan: Plan) -> dict[str, Any]:
    """Return the fields of `plan` as JSON values, with the resolution at the height `high`."""
    return vars(plan) | {"stop": asdict(plan.stop), "resolution": plan.get_resolution(plan.high)}


def load_plan(settings: Mapping[str, Any]) -> Plan:
    """Return the plan for a replay. Keys that are no fields of `Plan` or `Stop` are ignored."""

    def select_fields(cls: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        return {field.name: values[field.name] for field in fields(cls) if field.name in values}

    stop = Stop(**select_fields(Stop, settings["stop"]))
    plan_fields = select_fields(Plan, settings)
    plan_fields.update(stop=stop, live_estimate=False)
    return Plan(**plan_fields)
