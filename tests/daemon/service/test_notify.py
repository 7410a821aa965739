"""Validation of the notify command at the start, and redaction of its output."""

import json
import sys

import pytest
from assertions import TIMEOUT_SECONDS
from harness import SHORT_RUN

from jjswitch import InputError
from jjswitch.daemon.service.notify import Notifier


@pytest.mark.parametrize(
    ("command", "script", "file_mode", "expected_message"),
    [
        (["tell.py"], b"print(1)\n", 0o644, "Name its interpreter"),
        (["tell.py"], b"print(1)\n", 0o755, "Name its interpreter"),
        (["tell.py"], b"#!/usr/bin/env python\r\n", 0o755, "Name its interpreter"),
        (["tell.py"], b"#!/no/such/python\n", 0o755, "Name its interpreter"),
        (["pyhton", "tell.py"], b"", 0o644, "no program 'pyhton'"),
        ([sys.executable, "tel.py"], b"", 0o644, "no script 'tel.py'"),
    ],
)
def test_unrunnable_command_fails_before_the_bench_opens(
    harness, fake_bench_class, command, script, file_mode, expected_message
):
    (harness.directory / "tell.py").write_bytes(script)
    (harness.directory / "tell.py").chmod(file_mode)
    with pytest.raises(InputError, match=expected_message):
        harness.run_measurement(SHORT_RUN, f"daemon.notify={json.dumps(command)}")
    assert [call for bench in fake_bench_class.instances for call in bench.calls] == []


def test_arguments_are_redacted_from_logged_output_of_failed_command(tmp_path, caplog):
    code = "import sys; sys.exit(f'refused {sys.argv[1][8:]}')"
    notifier = Notifier([sys.executable, "-S", "-c", code, "--token=hunter2"], tmp_path)
    notifier.send_event("paused", "reason")
    notifier._calls[0].join(TIMEOUT_SECONDS)
    assert "refused <redacted>" in caplog.text
