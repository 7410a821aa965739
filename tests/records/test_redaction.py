"""Redaction of credentials in a config's tables and in text."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jjswitch.records.account_secrets import DIRECTORY_VARIABLE
from jjswitch.records.redaction import redact_config, redact_text


def build_tables(**options):
    return {"bench": {"python": "lab.py:Bench", "options": options}}


@pytest.mark.parametrize(
    "tables",
    [
        build_tables(password="hunter2"),
        build_tables(kennwort="hunter2"),
        build_tables(accounts=[{"user": "lab", "word": "hunter2"}]),
        build_tables(server="https://lab:hunter2@fridge.example/api"),
        build_tables(server="https://lab:hunter2/x@fridge.example"),
        build_tables(server="https://fridge.example/hook/hunter2"),
        build_tables(server="https://fridge.example?user=a@hunter2"),
        build_tables(server="tgram://hunter2/chat"),
        build_tables(address="TCPIP::lab:hunter2@192.0.2.1::INSTR"),
        build_tables(pin=73914628),
        build_tables(devicePassword=73914628),
        build_tables(auth={"number": 73914628}),
        build_tables(word="73914628"),
        {"counter": {"options": {"word": "hunter2"}}},
        {"daemon": {"notify": ["curl", "-u", "lab:hunter2", "--token=hunter2", "73914628"]}},
        {"sweep": {"outer": {"resource": "TCPIP::lab:hunter2@192.0.2.1::hislip0::INSTR"}}},
    ],
)
def test_credentials_are_removed(tables):
    redacted_json = json.dumps(redact_config(tables))
    assert "hunter2" not in redacted_json
    assert "73914628" not in redacted_json


def test_numbers_booleans_quantities_and_addresses_are_kept():
    tables = build_tables(
        gain=100,
        low_cutoff=1e3,
        trigger_pin=4,
        use_token=True,
        levels=[0.1, 0.2],
        threshold="50 mV",
        awg="TCPIP0::192.0.2.1::inst0::INSTR",
        scope="USB0::0x0957::0x2807::MY57301234::INSTR",
        host="192.0.2.1:5025",
        server="http://fridge.example:8080",
        port="COM3",
        channel="Dev1/ai0",
    ) | {"name": "my secret sample", "at": {"options": 1.0, "key": 2.0}}
    assert redact_config(tables) == tables


def test_url_keeps_its_host():
    tables = redact_config(build_tables(server="https://lab:hunter2@fridge.example:8080/a?b=c"))
    assert tables["bench"]["options"]["server"].startswith(
        "https://<redacted>@fridge.example:8080/"
    )


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.sampled_from(["", "https://", "https://a:b@host/"]), st.text())
def test_redaction_is_idempotent(prefix, text):
    tables = build_tables(mode=prefix + text)
    stored_tables = redact_config(tables)
    assert redact_config(stored_tables) == stored_tables


def test_digest_depends_on_value_and_on_account(monkeypatch, tmp_path):
    stored_tables = redact_config(build_tables(mode="fast"))
    assert redact_config(build_tables(mode="fast")) == stored_tables
    assert redact_config(build_tables(mode="slow")) != stored_tables
    monkeypatch.setenv(DIRECTORY_VARIABLE, str(tmp_path))
    assert redact_config(build_tables(mode="fast")) != stored_tables


def test_redact_text_replaces_only_quoted_credentials():
    tables = build_tables(word="hunter2", url="https://lab:swordfish@fridge.example/k3y", gain=1000)
    text = "login 'hunter2' or swordfish failed at fridge.example for /k3y with gain 1000"
    expected = "login '<redacted>' or <redacted> failed at fridge.example for <redacted> with gain"
    assert redact_text(text, tables) == f"{expected} 1000"
