"""Receives the daemon's status stream, and provides the socket functions that Client uses too."""

import time
from pathlib import Path
from typing import Self

import zmq
from pydantic import ValidationError

from jjswitch.records.endpoints import validate_endpoint
from jjswitch.records.errors import DaemonError, DaemonTimeout, InputError

from .keys import use_client_key
from .messages import TOPICS, PublishedMessage

_POLL_INTERVAL_SECONDS = 0.1  # On Windows, Ctrl-C is handled only between polls.


def connect_socket(socket_type: int, endpoint: str, key_path: Path | None) -> zmq.Socket[bytes]:
    """Return a ZeroMQ socket connected to `endpoint`, with the CURVE key in `key_path` if given."""
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(socket_type)
    socket.linger = 0
    # Messages are not queued while the daemon is down, so no stale request reaches it later.
    socket.immediate = True
    # An unplugged cable closes no connection. Without keepalive, the socket would never reconnect.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 10
    try:
        if key_path:
            use_client_key(socket, key_path)
        socket.connect(validate_endpoint(endpoint))
    except (InputError, zmq.ZMQError) as error:
        socket.close()
        raise InputError(f"cannot connect to {endpoint}: {error}") from None
    return socket


def wait_for_socket(socket: zmq.Socket[bytes], event: int, deadline: float) -> bool:
    """Return whether the poll `event` occurs before `deadline`, a `time.monotonic` value."""
    while not socket.poll(
        int(1000 * min(max(deadline - time.monotonic(), 0), _POLL_INTERVAL_SECONDS)), event
    ):
        if time.monotonic() >= deadline:
            return False
    return True


class Subscriber:
    def __init__(self, endpoint: str, key_path: Path | None = None) -> None:
        self._endpoint = endpoint
        self._socket = connect_socket(zmq.SUB, endpoint, key_path)
        self._socket.subscribe(b"")

    def receive_message(self, timeout: float) -> PublishedMessage | None:
        """Return the next message, or None after `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while wait_for_socket(self._socket, zmq.POLLIN, deadline):
            frames = self._socket.recv_multipart()
            # Unknown topics are skipped, since a later release may add some.
            if model := TOPICS.get(frames[0].decode(errors="replace")):
                try:
                    return model.model_validate_json(frames[-1])
                except ValidationError as error:
                    raise DaemonError(f"the daemon sent an unreadable message: {error}") from None
        return None

    def require_message(self, timeout: float) -> PublishedMessage:
        """Return the next message. After `timeout` seconds, close the socket and raise.

        A running daemon sends two messages a second, so a timeout is an error.
        """
        if message := self.receive_message(timeout):
            return message
        self._socket.close()
        raise DaemonTimeout(
            f"no message arrived from {self._endpoint} for {timeout:g} s. Is the daemon running, "
            "and is a key given if, and only if, its stream is encrypted?"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()
