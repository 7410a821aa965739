"""Authorisation on the control socket, and the daemon's shutdown when a socket fails."""

import asyncio
import errno
import json
import socket
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
import zmq
from assertions import TIMEOUT_SECONDS
from harness import ENDLESS_RUN

from jjswitch import InputError
from jjswitch.daemon.wire.control import ControlServer
from jjswitch.daemon.wire.keys import make_keys
from jjswitch.daemon.wire.sockets import bind_sockets
from jjswitch.daemon.wire.subscriber import Subscriber
from jjswitch.daemon.wire.token import TOKEN_VARIABLE, find_client_token
from jjswitch.records.account_secrets import DIRECTORY_VARIABLE

KEY_SETTINGS = ("daemon.server_key=server.secret", 'daemon.client_keys=["laptop.public"]')


@pytest.fixture
def owner_client(harness, simulators):
    """A client of a paused daemon of this account."""
    stream = harness.open_stream()
    harness.start_thread("serve")
    stream.wait_for_message("state")
    client = harness.open_client()
    client.pause()
    return client


def send_request(endpoint, **fields):
    with zmq.Context.instance().socket(zmq.REQ) as control:
        control.linger, control.rcvtimeo = 0, 1000 * TIMEOUT_SECONDS
        control.connect(endpoint)
        control.send_json({"version": 1, "id": "one", **fields})
        return control.recv_json()


def test_state_changing_commands_require_the_token(harness, owner_client):
    job = owner_client.submit()
    for command in ("submit", "cancel", "pause", "resume", "abort", "shutdown"):
        for token in (None, "", "wröng"):
            reply = send_request(
                harness.control_endpoint, command=command, job=job.job, token=token
            )
            assert "token is" in reply["error"]
    assert owner_client.queue() == [job]
    assert owner_client.status().state == "paused"


def test_other_account_reads_without_token_and_controls_with_it(
    harness, owner_client, monkeypatch, tmp_path, run_cli
):
    token = find_client_token()
    with monkeypatch.context() as patch:
        patch.setenv(DIRECTORY_VARIABLE, str(tmp_path / "other_account"))
        client = harness.open_client()
        with pytest.raises(InputError, match=TOKEN_VARIABLE):
            client.submit()
        job = harness.open_client(token=token).submit()
        assert client.queue() == [job]
        assert run_cli("cancel", job.job, "--control", harness.control_endpoint)[0] == 2
        patch.setenv(TOKEN_VARIABLE, f"{token} ")
        assert run_cli("cancel", job.job, "--control", harness.control_endpoint)[0] == 0
    assert token not in (harness.data_directory / "jjswitch.log").read_text("utf-8")


def test_http_post_is_rejected_even_with_the_token(harness, owner_client):
    request = {"version": 1, "id": "http", "command": "submit", "token": find_client_token()}
    payload = json.dumps(request).encode()
    # ZMTP 1.0 reads the "P" as the length of a first frame, which ends after 81 bytes.
    header = b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".ljust(1 + ord("P"))
    port = int(harness.control_endpoint.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=10) as connection:
        connection.sendall(header + bytes([len(payload) + 1, 0]) + payload)
        with suppress(ConnectionError):
            while response := connection.recv(4096):
                assert b'"ok"' not in response
    assert owner_client.queue() == []


def test_keys_need_no_token_and_no_default_event_loop(harness, simulators, monkeypatch, tmp_path):
    def reject_default_loop():
        raise RuntimeError("the default event loop of Windows cannot poll a ZeroMQ socket")

    monkeypatch.setattr(asyncio, "new_event_loop", reject_default_loop)
    monkeypatch.setitem(sys.modules, "tornado", None)
    monkeypatch.setenv(DIRECTORY_VARIABLE, str(tmp_path / "secrets"))
    make_keys(harness.directory, ["laptop"])
    harness.key = harness.directory / "laptop.secret"
    harness.start_thread("serve", *KEY_SETTINGS)
    client = harness.open_client(timeout=TIMEOUT_SECONDS)
    assert next(client.events()).state == "idle"
    assert client.wait(client.submit(stop={"information": 400})).outcome == "completed"
    assert find_client_token() is None


def test_run_stops_when_the_control_socket_is_closed(harness, simulators, monkeypatch):
    serve = ControlServer.serve_requests

    async def serve_until_first_burst(server):
        server_task = asyncio.create_task(serve(server))
        while not simulators[-1].bursts:
            await asyncio.sleep(0.01)
        # This is what pyzmq does to a pending receive when the socket closes.
        for pending_receive in list(server._socket._recv_futures):
            pending_receive.future.cancel()
        await server_task

    monkeypatch.setattr(ControlServer, "serve_requests", serve_until_first_burst)
    result = harness.start_thread("run", ENDLESS_RUN, "simulator.speed=300").result(TIMEOUT_SECONDS)
    assert result.outcome == "interrupted"
    assert "control socket was closed" in result.reason
    assert not simulators[-1].output_on


def test_run_stops_when_the_authenticator_fails(harness, simulators, monkeypatch):
    async def raise_error(*_):
        raise OSError("authenticator failure")

    monkeypatch.setattr("zmq.auth.Authenticator.handle_zap_message", raise_error)
    make_keys(harness.directory, ["laptop"])
    harness.key = harness.directory / "laptop.secret"
    future = harness.start_thread("run", ENDLESS_RUN, "simulator.speed=300", *KEY_SETTINGS)
    with Subscriber(harness.status_endpoint, harness.key):
        assert "authenticator failure" in future.result(TIMEOUT_SECONDS).reason
    assert not simulators[-1].output_on


def test_reserved_port_error_names_hyper_v(harness, monkeypatch):
    def deny_access(*_):
        raise zmq.ZMQError(errno.EACCES)

    config = harness.load_config()
    monkeypatch.setattr(zmq.Socket, "bind", deny_access)
    monkeypatch.setattr("jjswitch.daemon.wire.sockets.sys", SimpleNamespace(platform="win32"))
    with pytest.raises(InputError, match=r"daemon\.status.*Hyper-V"), bind_sockets(config):
        pass
