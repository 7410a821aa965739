"""The command headers, limits and identities of the simulated generator and counter models.

Headers are in the manuals' notation, in which lower case and [] mark optional parts.
"""

from dataclasses import dataclass, replace

from .instrument import Limits


@dataclass(frozen=True)
class GeneratorModel:
    identity: str
    period_header: str
    width_header: str
    edge_header: str
    period_limits: Limits
    edge_limits: Limits
    min_width: float
    max_pulse_count: int
    min_amplitude: float
    """In volts across a high impedance."""
    max_dac_code: int
    """The DAC code that represents +1 in an arbitrary waveform."""
    default_edge_time: float = 5e-9
    slow_edge_width: float = 0.0
    """A pulse narrower than this many seconds must have the fastest edges."""
    level_step: float = 1e-4
    """The finest step of a level; larger levels have four digits."""
    width_step: float = 0.0
    has_coupled_levels: bool = True
    """Whether setting a level beyond the other moves the other. If False, it is clipped."""
    has_hold_command: bool = True
    """Whether the model has `FUNC:PULS:HOLD`."""
    is_modern: bool = False
    """Whether it has two channels, level limits, two edge times, named waveforms and `ABOR`."""


_33500 = GeneratorModel(
    identity="Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00",
    period_header="FUNCtion:PULSe:PERiod",
    width_header="FUNCtion:PULSe:WIDTh",
    edge_header="FUNCtion:PULSe:TRANsition[:BOTH]",
    period_limits=(33.3e-9, 1e6),
    edge_limits=(8.4e-9, 1e-6),
    min_width=16e-9,
    max_pulse_count=100_000_000,
    min_amplitude=0.002,
    max_dac_code=32_767,
    default_edge_time=10e-9,
    slow_edge_width=20e-9,
    level_step=1e-6,
    is_modern=True,
)

GENERATORS = {
    "33220A": GeneratorModel(
        identity="Agilent Technologies,33220A,SIM0000001,2.02-2.02-22-2",
        period_header="PULSe:PERiod",
        width_header="FUNCtion:PULSe:WIDTh",
        edge_header="FUNCtion:PULSe:TRANsition",
        period_limits=(200e-9, 2000.0),
        edge_limits=(5e-9, 100e-9),
        min_width=20e-9,
        max_pulse_count=50_000,
        min_amplitude=0.02,
        max_dac_code=8191,
        width_step=10e-9,
    ),
    "33250A": GeneratorModel(
        identity="Agilent Technologies,33250A,SIM0000001,2.04-1.01-2.00-03-2",
        period_header="PULSe:PERiod",
        width_header="PULSe:WIDTh",
        edge_header="PULSe:TRANsition",
        period_limits=(20e-9, 2000.0),
        edge_limits=(5e-9, 1e-3),
        min_width=8e-9,
        max_pulse_count=1_000_000,
        min_amplitude=0.02,
        max_dac_code=2047,
        has_coupled_levels=False,
        has_hold_command=False,
    ),
    "33500": _33500,
    "33600": replace(
        _33500,
        identity="Keysight Technologies,33622A,SIM0000001,A.02.03-3.15-03-64-02",
        edge_limits=(2.9e-9, 1e-6),
        slow_edge_width=0.0,
        min_width=5e-9,
    ),
}

COUNTERS = {
    "53220A": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1",
    "53230A": "Agilent Technologies,53230A,SIM0000002,2.09-1.19-01-1",
    "53131A": "HEWLETT-PACKARD, 53131A,SIM0000002,4243",
    "53132A": "HEWLETT-PACKARD,53132A,SIM0000002,4243",
}
"""The counters' identities. The simulated models of one family differ in nothing else."""

IDENTITIES = {
    "generator": {name: model.identity for name, model in GENERATORS.items()},
    "counter": COUNTERS,
}
"""Each simulated model's reply to *IDN?, by role and name.

The serial number marks it as simulated, also where the real model always gives 0.
"""
