"""Fills stores with runs for tests, without a daemon, and launches a browser to view them.

The counts are drawn at random from a known switching curve, with MIDPOINT and WIDTH in volts.
"""

import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import synthetic_ramps

from jjswitch.daemon.config.measurement import PulseTable
from jjswitch.daemon.config.sweep import Sweep, generate_setpoints
from jjswitch.design import Burst, Plan, Planner, Ramps, Stop, analyse, analyse_ramps, fit, get_link
from jjswitch.records.models import METER_PARAMETER, Point, Provenance, SweepAxis
from jjswitch.records.pulse import Pulse
from jjswitch.records.shots import Shots
from jjswitch.records.store import BurstRow, FitRange, PointRow, Store

MIDPOINT, WIDTH, PERIOD = 0.25085, 0.01284, 3.86e-3
LINK = get_link("cloglog")
ESTIMATE = fit([0.196, 0.2055], [100, 100], [23, 93])
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)


@contextmanager
def launch_chromium():
    from playwright.sync_api import sync_playwright

    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=CHROMIUM, args=flags)) as browser,
    ):
        yield browser


def compute_probability(heights, midpoint=MIDPOINT, width=WIDTH):
    """Return the true switching probability at `heights`."""
    return LINK.probability(LINK.median + LINK.span * (np.asarray(heights) - midpoint) / width)


def begin_run(
    store: Store, name="", *, notes="", resistance=1e6, sweep=None, axes=(), tables=None
) -> int:
    """Insert a simulated run, and return its number. `tables` replace those of its config."""
    config = {
        "name": name,
        "notes": notes,
        "generator": {"bias_resistance": resistance},
        "design": {"link": LINK.name},
        "pulse": {"period": PERIOD, "width": 1e-4},
        **(tables or {}),
    }
    provenance = Provenance(
        config=config, identities={"generator": "Maker,33500,1,2"}, software_version="0.1", seed=7
    )
    return store.begin_run(provenance, simulated=True, sweep=sweep, axes=axes, job=None)


def measure_curve(
    store: Store,
    run: int,
    *,
    point=0,
    value=None,
    information=1500,
    midpoint: Callable[[float], float] = lambda _: MIDPOINT,
    check_after: int | None = None,
) -> None:
    """Measure one curve with the real planner, and store its bursts and its result.

    `midpoint` gives the true midpoint for the seconds since the curve's start. After `check_after`
    bursts, the planner is asked to check the curve's position.
    """
    stop = Stop(information=information)
    planner = Planner(Plan(low=0.2, high=0.3, max_height=0.4, period=PERIOD, stop=stop))
    rng, first_burst = np.random.default_rng([run, point]), store.count_bursts(run)
    start_time = store.read_result(run, with_points=False).instrument_time
    rows = []
    while request := planner.ask():
        height, pulses, stage, kind, *_ = request
        switches = int(rng.binomial(pulses, compute_probability(height, midpoint(planner.elapsed))))
        duration = pulses * PERIOD + 0.1
        burst_time = start_time + planner.elapsed + duration / 2
        planner.tell(Burst(height, pulses, switches, duration, burst_time, kind))
        timing = (burst_time, duration, 0.0, time.time())
        rows.append(
            BurstRow(first_burst + len(rows), point, stage, kind, *timing, height, pulses, switches)
        )
        if len(rows) == check_after:
            planner.recheck()
    add_bursts(store, run, rows)
    curve = Point(
        point=point,
        value=value,
        at={} if value is None else {store.read_sweep_axis(run).name: value},
        began=start_time,
        searched=True,
        outcome="completed" if planner.ending.completed else "failed",
        reason=planner.ending.reason,
        estimate=planner.estimate,
        pulses=planner.pulses,
        stages=planner.stages,
        instrument_time=planner.elapsed,
        warnings=planner.warnings,
    )
    outlier_numbers = frozenset(first_burst + index for index in planner.strays)
    fit_range = FitRange(
        first_burst + planner.fitted.start, first_burst + planner.fitted.stop, outlier_numbers
    )
    store.save_points(run, [PointRow(curve, fit_range)])


def add_bursts(store: Store, run: int, rows: Sequence[BurstRow]) -> None:
    # Waiting for the disk after each of 100,000 bursts would take minutes.
    store._db.execute("PRAGMA synchronous = OFF")
    for row in rows:
        store.add_burst(run, row, row.time + row.duration / 2)


def end_run(store: Store, run: int) -> int:
    """End `run` with the outcome of its curve, or a sweep as completed. Return `run`."""
    result = store.read_result(run)
    outcome, reason = "completed", "the target was reached"
    if not result.sweep and (points := store.read_points(run)):
        outcome, reason = points[0].outcome, points[0].reason
    store.end_run(run, outcome, reason, [], result.instrument_time)
    return run


def add_curve(store: Store, name="", *, notes="", resistance=1e6, **options) -> int:
    run = begin_run(store, name, notes=notes, resistance=resistance)
    measure_curve(store, run, **options)
    return end_run(store, run)


def add_sweep(store: Store, name="", *, unit="V", count=5, failed_points=(3,)) -> int:
    """Add a sweep. At the indices `failed_points`, the midpoint is above the maximum height."""
    run = begin_run(
        store, name, sweep=SweepAxis(parameter="source", unit=unit, count=count, name="source")
    )
    for point, value in enumerate(np.linspace(-0.5, 0.5, count).tolist()):
        midpoint_value = (
            0.9 if point in failed_points else MIDPOINT * (1 - 0.15 * np.sin(np.pi * value) ** 2)
        )
        measure_curve(
            store,
            run,
            point=point,
            value=value,
            information=300,
            midpoint=lambda _, fixed_midpoint=midpoint_value: fixed_midpoint,
        )
    return end_run(store, run)


def add_long_curve(store: Store, burst_count: int, *, outlier_indices: Sequence[int] = ()) -> int:
    """Add a curve of bursts at random heights, without the planner.

    The bursts at `outlier_indices` have one false count, far below the curve.
    """
    run, rng = begin_run(store, f"{burst_count} bursts"), np.random.default_rng(burst_count)
    heights = MIDPOINT + WIDTH * rng.uniform(-0.8, 0.6, burst_count)
    switches = rng.binomial(100, compute_probability(heights))
    heights[list(outlier_indices)], switches[list(outlier_indices)] = 0.15, 1
    counts = enumerate(zip(heights.tolist(), switches.tolist(), strict=True))
    rows = [
        BurstRow(number, 0, 1, "stage", number / 2, 0.5, 0.0, 0.0, height, 100, switch_count)
        for number, (height, switch_count) in counts
    ]
    add_bursts(store, run, rows)
    analysis = analyse(
        heights, np.full(burst_count, 100), switches, times=[row.time for row in rows]
    )
    curve = Point(
        point=0,
        value=None,
        searched=True,
        outcome="completed",
        reason="the target was reached",
        estimate=analysis.estimate,
        pulses=100 * burst_count,
        stages=1,
        instrument_time=burst_count / 2,
        warnings=analysis.warnings,
    )
    store.save_points(run, [PointRow(curve, FitRange(0, burst_count, frozenset(analysis.strays)))])
    return end_run(store, run)


def add_long_ramps(store: Store, ramp_count: int) -> int:
    """Add a curve in bursts of 500 ramps with all their shots, without the planner."""
    pulse, top = Pulse(period=PERIOD, width=0, ramp_rate=200), MIDPOINT + 2 * WIDTH
    run = begin_run(store, f"{ramp_count} ramps", tables={"pulse": pulse.model_dump()})
    heights = synthetic_ramps.draw_switching_heights(ramp_count, MIDPOINT, WIDTH)
    with store.open_transaction():
        for number, shots in enumerate(heights.reshape(-1, 500)):
            row = BurstRow(number, 0, 1, "ramp", 2 * number + 1, 2.0, 0.0, 0.0, top, 500, 500)
            store.add_burst(run, row, 2 * number + 2, Shots(shots, pulse.ramp_rate))
    binned_ramps = Ramps.of_events(heights)
    analysis = analyse_ramps(binned_ramps)
    ramp_fields = {"distribution": analysis.distribution, "histogram": binned_ramps.build_summary()}
    curve = build_point(
        0, {}, estimate=analysis.estimate, pulses=ramp_count, pulse=pulse, **ramp_fields
    )
    store.save_points(run, [PointRow(curve, FitRange())])
    return end_run(store, run)


def build_point(number: int, at: dict[str, float], reported=(), **fields) -> Point:
    """Return a completed point with the midpoint 0.2 V + `number` * 1 mV, which identifies it.

    `fields` override fields of the point or of its estimate. `reported` holds the arguments of
    `Estimate.report_values`.
    """
    estimate_fields = {
        key: fields.pop(key) for key in list(fields) if key in vars(ESTIMATE) and key != "reason"
    }
    estimate = replace(ESTIMATE, **{"midpoint": 0.2 + number / 1000} | estimate_fields)
    estimate = estimate.report_values(*reported) if reported else estimate
    values = [value for name, value in at.items() if name != "polarity"]
    defaults = {
        "point": number,
        "at": at,
        "value": values[-1] if values else None,
        "searched": True,
        "outcome": "completed",
        "reason": "the target was reached",
        "estimate": estimate,
        "pulses": 200,
        "stages": 1,
        "began": 2.0 * number,
        "instrument_time": 1.0,
        "warnings": [],
    }
    return Point(**defaults | fields)


def add_points(store: Store, points: Sequence[Point], axes=(), *, jobs=None, **tables) -> int:
    """Add a run of `points`, with two bursts each. Without `axes`, it is a `Meter` run."""
    swept_axes = [axis for axis in axes if axis.name != "polarity"] or axes
    sweep = (
        swept_axes[-1] if axes else SweepAxis(parameter=METER_PARAMETER, unit="", count=0, name="")
    )
    sweep = sweep.model_copy(update={"count": len(points)})
    run = begin_run(store, sweep=sweep, axes=axes, tables=tables)
    rows = [
        BurstRow(
            2 * number + index,
            number,
            number + 1,
            "stage",
            2 * number + index / 2,
            0.5,
            0,
            0,
            height + number / 1000,
            100,
            switch_count,
        )
        for number in range(len(points))
        for index, (height, switch_count) in enumerate([(0.196, 23), (0.2055, 93)])
    ]
    add_bursts(store, run, rows)
    store.save_points(
        run, [PointRow(point, FitRange(), job=(jobs or {}).get(point.point)) for point in points]
    )
    return end_run(store, run)


def add_map(
    store: Store,
    outer_values,
    inner_values,
    *,
    names=("gate", "flux"),
    both_polarities=False,
    point_count=None,
) -> int:
    """Add a map of two axes in the engine's order, with its first `point_count` points or all."""
    tables = [
        {"name": name, "unit": "V", "values": list(values), "python": f"sources.py:{name}"}
        for name, values in zip(names, (outer_values, inner_values), strict=True)
    ]
    sweep = tables[1] | {"outer": tables[0]}
    pulse = {"period": PERIOD, "width": 1e-4, "polarity": "both" if both_polarities else "positive"}
    axes = [SweepAxis(parameter="source", count=len(table["values"]), **table) for table in tables]
    axes += [
        SweepAxis(parameter="pulse.polarity", unit="", count=2, name="polarity")
    ] * both_polarities
    setpoints = generate_setpoints(
        list(Sweep(**sweep).axes_by_key.values()), PulseTable(**pulse), {}
    )
    points = [
        build_point(number, setpoint.at, pulse=setpoint.pulse)
        for number, setpoint in enumerate(setpoints)
    ]
    return add_points(store, points[:point_count], axes, sweep=sweep, pulse=pulse)


def repeat_last_run(store: Store, count: int) -> None:
    """Add `count` runs that have the last run's result, and no bursts."""
    (curve,) = store.read_points(store.read_last_run_number())
    for _ in range(count):
        run = begin_run(store, "repeat")
        store.save_points(run, [PointRow(curve, FitRange())])
        end_run(store, run)
