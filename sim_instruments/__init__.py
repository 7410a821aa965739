"""A simulated junction and the instruments around it, in process or on loopback TCP."""

from .bench import SimulatedBench
from .devices.models import IDENTITIES
from .faults import FAULT_KINDS
from .physics.junction import Junction
from .settings import (
    BenchSettings,
    JunctionSettings,
    Physics,
    Readout,
    RecorderSettings,
    SourceSettings,
)
from .transport.tcp_server import TcpServer

__all__ = [
    "FAULT_KINDS",
    "IDENTITIES",
    "BenchSettings",
    "Junction",
    "JunctionSettings",
    "Physics",
    "Readout",
    "RecorderSettings",
    "SimulatedBench",
    "SourceSettings",
    "TcpServer",
]
