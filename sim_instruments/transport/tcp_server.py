"""Serves a bench's instruments on loopback TCP ports, one thread for each instrument."""

import contextlib
import ipaddress
import math
import re
import selectors
import socket
import struct
import sys
import threading
import time
from typing import Self

from jjswitch.sim_instruments.bench import SimulatedBench

from .connection import Connection

POLL_INTERVAL_SECONDS = 0.05
"""Seconds between retries of a blocked command, which another client may unblock."""
SEND_TIMEOUT_SECONDS = 1.0
NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class TcpServer:
    """A context manager. `max_clients` applies to each instrument; further clients are reset."""

    def __init__(self, bench: SimulatedBench, *, max_clients: int | None = None) -> None:
        self.resources: dict[str, str] = {}
        """The bound address of each instrument by role, once the context is entered."""
        bench.clock.shortens_bursts = False
        self._servers = {
            role: _InstrumentServer(bench, role, max_clients) for role in bench.addresses
        }
        self._exit_stack = contextlib.ExitStack()
        for source in filter(None, (bench.source, bench.outer_source)):
            source.output.use_real_time()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as exit_stack:
            for role, server in self._servers.items():
                self.resources[role] = server.start()
                exit_stack.callback(server.stop)
            self._exit_stack = exit_stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exit_stack.close()

    def refuse(self, role: str, n: int) -> None:
        """Reset the next `n` connections to the instrument of `role` as they are accepted."""
        self._servers[role].refusal_count = n


class _InstrumentServer:
    """The listening socket and the serving thread of one instrument."""

    def __init__(self, bench: SimulatedBench, role: str, max_clients: int | None) -> None:
        self.refusal_count = 0
        self._bench, self._role = bench, role
        self._max_clients = math.inf if max_clients is None else max_clients
        self._address = _parse_loopback_address(role, bench.addresses[role])
        self._clients: dict[socket.socket, Connection] = {}

    def start(self) -> str:
        host, port = self._address
        try:
            self._listener = socket.create_server(self._address)
        except OSError as error:
            message = f"the simulated {self._role} cannot listen on {host}:{port}"
            raise OSError(error.errno, f"{message}: {error.strerror}") from error
        self._listener.setblocking(False)
        self._stop_sender, self._stop_receiver = socket.socketpair()
        self._selector = selectors.DefaultSelector()
        for monitored_socket in (self._listener, self._stop_receiver):
            self._selector.register(monitored_socket, selectors.EVENT_READ)
        self._thread = threading.Thread(
            target=self._run_thread, name=f"sim-{self._role}", daemon=True
        )
        self._thread.start()
        return f"TCPIP0::{host}::{self._listener.getsockname()[1]}::SOCKET"

    def stop(self) -> None:
        self._stop_sender.close()
        self._thread.join()

    def _run_thread(self) -> None:
        with self._listener, self._stop_receiver, self._selector:
            try:
                self._serve_until_stopped()
            finally:
                for client in list(self._clients):
                    self._disconnect_client(client)

    def _serve_until_stopped(self) -> None:
        retry_time = math.inf
        while True:
            wait_seconds = retry_time - time.perf_counter()
            timeout = min(max(wait_seconds, 0.0), POLL_INTERVAL_SECONDS) if self._clients else None
            readable_sockets = [key.fileobj for key, _ in self._selector.select(timeout)]
            if not readable_sockets and 0 < wait_seconds <= POLL_INTERVAL_SECONDS:
                self._bench.clock.record_oversleep(retry_time)
            # Serve before accepting, so that a disconnected client frees its slot for a new one.
            retry_time = min(map(self._serve_client, list(self._clients)), default=math.inf)
            if self._stop_receiver in readable_sockets:
                return
            if self._listener in readable_sockets:
                self._accept_client()

    def _accept_client(self) -> None:
        try:
            client, _ = self._listener.accept()
        except OSError:
            return  # The client disconnected before it was accepted.
        if self.refusal_count or len(self._clients) >= self._max_clients:
            self.refusal_count = max(self.refusal_count - 1, 0)
            _close_socket(client, should_reset=True)
            return
        client.setblocking(False)
        with contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients[client] = self._bench.connect(self._role)
        self._selector.register(client, selectors.EVENT_READ)

    def _serve_client(self, client: socket.socket) -> float:
        """Exchange data, and return the real time at which a blocked command can continue."""
        connection = self._clients[client]
        is_connected = _receive_data(client, connection)
        retry_time = connection.process_messages()
        if connection.output:
            connection.instrument.timer.synchronise_clock()
            try:
                client.settimeout(
                    SEND_TIMEOUT_SECONDS
                )  # A long reply does not fit the socket's buffer.
                client.sendall(connection.output)
                client.setblocking(False)
            except OSError:
                is_connected = False  # The client has disconnected, or the send has timed out.
            connection.output.clear()
        if is_connected and not connection.drop_error:
            return retry_time
        self._disconnect_client(client)
        return math.inf

    def _disconnect_client(self, client: socket.socket) -> None:
        drop_error = self._clients.pop(client).drop_error
        self._selector.unregister(client)
        _close_socket(client, should_reset=bool(drop_error and drop_error.is_reset))


def _receive_data(client: socket.socket, connection: Connection) -> bool:
    """Pass the available bytes to `connection`, and return whether `client` is connected."""
    try:
        # A second read detects a close after the last data. More could starve other clients.
        for _ in range(2):
            if not (data := client.recv(65_536)):
                return False
            connection.receive_bytes(data)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return True


def _close_socket(client: socket.socket, should_reset: bool) -> None:
    if should_reset:
        with contextlib.suppress(OSError):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, NO_LINGER)
    client.close()


def _parse_loopback_address(role: str, resource: str) -> tuple[str, int]:
    if match := re.fullmatch(r"TCPIP\d*::([^:]+)::(\d+)::SOCKET", resource, re.IGNORECASE):
        host, port = match[1].lower().replace("localhost", "127.0.0.1"), int(match[2])
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host).is_loopback and port < 65_536:
                return host, port
    raise ValueError(
        f"the simulated {role} can only be served on loopback, at an address like "
        f"TCPIP0::127.0.0.1::5025::SOCKET, not at {resource!r}"
    )
