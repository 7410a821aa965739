"""Stage 2 of the reader: the columns and the user's flags determine a `TableSchema`.

Inference only decides what no flag gave, and changes no data. It rejects an ambiguous table.
"""

from .roles import has_height_column
from .schema_inference import Inference, infer_schema

__all__ = ["Inference", "has_height_column", "infer_schema"]
