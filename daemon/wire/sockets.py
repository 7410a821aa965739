"""Binds the daemon's status and control sockets, with their size limits and authentication."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import zmq
import zmq.asyncio
from zmq.auth import Authenticator

from jjswitch.daemon.config import Config
from jjswitch.records.errors import InputError

from .keys import KeyFile, read_key
from .messages import MAX_REQUEST_BYTES

_ZAP_DOMAIN = "jjswitch"
_LINGER_MS = 500  # How long closing waits to send the last messages, also to a stalled peer.


class Sockets(NamedTuple):
    status: zmq.Socket[bytes]
    control: zmq.asyncio.Socket
    authenticator: Authenticator | None
    """Checks clients' CURVE keys while `serve_authentication` runs. None without keys."""

    @property
    def endpoints(self) -> list[str]:
        """The bound addresses of the status socket and the control socket."""
        return [socket.get_string(zmq.LAST_ENDPOINT) for socket in (self.status, self.control)]


class _KeyAllowList:
    """A credentials provider for pyzmq, which calls `callback` for each CURVE handshake."""

    def __init__(self, client_keys: list[KeyFile]) -> None:
        self._public_keys = {key.public.encode() for key in client_keys}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._public_keys


@contextmanager
def bind_sockets(config: Config) -> Iterator[Sockets]:
    settings = config.daemon
    server_key = None
    if settings.server_key:
        server_key = read_key(config.config_directory / settings.server_key, "secret")
    client_keys = [read_key(config.config_directory / path) for path in settings.client_keys]

    context = zmq.Context()
    authenticator = Authenticator(context) if server_key else None
    status, control = context.socket(zmq.PUB), context.socket(zmq.ROUTER)
    try:
        if authenticator:
            # Without this, CURVE admits any client that knows the server's public key.
            authenticator.configure_curve_callback(_ZAP_DOMAIN, _KeyAllowList(client_keys))
            authenticator.start()
        status.sndhwm, status.maxmsgsize = 5000, 4096
        # Requests below this size get an error reply; above it, ZeroMQ drops the connection.
        control.maxmsgsize = 8 * MAX_REQUEST_BYTES
        control.rcvhwm = control.sndhwm = 16
        status_key = server_key if settings.encrypt_status else None
        _bind_socket(status, "daemon.status", settings.status, status_key)
        _bind_socket(control, "daemon.control", settings.control, server_key)
        with zmq.asyncio.Socket.from_socket(control) as async_control:
            yield Sockets(status, async_control, authenticator)
            if not async_control.closed:
                async_control.linger = _LINGER_MS
    finally:
        if authenticator:
            authenticator.stop()
        context.destroy(linger=_LINGER_MS)


async def serve_authentication(authenticator: Authenticator) -> None:
    """Answer CURVE handshakes on the daemon's own event loop.

    pyzmq's ThreadAuthenticator creates a default event loop, which on Windows cannot poll a ZeroMQ
    socket. Its AsyncioAuthenticator hides its task, so a failure would go unnoticed.
    """
    poller = zmq.asyncio.Poller()
    poller.register(authenticator.zap_socket, zmq.POLLIN)
    while True:
        if await poller.poll():
            await authenticator.handle_zap_message(authenticator.zap_socket.recv_multipart())


def _bind_socket(
    socket: zmq.Socket[bytes], config_key: str, endpoint: str, server_key: KeyFile | None
) -> None:
    # libzmq would parse an HTTP request as ZMTP 1.0. With a ZAP domain, it rejects that protocol.
    socket.zap_domain = _ZAP_DOMAIN.encode()
    if server_key:
        socket.curve_server, socket.curve_secretkey = True, str(server_key.secret).encode()
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        cause = _describe_bind_error(error)
        raise InputError(f"{config_key}: cannot listen on {endpoint}: {cause}") from None


def _describe_bind_error(error: zmq.ZMQError) -> str:
    if error.errno == zmq.EADDRINUSE:
        return "the port is in use. Is another daemon running, or an earlier Meter still open?"
    if error.errno == errno.EACCES and sys.platform == "win32":
        return (
            "Windows has reserved the port, usually for Hyper-V, WSL or Docker, or another program "
            "holds it exclusively. Choose a port outside the ranges that "
            "`netsh interface ipv4 show excludedportrange protocol=tcp` lists"
        )
    return str(error.strerror)
