"""Formats SCPI commands, joins them into messages, and parses replies."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache

PLACEHOLDER_PATTERN = re.compile(r"\{(\w*)\}")
NUMBER_PATTERN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
NO_DATA = 9e37
"""Values from this one up are no data: instruments report 9.9E37 or 9.91E37 for an overload."""


def fill_template(template: str, values: Mapping[str, float | str]) -> str:
    """Replace each `{name}` in `template` by its entry in `values`, at full precision."""
    return PLACEHOLDER_PATTERN.sub(lambda match: _format_value(values[match[1]]), template)


def _format_value(value: float | str) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0").upper()


@lru_cache(maxsize=64)
def pack_commands(commands: tuple[str, ...], max_length: int) -> tuple[str, ...]:
    """Join commands into as few messages as the instrument's input buffer allows."""
    messages, message = [], ""
    for command in commands:
        # Without the colon, a header would be read relative to the one before it.
        joined = message + (";" if command.startswith(("*", ":")) else ";:") + command
        if message and len(joined) > max_length:
            messages.append(message)
            message = ""
        message = joined if message else command
    return (*messages, message)


@lru_cache(maxsize=256)
def parse_number(reply: str) -> float:
    """Return the number in `reply`, with ON as 1 and OFF as 0, or NaN for any other text."""
    if NUMBER_PATTERN.fullmatch(reply):
        return float(reply)
    return {"ON": 1.0, "OFF": 0.0}.get(reply.upper(), math.nan)


def parse_model_field(identity: str) -> str | None:
    """Return the model field of a reply to `*IDN?`, or None if the reply is not an identity."""
    match = re.fullmatch(r'[A-Za-z][^,;"]*,([^,;"]+),[^,]*,.*', identity)
    return match[1].strip() if match else None
