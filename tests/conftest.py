"""Fixtures for the tests of every package."""

from concurrent.futures import wait

import fake_bench
import pytest
from assertions import TIMEOUT_SECONDS
from harness import DaemonHarness, parse_strict_json

from jjswitch.cli import main
from jjswitch.daemon.hardware import hardware
from jjswitch.daemon.hardware.output import REGISTRY
from jjswitch.daemon.hardware.simulation import build_simulated_bench
from jjswitch.daemon.service import runner


@pytest.fixture(autouse=True)
def dismiss_alarms():
    """Stop alarms' retries, which would otherwise reach the addresses that later tests use."""
    yield
    running_calls = wait(REGISTRY.get_abandoned_calls(), TIMEOUT_SECONDS).not_done
    assert not running_calls, "an abandoned call would block every later bench"
    for output in REGISTRY.outputs.copy():
        output.dismiss_alarm()


@pytest.fixture
def harness(tmp_path):
    with DaemonHarness(tmp_path) as lab:
        yield lab


@pytest.fixture
def run_cli(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, giving (status, stdout, stderr). JSON is parsed."""
    monkeypatch.chdir(tmp_path)

    def run_command(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        return (
            status,
            parse_strict_json(output) if output and "--json" in arguments else output,
            errors,
        )

    return run_command


@pytest.fixture
def simulators(monkeypatch):
    """The in-process simulated benches that daemons create, in order.

    A test may set its `prepare` attribute to a function that alters each new bench.
    """

    class SimulatorList(list):
        def prepare(self, bench):
            pass

    benches = SimulatorList()

    def build_simulator(config, seed):
        benches.append(build_simulated_bench(config, seed))
        benches.prepare(benches[-1])
        return benches[-1]

    monkeypatch.setattr(hardware, "build_simulator", build_simulator)
    monkeypatch.setattr(runner, "CLIENT_WAIT_SECONDS", 0)
    return benches


@pytest.fixture
def fake_bench_class(harness, simulators, monkeypatch):
    """Point the harness's config at the fake Python bench, and return that bench's class."""
    monkeypatch.setattr(fake_bench.FakeBench, "instances", [])
    monkeypatch.setattr(fake_bench.FakeBench, "fault_hooks", {})
    harness.settings += fake_bench.SETTINGS
    return fake_bench.FakeBench
