"""Kills a daemon or a meter at random moments, and audits its store against what was published."""

import math
import sys
import time
from collections import Counter
from itertools import cycle

from assertions import TIMEOUT_SECONDS, TRUE_MIDPOINT, is_near_truth
from fault_runs import audit_ramps

SHORT_STOP = {"information": 400}
BIPOLAR_HOLD = {"polarity": "both", "hold_level": 0.7, "hold_time": "200 us"}
BIPOLAR_RAMPS = {"polarity": "both", "width": None, "ramp_rate": "200 V/s"}
JOBS = (
    {"sweep": {"values": [0, 0.03], "outer": {"values": [0, 0.03]}}, "stop": SHORT_STOP},
    {
        "sweep": {"values": [0, 0.2], "outer": None},
        "pulse": BIPOLAR_RAMPS,
        "stop": {"information": 2000},
    },
    {"sweep": {"values": [0, 0.03], "outer": None}, "pulse": BIPOLAR_HOLD, "stop": SHORT_STOP},
    {"sweep": None, "stop": {"information": 4000}},
)
OUTER_SOURCE = (
    "sweep.outer={name='gate', resource='TCPIP0::127.0.0.1::5028::SOCKET', "
    "set_command='VOLT {value}', read_command='VOLT?', minimum=-1, maximum=1, max_step=0.05, "
    "step_time=0}"
)
METER_SCRIPT = """
import itertools, sys
from jjswitch import Meter
with Meter("lab.toml", set=sys.argv[1:]) as meter:
    for index in itertools.count():
        shape = {} if index % 3 else {"width": None, "ramp_rate": 200}
        polarity = "both" if index % 2 else "positive"
        meter.measure(at={"index": index}, pulse={"polarity": polarity, **shape})
"""


def kill_daemons(harness, kill_count, random):
    """Kill `serve --resume` repeatedly during maps, ramps, holds and curves. Return the audit."""
    bench, stream = _start_simulator(harness, OUTER_SOURCE)
    client, jobs, job_cycle = harness.open_client(), [], cycle(JOBS)
    for _ in range(kill_count):
        process = _start_and_wait(stream, lambda: harness.start_process("serve", "--resume"))
        while client.status().queued < 2:
            jobs.append(client.submit(next(job_cycle)))
        _kill_after_random_delay(process, stream, random)
    _start_and_wait(stream, lambda: harness.start_process("serve", "--resume"))
    results = [client.wait(job, 5 * TIMEOUT_SECONDS) for job in jobs]
    completed = {result.run for result in results if result.outcome == "completed"}
    return _audit_store(harness, bench, stream, results) | {
        "jobs": len(jobs),
        "completed": len(completed),
    }


def kill_meters(harness, kill_count, random):
    """Kill a script that uses a `Meter`, `kill_count` times. Return the audit."""
    bench, stream = _start_simulator(harness)
    for _ in range(kill_count):
        process = _start_and_wait(
            stream,
            lambda: harness.spawn_process(
                *harness.settings, program=[sys.executable, "-c", METER_SCRIPT]
            ),
        )
        _kill_after_random_delay(process, stream, random)
    reader = harness.open_reader()
    return _audit_store(
        harness,
        bench,
        stream,
        [reader.read_result(n + 1) for n in range(reader.read_last_run_number())],
    )


def _start_simulator(harness, *settings):
    harness.use_template("sweep")
    bench = harness.serve_over_tcp("simulator.speed=300", "design.stage_cost=0.9 s", *settings)
    return bench, harness.open_stream()


def _start_and_wait(stream, start_process):
    stream.drain_messages()
    process = start_process()
    stream.wait_for_message("state")
    return process


def _kill_after_random_delay(process, stream, random):
    for _ in range(random.randrange(80)):
        stream.wait_for_message("state")
    time.sleep(0.005 * random.random())  # The kill may then land in any step of the loop.
    process.kill()
    process.wait()


def _audit_store(harness, bench, stream, results):
    """Compare the stored bursts with the published ones and with the simulator's record."""
    stream.drain_messages()
    reader, keys = harness.open_reader(), ("number", "height", "pulses", "switches")
    rows = [
        (result.run, row._asdict())
        for result in results
        for row in reader.read_burst_rows(result.run)
    ]
    stored = {(run, *map(row.get, keys)) for run, row in rows}
    published = [(burst["run"], *map(burst.get, keys)) for burst in stream.get_messages("burst")]
    fired = Counter((abs(burst.height), burst.pulses, burst.switches) for burst in bench.bursts)
    fired_as_ramps = {(result.run, n) for result in results for n in reader.read_shots(result.run)}
    stored_pulse_bursts = Counter(row[2:] for row in stored if row[:2] not in fired_as_ramps)
    ramps = audit_ramps(reader, [result.run for result in results], bench.bursts)
    points = [p for result in results for p in result.points or () if p.outcome == "completed"]
    return {
        "published": len(published),
        "lost": len(set(published) - stored),
        "doubled": (stored_pulse_bursts - fired).total(),
        "ramps": ramps["ramps"],
        "wrong_heights": ramps["wrong heights"],
        "resting": bench.highest_resting_level,
        "highest": bench.highest_pulse,
        "points": len(points),
        "wrong": sum(not _is_point_near_truth(point) for point in points),
        "resumed": sum(e.kind == "resumed" for r in results for e in reader.read_events(r.run)),
    }


def _is_point_near_truth(point):
    """Compare a point with the simulated flux modulation of the `sweep` template.

    A job that does not sweep the gate finds it at 0.03, where the previous map ended.
    """
    flux = point.at["source"] + point.at.get("gate", 0.03) if "source" in point.at else 0.0
    return is_near_truth(point.estimate, TRUE_MIDPOINT * (1 - 0.2 * math.sin(math.pi * flux) ** 2))
