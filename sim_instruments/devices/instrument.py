"""The base class of the instruments: a command table, settings, an error queue and status."""

import functools
import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from jjswitch.sim_instruments.clock import Clock, CommandTimer

from . import scpi
from .scpi import Command, ScpiError

Handler = Callable[..., str | None]
"""A function that takes a command's parameters as text, and returns a query's response."""
Limits = tuple[float, float]

MAX_LOGGED_COMMANDS = 10_000
OPERATION_COMPLETE, POWER_ON = 1, 128
ERROR_EVENT_BITS = {1: 32, 2: 16, 3: 8, 4: 4}
"""The event status register's bit for each class of error: 1 is -1xx, 2 is -2xx, and so on."""


class InstrumentBusyError(Exception):
    """The command must be retried at the real time `retry_time`, which may be infinite."""

    def __init__(self, retry_time: float) -> None:
        self.retry_time = retry_time


def raise_if_busy(retry_time: float) -> None:
    if retry_time > time.perf_counter():
        raise InstrumentBusyError(retry_time)


class Instrument:
    error_queue_size = 20
    has_error_queue_per_connection = False
    identity_ends_message = False
    message_end = reply_end = b"\n"

    def __init__(self, identity: str) -> None:
        self.identity = identity
        self.settings: dict[str, Any] = {}
        self.commands: deque[str] = deque(maxlen=MAX_LOGGED_COMMANDS)
        """The latest commands received, in upper case and with their full header path."""
        self.errors: deque[str] = deque()
        self.timer = CommandTimer(Clock(None), 0.0)
        self.overlaps = 0
        self.dead = False
        """While True, the instrument accepts connections but ignores all commands."""
        self.is_blocked = False
        """While True, commands stay queued. A device clear resets the flag."""
        self.reset_time = 0.0
        """Real seconds by which `*RST` delays later messages."""
        self.moment_hook: Callable[[Instrument, str], None] = lambda instrument, moment: None
        """The fault injector's hook, called at each moment of a burst that can have a fault."""
        self.reply_fault: Callable[[bytes], tuple[bytes, bytes]] | None = None
        """If set, maps the next reply to the bytes sent now and the bytes sent late."""
        self._defaults: dict[str, Any] = {}
        self._command_table: list[tuple[str, range, Handler]] = []
        self._handler_cache: dict[str, tuple[range, Handler]] = {}
        self._event_status = POWER_ON
        self._is_completion_requested = False
        self.add_command("*IDN?", lambda: self.identity)
        self.add_command("*RST", self._handle_reset)
        self.add_command("*CLS", self._clear_status)
        self.add_command("*WAI", lambda: raise_if_busy(self.get_completion_time()))
        self.add_command("*OPC", self._request_completion)
        self.add_command("*OPC?", self._query_completion)
        self.add_command("*ESR?", self._pop_event_status)
        self.add_command("*STB?", lambda: "+4" if self.errors else "+0")
        self.add_command("SYSTem:ERRor[:NEXT]?", self._pop_error)

    def execute(self, command: Command) -> str | None:
        """Execute `command`, or raise `InstrumentBusyError`. SCPI errors are queued."""
        try:
            parameter_counts, handler = self._find_handler(command.header)
            if len(command.parameters) not in parameter_counts:
                raise ScpiError(-109 if len(command.parameters) < parameter_counts.start else -108)
            return handler(*command.parameters)
        except ScpiError as error:
            self.queue_error(error.code)
            return None

    def queue_error(self, code: int, detail: str = "") -> None:
        self._event_status |= ERROR_EVENT_BITS[-code // 100]
        if len(self.errors) >= self.error_queue_size:
            self.errors.pop()
            code, detail = -350, ""
        self.errors.append(_format_error_entry(code, detail))

    def get_completion_time(self) -> float:
        """Return the real time at which the current operation ends."""
        return 0.0

    def reset(self) -> None:
        self.settings.update(self._defaults)
        self._is_completion_requested = False

    def power_cycle(self) -> None:
        self.reset()
        self.errors.clear()
        self._event_status, self.is_blocked = POWER_ON, False

    def handle_device_clear(self) -> None:
        self._is_completion_requested = self.is_blocked = False

    # Command registration. Headers are in the manuals' notation.

    def add_command(
        self, header: str, handler: Handler, required_count: int = 0, optional_count: int = 0
    ) -> None:
        self._command_table.append(
            (header, range(required_count, required_count + optional_count + 1), handler)
        )

    def add_setting(
        self,
        header: str,
        name: str,
        default: object,
        parser: Callable[[str], object],
        formatter: Callable[[Any], str] = str,
    ) -> None:
        self.settings[name] = self._defaults[name] = default
        self.add_command(
            header, lambda text: self.settings.update({name: parser(text)}), required_count=1
        )
        self.add_command(header + "?", lambda: formatter(self.settings[name]))

    def add_boolean(self, header: str, name: str, default: bool) -> None:
        self.add_setting(header, name, default, scpi.parse_boolean, lambda is_on: str(int(is_on)))

    def add_choice(self, header: str, name: str, *choices: str) -> None:
        """Register an enumerated setting, whose default is the first of `choices`."""
        default = scpi.get_short_form(choices[0])
        self.add_setting(header, name, default, lambda text: scpi.parse_choice(text, *choices))

    def add_number(
        self,
        header: str,
        name: str,
        default: float,
        limits: Limits | Callable[[], Limits],
        setter: Callable[[float], None] | None = None,
        getter: Callable[[], float] | None = None,
        allows_infinity: bool = False,
    ) -> None:
        """Register a numeric setting. A value outside `limits` is clipped, with a queued error.

        `setter` replaces plain assignment. With a `getter` too, the value is derived from other
        settings and is not stored. `allows_infinity` exempts `INFinity` from clipping.
        """
        if getter is None:
            self.settings[name] = self._defaults[name] = default
        get_limits = limits if callable(limits) else lambda: limits
        assign_value = setter or functools.partial(self.settings.__setitem__, name)

        def write_value(text: str) -> None:
            low, high = get_limits()
            value = scpi.parse_number(
                text, MINimum=low, MAXimum=high, DEFault=default, INFinity=scpi.INFINITY
            )
            is_infinite = allows_infinity and value == scpi.INFINITY
            assign_value(value if is_infinite else self.clip_value(value, low, high))

        def read_value(limit: str = "") -> str:
            if limit:
                is_maximum = scpi.parse_choice(limit, "MINimum", "MAXimum") == "MAX"
                return self.format_value(get_limits()[is_maximum])
            return self.format_value(getter() if getter else self.settings[name])

        self.add_command(header, write_value, required_count=1)
        self.add_command(header + "?", read_value, optional_count=1)

    def clip_value(self, value: float, low: float, high: float) -> float:
        clipped = min(max(value, low), high)
        if not math.isclose(clipped, value):
            self.queue_error(-222, f"value clipped to {'upper' if value > high else 'lower'} limit")
        return clipped

    def format_value(self, value: float) -> str:
        return scpi.format_number(value)

    def _find_handler(self, header: str) -> tuple[range, Handler]:
        if header not in self._handler_cache:
            # Later entries take precedence, so that a subclass can override a command.
            for notation, parameter_counts, handler in reversed(self._command_table):
                if scpi.compile_notation(notation).fullmatch(header):
                    self._handler_cache[header] = parameter_counts, handler
                    break
            else:
                raise ScpiError(-113)
        return self._handler_cache[header]

    def _handle_reset(self) -> None:
        self.reset()
        self.timer.delay_commands(self.reset_time)

    def _clear_status(self) -> None:
        self.errors.clear()
        self._event_status = 0
        self._is_completion_requested = False

    def _request_completion(self) -> None:
        self._is_completion_requested = True

    def _query_completion(self) -> str:
        raise_if_busy(self.get_completion_time())
        return "1"

    def _pop_event_status(self) -> str:
        events, self._event_status = self._event_status, 0
        if self._is_completion_requested and self.get_completion_time() <= time.perf_counter():
            self._is_completion_requested = False
            events |= OPERATION_COMPLETE
        return f"{events:+d}"

    def _pop_error(self) -> str:
        return self.errors.popleft() if self.errors else _format_error_entry(0, "")


def _format_error_entry(code: int, detail: str) -> str:
    return f'{code:+d},"{scpi.ERROR_TEXTS[code]}{"; " if detail else ""}{detail}"'
