"""Instrument drivers behind one interface, `Bench`: it fires pulses and counts the switches."""

from .bench import Bench, BurstResult
from .clock import Clock, RealClock
from .composite_bench import CompositeBench
from .detectors.counter import CounterSettings
from .detectors.python_counter import PythonCounterSettings
from .detectors.switch_times import switch_times
from .errors import BenchError, BenchFault, StopRequestedError
from .generators.generator import GeneratorSettings
from .generators.scpi_generator import ScpiGeneratorSettings
from .generators.stepped_source import SteppedSource
from .generators.waveform_generator import WaveformGenerator
from .guard import Guard, check_pulse
from .sources.source import SlewLimits, Source, SourceDriver
from .sources.visa_source import SourceCommands, VisaSource
from .visa.backend import open_manager
from .visa.generator_profile import GeneratorProfile
from .visa.profile import CounterProfile
from .visa.profile_files import load_counter_profile, load_generator_profile

__all__ = [
    "Bench",
    "BenchError",
    "BenchFault",
    "BurstResult",
    "Clock",
    "CompositeBench",
    "CounterProfile",
    "CounterSettings",
    "GeneratorProfile",
    "GeneratorSettings",
    "Guard",
    "PythonCounterSettings",
    "RealClock",
    "ScpiGeneratorSettings",
    "SlewLimits",
    "Source",
    "SourceCommands",
    "SourceDriver",
    "SteppedSource",
    "StopRequestedError",
    "VisaSource",
    "WaveformGenerator",
    "check_pulse",
    "load_counter_profile",
    "load_generator_profile",
    "open_manager",
    "switch_times",
]
