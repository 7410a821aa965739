"""The control socket, through `Client` and through a raw ZeroMQ socket."""

import json
import re
import time

import numpy as np
import pytest
import zmq
from assertions import TIMEOUT_SECONDS, assert_matches_truth
from harness import ENDLESS_RUN, SHORT_RUN, parse_strict_json, send_command

from jjswitch import Client, DaemonError, DaemonTimeout, InputError
from jjswitch.daemon.wire.keys import make_keys
from jjswitch.daemon.wire.messages import MAX_REQUEST_BYTES
from jjswitch.daemon.wire.subscriber import Subscriber
from jjswitch.daemon.wire.token import find_client_token, load_accepted_tokens
from jjswitch.records.store import Store, StoreError

SHORT_STOP, ENDLESS_STOP = {"information": 400}, {"information": 1e9}
MAX_BURST_PULSES = 518  # The largest burst of the `paper` template.


@pytest.fixture
def stream(harness, simulators):
    return harness.open_stream()


@pytest.fixture
def client(harness, stream):
    harness.start_thread("serve", "simulator.speed=1000")
    stream.wait_for_message("state")
    return harness.open_client()


@pytest.fixture
def raw_socket(harness):
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 1000 * TIMEOUT_SECONDS
        socket.connect(harness.control_endpoint)
        yield socket


def send_raw_request(socket, **request):
    """Send `request` with this account's token, and return the parsed reply."""
    socket.send_json({"version": 1, "id": "one", "token": find_client_token(), **request})
    return parse_strict_json(socket.recv())


def test_jobs_run_in_order_and_can_be_cancelled(client):
    client.pause()
    jobs = [client.submit(name=name, stop={"information": np.int64(400)}) for name in "abc"]
    assert client.cancel(jobs[1]).state == "cancelled"
    assert [job.name for job in client.queue()] == ["a", "c"]
    assert client.status().queued == 2
    client.resume()
    result = client.wait(jobs[2], TIMEOUT_SECONDS)
    assert (result.run, result.name, client.result(1).name) == (2, "c", "a")
    assert_matches_truth(result.estimate)
    assert result.estimate.information < 500
    with pytest.raises(DaemonError, match="job 2 was cancelled"):
        client.wait(jobs[1])
    with pytest.raises(InputError, match="already started"):
        client.cancel(jobs[0])


def test_invalid_job_is_rejected_at_submit(client):
    with pytest.raises(InputError, match="a job cannot set generator"):
        client.submit(generator={"max_height": 9})
    with pytest.raises(InputError, match=r"search\.high"):
        client.submit(search={"high": "9 V"})
    with pytest.raises(InputError, match="limit of 1,000,000 bytes"):
        client.submit(notes="x" * MAX_REQUEST_BYTES)
    assert client.queue() == []
    assert client.status().last_run is None


def test_pause_and_abort_act_within_a_burst_and_turn_the_output_off(client, stream, simulators):
    job = client.submit(stop=ENDLESS_STOP)
    stream.wait_for_message("burst", number=20)
    bench = simulators[-1]
    state_at_request = send_command(client, "pause")
    paused_state = client.pause()
    assert paused_state.pulses - state_at_request["pulses"] <= MAX_BURST_PULSES
    assert not bench.output_on
    stream.wait_for_message("state", lambda state: state["time"] > paused_state.time + 0.1)
    assert sum(burst.pulses for burst in bench.bursts) == paused_state.pulses

    client.resume()
    stream.wait_for_message("burst", kind="check")
    state_at_request = send_command(client, "abort")
    result = client.wait(job, TIMEOUT_SECONDS)
    assert result.outcome == "aborted"
    assert result.pulses - state_at_request["pulses"] <= MAX_BURST_PULSES
    assert_matches_truth(result.estimate)
    assert not bench.output_on
    assert client.abort() is None
    assert client.wait(client.submit(stop=SHORT_STOP), TIMEOUT_SECONDS).outcome == "completed"


def test_paused_time_counts_toward_neither_stage_cost_nor_max_time(harness, stream, simulators):
    daemon = harness.start_thread("run", "stop.max_time=60 s", "simulator.speed=100")
    stream.wait_for_message("burst", number=5)
    harness.open_client().pause()
    simulators[-1].clock.advance_by(3600)
    harness.open_client().resume()
    result = daemon.result(TIMEOUT_SECONDS)
    assert result.outcome == "completed"
    assert 58 < result.instrument_time <= 60.01
    assert max(burst.duration for burst in harness.open_reader().read_burst_rows(1)) < 3


def test_search_restarts_if_curve_moved_during_pause(harness, stream, simulators):
    daemon = harness.start_thread("run", "stop.information=8000", "simulator.speed=100")
    stream.wait_for_message("state", lambda state: state["pulses"] > 2000)
    harness.open_client().pause()
    junction = simulators[-1].junction
    junction.settings = type(junction.settings)(midpoint=0.256)
    harness.open_client().resume()
    result = daemon.result(TIMEOUT_SECONDS)
    assert_matches_truth(result.estimate, midpoint=0.256)
    assert result.warnings[0].code == "moved"


def test_repeated_request_is_executed_once(client, stream, raw_socket):
    submit_request = {"command": "submit", "spec": {"stop": ENDLESS_STOP}}
    assert (
        send_raw_request(raw_socket, **submit_request)["result"]["job"]
        == send_raw_request(raw_socket, **submit_request)["result"]["job"]
        == 1
    )
    assert client.submit(stop=ENDLESS_STOP).job == 2
    stream.wait_for_message("burst", run=1)
    first_reply = send_raw_request(raw_socket, id="two", command="abort")
    stream.wait_for_message("burst", run=2)
    assert send_raw_request(raw_socket, id="two", command="abort") == first_reply
    assert client.pause().run == 2
    assert client.result(2).outcome == "running"


def test_expired_request_is_never_executed(harness, stream, raw_socket):
    client = harness.open_client(timeout=0.1)
    with pytest.raises(DaemonTimeout, match=re.escape(harness.control_endpoint)):
        client.submit(stop=SHORT_STOP)
    # A raw socket queues its message until a daemon binds the port.
    request = {"version": 1, "id": "late", "command": "submit", "expires": time.time()}
    raw_socket.send_json(request | {"token": load_accepted_tokens()[0]})
    harness.start_thread("serve")
    assert "expired" in parse_strict_json(raw_socket.recv())["error"]
    assert harness.open_client().queue() == []
    assert harness.open_reader().read_last_run_number() == 0


def test_malformed_oversized_and_excess_requests_do_not_affect_run(
    harness, client, stream, raw_socket
):
    job = client.submit(stop=ENDLESS_STOP)
    stream.wait_for_message("burst", number=10)
    request = {"version": 1, "id": "x", "command": "status"}
    for frames, expected_error in [
        ([b""], "Invalid JSON"),
        ([b"\x80\x04\xff"], "Invalid JSON"),
        ([b"[" * 100_000], "Invalid JSON"),
        ([b"[]"], "should be an object"),
        ([json.dumps(request | {"version": 2}).encode()], "version"),
        ([json.dumps(request | {"command": "exec"}).encode()], "command"),
        ([json.dumps(request | {"command": "result"}).encode()], "needs the field run"),
        ([json.dumps(request | {"command": "job", "job": 10**30}).encode()], "there is no job"),
        ([b" " * (MAX_REQUEST_BYTES + 1)], "larger than the limit"),
        ([b"x"] * 500, "one frame"),
        ([b"x" * 7_000_000] * 3, "one frame"),
    ]:
        raw_socket.send_multipart(frames)
        reply = parse_strict_json(raw_socket.recv())
        assert not reply["ok"]
        assert expected_error in reply["error"]
    for command in ["status", "queue"] * 400:  # The replies are never read.
        raw_socket.send_json(request | {"command": command})
    paused_state = client.pause()
    assert (paused_state.run, paused_state.state) == (1, "paused")
    client.resume()
    stream.wait_for_message("burst", lambda burst: burst["seq"] > paused_state.seq)
    client.abort()
    result = client.wait(job, TIMEOUT_SECONDS)
    assert result.pulses > paused_state.pulses
    assert result.estimate == harness.open_reader().read_result(1).estimate
    assert_matches_truth(result.estimate)


def test_req_socket_gets_reply(harness, client):
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.req_correlate, socket.req_relaxed, socket.linger = True, True, 0
        socket.connect(harness.control_endpoint)
        assert send_raw_request(socket, command="status")["result"]["state"] == "idle"


def test_only_listed_client_key_is_accepted(harness, simulators):
    make_keys(harness.directory, ["listed", "stranger"])
    harness.key = harness.directory / "listed.secret"
    harness.start_thread(
        "serve", "daemon.server_key=server.secret", 'daemon.client_keys=["listed.public"]'
    )
    assert next(harness.open_client().events()).state == "idle"
    for key in (harness.directory / "stranger.secret", None):
        with Client(
            harness.control_endpoint, harness.status_endpoint, key=key, timeout=0.7
        ) as unlisted_client:
            with pytest.raises(DaemonTimeout, match="key"):
                unlisted_client._send_request("submit")
            with pytest.raises(DaemonTimeout, match="key"):
                unlisted_client.events()
    assert harness.open_client().submit(stop=SHORT_STOP).job == 1


def test_events_report_restart_and_yield_missed_results(harness, stream):
    first_daemon = harness.start_thread("serve")
    stream.wait_for_message("state")
    client = harness.open_client()
    events = client.events()
    assert next(events).state == "idle"
    client.shutdown()
    first_daemon.result(TIMEOUT_SECONDS)
    # This run uses other ports, so that the client receives none of its messages.
    harness.run_measurement(
        SHORT_RUN, "daemon.status=tcp://127.0.0.1:*", "daemon.control=tcp://127.0.0.1:*"
    )
    harness.start_thread("serve")
    gap = next(event for event in events if event.topic == "gap")
    missed_result, state = next(events), next(events)
    assert gap.restarted
    assert (missed_result.topic, missed_result.run, state.last_run) == ("result", 1, 1)
    client.submit(stop=SHORT_STOP)
    assert next(event for event in events if event.topic == "result").run == 2


def test_events_count_lost_messages_and_yield_each_result_once(client, monkeypatch):
    receive, dropped_messages = Subscriber.receive_message, []

    def receive_with_loss(subscriber, timeout):
        while (message := receive(subscriber, timeout)).topic in ("stage", "result"):
            dropped_messages.append(message)
        return message

    monkeypatch.setattr(Subscriber, "receive_message", receive_with_loss)
    events, received_events = client.events(), []
    client.wait([client.submit(stop=SHORT_STOP) for _ in range(2)][-1], TIMEOUT_SECONDS)
    last_sequence_number = client.status().seq
    for event in events:
        received_events.append(event)
        if getattr(event, "seq", 0) > last_sequence_number + 1:
            break
    assert sum(event.missed for event in received_events if event.topic == "gap") == len(
        dropped_messages
    )
    assert [event.run for event in received_events if event.topic == "result"] == [1, 2]


def test_serve_without_resume_flag_pauses_interrupted_run_until_resume(harness, stream, simulators):
    first_daemon = harness.start_thread("serve", "simulator.speed=300")
    stream.wait_for_message("state")
    client = harness.open_client()
    jobs = client.submit(stop={"information": 20_000}), client.submit(stop=SHORT_STOP)
    stream.wait_for_message("burst", number=8)
    send_command(client, "shutdown")
    first_daemon.result(TIMEOUT_SECONDS)

    harness.start_thread("serve")
    paused_state = stream.wait_for_message("state", state="paused")
    assert (paused_state["run"], paused_state["queued"]) == (1, 1)
    assert "interrupted" in paused_state["detail"]
    stream.wait_for_message("state", lambda state: state["time"] > paused_state["time"] + 0.3)
    assert client.wait(jobs[0]).outcome == "interrupted"
    assert not simulators[-1].bursts
    client.resume()
    assert client.wait(jobs[1], TIMEOUT_SECONDS).run == 2
    assert client.result(1).outcome == "completed"
    assert_matches_truth(client.result(1).estimate)


def test_abort_ends_interrupted_run(harness, stream):
    first_daemon = harness.start_thread("run", ENDLESS_RUN, "simulator.speed=300")
    stream.wait_for_message("burst")
    send_command(harness.open_client(), "shutdown")
    assert first_daemon.result(TIMEOUT_SECONDS).outcome == "interrupted"
    harness.start_thread("serve")
    stream.wait_for_message("state", state="paused")
    assert harness.open_client().abort() == 1
    assert (harness.open_client().result(1).outcome, harness.open_client().status().state) == (
        "aborted",
        "paused",
    )


def test_bench_failure_pauses_queue(client, stream, simulators):
    client.pause()
    stream.wait_for_message("state", output_off=True)
    simulators[-1].counter.dead = True
    jobs = [client.submit(stop=SHORT_STOP) for _ in range(2)]
    client.resume()
    assert client.wait(jobs[0], TIMEOUT_SECONDS).outcome == "failed"
    paused_state = stream.wait_for_message(
        "state", lambda state: "gave up" in state["detail"], state="paused"
    )
    assert paused_state["queued"] == 1
    simulators[-1].counter.dead = False
    client.resume()
    assert client.wait(jobs[1], TIMEOUT_SECONDS).outcome == "completed"


def test_stop_commands_raise_if_output_cannot_be_turned_off(client, stream, simulators):
    client.submit(stop=ENDLESS_STOP)
    stream.wait_for_message("burst")
    simulators[-1].generator.dead = True
    with pytest.raises(DaemonError, match="MAY STILL BE ON"):
        client.pause()
    for command in (client.abort, client.shutdown):
        with pytest.raises(DaemonError, match="MAY STILL BE ON"):
            command()


@pytest.mark.parametrize("store_method", ["open_transaction", "save_points"])
def test_full_disk_pauses_run_until_resume(
    harness, client, stream, simulators, monkeypatch, store_method
):
    job = client.submit(stop={"information": 20_000})
    stream.wait_for_message("burst", number=5)

    def raise_store_error(*_):
        raise StoreError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Store, store_method, raise_store_error)
        assert stream.wait_for_message("result")["outcome"] == "interrupted"
        stream.wait_for_message(
            "state", lambda state: "disk is full" in state["detail"], state="paused"
        )
        assert len(stream.get_messages("burst")) == harness.open_reader().count_bursts(1)
        assert not simulators[-1].output_on
    client.resume()
    assert stream.wait_for_message("result")["outcome"] == "completed"
    assert client.wait(job).run == 1
