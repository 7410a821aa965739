"""A real-time run alone, and the same run with 50 subscribers and a stream of status requests."""

import time
from contextlib import ExitStack
from tempfile import TemporaryDirectory

import numpy as np
import zmq
from harness import DaemonHarness

_READER_COUNT, _STALLED_COUNT = 40, 10


def main() -> None:
    with TemporaryDirectory() as directory, DaemonHarness(directory) as lab:
        stream, client = lab.open_stream(), lab.open_client()
        # Short bursts, so that the host takes a larger fraction of the time than in the paper.
        lab.start_process(
            "serve", "simulator.speed=1", "simulator.setting_time=20 ms", "stop.max_time=30"
        )
        stream.wait_for_message("state")
        client.submit()
        stream.wait_for_message("result")

        with ExitStack() as stack:
            sockets = [
                stack.enter_context(_open_subscriber(lab))
                for _ in range(_READER_COUNT + _STALLED_COUNT)
            ]
            for socket in sockets:
                socket.poll()
            client.submit()
            latencies = []
            while True:
                start_time = time.perf_counter()
                if client.status().last_run == 2:
                    break
                latencies.append(time.perf_counter() - start_time)
                for socket in sockets[:_READER_COUNT]:
                    while socket.poll(0):
                        socket.recv_multipart()
                time.sleep(0.01)
        baseline_bursts, loaded_bursts = (lab.open_reader().read_burst_rows(run) for run in (1, 2))

    ratio = _compute_duration(loaded_bursts) / _compute_duration(baseline_bursts)
    print(
        f"{len(baseline_bursts)} bursts in {_compute_duration(baseline_bursts):.1f} s; "
        f"with the subscribers {ratio:.4f} times"
    )
    median_ms, tail_ms = 1000 * np.percentile(latencies, [50, 99])
    print(
        f"{len(latencies)} status requests: median {median_ms:.1f} ms, "
        f"99th percentile {tail_ms:.1f} ms"
    )


def _open_subscriber(lab: DaemonHarness) -> zmq.Socket:
    socket = zmq.Context.instance().socket(zmq.SUB)
    # Small buffers, so that those of a stalled subscriber fill quickly.
    socket.linger, socket.rcvhwm, socket.rcvbuf = 0, 10, 4096
    socket.subscribe(b"")
    socket.connect(lab.status_endpoint)
    return socket


def _compute_duration(bursts: list) -> float:
    return bursts[-1].wall_time - bursts[0].wall_time
