"""The model of the whole config, and the validation that spans several tables."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from jjswitch.design.model.coordinates import POLARITY
from jjswitch.drivers import GeneratorSettings
from jjswitch.drivers.detectors.detector import DetectorSettings
from jjswitch.drivers.generators.daqmx_output import get_device_name
from jjswitch.records.errors import InputError
from jjswitch.records.pulse import Pulse

from .axis import SIMULATED_TEMPERATURE_KEY, Axis
from .bench import CARD_MODEL, CounterTable, GeneratorTable, PythonBench, Visa
from .bench_validation import (
    build_detector_settings,
    build_generator_settings,
    get_bench_addresses,
    validate_bench_tables,
)
from .daemon import DaemonTable, Recovery
from .measurement import JobTables
from .policy import BENCH, INSTRUMENT, OPERATIONAL
from .simulator import Simulator
from .sweep import Sweep, SweepSetpoint, generate_setpoints

# An axis with more values than this has only its extreme values validated against the bench.
_MAX_VALIDATED_VALUES = 100


class Config(JobTables):
    config_directory: Path = Field(exclude=True)
    """The directory of the config file. Paths in the config are relative to it."""
    daemon: Annotated[DaemonTable, OPERATIONAL] = DaemonTable()
    visa: Annotated[Visa, OPERATIONAL] = Visa()
    generator: GeneratorTable
    counter: Annotated[CounterTable | None, INSTRUMENT] = None
    bench: PythonBench | None = None
    recovery: Annotated[Recovery, OPERATIONAL] = Recovery()
    sweep: Sweep | None = None
    simulator: Annotated[Simulator, BENCH] = Simulator()

    @model_validator(mode="before")
    @classmethod
    def _use_card_input(cls, tables: Any) -> Any:
        """If the generator is a card and no detector is named, select that card's input."""
        generator, counter = tables.get("generator"), tables.get("counter")
        if not (isinstance(generator, dict) and isinstance(counter, dict)):
            return tables
        if str(generator.get("model")).lower() != CARD_MODEL or {"model", "python"} & set(counter):
            return tables
        device_name = get_device_name(str(generator.get("resource", "")))
        return {**tables, "counter": {"model": "DAQmx", "resource": device_name, **counter}}

    @model_validator(mode="after")
    def _validate_tables(self) -> Self:
        max_height = self.generator.max_height
        if self.search.high > max_height:
            raise ValueError(
                f"search.high ({self.search.high:g} V) is above generator.max_height "
                f"({max_height:g} V)"
            )
        if self.simulator.critical_current and not self.generator.bias_resistance:
            raise ValueError("simulator.critical_current needs generator.bias_resistance")
        addresses = {key: address.upper() for key, address in self.addresses.items() if address}
        if addresses.get("sweep.outer.resource", "") == addresses.get("sweep.resource"):
            del addresses["sweep.outer.resource"]  # Two channels of one instrument.
        if self.generator.model.lower() == CARD_MODEL:
            addresses.pop("generator.resource", None)  # The card's input may be the detector.
        if len(set(addresses.values())) < len(addresses):
            raise ValueError(f"{', '.join(addresses)} must all differ")
        if self.pulse.is_ramp and self.design.scan:
            raise ValueError("design.scan is for pulses: ramps measure the whole curve. Remove it")
        self._validate_coordinates()
        validate_bench_tables(self, self.list_extreme_pulses(_MAX_VALIDATED_VALUES))
        return self

    def _validate_coordinates(self) -> None:
        for axis in self.axes.values():
            is_physical = self.is_simulated and self.simulator.critical_current
            if axis.parameter == SIMULATED_TEMPERATURE_KEY and not is_physical:
                raise ValueError(
                    f"{SIMULATED_TEMPERATURE_KEY} can only be swept with visa.backend = "
                    f'"sim" and a '
                    "simulator.critical_current. Configure a real cryostat as a source"
                )
            if axis.label in self.at:
                raise ValueError(f"at.{axis.label} has the name of an axis of the sweep")
        signs = [pulse.sign for pulse in self.pulse.pulses]
        if POLARITY in self.at and [self.at[POLARITY]] != signs:
            raise ValueError(f"at.{POLARITY} only names the polarity: set it in pulse.polarity")

    def list_extreme_pulses(self, max_value_count: int = 2) -> list[Pulse]:
        """Return the pulses at the extreme values of each axis that sets a pulse parameter.

        An axis with at most `max_value_count` values contributes all of its values.
        """

        def select_extremes(values: tuple[float, ...]) -> tuple[float, ...]:
            # A hold of 0 means no hold, so the smallest non-zero value is an extreme too.
            extremes = min(values), min(filter(None, values), default=0), max(values)
            return values if len(values) <= max_value_count else extremes

        reduced_axes = [
            axis.model_copy(update={"series": select_extremes(axis.series)})
            for axis in self.axes.values()
            if axis.pulse_key
        ]
        try:
            pulses = list(
                dict.fromkeys(
                    setpoint.pulse for setpoint in generate_setpoints(reduced_axes, self.pulse, {})
                )
            )
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(f"sweep.values give an impossible pulse: {cause}") from None
        is_hold_swept = any(
            axis.pulse_key.startswith("hold") for axis in self._described_axes.values()
        )
        is_hold_requested = any(pulse.hold_level or pulse.hold_time for pulse in pulses)
        if (
            is_hold_requested
            and not any(pulse.has_hold for pulse in pulses)
            and (reduced_axes or not is_hold_swept)
        ):
            raise ValueError(
                "a hold needs both pulse.hold_level and pulse.hold_time. For none, set both to 0"
            )
        return pulses

    @property
    def generator_settings(self) -> GeneratorSettings:
        return build_generator_settings(self)

    @property
    def detector_settings(self) -> DetectorSettings:
        return build_detector_settings(self)

    @property
    def data_directory(self) -> Path:
        return self.config_directory / Path(self.daemon.data).expanduser()

    @property
    def is_simulated(self) -> bool:
        """Whether the simulator is used. It replaces no bench that is all the user's own code."""
        return self.visa.backend == "sim" and bool(get_bench_addresses(self))

    @property
    def burst_gap(self) -> float:
        """The sum of the configured waits before and after each burst, in seconds."""
        return self.counter.arm_time + self.counter.tail_time if self.counter else 0.0

    @property
    def axes(self) -> dict[str, Axis]:
        """The axes that have values, by the key of their table, the outer axis first."""
        return {key: axis for key, axis in self._described_axes.items() if axis.series}

    @property
    def sources(self) -> dict[str, Axis]:
        """The axes that set a source, with or without values."""
        return {
            key: axis for key, axis in self._described_axes.items() if axis.parameter == "source"
        }

    @property
    def _described_axes(self) -> dict[str, Axis]:
        return self.sweep.axes_by_key if self.sweep else {}

    def list_setpoints(self) -> list[SweepSetpoint]:
        """Return the setpoint of every point, in measuring order. A single curve has one."""
        return list(generate_setpoints(list(self.axes.values()), self.pulse, self.at))

    @property
    def addresses(self) -> dict[str, str]:
        """The VISA addresses of all instruments, by config key."""
        addresses = get_bench_addresses(self)
        for key, axis in self.sources.items():
            if axis.resource is not None:
                addresses[f"{key}.resource"] = axis.resource
        return addresses

    def validate_addresses(self) -> None:
        """Raise InputError for a blank address, which is valid for a study but not for a run."""
        if blank_keys := [key for key, address in self.addresses.items() if not address.strip()]:
            raise InputError(f"fill in the VISA address in {' and '.join(blank_keys)}")

    def to_tables(self) -> dict[str, Any]:
        """Return the config as nested dictionaries of JSON values, without the unset keys."""
        return self.model_dump(mode="json", exclude_none=True)
