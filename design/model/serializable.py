"""The base class of the dataclasses that are stored and published as JSON."""

import math
from typing import Annotated, Any, ClassVar, TypeAlias


def _convert_null_to_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _convert_nan_to_null(value: float) -> float | None:
    return None if math.isnan(value) else value


class _NanAsNull:
    """Gives pydantic the schema of `NullableFloat`, without an import of pydantic."""

    def __get_pydantic_core_schema__(self, source_type: Any, handler: Any) -> dict[str, Any]:
        json_schema = {"type": "nullable", "schema": handler(source_type)}
        return {
            "type": "function-after",
            "schema": json_schema,
            "function": {"type": "no-info", "function": _convert_null_to_nan},
            "serialization": {
                "type": "function-plain",
                "function": _convert_nan_to_null,
                "return_schema": json_schema,
                "when_used": "json",
            },
        }


NullableFloat: TypeAlias = Annotated[float, _NanAsNull()]
"""A value that the data may not determine. It is then NaN in Python, and null in JSON."""


class Serializable:
    """Holds the settings that pydantic applies when a subclass is a field of one of its models."""

    __pydantic_config__: ClassVar[dict[str, Any]] = {
        # Converts numpy scalars to Python numbers.
        "revalidate_instances": "always",
        "protected_namespaces": (),
        "use_attribute_docstrings": True,
        "json_schema_serialization_defaults_required": True,
    }

    def model_dump(self) -> dict[str, Any]:
        """Return the fields by name, as the pydantic model of a whole result does."""
        return dict(vars(self))
