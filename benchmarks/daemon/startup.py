"""The time of `jjswitch --help` and `import jjswitch`, against importing scipy.stats."""

import subprocess
import sys
import time
from statistics import median

from harness import JJSWITCH_PROGRAM


def main() -> None:
    commands = [*JJSWITCH_PROGRAM, "--help"], [sys.executable, "-c", "import scipy.stats"]
    rounds = [[_time_command(command) for command in commands] for _ in range(9)]
    jjswitch_time, scipy_time = map(median, zip(*rounds, strict=True))
    print(
        f"--help takes {1000 * jjswitch_time:.0f} ms, "
        f"{jjswitch_time / scipy_time:.2f} times the import of scipy.stats"
    )
    rounds = [[_time_import(name) for name in ("jjswitch", "scipy.stats")] for _ in range(9)]
    jjswitch_time, scipy_time = map(median, zip(*rounds, strict=True))
    print(
        f"import jjswitch takes {1000 * jjswitch_time:.1f} ms, "
        f"{jjswitch_time / scipy_time:.3f} times that import"
    )


def _time_import(name: str) -> float:
    """Return the seconds to import `name` in a new process, without the interpreter's start."""
    code = f"import time; t = time.perf_counter(); import {name}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def _time_command(command: list[str]) -> float:
    start_time = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start_time
