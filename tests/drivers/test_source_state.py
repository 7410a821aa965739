"""Tests the canonical keys of sources and instruments, the state file, and its migration."""

import json
import os

import pytest

from jjswitch.drivers.sources.keys import build_python_key, build_visa_key
from jjswitch.drivers.sources.state_file import LastStep, SourceStateFile
from jjswitch.drivers.sources.state_migration import migrate_state_file
from jjswitch.drivers.visa.address import get_instrument_id


def test_each_spelling_of_python_source_has_one_key(tmp_path):
    (tmp_path / "rack").mkdir()
    path = tmp_path / "rack" / "bias_dac.py"
    path.write_text("raise SystemExit")
    locations = ["rack/bias_dac.py", "./rack/../rack/bias_dac.py", str(path), "rack.bias_dac"]
    keys = {build_python_key(f"{location}:set_gate", tmp_path) for location in locations}
    assert keys == {build_python_key("bias_dac:set_gate", path.parent)}
    assert build_python_key("rack/bias_dac.py:set_gate", tmp_path / "other") not in keys
    assert build_python_key("rack/bias_dac.py:set_flux", tmp_path) not in keys


def test_visa_key_ignores_spelling_but_not_channel():
    key = build_visa_key("GPIB0::5::INSTR", "SOUR1:VOLT {value}")
    assert build_visa_key(" gpib::5", "sour1:volt  {value}\n") == key
    assert build_visa_key("GPIB0::5::INSTR", "SOUR2:VOLT {value}") != key


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ("TCPIP0::127.0.0.1::5025::SOCKET", "tcpip::localhost::inst0::instr", True),
        ("TCPIP::127.0.0.1", "TCPIP0::127.0.0.1::hislip0::INSTR", True),
        ("VICP::127.0.0.1::INSTR", "TCPIP0::127.0.0.1::INSTR", True),
        ("USB0::0x0957::0x0407::MY1::INSTR", "USB::2391::1031::MY1::0::INSTR", True),
        ("USB0::0x0957::0x0407::MY1::INSTR", "USB0::0x0957::0x0407::MY2::INSTR", False),
        ("TCPIP0::127.0.0.1::5025::SOCKET", "TCPIP0::127.0.0.1::5026::SOCKET", False),
        ("TCPIP0::127.0.0.1::gpib0,3::INSTR", "TCPIP0::127.0.0.1::gpib0,4::INSTR", False),
    ],
)
def test_instrument_id_merges_addresses_of_one_instrument(first, second, is_same):
    assert (get_instrument_id(first) == get_instrument_id(second)) is is_same


def test_entry_is_flushed_to_disk_before_it_replaces_file(tmp_path, monkeypatch):
    path, flushes = tmp_path / "state.json", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushes.append((os.fstat(fd).st_size, path.exists()))
    )
    SourceStateFile(path, "gate").save(LastStep(0.5, 0.45))
    assert (path.stat().st_size, False) in flushes
    assert SourceStateFile(path, "gate").load() == (0.5, 0.45, None)


@pytest.mark.parametrize(
    ("old_entries", "expected"),
    [
        ({"{directory}/gate.py:set_gate": 0.8}, (0.8, 0.8, None)),
        ({"{directory}/./gate.py:set_gate": [0.8, 0.75, 12.0]}, (0.8, 0.75, 12.0)),
        ({"gate.py:set_gate": 0.8}, None),
        ({"gate:set_gate": 0.8}, None),
        ({"{directory}/gate.py:set_gate": 0.0, "./gate.py:set_gate": 0.8}, None),
    ],
)
def test_migration_keeps_only_unambiguous_positions(tmp_path, old_entries, expected):
    (tmp_path / "gate.py").touch()
    path = tmp_path / "state.json"
    entries = {key.format(directory=tmp_path): entry for key, entry in old_entries.items()}
    path.write_text(json.dumps(entries | {"GPIB::5 SOUR:LEV {VALUE}": [0.1, 0.1, 5.0]}))
    for _ in range(2):
        migrate_state_file(path, tmp_path)
    assert SourceStateFile(path, build_python_key("gate.py:set_gate", tmp_path)).load() == expected
    visa_key = build_visa_key("GPIB0::5::INSTR", "sour:lev {value}")
    assert SourceStateFile(path, visa_key).load() == (0.1, 0.1, 5.0)
