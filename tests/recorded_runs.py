"""Planner runs whose requests and counts are recorded, to prove that a refactoring changes none.

After a change that is meant to alter the requests, record them again with
`python tests/recorded_runs.py`, and measure the manual's figures again.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from jjswitch.design import Burst, Plan, Stop
from jjswitch.design.planning.sweep.series import Series
from jjswitch.sim_instruments import Junction, JunctionSettings

RECORDING_PATH = Path(__file__).parent / "design" / "planning" / "recorded_runs.json"
PAPER_PLAN = {"low": 200, "high": 300, "max_height": 400, "period": 0.00386, "resolution": 0.1}
MIDPOINT, WIDTH = 250.85, 12.84


@dataclass
class Case:
    """One run. `stop` and `plan` are arguments of `Stop` and `Plan`; times are in seconds."""

    stop: dict
    plan: dict = field(default_factory=dict)
    junction: Callable = lambda point, clock: {}
    """Returns the settings that differ from the paper's junction, for a point index and time."""
    points: tuple = ({},)
    break_at: float | None = None
    """At this time the planner is rebuilt from the bursts and reports, as on a resume."""
    change_time: float = 0.44
    gap: float = 0.0


def build_fixed_junction(**settings):
    return lambda point, clock: settings


def build_jumping_junction(shift, jump_time):
    return lambda point, clock: {"midpoint": MIDPOINT + shift * (clock > jump_time)}


def build_flux_points(point_count, polarities=(1,)):
    return tuple(
        {"flux": index / 40, "polarity": sign}
        for index in range(point_count)
        for sign in polarities
    )


SHORT_STOP, MEDIUM_STOP, LONG_STOP = ({"information": target} for target in (400, 4000, 47400))
CASES = {
    "long": Case(LONG_STOP),
    "short": Case(SHORT_STOP),
    "short, out of the range": Case(
        SHORT_STOP, junction=build_fixed_junction(midpoint=71.3, width=2.1)
    ),
    "the paper's method": Case(MEDIUM_STOP, {"interleave": False}),
    "geometric": Case(SHORT_STOP, {"interleave": False, "stage_size": "geometric"}),
    "logit, fast bench": Case(
        MEDIUM_STOP,
        {"link": "logit"},
        build_fixed_junction(link="logit"),
        change_time=0.01,
        gap=0.02,
    ),
    "midpoint": Case({"midpoint_precision": 0.07}, {"aim": "midpoint"}),
    "width": Case({"width_precision": 0.015}, {"aim": "width"}),
    "scan": Case({"information": 2500}, {"scan": 21}, build_fixed_junction(second_step=19.26)),
    "wander": Case({"information": 6000}, junction=build_fixed_junction(wander=2, wander_time=20)),
    "miscounts": Case(
        MEDIUM_STOP, junction=build_fixed_junction(missed_counts=0.05, false_counts=0.02)
    ),
    "hidden ceiling": Case(SHORT_STOP, {"high": 259, "max_height": 259}),
    "never switches": Case(SHORT_STOP, junction=build_fixed_junction(midpoint=900)),
    "jump": Case(MEDIUM_STOP, junction=build_jumping_junction(60, jump_time=20)),
    "break": Case(MEDIUM_STOP, break_at=20),
    "moved in a break": Case(
        MEDIUM_STOP, junction=build_jumping_junction(6, jump_time=20), break_at=20
    ),
    "time budget": Case({"max_time": 20}),
    "pulse budget": Case({"max_pulses": 3001, "midpoint_precision": 0.01}, {"aim": "midpoint"}),
    "sweep, both polarities": Case(
        SHORT_STOP,
        junction=lambda point, clock: {
            "midpoint": MIDPOINT - 0.1 * point**2 + 30 * (point % 2),
            "missed_counts": 0.08 * (point % 2) * (point > 2),
        },
        points=build_flux_points(12, (1, -1)),
        break_at=100,
    ),
    "sweep, two steps": Case(
        SHORT_STOP, junction=build_fixed_junction(second_step=19.26), points=build_flux_points(10)
    ),
    "sweep, borrowed width": Case(
        {"midpoint_precision": 0.25},
        {"aim": "midpoint"},
        lambda point, clock: {"midpoint": MIDPOINT + point, "width": WIDTH * (1 + (point > 7))},
        build_flux_points(16),
    ),
}


def run_case(case, fire):
    """Run `case` and return its results. `fire(point, request, clock)` returns the switches."""
    plan = Plan(**{**PAPER_PLAN, **case.plan}, stop=Stop(**case.stop), live_estimate=False)
    series, reports, bursts_by_point, reasons = Series(), {}, [], []
    clock, height, resume_time = 0.0, None, case.break_at
    for point, coordinates in enumerate(case.points):
        planner, bursts = series.begin_point(plan, coordinates), []
        while request := planner.ask():
            clock += (dead_time := case.gap + case.change_time * (request.height != height))
            switches, pulsing_time = fire(point, request, clock), request.pulses * plan.period
            clock, height = clock + pulsing_time, request.height
            bursts.append(
                Burst(*request[:2], switches, dead_time + pulsing_time, kind=request.kind)
            )
            planner.tell(bursts[-1])
            if resume_time and clock > resume_time:
                series, resume_time = Series(), None
                for earlier_point, report in reports.items():
                    series.restore_point(
                        plan, case.points[earlier_point], bursts_by_point[earlier_point], report
                    )
                planner = series.begin_point(plan, coordinates, bursts, planner.restarts)
        bursts_by_point.append(bursts)
        reasons.append(planner.ending.reason)
        reports[point] = planner.report
        reports.update(series.end_point(planner, coordinates))
    return [summarise_result(*pair) for pair in zip(reports.values(), reasons, strict=True)]


def summarise_result(report, reason):
    """Return a point's labels (stop reason, warning codes, outliers) and [value, error] pairs."""
    labels = [reason[:25], *(warning.code for warning in report.warnings), *map(str, report.strays)]
    numbers = [
        [float(f"{getattr(estimate, name + suffix):.8g}") for suffix in ("", "_error")]
        for estimate in filter(None, (report.estimate, report.model_free))
        for name in ("midpoint", "width")
    ]
    return [labels, numbers]


def format_request(request):
    return f"{request.kind} {request.height:.6g} {request.pulses}"


def record_case(case, seed=0):
    bursts, junctions = [], {}

    def fire_burst(point, request, clock):
        changes = {"midpoint": MIDPOINT, "width": WIDTH, **case.junction(point, clock)}
        if (key := str(changes)) not in junctions:
            junctions[key] = Junction(JunctionSettings(**changes), (seed, len(junctions)))
        switches = junctions[key].fire(
            request.height, request.pulses, PAPER_PLAN["period"], 0, clock
        )
        bursts.append(f"{format_request(request)}:{switches}")
        return switches

    results = run_case(case, fire_burst)
    return {"bursts": ",".join(bursts), "results": results}


def replay_case(case, recorded):
    """Run `case` on the recorded counts, independently of any random number generator."""
    remaining = recorded["bursts"].split(",")[::-1]

    def fire_burst(point, request, clock):
        assert remaining, "the planner made more requests than were recorded"
        expected, switches = remaining.pop().split(":")
        actual = format_request(request)
        assert actual == expected, f"expected request {expected}, got {actual}, at {clock:.1f} s"
        return int(switches)

    results = run_case(case, fire_burst)
    assert not remaining, f"the planner ended with {len(remaining)} recorded requests remaining"
    return results


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(record_case(case))}" for name, case in CASES.items())
    RECORDING_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
