"""Stage 3 of the reader: a `RawTable` and a `TableSchema` become curves."""

from .curves import build_curves
from .export_replay import ExportedRun
from .exports import build_export_curves

__all__ = ["ExportedRun", "build_curves", "build_export_curves"]
