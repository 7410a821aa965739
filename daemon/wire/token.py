"""The token that a request needs to change the daemon's state, unless it has CURVE keys."""

import hmac
import os
from collections.abc import Iterable

from jjswitch.records.account_secrets import (
    get_secrets_directory,
    read_or_create_secret,
    read_secret,
)

TOKEN_VARIABLE = "JJSWITCH_TOKEN"
_TOKEN_FILE_NAME = "token"


def load_accepted_tokens() -> list[str]:
    """Return the tokens that a daemon accepts: that of the account's file, and JJSWITCH_TOKEN."""
    tokens = (read_or_create_secret(_TOKEN_FILE_NAME), _read_environment_token())
    return [token for token in tokens if token]


def find_client_token() -> str | None:
    """Return JJSWITCH_TOKEN if it is set, or else the token in the account's file, or None."""
    return _read_environment_token() or read_secret(_TOKEN_FILE_NAME)


def find_token_error(token: str | None, accepted_tokens: Iterable[str]) -> str | None:
    """Return the message for a missing or wrong `token`, or None if it is accepted."""
    provided = (token or "").strip().encode()
    if any(hmac.compare_digest(provided, expected.encode()) for expected in accepted_tokens):
        return None
    return (
        f"the request's token is {'wrong' if token else 'missing'}. Only the daemon's own account "
        f"controls it. That account's token is in {get_secrets_directory() / _TOKEN_FILE_NAME}; "
        f"pass it as {TOKEN_VARIABLE}, as Client(token=...), or in the request's field token"
    )


def _read_environment_token() -> str:
    return os.environ.get(TOKEN_VARIABLE, "").strip()
