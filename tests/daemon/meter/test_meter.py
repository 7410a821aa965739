"""`Meter`: its points, its argument validation, and its handling of errors and signals."""

import asyncio
import math
import os
import random
import re
import signal
import sqlite3
import sys
import threading
import tomllib
from contextlib import closing

import numpy as np
import pytest
from assertions import TIMEOUT_SECONDS, TRUE_MIDPOINT, assert_matches_truth
from fake_bench import FakeBench, raise_cable_error

from jjswitch import DaemonError, InputError, Meter
from jjswitch.daemon.hardware.bench_executor import BenchExecutor
from jjswitch.daemon.hardware.stop_requests import StopRequests
from jjswitch.daemon.meter.progress import ProgressLine
from jjswitch.drivers import BenchFault
from jjswitch.records.store import Store, StoreError

SHORT_RUN_SETTINGS = {"stop.information": 400, "simulator.seed": 1, "recovery.first_wait": 0}


@pytest.fixture
def bench(fake_bench_class):
    return FakeBench()


@pytest.fixture
def meter(harness, bench):
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench) as meter:
        yield meter


@pytest.fixture
def stop_listeners(monkeypatch):
    """Functions that are called after each stop request has taken effect."""
    listeners, set_request = [], StopRequests.set_request

    def set_request_and_notify(*arguments):
        set_request(*arguments)
        for listener in listeners:
            listener()

    monkeypatch.setattr(StopRequests, "set_request", set_request_and_notify)
    return listeners


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def read_stored_bursts(harness):
    """Return (height, pulses, switches) for each stored burst of run 1."""
    return [
        (row.height, row.pulses, row.switches) for row in harness.open_reader().read_burst_rows(1)
    ]


def test_points_share_one_run_one_configuration_and_one_search(harness, bench):
    stream = harness.open_stream()
    with Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench) as meter:
        stream.wait_for_message("state", run=1)
        for gate in np.linspace(0, 1, 6):
            bench.midpoint = 0.25 - 0.02 * gate
            point = meter.measure(at={"field": 2, "gate": gate})
            assert_matches_truth(point.estimate, bench.midpoint)
            assert stream.wait_for_message("point")["at"] == point.at == {"field": 2, "gate": gate}
        assert bench.calls.count("configure") == 1
        assert meter.result.outcome == "running"
    result = harness.open_reader().read_result(meter.run)
    assert stream.wait_for_message("result")["outcome"] == result.outcome == "completed"
    assert [point.searched for point in result.points] == [True] + [False] * 5
    assert [(axis.name, axis.count) for axis in result.axes] == [("field", 1), ("gate", 6)]
    assert read_stored_bursts(harness) == bench.bursts
    assert not bench.is_on
    assert not result.simulated
    with pytest.raises(DaemonError, match="run 1 has ended: it was closed"):
        meter.measure()


def test_point_has_repr_currents_and_plot(harness, meter):
    point = meter.measure(at={"gate": 0.5}, stop={"width_precision": "10 %"})
    assert re.match(r"Point 0 at gate = 0.5 completed.*\n  midpoint .* mV .* nA", repr(point))
    assert point.midpoint_current == point.estimate.midpoint / 1e6
    assert point.width_current_error == point.estimate.width_error / 1e6
    point.plot(harness.directory / "point.png")
    assert (harness.directory / "point.png").read_bytes().startswith(b"\x89PNG")
    assert harness.open_reader().read_point_jobs(1)[0]["stop"] == {"width_precision": "10 %"}


def test_long_run_prints_truncated_and_converts_to_dataframe(harness, meter, monkeypatch):
    assert meter.to_dataframe().empty
    monkeypatch.setattr("jjswitch.analysis.results._MAX_LINES", 21)
    for gate in range(20):
        meter.measure(at={"gate": gate}, stop={"information": 100})
    lines = str(meter.result).splitlines()
    assert lines[0] == "Run 1 running."
    assert len(lines) == 21
    assert repr(meter.result).count("nA") > 30
    assert meter.result.model_dump() == harness.open_reader().read_result(1).model_dump()
    frame = meter.to_dataframe()
    assert frame["gate"].tolist() == list(range(20))
    for name in ("midpoint", "midpoint_error", "width", "width_error"):
        assert frame[name].tolist() == [getattr(point.estimate, name) for point in meter.points]


def test_dict_config_resolves_paths_in_working_directory(harness, monkeypatch):
    tables = tomllib.loads(harness.config_path.read_text("utf-8"))
    tables["search"]["high"] = np.float64(0.3)
    monkeypatch.chdir(harness.directory)
    with Meter(tables, set=SHORT_RUN_SETTINGS) as meter:
        assert_matches_truth(meter.measure().estimate)
    assert harness.open_reader().read_result(1).outcome == "completed"
    with pytest.raises(InputError, match="config: expected a file's name or a dict"):
        Meter(["lab.toml"])


def test_meter_measures_with_ramps_and_with_pulses(harness):
    with Meter(
        harness.config_path, set=SHORT_RUN_SETTINGS | {"pulse.ramp_rate": "200 V/s"}
    ) as meter:
        points = [meter.measure(), meter.measure(pulse={"width": "100 us"})]
        for point in points:
            assert_matches_truth(point.estimate)
        assert meter.check(fire=True).ok
    assert [bool(point.distribution) for point in points] == [True, False]
    assert meter.to_dataframe()["mean"][0] == points[0].distribution.mean


def test_check_fires_only_with_fire_argument(meter, bench):
    report = meter.check()
    assert report.ok
    assert not bench.bursts
    assert "fire=True tests the wiring" in repr(report)
    bench.midpoint = 1.0
    report = meter.check(fire=True)
    assert not report.ok
    assert "PROBLEM: few or no pulses switch" in str(report)
    assert not bench.is_on
    bench.midpoint = TRUE_MIDPOINT
    assert_matches_truth(meter.measure().estimate)
    assert meter.check(fire=True).ok
    assert not bench.is_on
    assert_matches_truth(meter.measure().estimate)
    assert len(meter.result.points) == 2


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_failed_or_interrupted_check_turns_output_off(
    meter, bench, fake_bench_class, stop_listeners, is_interrupted
):
    def raise_interrupt(bench):
        is_stop_requested = threading.Event()
        stop_listeners.append(is_stop_requested.set)
        signal.raise_signal(signal.SIGINT)
        is_stop_requested.wait(TIMEOUT_SECONDS)

    fake_bench_class.fault_hooks["fire"] = raise_interrupt if is_interrupted else raise_cable_error
    if is_interrupted:
        with pytest.raises(KeyboardInterrupt):
            meter.check(fire=True)
    else:
        assert "cable" in meter.check(fire=True).problems[0]
    assert bench.calls.count("fire") == 1
    assert not bench.is_on
    fake_bench_class.fault_hooks.clear()
    assert_matches_truth(meter.measure().estimate)


def test_point_without_curve_has_reason_and_next_point_is_correct(meter, bench):
    bench.midpoint = 1.0
    failed_point = meter.measure()
    assert failed_point.estimate is None
    assert "max_height" in failed_point.reason
    assert math.isnan(failed_point.width_current)
    bench.midpoint = TRUE_MIDPOINT
    assert_matches_truth(meter.measure().estimate)
    assert max(bench.bursts)[0] == 0.4


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ({"stpo": {"information": 1}}, "stpo"),
        ({"stop": {"informaton": 1}}, "stop.informaton"),
        ({"at": {"gate": "high"}}, "at.gate"),
        ({"at": {"gate": math.nan}}, "at.gate"),
        ({"at": {"gate": True}}, "at.gate"),
        ({"at": 0.5}, "at"),
        ({"at": {object(): 0.5}}, "at: expected different names or QCoDeS parameters"),
        ({"at": {"polarity": -1}}, "pulse.polarity"),
        ({"search": {"high": 1}}, "search.high"),
        ({"generator": {"max_height": 1}}, "generator"),
        ({"sweep": {"points": 3}}, "sweep"),
        ({"pulse": {"polarity": "negative"}}, "pulse"),
    ],
)
def test_invalid_argument_is_rejected_by_name_before_firing(
    meter, bench, arguments, expected_message
):
    with pytest.raises(InputError, match=re.escape(expected_message)):
        meter.measure(**arguments)
    assert not bench.bursts
    assert not meter.points


def test_failed_constructor_reports_cause_and_releases_resources(harness, bench, fake_bench_class):
    with pytest.raises(InputError, match="bench: expected an object"):
        Meter(harness.config_path, bench=FakeBench)
    with pytest.raises(InputError, match=r"stop\.informaton"):
        Meter(harness.config_path, set={"stop.informaton": 1})
    for settings in (
        {"counter.delay": "20 us"},
        {"counter.delay": 2e-5},
        {"counter.model": "LeCroy"},
    ):
        with pytest.raises(InputError, match="would not be used"):
            Meter(harness.config_path, set=settings, bench=bench)
    fake_bench_class.fault_hooks["open"] = raise_cable_error
    with pytest.raises(DaemonError, match="cable"):
        Meter(harness.config_path, set={"counter.delay": "0.0 s"}, bench=bench)
    fake_bench_class.fault_hooks.clear()
    with Meter(harness.config_path, bench=bench), pytest.raises(InputError, match="port is in use"):
        Meter(harness.config_path, bench=bench)


@pytest.mark.parametrize(
    "error",
    [KeyError("channel"), KeyboardInterrupt(), asyncio.CancelledError(), BenchFault("noise")],
)
def test_bench_error_turns_output_off_and_meter_stays_usable(meter, bench, fake_bench_class, error):
    def raise_on_third_burst(bench):
        if len(bench.bursts) == 3:
            raise error

    fake_bench_class.fault_hooks["fire"] = raise_on_third_burst
    with pytest.raises(DaemonError if isinstance(error, BenchFault) else type(error)):
        meter.measure()
    assert not bench.is_on
    fake_bench_class.fault_hooks.clear()
    assert_matches_truth(meter.measure().estimate)
    assert [point.outcome for point in meter.result.points] == ["interrupted", "completed"]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_interrupt_at_random_line_fires_no_more_and_loses_no_burst(harness, bench, stop_listeners):
    rng, call_counts_at_stop, is_stop_requested = random.Random(1), [], threading.Event()
    remaining_lines = 0

    def trace_lines(frame, event, argument):
        """Press Ctrl-C after the run's worker thread has executed `remaining_lines` lines."""
        nonlocal remaining_lines
        if threading.current_thread().name != "run":
            return sys.settrace(None)
        is_polling = frame.f_code is BenchExecutor.call.__code__
        if not remaining_lines or is_polling or "jjswitch" not in frame.f_globals["__name__"]:
            return None
        if (remaining_lines := remaining_lines - 1) == 0:
            press_ctrl_c()
            is_stop_requested.wait(TIMEOUT_SECONDS)
        return trace_lines

    stop_listeners += [lambda: call_counts_at_stop.append(len(bench.calls)), is_stop_requested.set]
    threading.settrace(trace_lines)
    try:
        meter = harness.enter_context(
            Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench)
        )
    finally:
        threading.settrace(None)
    for trial in range(100):
        is_stop_requested.clear()
        call_counts_at_stop.clear()
        remaining_lines = int(10 ** rng.uniform(1, 3.9))
        with pytest.raises(KeyboardInterrupt):
            meter.measure(at={"trial": trial}, stop={"information": 1e9})
        assert "fire" not in bench.calls[call_counts_at_stop[0] :]
        assert not bench.is_on
        assert_matches_truth(meter.measure(at={"trial": trial}, stop={"information": 150}).estimate)
    assert read_stored_bursts(harness) == bench.bursts
    assert sum(point.pulses for point in meter.result.points) == meter.result.pulses


def test_meter_executes_pause_and_abort_from_client(harness, meter, bench):
    meter.measure()
    client = harness.open_client()
    assert client.pause().state == "paused"
    assert not bench.is_on
    client.resume()
    assert_matches_truth(meter.measure().estimate)
    assert client.abort() == 1
    assert not bench.is_on
    with pytest.raises(DaemonError, match="aborted by request"):
        meter.measure()
    assert meter.result.outcome == "aborted"
    assert len(meter.result.points) == 2


def test_interrupt_after_last_burst_turns_output_off(meter, bench, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            ProgressLine, "show_final_line", lambda *_: signal.raise_signal(signal.SIGINT)
        )
        meter.measure()
    assert not bench.is_on
    assert_matches_truth(meter.measure().estimate)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("store_method", ["add_burst", "end_run"])
def test_ctrl_c_does_not_wait_for_hung_store_write(harness, bench, monkeypatch, store_method):
    may_return, has_write_returned = threading.Event(), threading.Event()

    def interrupt_and_block(*_):
        press_ctrl_c()
        may_return.wait(TIMEOUT_SECONDS)
        has_write_returned.set()

    harness.callback(may_return.set)
    monkeypatch.setattr(Store, store_method, interrupt_and_block)
    monkeypatch.setattr("jjswitch.daemon.meter.meter.STORE_TIMEOUT_SECONDS", 0.1)
    monkeypatch.setattr("jjswitch.daemon.service.runner.LAST_STEP_TIMEOUT_SECONDS", 0)
    with (
        pytest.raises(KeyboardInterrupt),
        Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench) as meter,
    ):
        meter.measure()
    assert bench.bursts
    assert not bench.is_on
    assert not has_write_returned.is_set()


def test_point_keeps_its_bursts_after_store_error(harness, meter, bench, monkeypatch):
    def raise_store_error(*_):
        raise StoreError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(DaemonError, match="full"):
        patch.setattr(Store, "save_points", raise_store_error)
        meter.measure(at={"gate": 1})
    first_point_burst_count = len(bench.bursts)
    assert_matches_truth(meter.measure(at={"gate": 2}).estimate)
    assert [point.at for point in meter.result.points] == [{"gate": 1}, {"gate": 2}]
    assert len(harness.open_reader().read_burst_rows(1, 0)) == first_point_burst_count
    assert read_stored_bursts(harness) == bench.bursts


def test_close_waits_for_write_lock_of_other_connection(harness, meter, monkeypatch):
    try_to_begin = Store._try_to_begin
    monkeypatch.setattr(
        Store,
        "_try_to_begin",
        lambda *arguments: try_to_begin(*arguments) or other_connection.rollback(),
    )
    with closing(
        sqlite3.connect(harness.data_directory / "jjswitch.sqlite", check_same_thread=False)
    ) as other_connection:
        other_connection.execute("BEGIN IMMEDIATE")
        meter.close()
    assert meter.result.outcome == "completed"


def test_close_raises_if_run_end_cannot_be_stored(meter, monkeypatch):
    def raise_store_error(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(Store, "end_run", raise_store_error)
    with pytest.raises(StoreError, match="the disk is full"):
        meter.close()


def test_close_raises_and_retries_while_output_is_not_confirmed_off(
    harness, bench, fake_bench_class
):
    meter, is_output_off = (
        Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench),
        threading.Event(),
    )
    meter.measure()
    fake_bench_class.fault_hooks["off"] = raise_cable_error
    for _ in range(2):
        with pytest.raises(DaemonError, match="MAY STILL BE ON"):
            meter.close()
    fake_bench_class.fault_hooks["close"] = lambda bench: bench.is_on or is_output_off.set()
    del fake_bench_class.fault_hooks["off"]
    assert is_output_off.wait(TIMEOUT_SECONDS)
    meter.close()


def test_abandoned_call_blocks_new_meter_and_is_followed_by_output_off(
    harness, bench, fake_bench_class
):
    may_return, is_output_off = threading.Event(), threading.Event()
    fake_bench_class.fault_hooks["fire"] = lambda bench: (
        may_return.wait(TIMEOUT_SECONDS),
        setattr(bench, "is_on", True),
    )
    meter = Meter(harness.config_path, set=SHORT_RUN_SETTINGS | {"visa.timeout": 0.02}, bench=bench)
    with pytest.raises(DaemonError, match="did not answer"), meter:
        meter.measure()
    with pytest.raises(DaemonError, match="takes no new work"):
        Meter(harness.config_path, set=SHORT_RUN_SETTINGS, bench=bench)
    fake_bench_class.fault_hooks["close"] = lambda bench: (
        bench.bursts and not bench.is_on and is_output_off.set()
    )
    may_return.set()
    assert is_output_off.wait(TIMEOUT_SECONDS)


@pytest.mark.parametrize(
    "final_statement",
    [
        "1 / 0",
        pytest.param(
            f"import os; os.kill(os.getpid(), {signal.SIGTERM:d}); input()",
            marks=pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals"),
        ),
    ],
)
def test_unclosed_meter_turns_output_off_at_exit(harness, final_statement):
    bench = harness.serve_over_tcp()
    script = f"""
from jjswitch import Meter
Meter("lab.toml", set={[*harness.settings, "stop.information=400"]!r}).measure()
{final_statement}"""
    harness.spawn_process(program=[sys.executable, "-c", script]).wait(TIMEOUT_SECONDS)
    assert bench.bursts
    assert not bench.output_on
    assert "atexit" not in harness.read_stderr()
    assert harness.open_reader().read_result(1).outcome == "completed"
