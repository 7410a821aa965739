"""Credentials in the config reach the bench, but no stored file and no export."""

import json
import sys

import fake_bench
import pytest
from assertions import get_warning_codes

SETTINGS = (
    "stop.information=400",
    "recovery.retries=1",
    "bench.options.password=hunter2",
    "bench.options.server=https://lab:swordfish@fridge.example",
    "bench.options.mode=sesame",
    f"daemon.notify={json.dumps([sys.executable, '-S', '-c', '', '--token=opensesame'])}",
)


@pytest.fixture
def received_options(harness, fake_bench_class, monkeypatch):
    """Make run 1 fail with an error that quotes the options. Return each bench's options."""
    options_by_bench, initialize = [], fake_bench.FakeBench.__init__

    def record_options(bench, **options):
        options_by_bench.append(options)
        initialize(bench)

    def raise_login_error(bench):
        if len(bench.bursts) >= 3:
            raise OSError(f"login failed with {options_by_bench[-1]}")

    monkeypatch.setattr(fake_bench_class, "__init__", record_options)
    harness.settings += SETTINGS
    fake_bench_class.fault_hooks["fire"] = raise_login_error
    assert harness.run_measurement().outcome == "failed"
    fake_bench_class.fault_hooks.clear()
    return options_by_bench


def test_resume_takes_credentials_from_the_config_and_stores_none(
    harness, received_options, run_cli
):
    result = harness.run_measurement("bench.options.password=hunter3", resume=True, resumed_run=1)
    assert received_options[-1]["password"] == "hunter3"
    assert received_options[-1]["mode"] == "sesame"
    assert "changed" not in get_warning_codes(result)
    files = {path.name: path.read_bytes() for path in harness.data_directory.iterdir()}
    files["export"] = run_cli("export", 1, "--format", "json")[1].encode()
    assert b"login failed" in files["export"]
    for name, content in files.items():
        for credential in (b"hunter", b"swordfish", b"sesame"):
            assert credential not in content, name


def test_changed_redacted_option_gives_a_warning(harness, received_options):
    result = harness.run_measurement("bench.options.mode=poppy", resume=True, resumed_run=1)
    assert (
        "bench.options.mode" in result.warnings[get_warning_codes(result).index("changed")].message
    )
    assert b"poppy" not in (harness.data_directory / "jjswitch.sqlite").read_bytes()
