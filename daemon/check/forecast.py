"""Predicts the duration of a run, including the time that this PC adds to each burst."""

import os
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile

from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.costs import Costs
from jjswitch.daemon.hardware.hardware import Hardware
from jjswitch.daemon.study.prediction import measure_planning_time, predict_time_from_costs
from jjswitch.drivers import RealClock


def forecast_run_time(hardware: Hardware, config: Config, costs: Costs) -> float | None:
    """Return the predicted duration of the run in seconds.

    Return None if `stop.midpoint_precision` is set, since the time then depends on the unknown
    width of the curve.
    """
    if isinstance(hardware.clock, RealClock):  # A simulated clock does not count the PC's time.
        directory = (
            config.data_directory if config.data_directory.is_dir() else config.config_directory
        )
        costs = costs._replace(
            burst_gap=costs.burst_gap
            + _measure_commit_time(directory)
            + measure_planning_time(config, costs)
        )
    return predict_time_from_costs(config, costs)


def _measure_commit_time(directory: Path) -> float:
    """Return the median seconds of a synced write in `directory`, or 0 if it is not writable."""
    durations = []
    with suppress(OSError), TemporaryFile(dir=directory, buffering=0) as file:
        for _ in range(5):
            start_time = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            durations.append(time.perf_counter() - start_time)
    return median(durations) if durations else 0.0
