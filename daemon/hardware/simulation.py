"""Builds the simulator and its settings from a config. No measuring code reads these settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace

from jjswitch.daemon.config import Config, SweepSetpoint
from jjswitch.daemon.config.axis import SIMULATED_TEMPERATURE_KEY, Axis
from jjswitch.design.model.coordinates import POLARITY
from jjswitch.drivers import (
    Clock,
    CounterProfile,
    CounterSettings,
    GeneratorProfile,
    GeneratorSettings,
    ScpiGeneratorSettings,
)
from jjswitch.drivers.detectors.daqmx import DaqmxSettings
from jjswitch.drivers.detectors.trace_detector import TraceSettings
from jjswitch.drivers.visa.profile import Connection
from jjswitch.records.errors import InputError
from jjswitch.sim_instruments import (
    IDENTITIES,
    BenchSettings,
    Junction,
    JunctionSettings,
    Physics,
    Readout,
    RecorderSettings,
    SimulatedBench,
    SourceSettings,
)
from jjswitch.sim_instruments.devices.source import Source


@dataclass
class Simulation:
    """Applies to the simulated junction the changes that happen physically to a real one."""

    junction: Junction
    clock: Clock
    has_sources: bool
    sources: Mapping[str, Source | None] = field(default_factory=dict)
    """The simulated VISA sources, by the config key of their axis."""

    def __post_init__(self) -> None:
        self._configured_settings = self.junction.settings

    def begin_run(self, *seed: int) -> None:
        """Reset the junction to its configured settings, and seed its random numbers."""
        self.junction.settings = self._configured_settings
        self.junction.restart(seed, self.clock.now())

    def set_temperature(self, axes: Iterable[Axis], setpoint: SweepSetpoint) -> None:
        """Set the junction's temperature, if one of `axes` sweeps `simulator.temperature`."""
        for axis in axes:
            if axis.parameter == SIMULATED_TEMPERATURE_KEY and (
                physics := self._configured_settings.physics
            ):
                swept_physics = replace(physics, temperature=setpoint.at[axis.label])
                self.junction.settings = replace(self._configured_settings, physics=swept_physics)

    def set_coordinates(self, at: Mapping[str, float]) -> None:
        """Move the junction to the coordinates `at`, which the user's own code has set."""
        if not self.has_sources:
            self.junction.value = sum(at[name] for name in at if name != POLARITY)

    def restore_sources(self, config: Config, setpoint: SweepSetpoint) -> None:
        """Set the sources to where an interrupted run left them, as real ones would have stayed."""
        for key, source in self.sources.items():
            if source and (axis := config.sources.get(key)) and axis.series:
                source.value = setpoint.at[axis.label]


def build_junction_settings(config: Config) -> JunctionSettings:
    simulator_table, physics = config.simulator, None
    if simulator_table.critical_current:
        field_values = {**dict(simulator_table), **dict(config.generator)}
        physics = Physics(**{field.name: field_values[field.name] for field in fields(Physics)})
    field_values = {**dict(simulator_table), "physics": physics}
    return JunctionSettings(
        **{field.name: field_values[field.name] for field in fields(JunctionSettings)}
    )


def build_source_settings(config: Config, axis: Axis) -> SourceSettings:
    simulator_table, connection = config.simulator, axis.connection or Connection()
    return SourceSettings(
        str(axis.resource),
        str(axis.set_command),
        str(axis.read_command),
        initial=axis.initial_value,
        # A Python function returns only once the value is reached.
        resolution=0.0 if axis.python else simulator_table.source_resolution,
        lag=0.0 if axis.python else simulator_table.source_lag,
        message_end=connection.write_termination[-1].encode(),
        reply_end=connection.read_termination.encode(),
    )


def build_simulated_bench(config: Config, seed: int | tuple[int, ...] | None) -> SimulatedBench:
    if (counter := config.counter) is None:
        raise InputError("a Python bench cannot be simulated: remove the [bench] table")
    simulator_table, trace_settings = config.simulator, counter.trace_settings
    sources = {
        key: build_source_settings(config, axis)
        for key, axis in config.sources.items()
        if not axis.python
    }
    detector = config.detector_settings
    try:
        generator_model, generator_channel = _select_generator(config.generator_settings)
        bench = SimulatedBench(
            BenchSettings(
                junction=build_junction_settings(config),
                generator_model=generator_model,
                generator_resource=config.generator.resource,
                generator_channel=generator_channel,
                counter_model=_find_simulated_model(detector.profile)
                if isinstance(detector, CounterSettings)
                else "53220A",
                amplifier_sign=-1 if (counter.threshold or 0) < 0 else 1,
                counter_resource=counter.resource,
                recorder=_build_recorder_settings(config, trace_settings)
                if trace_settings
                else None,
                source=sources.get("sweep"),
                outer_source=sources.get("sweep.outer"),
                setting_time=simulator_table.setting_time,
                command_time=simulator_table.command_time,
                speed=None if simulator_table.speed == "max" else simulator_table.speed,
                seed=seed,
                fault_rate=simulator_table.fault_rate,
                faults=simulator_table.faults,
            )
        )
        bench.resource_manager()  # This raises ValueError for an invalid VISA address.
    except ValueError as error:
        raise InputError(f"the simulator cannot be set up: {error}") from None
    return bench


def _select_generator(settings: GeneratorSettings) -> tuple[str, int]:
    """Return the simulated generator's model, and its channel that is wired to the junction."""
    if isinstance(settings, ScpiGeneratorSettings):
        return _find_simulated_model(settings.profile), min(settings.profile.channel, 2)
    return "DAQmx" if settings.is_built_in else "AWG", 1


def _build_recorder_settings(config: Config, trace_settings: TraceSettings) -> RecorderSettings:
    simulator_table, default_signal = config.simulator, 2 * trace_settings.threshold
    signal = default_signal if simulator_table.signal is None else simulator_table.signal
    readout = Readout(
        signal, simulator_table.noise * abs(default_signal), simulator_table.rise_time
    )
    wiring = (
        trace_settings.channel,
        trace_settings.bias_channel,
        isinstance(trace_settings, DaqmxSettings),
    )
    return RecorderSettings(
        readout, simulator_table.arming_time, simulator_table.transfer_rate, *wiring
    )


def _find_simulated_model(profile: GeneratorProfile | CounterProfile) -> str:
    """Return the name of the simulated model whose identity matches `profile`."""
    models = IDENTITIES[profile.kind]
    for name in sorted(models, key=lambda name: name != profile.name):
        if profile.matches(models[name].split(",")[1].strip()):
            return name
    raise ValueError(f"{profile.kind}.model matches none of its models: {', '.join(models)}")
