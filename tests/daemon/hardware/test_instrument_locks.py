"""A second daemon, meter or check cannot use a locked instrument, from any directory or process."""

import pytest
from assertions import TIMEOUT_SECONDS
from harness import DaemonHarness

from jjswitch import InputError, Meter

SHORT_TARGET = "stop.information=100"


@pytest.fixture
def other_lab(tmp_path):
    (tmp_path / "other").mkdir()
    with DaemonHarness(tmp_path / "other") as other_lab:
        yield other_lab


def share_instruments(harness, other_lab):
    """Point both configs at one TCP simulator, with different spellings of the host. Return it."""
    simulator = harness.serve_over_tcp()
    for key, address in harness.load_config().addresses.items():
        other_lab.settings.append(f"{key}={address.replace('127.0.0.1', 'localhost')}")
    other_lab.settings.append("visa.backend=py")
    return simulator


def open_meter(harness):
    return Meter(harness.config_path, set=[*harness.settings, SHORT_TARGET])


def test_second_meter_and_check_are_refused_before_any_command(harness, other_lab, run_cli):
    simulator = share_instruments(harness, other_lab)
    with open_meter(harness):
        command_count = len(simulator.generator.commands)
        with pytest.raises(InputError, match=r"generator\.resource: .* is in use by another"):
            open_meter(other_lab)
        assert "is in use by another" in run_cli(*other_lab.build_arguments("check"))[2]
        assert len(simulator.generator.commands) == command_count
    open_meter(other_lab).close()


def test_killed_process_releases_instruments(harness, other_lab):
    share_instruments(harness, other_lab)
    stream, process = harness.open_stream(), harness.start_process("serve")
    stream.wait_for_message("state")
    with pytest.raises(InputError, match="is in use by another"):
        open_meter(other_lab)
    process.kill()
    process.wait(TIMEOUT_SECONDS)
    open_meter(other_lab).close()


def test_in_process_simulators_run_concurrently(harness, other_lab):
    with open_meter(harness) as first, open_meter(other_lab) as second:
        assert first.measure().outcome == "completed"
        assert second.measure().outcome == "completed"
