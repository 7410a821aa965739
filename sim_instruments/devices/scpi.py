"""SCPI syntax: messages, headers, parameters and error codes."""

import functools
import re

INFINITY = 9.9e37
NOT_A_NUMBER = 9.91e37

ERROR_TEXTS = {
    0: "No error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -211: "Trigger ignored",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -350: "Queue overflow",
    -440: "Query UNTERMINATED after indefinite response",
}

DECIMAL_PATTERN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?"
_QUANTITY_PATTERN = re.compile(rf"({DECIMAL_PATTERN})\s*(?:([NUMK]?)(V|S|HZ|OHM))?")
_PREFIXES = {"N": 1e-9, "U": 1e-6, "M": 1e-3, "K": 1e3}
_MESSAGE_UNIT_PATTERN = re.compile(r"""(?:[^;"']+|"[^"]*"|'[^']*'|[^;])+""")


class ScpiError(Exception):
    """The command is refused, and `code` goes into the error queue."""

    def __init__(self, code: int) -> None:
        super().__init__(ERROR_TEXTS[code])
        self.code = code


class Command:
    def __init__(self, header: str, parameters: tuple[str, ...]) -> None:
        self.header = header
        """The header in upper case, with its full path and no leading colon."""
        self.parameters = parameters
        self.is_query = header.endswith("?")
        self.text = f"{header} {','.join(parameters)}".rstrip()

    def __str__(self) -> str:
        return self.text


def parse_message(message: str) -> tuple[Command, ...]:
    """Split at semicolons. A header without a leading colon continues the previous path."""
    return _parse_commands_cached(message) if len(message) < 1000 else _parse_commands(message)


def _parse_commands(message: str) -> tuple[Command, ...]:
    commands, path = [], ""
    for unit in _MESSAGE_UNIT_PATTERN.findall(message.upper()):
        if not unit.strip():
            continue
        header, *parameter_texts = unit.split(maxsplit=1)
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        parameters = tuple(map(str.strip, parameter_texts[0].split(","))) if parameter_texts else ()
        commands.append(Command(header, parameters))
    return tuple(commands)


_parse_commands_cached = functools.lru_cache(maxsize=512)(_parse_commands)


@functools.cache
def get_short_form(notation: str) -> str:
    return re.sub("[a-z]", "", notation)


@functools.cache
def compile_notation(notation: str) -> re.Pattern[str]:
    """Return a pattern for every upper-case spelling of a notation like `OUTPut[1][:STATe]`."""
    pattern = re.sub(r"[*?]", r"\\\g<0>", notation)
    pattern = re.sub("[a-z]+", lambda match: f"[{match[0].upper()}]", pattern)
    return re.compile(pattern.replace("[", "(?:").replace("]", ")?"))


def parse_choice(text: str, *notations: str) -> str:
    for notation in notations:
        if compile_notation(notation).fullmatch(text):
            return get_short_form(notation)
    raise ScpiError(-224)


def parse_boolean(text: str) -> bool:
    return parse_choice(text, "ON", "1", "OFF", "0") in ("ON", "1")


def parse_number(text: str, **keyword_values: float) -> float:
    """Parse a decimal number with an optional unit, or a keyword (given as `MAXimum=5`)."""
    if match := _QUANTITY_PATTERN.fullmatch(text):
        digits, prefix, unit = match.groups()
        # SCPI reads M as milli, except in MHZ and MOHM.
        is_mega = prefix == "M" and unit in ("HZ", "OHM")
        value = float(digits) * (1e6 if is_mega else _PREFIXES.get(prefix, 1.0))
        return max(-INFINITY, min(value, INFINITY))
    for notation, value in keyword_values.items():
        if compile_notation(notation).fullmatch(text):
            return value
    raise ScpiError(-104)


@functools.lru_cache(maxsize=256)
def format_number(value: float, decimals: int = 15, exponent_digits: int = 2) -> str:
    mantissa, exponent = f"{value + 0.0:+.{decimals}E}".split("E")
    return f"{mantissa}E{int(exponent):+0{exponent_digits + 1}d}"
