"""Tests of the dashboard's server, with a real store and a stream that each test publishes."""

import json
import math
import re
import socket
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from http.client import HTTPConnection
from typing import get_args
from urllib.parse import urlsplit

import numpy as np
import pytest
import stored_runs
import zmq
from harness import DaemonHarness

from jjswitch.daemon.dashboard import serve_dashboard, stream_monitor, sweep_view
from jjswitch.daemon.dashboard.server import start_dashboard
from jjswitch.daemon.wire.messages import BurstMessage, ResultMessage, StateMessage, StateName
from jjswitch.design import Caution, ModelFree
from jjswitch.records.errors import InputError
from jjswitch.records.models import OUTPUT_ON, SweepAxis
from jjswitch.records.store import FitRange, PointRow, Reader, Store
from jjswitch.records.units import format_quantity

ENVELOPE = {"version": 1, "seq": 0, "time": 0.0, "session": "first"}


class DashboardClient:
    """An HTTP client of the dashboard, which can also publish on the stream that it follows."""

    def __init__(self, url, publisher):
        self.port, self._publisher = urlsplit(url).port, publisher

    def send_request(self, path, method="GET", **headers):
        with closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.headers, response.read()

    def get_json(self, route):
        status, _, body = self.send_request(f"/api/{route}")
        assert status == 200, body
        return json.loads(body)

    def wait_for_status(self, condition):
        deadline = time.monotonic() + 30
        while not condition(status := self.get_json("status")):
            assert time.monotonic() < deadline, status
            time.sleep(0.01)
        return status

    def publish_state(self, *preceding_messages, **fields):
        """Publish `preceding_messages` and a state with `fields`, and wait until they arrive."""
        marker = str(time.perf_counter_ns())
        state = StateMessage(**ENVELOPE | {"run": None, "state": "idle", "detail": marker} | fields)
        for message in (*preceding_messages, state):
            self.send_frames(message.topic.encode(), message.model_dump_json().encode())
        return self.wait_for_status(lambda status: status.get("detail") == marker)

    def send_frames(self, *frames):
        self._publisher.send_multipart(frames)


@pytest.fixture
def sockets():
    """The stream's publisher, and the endpoints of it and of an unresponsive control socket."""
    with ExitStack() as stack:
        socket_types = (zmq.XPUB, zmq.ROUTER)
        bound_sockets = [
            stack.enter_context(zmq.Context.instance().socket(socket_type))
            for socket_type in socket_types
        ]
        for zmq_socket in bound_sockets:
            zmq_socket.linger = 0
            zmq_socket.bind("tcp://127.0.0.1:*")
        yield bound_sockets[0], [zmq_socket.last_endpoint.decode() for zmq_socket in bound_sockets]


@pytest.fixture
def dashboard(tmp_path, sockets, monkeypatch):
    # This stream has no heartbeat, so disable the timeouts that a slow machine could trigger.
    monkeypatch.setattr(stream_monitor, "STALE_AFTER_SECONDS", math.inf)
    monkeypatch.setattr(stream_monitor, "_POLL_AFTER_SECONDS", math.inf)
    publisher, endpoints = sockets
    with start_dashboard(tmp_path / "data", *endpoints, 0, None) as url:
        publisher.recv()  # Wait for the dashboard's subscription.
        yield DashboardClient(url, publisher)


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as test_store:
        yield test_store


def build_measuring_state(store, run, **changes):
    """Return the fields of a state message for a daemon that is measuring `run`."""
    result = store.read_result(run)
    fields = {
        name: getattr(result, name) for name in ("run", "name", "pulses", "estimate", "sweep")
    }
    return fields | {"state": "measuring", "bias_resistance": 1e6} | changes


def format_midpoint(estimate):
    return format_quantity(estimate.midpoint / 1e6, "A", estimate.midpoint_error / 1e6)


def group_midpoints_by_trust(sweep):
    return {marks["trust"]: marks for marks in sweep["panels"][0]["marks"]}


def count_drawn_pulses(run_view):
    return sum(sum(dots["pulses"]) for dots in run_view["curve"]["dots"])


def test_page_loads_all_assets_from_own_server(dashboard):
    status, headers, page = dashboard.send_request("/")
    assert status == 200
    assert "default-src 'none'; script-src 'self';" in headers["Content-Security-Policy"]
    files = set(re.findall(r'(?:src|href)="([^#"]+)"', page.decode()))
    assert "plotly.min.js" in files
    assert {dashboard.send_request(f"/{name}")[0] for name in files} == {200}


@pytest.mark.parametrize("path", ["/", "/api/run"])
def test_non_loopback_host_header_is_rejected(dashboard, path):
    for host in ("lab.example", "127.0.0.1.lab.example", "localhost:80@lab.example", ""):
        assert dashboard.send_request(path, Host=host)[0] == 403
    assert dashboard.send_request(path, Host="localhost:9000")[0] == 200


def test_server_rejects_post_unknown_paths_and_invalid_queries(dashboard):
    assert dashboard.send_request("/api/run", "POST")[0] == 501
    assert {dashboard.send_request(path)[0] for path in ("/../server.py", "/static/", "/api/")} == {
        404
    }
    for query in ("run=x", "run=-1", f"run={10**30}", "self=1"):
        assert dashboard.send_request(f"/api/run?{query}")[0] == 400


def test_unusable_port_raises_input_error(tmp_path, sockets):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for port in (listener.getsockname()[1], 70_000):
            with pytest.raises(InputError, match="--port"):
                serve_dashboard(tmp_path, *sockets[1], port, None, pytest.fail)


def test_keyboard_interrupt_releases_port(tmp_path, sockets):
    def raise_interrupt(url):
        raise KeyboardInterrupt(urlsplit(url).port)

    with pytest.raises(KeyboardInterrupt) as exception_info:
        serve_dashboard(tmp_path, *sockets[1], 0, None, raise_interrupt)
    socket.create_server(("127.0.0.1", exception_info.value.args[0])).close()


def test_server_starts_without_daemon_or_data_directory(dashboard, tmp_path):
    assert "no daemon" in dashboard.get_json("status")["notice"]
    assert "no runs" in dashboard.get_json("run")["no_history"]
    assert not (tmp_path / "data").exists()
    with Store(tmp_path / "data") as store:
        assert dashboard.get_json("run") == {"no_history": "", "absent": "No runs yet."}
        stored_runs.add_curve(store)
        assert dashboard.get_json("run")["shown"]["run"] == 1
    assert dashboard.get_json("run?run=2")["absent"] == "There is no run 2."


def test_corrupt_store_is_reported(dashboard, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "jjswitch.sqlite").write_text("not a database " * 100)
    assert "cannot be read" in dashboard.get_json("runs")["no_history"]


def test_live_run_shows_stored_bursts_and_appends_new_ones(dashboard, store):
    run = stored_runs.begin_run(store, "A")
    stored_runs.measure_curve(store, run)
    live_estimate = replace(store.read_result(run).estimate, midpoint=0.251)
    state = build_measuring_state(
        store, run, estimate=live_estimate, next_heights=[0.25], progress=0.5, eta=90
    )
    status = dashboard.publish_state(**state)
    assert (status["state"], status["progress"], status["left"]) == ("measuring", 0.5, "1 min 30 s")
    run_view = dashboard.get_json("run")["shown"]
    assert run_view["numbers"]["midpoint"] == format_midpoint(live_estimate)
    assert run_view["curve"]["next_heights"] == pytest.approx([250])
    assert count_drawn_pulses(run_view) > 0.9 * state["pulses"]

    last_burst = store.read_burst_rows(run)[-1]
    stored_runs.add_bursts(store, run, [last_burst._replace(number=last_burst.number + 1)])
    assert (
        count_drawn_pulses(dashboard.get_json("run")["shown"])
        == count_drawn_pulses(run_view) + last_burst.pulses
    )


def test_status_is_stale_after_timeout_and_live_after_new_session(dashboard, store, monkeypatch):
    run = stored_runs.begin_run(store)
    stored_runs.measure_curve(store, run)
    dashboard.publish_state(**build_measuring_state(store, run, next_heights=[0.25]))
    with monkeypatch.context() as patch:
        patch.setattr(stream_monitor, "STALE_AFTER_SECONDS", 0.05)
        assert "Stale" in dashboard.wait_for_status(lambda status: not status["live"])["notice"]
        assert dashboard.get_json("run")["shown"]["curve"]["next_heights"] == []
    assert dashboard.publish_state(session="second", last_run=run)["notice"] == ""


def test_status_falls_back_to_control_endpoint_without_stream(tmp_path, sockets, monkeypatch):
    monkeypatch.setattr(stream_monitor, "_POLL_AFTER_SECONDS", 0.0)
    publisher, (unused_status_endpoint, _) = sockets
    with (
        DaemonHarness(tmp_path) as lab,
        start_dashboard(
            lab.data_directory, unused_status_endpoint, lab.control_endpoint, 0, None
        ) as url,
    ):
        lab.start_thread("serve")
        status = DashboardClient(url, publisher).wait_for_status(lambda status: status["live"])
    assert status["state"] == "idle"
    assert "from the control endpoint" in status["notice"]


def test_invalid_message_is_reported_and_stream_continues(dashboard):
    dashboard.send_frames(b"state", b'{"version": 2}')
    dashboard.wait_for_status(lambda status: "unreadable" in status["notice"])
    assert dashboard.publish_state()["live"]


def test_live_estimate_and_result_are_shown_without_store(dashboard, tmp_path):
    with Store(tmp_path / "elsewhere") as store:
        run = stored_runs.add_curve(store, "far away")
        result = store.read_result(run)
        dashboard.publish_state(**build_measuring_state(store, run))
    response = dashboard.get_json("run")
    assert response["no_history"]
    assert response["shown"]["numbers"]["midpoint"] == format_midpoint(result.estimate)
    assert response["shown"]["curve"]["line"]
    dashboard.publish_state(ResultMessage(**ENVELOPE, **dict(result)), last_run=run)
    assert dashboard.get_json("run")["shown"]["outcome"] == "completed"


@pytest.mark.parametrize("difference", ["run", "name", "pulses", "burst"])
def test_store_of_another_daemon_is_ignored(dashboard, store, difference):
    run = stored_runs.begin_run(store, "here")
    stored_runs.measure_curve(store, run)
    burst, state = store.read_burst_rows(run)[-1]._asdict(), build_measuring_state(store, run)
    dashboard.publish_state(BurstMessage(**burst | ENVELOPE, run=run), **state)
    assert dashboard.get_json("run")["no_history"] == ""

    if difference == "burst":
        burst["switches"] += 1
    else:
        state[difference] *= 2
    dashboard.publish_state(BurstMessage(**burst | ENVELOPE, run=run), **state)
    response = dashboard.get_json("run")
    assert "not this daemon's" in response["no_history"]
    assert response["shown"]["curve"]["dots"] == []


def test_run_awaiting_resume_is_read_from_store(dashboard, store):
    run = stored_runs.add_curve(store, "cut short")
    dashboard.publish_state(state="paused", run=run)
    response = dashboard.get_json("run")
    assert (response["no_history"], response["shown"]["name"]) == ("", "cut short")


def test_sweep_shows_each_point_and_failure_reason(dashboard, store):
    run = stored_runs.add_sweep(store)
    points = store.read_points(run)
    run_view = dashboard.get_json("run")["shown"]
    sweep = run_view["sweep"]
    assert (
        sweep["point"],
        sweep["done"],
        group_midpoints_by_trust(sweep)["missing"]["points"],
    ) == (
        4,
        5,
        [3],
    )
    assert group_midpoints_by_trust(sweep)["sound"]["values"][0] == pytest.approx(
        points[0].estimate.midpoint * 1e3
    )
    assert [warning["code"] for warning in run_view["warnings"]] == ["points"]
    first_view, failed_view = (
        dashboard.get_json(f"run?run={run}&point={point}")["shown"] for point in (0, 3)
    )
    assert first_view["numbers"]["midpoint"] == format_midpoint(points[0].estimate)
    assert failed_view["numbers"] is None
    assert points[3].reason in failed_view["sweep"]["trouble"]


def test_map_has_layers_for_polarities_and_asymmetry(dashboard, store, monkeypatch):
    run = stored_runs.add_map(store, [1, 2], [3, 4, 5], both_polarities=True, point_count=9)
    run_view = dashboard.get_json(f"run?run={run}&point=3")["shown"]
    layers = {
        (layer["quantity"], layer["series"]): layer["grid"] for layer in run_view["sweep"]["layers"]
    }
    assert layers["midpoint", "negative"]["values"] == [[201, 202, 205], [206, None, None]]
    assert layers["midpoint", "positive"]["points"] == [[0, 3, 4], [7, 8, None]]
    assert layers["diode efficiency", ""]["values"][0][1] == pytest.approx(100 / (203 + 202))
    assert (run_view["sweep"]["place"], run_view["asymmetry"][:6]) == ([4, 1], "0.49 ±")
    assert run_view["sweep"]["caption"] == "point 3, gate 1 V, flux 4 V, positive"
    assert run_view["curve"]["partner"]["name"] == "negative"

    monkeypatch.setattr(sweep_view, "MAX_CELLS", 2)
    sweep = dashboard.get_json("run")["shown"]["sweep"]
    assert (sweep["thinned"], sweep["layers"][0]["grid"]["x"]) == (True, [3, 5])


def test_ramp_run_shows_histogram_and_moments_without_reading_bursts(dashboard, store, monkeypatch):
    stored_runs.add_long_ramps(store, 5000)
    heights = 1e3 * np.concatenate([shots.outcomes for shots in store.read_shots(1).values()])
    for method_name in ("read_burst_rows", "read_shots"):
        monkeypatch.setattr(Reader, method_name, None)
    run_view = dashboard.get_json("run")["shown"]
    bars, numbers = run_view["histogram"], run_view["numbers"]
    densities = np.histogram(heights, bars["edges"])[0] / 5000 / np.diff(bars["edges"])
    assert bars["densities"] == pytest.approx(densities, abs=1e-3)
    assert max(bars["line"]) == pytest.approx(densities.max(), rel=0.2)
    for name, value in (("mean", heights.mean()), ("deviation", heights.std())):
        assert float(re.fullmatch(r"(\S+) ± \S+ nA", numbers[name])[1]) == pytest.approx(
            value, abs=0.1
        )
    labels = run_view["noun"], run_view["settings"], run_view["curve"]["label"], bars["label"]
    assert "pulse" not in str(labels).lower()


def test_live_ramps_need_no_store_and_are_labelled_before_first_switch(dashboard, store, tmp_path):
    pulse = {"period": 4e-3, "ramp_rate": 200, "width": 0, "polarity": "negative"}
    sweep = SweepAxis(parameter="time", unit="", count=3, name="repeat")
    run = stored_runs.begin_run(store, sweep=sweep, tables={"pulse": pulse})
    dashboard.publish_state(**build_measuring_state(store, run, state="searching", point=0))
    run_view = dashboard.get_json("run")["shown"]
    assert (run_view["noun"], run_view["polarity"], run_view["histogram"]) == (
        "ramps",
        "negative",
        None,
    )

    with Store(tmp_path / "elsewhere") as other_store:
        ramp_result = other_store.read_result(stored_runs.add_long_ramps(other_store, 500))
    live_fields = {
        key: getattr(ramp_result, key) for key in ("estimate", "distribution", "histogram")
    }
    for name in ("", "not in this store"):
        dashboard.publish_state(
            **build_measuring_state(store, run, point=0, name=name, **live_fields)
        )
        response = dashboard.get_json("run")
        assert bool(response["no_history"]) == bool(name)
        assert response["shown"]["histogram"]["total"] == 500
        assert response["shown"]["numbers"]["mean"]


@pytest.mark.parametrize("stored_count", [0, 1, 2])
def test_polarity_only_sweep_has_no_sweep_chart(dashboard, store, stored_count):
    axis = SweepAxis(parameter="pulse.polarity", unit="", count=2, name="polarity")
    run = stored_runs.begin_run(store, sweep=axis, axes=[axis])
    points = (
        stored_runs.build_point(0, {"polarity": 1}),
        stored_runs.build_point(1, {"polarity": -1}, estimate=None),
    )
    store.save_points(run, [PointRow(point, FitRange()) for point in points[:stored_count]])
    run_view = dashboard.get_json("run")["shown"]
    assert "axes" not in run_view["sweep"]
    assert run_view["partner"] == ({"point": 0, "name": "positive"} if stored_count == 2 else None)


def test_point_shows_pulse_job_tables_and_model_free_values(dashboard, store):
    model_free = ModelFree(midpoint=0.2222, midpoint_error=1e-3, width=0.02, width_error=2e-3)
    shape_fields = {
        "reported": ("model-free", model_free),
        "warnings": [Caution(code="shape", message="")],
    }
    point = stored_runs.build_point(0, {}, missed_counts=0.05, width_borrowed=True, **shape_fields)
    stored_runs.add_points(store, [point], jobs={0: {"design": {"scan": 21}}})
    run_view = dashboard.get_json("run")["shown"]
    assert run_view["numbers"]["midpoint"] == "222.2 ± 1.0 nA"
    assert re.search("model-free.*borrowed.*missed counts 5 %", run_view["numbers"]["width_remark"])
    assert re.search('width 100 µs, period 3.86 ms.*"scan": 21', run_view["settings"])
    assert run_view["curve"]["plateaus"] == [0.95]


def test_output_alarm_shows_in_every_state_and_after_daemon_exits(dashboard, store, monkeypatch):
    alarm = [Caution(code=OUTPUT_ON, message="MAY STILL BE ON")]
    store.end_run(stored_runs.begin_run(store), "failed", "", alarm, 0.0)
    assert dashboard.get_json("runs")["alarm"] == "When run 1 ended: MAY STILL BE ON"
    for state in get_args(StateName):
        assert dashboard.publish_state(state=state, warnings=alarm)["alarm"] == "MAY STILL BE ON"
    for last_state, expected in (
        ({"warnings": alarm}, "MAY STILL BE ON"),
        ({"output_off": False}, "The daemon went silent with the generator's output on"),
        ({"output_off": True}, ""),
    ):
        dashboard.publish_state(**last_state)
        with monkeypatch.context() as patch:
            patch.setattr(stream_monitor, "STALE_AFTER_SECONDS", 0.0)
            assert dashboard.get_json("status")["alarm"].partition(".")[0] == expected
    assert dashboard.get_json("runs")["alarm"] == ""


def test_live_estimate_applies_only_to_current_point(dashboard, store):
    run = stored_runs.begin_run(
        store, sweep=SweepAxis(parameter="pulse.width", unit="s", count=3, name="pulse.width")
    )
    stored_runs.measure_curve(store, run, value=1e-4, information=300)
    stored_estimate = store.read_points(run)[0].estimate
    live_estimate = replace(stored_estimate, midpoint=0.24)
    for state, shown_point in (("searching", 1), ("measuring", 0)):
        dashboard.publish_state(
            **build_measuring_state(
                store, run, state=state, point=1, value=2e-4, at={"pulse.width": 2e-4}
            )
        )
        assert dashboard.get_json("run")["shown"]["sweep"]["point"] == shown_point
    dashboard.publish_state(
        **build_measuring_state(
            store, run, estimate=live_estimate, point=1, value=2e-4, at={"pulse.width": 2e-4}
        )
    )
    run_view = dashboard.get_json("run")["shown"]
    assert run_view["numbers"]["midpoint"] == format_midpoint(live_estimate)
    assert run_view["sweep"]["caption"] == "point 1, pulse width 200 µs"
    assert dashboard.get_json("run?run=1&point=0")["shown"]["numbers"][
        "midpoint"
    ] == format_midpoint(stored_estimate)


def test_response_size_is_bounded_for_large_store(dashboard, store, monkeypatch):
    stored_runs.add_long_curve(store, 5000)
    stored_runs.repeat_last_run(store, 99)
    for job in range(40):
        store.add_job(str(job), f"job {job}", {})
    assert len(dashboard.send_request("/api/run?run=1")[2]) < 60_000
    listing = dashboard.get_json("runs")
    assert [run["run"] for run in listing["runs"]] == list(range(100, 85, -1))
    assert (len(listing["queue"]), listing["queue"][0]["name"], listing["queued"]) == (
        15,
        "job 0",
        40,
    )
    assert [run["run"] for run in dashboard.get_json("runs?newest=2")["runs"]] == [2, 1]

    monkeypatch.setattr(sweep_view, "MAX_POINTS", 10)
    (curve,) = store.read_points(1)
    run = stored_runs.begin_run(
        store, sweep=SweepAxis(parameter="time", unit="", count=95, name="repeat")
    )
    for point in range(95):
        changes = {
            "point": point,
            "value": point,
            "estimate": curve.estimate if point - 7 else None,
        }
        store.save_points(run, [PointRow(curve.model_copy(update=changes), FitRange())])
    sweep = dashboard.get_json("run")["shown"]["sweep"]
    assert (len(group_midpoints_by_trust(sweep)["sound"]["points"]), sweep["thinned"]) == (10, True)
    assert group_midpoints_by_trust(sweep)["missing"]["points"] == [7]
