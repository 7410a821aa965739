"""The base class of generators and counters: error-checked queries, and a verified set-up.

A monitored setting is one that is read back around each burst, to detect a change. A profile
selects such settings with the key `watch`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import zip_longest

from jjswitch.drivers.errors import BenchError, BenchFault

from .connection import VisaConnection, truncate_message
from .profile import Profile
from .scpi import NO_DATA, fill_template, pack_commands, parse_number
from .setup_steps import Check, Setting

ERROR_ENTRY_PATTERN = re.compile(r'(?:^|;)\s*(([+-]?\d+)\s*,\s*(".*"|[^"]+))$')
# A relative tolerance, since the last digits of a computed value may vary.
_ROUNDING_TOLERANCE = 1e-12


class SettingRejectedError(BenchFault):
    """The instrument's reply is well-formed, but reports an error or a wrong setting."""


class Instrument:
    """An instrument on one connection. `inherit_state` passes its set-up to a later connection."""

    def __init__(self, link: VisaConnection, profile: Profile) -> None:
        self.link = link
        self.identity = ""
        self.monitored_checks: dict[str, Check] = {}
        self._profile = profile
        self._applied_settings: Sequence[Setting] = ()

    def inherit_state(self, previous: "Instrument") -> None:
        """Adopt the set-up of a previous connection. It is read back before any use."""
        if previous.identity == self.identity:
            self._applied_settings, self.monitored_checks = (
                previous._applied_settings,
                previous.monitored_checks,
            )

    def invalidate_set_up(self) -> None:
        """Make the next `set_up` send all settings."""
        self._applied_settings = ()

    def format_command(self, template: str, **values: float) -> str:
        """Return `template` with its placeholders filled from `values` and the channel."""
        if "{" not in template:
            return template
        return fill_template(template, {"channel": self._profile.channel, **values})

    def build_messages(self, commands: Iterable[str]) -> tuple[str, ...]:
        return pack_commands(
            tuple(map(self.format_command, commands)), self._profile.connection.max_message
        )

    def send(self, commands: Iterable[str], extra_time: float = 0.0) -> str:
        """Send commands in as few messages as fit, and return the replies joined by `;`."""
        replies = []
        for message in self.build_messages(commands):
            if "?" in message:
                replies.append(self.link.query(message, extra_time))
            else:
                self.link.write(message)
        return ";".join(replies)

    def ask(self, *commands: str, extra_time: float = 0.0, about: str = "") -> list[str]:
        """Send commands, and return one reply for each query among them.

        The error queue is always read last. That acknowledges the commands, and gives the reply
        a known end and a known number of fields, which a truncated or shifted reply lacks.
        """
        reply = self.send([*commands, self._profile.commands.error], extra_time)
        return self._parse_fields(reply, commands, about)

    def build_garbled_error(self, reply: str) -> BenchFault:
        """Close the link, and return the error to raise for a malformed `reply`."""
        self.link.close()  # Later replies may belong to earlier queries.
        return BenchFault(f"{self.link.name} gave a garbled or misplaced reply: {reply[:200]!r}")

    def parse_repeated_number(self, quantity: str, first: str, second: str, sign: int = 1) -> float:
        """Return the magnitude of a value from two replies, which must agree and match `sign`.

        A value is queried twice because a reply that lost digits still parses as a number.
        """
        value = parse_number(first)
        if value != parse_number(second):
            raise self.build_garbled_error(f"{first};{second}")
        if not 0 <= sign * value < NO_DATA:
            raise BenchFault(f"{self.link.name} has no valid {quantity}: it answered {first}")
        return abs(value)

    def verify_settings(self, when: str, checks: Mapping[str, Check] | None = None) -> None:
        """Raise SettingRejectedError unless all `checks` pass; by default, the monitored settings.

        `when` is a phrase for the error message, such as "after the burst".
        """
        checks = self.monitored_checks if checks is None else checks
        replies = self.ask(*(check.query for check in checks.values()), about=f"the check {when}")
        self._validate_replies(checks, replies, when)

    def set_up(
        self, settings: Sequence[Setting], independent_names: Set[str] = frozenset()
    ) -> None:
        """Apply `settings`. Those that are already applied are only read back.

        `independent_names` lists a group of settings on which no other setting depends.
        """
        applied_settings, self._applied_settings = self._applied_settings, ()
        if not (
            applied_settings
            and self._update_settings(applied_settings, settings, independent_names)
        ):
            self._set_up_in_full(settings)
        self.monitored_checks = {
            setting.name: setting.check
            for setting in settings
            if setting.check and setting.is_monitored
        }
        self._pin_values(
            {
                setting.name: setting.check
                for setting in settings
                if setting.check and setting.is_pinned
            }
        )
        self._applied_settings = settings

    def _pin_values(self, checks: Mapping[str, Check]) -> None:
        """Read these settings, and monitor them for exactly the values that are read."""
        if not checks:
            return
        replies = self.ask(*(check.query for check in checks.values()))
        self._validate_replies(checks, replies, "after its set-up")
        for (name, check), reply in zip(checks.items(), replies, strict=True):
            self.monitored_checks[name] = Check(
                check.query, parse_number(reply), _ROUNDING_TOLERANCE * abs(parse_number(reply))
            )

    def _update_settings(
        self,
        applied_settings: Sequence[Setting],
        settings: Sequence[Setting],
        independent_names: Set[str],
    ) -> bool:
        """Apply the first changed setting and all later ones, which may depend on it.

        Return whether the read-back confirms all `settings`.
        """
        changed_settings = [
            new for new, old in zip_longest(settings, applied_settings) if new and new != old
        ]
        pending_settings = (
            settings[settings.index(changed_settings[0]) :] if changed_settings else ()
        )
        if all(setting.name in independent_names for setting in changed_settings):
            pending_settings = [
                setting for setting in pending_settings if setting.name in independent_names
            ]
        try:
            self.verify_settings("since it was last used")
            for setting in pending_settings:
                self._apply_setting(setting)
            self.verify_settings(
                "after its set-up",
                {setting.name: setting.check for setting in settings if setting.check},
            )
        except SettingRejectedError:
            return False
        return True

    def _set_up_in_full(self, settings: Sequence[Setting]) -> None:
        """Apply all `settings`, with one retry. Only a repeated rejection is a permanent error."""
        try:
            self._try_set_up(settings)
        except SettingRejectedError as first_error:
            try:
                self._try_set_up(settings)
            except SettingRejectedError as second_error:
                if str(second_error) != str(first_error):
                    raise
                raise BenchError(
                    f"{second_error}. Check the value, and that {self.link.role}.model "
                    f"({self._profile.name}) suits this instrument"
                ) from None

    def _try_set_up(self, settings: Sequence[Setting]) -> None:
        for setting in settings:
            self._apply_setting(setting)
        # Read back only now, since one setting can alter another.
        for setting in settings:
            if check := setting.check:
                reply = self._try_query(check.query)
                if not check.accepts(reply):
                    raise SettingRejectedError(
                        f"{self._format_mismatch(setting.name, check, reply)} after its set-up"
                    )

    def _try_query(self, query: str) -> str:
        """Return the reply to `query`. The error query goes first, so a rejection gets a reply."""
        entry, _, reply = self.send([self._profile.commands.error, query]).rpartition(";")
        return self._parse_fields(f"{reply};{entry}" if entry else "", [query], "")[0]

    def _apply_setting(self, setting: Setting) -> None:
        if not setting.set_commands:
            return
        about = repr(";".join(map(truncate_message, setting.set_commands)))
        try:
            # Send one command per message: an instrument may drop the rest of a rejected line.
            error = self.format_command(self._profile.commands.error)
            reply = self.link.write_then_query(setting.set_commands, error, setting.extra_time)
        except BenchFault as fault:
            raise BenchFault(f"{about} was not acknowledged: {fault}") from fault
        self._parse_fields(reply, (), about)

    def _parse_fields(self, reply: str, commands: Sequence[str], about: str) -> list[str]:
        """Return one field of `reply` for each query. Raise on an error or a malformed reply."""
        entry = ERROR_ENTRY_PATTERN.search(reply)
        # An instrument drops the rest of a message that it rejects, the error query included.
        if (error := entry or self._read_error_queue()) and int(error[2]) != 0:
            about = about or repr(self.format_command(";".join(commands)))
            raise SettingRejectedError(f"{self.link.name} reports {error[1]} after {about}")
        fields = reply[: entry.start()].split(";") if entry and entry.start() else []
        if not entry or len(fields) != sum("?" in command for command in commands):
            raise self.build_garbled_error(reply)
        return [field.strip() for field in fields]

    def _read_error_queue(self) -> re.Match[str] | None:
        try:
            return ERROR_ENTRY_PATTERN.match(
                self.link.query(self.format_command(self._profile.commands.error))
            )
        except BenchFault:
            return None

    def _validate_replies(
        self, checks: Mapping[str, Check], replies: Sequence[str], when: str
    ) -> None:
        for (name, check), reply in zip(checks.items(), replies, strict=True):
            if not check.accepts(reply):
                raise SettingRejectedError(
                    f"{self._format_mismatch(name, check, reply)} {when}. Was it switched off, "
                    "overloaded, or changed at its front panel or by another program?"
                )

    def _format_mismatch(self, name: str, check: Check, reply: str) -> str:
        return (
            f"{self.link.name} has the wrong {name.replace('_', ' ')}: "
            f"{self.format_command(check.query)} gives {reply!r}, not {check.expected},"
        )


def verify_instruments(
    when: str, leading_commands: Mapping[Instrument, Sequence[str]]
) -> list[list[str]]:
    """Send each instrument its `leading_commands`, then verify its monitored settings.

    Return each instrument's replies to its leading commands. All instruments are written to before
    any is read, so they work concurrently without additional threads.
    """
    commands = {
        instrument: [*leading, *(check.query for check in instrument.monitored_checks.values())]
        for instrument, leading in leading_commands.items()
    }
    messages = (
        instrument.build_messages([*all_commands, instrument._profile.commands.error])
        for instrument, all_commands in commands.items()
    )
    replies: dict[Instrument, list[str]] = {instrument: [] for instrument in leading_commands}
    for round_messages in zip_longest(*messages, fillvalue=""):
        for instrument, message in zip(leading_commands, round_messages, strict=True):
            if message:
                instrument.link.write(message)
        # Read the last instrument first, so that its link stays usable if another one fails.
        for instrument, message in reversed(
            list(zip(leading_commands, round_messages, strict=True))
        ):
            if "?" in message:
                replies[instrument].append(instrument.link.read())
    leading_replies = []
    for instrument, all_commands in commands.items():
        fields = instrument._parse_fields(
            ";".join(replies[instrument]), all_commands, f"the check {when}"
        )
        leading_count = len(fields) - len(instrument.monitored_checks)
        instrument._validate_replies(instrument.monitored_checks, fields[leading_count:], when)
        leading_replies.append(fields[:leading_count])
    return leading_replies
