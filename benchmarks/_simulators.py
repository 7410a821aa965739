"""Gives a benchmark access to the simulated bench inside an in-process daemon."""

from contextlib import contextmanager
from unittest.mock import patch

from jjswitch.daemon.hardware import hardware
from jjswitch.daemon.service import runner


@contextmanager
def capture_simulator():
    """Yield a list whose one item is the latest bench built. Daemons do not wait for clients."""
    latest_bench, build_simulator = [None], hardware.build_simulator

    def build_and_capture(config, seed):
        latest_bench[0] = build_simulator(config, seed)
        return latest_bench[0]

    with (
        patch.object(hardware, "build_simulator", build_and_capture),
        patch.object(runner, "CLIENT_WAIT_SECONDS", 0),
    ):
        yield latest_bench
