"""Creates and reads CURVE key files."""

import os
import re
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path

import zmq
from pydantic import BaseModel, Field, ValidationError

from jjswitch.records.account_secrets import get_secrets_directory
from jjswitch.records.errors import InputError
from jjswitch.records.text_file import read_text

SERVER_NAME = "server"
_Z85_KEY = r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$"


class KeyFile(BaseModel):
    public: str = Field(pattern=_Z85_KEY)
    secret: str | None = Field(default=None, pattern=_Z85_KEY)
    server: str | None = Field(default=None, pattern=_Z85_KEY)
    """In a client's secret file, the daemon's public key, so that the client needs one file."""
    stored_in: Path | None = None
    """Replaces `secret`: the path of the complete key file, in the account's profile."""


def make_keys(key_directory: Path, clients: Iterable[str]) -> list[Path]:
    """Write the daemon's key if there is none, and a pair for each client. Never overwrites.

    Return the paths of the files that hold the keys.
    """
    _require_curve()
    names = list(dict.fromkeys(clients))
    for name in names:
        if not re.fullmatch(r"[\w-]{1,60}", name) or name.lower() == SERVER_NAME:
            raise InputError(f"{name!r} cannot name a client: use letters, digits, - and _")
        if any((key_directory / f"{name}.{suffix}").exists() for suffix in ("public", "secret")):
            raise InputError(f"{key_directory} already holds a key for {name}")
    key_directory.mkdir(parents=True, exist_ok=True)
    server_path, paths = key_directory / f"{SERVER_NAME}.secret", []
    if not server_path.exists():
        paths.append(_write_secret_key(server_path, _generate_key_pair()))
    for name in names:
        key = _generate_key_pair()
        key.server = read_key(server_path, "secret").public
        paths.append(_write_secret_key(key_directory / f"{name}.secret", key))
        paths.append(_write_key(key_directory / f"{name}.public", KeyFile(public=key.public)))
    return paths


def read_key(path: Path, *required_fields: str) -> KeyFile:
    """Read a key file, following its `stored_in`. Each of `required_fields` must be set."""
    _require_curve()
    key = _parse_key_file(path)
    if key.stored_in and required_fields:
        if not os.path.isfile(key.stored_in):
            raise InputError(
                f"{path} only refers to the secret key, which this account cannot read. Replace it "
                f"by {key.stored_in}, from the PC and the account that ran `jjswitch keys`"
            )
        key = _parse_key_file(key.stored_in)
    if not all(getattr(key, field) for field in required_fields):
        owner = "a client's" if "server" in required_fields else "the server's"
        raise InputError(f"{path} is the wrong key file: give {owner} .secret file")
    return key


def use_client_key(socket: zmq.Socket[bytes], path: Path) -> None:
    key = read_key(path, "secret", "server")
    socket.curve_publickey, socket.curve_secretkey = key.public.encode(), str(key.secret).encode()
    socket.curve_serverkey = str(key.server).encode()


def _parse_key_file(path: Path) -> KeyFile:
    try:
        return KeyFile.model_validate_json(read_text(path, limit=10_000))
    except ValidationError:
        raise InputError(f"{path} is not a key file made by `jjswitch keys`") from None


def _generate_key_pair() -> KeyFile:
    public, secret = zmq.curve_keypair()
    return KeyFile(public=public.decode(), secret=secret.decode())


def _write_secret_key(path: Path, key: KeyFile) -> Path:
    """Write `key` where only this account can read it, and return that path.

    Windows ignores file modes. So outside the profile, `path` gets only a reference to the key.
    """
    if sys.platform != "win32" or path.resolve().is_relative_to(Path.home().resolve()):
        return _write_key(path, key)
    get_secrets_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
    private_path = get_secrets_directory().resolve() / f"keys-{uuid.uuid4().hex[:8]}" / path.name
    private_path.parent.mkdir()
    _write_key(private_path, key)
    _write_key(path, KeyFile(public=key.public, stored_in=private_path))
    return private_path


def _write_key(path: Path, key: KeyFile) -> Path:
    mode = 0o600 if key.secret else 0o644
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(f"{key.model_dump_json(indent=2, exclude_none=True)}\n".encode())
    return path


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this build of pyzmq has no CURVE support. Install pyzmq from a wheel")
