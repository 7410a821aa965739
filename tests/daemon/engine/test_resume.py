"""A stored run either resumes with its stored settings, or is refused and stays unchanged."""

import json
import sqlite3
import threading
from contextlib import closing

import pytest
from assertions import TIMEOUT_SECONDS, assert_matches_truth, get_warning_codes
from fake_bench import SETTINGS, raise_cable_error
from harness import SHORT_RUN, send_command

from jjswitch import DaemonError, InputError
from jjswitch.design.planning.pulses.tracking import Tracker


def run_until_failure(
    harness, fake_bench_class, *settings, failing_burst=20, on_fire=lambda bench: None
):
    """Start run 1, and make its bench fail at `failing_burst`, so that the run can be resumed."""

    def fire_hook(bench):
        on_fire(bench)
        if len(bench.bursts) == failing_burst:
            raise_cable_error(bench)

    fake_bench_class.fault_hooks["fire"] = fire_hook
    result = harness.run_measurement("stop.information=8000", *settings)
    fake_bench_class.fault_hooks.clear()
    assert result.outcome == "failed"
    assert "cable" in result.reason
    return result


def resume_run(harness, *settings):
    return harness.run_measurement(*settings, resume=True, resumed_run=1)


def execute_sql(harness, statement, *arguments):
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as database, database:
        return database.execute(statement, arguments).fetchall()


def dump_store(harness):
    with closing(sqlite3.connect(harness.data_directory / "jjswitch.sqlite")) as database:
        return list(database.iterdump())


def change_stored_config(harness, change):
    config = json.loads(execute_sql(harness, "SELECT config FROM provenance")[0][0])
    change(config)
    execute_sql(harness, "UPDATE provenance SET config = ?", json.dumps(config))


def test_abort_during_start_up_returns_number_of_aborted_run(harness, fake_bench_class):
    run_until_failure(harness, fake_bench_class)
    execute_sql(harness, "UPDATE runs SET outcome = 'interrupted'")
    is_connecting, may_continue = threading.Event(), threading.Event()
    fake_bench_class.fault_hooks["open"] = lambda bench: (
        is_connecting.set(),
        may_continue.wait(TIMEOUT_SECONDS),
    )
    harness.start_thread("serve", resume=True)
    assert is_connecting.wait(TIMEOUT_SECONDS)
    reply = send_command(harness.open_client(), "abort")
    may_continue.set()
    assert reply["run"] == 1
    harness.open_stream().wait_for_message("state", run=None, last_run=1)
    assert harness.open_reader().read_result(1).outcome == "aborted"


@pytest.mark.parametrize(
    ("settings", "expected_message"),
    [
        (("generator.max_height=240 mV", "search.high=240 mV"), "max_height"),
        (("bench=none", "counter.model=53220A", "counter.threshold=0.5"), "bench.python"),
        (("generator.bias_resistance=2e6",), "bias_resistance"),
    ],
)
def test_refused_resume_leaves_store_unchanged(
    harness, fake_bench_class, settings, expected_message
):
    run_until_failure(harness, fake_bench_class)
    dump_before = dump_store(harness)
    if "bench=none" in settings:
        harness.settings, settings = (
            [setting for setting in harness.settings if setting not in SETTINGS],
            (),
        )
    with pytest.raises(InputError, match=expected_message):
        resume_run(harness, *settings)
    assert dump_store(harness) == dump_before


@pytest.mark.parametrize("method", ["open", "configure"])
def test_bench_failure_on_resume_leaves_store_unchanged(harness, fake_bench_class, method):
    run_until_failure(harness, fake_bench_class)
    dump_before = dump_store(harness)
    fake_bench_class.fault_hooks[method] = lambda bench: 1 / 0
    with pytest.raises(DaemonError, match="ZeroDivisionError"):
        resume_run(harness)
    assert dump_store(harness) == dump_before


def test_stored_planner_restart_is_preserved_when_jump_detection_changes(
    harness, fake_bench_class, monkeypatch
):
    def shift_midpoint(bench):
        bench.midpoint = 0.2 if len(bench.bursts) >= 12 else bench.midpoint

    assert "moved" in get_warning_codes(
        run_until_failure(harness, fake_bench_class, failing_burst=26, on_fire=shift_midpoint)
    )
    first_fitted_burst = harness.open_reader().read_fit_range(1, 0).first
    monkeypatch.setattr(Tracker, "is_mismatch", lambda *_: False)
    fake_bench_class.fault_hooks["open"] = lambda bench: setattr(bench, "midpoint", 0.2)
    result = resume_run(harness)
    assert_matches_truth(result.estimate, midpoint=0.2)
    assert "moved" in get_warning_codes(result)
    assert harness.open_reader().read_fit_range(1, 0).first == first_fitted_burst > 12


def test_keys_missing_from_stored_config_take_defaults(harness, fake_bench_class):
    run_until_failure(harness, fake_bench_class)
    change_stored_config(harness, lambda config: [config.pop(key) for key in ("notes", "design")])
    result = resume_run(harness, "design.link=logit")
    assert (result.outcome, result.estimate.link) == ("completed", "cloglog")
    assert "changed" not in get_warning_codes(result)


def test_huge_precision_target_does_not_overflow(harness, fake_bench_class):
    assert (
        harness.run_measurement(SHORT_RUN, "stop.midpoint_precision=1e300").outcome == "completed"
    )


@pytest.mark.parametrize(
    "corrupting_sql",
    [
        "UPDATE provenance SET config = '{}'",
        "UPDATE bursts SET switches = -1",
        "UPDATE points SET result = '{}'",
        "UPDATE provenance SET config = replace(config, '8000.0', '\"many\"')",
    ],
)
def test_daemon_starts_despite_corrupt_run_and_job(harness, fake_bench_class, corrupting_sql):
    run_until_failure(harness, fake_bench_class)
    execute_sql(harness, "UPDATE runs SET outcome = 'interrupted'")
    execute_sql(harness, corrupting_sql)
    execute_sql(
        harness, "INSERT INTO jobs (request, name, submitted, spec) VALUES ('a', '', 0, '[')"
    )
    stream, result_future = harness.open_stream(), harness.start_thread("serve", resume=True)
    paused_state = stream.wait_for_message(
        "state", lambda state: state["state"] == "paused" or result_future.done()
    )
    assert "run 1 cannot be resumed" in paused_state["detail"]
    client = harness.open_client()
    assert client.abort() == 1
    client.resume()
    assert (
        client.wait(client.submit(stop={"information": 400}), TIMEOUT_SECONDS).outcome
        == "completed"
    )
    assert harness.open_reader().read_job(1).state == "refused"


def test_resume_with_changed_bench_option_warns(harness, fake_bench_class):
    run_until_failure(harness, fake_bench_class)
    result = resume_run(harness, "bench.options.midpoint=0.25086")
    assert (
        "bench.options.midpoint"
        in result.warnings[get_warning_codes(result).index("changed")].message
    )


def test_real_run_cannot_resume_on_simulated_bench(harness, fake_bench_class, monkeypatch):
    run_until_failure(harness, fake_bench_class)
    dump_before = dump_store(harness)
    monkeypatch.setattr(fake_bench_class, "simulated", True)
    with pytest.raises(InputError, match="was real, and this one is simulated"):
        resume_run(harness)
    assert dump_store(harness) == dump_before


def test_resume_with_changed_source_address_warns(harness, simulators):
    def disconnect_counter(message):
        if message.topic == "point":
            simulators[-1].counter.dead = True

    harness.use_template("sweep")
    assert (
        harness.run_measurement(
            "sweep.points=2", "recovery.retries=0", on_message=disconnect_counter
        ).outcome
        == "failed"
    )
    result = resume_run(harness, "sweep.resource=TCPIP0::127.0.0.1::5030::SOCKET")
    assert "sweep.resource" in result.warnings[get_warning_codes(result).index("changed")].message


def test_tcp_simulator_run_is_marked_simulated_and_ignores_simulator_table(harness, simulators):
    def run_and_get_first_bursts(*settings):
        bench.junction.restart(1, 0.0)
        result = harness.run_measurement("design.stage_cost=0.9 s", *settings)
        assert result.simulated
        return [
            (row.height, row.kind) for row in harness.open_reader().read_burst_rows(result.run)
        ][:3]

    harness.use_template("sweep")
    bench = harness.serve_over_tcp("sweep.points=2", "sweep.stop=0.02")
    # The daemon's [simulator] table first matches the server's curve, and then differs from it.
    assert run_and_get_first_bursts() == run_and_get_first_bursts(
        "simulator.midpoint=170 mV", "simulator.width=30 mV"
    )
    assert harness.open_reader().read_points(1)[0].searched
