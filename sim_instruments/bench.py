"""A generator, a counter and up to two sources, wired to one junction."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
import pyvisa
from pyvisa.highlevel import VisaLibraryBase

from .circuit import Burst, Circuit, Shots
from .clock import Clock, CommandTimer
from .devices.card import Card
from .devices.card_output import CardOutput
from .devices.counter import Counter531, Counter532
from .devices.generator import Generator
from .devices.instrument import Instrument
from .devices.models import COUNTERS, GENERATORS
from .devices.sample_player import SamplePlayer
from .devices.scope import Scope
from .devices.source import Source, SourceOutput
from .faults import FaultInjector
from .physics.junction import Junction
from .settings import BenchSettings, RecorderSettings, SourceSettings
from .transport.connection import Connection
from .transport.visa_library import create_library

Model = TypeVar("Model")
SAMPLE_GENERATOR_MODELS = ("AWG", "DAQmx")
"""The values of `generator_model` for a user's AWG and for the card's output."""


class SimulatedBench:
    """A simulated bench. Clients may use any thread: a lock serialises their commands."""

    def __init__(self, settings: BenchSettings) -> None:
        self.settings = settings
        self.clock = Clock(settings.speed)
        self.junction = Junction(settings.junction, settings.seed)
        self._circuit = circuit = Circuit(self.junction, self.clock)
        # Separate random streams, so that faults and noise do not change the junction's draws.
        noise_random, fault_random = map(
            np.random.default_rng, np.random.SeedSequence(settings.seed).spawn(2)
        )

        self.plays_samples = settings.generator_model in SAMPLE_GENERATOR_MODELS
        model_name = "33500" if self.plays_samples else settings.generator_model
        model = _get_model("generator", model_name, GENERATORS)
        channel = settings.generator_channel if model.is_modern else 1
        self.generator = Generator(model, circuit, settings.setting_time, channel)
        self.awg = SamplePlayer(circuit, settings.setting_time, noise_random)
        """Drives the junction in place of `generator`, if `plays_samples` is true."""
        recorder = settings.recorder
        card = Card(recorder or RecorderSettings(), circuit, noise_random, CardOutput(self.awg))
        self.counter: Counter531 | Counter532 | Scope | Card
        if recorder:
            self.counter = card if recorder.is_card else Scope(recorder, circuit, noise_random)
        else:
            identity = _get_model("counter", settings.counter_model, COUNTERS)
            counter_class = Counter531 if settings.counter_model.startswith("531") else Counter532
            self.counter = counter_class(identity, circuit, noise_random)
            self.counter.amplifier_sign = settings.amplifier_sign
        for instrument in (self.generator, self.counter):
            instrument.timer = CommandTimer(self.clock, settings.command_time)

        self.instruments: dict[str, Instrument] = {
            "generator": self.generator,
            "counter": self.counter,
        }
        self.addresses = {
            "generator": settings.generator_resource,
            "counter": settings.counter_resource,
        }
        has_card = self.counter is card or settings.generator_model == "DAQmx"
        self.card = card if has_card else None
        if self.plays_samples:
            del self.addresses["generator"]
        if (
            self.counter is card or not settings.counter_resource
        ):  # The detector has no VISA address.
            del self.addresses["counter"]
        self.source = self._add_source("source", settings.source, "value")
        self.outer_source = self._add_source("outer source", settings.outer_source, "outer_value")

        self._faults = FaultInjector(
            settings.fault_rate,
            settings.faults,
            fault_random,
            circuit,
            self.awg if self.plays_samples else self.generator,
            self.counter,
        )
        self._lock = threading.RLock()
        self._library: VisaLibraryBase | None = None

    def resource_manager(self) -> pyvisa.ResourceManager:
        """Return a resource manager that opens `addresses` in process."""
        with self._lock:
            if self._library is None:
                connectors = {
                    pyvisa.rname.to_canonical_name(address): partial(self.connect, role)
                    for role, address in self.addresses.items()
                }
                if len(connectors) < len(self.addresses):
                    raise ValueError(f"two instruments share an address: {self.addresses}")
                self._library = create_library(connectors, self.clock)
            return pyvisa.ResourceManager(self._library)

    def connect(self, role: str) -> Connection:
        return Connection(self.instruments[role], self._lock)

    def add_shot_listener(self, listener: Callable[[Shots], None]) -> None:
        """Call `listener` with the shots of every later burst, as a custom detector needs."""
        self._circuit.listeners.append(listener)
        self._circuit.draws_each_pulse = True

    def inject(self, kind: str, moment: str | None = None) -> None:
        """Queue a fault of `kind`. Each later burst takes one fault from the queue."""
        with self._lock:
            self._faults.queue_fault(kind, moment)

    def _add_source(
        self, role: str, settings: SourceSettings | None, junction_attribute: str
    ) -> Source | None:
        if settings is None:
            return None
        source = Source(
            settings, SourceOutput(settings, self.junction, junction_attribute, self.clock.now)
        )
        inner_source = self.instruments.get("source")
        if isinstance(inner_source, Source) and _is_same_address(
            settings.resource, self.addresses["source"]
        ):
            inner_source.other_channel = source
        else:
            self.instruments[role], self.addresses[role] = source, settings.resource
        return source

    # Recorded state that tests assert on

    @property
    def bursts(self) -> deque[Burst]:
        """The latest triggered bursts that reached the junction."""
        return self._circuit.bursts

    @property
    def faults_struck(self) -> Counter[str]:
        """The number of faults of each kind, including those that prevented their burst."""
        return self._faults.applied_counts

    @property
    def highest_pulse(self) -> float:
        """The largest magnitude of any real voltage that has reached the junction."""
        return self._circuit.highest_pulse

    @property
    def resting_level(self) -> float:
        """The voltage on the junction between pulses, at present."""
        return self._circuit.resting_level

    @property
    def highest_resting_level(self) -> float:
        """The largest magnitude that `resting_level` has had."""
        return self._circuit.highest_resting_level

    @property
    def continuous_pulsing(self) -> bool:
        """Whether the output ever pulsed without waiting for triggers."""
        return self._circuit.continuous_pulsing

    @property
    def output_on(self) -> bool:
        return bool(self.generator.settings["output"]) or self.awg.is_on

    @property
    def relay_switches(self) -> int:
        return self.generator.relay_switches

    @property
    def overlaps(self) -> int:
        """The number of messages received before the previous query's reply had been read."""
        return sum(instrument.overlaps for instrument in self.instruments.values())


def _is_same_address(address: str, other_address: str) -> bool:
    """Return whether two addresses name one instrument. Port 0 means any free port."""
    return address.upper() == other_address.upper() and "::0::" not in address


def _get_model(role: str, name: str, models: Mapping[str, Model]) -> Model:
    if name.upper() not in models:
        raise ValueError(f"no simulated {role} {name!r}: choose from {', '.join(models)}")
    return models[name.upper()]
