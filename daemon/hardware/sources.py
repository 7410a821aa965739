"""Builds the sources that a config describes. No instrument is contacted.

A source is an instrument that sets a swept quantity, such as a gate voltage. Its position is the
value that it outputs. A state file stores each source's last step.
"""

import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

from jjswitch.daemon.config import Config
from jjswitch.daemon.config.axis import Axis
from jjswitch.drivers import (
    BenchFault,
    Clock,
    SlewLimits,
    Source,
    SourceCommands,
    SourceDriver,
    VisaSource,
)
from jjswitch.drivers.sources.keys import build_python_key, build_visa_key
from jjswitch.drivers.sources.state_file import LastStep, SourceStateFile
from jjswitch.drivers.sources.state_migration import migrate_state_file
from jjswitch.drivers.visa.address import normalize_address
from jjswitch.records.errors import InputError
from jjswitch.records.units import parse_quantity

from .python_source import PythonSource

if TYPE_CHECKING:
    from pyvisa import ResourceManager

    from jjswitch.sim_instruments import Junction

JUNCTION_INPUTS = {"sweep": "value", "sweep.outer": "outer_value"}
"""The attribute of a simulated junction that each axis's source sets, by the axis's config key."""

# The state file, in the data directory. The manual of release 0.2 gives users this name.
STATE_FILE_NAME = "python-sources.json"


def build_sources(
    config: Config,
    get_resource_manager: Callable[[], "ResourceManager"],
    clock: Clock,
    timeout: float,
    poll_interval: float,
    junction: "Junction | None",
) -> dict[str, Source]:
    """Return the sources by the config key of their axis.

    A simulated `junction` follows the sources that Python functions set. `poll_interval` is the
    longest that one step of a source may wait, in seconds.
    """
    source_keys = {_build_source_key(config, axis) for axis in config.sources.values()}
    if len(source_keys) < len(config.sources):
        raise InputError("sweep and sweep.outer both set the same source")
    sources = {}
    drivers_by_address: dict[str, VisaSource] = {}
    for key, axis in config.sources.items():
        limits = build_slew_limits(axis)
        driver: SourceDriver
        if axis.python:
            driver = PythonSource(key, axis, config.config_directory)
            if junction:
                driver.on_reading = partial(setattr, junction, JUNCTION_INPUTS[key])
        else:
            command_fields = {
                field.name: getattr(axis, field.name) for field in fields(SourceCommands)
            }
            commands = SourceCommands(**command_fields)
            other_channel = drivers_by_address.get(normalize_address(commands.resource))
            driver = VisaSource(
                key, commands, limits, get_resource_manager(), timeout, other_channel, clock
            )
            drivers_by_address[normalize_address(commands.resource)] = driver
        state_file = _open_state_file(config, axis)
        sources[key] = Source(key, driver, limits, clock, poll_interval, state_file, axis.label)
    return sources


def build_slew_limits(axis: Axis) -> SlewLimits:
    limit_fields = {field.name: getattr(axis, field.name) for field in fields(SlewLimits)}
    limit_fields["tolerance"] = axis.effective_tolerance
    return SlewLimits(**{key: value for key, value in limit_fields.items() if value is not None})


def set_source_position(config: Config, label: str, text: str, *, is_in_use: bool) -> float:
    """Store the position that the user gives as `text` for the source `label`, and return it.

    `is_in_use` says whether a daemon is running.
    """
    axes = {axis.label: axis for axis in config.sources.values()}
    if not (axis := axes.get(label)):
        valid_arguments = " or ".join(f'"{name}=VALUE"' for name in axes)
        raise InputError(
            f"--at: expected {valid_arguments}" if axes else "the config has no source"
        )
    if axis.read_python or not axis.python:
        raise InputError(f"{label} can be read, so its position does not need to be given")
    try:
        value = parse_quantity(text, axis.unit)
    except ValueError as error:
        raise InputError(f"{label}: {error}") from None
    state_file = _open_state_file(config, axis)
    if is_in_use and (last_step := state_file.load()) and last_step.taken_at is None:
        raise InputError(
            f"the daemon's call of {axis.python} with {last_step.sent:g} may still move the "
            "source. Shut the daemon down, and only then check the source's position"
        )
    state_file.save(LastStep(value, value, time.time()))
    return value


def _build_source_key(config: Config, axis: Axis) -> str:
    if axis.python:
        return build_python_key(axis.python, config.config_directory)
    return build_visa_key(str(axis.resource), str(axis.set_command))


def _open_state_file(config: Config, axis: Axis) -> SourceStateFile:
    if config.is_simulated and not axis.python:
        return SourceStateFile()
    path = config.data_directory / STATE_FILE_NAME
    try:
        migrate_state_file(path, config.config_directory)
    except BenchFault as error:
        raise InputError(str(error)) from None
    return SourceStateFile(path, _build_source_key(config, axis))
