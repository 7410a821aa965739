"""Builds settings from a profile's set-up steps: the commands to send and the checks to run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from .profile import READ_BACK_PRECISION, Step
from .scpi import fill_template, parse_number

RESET_SECONDS = 10.0
"""Seconds allowed for `*RST` beyond the usual timeout. No manual says how long it takes."""
_PINNED_PLACEHOLDERS = ("{average}", "{frequency}", "{sample_rate}")


@dataclass(frozen=True)
class Check:
    """A query, and the number or keyword that its reply must match."""

    query: str
    expected: float | str
    tolerance: float = 0.0

    def accepts(self, reply: str) -> bool:
        if isinstance(self.expected, str):
            return reply.strip('"').upper().startswith(self.expected.upper())
        return abs(parse_number(reply) - self.expected) <= self.tolerance


@dataclass(frozen=True)
class Setting:
    name: str
    set_commands: tuple[str, ...]
    check: Check | None
    is_monitored: bool
    extra_time: float
    """The seconds that the commands may take beyond the usual timeout."""
    is_pinned: bool = False
    """Whether each later read-back must equal the one after the set-up, with no tolerance.

    A ramp's heights are computed from its waveform, so a change far below the set-up's tolerance
    would bias them. Such a setting is watched even if its step says `watch = false`.
    """


def build_settings(
    steps: Mapping[str, Step], values: Mapping[str, float | str], upload_time: float = 0.0
) -> list[Setting]:
    """Return a `Setting` for each of the `steps`, with `values` in its placeholders."""
    settings = []
    for name, step in steps.items():
        text = ";".join(step.set)
        extra_time = RESET_SECONDS * ("*RST" in text.upper()) + upload_time * ("{waveform}" in text)
        commands = tuple(fill_template(command, values) for command in step.set)
        check, is_pinned = _build_check(step, values), step.expect in _PINNED_PLACEHOLDERS
        is_monitored = step.watch or is_pinned
        settings.append(Setting(name, commands, check, is_monitored, extra_time, is_pinned))
    return settings


def _build_check(step: Step, values: Mapping[str, float | str]) -> Check | None:
    if step.query is None:
        return None
    query, text = fill_template(step.query, values), fill_template(str(step.expect), values)
    if math.isnan(value := parse_number(text)):
        return Check(query, text)
    return Check(query, value, step.tolerance + READ_BACK_PRECISION * abs(value))
