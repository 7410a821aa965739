"""Memory and time per run, at the start and end of 2,000 queued runs. Needs Linux's /proc."""

import re
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import SHORT_RUN, DaemonHarness

_RUN_COUNT, _WINDOW_RUN_COUNT, _ROUND_COUNT = 2000, 200, 20


def main() -> None:
    with ExitStack() as stack:
        old_daemon, new_daemon = _DaemonProcess(stack), _DaemonProcess(stack)
        early_time, early_memory = (
            np.median(old_daemon.execute_runs(_WINDOW_RUN_COUNT)),
            old_daemon.read_memory(),
        )
        late_time = np.median(
            old_daemon.execute_runs(_RUN_COUNT - _WINDOW_RUN_COUNT)[-_WINDOW_RUN_COUNT:]
        )
        print(f"memory: {early_memory:.0f} MB after {_WINDOW_RUN_COUNT} runs, ", end="")
        print(f"and {old_daemon.read_memory() / early_memory:.3f} times that after {_RUN_COUNT}")
        ratio = late_time / early_time
        print(f"time per run: {1000 * early_time:.0f} ms, and at the end {ratio:.3f} times that")

        # A shared machine's speed drifts, so the old daemon also alternates with a new one.
        new_daemon.execute_runs(_WINDOW_RUN_COUNT)
        rounds = [
            [
                daemon.execute_runs(_WINDOW_RUN_COUNT // _ROUND_COUNT)
                for daemon in (old_daemon, new_daemon)
            ]
            for _ in range(_ROUND_COUNT)
        ]
        old_time, new_time = (np.median(times) for times in zip(*rounds, strict=True))
        print(
            f"in turns with a daemon that has done {_WINDOW_RUN_COUNT}: "
            f"{old_time / new_time:.3f} times"
        )


class _DaemonProcess:
    def __init__(self, stack: ExitStack) -> None:
        self._lab = lab = stack.enter_context(
            DaemonHarness(stack.enter_context(TemporaryDirectory()))
        )
        stream, self._client = lab.open_stream(), lab.open_client()
        self._process = lab.start_process("serve", SHORT_RUN, "simulator.seed=none")
        stream.wait_for_message("state")
        stream.socket.close()

    def execute_runs(self, run_count: int) -> np.ndarray:
        """Queue `run_count` runs, and return the seconds between their start times."""
        self._client.pause()
        jobs = [self._client.submit() for _ in range(run_count)]
        self._client.resume()
        last_run, reader = self._client.wait(jobs[-1]).run, self._lab.open_reader()
        results = [reader.read_result(run) for run in range(last_run - run_count + 1, last_run + 1)]
        assert all(result.outcome == "completed" for result in results)
        return np.diff([result.started for result in results])

    def read_memory(self) -> float:
        """Return the daemon's resident memory in MB."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1024
