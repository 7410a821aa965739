"""Removes credentials from a config's tables, and from text that may quote them.

A password can be the value of any key of an `options` table, or any argument of `daemon.notify`.
Text in those positions is therefore kept only if it matches a pattern of harmless values.
"""

import hmac
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .account_secrets import read_or_create_secret
from .errors import InputError

REDACTED = "<redacted>"
_MARKER = re.compile(r"<redacted(?: [0-9a-f]{16})?>")
# A key with such a name holds a credential, even if its value is a number.
_CREDENTIAL_KEY = re.compile(
    r"passw|passphrase|passcode|secret|token|credential|api_?key"
    r"|(?<![a-z])(?:pass|pwd?|key|auth|login|otp)(?![a-z])|^(?:pin|code)$|pin_?code|access_?code",
    re.IGNORECASE,
)
_HARMLESS_TEXT = re.compile(
    r"""
      (?:TCPIP|GPIB|USB|ASRL|PXI|VXI|VICP)[\w/]*(?:::[\w.,\[\]-]+)+    # VISA address
    | (?:\d{1,3}(?:\.\d{1,3}){3}|localhost)(?::\d{1,5})?               # IP address and port
    | COM\d{1,3} | /dev/[\w/.:-]+                                      # serial port
    | /?(?:Dev|cDAQ|PXI)\d+(?:(?:Mod|Slot)\d+)?(?:/[a-z]+[\d:]+)*      # DAQ device or channel
    | (?:ai|ao|ch|c)\d{1,2}                                            # channel
    | [-+]?\d{1,4}(?:\.\d+)?(?:e[-+]?\d+)?[ ]?[fpnuµμmkMG]?(?:V|A|s|Hz|Ohm|Ω|K|T|%)  # quantity
    |                                                                  # empty text
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Webhooks carry tokens in the path and the query, so only the host and port of a URL are kept.
# Other schemes are not listed, since notification services put tokens in place of the host.
_URL = re.compile(r"((?:https?|tcp|wss?|visa)://)(.*@)?([\w.-]+(?::\d+)?)([/?#].*)?", re.DOTALL)
_VISA_LOGIN = re.compile(r"(?:(?<=::)|(?<=://))[^/]*(?=@)")
_MIN_QUOTED_LENGTH = 4  # Shorter values would match ordinary words and numbers.


def redact_config(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `tables` with a marker in place of each value that may be a credential.

    Tables that are already redacted are returned unchanged.
    """
    return _replace_suspect_values(tables, _redact_value)


def redact_text(text: str, tables: Mapping[str, Any]) -> str:
    """Return `text`, such as an error message, without the credentials of the config `tables`.

    The table `daemon` is ignored: only the notify command itself can quote its arguments.
    """
    fragments: set[str] = set()

    def collect_fragments(key: str, value: object) -> str:
        fragments.update(_split_credential(str(value)))
        return REDACTED

    _replace_suspect_values({**tables, "daemon": None}, collect_fragments)
    long_fragments = [fragment for fragment in fragments if len(fragment) >= _MIN_QUOTED_LENGTH]
    for fragment in sorted(long_fragments, key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(fragment)}(?![^\W_])", REDACTED, text)
    return text


def redact_messages(record: Any, tables: Mapping[str, Any]) -> Any:
    """Return a JSON value with `redact_text` applied to each `reason` and `message` in it."""
    if isinstance(record, list):
        return [redact_messages(item, tables) for item in record]
    if not isinstance(record, dict):
        return record
    return {
        key: redact_text(value, tables)
        if key in ("reason", "message") and isinstance(value, str)
        else redact_messages(value, tables)
        for key, value in record.items()
    }


def _redact_value(key: str, value: object) -> str:
    # These values cannot affect a measurement, so a resume needs no digest to compare them.
    if key == "notify" or _is_credential_key(key):
        return REDACTED
    if _MARKER.search(text := str(value)):
        return text
    if key == "resource" and _VISA_LOGIN.search(text):
        return _VISA_LOGIN.sub(REDACTED, text)
    if url := _URL.fullmatch(text):
        scheme, login, host, path = url.groups("")
        if not re.search("[/?#]", login):  # Otherwise the host is ambiguous.
            login = login and f"{REDACTED}@"
            path = path and f"/{_make_marker(path)}"
            return f"{scheme}{login}{host}{path}"
    return _make_marker(text)


def _make_marker(value: str) -> str:
    """Return a marker with a digest of `value`, by which a resume detects a change.

    The digest's key is private to the OS account, so the digest cannot be used to guess `value`.
    """
    try:
        key = read_or_create_secret("digest-key").encode()
    except InputError:  # An old store must open also for an account with no writable profile.
        return REDACTED
    digest = hmac.digest(key, value.encode(errors="replace"), "sha256").hex()
    return f"<redacted {digest[:16]}>"


def _split_credential(value: str) -> Iterator[str]:
    """Yield `value`, and the parts of it that a library may quote on their own."""
    if (
        _MARKER.search(value)
        or (value.startswith("-") and "=" not in value)
        or value.endswith(".py")
    ):
        return  # A marker, a flag's name or a script's name is needed to understand a message.
    yield value
    yield repr(value)[1:-1]
    if url := _URL.fullmatch(value):
        yield url.groups("")[1].removesuffix("@").partition(":")[2]
        yield url.groups("")[3]
    elif value.startswith("-"):
        yield value.partition("=")[2]


def _is_credential_key(key: str) -> bool:
    return bool(_CREDENTIAL_KEY.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", key)))


def _replace_suspect_values(
    tables: Mapping[str, Any], replace: Callable[[str, object], str]
) -> dict[str, Any]:
    """Return a copy of `tables`, with `replace(key, value)` for each possible credential."""
    result = dict(tables)
    for key, value in tables.items():
        if key == "options":
            result[key] = _replace_in_option(key, value, replace)
        elif key == "notify" and isinstance(value, list | tuple):
            result[key] = [*value[:1], *(replace(key, argument) for argument in value[1:])]
        elif key == "resource" and _VISA_LOGIN.search(str(value)):
            result[key] = replace(key, value)
        elif isinstance(value, Mapping) and key != "at":  # Coordinates may have any name.
            result[key] = _replace_suspect_values(value, replace)
    return result


def _replace_in_option(key: str, value: object, replace: Callable[[str, object], str]) -> Any:
    """Return the option `value`, with `replace` applied to each nested value that is suspect."""
    is_credential = _is_credential_key(key)
    if isinstance(value, Mapping):
        return {
            name: _replace_in_option(key if is_credential else str(name), item, replace)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_replace_in_option(key, item, replace) for item in value]
    if value is None or isinstance(value, bool):
        return value
    is_harmless = isinstance(value, int | float) or _HARMLESS_TEXT.fullmatch(str(value))
    return value if is_harmless and not is_credential else replace(key, value)
