"""Measures and analyses the switching current of Josephson junctions.

`Meter` measures, `fit` and `escape` analyse files, runs and tables, and `load` reads a stored run.
The names here are imported on first use, so that `import jjswitch` is fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jjswitch.analysis.escape import escape
    from jjswitch.analysis.fit import fit
    from jjswitch.analysis.load import load
    from jjswitch.analysis.results import Results
    from jjswitch.daemon.meter import Meter
    from jjswitch.daemon.wire.client import Client
    from jjswitch.drivers import (
        Bench,
        BenchError,
        BenchFault,
        SteppedSource,
        WaveformGenerator,
        switch_times,
    )
    from jjswitch.records.errors import DaemonError, DaemonTimeout, InputError

_LAZY_IMPORTS = {
    ".analysis.escape": ("escape",),
    ".analysis.fit": ("fit",),
    ".analysis.load": ("load",),
    ".analysis.results": ("Results",),
    ".daemon.meter": ("Meter",),
    ".daemon.wire.client": ("Client",),
    ".drivers": (
        "Bench",
        "BenchError",
        "BenchFault",
        "SteppedSource",
        "WaveformGenerator",
        "switch_times",
    ),
    ".records.errors": ("DaemonError", "DaemonTimeout", "InputError"),
}
__all__ = [
    "Bench",
    "BenchError",
    "BenchFault",
    "Client",
    "DaemonError",
    "DaemonTimeout",
    "InputError",
    "Meter",
    "Results",
    "SteppedSource",
    "WaveformGenerator",
    "escape",
    "fit",
    "load",
    "switch_times",
]


def __getattr__(name: str) -> Any:
    for module_name, names in _LAZY_IMPORTS.items():
        if name in names:
            return getattr(import_module(module_name, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
