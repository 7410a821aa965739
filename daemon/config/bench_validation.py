"""Builds the settings of a config's generator and detector, and validates the config by them.

A profile is the file that holds the commands and limits of an instrument model. The top of a ramp
is the height at which it ends.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Protocol, TypeVar

from jjswitch.drivers import (
    CounterSettings,
    GeneratorSettings,
    ScpiGeneratorSettings,
    load_counter_profile,
    load_generator_profile,
)
from jjswitch.drivers.composite_bench import validate_shot
from jjswitch.drivers.detectors.detector import DetectorSettings
from jjswitch.drivers.generators.daqmx_output import DaqmxOutputSettings
from jjswitch.drivers.waveform import FALL_FRACTION
from jjswitch.records.pulse import Pulse

from .bench import CARD_MODEL, TRACE_KEYS, CounterTable, GeneratorTable, PythonBench

Profile = TypeVar("Profile")

# Profiles are cached, so that editing one cannot change a running daemon's bench.
_load_cached_generator_profile = lru_cache(load_generator_profile)
_load_cached_counter_profile = lru_cache(load_counter_profile)


class BenchTables(Protocol):
    """The fields of `Config` that this module reads. Importing `Config` would be circular."""

    @property
    def config_directory(self) -> Path: ...

    @property
    def generator(self) -> GeneratorTable: ...

    @property
    def counter(self) -> CounterTable | None: ...

    @property
    def bench(self) -> PythonBench | None: ...


def validate_bench_tables(config: BenchTables, pulses: Sequence[Pulse]) -> None:
    """Raise ValueError, naming the key, unless the bench can make and detect each of `pulses`."""
    max_length, max_width = (
        max(pulse.total_duration for pulse in pulses),
        config.generator.max_width,
    )
    if max_width is not None and max_length > max_width * (
        1 + 1e-9
    ):  # The margin allows for rounding.
        raise ValueError(
            f"a pulse of {max_length:g} s (pulse.width, with pulse.hold_time if there is a hold) "
            f"is longer than generator.max_width ({max_width:g} s)"
        )
    for pulse in pulses:
        if pulse.is_ramp:
            _validate_ramp(pulse, config.generator)
    _validate_instrument_keys(config)
    generator, detector = build_generator_settings(config), build_detector_settings(config)
    for pulse in pulses:
        validate_shot(generator, detector, pulse, config.generator.max_height)


def build_generator_settings(config: BenchTables) -> GeneratorSettings:
    """Return the generator's settings. A user's class is not loaded, and so has no limits."""
    table = config.generator
    if not table.model:
        return GeneratorSettings(settling_time=table.settling_time)
    if table.model.lower() == CARD_MODEL:
        return DaqmxOutputSettings(
            resource=table.resource, settling_time=0.0, max_height=table.max_height
        )
    profile = _load_profile(
        "generator", _load_cached_generator_profile, table.model, config.config_directory
    )
    return ScpiGeneratorSettings(
        profile, resource=table.resource, settling_time=table.settling_time
    )


def build_detector_settings(config: BenchTables) -> DetectorSettings:
    """Return the detector's settings. A user's class is not loaded, and so has no limits."""
    if (table := config.counter) is None:
        return DetectorSettings(arm_time=0.0, tail_time=0.0)
    if table.python:
        return DetectorSettings(
            arm_time=table.arm_time, tail_time=table.tail_time, delay=table.delay
        )
    if trace_settings := table.trace_settings:
        return trace_settings
    profile = _load_profile(
        "counter", _load_cached_counter_profile, table.model, config.config_directory
    )
    return CounterSettings(
        profile, **table.model_dump(exclude={"model", "python", "options", *TRACE_KEYS})
    )


def _validate_instrument_keys(config: BenchTables) -> None:
    """Raise ValueError unless the tables name exactly one generator and one detector."""
    generator, counter = config.generator, config.counter
    if config.bench:
        if counter or generator.model or generator.resource or generator.python:
            raise ValueError(
                "bench.python replaces [counter], generator.model, generator.resource and "
                "generator.python: remove them. The class must detect the switches too"
            )
    elif not (generator.model or generator.python):
        raise ValueError("generator.model is missing")
    elif counter is None:
        raise ValueError("the [counter] table is missing")
    elif generator.model and not (counter.model or counter.python):
        raise ValueError("counter.model is missing")


def _validate_ramp(pulse: Pulse, generator: GeneratorTable) -> None:
    """Raise ValueError unless a ramp to `max_height` fits, since a top may rise that far."""
    rise_time = pulse.compute_rise_time(generator.max_height)
    if rise_time >= pulse.period:
        exceeded_limit = f"pulse.period ({pulse.period:g} s)"
    elif generator.max_width and rise_time * (1 + FALL_FRACTION) > generator.max_width * (1 + 1e-9):
        exceeded_limit = (
            f"generator.max_width ({generator.max_width:g} s), "
            f"with {FALL_FRACTION:.0%} more for its fall"
        )
    else:
        return
    raise ValueError(
        f"at a pulse.ramp_rate of {pulse.ramp_rate:g} V/s, a ramp to generator.max_height "
        f"({generator.max_height:g} V) takes {rise_time:g} s, which does not fit into "
        f"{exceeded_limit}. Raise the rate or pulse.ramp_start, or lower generator.max_height"
    )


def get_bench_addresses(config: BenchTables) -> dict[str, str]:
    """Return the addresses of the built-in generator and detector, by config key."""
    tables: dict[str, GeneratorTable | CounterTable | None] = {
        "generator": config.generator,
        "counter": config.counter,
    }
    return {
        f"{name}.resource": table.resource
        for name, table in tables.items()
        if table and table.model
    }


def _load_profile(
    role: str, load: Callable[[str, Path], Profile], model: str, config_directory: Path
) -> Profile:
    try:
        return load(model, config_directory)
    except ValueError as error:
        raise ValueError(f"{role}.model: {error}") from None
