"""Creation and protection of the secrets in the account's profile."""

import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jjswitch import InputError
from jjswitch.records.account_secrets import DIRECTORY_VARIABLE, read_or_create_secret, read_secret


@pytest.fixture
def secrets_directory(monkeypatch, tmp_path):
    """The default directory, in a temporary home directory."""
    monkeypatch.delenv(DIRECTORY_VARIABLE)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    return tmp_path / ".jjswitch"


def test_concurrent_first_uses_get_one_secret(secrets_directory):
    with ThreadPoolExecutor(8) as executor:
        secrets = set(executor.map(read_or_create_secret, ["token"] * 8))
    assert secrets == {(secrets_directory / "token").read_text().strip()}


def test_reading_creates_nothing(secrets_directory):
    assert read_secret("token") is None
    assert not secrets_directory.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ignores file modes")
def test_only_the_account_can_read_a_secret(secrets_directory):
    read_or_create_secret("token")
    assert stat.S_IMODE(secrets_directory.stat().st_mode) == 0o700
    assert stat.S_IMODE((secrets_directory / "token").stat().st_mode) == 0o600


def test_empty_file_gets_a_new_secret(secrets_directory):
    secrets_directory.mkdir()
    (secrets_directory / "token").touch()
    assert len(read_or_create_secret("token")) == 64


def test_unusable_directory_error_names_the_variable(secrets_directory):
    secrets_directory.touch()
    with pytest.raises(InputError, match=DIRECTORY_VARIABLE):
        read_or_create_secret("token")
