"""Where `jjswitch keys` stores secret keys on Windows, which ignores file modes."""

import json
from types import SimpleNamespace

import pytest

from jjswitch import InputError
from jjswitch.daemon.wire import keys
from jjswitch.records.account_secrets import DIRECTORY_VARIABLE


@pytest.fixture
def profile_directory(monkeypatch, tmp_path):
    monkeypatch.setattr(keys, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delenv(DIRECTORY_VARIABLE)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "Jörg"))
    return tmp_path / "Jörg"


def test_directory_outside_the_profile_gets_only_references(profile_directory, tmp_path):
    server_path, client_path, _ = keys.make_keys(tmp_path / "keys", ["laptop"])
    for private_path in (server_path, client_path):
        reference_path = tmp_path / "keys" / private_path.name
        assert private_path.is_relative_to(profile_directory)
        assert "secret" not in json.loads(reference_path.read_bytes())
        assert keys.read_key(reference_path, "secret") == keys.read_key(private_path, "secret")
    client_path.unlink()
    with pytest.raises(InputError, match="only refers to the secret key"):
        keys.read_key(tmp_path / "keys" / "laptop.secret", "secret", "server")


def test_directory_inside_the_profile_gets_the_keys(profile_directory):
    keys.make_keys(profile_directory / "keys", ["laptop"])
    assert "secret" in json.loads((profile_directory / "keys" / "laptop.secret").read_bytes())
