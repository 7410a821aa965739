"""A swept source, which accepts the common commands and the sweep's set and read commands."""

import math
import re
import time
from collections.abc import Callable

from jjswitch.sim_instruments.physics.junction import Junction
from jjswitch.sim_instruments.settings import SourceSettings

from . import scpi
from .instrument import Instrument
from .scpi import Command

PLACEHOLDER = "{VALUE}"


class SourceOutput:
    """A source's output at the junction, which approaches the rounded setpoint with a lag.

    `junction_attribute` names the attribute of `junction` that stores the output.
    """

    def __init__(
        self,
        settings: SourceSettings,
        junction: Junction,
        junction_attribute: str,
        get_time: Callable[[], float],
    ) -> None:
        self._settings, self._junction, self._junction_attribute = (
            settings,
            junction,
            junction_attribute,
        )
        self._get_time, self._update_time = get_time, get_time()
        self.set_immediately(settings.initial)
        if settings.lag:
            junction.update_callbacks.append(self.read_value)

    def set_immediately(self, value: float) -> None:
        """Set the output to `value` immediately, without the lag."""
        self._setpoint = self._round_value(value)
        setattr(self._junction, self._junction_attribute, self._setpoint)

    def set_setpoint(self, value: float) -> None:
        if self._settings.lag:
            self.read_value()
            self._setpoint = self._round_value(value)
        else:
            self.set_immediately(value)

    def read_value(self) -> float:
        value: float = getattr(self._junction, self._junction_attribute)
        if lag := self._settings.lag:
            previous_time, self._update_time = self._update_time, self._get_time()
            decay_factor = math.exp((previous_time - self._update_time) / lag)
            value = self._setpoint + (value - self._setpoint) * decay_factor
            setattr(self._junction, self._junction_attribute, value)
        return value

    def use_real_time(self) -> None:
        """Lag in real time, since the bench's clock does not count a TCP client's waits."""
        self._get_time, self._update_time = time.perf_counter, time.perf_counter()

    def _round_value(self, value: float) -> float:
        step = self._settings.resolution
        return float(f"{round(value / step) * step:.15g}") if step else value


class Source(Instrument):
    def __init__(self, settings: SourceSettings, output: SourceOutput) -> None:
        super().__init__("jjswitch,Simulated source,0,1.0")
        self.history: list[float] = []
        """Every value set by command, in order."""
        self.output = output
        self.other_channel: Source | None = None
        """A second source that shares this source's address and connections."""
        self._is_selected = True
        self.message_end, self.reply_end = settings.message_end, settings.reply_end
        # Either command may have several parts, such as one that selects a channel.
        set_parts, read_parts = (
            _split_command(settings.set_command),
            _split_command(settings.read_command),
        )
        value_parts = [part for part in set_parts if PLACEHOLDER in part]
        if "".join(set_parts).count(PLACEHOLDER) != 1 or not read_parts:
            raise ValueError(
                "set_command must contain {value} once and read_command must not be empty, "
                f"got {settings.set_command!r} and {settings.read_command!r}"
            )
        prefix, suffix = (re.escape(text) for text in value_parts[0].split(PLACEHOLDER))
        self._set_pattern = re.compile(f"{prefix}({scpi.DECIMAL_PATTERN}){suffix}")
        self._read_query = read_parts[-1]
        self._auxiliary_commands = {
            part for part in set_parts + read_parts if not part.startswith("*")
        }
        self._auxiliary_commands.discard(value_parts[0])

    @property
    def value(self) -> float:
        return self.output.read_value()

    @value.setter
    def value(self, value: float) -> None:
        self.output.set_immediately(value)

    def execute(self, command: Command) -> str | None:
        text = str(command)
        if other_channel := self.other_channel:
            # A command unique to one channel selects that channel for the commands they share.
            if self._accepts_command(text) != other_channel._accepts_command(text):
                self._is_selected = self._accepts_command(text)
            if other_channel._accepts_command(text) and not self._is_selected:
                return other_channel.execute(command)
        if (match := self._set_pattern.fullmatch(text)) and math.isfinite(float(match[1])):
            self.output.set_setpoint(float(match[1]))
            self.history.append(float(match[1]))
            return None
        if text == self._read_query:
            return scpi.format_number(self.value, decimals=16)
        if text in self._auxiliary_commands and not command.is_query:
            return None
        return super().execute(command)

    def _accepts_command(self, text: str) -> bool:
        return text in (self._read_query, *self._auxiliary_commands) or bool(
            self._set_pattern.fullmatch(text)
        )


def _split_command(command: str) -> list[str]:
    return [str(part) for line in command.splitlines() for part in scpi.parse_message(line)]
