"""Builds the bench (generator and detector) that a config describes. No instrument is contacted."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from jjswitch.daemon.config import Config
from jjswitch.drivers import (
    Bench,
    Clock,
    CompositeBench,
    GeneratorSettings,
    PythonCounterSettings,
    SteppedSource,
)
from jjswitch.drivers.detectors.daqmx import DaqmxSettings
from jjswitch.drivers.detectors.detector import DetectorSettings
from jjswitch.drivers.detectors.recording import RecordingSettings
from jjswitch.drivers.generators.daqmx_output import DaqmxOutputSettings
from jjswitch.drivers.generators.sampled_generator import SampledGeneratorSettings
from jjswitch.drivers.generators.stepped_source import SteppedSourceSettings
from jjswitch.records.extras import require_module
from jjswitch.records.models import Caution
from jjswitch.records.units import format_quantity

from .plugin import load_bench, load_counter, load_generator

if TYPE_CHECKING:
    from pyvisa import ResourceManager

    from jjswitch.sim_instruments import SimulatedBench

Settings = TypeVar("Settings", GeneratorSettings, DetectorSettings)

# Heights below generator.max_height by more than this factor (10 dB) get a warning.
_MAX_RANGE_RATIO = 10**0.5


def build_bench(
    config: Config,
    get_resource_manager: Callable[[], "ResourceManager"],
    clock: Clock,
    timeout: float,
    simulator: "SimulatedBench | None" = None,
    generator: object = None,
) -> Bench:
    """Build the bench. `generator`, if given, is the object that `generator.python` describes."""
    if config.bench:
        return load_bench(config.bench, config.config_directory)
    detector_settings = _connect_card(_load_detector_settings(config), simulator)
    generator_settings = _connect_card(config.generator_settings, simulator)
    if config.generator.python:
        is_recording = isinstance(detector_settings, RecordingSettings)
        generator_settings = _load_generator_settings(config, generator, simulator, is_recording)
    uses_visa = generator_settings.uses_visa or detector_settings.uses_visa
    manager = get_resource_manager() if uses_visa else None
    return CompositeBench(
        manager, generator_settings, detector_settings, clock=clock, timeout=timeout
    )


def build_range_warning(config: Config, height: float) -> Caution | None:
    """Return a warning if `height` is so far below the generator's fixed range as to be inexact."""
    max_height = config.generator.max_height
    has_fixed_range = config.generator_settings.has_fixed_range
    if not (has_fixed_range and 0 < height < max_height / _MAX_RANGE_RATIO):
        return None
    return Caution(
        code="range",
        message=f"Heights near {format_quantity(float(f'{height:.2g}'), 'V')} are far below "
        f"generator.max_height ({format_quantity(max_height, 'V')}), where the generator's range "
        "is held. They may be less accurate than its data sheet says, or out of reach. Lower "
        "generator.max_height to at most three times the heights in use.",
    )


def _load_detector_settings(config: Config) -> DetectorSettings:
    settings, table = config.detector_settings, config.counter
    if not (table and table.python):
        return settings
    counter = load_counter(table.python, table.options, config.config_directory)
    return PythonCounterSettings(counter, **vars(settings))


def _load_generator_settings(
    config: Config, device: Any, simulator: "SimulatedBench | None", is_recording: bool
) -> GeneratorSettings:
    table = config.generator
    if device is None:
        device = load_generator(str(table.python), table.options, config.config_directory)
    if isinstance(device, SteppedSource):
        return SteppedSourceSettings(source=device, max_height=table.max_height)
    if simulator:
        from .simulated_generator import replace_generator

        device = replace_generator(device, simulator)
    return SampledGeneratorSettings(
        device=device,
        max_height=table.max_height,
        settling_time=table.settling_time,
        is_recording=is_recording,
    )


def _connect_card(settings: Settings, simulator: "SimulatedBench | None") -> Settings:
    """Return `settings`, with the simulated card in place of a real one if there is a simulator."""
    card_settings: object = settings
    if not isinstance(card_settings, DaqmxSettings | DaqmxOutputSettings):
        return settings
    require_module("nidaqmx", "daqmx")
    changes: dict[str, Any] = {"resource": "Dev1", "driver": simulator.card} if simulator else {}
    return replace(settings, **changes)
