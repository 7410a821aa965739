"""Random secrets that are stored in the account's own profile, where no other account reads."""

import os
import secrets
from pathlib import Path

from filelock import FileLock

from .errors import InputError

DIRECTORY_VARIABLE = "JJSWITCH_SECRETS_DIRECTORY"
_LOCK_TIMEOUT_SECONDS = 10.0


def get_secrets_directory() -> Path:
    """Return the directory of the secrets, which may not exist yet.

    It is directly in the home directory, so that a service and a shell of one account agree on it
    whatever their XDG variables are. Windows ignores file modes, but protects that directory.
    """
    return Path(os.environ.get(DIRECTORY_VARIABLE) or os.path.expanduser("~/.jjswitch"))


def read_secret(name: str) -> str | None:
    """Return the secret in the file `name`, or None if the file is missing or empty."""
    path = get_secrets_directory() / name
    try:
        return path.read_text("utf-8", "replace").strip() or None
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def read_or_create_secret(name: str) -> str:
    """Return the secret in the file `name`. Concurrent first calls all get the same new value."""
    path = get_secrets_directory() / name
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_name(f"{name}.lock"), timeout=_LOCK_TIMEOUT_SECONDS, mode=0o600):
            path.touch(0o600)
            path.chmod(0o600)  # A restored backup may have a wider mode.
            if not (secret := read_secret(name)):
                secret = secrets.token_hex(32)
                path.write_text(f"{secret}\n", "utf-8")
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Set {DIRECTORY_VARIABLE} to a "
            "directory that only this account can read"
        ) from None
    return secret
