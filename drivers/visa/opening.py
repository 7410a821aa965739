"""Opens a VISA resource, and names the cause if a raw socket does not connect.

pyvisa-py ignores the result of `connect`. On Linux a refused connection opens without an error,
and on Windows it waits for the whole timeout and reports a bare status code.
"""

import os
import socket
import time
from typing import TYPE_CHECKING, Any

from jjswitch.drivers.errors import BenchFault

from .backend import build_open_error

if TYPE_CHECKING:
    from pyvisa import ResourceManager

_FIRST_ATTEMPT_TIMEOUT = 0.08
"""Seconds. A connection on a LAN takes milliseconds, and a slower one gets a second attempt."""
_REFUSAL_DELAY = 1.0
"""Extra seconds for the diagnostic connection: Windows reports a refusal after about 2 s."""
_RECONNECT_DELAY = 0.1
"""Seconds for a single-client instrument to notice that the diagnostic connection has closed."""
OPEN_OVERHEAD = _FIRST_ATTEMPT_TIMEOUT + _REFUSAL_DELAY + _RECONNECT_DELAY
"""The seconds that `open_resource` can take beyond twice its timeout."""


def open_resource(manager: "ResourceManager", name: str, address: str, timeout: float) -> Any:
    """Return the open resource. `name` identifies the instrument in error messages."""
    try:
        if _is_pyvisa_py_socket(manager, address):
            return _open_socket_resource(manager, name, address, timeout)
        return manager.open_resource(address, open_timeout=to_milliseconds(timeout))
    except BenchFault:
        raise
    except Exception as error:
        raise build_open_error(name, address, error) from error


def get_socket(resource: Any) -> socket.socket | None:
    """Return the socket of a pyvisa-py resource, or None for any other backend or interface."""
    try:
        interface = resource.visalib.sessions[resource.session].interface
    except (AttributeError, KeyError):
        return None
    return interface if isinstance(interface, socket.socket) else None


def to_milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))


def _is_pyvisa_py_socket(manager: "ResourceManager", address: str) -> bool:
    is_pyvisa_py = type(manager.visalib).__module__.startswith("pyvisa_py")
    return is_pyvisa_py and address.upper().endswith("::SOCKET")


def _open_socket_resource(
    manager: "ResourceManager", name: str, address: str, timeout: float
) -> Any:
    from pyvisa.rname import TCPIPSocket

    try:
        first_timeout = to_milliseconds(min(timeout, _FIRST_ATTEMPT_TIMEOUT))
        resource = manager.open_resource(address, open_timeout=first_timeout)
    except Exception as error:
        if "could not connect" not in str(error):  # pyvisa-py raises a bare Exception.
            raise
        parsed = TCPIPSocket.from_string(address)
        endpoint = parsed.host_address, int(parsed.port)
        try:
            socket.create_connection(endpoint, timeout + _REFUSAL_DELAY).close()
        except OSError as cause:
            raise _build_connect_error(name, cause) from cause
        time.sleep(_RECONNECT_DELAY)
        resource = manager.open_resource(address, open_timeout=to_milliseconds(timeout))
    connection = get_socket(resource)
    if connection and (code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
        resource.close()
        raise _build_connect_error(name, OSError(code, os.strerror(code)))
    return resource


def _build_connect_error(name: str, cause: OSError) -> BenchFault:
    if isinstance(cause, ConnectionRefusedError):
        return BenchFault(
            f"the connection to {name} was refused. Is the port right, and is the instrument "
            "switched on, with its LAN interface enabled and free of other programs?"
        )
    if isinstance(cause, socket.gaierror):
        return BenchFault(f"the host name of {name} cannot be resolved ({cause})")
    return BenchFault(
        f"the host of {name} does not answer. Is it switched on and connected, and is the "
        f"address right? ({cause})"
    )
