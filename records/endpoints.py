"""The daemon's default ZeroMQ endpoints, and the validation of an endpoint."""

import ipaddress
import re

from .errors import InputError

DEFAULT_STATUS_ENDPOINT = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL_ENDPOINT = "tcp://127.0.0.1:5571"
_ENDPOINT_PATTERN = re.compile(r"tcp://([\w.*-]+):(\d{1,5}|\*)", re.ASCII)


def validate_endpoint(endpoint: str) -> str:
    """Return `endpoint` in a form that ZeroMQ can bind. Raises InputError if it is malformed."""
    match = _ENDPOINT_PATTERN.fullmatch(endpoint)
    if not match or (match[2] != "*" and not 0 < int(match[2]) < 65536):
        raise InputError(f"{endpoint!r:.80} is not an endpoint of the form tcp://127.0.0.1:PORT")
    # ZeroMQ binds to addresses and interfaces, but not to host names.
    return endpoint.replace("//localhost:", "//127.0.0.1:")


def is_loopback(endpoint: str) -> bool:
    try:
        return ipaddress.ip_address(endpoint.removeprefix("tcp://").split(":")[0]).is_loopback
    except ValueError:
        return False
