"""After a crash, every reader warns that the output may be on, until a start has turned it off."""

from types import SimpleNamespace

import pytest
from assertions import TIMEOUT_SECONDS, get_warning_codes
from harness import SHORT_RUN, build_patched_program

import jjswitch as jj
from jjswitch.daemon.dashboard.request_handlers import RequestHandlers
from jjswitch.records.store import Store

WARNING_TEXT = "OUTPUT MAY STILL BE ON"
KILL_AFTER_FIRST_FIT = """
import os
from jjswitch.records.store import Store
Store.save_points = lambda *arguments, call=Store.save_points: (call(*arguments), os._exit(9))
"""


def read_dashboard_alarm(data_directory):
    """Return the alarm of a dashboard that has never received a message from a daemon."""
    snapshot = SimpleNamespace(state=None, run_state=None, burst=None)
    return RequestHandlers(data_directory, SimpleNamespace(snapshot=snapshot)).list_runs()["alarm"]


def list_warning_readers(run_cli, data_directory):
    """Return the names of the commands and functions whose output contains the warning."""
    texts = {
        "show": run_cli("show", 1)[1],
        "show --point": run_cli("show", 1, "--point", 0)[2],
        "runs": run_cli("runs")[2],
        "load": str(jj.load(1, data_directory)),
        "load(point)": str(jj.load(1, data_directory, point=0)),
        "dashboard": read_dashboard_alarm(data_directory),
    }
    return [name for name, text in texts.items() if WARNING_TEXT in text]


@pytest.mark.parametrize("command", ["run", "check"])
def test_killed_run_warns_until_a_later_start_turns_the_output_off(
    harness, simulators, run_cli, command
):
    harness.use_template("sweep")
    bench = harness.serve_over_tcp("sweep.points=2")
    assert (
        harness.start_process("run", program=build_patched_program(KILL_AFTER_FIRST_FIT)).wait(
            TIMEOUT_SECONDS
        )
        == 9
    )
    assert bench.output_on
    all_readers = ["show", "show --point", "runs", "load", "load(point)", "dashboard"]
    assert list_warning_readers(run_cli, harness.data_directory) == all_readers

    Store(harness.data_directory).close()  # as in a start that cannot reach the generator
    assert list_warning_readers(run_cli, harness.data_directory) == all_readers

    run_cli(*harness.build_arguments(command, SHORT_RUN))
    assert not bench.output_on
    assert list_warning_readers(run_cli, harness.data_directory) == []


@pytest.mark.parametrize(
    ("stored_identity", "is_simulated", "expected_codes"),
    [(None, False, []), (None, True, ["output_on"]), ("Maker,33522B,MY1,5", False, ["output_on"])],
)
def test_only_the_same_real_generator_clears_the_warning(
    harness, fake_bench_class, monkeypatch, stored_identity, is_simulated, expected_codes
):
    monkeypatch.setattr(fake_bench_class, "simulated", False)
    harness.run_measurement(SHORT_RUN)
    with Store(harness.data_directory) as store:
        store.reopen_run(1, "", {}, {})
        if stored_identity:
            store.set_identities(1, {"generator": stored_identity})
    monkeypatch.setattr(fake_bench_class, "simulated", is_simulated)
    harness.run_measurement(SHORT_RUN)
    assert get_warning_codes(harness.open_reader().read_result(1)) == expected_codes
