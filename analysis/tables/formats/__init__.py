"""Stage 1 of the reader: a file, an array or a DataFrame becomes a `RawTable` of named columns."""

from .arrays import read_in_memory_table
from .columns import Column, NumericColumn, TextColumn, concatenate_columns
from .files import read_file
from .raw_table import RawTable

__all__ = [
    "Column",
    "NumericColumn",
    "RawTable",
    "TextColumn",
    "concatenate_columns",
    "read_file",
    "read_in_memory_table",
]
