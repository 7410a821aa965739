"""Reads tables of pulses or ramps in three stages: `formats`, `inference` and `curve_builder`."""

from jjswitch.analysis.options import Options

from .reader import ParsedTable, read_columns, read_table

__all__ = ["Options", "ParsedTable", "read_columns", "read_table"]
