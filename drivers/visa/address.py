"""Canonical forms of VISA addresses, so that two spellings of one address compare equal."""

import socket
from contextlib import suppress

_DEFAULT_LAN_ENDPOINTS = {"5024", "5025", "INST0", "HISLIP0", "1861", ""}
"""The ports and device names by which a LAN instrument itself is reached."""


def normalize_address(address: str) -> str:
    """Return the address in upper case with every default filled in. It does no network lookup."""
    from pyvisa.rname import InvalidResourceName, to_canonical_name

    text = address.strip().upper()
    try:
        return str(to_canonical_name(text)).upper()
    except InvalidResourceName:  # An alias, which only a vendor's VISA can resolve.
        return text


def get_instrument_id(address: str) -> str:
    """Return a text that is equal for all addresses that are known to reach one instrument.

    Host names are resolved, and a host's socket, VXI-11, HiSLIP and VICP addresses are merged.
    Other ports and device names stay distinct, since a gateway serves several instruments.
    """
    normalized = normalize_address(address)
    interface, *fields = normalized.split("::")
    if interface.startswith(("TCPIP", "VICP")) and len(fields) >= 2:
        host, endpoint = fields[0], "::".join(fields[1:-1])
        with suppress(OSError, UnicodeError):
            host = socket.gethostbyname(host)
        return f"LAN::{host}::{'' if endpoint in _DEFAULT_LAN_ENDPOINTS else endpoint}"
    if interface.startswith("USB") and len(fields) >= 3:
        with suppress(ValueError):  # The vendor and product IDs may be decimal or hexadecimal.
            return f"USB::{int(fields[0], 0)}::{int(fields[1], 0)}::{fields[2]}"
    return normalized
