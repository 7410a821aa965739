"""CPU time per point in small and large sweeps and maps, and the resumption of a killed map."""

import math
import time
from itertools import pairwise
from tempfile import TemporaryDirectory

from harness import TRUE_MIDPOINT, DaemonHarness

from benchmarks._studies import print_heading, print_row

OUTER_SOURCE = """
[sweep.outer]
name = "field"
start = 0
stop = 0.5
points = 21
resource = "TCPIP0::127.0.0.1::5028::SOCKET"
set_command = "FIELD {value}"
read_command = "FIELD?"
minimum = -1
maximum = 1
max_step = 0.05
step_time = 0
"""
SIZES = {
    "Sweep": [(200, 0), (2000, 0)],
    "Map": [(14, 14), (44, 44)],
}


def main() -> None:
    print_heading("Run", "Points", "CPU time a point", "Against the first", "Largest state")
    for name, sizes in SIZES.items():
        costs = [_measure_cost(*size) for size in sizes]
        for (inner_count, outer_count), (seconds, state_size) in zip(sizes, costs, strict=True):
            points = f"{inner_count} × {outer_count}" if outer_count else f"{inner_count:,}"
            ratio = f"{seconds / costs[0][0]:.2f}"
            print_row(name, points, f"{1000 * seconds:.1f} ms", ratio, f"{state_size} bytes")
    print(f"\n{_kill_and_resume_map()}")


def _add_outer_source(lab: DaemonHarness) -> None:
    lab.config_path.write_text(lab.config_path.read_text("utf-8") + OUTER_SOURCE, "utf-8")


def _measure_cost(inner_count: int, outer_count: int) -> tuple[float, int]:
    """Return the CPU seconds per point, and the largest `state` message's size in bytes."""
    sizes, point_end_times = [], []

    def record_message(message):
        if message.topic == "state":
            sizes.append(len(message.model_dump_json()))
        elif message.topic == "point":
            point_end_times.append(time.process_time())

    with TemporaryDirectory() as directory, DaemonHarness(directory, "sweep") as lab:
        if outer_count:
            _add_outer_source(lab)
            lab.settings.append(f"sweep.outer.points={outer_count}")
        lab.run_measurement(f"sweep.points={inner_count}", on_message=record_message)
    return (point_end_times[-1] - point_end_times[0]) / (len(point_end_times) - 1), max(sizes)


def _kill_and_resume_map() -> str:
    """Kill a map over TCP within a row, during the source's return, and just after that."""
    with TemporaryDirectory() as directory, DaemonHarness(directory, "sweep") as lab:
        _add_outer_source(lab)
        bench = lab.serve_over_tcp("sweep.points=21", "design.stage_cost=0.9 s")
        stream, kills = lab.open_stream(), [("burst", 100), ("point", 209), ("burst", 315)]
        for topic, point in kills:
            process = lab.start_process("run", *["--resume"] * (point > 100))
            stream.wait_for_message(topic, lambda message, point=point: message["point"] >= point)
            process.kill()
            process.wait()
        result = lab.run_measurement(resume=True)
        stream.drain_messages()
        stored_numbers = {burst.number for burst in lab.open_reader().read_burst_rows(result.run)}
    lost_numbers = {burst["number"] for burst in stream.get_messages("burst")} - stored_numbers
    covered_count = 0
    for point in result.points:
        true_midpoint = TRUE_MIDPOINT * (1 - 0.2 * math.sin(math.pi * sum(point.at.values())) ** 2)
        covered_count += (
            abs(point.estimate.midpoint - true_midpoint) < 1.96 * point.estimate.midpoint_error
        )
    sources = bench.source, bench.outer_source
    max_step = max(
        abs(current - previous)
        for source in sources
        for previous, current in pairwise([0, *source.history])
    )
    return (
        f"A 21 × 21 map, killed {len(kills)} times: {result.reason}, "
        f"{len(lost_numbers)} published bursts lost, "
        f"{covered_count / len(result.points):.1%} of midpoints covered, "
        f"longest step {max_step:.3g}"
    )
