"""Settings and helpers for tests of the `sweep` template, whose source moves the midpoint."""

import math

from assertions import TRUE_MIDPOINT

NO_VISA = [f"sweep.{key}=none" for key in ("resource", "set_command", "read_command")]
"""The config overrides that remove the template's VISA source."""
NO_LIMITS = [f"sweep.{key}=none" for key in ("minimum", "maximum", "max_step")]
"""The config overrides that remove the source's limits."""


def compute_true_midpoint(source_value):
    """Return the simulated midpoint in volts. With two sources, pass the sum of their values."""
    return TRUE_MIDPOINT * (1 - 0.2 * math.sin(math.pi * source_value) ** 2)


def run_source_command(harness, run_cli, axis_name, position):
    """Store a source's position with `jjswitch source`. Return the exit status and error text."""
    exit_status, _, errors = run_cli(
        *harness.build_arguments("source", f"--at={axis_name}={position}")
    )
    return exit_status, errors
