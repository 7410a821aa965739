"""The driver for a VISA source that has one command to set its value and one to read it."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from statistics import median
from typing import TYPE_CHECKING

from jjswitch.drivers.clock import Clock
from jjswitch.drivers.errors import BenchError, BenchFault
from jjswitch.drivers.visa.connection import VisaConnection
from jjswitch.drivers.visa.identity import MAX_STALE_REPLIES, query_identity
from jjswitch.drivers.visa.profile import Connection
from jjswitch.drivers.visa.scpi import fill_template

from .reply_parser import is_error_reply, parse_reading
from .source import SlewLimits, SourceDriver

if TYPE_CHECKING:
    from pyvisa import ResourceManager

# Not every source's identity has the four standard fields. A stale reading starts with no letters.
_match_identity = re.compile("[A-Za-z]{2}").match


@dataclass(frozen=True)
class SourceCommands:
    """The fields are the config's keys of the same names."""

    resource: str
    set_command: str
    read_command: str
    unit: str = ""
    connection: Connection | None = None


class VisaSource(SourceDriver):
    def __init__(
        self,
        key: str,
        commands: SourceCommands,
        limits: SlewLimits,
        manager: "ResourceManager",
        timeout: float,
        sibling_source: "VisaSource | None" = None,
        clock: Clock | None = None,
    ) -> None:
        """`sibling_source` is another channel of the instrument, and shares its connection."""
        self._key, self._commands, self._limits = key, commands, limits
        self._manager, self._timeout, self._clock = manager, timeout, clock
        self._sibling_source, self._identity = sibling_source, ""
        self._link = self._create_link()
        self.name = self._link.name

    def open(self, bench_identities: Collection[str]) -> str:
        if self._sibling_source:  # Many instruments accept only one connection.
            self._link, self._identity = self._sibling_source._link, self._sibling_source._identity
            return self._identity
        self._link = self._create_link()
        self._link.connect()  # No device clear is sent, since it sets some sources to zero.
        self._identity = self._query_identity()
        if self._identity in bench_identities:
            self.close()
            raise BenchError(
                f"{self.name} is {self._identity!r}, the generator or the counter. "
                f"Check {self._key}.resource"
            )
        return self._identity

    def read(self) -> float:
        """Return the value. It is queried twice, since a reply that lost digits still parses."""
        command, tolerance = self._commands.read_command, self._limits.tolerance
        replies = [self._link.query(command) for _ in range(2)]
        first, second = map(self._parse_reading, replies)
        if abs(first - second) <= tolerance:
            return second
        if self._limits.arrival_time:  # It may be moving. The median of three excludes a bad reply.
            readings = first, second, self._parse_reading(self._link.query(command))
            if math.isfinite(sum(readings)):
                return median(readings)
        self.close()
        advice = f"Check {self._key}.read_command, or read it in {self._key}.python"
        if math.isfinite(first + second):
            advice = f"If it is noisy or slow, set {self._key}.tolerance or arrival_time"
        raise BenchFault(
            f"{self.name} answered {command!r} with {replies[0][:80]!r} and then "
            f"{replies[1][:80]!r}, not with one number within {tolerance:.4g}. {advice}"
        )

    def send(self, value: float) -> None:
        for command in (
            fill_template(self._commands.set_command, {"value": value}).strip().splitlines()
        ):
            self._link.write(command)
            # Some sources reply to a set command, and that reply must not be parsed as a reading.
            # Once the identity arrives, all such replies are read and the command is processed.
            replies = [self._link.query("*IDN?")]
            while replies[-1] != self._identity:
                if len(replies) > MAX_STALE_REPLIES:
                    self.close()
                    raise BenchFault(
                        f"{self.name} sends extra replies, such as {replies[-1][:80]!r}"
                    )
                replies.append(self._link.read())
            if error_reply := next(filter(is_error_reply, replies[:-1]), None):
                raise BenchError(f"{self.name} refused {command!r}: {error_reply[:120]!r}")

    def close(self) -> None:
        if not self._sibling_source:
            self._link.close()

    def _create_link(self) -> VisaConnection:
        role = "source" if self._key == "sweep" else "outer source"
        connection = self._commands.connection or Connection()
        address = self._commands.resource
        return VisaConnection(self._manager, role, address, connection, self._timeout, self._clock)

    def _query_identity(self) -> str:
        """Return the reply to `*IDN?` that arrives twice in a row. Earlier lines are a banner."""
        link, key = self._link, self._key
        try:
            lines = [query_identity(link, _match_identity)]
        except BenchFault as fault:
            raise BenchFault(
                f"{fault}. Line endings and serial settings go in [{key}.connection]. A source "
                f"that has no *IDN? needs {key}.python"
            ) from fault
        try:
            while len(lines) < 2 or lines[-1] != lines[-2] or not _match_identity(lines[-1]):
                if len(lines) > 2 * MAX_STALE_REPLIES:
                    raise BenchFault("no reply came twice")
                lines.append(link.query("*IDN?"))
            # Each banner line was read in place of a reply, so as many replies are still queued.
            if any(link.read() != lines[-1] for _ in lines[:-2]):
                raise BenchFault("the replies differ")
        except BenchFault as fault:
            link.close()
            raise BenchFault(
                f"{self.name} gave a garbled identity, {lines[0][:80]!r}. Check the cable and "
                f"[{key}.connection]. A source that has no *IDN? needs {key}.python"
            ) from fault
        return lines[-1]

    def _parse_reading(self, reply: str) -> float:
        try:
            return parse_reading(reply, self._commands.unit)
        except BenchError as error:
            raise BenchError(
                f"{self.name} answered {reply[:80]!r}: {error}. Check {self._key}.unit"
            ) from None
